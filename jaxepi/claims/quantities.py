"""The quantities of a claim that come from the linear theory and the exponents."""

import contextlib
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxepi.claims.bounds import Bounds
from jaxepi.claims.points import SCREENING, Points
from jaxepi.engine.values import Sets
from jaxepi.errors import ComputationError
from jaxepi.exponents.assessment import ALMOST_SURE, MEAN_SQUARE, assess
from jaxepi.exponents.base import find_bases
from jaxepi.exponents.exponent import Exponent
from jaxepi.exponents.invasion import invaded_by
from jaxepi.exponents.settings import Effort
from jaxepi.model.model import equations_of
from jaxepi.theory.branching import NoBranching, outbreak_chances
from jaxepi.theory.dispersion import coefficients_of, linear_speed, wake_root
from jaxepi.theory.equilibria import Equilibrium
from jaxepi.theory.floquet import Multiplier, infection_multiplier
from jaxepi.theory.forcing import forcing_of
from jaxepi.theory.linear import Linear, reach
from jaxepi.theory.local import local_of
from jaxepi.theory.periodic import is_reached, periodic_orbit
from jaxepi.theory.r0 import r0_of
from jaxepi.theory.roots import rightmost_roots

POWERS = {"almost_sure": ALMOST_SURE, "mean_square": MEAN_SQUARE, "invasion": ALMOST_SURE}

_ROOT_ERROR = 1e-7
"""The allowance on a characteristic root, as a share of the fastest rate."""
_SURELY_A_ROOT = 10
_SURELY_NO_ROOT = 1000
"""In units of the points' accuracy, how near to singular the characteristic matrix is. Between them it is undecided."""
_SCREENING_BUDGET = 2e6
"""The steps of single paths that an exponent may take when screening, which needs only its sign."""
_WAKE_ERROR = 1e-4
"""The allowance on the frequency of a wake, as a share of its root's modulus."""


def _each(compute: Callable[..., ArrayLike | None], *columns: Sequence[object], width: int = 1) -> np.ndarray:
    """(width, rows) `compute` for each row, or NaN where an argument is None or the computation fails."""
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

    def compute(point: Equilibrium) -> tuple[float, float] | None:
        found = point.root
        if names:
            entries = points.local.entries(points.variables(names))
            found = rightmost_roots(feeding(point.linear, entries))[0] if point.has_slopes(entries) else None
        return None if found is None else (found.imag if imaginary else found.real, _ROOT_ERROR * point.linear.rate)

    value, slack = _each(compute, points.equilibrium(place), width=2)
    return Bounds.around(value, slack + points.accuracy * np.abs(value))


def is_root(points: Points, linears: Sequence[Linear | None], z: np.ndarray) -> Bounds:
    """Whether the characteristic matrix is singular at z."""

    def nearness(linear: Linear, z: float) -> float | None:
        terms = linear.drift * np.exp(-z * linear.delays)[:, None, None]
        if not np.isfinite(terms).all():
            return None
        smallest = np.abs(np.linalg.eigvals(z * np.eye(linear.size) - terms.sum(axis=0))).min()
        return smallest / (abs(z) + Linear(linear.delays, terms, linear.noise).rate)

    (gap,) = _each(nearness, linears, list(z))
    return Bounds.truth(gap < _SURELY_A_ROOT * points.accuracy, gap > _SURELY_NO_ROOT * points.accuracy, -gap)


def multipliers(points: Points) -> list[Multiplier | None]:
    """At each point, the infection's multiplier on the infection-free periodic orbit that the start leads to."""
    local = points.local

    def compute(sets: Sets) -> Multiplier | None:
        with contextlib.suppress(ComputationError):
            period = forcing_of(local, sets).period
            if period is not None and (
                is_reached(orbit := periodic_orbit(local, sets, period)) or not local.infected.any()
            ):
                return infection_multiplier(orbit, local.infected)
        return None

    return points.memory.each(
        ("orbit", local), points.sets, lambda sets: [compute(sets.take([i])) for i in range(len(sets))]
    )


def growth_rate(points: Points) -> Bounds:
    """That of a small infection: the Floquet exponent where there is a period, and else the rightmost root."""
    steady = root(points, "disease_free", points.local.declared.infected)
    if not (points.local.system.timed or points.local.declared.pulses):
        return steady

    def compute(multiplier: Multiplier) -> tuple[float, float]:
        period = multiplier.orbit.pieces.period
        return multiplier.log / period, (multiplier.error + points.accuracy * (1 + abs(multiplier.log))) / period

    periodic = Bounds.around(*_each(compute, multipliers(points), width=2))
    return Bounds(
        *(np.where(points.seasonal, *ends) for ends in ((periodic.low, steady.low), (periodic.high, steady.high)))
    )


def outbreak(points: Points, name: str) -> Bounds:
    """The chance that one case in a compartment starts a major outbreak."""

    def compute(row: int, healthy: Equilibrium) -> float | None:
        with contextlib.suppress(NoBranching):
            return outbreak_chances(points.local, points.sets.take([row]), healthy)[points.local.declared.index(name)]
        return None

    (value,) = _each(compute, range(points.size), points.equilibrium("disease_free"))
    return Bounds.around(value, points.accuracy * (value > 0))


def exponent(points: Points, power: float, place: str, names: Sequence[str], invading: bool = False) -> Bounds:
    """That of a moment, or with the power 0 the almost-sure one. The outer bounds are twice its 95% interval.

    Without names it is that of the infected at the disease-free state, and that of all at the endemic state.
    """
    effort = Effort(points.seed, devices=points.memory.devices)
    if points.level == SCREENING:
        effort = effort.for_verdicts(budget=_SCREENING_BUDGET)
    model = invaded_by(points.model, names) if invading else points.model
    local = local_of(equations_of(model))
    bases = find_bases(local, points.sets, place.replace("_", "-"))
    variables = points.variables(names or (local.declared.names if place == "endemic" else ()))
    found = assess(local, bases, {"of": variables}, (power,), effort)
    exponents = [None if isinstance(one, ComputationError) or one["of"] is None else one["of"][power] for one in found]

    def ends(estimate: Exponent) -> tuple[float, float]:
        if np.isinf(estimate.interval).all() and np.isfinite(estimate.value):
            return np.nan, np.nan
        known = [*estimate.interval] if estimate.exact is None else [*estimate.interval, estimate.exact]
        return min(known), max(known)

    low, high = _each(ends, exponents, width=2)
    half_width = np.nan_to_num(high - low, posinf=0) / 2
    return Bounds(np.stack([low, low - half_width]), np.stack([high, high + half_width]))


def number(points: Points, name: str) -> Bounds:
    """A quantity that is written as a bare name."""
    local = points.local
    if name in POWERS:
        return exponent(points, POWERS[name], "disease_free", ())
    if name == "growth_rate":
        return growth_rate(points)
    if name == "floquet":
        log, error = _each(lambda multiplier: (multiplier.log, multiplier.error), multipliers(points), width=2)
        return Bounds.around(log, error + points.accuracy).map(np.exp)
    if name == "r0":
        value = np.array(points.memory.each(("r0", local), points.sets, lambda sets: list(r0_of(local, sets))))
        return Bounds.around(value, points.accuracy * np.abs(value))
    return _of_a_front(points, name)


def _of_a_front(points: Points, name: str) -> Bounds:
    """`linear_speed`, or the `wake_frequency` behind a front of that speed."""
    infected = points.local.entries(points.variables(()))

    def speed(healthy: Equilibrium, coefficients: np.ndarray) -> tuple[float, float] | None:
        return linear_speed(healthy.linear.block(infected), coefficients[infected])

    diffusion = [coefficients_of(points.local, points.sets.values(row)) for row in range(points.size)]
    speeds = _each(speed, points.equilibrium("disease_free"), diffusion, width=2)[0]
    if name == "linear_speed":
        return Bounds.around(speeds, points.accuracy * np.abs(speeds))
    behind = [point and point.linear for point in points.equilibrium("endemic")]
    known_speeds = [None if np.isnan(value) else value for value in speeds]
    frequency, modulus = _each(wake_root, behind, diffusion, known_speeds, width=2)
    return Bounds.around(frequency, _WAKE_ERROR * modulus)
