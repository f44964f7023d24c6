"""The quantities of a claim that come from the linear theory and the exponents."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxepi.claims.bounds import Bounds
from jaxepi.claims.points import Points
from jaxepi.errors import ComputationError
from jaxepi.exponents.assessment import ALMOST_SURE, MEAN_SQUARE, assess
from jaxepi.exponents.base import find_bases
from jaxepi.exponents.exponent import Exponent
from jaxepi.exponents.settings import Effort
from jaxepi.model.sets import Sets
from jaxepi.theory.dispersion import coefficients_of, linear_speed, wake_root
from jaxepi.theory.equilibria import Equilibrium
from jaxepi.theory.forcing import forcing_of
from jaxepi.theory.linear import Linear, reach
from jaxepi.theory.periodic import Orbit, periodic_orbit
from jaxepi.theory.r0 import r0_of
from jaxepi.theory.roots import rightmost_roots


def _each(compute: Callable[..., Any], *columns: Sequence[Any], width: int = 1) -> np.ndarray:
    """`compute` for each row, or NaN where an argument is None or the computation fails."""
    found = np.full((len(columns[0]), width), np.nan)
    for row, arguments in zip(found, zip(*columns, strict=True), strict=True):
        try:
            if all(argument is not None for argument in arguments) and (value := compute(*arguments)) is not None:
                row[:] = value
        except ComputationError:
            continue
    return found.T


def feeding(linear: Linear, entries: np.ndarray) -> Linear:
    """The part of a linear equation that some of its entries depend on."""
    return linear.block(np.flatnonzero(reach(linear.links)[entries].any(axis=0)))


def root(points: Points, place: str, names: Sequence[str], imaginary: bool = False) -> Bounds:
    """A part of the rightmost root: of the whole equilibrium, or of what feeds some compartments."""

    def compute(point: Equilibrium) -> Any:
        found = point.root
        if names:
            found = rightmost_roots(feeding(point.linear, points.local.entries(points.variables(names))))[0]
        return None if found is None else (found.imag if imaginary else found.real, 1e-7 * point.linear.rate)

    value, slack = _each(compute, points.equilibrium(place), width=2)
    return Bounds.around(value, slack + points.accuracy * np.abs(value))


def is_root(points: Points, linears: Sequence[Linear | None], z: np.ndarray) -> Bounds:
    """Whether the characteristic matrix is singular at z."""

    def nearness(linear: Linear, z: float) -> Any:
        terms = linear.drift * np.exp(-z * linear.delays)[:, None, None]
        if not np.isfinite(terms).all():
            return None
        smallest = np.abs(np.linalg.eigvals(z * np.eye(linear.size) - terms.sum(axis=0))).min()
        return smallest / (abs(z) + Linear(linear.delays, terms, linear.noise).rate)

    (gap,) = _each(nearness, linears, list(z))
    return Bounds.truth(gap < 10 * points.accuracy, gap > 1000 * points.accuracy, -gap)


def orbits(points: Points) -> list[Orbit | None]:
    """The infection-free periodic orbit at each point."""

    def compute(sets: Sets) -> Orbit | None:
        try:
            period = forcing_of(points.local, sets).period
            return None if period is None else periodic_orbit(points.local, sets, period, 1 + points.level)
        except ComputationError:
            return None

    key = "orbit", points.local, points.level
    return points.memory.each(key, points.sets, lambda sets: [compute(sets.take([i])) for i in range(len(sets))])


def exponent(points: Points, kind: str, names: Sequence[str]) -> Bounds:
    """An exponent at the disease-free state. The outer bounds are twice as wide as its 95% interval."""
    effort = Effort(points.seed, devices=points.memory.devices)
    if not points.level:
        effort = effort.for_verdicts(budget=2e6)
    power = ALMOST_SURE if kind == "almost_sure" else MEAN_SQUARE
    bases = find_bases(points.local, points.sets, "disease-free")
    found = assess(points.local, bases, {"of": points.variables(names)}, (power,), effort)
    exponents = [None if isinstance(own, ComputationError) or own["of"] is None else own["of"][power] for own in found]

    def ends(own: Exponent) -> tuple[float, float]:
        known = [*own.interval] if own.exact is None else [*own.interval, own.exact]
        return min(known), max(known)

    low, high = _each(ends, exponents, width=2)
    reach = np.nan_to_num(high - low, posinf=0) / 2
    return Bounds(np.stack([low, low - reach]), np.stack([high, high + reach]))


def number(points: Points, name: str) -> Bounds:
    """A quantity that is written as a bare name."""
    local, index = points.local, points.local.entries(points.variables(()))
    if name in ("almost_sure", "mean_square"):
        return exponent(points, name, ())
    if name == "growth_rate":
        return root(points, "disease_free", local.declared.infected)
    if name == "r0":
        value = np.array(points.memory.each(("r0", local), points.sets, lambda sets: list(r0_of(local, sets))))
    elif name == "floquet":
        (value,) = _each(lambda orbit: abs(orbit.multiplier(index) or 0), orbits(points))
    else:
        spreads = [coefficients_of(local, points.sets.values(row)) for row in range(points.size)]
        healthy = points.equilibrium("disease_free")
        value = _each(lambda p, d: linear_speed(p.linear.block(index), d[index]), healthy, spreads, width=2)[0]
        if name == "wake_frequency":
            speeds = [None if np.isnan(speed) else speed for speed in value]
            behind = [point and point.linear for point in points.equilibrium("endemic")]
            value, size = _each(wake_root, behind, spreads, speeds, width=2)
            return Bounds.around(value, 1e-4 * size)
    return Bounds.around(value, points.accuracy * np.abs(value))
