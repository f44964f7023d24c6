"""Runs many parameter sets, each with its own step and saved times, in one compiled program on every device."""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi import runtime
from jaxepi.engine.arrays import State
from jaxepi.engine.layout import Layout, Tiling, host_layout
from jaxepi.engine.loops import adaptive
from jaxepi.engine.loops.plan import Plan
from jaxepi.engine.planner import plans
from jaxepi.engine.runs.rows import RowProgram
from jaxepi.engine.runs.solves import run_for
from jaxepi.engine.runs.tile import TileInputs, TileProgram, run_tile
from jaxepi.engine.system import System
from jaxepi.engine.values import Sets


class Batch(NamedTuple):
    """For each set: its values, its saved times, and its step, which for an adaptive solve is the longest."""

    values: Sets
    times: np.ndarray
    dt: np.ndarray


class Solved(NamedTuple):
    """For each set, along a first axis.

    Attributes:
        states: (times, n) The states, with NaN where the solve did not get that far.
        peaks: (n,) The largest size of each scalar.
        bounds: (times, 2, n) If the integrator encloses, bounds below and above on the way to each time.
    """

    states: np.ndarray
    peaks: np.ndarray
    bounds: np.ndarray


def solve_sets(
    integrator: adaptive.Integrator, batch: Batch, rtol: float, attempts: int, devices: int | None
) -> Solved:
    """Solves adaptively. Each solve is thousands of small steps in sequence, so they run on the CPU."""
    layout = host_layout(devices)
    limits = np.float64(rtol), np.int64(attempts)
    if integrator.is_implicit:
        return _solve_in_threads(integrator, batch, limits, layout)
    return Solved(*_solver(integrator, layout)(batch, limits, layout.rows_a_call(len(batch.values), 1, 1)))


def _solve_in_threads(integrator: adaptive.Integrator, batch: Batch, limits: tuple[Any, Any], layout: Layout) -> Solved:
    """The implicit solver's linear algebra cannot be traced in a program that devices share."""
    program = _single_solver(integrator, layout.devices[0])

    @runtime.own_settings()
    def solve(row: int) -> list[np.ndarray]:
        with jax.default_device(layout.devices[0]):
            return jax.device_get(program(jax.tree.map(lambda part: part[row], batch), limits))

    with ThreadPoolExecutor(len(layout.devices)) as pool:
        # The first call compiles.
        rows = [solve(0), *pool.map(solve, range(1, len(batch.values)))]
    return Solved(*map(np.stack, zip(*rows, strict=True)))


@functools.lru_cache(maxsize=64)
def _single_solver(integrator: adaptive.Integrator, device: jax.Device) -> Any:
    return runtime.compiled(functools.partial(_solve_one, integrator), device)


def stream_sets(system: System, plan: Plan, batch: Batch, paths: int, seed: int, layout: Layout) -> State:
    """(sets, times, paths) Each variable, or over an axis its total, with NaN from a path's failure on."""
    program = TileProgram(system, plan, Tiling(width=paths, returned=paths), (), inside_steps=True)
    each = plans.rows_a_call(system, plan, layout, len(batch.values), paths, batch.times.shape[1])
    return _streamer(program, layout)(batch, np.uint32(seed), each)


@functools.lru_cache(maxsize=64)
def _solver(integrator: adaptive.Integrator, layout: Layout) -> RowProgram:
    return RowProgram(functools.partial(_solve_one, integrator), layout)


@functools.lru_cache(maxsize=64)
def _streamer(program: TileProgram, layout: Layout) -> RowProgram:
    return RowProgram(functools.partial(_stream_one, program), layout)


def _solve_one(integrator: adaptive.Integrator, one: Batch, limits: tuple[Array, Array]) -> tuple[Array, ...]:
    rtol, attempts = limits
    problem = adaptive.Problem(integrator, one.values.named(), one.times, rtol, one.dt)
    end = run_for(problem, problem.start(), attempts)
    return end.saved, end.peak[: problem.shown], end.bounds


def _stream_one(program: TileProgram, one: Batch, seed: Array) -> State:
    inputs = TileInputs(one.values, one.dt, one.times, seed, program.tiling.width)
    return run_tile(program, jnp.arange(program.pairs), inputs).living_series()
