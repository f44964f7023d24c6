"""A step of an adaptive solve, kept as a polynomial of degree 4 in the fraction of the step."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.engine.arrays import product

COEFFICIENTS = 5
NODES = ((1 - np.cos(np.pi * np.arange(COEFFICIENTS) / (COEFFICIENTS - 1))) / 2).tolist()
"""The fractions through which the polynomial is laid: Chebyshev's points, from 0 to 1."""
_TO_POWERS = np.linalg.inv(np.vander(NODES)).tolist()
_TO_BERNSTEIN = [
    [math.comb(point, power) / math.comb(COEFFICIENTS - 1, power) for power in reversed(range(COEFFICIENTS))]
    for point in range(COEFFICIENTS)
]
_BISECTIONS = 40
"""They locate an instant to 1e-12 of a step."""


class Piece(NamedTuple):
    """One step, or many along a first axis: its start, its length, and its polynomial, highest power first."""

    start: Array
    length: Array
    powers: Array

    def at(self, fraction: Array) -> tuple[Array, Array]:
        """The time and the state after a fraction of the step."""
        return self.start + fraction * self.length, horner(self.powers, fraction)

    def cut(self, fraction: Array) -> "Piece":
        """Its first part."""
        scales = jnp.stack([fraction**power for power in reversed(range(COEFFICIENTS))])
        return Piece(self.start, fraction * self.length, scales[:, None] * self.powers)

    def bounds(self) -> Array:
        """(2, n) Bounds below and above: a polynomial lies between its Bernstein coefficients."""
        points = product(jnp.asarray(_TO_BERNSTEIN), self.powers)
        return jnp.stack([points.min(axis=0), points.max(axis=0)])


def horner(powers: Array, fraction: Array) -> Array:
    """The polynomial with these coefficients along the first axis, highest power first. `jnp.polyval` is a loop."""
    value = powers[0]
    for power in range(1, COEFFICIENTS):
        value = value * fraction + powers[power]
    return value


def through(samples: Array, first: Array) -> Array:
    """The polynomial through (COEFFICIENTS, n) samples at the NODES, which starts exactly at `first`."""
    return product(jnp.asarray(_TO_POWERS), samples - first).at[-1].set(first)


def first_fraction(holds: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Where a condition comes to hold, by bisection from a fraction where it does not to one where it does."""

    def halve(_: Array, ends: Array) -> Array:
        return ends.at[holds(ends.mean()).astype(int)].set(ends.mean())

    return lax.fori_loop(0, _BISECTIONS, halve, jnp.stack([low, high]))[1]
