"""The states that long paths visit, at a step and at twice that step on the same Brownian paths."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.arrays import State, flatten
from jaxepi.engine.flows import Increments
from jaxepi.engine.layout import Layout
from jaxepi.engine.planner import limits, plans
from jaxepi.engine.runs.pilot import coupled_tile
from jaxepi.engine.runs.rows import RowProgram
from jaxepi.engine.runs.tile import TileInputs, TileProgram
from jaxepi.engine.system import System, sum_over_brownians
from jaxepi.engine.values import Sets, Values

HALF = 64
"""A run has three parts of this many evenly spaced samples. The first is the burn-in, and the others are measured."""
SAMPLES = 3 * HALF
VANISHED = 1e-12
"""What stays below this share of the population has died out."""
_BYTES_A_SAMPLE = 24
"""A double, and the copies that are made as the tiles are joined."""


class Stint(NamedTuple):
    """One tile of paths.

    Attributes:
        values: A single row.
        dt: The finer step.
        spacing: The time between samples, which is an even number of those steps.
        lead: The share of a spacing by which the samples are taken early.
        multiple: 1 to run at that step, or 2 for twice the step.
        first_pair: The number of the tile's first pair of paths.
    """

    values: Sets
    dt: Any
    spacing: Any
    lead: Any
    multiple: Any
    first_pair: Any


class Visits(NamedTuple):
    """What each stint saw, along a first axis.

    Attributes:
        states: (2 HALF, paths, variables) The measured samples, with NaN after a path fails. Over an axis, totals.
        drifts: (2, paths, drifts) Over each half of those, the mean of functions whose long-run mean is zero.
        depths: (2 HALF, paths, variables) Over an axis, the mean logarithm of each variable's entries, as far down as
            VANISHED. It shows an entry that fades slowly, which the total hides. Without an axis there are none.
    """

    states: np.ndarray
    drifts: np.ndarray
    depths: np.ndarray


def run_stints(program: TileProgram, stints: list[Stint], seed: int, layout: Layout) -> Visits:
    """Runs them on every device."""
    samples = len(stints) * program.tiling.width * 2 * HALF * len(program.system.shown)
    limits.check_memory(_BYTES_A_SAMPLE * samples, "the samples of the long run", "Lower --paths")
    stacked = jax.tree.map(lambda *parts: np.array(parts), *stints)
    each = plans.rows_a_call(program.system, program.plan, layout, len(stints), program.tiling.width, SAMPLES)
    return Visits(*_compiled(program, layout)(stacked, np.uint32(seed), each, "the long run"))


@functools.lru_cache(maxsize=64)
def _compiled(program: TileProgram, layout: Layout) -> RowProgram:
    return RowProgram(functools.partial(_run_one, program), layout, remember=True)


def _run_one(program: TileProgram, stint: Stint, seed: Array) -> tuple[Array, Array, Array]:
    times = stint.spacing * (jnp.arange(1, SAMPLES + 1) - stint.lead)
    inputs = TileInputs(stint.values, stint.dt, times, seed, 2 * stint.first_pair + program.tiling.width)
    tile = coupled_tile(program, stint.multiple, inputs, stint.first_pair)
    variables = len(program.system.shown)
    states = jnp.stack(tile.living_series()[-variables:], axis=-1)[HALF:]
    depths = _depths(program.system, stint.values.named(), tile.states[:variables])
    drifts = functools.partial(_drifts, program.system, stint.values.named())
    halves = states.reshape(2, HALF, *states.shape[1:])
    return states, jax.vmap(jax.vmap(jax.vmap(drifts)))(halves).mean(axis=1), depths[HALF:]


def _depths(system: System, values: Values, series: State) -> Array:
    """From each variable's (times, *shape, paths) samples."""
    times, *_, paths = series[0].shape
    if system.cell_weights is None:
        return jnp.zeros((times, paths, 0))
    floor = VANISHED * jnp.abs(flatten(system.initial(values)[: len(system.shown)])).max() + jnp.finfo(float).tiny
    entries = (jnp.abs(part).reshape(times, -1, paths) for part in series)
    return jnp.stack([jnp.log(jnp.maximum(sizes, floor)).mean(axis=1) for sizes in entries], axis=-1)


def _drifts(system: System, values: Values, state: Array) -> Array:
    """The drift of each variable, and by Itô's formula that of its logarithm if it cannot reach zero.

    They are known only where the state alone decides them, and no pulse or switch of the state adds to them.
    """
    by_more = system.reads or system.memories or system.timed or system.chances or system.cell_weights is not None
    if by_more or system.has_thresholds or system.schedules(values):
        return jnp.zeros(0)
    y = tuple(state)
    t = jnp.zeros(())
    drift = system.drift(t, y, (), values)

    def squared(unit: Increments) -> State:
        return tuple(part**2 for part in system.noise(t, y, (), values, unit))

    variance = sum_over_brownians(squared, system.brownians) if system.brownians else tuple(0 * state)
    positive = [boundary.variable for boundary in system.boundaries if not boundary.attainable]
    return jnp.stack([*drift, *((drift[v] - variance[v] / y[v] / 2) / y[v] for v in positive)])
