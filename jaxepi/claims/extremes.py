"""The lowest value of an expression along paths, over all time or in the long run.

A sample is a value that the path takes, so it bounds the lowest from above. The bound below comes from the solver's own
bounds on the path between samples, and the gap is closed by solving again with the samples where it is widest.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxepi.claims.bounds import Bounds
from jaxepi.claims.fates import SURE_PATHS, fates_of
from jaxepi.claims.points import SCREENING, Points
from jaxepi.claims.runs import Runs

_LAST = slice(-128, None)
_BEFORE = slice(-256, -128)
"""The last two stretches of the saved times, each a little under half of the run."""
_PATH_ERRORS = (1e-6, 1e-8)
"""The allowance on a compartment, as a share of its own size: when screening, and on a closer look."""
_ROUNDING = 1e-13
"""Rounding in the other compartments adds this share of the population."""
_ZOOMED = 8
"""A closer solve shares its samples among this many of the intervals."""
_ZOOMS = 4
"""The most such solves. Each looks 64 times as closely, and is made only where the bounds are still apart."""
_BULGE = 0.25
"""A smooth path strays beyond the ends of an interval by less than this share of its change there and next door."""
_SUDDEN = 3
"""It also changes in one interval by less than this multiple of what it does next door."""
_RUNAWAY = 30
"""A value has run away once it is this many times its first size and the population's."""
_FOR_EVER = 1e6
"""This many horizons stand for all later time."""


class Expression(NamedTuple):
    """`bounds(states, their allowance, times, their allowance)`, with states of shape (points, times, paths,
    compartments), and whether it reads the time."""

    bounds: Callable[[np.ndarray, np.ndarray | float, np.ndarray, np.ndarray | float], Bounds]
    timed: bool


class _Intervals(NamedTuple):
    """(points, intervals) Stretches of time, and a bound below on the expression in each."""

    starts: np.ndarray
    ends: np.ndarray
    floors: np.ndarray


def lowest(points: Points, runs: Runs, expression: Expression) -> Bounds:
    """Over all time. A path that ended early is known only up to then, which both runs must have reached."""
    ended = np.isnan(runs.states[0] + runs.states[-1]) & (not runs.noisy)
    every = np.ones(points.size, bool)
    found = []
    for run, states in enumerate(runs.states):
        states = np.where(ended, np.nan, states)
        least = _located(points, runs, expression, run, states, slice(None), every)
        earlier = _sampled(points, runs, expression, states[:, : _LAST.start], runs.times[:, : _LAST.start])
        last = _sampled(points, runs, expression, states[:, _LAST], runs.times[:, _LAST])
        # A path that was still falling when the run ended, or that was cut short, may go lower later.
        unfinished = (last.high[1] < earlier.low[1]) | ended.any(axis=(1, 2, 3))
        found.append(_with_floor(least, np.where(unfinished, _floor_afterwards(runs, expression, states), np.inf)))
    return found[0].hull(found[-1])


def _floor_afterwards(runs: Runs, expression: Expression, states: np.ndarray) -> np.ndarray:
    """A bound below once the known path is over, whatever the state: `where(t < 100, I, 0)` has one."""
    known = np.where(np.isnan(states).any(axis=(2, 3)), 0, runs.times).max(axis=1)[:, None, None]
    reach = _FOR_EVER * runs.times[:, -1:, None]
    anything = np.zeros_like(states[:, :1, :1])
    floor = expression.bounds(anything, anything + np.inf, known + reach, reach).low[1, :, 0, 0]
    return np.where(np.isnan(floor), -np.inf, floor)


def lower_limit(points: Points, runs: Runs, expression: Expression) -> Bounds:
    """In the long run: at the equilibrium that a path came to, or over a lasting oscillation. With noise, unknown."""
    if runs.noisy:
        return Bounds.around(np.full(points.size, np.nan))
    found = [_limit_in(points, runs, expression, run) for run in range(len(runs.states))]
    return found[0].hull(found[-1])


def _limit_in(points: Points, runs: Runs, expression: Expression, run: int) -> Bounds:
    states = runs.states[run]
    fates = fates_of(points, runs, run)
    at_rest = _sampled(points, runs, expression, fates.rest[:, None, None], runs.times[:, -1:])
    last, before = (_located(points, runs, expression, run, states, span, fates.cycles) for span in (_LAST, _BEFORE))
    swinging = last.hull(before)
    low = np.where(fates.cycles, swinging.low, at_rest.low)
    high = np.where(fates.cycles, swinging.high, at_rest.high)
    # A value that runs away with the path is known only to have no bound in that direction.
    first = _sampled(points, runs, expression, states[:, :1], runs.times[:, :1])
    whole = _sampled(points, runs, expression, states, runs.times)
    unbounded = fates.escapes.any(axis=1) & (whole.high[1] < -_RUNAWAY * (np.abs(first.middle) + runs.scale))
    return Bounds(np.where(unbounded, -np.inf, low), np.where(unbounded, whole.high / 3, high))


def _slack(points: Points, runs: Runs, states: np.ndarray) -> np.ndarray:
    """Only an adaptive solve of single numbers keeps the relative error of each compartment small."""
    scale = runs.scale[:, None, None, None]
    size = np.abs(states)
    if runs.solve_again is None or points.local.cells > 1:
        size = np.fmax(size.max(axis=3, keepdims=True), scale)
    return _PATH_ERRORS[points.level > SCREENING] * size + _ROUNDING * scale


def _values(points: Points, runs: Runs, expression: Expression, states: np.ndarray, times: np.ndarray) -> Bounds:
    """(points, times, paths) The expression at some samples, with NaN after a path's end."""
    values = expression.bounds(states, _slack(points, runs, states), times[..., None], 0.0)
    return values.map(lambda end: np.where(np.isnan(states).any(axis=3), np.nan, end))


def _least_of(values: Bounds, rank: int = 0) -> Bounds:
    """The least value over time of each path, and of those the one of this rank from below."""
    return values.map(lambda end: np.sort(np.fmin.reduce(end, axis=2), axis=2)[..., rank])


def _sampled(points: Points, runs: Runs, expression: Expression, states: np.ndarray, times: np.ndarray) -> Bounds:
    """The least of some samples."""
    return _least_of(_values(points, runs, expression, states, times), SURE_PATHS - 1 if runs.noisy else 0)


def _with_floor(least: Bounds, floor: np.ndarray) -> Bounds:
    """The bounds, with the lower end of the outer interval lowered to a floor."""
    return Bounds(np.stack([least.low[0], np.minimum(least.low[1], floor)]), least.high)


def _located(
    points: Points, runs: Runs, expression: Expression, run: int, states: np.ndarray, span: slice, wanted: np.ndarray
) -> Bounds:
    """The least value in a `span` of the saved times, by branch and bound. Only `wanted` points are solved again."""
    times = runs.times[:, span]
    states = states[:, span]
    if runs.solve_again is None:
        return _with_floor(_sampled(points, runs, expression, states, times), np.full(points.size, -np.inf))
    least, intervals = _examined(points, runs, expression, states, runs.bounds[run][:, span], times)
    for _ in range(_ZOOMS):
        allowance = least.low[0] - least.low[1]
        rows = np.flatnonzero(wanted & (intervals.floors.min(axis=1) < least.low[1] - allowance))
        if not len(rows):
            break
        chosen = np.argsort(intervals.floors, axis=1)[:, :_ZOOMED]
        starts, ends = (np.sort(np.take_along_axis(edges, chosen, axis=1), axis=1) for edges in intervals[:2])
        each = runs.times.shape[1] // _ZOOMED
        times = np.maximum.accumulate(np.linspace(starts, ends, each, axis=2).reshape(points.size, -1), axis=1)
        states = np.full(runs.states[run].shape, np.nan)
        bounds = np.full(runs.bounds[run].shape, np.nan)
        states[rows], bounds[rows] = runs.solve_again(run, rows, times[rows])
        closer, finer = _examined(points, runs, expression, states, bounds, times)
        # What lies between two of the chosen intervals is known already.
        finer.floors[:, each - 1 :: each] = np.inf
        solved = np.isfinite(states).all(axis=(1, 2, 3))
        intervals.floors[np.flatnonzero(solved)[:, None], chosen[solved]] = np.inf
        least = Bounds(np.fmin(least.low, closer.low), np.fmin(least.high, closer.high))
        intervals = _Intervals(*map(np.hstack, zip(intervals, finer, strict=True)))
    return _with_floor(least, intervals.floors.min(axis=1))


def _examined(
    points: Points, runs: Runs, expression: Expression, states: np.ndarray, bounds: np.ndarray, times: np.ndarray
) -> tuple[Bounds, _Intervals]:
    """The least of the samples of one path, and the intervals between them."""
    values = _values(points, runs, expression, states, times)
    low = bounds[:, 1:, :1]
    high = bounds[:, 1:, 1:]
    slack = _slack(points, runs, states[:, 1:])
    lengths = np.diff(times)[..., None]
    boxed = expression.bounds((low + high) / 2, (high - low) / 2 + slack, times[:, 1:, None] - lengths / 2, lengths / 2)
    floors = np.where(np.isnan(boxed.low[1]), -np.inf, boxed.low[1])
    if not expression.timed:
        # A box cannot show that S + I stays put while both move. Where the path is smooth, the samples can.
        changes = np.abs(np.diff(states, axis=1))
        beside = _next_door(changes)
        bulge = high - low - changes
        smooth = ((bulge <= _BULGE * (changes + beside) + slack) & (changes <= _SUDDEN * beside + slack)).all(axis=3)
        moves = np.abs(np.diff(values.low[0], axis=1))
        by_samples = np.minimum(values.low[1, :, 1:], values.low[1, :, :-1]) - np.maximum(moves, _next_door(moves))
        floors = np.where(smooth, np.fmax(floors, by_samples), floors)
    floors = np.where(np.isnan(states[:, 1:]).any(axis=3), np.inf, floors)[..., 0]
    return _least_of(values), _Intervals(times[:, :-1], times[:, 1:], floors)


def _next_door(changes: np.ndarray) -> np.ndarray:
    """For each interval, the larger change of its two neighbours."""
    padded = np.concatenate([changes[:, 1:2], changes, changes[:, -2:-1]], axis=1)
    return np.fmax(padded[:, :-2], padded[:, 2:])
