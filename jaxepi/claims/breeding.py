"""One generation of the evolution strategy that pushes on a claim's margin.

Recombination is that of CMA-ES with logarithmic weights, with the covariance taken from one generation alone.
"""

import numpy as np

_RECOMBINED_SHARE = 0.75
"""The other children are mutated."""
_INFLATION = 1.2
"""Children scatter this much more than their parents, since selection alone would shrink the population too soon."""
_JITTER = 0.1
_JITTER_LEFT = 0.5
"""A recombined child also moves by this share of each range, of which so much is left at the last generation."""
_MUTATION = 0.2
_MUTATION_LEFT = 0.1
"""The same for a mutated child. For half of those it is a share of the value's own size instead."""


def children_of(
    parents: np.ndarray, moved: np.ndarray, widths: np.ndarray, progress: float, number: int, rng: np.random.Generator
) -> np.ndarray:
    """New points, most of them recombined and the others mutated.

    Recombination draws around the parents' centre with their covariance, and goes on in the direction in which that
    centre last moved, so it gains in many dimensions at once. Mutation stays near one parent, so it keeps several
    valleys open and can narrow down on a small one.

    Args:
        parents: (parents, names) The points of lowest margin, the lowest first.
        moved: How far their centre moved in the last generation.
        widths: The length of each range.
        progress: The share of the generations that is done. Steps shrink with it.
        number: How many points to draw.
        rng: The source of chance.
    """
    centre = centre_of(parents)
    shape = (number, len(widths))
    like_the_parents = (rng.normal(size=(number, len(parents))) * np.sqrt(_weights(len(parents)))) @ (parents - centre)
    jitter = _JITTER * _JITTER_LEFT**progress * widths * rng.normal(size=shape)
    recombined = centre + _INFLATION * like_the_parents + rng.random((number, 1)) * moved + jitter

    parent = parents[rng.integers(len(parents), size=number)]
    lengths = np.where(rng.random((number, 1)) < 0.5, widths, np.minimum(2 * np.abs(parent), widths))
    mutated = parent + _MUTATION * _MUTATION_LEFT**progress * lengths * rng.normal(size=shape)
    return np.where(rng.random((number, 1)) < _RECOMBINED_SHARE, recombined, mutated)


def centre_of(parents: np.ndarray) -> np.ndarray:
    """The mean of some points, in which the earlier ones count for more."""
    return _weights(len(parents)) @ parents


def _weights(number: int) -> np.ndarray:
    weights = np.log((number + 0.5) / np.arange(1, number + 1))
    return weights / weights.sum()
