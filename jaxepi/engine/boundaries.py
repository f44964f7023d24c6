"""Which variables the equations keep at zero or above, and a step of the flows that does the same.

A variable has such a boundary if every flow out of it, and all noise on it, vanishes with it. Nothing here changes a
variable that has none, so a model that goes negative still does.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.arrays import Shape, State
from jaxepi.engine.flows import Increments, Route, Transition, net
from jaxepi.engine.structure.graph import Graph
from jaxepi.engine.structure.vanishing import orders_of_vanishing
from jaxepi.engine.values import Values

_LEAST_KEPT = 0.125
"""One step leaves at least this share of a variable that cannot reach zero. A step that resolves the rates leaves
about a half or more, so it is not held back."""


class Boundary(NamedTuple):
    """A variable that stays at zero or above.

    Attributes:
        variable: Its place.
        attainable: Whether it can reach zero, as it can under square-root noise.
        rates: The flows into it or out of it whose rates vanish with it.
    """

    variable: int
    attainable: bool
    rates: frozenset[int]

    def floor(self, y: State) -> Array:
        """The least that a step from y may leave."""
        return (0 if self.attainable else _LEAST_KEPT) * y[self.variable]


def boundaries_of(
    flows: Sequence[Transition], shapes: tuple[Shape, ...], delayed: Sequence[int], like: Values
) -> tuple[Boundary, ...]:
    """The boundaries that the structure of the flows shows. `delayed` has the variable of each delayed value."""
    noisy = [flow for flow in flows if flow.amplitude is not None]
    terms = [*(flow.rate for flow in flows), *(flow.amplitude for flow in noisy if flow.amplitude)]
    y = tuple(map(np.zeros, shapes))

    def evaluated(y: State, lagged: State, t: Array, values: Values) -> list[Array]:
        return [term(t, y, lagged, values) for term in terms]

    graph = Graph.of(evaluated, y, tuple(y[variable] for variable in delayed), np.zeros(()), like)
    found = []
    for variable in range(len(shapes)):
        orders = orders_of_vanishing(graph, [float(place == variable) for place in range(len(graph.inputs))])
        of_rates, of_noise = orders[: len(flows)], orders[len(flows) :]
        needed = [order for flow, order in zip(flows, of_rates, strict=True) if flow.route.source == variable]
        needed += [order for flow, order in zip(noisy, of_noise, strict=True) if variable in flow.route.ends]
        rates = frozenset(
            place for place, flow in enumerate(flows) if variable in flow.route.ends and of_rates[place] > 0
        )
        if (needed or rates) and min(needed, default=1) > 0:
            found.append(Boundary(variable, min(needed, default=1) < 1, rates))
    return tuple(found)


class Move(NamedTuple):
    """What the rate or the noise of a flow moves in one step, and the ends at which that may be held back."""

    route: Route
    amount: Array
    guarded: frozenset[int]

    def taken_from(self, variable: int) -> Array:
        """How much of it leaves a variable at one of its ends."""
        return jnp.maximum(self.amount if variable == self.route.source else -self.amount, 0)


def moves_of(
    flows: Sequence[Transition],
    boundaries: Sequence[Boundary],
    arguments: tuple[Array, State, State, Values],
    h: Array,
    dw: Increments,
) -> Iterator[Move]:
    """The parts of an Euler step that could overdraw a variable with a boundary."""
    for place, flow in enumerate(flows):
        if guarded := frozenset(boundary.variable for boundary in boundaries if place in boundary.rates):
            yield Move(flow.route, h * flow.rate(*arguments), guarded)
        guarded = frozenset(boundary.variable for boundary in boundaries if boundary.variable in flow.route.ends)
        if guarded and flow.amplitude is not None:
            yield Move(flow.route, flow.amplitude(*arguments) * dw[flow.motion], guarded)


def held_back(boundaries: Sequence[Boundary], moves: Sequence[Move], y: State, end: State) -> State:
    """The `end` of an Euler step from y, with the moves out of each overdrawn variable cut to what it can give.

    What one end of a flow does not give, the other does not get, so totals are kept. A variable may count on what
    arrives in the same step, once a first pass has shown how much its sources can give for certain.
    """
    shapes = tuple(part.shape for part in y)
    drawn = {v: sum(move.taken_from(v) for move in moves if v in move.guarded) for v, *_ in boundaries}

    def after(shares: dict[int, Array]) -> State:
        """The end of the step, where each variable gives only a share of what is drawn from it."""
        withheld = [
            (move.route, -jnp.sign(move.amount) * (1 - shares[v]) * move.taken_from(v))
            for move in moves
            for v in sorted(move.guarded)
        ]
        return tuple(a + b.astype(a.dtype) for a, b in zip(end, net(withheld, shapes, y[0].dtype), strict=True))

    shares = {v: jnp.zeros_like(y[v]) for v in drawn}
    for _ in range(2):
        reached = after(shares)
        for boundary in boundaries:
            v = boundary.variable
            spare = (reached[v] - boundary.floor(y)) / jnp.where(drawn[v] > 0, drawn[v], 1)
            shares[v] = jnp.where(y[v] >= 0, jnp.clip(shares[v] + spare, 0, 1), 1)
    final = list(after(shares))
    for boundary in boundaries:
        v = boundary.variable
        # What was cut to its floor may have missed it by rounding.
        cut = (shares[v] > 0) & (shares[v] < 1) & (drawn[v] > 0)
        final[v] = jnp.where(cut, jnp.maximum(final[v], boundary.floor(y)), final[v])
    return tuple(final)
