"""Sobol indices and partial rank correlations, from Saltelli's design on a scrambled Sobol sequence.

The design has two samples A and B of n points, and for each parameter the sample A with that column from B. The
first-order index is Saltelli's estimator of 2010, and the total index Jansen's.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.engine.seeds import generator
from jaxepi.statistics import Z

KINDS = "first", "total", "prcc"
_DESIGN, _BOOTSTRAP = 1, 2
"""The branches of the seed."""
_RESAMPLES = 200
"""They give a standard error to a twentieth of itself."""
_CONSTANT = 1e-7
"""An outcome whose standard deviation is below this share of its size varies by no more than a solve's error."""
_SIGNIFICANT = 3
"""The parameters' part of the variance must exceed this many of its own standard errors."""


class Indices(NamedTuple):
    """The sensitivity indices of one outcome.

    Attributes:
        estimates: (KINDS, parameters, 3) Each value and its 95% interval, or NaN.
        noise: The share of the variance over the sets that is the sampling error of their means.
        obstacle: Why there are no indices, or None.
    """

    estimates: np.ndarray
    noise: float = 0.0
    obstacle: str | None = None


def design(ranges: Sequence[tuple[float, float]], samples: int, seed: int) -> np.ndarray:
    """(2 + parameters, samples, parameters) The points of A, of B, and of each mixed sample."""
    from scipy.stats import qmc

    size = len(ranges)
    unit = qmc.Sobol(2 * size, rng=generator(seed, _DESIGN)).random(samples)
    a, b = (qmc.scale(half, *np.transpose(ranges)) for half in (unit[:, :size], unit[:, size:]))
    return np.array([a, b, *(np.where(column, b, a) for column in np.eye(size, dtype=bool))])


def indices_of(points: np.ndarray, means: np.ndarray, variances: np.ndarray, seed: int) -> Indices:
    """From an outcome's (2 + parameters, samples) means at the points of a design, and their sampling variances.

    The intervals come from a bootstrap over the samples. It takes them as independent, and so errs on the wide side.
    """
    samples, size = map(int, points.shape[1:])
    missing = np.full((len(KINDS), size, 3), np.nan)
    if not np.isfinite(means).all():
        return Indices(missing, obstacle="it is not defined in all of the ranges")
    if means[:2].std() <= _CONSTANT * np.abs(means[:2]).max():
        return Indices(missing, obstacle="it does not vary over the ranges")

    columns = [*np.moveaxis(points[:2], -1, 0), means[:2]]
    orders = [np.unique(column, return_inverse=True)[1].reshape(2, samples) for column in columns]

    def estimated(rows: np.ndarray) -> tuple[np.ndarray, float]:
        first, total, variance = _sobol(means[:, rows], variances[:, rows])
        ranks = np.array([_ranks(order[:, rows].ravel()) for order in orders])
        return np.array([first, total, _partial_rank_correlations(ranks)]), variance

    value, variance = estimated(np.arange(samples))
    random = generator(seed, _BOOTSTRAP)
    values, resampled_variances = zip(
        *(estimated(random.integers(samples, size=samples)) for _ in range(_RESAMPLES)), strict=True
    )
    if variances.any() and variance <= _SIGNIFICANT * np.std(resampled_variances):
        return Indices(missing, obstacle="its mean varies too little beside the sampling error. Raise --paths")
    if not np.isfinite(np.array(values)[:, :2]).all():
        return Indices(missing, obstacle="it varies at too few of the points. Raise --samples")
    half = Z * np.std(values, axis=0, ddof=1)
    estimates = np.stack([value, value - half, value + half], axis=-1)
    estimates[-1] = np.clip(estimates[-1], -1, 1)
    return Indices(estimates, float(variances[:2].mean() / means[:2].var()))


def _sobol(means: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The first-order and total indices, and the variance. Each set has paths of its own, whose error is taken out."""
    a, b, *mixed = means - means[:2].mean()
    variance = means[:2].var() - variances[:2].mean()
    changes = np.array(mixed) - a
    total = (changes**2 - variances[0] - variances[2:]).mean(axis=1) / 2
    return (b * changes).mean(axis=1) / variance, total / variance, variance


def _ranks(order: np.ndarray) -> np.ndarray:
    """Ranks from each value's place among the distinct ones, which spares every resample a sort. Ties share a mean."""
    counts = np.bincount(order)
    return (counts.cumsum() - (counts - 1) / 2)[order]


def _partial_rank_correlations(ranks: np.ndarray) -> np.ndarray:
    """The partial correlation of each row with the last: that of their residuals after regression on the other rows."""
    moments = np.cov(ranks)
    found = []
    for row in range(len(moments) - 1):
        pair = np.array([row, len(moments) - 1])
        others = np.delete(np.arange(len(moments)), pair)
        across = moments[np.ix_(others, pair)]
        left = moments[np.ix_(pair, pair)] - across.T @ np.linalg.solve(moments[np.ix_(others, others)], across)
        # Where the others decide the outcome's rank, only rounding is left of it.
        decided = left[1, 1] <= _CONSTANT**2 * moments[-1, -1]
        found.append(0.0 if decided else left[0, 1] / np.sqrt(left[0, 0] * left[1, 1]))
    return np.array(found)
