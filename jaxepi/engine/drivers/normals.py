"""Standard normals, and uniform numbers, that depend on (seed, stream, path, step) and on nothing else.

One call of the cipher serves the two paths of a pair. On a CPU these are four times as fast as the inverse error
function that `jax.random.normal` uses, and the noise is the largest cost of a step.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxepi.engine.arrays import Shape, State, count, kept_apart

Sampler = Callable[[Array, Array, Array, Array], Array]
"""`(seed, stream, pair, step) -> z`, broadcast over its uint32 arguments, with a last axis for the pair's two paths."""

STEPS, BRIDGE, SECOND_HALF, RESAMPLING, START, DRIVER_START, UNIFORMS, UNIFORM_START = (
    family << 28 for family in range(8)
)
"""The first stream of each family. A family has one use, so that no two uses share a number."""
PEAKS = UNIFORM_START + (1 << 27)
"""The upper half of the last family serves the maxima of Brownian bridges."""
_LOW_BITS = np.uint32(1 << 31)
"""Marks the stream that supplies the low bits of a double-precision normal."""
_EVENTS = _LOW_BITS | np.uint32(UNIFORMS)
MOST_STEPS_OF_EVENTS = 2**29 - 1
"""Uniform numbers have no low bits. Their streams with that mark serve exact events, one for each step."""
_ROTATIONS = (17, 29, 16, 24), (13, 15, 26, 6)
_KEY_PARITY = np.uint32(0x1BD11BDA)
"""The constants of Threefry-2x32 (Salmon and others, 2011)."""
_TAYLOR_TERMS = 7
"""With this many terms, the series of the cosine on [-π/2, π/2] is exact to single precision."""


def threefry(key0: Array, key1: Array, x0: Array, x1: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds, as JAX uses it, written out so that XLA fuses it into one vector loop."""
    *keys, x0, x1 = jnp.broadcast_arrays(key0, key1, key0 ^ key1 ^ _KEY_PARITY, x0 + key0, x1 + key1)
    for group in range(1, 6):
        x0, x1 = _four_rounds(_ROTATIONS[group % 2], x0, x1, keys[group % 3], keys[(group + 1) % 3], np.uint32(group))
    return x0, x1


@functools.partial(jax.jit, static_argnums=0)
def _four_rounds(rotations: tuple[int, ...], x0: Array, x1: Array, key0: Array, key1: Array, group: Array) -> State:
    """Tracing is most of a short run. So this is a function of its own, and calls `lax` with no wrappers between."""
    for bits in rotations:
        x0 = lax.add(x0, x1)
        left = lax.shift_left(x1, np.uint32(bits))
        right = lax.shift_right_logical(x1, np.uint32(32 - bits))
        x1 = lax.bitwise_xor(lax.bitwise_or(left, right), x0)
    return lax.add(x0, key0), lax.add(x1, lax.add(key1, group))


def uniform(bits: Array) -> Array:
    """A float32 in (0, 1] from the top 31 of 32 bits."""
    return ((bits >> 1).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31


def _taylor(square: Array, first: int) -> Array:
    """cos x for `first` = 0, and sin x / x for 1, to float32 accuracy on |x| <= pi / 2."""
    total = jnp.zeros((), square.dtype)
    for term in reversed(range(_TAYLOR_TERMS - first)):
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


def _word(low: Array, high: Array) -> Array:
    """XLA gives a fused loop one output. With the bits of both paths in one word, it runs the cipher once."""
    return lax.optimization_barrier(high.astype(jnp.uint64) << 32 | low)


@jax.jit
def _normal_word(*counters: Array) -> Array:
    return _word(*_box_muller(*counters))


@jax.jit
def _uniform_word(*counters: Array) -> Array:
    return _word(*(lax.bitcast_convert_type(uniform(bits), jnp.uint32) for bits in threefry(*counters)))


@jax.jit
def _event_word(*counters: Array) -> Array:
    first, second = threefry(*counters)
    return _word(lax.bitcast_convert_type(-jnp.log(uniform(first)), jnp.uint32), second)


@jax.jit
def fast_normals(seed: Array, stream: Array, pair: Array, step: Array) -> Array:
    """Box-Muller in float32. No value lies beyond 6.66 standard deviations, which drops a mass of 3e-11."""
    if jnp.result_type(float) == jnp.float32:
        bits = jnp.stack(_box_muller(seed, stream, pair, step), axis=-1)
    else:
        bits = kept_apart(lambda: _normal_word(seed, stream, pair, step))
    return lax.bitcast_convert_type(bits, jnp.float32)


def precise_normals(seed: Array, stream: Array, pair: Array, step: Array) -> Array:
    """The inverse normal distribution in float64, on 52 bits. It reaches 8.2 standard deviations."""
    high, low = (jnp.stack(threefry(seed, key, pair, step), axis=-1) for key in (stream, stream | _LOW_BITS))
    return ndtri((high.astype(float) * 2.0**20 + (low >> 12).astype(float) + 0.5) * 2.0**-52)


@jax.jit
def _uniforms(seed: Array, stream: Array, pair: Array, step: Array) -> Array:
    """Numbers in (0, 1] in single precision. Near zero they keep all 31 bits."""
    if jnp.result_type(float) == jnp.float32:
        return uniform(jnp.stack(threefry(seed, stream, pair, step), axis=-1))
    return lax.bitcast_convert_type(kept_apart(lambda: _uniform_word(seed, stream, pair, step)), jnp.float32)


def rarer_of(first: Array, second: Array) -> Array:
    """One uniform number for two steps. It lies near zero, and so holds a rare event, whenever one of theirs does."""
    least = jnp.minimum(first, second)
    return least * (2 - least)


@dataclass(frozen=True)
class Normals:
    """The standard normals of a tile of paths. Build it inside the traced function.

    Attributes:
        sampler: How they are computed.
        seed: The seed.
        pairs: The pairs of paths in the tile. Pair k holds the paths 2k and 2k + 1.
        width: The paths in the tile. A tile of one path takes half a pair.
    """

    sampler: Sampler
    seed: ArrayLike
    pairs: Array
    width: int

    def draw(self, shapes: tuple[Shape, ...], steps: Array, family: int = STEPS) -> State:
        """For each shape, numbers of shape (steps, *shape, width). Each scalar has its own stream.

        They are uniform in the families UNIFORMS, UNIFORM_START and PEAKS, and normal in the others.
        """
        sampler = _uniforms if family in (UNIFORMS, UNIFORM_START, PEAKS) else self.sampler
        return self._rows(sampler, shapes, steps, np.array([family], np.uint32))

    def block_from(self, step: Array, length: int) -> tuple[Array, int]:
        """The start and the length of blocks for `draw_in_turn`, which hold this step and at least this many."""
        return step, length

    def draw_in_turn(self, shapes: tuple[Shape, ...], steps: Array) -> State:
        """`draw` for a block of steps that follow one another, which may share work."""
        return self.draw(shapes, steps)

    def _rows(self, sampler: Sampler, shapes: tuple[Shape, ...], steps: Array, families: ArrayLike) -> State:
        """`draw`, with one family for all steps or one for each."""
        if not shapes:
            return ()
        counters = self.seed, self.pairs, steps, families
        seed, pairs, steps, first_streams = (jnp.asarray(part).astype(jnp.uint32) for part in counters)
        streams = first_streams[:, None] + jnp.arange(count(shapes), dtype=jnp.uint32)
        z = sampler(seed, streams[..., None], pairs, steps[:, None, None])
        z = z.reshape(len(steps), count(shapes), 2 * len(pairs))[..., : self.width]
        edges = np.cumsum([0, *(math.prod(shape) for shape in shapes)])
        return tuple(
            z[:, low:high].reshape(len(steps), *shape, -1)
            for low, high, shape in zip(edges[:-1], edges[1:], shapes, strict=True)
        )

    def for_events(self, step: Array, events: Array) -> tuple[Array, Array]:
        """(events, width) For some events of a step: an exponential waiting time, and a uniform number in [0, 1)."""
        seed, pairs = (jnp.asarray(part).astype(jnp.uint32) for part in (self.seed, self.pairs))
        paths = (2 * pairs[:, None] + jnp.arange(2, dtype=jnp.uint32)).ravel()[: self.width]
        word = kept_apart(lambda: _event_word(seed, _EVENTS | step.astype(jnp.uint32), paths, events[:, None]))
        choice = (word >> 33).astype(jnp.int32).astype(float) * 2.0**-31
        return lax.bitcast_convert_type(word.astype(jnp.uint32), jnp.float32), choice

    def offsets(self, first: ArrayLike, second: ArrayLike) -> Array:
        """Uniform numbers in (0, 1] for resampling, one for each pair of counters."""
        counters = (self.seed, RESAMPLING, first, second)
        words = [jnp.asarray(part).astype(jnp.uint32) for part in counters]
        return kept_apart(lambda: uniform(threefry(*words)[0]))
