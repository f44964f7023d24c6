"""One generation of the evolution strategy that pushes on a claim's margin."""

import numpy as np


def children_of(
    parents: np.ndarray, moved: np.ndarray, widths: np.ndarray, progress: float, number: int, rng: np.random.Generator
) -> np.ndarray:
    """New points, three in four of them recombined and the others mutated.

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
    centre, shape = centre_of(parents), (number, len(widths))
    spread = (rng.normal(size=(number, len(parents))) * np.sqrt(_weights(len(parents)))) @ (parents - centre)
    jitter = 0.1 * 0.5**progress * widths * rng.normal(size=shape)
    recombined = centre + 1.2 * spread + rng.random((number, 1)) * moved + jitter

    parent = parents[rng.integers(len(parents), size=number)]
    reach = np.where(rng.random((number, 1)) < 0.5, widths, np.minimum(2 * np.abs(parent), widths))
    mutated = parent + 0.2 * 0.1**progress * reach * rng.normal(size=shape)
    return np.where(rng.random((number, 1)) < 0.75, recombined, mutated)


def centre_of(parents: np.ndarray) -> np.ndarray:
    """The mean of some points, in which the earlier ones count for more."""
    return _weights(len(parents)) @ parents


def _weights(number: int) -> np.ndarray:
    weights = np.log((number + 0.5) / np.arange(1, number + 1))
    return weights / weights.sum()
