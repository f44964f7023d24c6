"""The values of one parameter at which stability changes.

Equilibria are followed by natural-parameter continuation: each solution is Newton's guess at the next value.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxepi.engine.values import Sets, Values
from jaxepi.errors import ComputationError
from jaxepi.progress import track
from jaxepi.theory.conservation import Surface
from jaxepi.theory.equilibria import DISEASE_FREE, Equilibrium, describe, healthy_start
from jaxepi.theory.floquet import infection_multiplier
from jaxepi.theory.forcing import forcing_of
from jaxepi.theory.local import Local
from jaxepi.theory.newton import solve_steady
from jaxepi.theory.periodic import periodic_orbit

SCANNED = 129
"""How many values are scanned. A window of instability that falls between two of them is missed."""
_LOGARITHMIC_FROM = 100
"""A range whose ends are further apart than this factor is scanned in the logarithm."""
_SAME_VALUE = 1e-7
"""Thresholds that agree within this share are one."""
_FINEST_STRIDE = 1e-12
"""Bisection ends at this share of the value."""
_NEAR_ZERO = 1e-3
"""For that, a value counts as at least this share of its neighbour in the grid."""
_ON_THE_AXIS = 1e-4
"""A part of a root below this share of the rates is zero. At a fold the root is only the square root of the stride."""
_ORBIT_XTOL = 1e-14
_ORBIT_RTOL = 1e-11
"""The absolute and relative tolerance of Brent's method on the parameter, for a periodic orbit."""


class Threshold(NamedTuple):
    """At `value`, an equilibrium of the kind `at` is stable on the side `stable`. A Hopf point has a frequency."""

    value: float
    at: str
    frequency: float | None
    stable: str

    def coincides(self, other: "Threshold") -> bool:
        """Whether both are the same change, found twice."""
        return self.at == other.at and bool(np.isclose(other.value, self.value, rtol=_SAME_VALUE, atol=0))


def scan(low: float, high: float, number: int = SCANNED) -> np.ndarray:
    """Values from `low` to `high`, evenly spaced in the logarithm if they span more than two decades."""
    return np.geomspace(low, high, number) if 0 < _LOGARITHMIC_FROM * low < high else np.linspace(low, high, number)


def equilibrium_thresholds(
    local: Local, values: Values, name: str, grid: np.ndarray, points: list[list[Equilibrium]]
) -> list[Threshold]:
    """Follows each stable equilibrium to the neighbouring values of `grid`, and bisects where it stops being one.

    A fold is passed over if Newton's method lands on another stable branch beyond it. `trace_branches` finds those.
    """

    def stable(point: Equilibrium) -> bool:
        allowed = point.nonnegative or not local.declared.nonnegative
        return allowed and point.root is not None and point.root.real < 0

    def follow(point: Equilibrium, value: float) -> Equilibrium | None:
        sets = Sets.of(values, {name: [value]})
        healthy = point.kind == DISEASE_FREE
        free = ~local.infected if healthy else np.ones(local.size, bool)
        surface = Surface.through(local, sets, healthy_start(local, sets) if healthy else local.start(sets), free)
        state = solve_steady(local, sets, point.state[None], free, surface)
        if not np.isfinite(state).all():
            return None
        (moved,) = describe(local, sets, state, surface.dimension)
        return moved if moved.kind == point.kind and stable(moved) else None

    found: list[Threshold] = []
    for index in track(range(len(grid)), "thresholds"):
        for point in filter(stable, points[index]):
            for neighbour in (n for n in (index - 1, index + 1) if 0 <= n < len(grid)):
                end = _end_of_branch(follow, point, grid[index], grid[neighbour])
                if end is not None and not any(map(end.coincides, found)):
                    found.append(end)
    return sorted(found)


def _end_of_branch(
    follow: Callable[[Equilibrium, float], Equilibrium | None], point: Equilibrium, value: float, goal: float
) -> Threshold | None:
    """Where a stable equilibrium stops being one between `value` and `goal`. The stride halves at each failure."""
    side = "below" if goal > value else "above"
    first = point
    stride = goal - value
    while abs(stride) > _FINEST_STRIDE * max(abs(value), _NEAR_ZERO * abs(goal)):
        tried = goal if abs(stride) >= abs(goal - value) else value + stride
        if (moved := follow(point, tried)) is None:
            stride = (tried - value) / 2
        elif tried == goal:
            return None
        else:
            point = moved
            value = tried
    # A branch may also end by turning negative, which is no change of stability.
    small = _ON_THE_AXIS * first.linear.rate
    if point.root is None or abs(point.root.real) > small:
        return None
    return Threshold(float(value), point.kind, point.root.imag if point.root.imag > small else None, side)


def orbit_thresholds(local: Local, values: Values, name: str, grid: np.ndarray) -> list[Threshold]:
    """The values at which the infection's Floquet multiplier crosses 1."""
    from scipy.optimize import brentq

    def growth(value: float) -> float:
        sets = Sets.of(values, {name: [value]})
        forcing = forcing_of(local, sets)
        if forcing.varies and forcing.period is None:
            raise ComputationError(f"at {name} = {value:g} the pulses and rates have no common period")
        orbit = periodic_orbit(local, sets, forcing.period or 1.0)
        # arcsinh keeps the sign, and tames a logarithm that is huge or infinite.
        return float(np.arcsinh(np.nan_to_num(infection_multiplier(orbit, local.infected).log)))

    grows = np.array([growth(value) > 0 for value in track(list(grid), "thresholds")])
    found = []
    for before in np.flatnonzero(grows[1:] != grows[:-1]):
        value = brentq(growth, grid[before], grid[before + 1], xtol=_ORBIT_XTOL, rtol=_ORBIT_RTOL)
        found.append(Threshold(value, DISEASE_FREE, None, "above" if grows[before] else "below"))
    return found
