"""The mean and the sum of squared deviations of each series, over the living paths of a tile, in two passes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxepi.engine.arrays import Shape, State, count, product, unflatten


class Moments(NamedTuple):
    """Each array has a first axis over the saved times.

    Attributes:
        alive: How many paths have not failed.
        mean: The mean of each series over those paths.
        squares: Their sum of squared deviations from that mean.
    """

    alive: Array
    mean: State
    squares: State


def row_length(shapes: tuple[Shape, ...]) -> int:
    """The length of `moments_row`, for series of these shapes."""
    return 2 * (1 + count(shapes))


def moments_row(series: State, alive: Array) -> Array:
    """The moments at one time, end to end in one vector. The path is the last axis of each series.

    All series go through the same few kernels, and a product with ones sums faster than XLA's reduction.
    """
    ones = jnp.ones(len(alive))
    rows = jnp.concatenate([ones[None], *(part.astype(float).reshape(-1, len(alive)) for part in series)])
    rows = jnp.where(alive, rows, 0)
    sums = product(rows, ones)
    means = sums / jnp.maximum(sums[0], 1)
    squares = product(jnp.where(alive, rows - means[:, None], 0) ** 2, ones)
    return jnp.concatenate([sums[:1], means[1:], squares])


def unpacked(rows: Array, shapes: tuple[Shape, ...]) -> Moments:
    """The moments in such rows, one for each time."""
    first, second = jnp.split(rows, 2, axis=1)
    return Moments(first[:, 0], unflatten(first[:, 1:], shapes), unflatten(second[:, 1:], shapes))
