"""The lowest value of an expression along paths, over all time or in the long run."""

from collections.abc import Callable

import numpy as np

from jaxepi.claims.bounds import Bounds
from jaxepi.claims.fates import SURE_PATHS, fates_of
from jaxepi.claims.points import Points
from jaxepi.claims.runs import Runs

Expression = Callable[[np.ndarray, np.ndarray, np.ndarray], Bounds]
"""Its bounds from `(states, their allowance, times)`, with states of shape (points, times, paths, compartments)."""

_LAST, _BEFORE = slice(-128, None), slice(-256, -128)


def lowest(points: Points, runs: Runs, expression: Expression) -> Bounds:
    """Over all time. A path that ended early is known only up to then, which both runs must have reached."""
    ended = np.isnan(runs.states[0] + runs.states[-1]) & (not runs.noisy)
    found = [_least(points, runs, expression, np.where(ended, np.nan, states), runs.times) for states in runs.states]
    return found[0].hull(found[-1])


def lower_limit(points: Points, runs: Runs, expression: Expression) -> Bounds:
    """In the long run: at the equilibrium that a path came to, or over a lasting oscillation. With noise, unknown."""
    if runs.noisy:
        return Bounds.around(np.full(points.size, np.nan))
    found = [_limit_in(points, runs, expression, run) for run in range(len(runs.states))]
    return found[0].hull(found[-1])


def _least(points: Points, runs: Runs, expression: Expression, states: np.ndarray, times: np.ndarray) -> Bounds:
    size = np.fmax(np.abs(states).max(axis=3, keepdims=True), runs.scale[:, None, None, None])
    values = expression(states, (1e-8 if points.level else 1e-6) * size, times[..., None])
    ended = np.isnan(states).any(axis=3)
    by_path = values.map(lambda end: np.fmin.reduce(np.where(ended, np.nan, end), axis=2))
    return by_path.map(lambda end: np.sort(end, axis=2)[..., SURE_PATHS - 1 if runs.noisy else 0])


def _limit_in(points: Points, runs: Runs, expression: Expression, run: int) -> Bounds:
    def over(times: slice) -> Bounds:
        return _least(points, runs, expression, runs.states[run][:, times], runs.times[:, times])

    fates = fates_of(points, runs, run)
    at_rest = _least(points, runs, expression, fates.rest[:, None, None], runs.times[:, -1:])
    swinging = over(_LAST).hull(over(_BEFORE))
    low = np.where(fates.cycles, swinging.low, at_rest.low)
    high = np.where(fates.cycles, swinging.high, at_rest.high)
    # A value that runs away with the path is known only to have no bound in that direction.
    first, whole = over(slice(1)), over(slice(None))
    unbounded = fates.escapes.any(axis=1) & (whole.high[1] < -30 * (np.abs(first.middle) + runs.scale))
    return Bounds(np.where(unbounded, -np.inf, low), np.where(unbounded, whole.high / 3, high))
