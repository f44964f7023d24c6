"""Standard normals that depend on (seed, stream, path, step) and on nothing else.

One call of the cipher serves the two paths of a pair. On a CPU these are four times as fast as the inverse error
function that `jax.random.normal` uses, and the noise is the largest cost of a step.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri

from jaxepi.model.system import Array, Shape, State, count

Normals = Callable[[Array, Array, Array, Array], Array]
"""`(seed, stream, pair, step) -> z`, broadcast over its uint32 arguments, with a last axis for the pair's two paths."""

BRIDGE, SECOND_HALF, RESAMPLING, START = (np.uint32(kind << 28) for kind in (1, 2, 3, 4))
"""Families of streams beside the increments' own."""
_LOW_BITS = np.uint32(1 << 31)
_TURNS = (17, 29, 16, 24), (13, 15, 26, 6)


def threefry(key0: Array, key1: Array, x0: Array, x1: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds, as JAX uses it, written out so that XLA fuses it into one vector loop."""
    *keys, x0, x1 = jnp.broadcast_arrays(key0, key1, key0 ^ key1 ^ np.uint32(0x1BD11BDA), x0 + key0, x1 + key1)
    for group in range(1, 6):
        x0, x1 = _four_rounds(_TURNS[group % 2], x0, x1, keys[group % 3], keys[(group + 1) % 3], np.uint32(group))
    return x0, x1


@functools.partial(jax.jit, static_argnums=0)
def _four_rounds(turns: tuple[int, ...], x0: Array, x1: Array, key0: Array, key1: Array, group: Array) -> State:
    """Tracing is most of a short run. So this is a function of its own, and calls `lax` with no wrappers between."""
    for turn in turns:
        x0 = lax.add(x0, x1)
        left, right = lax.shift_left(x1, np.uint32(turn)), lax.shift_right_logical(x1, np.uint32(32 - turn))
        x1 = lax.bitwise_xor(lax.bitwise_or(left, right), x0)
    return lax.add(x0, key0), lax.add(x1, lax.add(key1, group))


def uniform(bits: Array) -> Array:
    """A float32 in (0, 1] from the top 31 of 32 bits."""
    return ((bits >> 1).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31


def _taylor(square: Array, first: int) -> Array:
    """cos x for `first` = 0, and sin x / x for 1, to float32 accuracy on |x| <= pi / 2."""
    total: Array = 0.0
    for term in reversed(range(7 - first)):
        total = total * square + (-1) ** term / math.factorial(2 * term + first)
    return total


def _box_muller(seed: Array, stream: Array, pair: Array, step: Array) -> tuple[Array, Array]:
    """The bits of two float32 normals."""
    first, second = threefry(seed, stream, pair, step)
    radius = jnp.sqrt(-2 * jnp.log(uniform(first)))
    angle = (uniform(second) - 0.5) * math.pi
    sine = lax.bitcast_convert_type(radius * angle * _taylor(angle * angle, 1), jnp.uint32)
    # The angle covers half the circle, and the bit that it left unused picks the half.
    return sine, lax.bitcast_convert_type(radius * _taylor(angle * angle, 0), jnp.uint32) ^ (second << 31)


@jax.jit
def _word(*counters: Array) -> Array:
    """XLA gives a fused loop one output. With both normals in one word, it runs the cipher once."""
    sine, cosine = _box_muller(*counters)
    return lax.optimization_barrier(cosine.astype(jnp.uint64) << 32 | sine)


def _word_in_a_branch(*counters: Array) -> Array:
    """Before JAX 0.12 the CPU's compiler fuses through a barrier. It cannot through a branch, even one always taken."""
    shape, always = jnp.broadcast_shapes(*map(jnp.shape, counters)), jnp.ravel(counters[-1])[0] < np.uint32(2**32 - 1)
    return lax.cond(always, _word, lambda *_: jnp.zeros(shape, jnp.uint64), *counters)


@jax.jit
def fast_normals(seed: Array, stream: Array, pair: Array, step: Array) -> Array:
    """Box-Muller in float32. No value lies beyond 6.66 standard deviations, which drops a mass of 3e-11."""
    if jnp.result_type(float) == jnp.float32:
        bits = jnp.stack(_box_muller(seed, stream, pair, step), axis=-1)
    elif jax.__version_info__ < (0, 12):
        bits = lax.platform_dependent(seed, stream, pair, step, cpu=_word_in_a_branch, default=_word)
    else:
        bits = _word(seed, stream, pair, step)
    return lax.bitcast_convert_type(bits, jnp.float32)


def precise_normals(seed: Array, stream: Array, pair: Array, step: Array) -> Array:
    """The inverse normal distribution in float64, on 52 bits. It reaches 8.2 standard deviations."""
    high, low = (jnp.stack(threefry(seed, key, pair, step), axis=-1) for key in (stream, stream | _LOW_BITS))
    return ndtri((high.astype(float) * 2.0**20 + (low >> 12).astype(float) + 0.5) * 2.0**-52)


def draw(
    normals: Normals, shapes: tuple[Shape, ...], seed: Array, pairs: Array, steps: Array, family: Array = 0
) -> State:
    """For each Brownian motion, normals of shape (steps, *shape, 2 · pairs). Each scalar motion has its own stream."""
    if not shapes:
        return ()
    seed, pairs, steps = (jnp.asarray(part).astype(jnp.uint32) for part in (seed, pairs, steps))
    streams = np.arange(count(shapes), dtype=np.uint32) + np.uint32(family)
    z = normals(seed, streams[:, None, None], pairs, steps[:, None])
    z = z.reshape(len(streams), len(steps), 2 * len(pairs))
    edges = np.cumsum([0, *(math.prod(shape) for shape in shapes)])
    return tuple(
        jnp.moveaxis(z[low:high], 0, 1).reshape(len(steps), *shape, -1)
        for low, high, shape in zip(edges[:-1], edges[1:], shapes, strict=True)
    )
