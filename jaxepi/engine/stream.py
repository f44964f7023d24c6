"""The tuned program: one tile of paths from start to end, reduced as it goes."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxepi.engine.mesh import Plan
from jaxepi.engine.stepper import Paths, Stepper, row_of
from jaxepi.engine.watches import Watch
from jaxepi.model.axes import Axis
from jaxepi.model.system import Array, State, System, Values

BLOWN_UP = {"float64": 1e30, "float32": 1e18}
"""A path has failed from the first saved time at which a variable is larger than this, or is no number."""


@dataclass(frozen=True)
class Program:
    """What a tile's program is compiled for.

    Attributes:
        system: The equations.
        plan: The scheme and the sizes.
        axis: It gives the totals over arrays.
        watches: What to follow at every step.
        width: The paths in a tile.
        block: The steps whose noise is drawn at once.
        between: Whether a saved time may fall inside a step.
    """

    system: System
    plan: Plan
    axis: Axis
    watches: tuple[Watch, ...]
    width: int
    block: int
    between: bool


class Shared(NamedTuple):
    """The numbers that every tile of a run receives."""

    values: Values
    dt: Array
    times: Array
    seed: Array
    paths: Array
    floors: Array


class Tile(NamedTuple):
    """The result of a tile. The series are the variables and then, over an axis, their totals.

    Attributes:
        alive: (times,) How many of the tile's paths have not failed.
        mean: The mean of each series over those paths, with shape (times, *shape).
        squares: Their sum of squared deviations from that mean.
        states: Each series on every path, with shape (times, *shape, paths).
        survived: (paths,) At how many of the saved times each path was alive.
        notes: The notes of each watch.
    """

    alive: Array
    mean: State
    squares: State
    states: State
    survived: Array
    notes: tuple[Any, ...]


def series_of(program: Program, times: int) -> tuple[jax.ShapeDtypeStruct, ...]:
    """The shape and precision of each of a tile's `states`."""
    system = program.system
    kinds = [program.plan.dtype] * (len(system.shapes) - system.totals) + ["float64"] * system.totals
    series = list(zip(system.shapes, kinds, strict=True))
    series += [((), kind) for kind in kinds] if program.axis.shape else []
    return tuple(jax.ShapeDtypeStruct((times, *shape, program.width), kind) for shape, kind in series)


def run_tile(program: Program, pairs: Array, shared: Shared, room: State | None = None) -> Tile:
    """Runs the paths of `pairs`. Those with an index of `shared.paths` or more pad the tile and count for nothing.

    `room` holds arrays for the states to overwrite. Fresh ones cost a sixth of a run, in faults on their pages.
    """
    stepper = Stepper(program.system, program.plan, shared.values, shared.dt)
    width, block, watches = program.width, program.block, program.watches
    counted = ((2 * pairs[:, None] + jnp.arange(2)).ravel() < shared.paths)[:width]

    def inputs(steps: Array) -> Any:
        return stepper.ticks(steps), tuple(z[..., :width] for z in stepper.normals(shared.seed, pairs, steps))

    def watched(notes: Any, tick: Any, record: Any, y: State) -> Any:
        return tuple(w.update(n, stepper, tick, record, y, shared.floors) for w, n in zip(watches, notes, strict=True))

    def run_block(carry: Any, target: Array) -> Any:
        first, paths, notes = carry
        given = inputs(first + jnp.arange(block))

        def step(index: Array, state: tuple[Paths, Any]) -> tuple[Paths, Any]:
            tick, z = row_of(given, index)
            paths, record = stepper.advance(state[0], tick, z)
            return paths, watched(state[1], tick, record, paths.y)

        length = jnp.minimum(block, target - first)
        return first + length, *lax.fori_loop(0, length, step, (paths, notes))

    def reach(carry: Any, save: tuple[Array, Array, Array]) -> Any:
        (row, target, time), (running, alive, survived, states) = save, carry
        first, paths, notes = lax.while_loop(lambda c: c[0] < target, lambda c: run_block(c, target), running)
        y = paths.y
        if program.between:
            tick, z = jax.tree.map(lambda part: part[0], inputs(target[None]))
            record = stepper.advance(paths, tick, z)[1]
            y = stepper.within(record, target, time, shared.seed, pairs)
            # Watches see the last saved state, since no step ends there. They never see the others, which would make
            # their notes depend on the choice of saved times.
            seen = watched(notes, tick._replace(h=time - tick.t), record, y)
            notes = jax.tree.map(lambda a, b: jnp.where(time == shared.times[-1], a, b), seen, notes)
        for part in y:
            alive &= (jnp.abs(part) < BLOWN_UP[program.plan.dtype]).all(tuple(range(part.ndim - 1)))
        series = y + axis_totals(program.axis, y)
        states = tuple(lax.dynamic_update_index_in_dim(a, b, row, 0) for a, b in zip(states, series, strict=True))
        return ((first, paths, notes), alive, survived + alive, states), _moments(series, alive)

    paths = stepper.start(width)
    notes = tuple(watch.start(stepper, paths.y, shared.floors) for watch in watches)
    targets = stepper.mesh.step_at(shared.times)
    room = room or tuple(map(jnp.zeros_like, series_of(program, len(targets))))
    start = (jnp.zeros((), targets.dtype), paths, notes), counted, jnp.zeros(width, jnp.int32), room
    saves = jnp.arange(len(targets)), targets, shared.times
    ((_, _, notes), _, survived, states), (alive, mean, squares) = lax.scan(reach, start, saves)
    return Tile(alive, mean, squares, states, survived, notes)


def axis_totals(axis: Axis, y: State) -> State:
    """The total of each variable over the axis, or nothing without one. The path is the last axis."""
    if not axis.shape:
        return ()
    return tuple(axis.total(jnp.moveaxis(part, -1, 0)) if part.ndim > 1 else part for part in y)


def _moments(series: State, alive: Array) -> tuple[Array, State, State]:
    # A product with a vector sums faster than XLA's reduction along the last axis.
    ones = jnp.ones(len(alive))
    number = jnp.where(alive, 1.0, 0.0) @ ones
    mean = tuple(jnp.where(alive, part.astype(float), 0) @ ones / jnp.maximum(number, 1) for part in series)
    squares = tuple(jnp.where(alive, part - m[..., None], 0) ** 2 @ ones for part, m in zip(series, mean, strict=True))
    return number, mean, squares
