"""A long-run average with its interval, from what independent paths visited at two steps.

Each path gives one time average, so the sampling error is Student's over the paths. Richardson's extrapolation between
the steps takes off the step's bias, and control variates reduce the variance. The interval is then widened for what is
left of the start, and for a heavy tail.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxepi.statistics import EXTRAPOLATION, student

MIXED = 16
"""Paths have mixed once the measured stretch lasts this many autocorrelation times, and so the burn-in half as many."""
_PATHS_A_CONTROL = 8
"""The weights of the controls are fitted only if there are this many paths for each."""
_PLAUSIBLE = 4
"""Chance accounts for up to this many standard errors."""
_ROUNDING = 1e-9
"""No interval is narrower than this share of the values' size, and a smaller spread is no spread."""
_FEWEST_PATHS = 8
"""Fewer paths give no estimate of a variance or a tail."""


class Average(NamedTuple):
    """An estimate. `errors` has what the half-width is made of: sampling, step, transient and tail."""

    value: float
    interval: tuple[float, float]
    errors: Mapping[str, float]

    @property
    def half_width(self) -> float:
        """Half the length of the interval."""
        return (self.interval[1] - self.interval[0]) / 2

    def opened(self) -> "Average":
        """The estimate with no bound on either side."""
        return self._replace(interval=(-math.inf, math.inf), errors={**self.errors, "transient": math.inf})

    def to_json(self) -> dict[str, Any]:
        """As the JSON output gives it."""
        return {"value": self.value, "interval": list(self.interval), "errors": dict(self.errors)}


class Setting(NamedTuple):
    """How the samples were taken.

    Attributes:
        controls: (2 steps, 2 halves, paths, controls) Averages of functions whose long-run mean is zero.
        relaxations: The length of a half, in units of the slowest time scale of the equations without noise.
        in_phase: Whether the samples lie at fixed phases of a cycle, so that the paths share their error.
        random: Whether the paths are independent. If not, they are one path, sampled on interleaved grids.
    """

    controls: np.ndarray
    relaxations: float
    in_phase: bool
    random: bool


def average(samples: np.ndarray, setting: Setting) -> Average:
    """From (2 steps, times, paths) values of a function. Controls are used if the function's mean is finite."""
    if not np.isfinite(samples).all():
        return Average(math.nan, (-math.inf, math.inf), {})
    halves = samples.reshape(2, 2, -1, samples.shape[-1]).mean(axis=2)
    floor = _ROUNDING * float(np.abs(halves).mean())
    shared = _shared_errors(samples[0], setting)
    plain = _estimate(halves, setting.relaxations, floor, shared, 0)
    controls = _usable(setting.controls)
    number = controls.shape[-1]
    if not number or halves.shape[-1] < _PATHS_A_CONTROL * number or math.isinf(plain.half_width):
        return plain
    by_path = controls[0].mean(axis=0)
    centred = halves[0].mean(axis=0) - halves[0].mean()
    weights = np.linalg.lstsq(by_path - by_path.mean(axis=0), centred, rcond=math.sqrt(_ROUNDING))[0]
    controlled = _estimate(halves - controls @ weights, setting.relaxations, floor, shared, number)
    agrees = abs(controlled.value - plain.value) <= 2 * plain.half_width
    return controlled if agrees and controlled.half_width < plain.half_width else plain


def autocorrelation_share(samples: np.ndarray) -> float:
    """The integrated autocorrelation time of (times, paths) samples, as a share of their span.

    Where the paths have not mixed it comes out as a sizeable share, whatever the true time is.
    """
    variance = samples.var(axis=1).mean()
    if not variance > (_ROUNDING * np.abs(samples).mean()) ** 2:
        return 0.0
    # The mean over a span T has the variance 2 τ / T times that of a sample.
    return float(samples.mean(axis=0).var() / variance / 2)


class _SharedErrors(NamedTuple):
    """Errors that all paths have in common, and that their spread therefore cannot show.

    Attributes:
        phases: That of sampling a season at a few phases.
        swing: That of a run which ends in the middle of a cycle, where the paths swing together.
    """

    phases: float
    swing: float


def _shared_errors(samples: np.ndarray, setting: Setting) -> _SharedErrors:
    """The errors that the paths share, from (times, paths) values.

    A part of a cycle adds to a sum at most the range of the running sum of the deviations. Twice that also covers a
    chaotic path. What the sampling error alone would give is taken off.
    """
    course = samples.mean(axis=1)
    phases = abs(float(course[::2].mean() - course[1::2].mean())) if setting.in_phase else 0.0
    # Each half holds every phase of a season once, so only what differs between the halves is an error.
    deviations = np.subtract(*np.split(course, 2)) if setting.in_phase else course - course.mean()
    swing = 2 * np.ptp(np.cumsum(deviations)) / len(course)
    by_chance = _PLAUSIBLE * samples.mean(axis=0).std() / math.sqrt(samples.shape[1]) if setting.random else 0
    return _SharedErrors(phases, max(0.0, float(swing - by_chance)))


def _estimate(halves: np.ndarray, relaxations: float, floor: float, shared: _SharedErrors, fitted: int) -> Average:
    """The Average of (2 steps, 2 halves, paths) time averages, on which `fitted` degrees of freedom are spent."""
    fine, coarse = halves.mean(axis=1)
    correction = EXTRAPOLATION * (fine - coarse)
    paths = len(fine)

    def sampling(values: np.ndarray) -> float:
        freedom = paths - 1 - fitted
        return student(freedom) * math.sqrt(values.var() / freedom) if paths >= _FEWEST_PATHS else 0.0

    drift = halves[0, 1] - halves[0, 0]
    # What fades at the rate k and moves by d from one half to the next has about d / (k × a half) still to go.
    still_to_go = (2 + 1 / relaxations) * max(0, abs(float(drift.mean())) - sampling(drift))
    below, above = (_unseen_tail(side * (fine - np.median(fine)), floor) for side in (-1, 1))
    errors = {
        "sampling": sampling(fine + correction) + floor,
        "step": abs(float(correction.mean())) + shared.phases,
        "transient": max(still_to_go, shared.swing),
    }
    value = float((fine + correction).mean())
    half = sum(errors.values())
    return Average(value, (value - half - below, value + half + above), errors | {"tail": max(below, above)})


def _unseen_tail(deviations: np.ndarray, floor: float) -> float:
    """What values above the largest that was seen may add to a mean.

    Hill's estimate gives the index a of a tail that falls like x^−a. The values beyond the largest of n, M, then add
    M a / ((a − 1) n). Student's interval allows for that only if a is above 2, and if a may be 1 the mean has no bound.
    """
    count = math.isqrt(len(deviations))
    *largest, threshold = np.sort(deviations)[::-1][: count + 1]
    if len(deviations) < _FEWEST_PATHS or threshold <= floor:
        return 0.0
    index = 1 / max(float(np.log(np.array(largest) / threshold).mean()), _ROUNDING)
    lowest = index * math.exp(-1 / math.sqrt(count))
    if lowest <= 1:
        return math.inf
    return float(largest[0]) / len(deviations) * lowest / (lowest - 1) if lowest <= 2 else 0.0


def _usable(controls: np.ndarray) -> np.ndarray:
    """Those controls that are finite, vary, and have a mean that may be zero. Each is scaled to a variance of 1."""
    controls = controls[..., np.isfinite(controls).all(axis=(0, 1, 2))]
    fine, coarse = controls.mean(axis=1)
    sd = fine.std(axis=0)
    allowed = _PLAUSIBLE * sd / math.sqrt(len(fine)) + np.abs((fine - coarse).mean(axis=0))
    kept = (sd > 0) & (np.abs(fine.mean(axis=0)) <= allowed)
    return controls[..., kept] / sd[kept]
