"""Binomial and Poisson numbers, as the quantiles that belong to standard normals.

A small count is found by adding up the probabilities. A large one comes from the Cornish-Fisher expansion with its
correction for continuity, in the way of Giles (2016). Neither rejects anything, so every path does the same work and
takes one normal. And since a count rises with its normal, a step and its two halves can share their chance.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.engine.arrays import polynomial_at

_SUMMED = 16
"""Counts below this are found by adding up. Above it the expansion moves no probability by more than 3e-5."""
_LEAST_EXPANDED = 3.0
"""Below this mean the expansion diverges. Such a count passes 16 once in 50 million draws, and is then 16."""
_RARE = 0.25
_EXPM1_SERIES = [1 / math.factorial(power + 1) for power in range(6)]
_ATANH_SERIES = [1 / (2 * power + 1) for power in range(7)]
"""Both are exact to single precision where they are used: below `_RARE`, and for chances up to a half."""
_TAIL_SCALE = 0.25
_TAIL_DEGREE = 9
_FARTHEST_NORMAL = 9
"""The normal's tail is a polynomial in 1 / (1 + scale · z) times its density, to 1e-6 of itself up to this z."""


def poisson(mean: Array, z: Array) -> Array:
    """The Poisson number that has the quantile of the normal z."""
    small = mean.astype(jnp.float32)
    return _count(mean, jnp.zeros((), jnp.float32), -small, small, jnp.zeros((), jnp.float32), z)


def binomial(trials: Array, chance: Array, z: Array) -> Array:
    """The number of successes that has the quantile of the normal z. Of the two outcomes, the rarer is counted."""
    turned = chance > 0.5
    rarer = jnp.where(turned, 1 - chance, chance)
    n = trials.astype(jnp.float32)
    p = rarer.astype(jnp.float32)
    odds = p / (1 - p)
    count = jnp.minimum(
        _count(trials * rarer, p, n * _log_of_complement(p), n * odds, odds, jnp.where(turned, -z, z)), trials
    )
    return jnp.where(turned, trials - count, count)


def _count(mean: Array, p: Array, log_none: Array, first: Array, fall: Array, z: Array) -> Array:
    """For the law with P(0) = exp(log_none) and P(k + 1) = P(k) (first − k fall) / (k + 1). Poisson's has p = 0."""
    z = z.astype(jnp.float32)
    small = mean.astype(jnp.float32)
    beyond = _beyond_the_mean(small, p, z)
    expanded = (small >= _LEAST_EXPANDED) & (small + beyond >= _SUMMED)
    beyond = jnp.where(expanded, beyond, _summed(small, log_none, first, fall, z) + 0.5 - small)
    # XLA would repeat all this for each compartment that the count enters, but it never repeats a division.
    scale = small + 1
    return jnp.floor(mean + (beyond * scale / scale).astype(mean.dtype))


def _summed(mean: Array, log_none: Array, first: Array, fall: Array, z: Array) -> Array:
    """How many of the law's first tails exceed the normal's."""
    above = _normal_tail(z)
    term = jnp.exp(log_none)
    tail = jnp.where(log_none > -_RARE, -log_none * polynomial_at(_EXPM1_SERIES, log_none), 1 - term)
    count = jnp.zeros_like(above)
    for k in range(_SUMMED):
        term *= (first - k * fall) * (1 / (k + 1))
        # Far out, the tail would be mostly rounding. It is then at most twice its first term.
        count = jnp.where(above < jnp.where((2 * mean < k) & (2 * term < tail), 2 * term, tail), k + 1, count)
        tail -= term
    return count


def _beyond_the_mean(mean: Array, p: Array, z: Array) -> Array:
    """How far above the mean the quantile lies, before it is rounded down.

    The numbers are the coefficients of the Cornish-Fisher expansion in 1 / sd, and none is a tolerance.
    """
    pq = p * (1 - p)
    skew = 1 - 2 * p
    variance = jnp.maximum(mean * (1 - p), 1)
    inverse = lax.rsqrt(variance)
    square = z * z
    second = z * (14 * pq - 2 - (1 + 2 * pq) * square) * (1 / 72)
    third = skew * (2 + pq) * ((3 * square + 7) * square - 16) * (1 / 1620)
    return variance * inverse * z + (2 + 2 * p + skew * square) * (1 / 6) + inverse * (second + inverse * third)


# XLA's own log1p, expm1 and erfc serve every argument, and these shorter series are faster.


def _log_of_complement(p: Array) -> Array:
    """log(1 − p)."""
    ratio = p / (2 - p)
    return -2 * ratio * polynomial_at(_ATANH_SERIES, ratio * ratio)


@functools.cache
def _tail_series() -> list[float]:
    def over_the_density(near: float) -> float:
        z = (1 / near - 1) / _TAIL_SCALE
        return math.erfc(z / math.sqrt(2)) / 2 * math.exp(z * z / 2)

    domain = 1 / (1 + _TAIL_SCALE * _FARTHEST_NORMAL), 1
    series = np.polynomial.Chebyshev.interpolate(np.vectorize(over_the_density), _TAIL_DEGREE, domain)
    return np.asarray(series.convert(kind=np.polynomial.Polynomial).coef, float).tolist()


def _normal_tail(z: Array) -> Array:
    """The chance that a standard normal exceeds z."""
    smaller = jnp.exp(-z * z / 2) * polynomial_at(_tail_series(), 1 / (1 + _TAIL_SCALE * jnp.abs(z)))
    return jnp.where(z > 0, smaller, 1 - smaller)
