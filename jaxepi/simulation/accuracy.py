"""Richardson's estimate of the weak error of a fixed step, from a pilot at dt and 2 dt on the same Brownian paths.

At the weak order p, the error of a mean at dt is (mean at 2 dt − mean at dt) / (2^p − 1). The pilot has few paths, so
that estimate has a standard error of its own. An error's excess is its ratio to its tolerance, and a step is refined
while any excess is above 1.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

RELATIVE = 1e-3
"""A mean or a standard deviation may be off by this share of itself."""
_BESIDE_SAMPLING = 0.5
"""Or it may be off by this share of the run's own standard error, if that is more."""
_FLOOR = 1e-3
"""A mean that has fallen below this share of its largest value is judged at that size."""
_SIGNIFICANT = 3
"""Among hundreds of differences, only one beyond this many standard errors of the pilot calls for a shorter step."""
_SIGNIFICANT_IF_LOOSE = 5
"""Where the standard errors are far above the aim, any false alarm would look like a large error."""
_BOUND = 2
"""The bound that is reported is the estimate plus this many standard errors of the pilot."""
_LEAST_PAIRED = 0.5
"""If fewer than this share of the paths that survive at a step do so at twice the step, that is unstable."""
MISSED_ORDER = 0.5
"""A step can miss a dip, which makes a passage late and a peak low by about √dt."""
_OF_A_PASSAGE = 0.01
"""So a mean time of passage may be off by this larger share."""


class StepError(NamedTuple):
    """The error of a step.

    Attributes:
        bounds: For each series, a bound on the error of its mean at any time.
        excess: The largest error over its tolerance.
        order: The order at which that one falls.
        passage: A bound on the error of the mean time of passage, where a path without any counts as the horizon.
        outcomes: A bound on the error of each outcome's mean, by name.
    """

    bounds: np.ndarray
    excess: float
    order: float
    passage: float | None = None
    outcomes: Mapping[str, float] = {}

    def with_outcomes(self, outcomes: Mapping[str, np.ndarray], order: float) -> "StepError":
        """With the errors of outcomes, each of the shape (2, pilot paths)."""
        gaps = {name: _gaps(pair, order) for name, pair in outcomes.items()}
        return self._replace(
            outcomes={name: error + _BOUND * pilot_error for name, (error, pilot_error) in gaps.items()}
        )

    def with_peaks(self, peaks: np.ndarray, order: float, paths: int) -> "StepError":
        """With the excess of (2, signals, pilot paths) peaks, which may be off by as much as the run's sampling error.

        Their times are left out: that of a plateau has no limit to come close to.
        """
        worst = self
        for pair in peaks.swapaxes(0, 1):
            fine = pair[0, np.isfinite(pair[0])]
            error, pilot_error = _gaps(pair, order)
            allowed = max(RELATIVE * np.abs(fine).mean(), fine.std() / np.sqrt(paths)) if len(fine) else 0
            if allowed and (excess := (error - _SIGNIFICANT * pilot_error) / allowed) > worst.excess:
                worst = worst._replace(excess=float(excess), order=order)
        return worst

    def with_passage(self, times: np.ndarray, horizon: float, paths: int, loose: bool = False) -> "StepError":
        """With the error of (2, pilot paths) times of passage, which may be as large as the run's sampling error."""
        fine, coarse = np.minimum(times, horizon)
        gaps = (coarse - fine) / (2**MISSED_ORDER - 1)
        allowed = max(_OF_A_PASSAGE * fine.mean(), fine.std() / np.sqrt(paths))
        pilot_error = gaps.std() / np.sqrt(len(gaps))
        excess = float((abs(gaps.mean()) - loose * _SIGNIFICANT * pilot_error) / allowed) if allowed else 0.0
        bounded = self._replace(passage=float(abs(gaps.mean()) + _BOUND * pilot_error))
        return bounded._replace(excess=excess, order=MISSED_ORDER) if excess > self.excess else bounded


def _gaps(pair: np.ndarray, order: float) -> tuple[float, float]:
    """The error of a mean, and its standard error, from (2, pilot paths) at the step and at twice the step."""
    gaps = (pair[1] - pair[0]) / (2**order - 1)
    gaps = gaps[np.isfinite(gaps)]
    return (float(abs(gaps.mean())), float(gaps.std() / np.sqrt(len(gaps)))) if len(gaps) else (np.nan, np.nan)


def step_error(pilot: np.ndarray, order: float, paths: int, loose: bool = False) -> StepError:
    """From (series, 2, times, pilot paths), at the step and at twice the step, for a run of this many `paths`.

    At the weak order p, the error is the difference over 2^p − 1. The two are `loose` if they stay apart however short
    the step is, as small counts do.
    """
    fine, coarse = np.moveaxis(pilot, 1, 0)
    alive = np.isfinite(fine).all(axis=0)
    paired = alive & np.isfinite(coarse).all(axis=0)
    if (paired.sum(axis=1) < _LEAST_PAIRED * alive.sum(axis=1)).any():
        return StepError(np.full(len(pilot), np.inf), np.inf, order)
    number = np.maximum(paired.sum(axis=1), 1)

    def average(samples: np.ndarray) -> np.ndarray:
        return np.where(paired, samples, 0).sum(axis=2) / number

    def squares(samples: np.ndarray) -> np.ndarray:
        return (samples - average(samples)[..., None]) ** 2

    def measured(one: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The error of an average, the pilot's standard error on that, and the run's on the average itself."""
        gaps = (one - other) / (2**order - 1)
        return np.abs(average(gaps)), np.sqrt(average(squares(gaps)) / number), np.sqrt(average(squares(one)) / paths)

    def excess(magnitude: np.ndarray, error: np.ndarray, pilot_error: np.ndarray, sampling: np.ndarray) -> float:
        allowed = np.maximum(RELATIVE * magnitude, _BESIDE_SAMPLING * sampling)
        return float(
            np.max(
                (error - (_SIGNIFICANT_IF_LOOSE if loose else _SIGNIFICANT) * pilot_error)
                / np.where(allowed > 0, allowed, np.inf),
                initial=0,
            )
        )

    magnitude = np.abs(average(fine))
    magnitude = np.maximum(magnitude, _FLOOR * magnitude.max(axis=1, keepdims=True))
    error, pilot_error, sampling = measured(fine, coarse)
    # A variance may be off by twice the share that its root may, and by what is lost beside the mean's own error.
    variance = 2 * average(squares(fine)) + RELATIVE * magnitude**2
    of_variance = excess(variance, *measured(squares(fine), squares(coarse)))
    return StepError(
        (error + _BOUND * pilot_error).max(axis=1),
        max(excess(magnitude, error, pilot_error, sampling), of_variance),
        order,
    )
