"""Draws from a posterior whose likelihood gives values alone, and may be a particle filter's.

A population is tempered from the normal approximation to the posterior (Del Moral, Doucet and Jasra, 2006). Every move
is Metropolis and Hastings's. A point keeps the value that it was accepted with, so a filter's likelihood, which has no
bias, leaves the posterior exact (Andrieu, Doucet and Holenstein, 2010).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxepi.errors import ComputationError
from jaxepi.progress import track

LogDensity = Callable[[np.ndarray], np.ndarray]
"""A value at each row of u, which may be minus infinity."""

_DEGREES_OF_FREEDOM = 6
"""Proposals have the tails of Student's t, which are heavier than those of most posteriors."""
_LARGEST_ERROR = 1.0
"""The first proposals have at most this sd in a logarithm or a logit, however flat the likelihood."""
_KEPT = 0.5
"""Each stage of tempering keeps this share of the effective sample."""
_MOST_STAGES = 30
_MOST_MOVES = 10
"""The most stages of tempering, and the most Metropolis steps in each."""
_ENOUGH_MOVED = 1.0
"""A stage moves its points until each has moved this often on average."""
_WALK = 2.38
"""The best length of a random walk's step, in standard deviations over the root of the dimension."""
_SHORTEST_WALK = 0.2
"""Each step takes a random share of that length, from this up, in case the posterior is narrower than the proposal."""
_MOST_BISECTIONS = 2000
"""The power of a stage may be as small as 1e-300, and halving takes a thousand steps to get there."""


class Proposal:
    """A multivariate t."""

    def __init__(self, centre: np.ndarray, covariance: np.ndarray) -> None:
        self.centre = centre
        variances, self._axes = np.linalg.eigh(covariance)
        self._lengths = np.sqrt(np.maximum(variances, np.finfo(float).eps * variances.max(initial=0)))

    @staticmethod
    def around(u: np.ndarray, covariance: np.ndarray, bounded: np.ndarray) -> "Proposal":
        """For an estimate, whose covariance has NaN for what the data do not determine."""
        errors = np.sqrt(np.diag(covariance))
        correlations = np.nan_to_num(covariance / np.outer(errors, errors))
        np.fill_diagonal(correlations, 1)
        errors = np.where(bounded | np.isnan(errors), np.fmin(errors, _LARGEST_ERROR), errors)
        return Proposal(u, correlations * np.outer(errors, errors))

    @staticmethod
    def like(points: np.ndarray) -> "Proposal":
        """With the mean and the covariance of some points."""
        return Proposal(points.mean(axis=0), np.atleast_2d(np.cov(points.T)))

    def normal_steps(self, number: int, rng: np.random.Generator) -> np.ndarray:
        """Normal vectors around zero with its covariance."""
        return rng.standard_normal((number, len(self.centre))) * self._lengths @ self._axes.T

    def draw(self, number: int, rng: np.random.Generator) -> np.ndarray:
        """Independent points."""
        widths = np.sqrt(_DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM, (number, 1)))
        return self.centre + widths * self.normal_steps(number, rng)

    def log_density(self, u: np.ndarray) -> np.ndarray:
        """Up to a constant."""
        squares = (((u - self.centre) @ self._axes / self._lengths) ** 2).sum(axis=1)
        return -(_DEGREES_OF_FREEDOM + len(self.centre)) / 2 * np.log1p(squares / _DEGREES_OF_FREEDOM)


class Points(NamedTuple):
    """Rows of u, and the log-posterior with which each was accepted."""

    u: np.ndarray
    values: np.ndarray

    def take(self, which: np.ndarray) -> "Points":
        """Some of them."""
        return Points(self.u[which], self.values[which])


def usable_share(log_weights: np.ndarray, most: float) -> float:
    """The largest power of some weights, up to `most`, at which their effective sample size (Σw)² / Σw² is enough."""
    from scipy.optimize import brentq

    possible = log_weights[np.isfinite(log_weights)]
    if len(possible) < 2:
        raise ComputationError("the model fails, or the priors are zero, nearly everywhere around the estimates")

    def spare(power: float) -> float:
        weights = np.exp(power * (possible - possible.max()))
        return float(weights.sum() ** 2 / (weights**2).sum() - _KEPT * len(possible))

    return (
        most if spare(most) >= 0 else float(brentq(spare, 0, most, xtol=np.finfo(float).tiny, maxiter=_MOST_BISECTIONS))
    )


def resampled(log_weights: np.ndarray, power: float, rng: np.random.Generator) -> np.ndarray:
    """The places of a systematic sample, by a power of the weights."""
    possible = np.isfinite(log_weights)
    weights = np.exp(power * np.where(possible, log_weights - log_weights[possible].max(), 0)) * possible
    marks = (np.arange(len(weights)) + rng.random()) / len(weights)
    return np.searchsorted(np.cumsum(weights) / weights.sum(), marks, side="right").clip(max=len(weights) - 1)


def _moved(
    points: Points,
    posterior: LogDensity,
    target: Callable[[Points], np.ndarray],
    proposal: Proposal,
    walks: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Points, np.ndarray]:
    """One step of each point, and which moved. Those that `walks` marks try a step nearby, and the rest a new point."""
    number, size = points.u.shape
    lengths = _WALK / np.sqrt(size) * rng.uniform(_SHORTEST_WALK, 1, (number, 1))
    u = np.where(walks[:, None], points.u + lengths * proposal.normal_steps(number, rng), proposal.draw(number, rng))
    tried = Points(u, posterior(u))
    reverse = np.where(walks, 0, proposal.log_density(points.u) - proposal.log_density(u))
    accepted = np.log(rng.random(number)) < target(tried) - target(points) + reverse
    return Points(np.where(accepted[:, None], u, points.u), np.where(accepted, tried.values, points.values)), accepted


def tempered(posterior: LogDensity, first: Proposal, number: int, rng: np.random.Generator) -> tuple[Points, bool]:
    """A population from the posterior, and whether the tempering got all the way there.

    Each stage's target is posterior^(1 − left) × first^left, and `left` falls from 1 to 0.
    """
    u = first.draw(number, rng)
    points = Points(u, posterior(u))
    left = 1.0

    def target(tried: Points) -> np.ndarray:
        return (1 - left) * tried.values + left * first.log_density(tried.u)

    for _ in track(range(_MOST_STAGES), "sampling"):
        log_weights = points.values - first.log_density(points.u)
        power = usable_share(log_weights, left)
        points = points.take(resampled(log_weights, power, rng))
        left -= power
        moves = 0.0
        for _ in range(_MOST_MOVES):
            points, accepted = _moved(points, posterior, target, Proposal.like(points.u), rng.random(number) < 0.5, rng)
            if (moves := moves + accepted.mean()) >= _ENOUGH_MOVED:
                break
        if not left:
            break
    return points, not left


def chains(posterior: LogDensity, population: Points, number: int, length: int, rng: np.random.Generator) -> np.ndarray:
    """(chains, length, unknowns) Chains that start in a population of the posterior, and propose points like it."""
    proposal = Proposal.like(population.u)
    points = population.take(rng.choice(len(population.u), number, replace=False))
    path = []
    for step in track(range(length), "particle MCMC"):
        # Two steps in three propose independent points. The third is a random walk, which frees a chain in a tail.
        walks = np.full(number, step % 3 == 2)
        points, _ = _moved(points, posterior, lambda tried: tried.values, proposal, walks, rng)
        path.append(points.u)
    return np.swapaxes(path, 0, 1)
