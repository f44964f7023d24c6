"""The scatter of future observations around their predictions, with the same random numbers in every scenario."""

import numpy as np

from jaxepi.engine.seeds import generator
from jaxepi.fitting.likelihoods import NEGBIN, POISSON, Likelihood

_LARGEST_EXACT_MEAN = 1e9
"""Above this mean a Poisson count is drawn from the expansion alone, which is then right to within a count."""


def scattered(likelihood: Likelihood, predicted: np.ndarray, scales: np.ndarray, seed: int) -> np.ndarray:
    """Observations for `predicted`, whose first axis runs over the scenarios. `scales` has the shape of one scenario.

    Counts come from their quantile function, so that a lower mean never gives a higher count. A sampler that rejects
    would take other random numbers in each scenario, and their difference would have all the scatter of both.
    """
    means = np.maximum(predicted, 0) if likelihood.counts else predicted
    if likelihood not in (POISSON, NEGBIN):
        return np.array([likelihood.sample(generator(seed), of_scenario, scales) for of_scenario in means], float)
    rng = generator(seed)
    if likelihood is NEGBIN:
        means = means * rng.gamma(scales) / scales
    return _poisson_quantiles(rng.uniform(np.finfo(float).tiny, 1, scales.shape), means)


def _poisson_quantiles(levels: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Poisson quantiles from Cornish and Fisher's expansion, m + z √m + (z² − 1) / 6, corrected count by count.

    SciPy's `poisson.ppf` solves an equation for each, which is far slower.
    """
    from scipy.special import ndtri, pdtr

    z = ndtri(levels)
    counts = np.maximum(np.round(means + np.sqrt(means) * z + (z**2 - 1) / 6), 0)
    levels = np.broadcast_to(levels, means.shape)
    unsure = np.flatnonzero(means <= _LARGEST_EXACT_MEAN)
    while len(unsure):
        count = counts.flat[unsure]
        mean = means.flat[unsure]
        level = levels.flat[unsure]
        change = 1 * (pdtr(count, mean) < level) - ((count > 0) & (pdtr(np.maximum(count - 1, 0), mean) >= level))
        counts.flat[unsure] += change
        unsure = unsure[change != 0]
    return counts
