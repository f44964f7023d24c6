"""Binomial and Poisson numbers, as the quantiles that belong to standard normals.

A small count is found by adding up the probabilities. A large one comes from the Cornish-Fisher expansion with its
correction for continuity, in the way of Giles (2016). Neither rejects anything, so every path does the same work and
takes one normal. And since a count rises with its normal, a step and its two halves can share their chance.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

_SUMMED = 16
"""Counts below this are found by adding up. Above it the expansion moves no probability by more than 3e-5."""
_LEAST_EXPANDED = 3.0
"""Below this mean the expansion diverges. Such a count passes 16 once in 50 million draws, and is then 16."""


def poisson(mean: Array, z: Array) -> Array:
    """The Poisson number that has the quantile of the normal z."""
    small = mean.astype(jnp.float32)
    return _count(mean, jnp.zeros((), jnp.float32), -small, small, jnp.zeros((), jnp.float32), z)


def binomial(trials: Array, chance: Array, z: Array) -> Array:
    """The number of successes that has the quantile of the normal z. Of the two outcomes, the rarer is counted."""
    turned = chance > 0.5
    rarer = jnp.where(turned, 1 - chance, chance)
    n, p = trials.astype(jnp.float32), rarer.astype(jnp.float32)
    odds = p / (1 - p)
    count = jnp.minimum(_count(trials * rarer, p, n * jnp.log1p(-p), n * odds, odds, jnp.where(turned, -z, z)), trials)
    return jnp.where(turned, trials - count, count)


def _count(mean: Array, p: Array, log_none: Array, first: Array, fall: Array, z: Array) -> Array:
    """For the law with P(0) = exp(log_none) and P(k + 1) = P(k) (first − k fall) / (k + 1). Poisson's has p = 0."""
    z = z.astype(jnp.float32)
    small = mean.astype(jnp.float32)
    expanded = jnp.floor(mean + _beyond_the_mean(small, p, z).astype(mean.dtype))
    summed = _summed(small, log_none, first, fall, z).astype(mean.dtype)
    return jnp.where((small >= _LEAST_EXPANDED) & (expanded >= _SUMMED), expanded, summed)


def _summed(mean: Array, log_none: Array, first: Array, fall: Array, z: Array) -> Array:
    """How many of the law's first tails exceed the normal's.

    XLA would repeat this sum for each compartment that the count enters, but it never repeats a square root. So the
    loop finds the count's square.
    """
    above = lax.erfc(z / math.sqrt(2)) / 2
    term = jnp.exp(log_none)
    tail = -jnp.expm1(log_none)
    square = jnp.zeros_like(above)
    for k in range(_SUMMED):
        term *= (first - k * fall) * (1 / (k + 1))
        # Far out, the tail would be mostly rounding. It is then at most twice its first term.
        square = jnp.where(above < jnp.where(2 * mean < k, jnp.minimum(tail, 2 * term), tail), (k + 1) ** 2, square)
        tail -= term
    return jnp.round(jnp.sqrt(square))


def _beyond_the_mean(mean: Array, p: Array, z: Array) -> Array:
    """How far above the mean the quantile lies, before it is rounded down."""
    pq = p * (1 - p)
    skew = 1 - 2 * p
    variance = jnp.maximum(mean * (1 - p), 1)
    inverse = lax.rsqrt(variance)
    square = z * z
    second = z * (14 * pq - 2 - (1 + 2 * pq) * square) * (1 / 72)
    third = skew * (2 + pq) * ((3 * square + 7) * square - 16) * (1 / 1620)
    return variance * inverse * z + (2 + 2 * p + skew * square) * (1 / 6) + inverse * (second + inverse * third)
