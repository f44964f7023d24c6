"""Normals for the exponents: mirrored within each island, and shared between a step and its two halves."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.engine.arrays import Shape, State, kept_apart
from jaxepi.engine.drivers.normals import SECOND_HALF, STEPS, UNIFORM_START, UNIFORMS, Normals, rarer_of


@dataclass(frozen=True)
class Antithetic(Normals):
    """Each island's second half takes the normals of its first half with the other sign, to cancel their linear effect.

    `pairs` therefore covers half of the tile.

    Attributes:
        islands: The islands in the tile.
        halves: Whether the steps 2n and 2n + 1 are the halves of step n of the same Brownian path. With the normals a
            of that step and independent normals b, they take (a + b) / √2 and (a − b) / √2. A whole step
            takes the rarer of the uniform numbers of its halves.
        dtype: The precision of the result.
    """

    islands: int
    halves: Array
    dtype: str

    def draw(self, shapes: tuple[Shape, ...], steps: Array, family: int = STEPS) -> State:
        if family == UNIFORM_START:
            return tuple(map(self._turned, super().draw(shapes, steps, family)))
        if family == UNIFORMS:
            first = super().draw(shapes, jnp.where(self.halves, steps, 2 * steps), family)
            second = super().draw(shapes, 2 * steps + 1, family)
            both = zip(map(self._turned, first), map(self._turned, second), strict=True)
            return tuple(jnp.where(self.halves, a, rarer_of(a, b)) for a, b in both)
        if family != STEPS:
            return tuple(_end_to_end(self._mirrored(z)) for z in super().draw(shapes, steps, family))
        whole = jnp.where(self.halves, steps // 2, steps)
        pairs = zip(super().draw(shapes, whole), super().draw(shapes, whole, SECOND_HALF), strict=True)
        return tuple(_end_to_end(self._mixed(a, b, steps)) for a, b in pairs)

    def block_from(self, step: Array, length: int) -> tuple[Array, int]:
        return jnp.where(self.halves, step - step % 2, step), length + length % 2

    def draw_in_turn(self, shapes: tuple[Shape, ...], steps: Array) -> State:
        """Two halves need one a and one b between them, and a whole step needs no b. That halves the cipher's work."""
        families = jnp.where(self.halves & (steps % 2 == 1), np.uint32(SECOND_HALF), np.uint32(STEPS))
        drawn = self._rows(self.sampler, shapes, jnp.where(self.halves, steps // 2, steps), families)

        def mixed(z: Array) -> Array:
            # Without the barrier, JAX 0.12 unpacks the cipher's words inside this loop, which is then not vectorised.
            twos = lax.optimization_barrier(z).reshape(-1, 2, *z.shape[1:])
            a, b = twos[:, :1], twos[:, 1:]
            return self._mixed(jnp.where(self.halves, a, twos), b, steps.reshape(-1, 2))

        in_twos = kept_apart(lambda: tuple(map(mixed, drawn)))
        return tuple(_end_to_end(z).reshape(len(steps), *shape, -1) for z, shape in zip(in_twos, shapes, strict=True))

    def _mixed(self, a: Array, b: Array, steps: Array) -> Array:
        share = jnp.where(self.halves, np.sqrt(0.5), 1).astype(self.dtype)
        sign = jnp.where(self.halves, 1 - 2 * (steps % 2), 0).astype(self.dtype)
        return self._mirrored(share * (a + jnp.expand_dims(sign, range(steps.ndim, b.ndim)) * b))

    def _mirrored(self, z: Array) -> Array:
        """(..., islands, 2, half an island) The numbers of each island, and then their negatives."""
        halves = z.astype(self.dtype).reshape(*z.shape[:-1], self.islands, 1, -1)
        return halves * np.array([[1], [-1]], self.dtype)

    def _turned(self, u: Array) -> Array:
        """The image of a uniform number u is 1 − u."""
        halves = u.reshape(*u.shape[:-1], self.islands, 1, -1)
        return _end_to_end(jnp.concatenate([halves, 1 - halves], -2))


def _end_to_end(halves: Array) -> Array:
    """The halves of all islands, along one last axis."""
    return halves.reshape(*halves.shape[:-3], -1)
