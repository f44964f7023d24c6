"""Levenberg and Marquardt's method on a likelihood, from many starts at once.

A step solves (I + λ D) step = gradient, where I is Fisher's information, D is about its diagonal, and λ the damping.
Without damping that is Fisher scoring. The loop runs in NumPy around one compiled program, which the starts, the
profiles and the Hessian all share.
"""

from typing import NamedTuple

import numpy as np

from jaxepi.fitting.problem import Problem
from jaxepi.fitting.slope import Slope, slope_at
from jaxepi.progress import track

_LONGEST_STEP = 1.5
"""In any transformed unknown. For a positive value it is a factor of 4.5."""
_LEAST_CURVATURE = 1e-12
"""An unknown that the data ignore has none, and this keeps the matrix regular."""
_MOST_TURNS = 300
"""A turn is one step of every climb that is still going."""
_TOLERANCE = 1e-9
"""A climb ends once a full step could add less than this to the log-likelihood."""
_CONVERGED = 1e-3
"""One that stalls before then has still converged if less than this is left, which moves no interval visibly."""
_STALLED = 10
"""It has stalled once it gains this many times less than the tolerance in a turn."""
_PACE_KEPT = 0.9
"""A step that fails leaves this share of the running mean of the gains."""

_FIRST_DAMPING = 1e-2
_LEAST_DAMPING = 1e-11
_MOST_DAMPING = 1e9
"""A climb gives up if it needs more."""
_GOOD_GAIN = 0.5
_FAIR_GAIN = 0.1
_AFTER_A_GOOD_STEP = 0.2
_AFTER_A_FAIR_STEP = 1.5
_AFTER_A_POOR_STEP = 6
"""A step is judged by its gain, as a share of the quadratic model's. The damping is then multiplied by one of these."""

_HEAD_START = 15
_TURNS_TO_CATCH_UP = 30
"""After so many turns of a race, a climb gives up unless at its pace it would catch the best within so many more."""


class Summit(NamedTuple):
    """Where each climb ended, the Slope there, and whether a full step could gain no more than the tolerance."""

    u: np.ndarray
    slope: Slope[np.ndarray]
    converged: np.ndarray


def _step(slope: Slope[np.ndarray], moving: np.ndarray, damping: np.ndarray) -> np.ndarray:
    """Damping is relative to each unknown's own curvature, with a floor for those that have next to none."""
    information = slope.information * moving[:, None] * moving[..., None]
    gradient = slope.gradient * moving
    diagonal = np.diagonal(information, axis1=1, axis2=2)
    units = np.sqrt(diagonal + np.abs(gradient) / _LONGEST_STEP + _LEAST_CURVATURE)
    scaled = information / units[:, None] / units[..., None] + damping[:, None, None] * np.eye(moving.shape[1])
    return np.linalg.solve(scaled, (gradient / units)[..., None])[..., 0] / units


def _promise(slope: Slope[np.ndarray], moving: np.ndarray) -> np.ndarray:
    """What an undamped step would gain, and at most what a step of length one could."""
    newton = (slope.gradient * _step(slope, moving, np.full(len(moving), _LEAST_DAMPING))).sum(axis=1) / 2
    return np.minimum(newton, np.abs(slope.gradient * moving).sum(axis=1))


def _foreseen(slope: Slope[np.ndarray], step: np.ndarray) -> np.ndarray:
    """What a step gains if the log-likelihood is quadratic."""
    return np.einsum("bi,bi->b", step, slope.gradient - np.einsum("bij,bj->bi", slope.information, step) / 2)


def climb(
    problem: Problem, u: np.ndarray, moving: np.ndarray | None = None, tolerance: float = _TOLERANCE, race: bool = False
) -> Summit:
    """Maximises from each row of u, over the unknowns that `moving` marks. In a race, those far behind give up."""
    moving = np.ones(u.shape, bool) if moving is None else moving
    u = u.copy()
    slope = slope_at(problem, u)
    damping = np.full(len(u), _FIRST_DAMPING)
    pace = np.full(len(u), np.inf)  # A running mean of what each climb gains in a turn.
    for turn in track(range(_MOST_TURNS), "fit"):
        promise = _promise(slope, moving)
        best = slope.value.max()
        busy = (
            np.isfinite(slope.value) & (promise > tolerance) & (damping < _MOST_DAMPING) & (pace > tolerance / _STALLED)
        )
        if race and turn > _HEAD_START:
            busy &= (slope.value + _TURNS_TO_CATCH_UP * pace >= best - _CONVERGED) | (slope.value == best)
        if not busy.any():
            break
        step = _step(slope, moving, damping)
        rows = np.flatnonzero(busy)
        step *= _LONGEST_STEP / np.maximum(np.abs(step).max(axis=1, keepdims=True), _LONGEST_STEP)
        tried = problem.unknowns.clipped(u[rows] + step[rows])
        there = slope_at(problem, tried)

        gained = there.value - slope.value[rows]
        foreseen = _foreseen(slope, step)[rows]
        factor = np.select(
            [gained > _GOOD_GAIN * foreseen, gained > _FAIR_GAIN * foreseen],
            [_AFTER_A_GOOD_STEP, _AFTER_A_FAIR_STEP],
            _AFTER_A_POOR_STEP,
        )
        damping[rows] = np.maximum(factor * damping[rows], _LEAST_DAMPING)
        better = gained > 0
        averaged = np.where(np.isinf(pace[rows]), gained, (pace[rows] + gained) / 2)
        pace[rows] = np.where(better, averaged, _PACE_KEPT * pace[rows])
        u[rows[better]] = tried[better]
        for part, new in zip(slope, there, strict=True):
            part[rows[better]] = new[better]
    return Summit(u, slope, np.isfinite(slope.value) & (promise < max(_CONVERGED, tolerance)))
