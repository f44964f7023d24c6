"""The error control of an adaptive solve: how large an error a step may make, and how long the next one is."""

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.engine.arrays import flatten, unflatten
from jaxepi.engine.system import System

_ORDER = 5
"""The local error of both pairs' estimates falls like the step to this power."""

# The step controller multiplies the step by _SAFETY · error^(−1/_ORDER), within the two factors.
_SAFETY = 0.9
_SMALLEST_FACTOR = 0.2
_LARGEST_FACTOR = 8

# The absolute tolerance of a variable is rtol times these shares of the largest sizes so far.
_FLOOR_OF_A_NUMBER = 1e-9
_FLOOR_OF_AN_ARRAY = 1e-3
_FLOOR_OF_THE_STATE = 1e-12

_TROUGH_ALLOWANCE = 100
_LOOSEST_IN_A_TROUGH = 0.01
"""Below its floor a variable still keeps a relative error of this many times rtol, or at most this."""
CLEAR_OF_UNDERFLOW = 1e20
"""That holds down to this many times the smallest normal number."""


def allowed_error(system: System, rtol: Array, before: Array, after: Array, peak: Array, strict: Array) -> Array:
    """The tolerance of each entry. If `strict`, it stays relative however far down: a trough decides the next wave."""
    size = jnp.maximum(jnp.abs(before), jnp.abs(after))
    peaks = unflatten(peak, system.shapes)
    shares = [_FLOOR_OF_AN_ARRAY if part.shape else _FLOOR_OF_A_NUMBER for part in peaks]
    floor = flatten(tuple(jnp.full(part.shape, part.max() * share) for part, share in zip(peaks, shares, strict=True)))
    allowed = rtol * (size + floor + _FLOOR_OF_THE_STATE * jnp.maximum(peak, size).max())
    if any(system.shown):
        return allowed
    strict &= jnp.abs(before) > CLEAR_OF_UNDERFLOW * jnp.finfo(size.dtype).tiny
    if system.memories:
        # The states of a memory pass through zero.
        strict &= jnp.arange(len(size)) < len(system.shown)
    in_a_trough = jnp.minimum(_TROUGH_ALLOWANCE * rtol, _LOOSEST_IN_A_TROUGH) * size
    return jnp.where(strict, jnp.minimum(allowed, in_a_trough), allowed)


def next_step(h: Array, size: Array) -> Array:
    """The step to try after one of length h, whose error was `size` times its tolerance."""
    return lax.stop_gradient(h) * jnp.clip(_SAFETY * size ** (-1 / _ORDER), _SMALLEST_FACTOR, _LARGEST_FACTOR)
