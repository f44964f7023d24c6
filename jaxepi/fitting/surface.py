"""The maximum of a log-likelihood that has noise and no derivative, from quadratics fitted to scattered values.

Each round scatters points around the centre, and fits a quadratic to their values. The centre moves towards its top,
and the scatter takes its shape. In the end the points lie where the likelihood has its mass, and the curvature is the
mean one over that region.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxepi.errors import ComputationError
from jaxepi.progress import track

_ROUNDS = 24
_FEWEST_POINTS = 24
_POINTS_A_TERM = 4
_LAST_ROUND = 6
"""The last round has this many times the points, since the intervals rest on it."""
_SPREAD = 1.25
"""The points scatter by this many standard errors."""
_WIDEST = 0.5
"""And by no more than this in any transformed unknown, however flat the likelihood."""
_LONGEST_STEP = 2.0
_LARGEST_RESHAPING = 2.0
"""In a round, the centre moves by at most the first multiple of the scatter, which changes by at most the second."""
_ARRIVED = 0.75
"""The centre has arrived once a step is shorter than this many standard errors."""
_HUBER = 1.345
_REWEIGHTINGS = 20
_SD_OF_A_MEDIAN = 1.4826
"""Huber's regression, which discounts a filter that has collapsed, with its usual constants."""
_SEEN = 2.0
"""A curvature below this many of its own standard errors counts as none."""


class Surface(NamedTuple):
    """The top, minus the Hessian there, the covariance that chance leaves in the top, and whether it was reached."""

    u: np.ndarray
    information: np.ndarray
    wobble: np.ndarray
    converged: bool


class _Quadratic(NamedTuple):
    """In units of the scatter: the gradient, the curvatures and their directions, and the errors of the first two."""

    gradient: np.ndarray
    curvatures: np.ndarray
    directions: np.ndarray
    gradient_error: float
    curvature_error: float

    @property
    def step(self) -> np.ndarray:
        """Newton's, with each curvature no less than what keeps the step in bounds."""
        along = self.directions.T @ self.gradient
        least = np.maximum(np.abs(along) / _LONGEST_STEP, _SEEN * self.curvature_error) + np.finfo(float).eps
        step = self.directions @ (along / np.maximum(self.curvatures, least))
        return step / max(1, float(np.linalg.norm(step)) / _LONGEST_STEP)


def _quadratic(z: np.ndarray, values: np.ndarray) -> _Quadratic:
    size = z.shape[1]
    pairs = list(itertools.combinations_with_replacement(range(size), 2))
    terms = np.column_stack([np.ones(len(z)), z, *(z[:, i] * z[:, j] / (1 + (i == j)) for i, j in pairs)])
    weights = np.ones(len(z))
    for _ in range(_REWEIGHTINGS):
        root = np.sqrt(weights)
        found = np.linalg.lstsq(root[:, None] * terms, root * values)[0]
        misses = np.abs(values - terms @ found)
        scatter = _SD_OF_A_MEDIAN * np.median(misses) * np.sqrt(len(z) / (len(z) - len(found))) + np.finfo(float).eps
        weights = _HUBER * scatter / np.maximum(misses, _HUBER * scatter)
    hessian = np.zeros((size, size))
    for (i, j), term in zip(pairs, found[1 + size :], strict=True):
        hessian[i, j] = hessian[j, i] = term
    errors = scatter * np.sqrt(np.diag(np.linalg.inv(terms.T @ (weights[:, None] * terms))))
    return _Quadratic(found[1 : 1 + size], *np.linalg.eigh(-hessian), errors[1 : 1 + size].max(), errors[-1])


def maximise(
    values_at: Callable[[np.ndarray], np.ndarray], u: np.ndarray, errors: np.ndarray, rng: np.random.Generator
) -> Surface:
    """From u, where `errors` guesses the standard errors. `values_at` takes rows of points, and may give NaN."""
    size = len(u)
    terms = (size + 1) * (size + 2) // 2
    number = max(_FEWEST_POINTS, _POINTS_A_TERM * terms)
    scatter = np.diag(np.fmin(_SPREAD * errors, _WIDEST))

    def survey(u: np.ndarray, scatter: np.ndarray, number: int) -> _Quadratic | None:
        half = rng.standard_normal((number // 2, size))
        z = np.concatenate([half, -half])
        values = values_at(u + z @ scatter.T)
        known = np.isfinite(values)
        return _quadratic(z[known], values[known]) if known.sum() > 2 * terms else None

    arrivals = 0
    for _ in track(range(_ROUNDS), "particle filter"):
        if (found := survey(u, scatter, number)) is None:
            scatter = scatter / _LARGEST_RESHAPING
            continue
        u = u + scatter @ found.step
        wanted = _SPREAD / np.sqrt(np.maximum(found.curvatures, np.finfo(float).eps))
        reshaped = scatter @ found.directions * np.clip(wanted, 1 / _LARGEST_RESHAPING, _LARGEST_RESHAPING)
        axes, lengths, _ = np.linalg.svd(reshaped)
        reshaped = axes * np.minimum(lengths, _WIDEST)
        change = np.linalg.svd(np.linalg.solve(scatter, reshaped), compute_uv=False)
        steady = np.abs(np.log(change)).max() < 0.75 * np.log(_LARGEST_RESHAPING)
        arrivals = (arrivals + 1) * (steady and _has_arrived(found))
        scatter = reshaped
        if arrivals == 2:
            break
    if (found := survey(u, scatter, _LAST_ROUND * number)) is None:
        raise ComputationError("the particle filter failed around its own estimate. Raise --particles")
    seen = found.curvatures > _SEEN * found.curvature_error
    towards = np.linalg.solve(scatter.T, found.directions)[:, seen]
    moved = scatter @ found.directions[:, seen] * (found.gradient_error / found.curvatures[seen])
    information = towards * found.curvatures[seen] @ towards.T
    return Surface(u + scatter @ found.step, information, moved @ moved.T, _has_arrived(found))


def _has_arrived(found: _Quadratic) -> bool:
    """Whether the top is near, in standard errors for each unknown. Along a flat direction that is in what it gains."""
    return bool(found.step @ found.gradient < _ARRIVED**2 * len(found.gradient))
