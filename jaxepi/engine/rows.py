"""Runs one function on many rows of numbers, in calls of one size that every device shares."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi import cluster, runtime
from jaxepi.engine.jobs import pipelined
from jaxepi.model.system import Array


def blank_rows(number: int, like: Any) -> Any:
    """Zeros for `number` trees of arrays like this one, along a new first axis."""
    return jax.tree.map(lambda part: jnp.zeros((number, *part.shape), part.dtype), like)


def with_row(rows: Any, index: Array, row: Any) -> Any:
    """Such rows, with one replaced."""
    return jax.tree.map(lambda kept, new: lax.dynamic_update_index_in_dim(kept, new, index, 0), rows, row)


def row_by_row(function: Callable[[Any, Any], Any], devices: tuple[Any, ...], brief: bool = False) -> Any:
    """`function(row, shared)` as a program for `in_batches`. `brief` is as for `runtime.compiled`.

    A CPU takes its rows in turn, and stops at the padding. An accelerator takes them together.
    """
    function = jax.jit(function)

    def in_turn(own: tuple[Any, Array], shared: Any) -> Any:
        rows, real = own

        def pick(index: Array) -> Any:
            return jax.tree.map(lambda part: lax.dynamic_index_in_dim(part, index, keepdims=False), rows)

        def run(index: Array, results: Any) -> Any:
            return with_row(results, index, function(pick(index), shared))

        return lax.fori_loop(0, real.sum(), run, blank_rows(len(real), function.eval_shape(pick(0), shared)))

    def together(own: tuple[Any, Array], shared: Any) -> Any:
        return jax.vmap(function, (0, None))(own[0], shared)

    return runtime.on_each(in_turn if runtime.on_cpu() else together, devices, brief=brief)


def in_batches(program: Any, rows: Any, shared: Any, each: int, devices: int, label: str | None = None) -> Any:
    """The results for `rows`, a tree of arrays, dealt to the devices in turn and `each` to a call.

    With a `label` the run shows its progress, and all processes share it.
    """
    size, batch = len(jax.tree.leaves(rows)[0]), each * devices
    calls = list(np.arange(-(-size // batch) * batch).reshape(-1, each, devices))

    def launch(places: np.ndarray) -> Any:
        chosen = jax.tree.map(lambda part: part[np.minimum(places.T, size - 1)], rows)
        return program((chosen, size > places.T), shared)

    def run(own: Sequence[np.ndarray]) -> list[Any]:
        return list(map(jax.device_get, pipelined(launch, own, label)))

    def joined(*parts: np.ndarray) -> np.ndarray:
        return np.concatenate([np.swapaxes(part, 0, 1).reshape(batch, *part.shape[2:]) for part in parts])[:size]

    return jax.tree.map(joined, *(cluster.deal(run, calls) if label else run(calls)))
