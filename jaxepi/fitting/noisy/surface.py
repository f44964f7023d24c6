"""Climbs a log-likelihood that has noise and no derivative, by quadratics fitted to scattered values.

This is response surface methodology with a trust region. Each round scatters normal points around a centre, and fits a
quadratic to their values. The centre moves towards its top, and the scatter takes its shape. In the end the points lie
where the likelihood has its mass, and the curvature is the mean one over that region.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.fitting.noisy.filtering import RUNS_A_CALL

LogLikelihood = Callable[[np.ndarray], np.ndarray]
"""A random value at each row of points, which is minus infinity where the model fails."""

_LEAST_CURVATURE = 1.5
"""In units of the scatter, the curvature is kept at this, or at the sd of a value if that is larger."""
_WIDEST = 0.5
"""The points scatter by no more than this in any transformed unknown, however flat the likelihood."""
_LONGEST_STEP = 2.0
"""In a round, the centre moves by at most this multiple of the scatter."""
_LARGEST_RESHAPING = 2.0
"""The scatter changes by at most this factor along any direction."""
_STEADY = 0.75
"""It is steady if, in the logarithm, it changed by less than this share of that."""
_HUBER = 1.345
"""Huber's regression discounts a run that has collapsed. This usual constant keeps 95% efficiency for normal errors."""
_REWEIGHTINGS = 20
"""It is solved by iteratively reweighted least squares."""
_SD_OF_A_MEDIAN = 1.4826
"""A normal sd, in units of the median absolute deviation."""
_SEEN = 2.0
"""A curvature below this many of its own standard errors counts as none."""
_DOUBT = 0.5
"""A scatter that suits one place is expected to miss the curvature of the next by about this share."""
_GROUP = 4
"""This many runs' likelihoods are averaged before the logarithm, which takes off most of a run's bias. In a larger
group, the one highest run would decide the mean where the filter is noisy."""
_TINY = 1e-9
"""A floor for variances and curvatures, which keeps the divisions finite."""


def level(values: np.ndarray) -> float:
    """A log-likelihood from repeated runs, for comparing points. Its bias is the same for any number."""
    groups = values.reshape(-1, _GROUP)
    return float(np.mean(np.logaddexp.reduce(groups, axis=1) - np.log(_GROUP)))


class Quadratic(NamedTuple):
    """In units of the scatter: the gradient, the curvatures and their directions, and the errors of the first two.

    No step trusts a curvature below `least`.
    """

    gradient: np.ndarray
    curvatures: np.ndarray
    directions: np.ndarray
    gradient_error: float
    curvature_error: float
    least: float

    @property
    def seen(self) -> np.ndarray:
        """Which curvatures stand out of the noise."""
        return self.curvatures > _SEEN * self.curvature_error

    def _safe_curvatures(self) -> np.ndarray:
        """Each no less than what keeps the step in bounds."""
        along = np.abs(self.directions.T @ self.gradient)
        return np.maximum(self.curvatures, np.maximum(along / _LONGEST_STEP, self.least) + _TINY)

    @property
    def step(self) -> np.ndarray:
        """Newton's step. Along each direction it is shrunk by the share of the slope's square that noise would make."""
        along = self.directions.T @ self.gradient
        trusted = np.maximum(1 - self.gradient_error**2 / np.maximum(along**2, _TINY**2), 0)
        step = self.directions @ (trusted * along / self._safe_curvatures())
        return step / max(1, float(np.linalg.norm(step)) / _LONGEST_STEP)

    @property
    def gain(self) -> float:
        """What the step should gain, less what noise alone would promise."""
        squares = (self.directions.T @ self.gradient) ** 2 - self.gradient_error**2
        return max(0.0, float((squares / self._safe_curvatures()).sum() / 2))

    @property
    def gain_error(self) -> float:
        """The standard deviation of `gain` where there is nothing to gain."""
        return float(self.gradient_error**2 * np.sqrt((self._safe_curvatures() ** -2).sum() / 2))


def _gradient_error(z: np.ndarray, values: np.ndarray, gradient: np.ndarray) -> float:
    """From how the differences within opposite pairs miss the gradient, which is by more than the centre's noise."""
    half = z[: len(z) // 2]
    misses = np.subtract(*np.split(values, 2)) / 2 - half @ gradient
    misses = np.abs(misses[np.isfinite(misses)])
    spare = len(misses) - len(gradient)
    return float(_SD_OF_A_MEDIAN * np.median(misses) / np.sqrt(spare)) if spare > 0 else 0.0


def _quadratic(z: np.ndarray, values: np.ndarray, expected: float | None, noise: float) -> Quadratic:
    """The robust regression. An `expected` curvature is a prior, with which fewer points than terms will do."""
    size = z.shape[1]
    pairs = list(itertools.combinations_with_replacement(range(size), 2))
    terms = np.column_stack([np.ones(len(z)), z, *(z[:, i] * z[:, j] / (1 + (i == j)) for i, j in pairs)])
    prior = np.zeros(terms.shape[1])
    precision = np.full(terms.shape[1], _TINY)
    if expected is not None:
        prior[1 + size :] = [-expected * (i == j) for i, j in pairs]
        precision[1 + size :] = [(1 if i == j else size) / (_DOUBT * expected) ** 2 for i, j in pairs]
    values = values - np.median(values)
    weights = np.ones(len(z))
    residual_sd = max(noise, _TINY)
    for _ in range(_REWEIGHTINGS):
        normal = terms.T @ (weights[:, None] * terms)
        inverse = np.linalg.inv(normal + np.diag(precision * residual_sd**2 + _TINY))
        found = prior + inverse @ (terms.T @ (weights * (values - terms @ prior)))
        misses = np.abs(values - terms @ found)
        spare = max(1.0, len(z) - np.trace(inverse @ normal))
        residual_sd = max(_SD_OF_A_MEDIAN * np.median(misses) * np.sqrt(len(z) / spare), _TINY)
        weights = _HUBER * residual_sd / np.maximum(misses, _HUBER * residual_sd)
    hessian = np.zeros((size, size))
    for (i, j), term in zip(pairs, found[1 + size :], strict=True):
        hessian[i, j] = hessian[j, i] = term
    errors = residual_sd * np.sqrt(np.diag(inverse))
    least = _SEEN * errors[-1] if expected is None else (1 - _DOUBT) * expected
    return Quadratic(found[1 : 1 + size], *np.linalg.eigh(-hessian), errors[1 : 1 + size].mean(), errors[-1], least)


def narrowed(scatter: np.ndarray) -> np.ndarray:
    """A scatter, within the widest that is allowed."""
    axes, lengths, _ = np.linalg.svd(scatter, full_matrices=False)
    return axes * np.minimum(lengths, _WIDEST)


class Climber:
    """One climb, within the directions that the columns of its scatter span.

    Attributes:
        u: The centre.
        scatter: (unknowns, directions) What turns standard normal numbers into points around the centre.
        noise: The standard deviation of a value at the centre.
        informed: Whether the scatter is taken to suit the curvature already.
        value: The log-likelihood at the last round's centre.
        error: The error of that together with `gain`.
        gain: What the round's step should gain, or infinity if the round found no quadratic.
        gain_error: How much of that may be chance.
        steady: Whether the round left the scatter much as it was.
        last: The round's quadratic and the scatter that is its unit, if it found one.
    """

    def __init__(self, u: np.ndarray, scatter: np.ndarray, noise: float, *, informed: bool) -> None:
        self.u = u
        self.scatter = scatter
        self.noise = noise
        self.informed = informed
        self.value = -np.inf
        self.error = np.inf
        self.gain = np.inf
        self.gain_error = 0.0
        self.steady = False
        self.last: tuple[Quadratic, np.ndarray] | None = None
        self._before: np.ndarray | None = None

    @property
    def curvature(self) -> float:
        """The curvature that the scatter aims at, in its own units."""
        return max(_LEAST_CURVATURE, self.noise)

    def design(self, at_centre: int, around: int, rng: np.random.Generator) -> np.ndarray:
        """The points of a round in units of the scatter. Opposite pairs keep the curvature out of the gradient."""
        size = self.scatter.shape[1]
        half = rng.standard_normal((RUNS_A_CALL * -(-around // RUNS_A_CALL) // 2 if size else 0, size))
        return np.concatenate([np.zeros((at_centre, size)), half, -half])

    def learn(self, z: np.ndarray, values: np.ndarray) -> None:
        """Takes in the values of a round, moves the centre and reshapes the scatter."""
        size = self.scatter.shape[1]
        central = ~z.any(axis=1)
        known = np.isfinite(values)
        self.value = level(values[central])
        self.gain = np.inf
        self.steady = False
        self.last = None
        if not np.isfinite(self.value):
            self.u = self.u if self._before is None else (self.u + self._before) / 2
            return
        self.noise = float(np.sqrt((self.noise**2 + values[central & known].var(ddof=1)) / 2))
        self.error = self.noise / np.sqrt(central.sum())
        if not size:
            self.gain = 0.0
            self.steady = True
            return
        if known[~central].mean() < 0.5:
            self.scatter = self.scatter / _LARGEST_RESHAPING
            return
        found = _quadratic(z[known], values[known], self.curvature if self.informed else None, self.noise)
        of_pairs = _gradient_error(z[~central], values[~central], found.gradient)
        found = found._replace(gradient_error=max(found.gradient_error, of_pairs))
        self.last = (found, self.scatter)
        self._before = self.u
        self.u = self.u + self.scatter @ found.step
        self.gain = found.gain
        self.gain_error = found.gain_error
        self.error = math.hypot(self.error, self.gain_error, _DOUBT * self.gain)

        wanted = np.sqrt(self.curvature / np.maximum(found.curvatures, _TINY))
        factors = np.clip(wanted, 1 / _LARGEST_RESHAPING, _LARGEST_RESHAPING)
        reshaped = narrowed(self.scatter @ found.directions * factors)
        change = np.linalg.svd(np.linalg.lstsq(self.scatter, reshaped)[0], compute_uv=False)
        self.steady = bool(np.abs(np.log(change)).max() < _STEADY * np.log(_LARGEST_RESHAPING))
        self.scatter = reshaped


def one_round(likelihood: LogLikelihood, climbers: Sequence[Climber], designs: Sequence[np.ndarray]) -> None:
    """A round of several climbs, whose points run as one batch."""
    points = [climber.u + z @ climber.scatter.T for climber, z in zip(climbers, designs, strict=True)]
    values = np.split(likelihood(np.concatenate(points)), np.cumsum([len(z) for z in designs])[:-1])
    for climber, z, of_climber in zip(climbers, designs, values, strict=True):
        climber.learn(z, of_climber)
