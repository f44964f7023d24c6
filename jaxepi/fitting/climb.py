"""Levenberg and Marquardt's method on a likelihood, from many starts at once.

The loop runs in NumPy around one compiled program, which the starts, the profiles and the Hessian all share.
"""

from typing import NamedTuple

import numpy as np

from jaxepi.fitting.problem import Problem
from jaxepi.fitting.slope import Slope, slope_at
from jaxepi.progress import track

_LONGEST_STEP = 1.5


class Summit(NamedTuple):
    """Where each climb ended, the Slope there, and whether a full step could gain no more than the tolerance."""

    u: np.ndarray
    slope: Slope
    converged: np.ndarray


def _step(slope: Slope, moving: np.ndarray, damping: np.ndarray) -> np.ndarray:
    """Damping is relative to each unknown's own curvature, with a floor for those that have next to none."""
    information, gradient = slope.information * moving[:, None] * moving[..., None], slope.gradient * moving
    diagonal = np.diagonal(information, axis1=1, axis2=2)
    units = np.sqrt(diagonal + np.abs(gradient) / _LONGEST_STEP + 1e-12)
    scaled = information / units[:, None] / units[..., None] + damping[:, None, None] * np.eye(moving.shape[1])
    return np.linalg.solve(scaled, (gradient / units)[..., None])[..., 0] / units


def climb(
    problem: Problem, u: np.ndarray, moving: np.ndarray | None = None, tolerance: float = 1e-9, race: bool = False
) -> Summit:
    """Maximises from each row of u, over the unknowns that `moving` marks. In a race, those far behind give up."""
    moving = np.ones(u.shape, bool) if moving is None else moving
    u, slope, damping = u.copy(), slope_at(problem, u), np.full(len(u), 1e-2)
    pace = np.full(len(u), np.inf)
    for turn in track(range(300), "fit"):
        gain = np.minimum(
            (slope.gradient * _step(slope, moving, np.full(len(u), 1e-11))).sum(axis=1) / 2,
            np.abs(slope.gradient * moving).sum(axis=1),
        )
        busy = np.isfinite(slope.value) & (gain > tolerance) & (damping < 1e9) & (pace > tolerance / 10)
        if race and turn > 15:
            busy &= (slope.value + 30 * pace >= slope.value.max() - 1e-3) | (slope.value == slope.value.max())
        if not busy.any():
            break
        step = _step(slope, moving, damping)
        step *= _LONGEST_STEP / np.maximum(np.abs(step).max(axis=1, keepdims=True), _LONGEST_STEP)
        rows = np.flatnonzero(busy)
        tried = problem.unknowns.clipped(u[rows] + step[rows])
        there = slope_at(problem, tried)
        gained = there.value - slope.value[rows]
        foreseen = np.einsum("bi,bi->b", step, slope.gradient - np.einsum("bij,bj->bi", slope.information, step) / 2)[
            rows
        ]
        better = gained > 0
        damping[rows] = np.maximum(
            damping[rows] * np.where(gained > 0.5 * foreseen, 0.2, np.where(gained > 0.1 * foreseen, 1.5, 6)), 1e-11
        )
        pace[rows] = np.where(
            better, np.where(np.isinf(pace[rows]), gained, (pace[rows] + gained) / 2), pace[rows] * 0.9
        )
        u[rows[better]] = tried[better]
        for part, new in zip(slope, there, strict=True):
            part[rows[better]] = new[better]
    return Summit(u, slope, np.isfinite(slope.value) & (gain < max(1e-3, tolerance)))
