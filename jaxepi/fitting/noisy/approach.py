"""The first, rough climb, by the evolution strategy CMA-ES (Hansen, 2016).

It uses only the order of the values. So it copes with a start where the filter collapses, and where the log-likelihood
is nothing like a quadratic.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.fitting.noisy.filtering import RUNS_A_CALL, Filter
from jaxepi.fitting.noisy.surface import level
from jaxepi.progress import track

_FIRST_SCATTER = 0.2
"""The first points differ from the start by about this share of each value."""
_FARTHEST = 10.0
"""A value may move this far in u, or one that the data ignore would drift until its transform has no digits left."""
_MOST_GENERATIONS = 200
_RUNS_AT_THE_END = 32
"""The ends of the climbs are compared by this many runs of the full filter each."""
_WORTH_GOING_ON = 1.0
"""The climb ends when the median log-likelihood gains less than this from one stretch of generations to the next."""
_ROUGH_PARTICLES = 512
"""A costly filter climbs with no more particles than this, or a quarter of its own."""


class Approach(NamedTuple):
    """Where a climb ended, the covariance of its last points, and the log-likelihood there."""

    u: np.ndarray
    covariance: np.ndarray
    value: float


def approaches(likelihood: Filter, starts: Sequence[np.ndarray]) -> list[Approach]:
    """A climb from each start, with the best first."""
    rough = likelihood
    if likelihood.is_costly:
        # A quarter, rounded down to an even number, as a filter needs.
        particles = min(likelihood.particles, max(_ROUGH_PARTICLES, 2 * (likelihood.particles // 8)))
        rough = Filter(likelihood.problem, likelihood.scheme, particles, likelihood.rng)
    ends = [_climb(rough, start) for start in starts]
    found = [Approach(u, covariance, level(likelihood(np.tile(u, (_RUNS_AT_THE_END, 1))))) for u, covariance in ends]
    return sorted(found, key=lambda approach: -approach.value)


def _climb(likelihood: Filter, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Climbs until the climb has slowed. Gives its centre, and the covariance of its last points."""
    from cmaes import CMA

    size = len(start)
    population = RUNS_A_CALL * (2 + size // 4)
    stretch = 2 + size
    unknowns = likelihood.problem.unknowns
    reach = np.where(unknowns.bounded, _FARTHEST, np.exp(_FARTHEST))
    bounds = np.column_stack([start - reach, start + reach])
    seed = int(likelihood.rng.integers(2**31))
    strategy = CMA(start.copy(), _FIRST_SCATTER, bounds=bounds, population_size=population, seed=seed)
    medians: list[float] = []
    recent: list[np.ndarray] = []
    for _ in track(range(_MOST_GENERATIONS), "particle filter: climbing"):
        points = np.array([strategy.ask() for _ in range(population)])
        values = likelihood(points)
        # The strategy minimises, and would not take an infinite value, so it is told the ranks.
        ranks = np.argsort(np.argsort(-values, kind="stable"))
        strategy.tell(list(zip(points, ranks.astype(float), strict=True)))
        medians.append(float(np.quantile(values, 0.5, method="higher")))
        recent = [*recent[-2:], points - points.mean(axis=0)]
        if len(medians) >= 2 * stretch:
            gain = np.median(medians[-stretch:]) - np.median(medians[-2 * stretch : -stretch])
            if not gain > _WORTH_GOING_ON:
                break
    deviations = np.concatenate(recent)
    u = unknowns.clipped(strategy.mean)
    return u, deviations.T @ deviations / len(deviations)
