"""Runs many parameter sets, each with its own step and saved times, in one compiled program on every device."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxepi.engine import adaptive
from jaxepi.engine.rows import in_batches, row_by_row
from jaxepi.engine.stream import Program, Shared, run_tile
from jaxepi.model.sets import Columns, Sets, unpack
from jaxepi.model.system import Array, State

_SETS_A_DEVICE = 8


def _solve_one(method: adaptive.Method, columns: Columns, own: Any, shared: Any) -> tuple[Array, Array]:
    (row, times), (rtol, attempts) = own, shared
    problem = adaptive.Problem(method, unpack(columns, row), times, rtol, times[-1] / 100)
    end = adaptive.run_for(problem, problem.start(), attempts)
    return end.saved, end.peak


def _stream_one(program: Program, columns: Columns, own: Any, seed: Array) -> State:
    row, times, dt = own
    shared = Shared(unpack(columns, row), dt, times, seed, program.width, jnp.zeros(0))
    tile = run_tile(program, jnp.arange(max(1, program.width // 2)), shared)
    alive = jnp.arange(len(times))[:, None] < tile.survived
    return tuple(jnp.where(alive, part, jnp.nan) for part in tile.states if part.ndim == 2)


@functools.lru_cache(maxsize=64)
def _program(one: Callable[..., Any], static: Any, columns: Columns, devices: tuple[Any, ...]) -> Any:
    return row_by_row(functools.partial(one, static, columns), devices)


def solve_sets(
    method: adaptive.Method, sets: Sets, times: np.ndarray, rtol: float, attempts: int, devices: tuple[Any, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """(sets, times, n) The states, NaN where a solve did not get that far, and (sets, n) the largest size of each."""
    program = _program(_solve_one, method, sets.columns, devices)
    return in_batches(program, (sets.rows, times), (np.float64(rtol), np.int64(attempts)), _SETS_A_DEVICE, len(devices))


def stream_sets(
    program: Program, sets: Sets, times: np.ndarray, dt: np.ndarray, seed: int, devices: tuple[Any, ...]
) -> State:
    """(sets, times, paths) Each variable, or over an axis its total, with NaN from a path's failure on."""
    compiled = _program(_stream_one, program, sets.columns, devices)
    return in_batches(compiled, (sets.rows, times, dt), np.uint32(seed % 2**32), _SETS_A_DEVICE, len(devices))
