"""States as tuples of arrays, and the arithmetic on them that the whole engine shares."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

Shape = tuple[int, ...]
State = tuple[Array, ...]
"""One array for each variable. Separate arrays compile to faster loops than one stacked array."""

Tree = TypeVar("Tree")
"""Any nesting of tuples and mappings with arrays at its leaves."""
Vector = TypeVar("Vector", Array, np.ndarray)
"""An array in a program, or on the host."""
_PATHS = "paths"


def count(shapes: tuple[Shape, ...]) -> int:
    """The number of scalars in arrays of these shapes."""
    return sum(map(math.prod, shapes))


def flatten(state: State) -> Array:
    """The variables of one path, end to end in one vector."""
    return jnp.concatenate([jnp.ravel(part) for part in state]) if state else jnp.zeros(0)


def unflatten(vector: Vector, shapes: tuple[Shape, ...]) -> tuple[Vector, ...]:
    """The inverse of `flatten`, along the last axis."""
    edges = list(itertools.accumulate(map(math.prod, shapes), initial=0))
    return tuple(
        vector[..., low:high].reshape(vector.shape[:-1] + shape)
        for low, high, shape in zip(edges[:-1], edges[1:], shapes, strict=True)
    )


def by_path(state: Sequence[ArrayLike]) -> np.ndarray:
    """(paths, n) On the host, the scalars of a state whose arrays have the path as their last axis."""
    return np.vstack([np.reshape(part, (-1, np.shape(part)[-1])) for part in state]).T


def combine(y: State, *terms: tuple[ArrayLike, State]) -> State:
    """y + Σ weight · term, in the precision of y."""
    for weight, term in terms:
        y = tuple(a + jnp.asarray(weight, a.dtype) * b.astype(a.dtype) for a, b in zip(y, term, strict=True))
    return y


def weighted(*terms: tuple[ArrayLike, State]) -> State:
    """Σ weight · term, in the precision of the first term."""
    (weight, first), *rest = terms
    return combine(tuple(part * jnp.asarray(weight, part.dtype) for part in first), *rest)


def product(left: ArrayLike, right: ArrayLike) -> Array:
    """The matrix product in full precision. By default a GPU rounds single-precision factors to ten bits."""
    return jnp.matmul(left, right, precision="highest")


def across(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """A function of one path, applied across the last axis."""
    return jax.vmap(function, in_axes=-1, out_axes=-1, axis_name=_PATHS)


def kept_apart(function: Callable[[], Tree]) -> Tree:
    """`function()`, which the CPU's compiler may not fuse into the loops that read its result.

    Fused, it could be computed again for each reader, or with indices that defeat the vector units. Before JAX 0.12
    that compiler fuses through a barrier. It cannot through a branch, even one that is always taken. The barrier then
    only hides that from its simplifier.
    """
    once = jax.jit(function)

    def in_a_branch() -> Tree:
        blank = functools.partial(jax.tree.map, jnp.zeros_like, once.eval_shape())
        return lax.cond(lax.optimization_barrier(jnp.array(True)), once, blank)

    on_cpu = in_a_branch if jax.__version_info__ < (0, 12) else lambda: lax.optimization_barrier(once())
    return lax.platform_dependent(cpu=on_cpu, default=once)


def on_any_path(condition: Array) -> Array:
    """Inside `across`: whether a condition holds on some path. All share the answer, so they can branch on it."""
    return lax.psum(condition.astype(jnp.int32), _PATHS) > 0


def sum_by_path(array: Array) -> Array:
    """The sum over every axis but the last, which is the path's."""
    return array.sum(axis=tuple(range(array.ndim - 1)))


def row_sums(*arrays: Array) -> Array:
    """(arrays, ...) The sums along the last axis of some arrays of one shape, in the widest precision.

    One product with ones compiles sooner, and runs faster, than a reduction of each.
    """
    stacked = jnp.stack([part.astype(float) for part in arrays])
    size = stacked.shape[-1]
    return product(stacked.reshape(-1, size), jnp.ones(size)).reshape(stacked.shape[:-1])


def polynomial_at(coefficients: Sequence[float], x: Array) -> Array:
    """Horner's rule, written out so that it fuses. The constant term comes first."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def take_paths(tree: Tree, chosen: Array) -> Tree:
    """Some entries along the last axis of every array."""
    return jax.tree.map(lambda part: jnp.take(part, chosen, axis=-1, mode="clip"), tree)


def row_of(tree: Tree, index: ArrayLike) -> Tree:
    """One entry along the first axis of every array."""
    return jax.tree.map(
        lambda part: lax.dynamic_index_in_dim(part, index, keepdims=False, allow_negative_indices=False), tree
    )


def blank_rows(number: int, like: Any) -> Any:
    """Zeros for `number` trees of arrays with the shapes of this one, along a new first axis."""
    return jax.tree.map(lambda part: jnp.zeros((number, *part.shape), part.dtype), like)


def with_row(rows: Tree, index: ArrayLike, row: Tree) -> Tree:
    """A tree of arrays, with one entry along the first axis of each replaced by `row`."""
    return jax.tree.map(
        lambda kept, new: lax.dynamic_update_index_in_dim(kept, new, index, 0, allow_negative_indices=False), rows, row
    )


@jax.custom_jvp
def sqrt(x: Array) -> Array:
    """The square root, with the derivative 0 at 0: a path that sits at zero stays there whatever the parameters."""
    return jnp.sqrt(x)


@sqrt.defjvp
def _sqrt_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = sqrt(primals[0])
    return root, tangents[0] * jnp.where(root == 0, 0, 0.5 / jnp.where(root == 0, 1, root))


def power(x: Array, a: Array) -> Array:
    """x^a, with the derivative 0 at x = 0 for the same reason, unless a is 1."""
    return _power(*jnp.broadcast_arrays(x, jnp.asarray(a, jnp.result_type(x))))


@jax.custom_jvp
def _power(x: Array, a: Array) -> Array:
    return lax.pow(x, a)


@_power.defjvp
def _power_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    x, a = primals
    value = _power(x, a)
    slope = jnp.where(x == 0, a == 1, a * value / jnp.where(x == 0, 1, x))
    return value, slope * tangents[0] + value * jnp.log(jnp.where(x > 0, x, 1)) * tangents[1]
