"""A leap: all the events of one step, drawn at once (the Euler-multinomial scheme, with midpoint rates).

The exits of a compartment compete for its members, and are drawn together from one multinomial law, so nothing is
overdrawn. Their rates for each member are those of the expected state in the step's middle. Compartments take their
turns in order, and those who have just arrived may leave again. That gives the means the order 2 wherever counts are
large, and everything else the order 1. With constant rates for each member and no arrivals, the leap is exact.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxepi.engine.arrays import State, combine
from jaxepi.engine.flows import Route, net
from jaxepi.engine.individuals.counting import Fault, first_fault, rate_fault
from jaxepi.engine.individuals.samplers import binomial, poisson

Rates = Callable[[State], list[Array]]
"""For one path: the rate of each flow at a state, with the shape of a compartment."""

_SERIES_BELOW = 0.1
"""Below this hazard in a step, four terms of a series give the chances of leaving to 1e-7 of themselves."""


class Draws(NamedTuple):
    """How a leap turns a flow's mean, or its trials and chance, into a count. Each also takes the flow's place."""

    poisson: Callable[[int, Array], Array]
    binomial: Callable[[int, Array, Array], Array]

    @staticmethod
    def at(z: State) -> "Draws":
        """At the quantiles of a normal for each flow."""
        return Draws(lambda flow, mean: poisson(mean, z[flow]), lambda flow, n, p: binomial(n, p, z[flow]))


MEANS = Draws(lambda _, mean: mean, lambda _, trials, chance: trials * chance)
"""Every count is its mean. That is the leap of a very large population."""


def leap(routes: Sequence[Route], rates: Rates, y: State, h: Array, draws: Draws) -> tuple[State, Array]:
    """For one path: what a step of length h changes, and the code of any fault at its start."""
    shapes = tuple(part.shape for part in y)
    now = rates(y)
    faults = [rate_fault(rate, place) for place, rate in enumerate(now)]
    for place, (route, rate) in enumerate(zip(routes, now, strict=True)):
        if route.source is not None:
            faults.append(Fault.EMPTY_SOURCE.where((rate > 0) & (y[route.source] <= 0), place))
    slopes = net(zip(routes, now, strict=True), shapes, y[0].dtype)
    middle = tuple(map(_halfway, y, combine(y, (h / 2, slopes))))
    expected = [h * jnp.maximum(rate, 0) for rate in rates(middle)]
    counts = _counts(routes, y, middle, expected, draws)
    return net(zip(routes, counts, strict=True), shapes, y[0].dtype), first_fault(*faults)


def _halfway(start: Array, by_euler: Array) -> Array:
    """Euler's half step, with a fall bent so that it never reaches zero (Patankar's trick)."""
    return jnp.where(by_euler >= start, by_euler, start * start / jnp.where(start > 0, 2 * start - by_euler, 1))


def _counts(routes: Sequence[Route], y: State, middle: State, expected: list[Array], draws: Draws) -> list[Array]:
    """How many pass through each flow, where so many are `expected` at the `middle` state."""
    counts = {
        place: draws.poisson(place, expected[place]) for place, route in enumerate(routes) if route.source is None
    }
    for source in sorted({route.source for route in routes if route.source is not None}):
        exits = [place for place, route in enumerate(routes) if route.source == source]
        entries = [place for place, route in enumerate(routes) if route.target == source]
        arrived = sum(counts[place] for place in entries if place in counts)
        to_come = sum(expected[place] for place in entries if place not in counts)
        total = sum(expected[place] for place in exits)
        hazard = total / jnp.where(middle[source] > 0, middle[source], jnp.inf)
        of_members, of_arrivals = _chances_of_leaving(hazard)
        present = y[source] + arrived
        leaving = y[source] * of_members + ((arrived + to_come) * of_arrivals if entries else 0)
        leaving = jnp.minimum(leaving, present)
        # Given who took the exits before it, each exit is binomial among the rest.
        undecided = present
        for place in exits:
            mean = leaving * expected[place] / _or_one(total) if len(exits) > 1 else leaving
            counts[place] = draws.binomial(place, present, jnp.minimum(mean / _or_one(undecided), 1))
            present = present - counts[place]
            undecided = undecided - mean
    return [counts[place] for place in range(len(routes))]


def _chances_of_leaving(hazard: Array) -> tuple[Array, Array]:
    """Within the step: for one who is there at its start, and for one who arrives at any time in it."""
    series = hazard * (1 / 2 - hazard * (1 / 6 - hazard * (1 / 24 - hazard * (1 / 120))))
    small = hazard < _SERIES_BELOW
    exact = 1 - jnp.exp(-hazard)
    return jnp.where(small, hazard * (1 - series), exact), jnp.where(small, series, 1 - exact / _or_one(hazard))


def _or_one(divisor: Array | int) -> Array:
    return jnp.where(divisor > 0, divisor, 1)
