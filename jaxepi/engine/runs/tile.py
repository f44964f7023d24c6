"""One tile of paths from start to end, with its summaries at the saved times."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxepi.engine.arrays import State
from jaxepi.engine.drivers.normals import Normals
from jaxepi.engine.individuals.stepper import stepper_for
from jaxepi.engine.layout import Tiling
from jaxepi.engine.loops.fixed import Loop
from jaxepi.engine.loops.plan import Plan
from jaxepi.engine.loops.stops import Stops
from jaxepi.engine.observers.gauges import Gauges
from jaxepi.engine.observers.observer import Observer
from jaxepi.engine.observers.saving import Saving
from jaxepi.engine.system import System
from jaxepi.engine.values import Sets


@dataclass(frozen=True)
class TileProgram:
    """What a tile is compiled for.

    Attributes:
        system: The equations.
        plan: The scheme and the sizes.
        tiling: The paths in a tile, and what it hands back.
        observers: What follows the paths, beside the saving. The last axis of their notes is the path.
        inside_steps: Whether a saved time may fall inside a step.
        gauges: What to save after the other series, or None.
    """

    system: System
    plan: Plan
    tiling: Tiling
    observers: tuple[Observer[Any], ...]
    inside_steps: bool
    gauges: Gauges | None = None

    @property
    def pairs(self) -> int:
        """The pairs of paths in a tile."""
        return max(1, self.tiling.width // 2)

    @property
    def tile(self) -> tuple[int, int]:
        """The cells and the paths of a tile."""
        return self.system.cells, self.tiling.width

    def series(self, times: int) -> tuple[jax.ShapeDtypeStruct, ...]:
        """The shape and precision of each series on every path."""
        dtypes = self.system.dtypes(self.plan.dtype)[: len(self.system.shown)]
        series = list(zip(self.system.shown, dtypes, strict=True))
        series += [((), dtype) for dtype in dtypes] if self.system.cell_weights is not None else []
        series += [(shape, "float64") for shape in self.gauges.shapes] if self.gauges else []
        return tuple(jax.ShapeDtypeStruct((times, *shape, self.tiling.width), dtype) for shape, dtype in series)


class TileInputs(NamedTuple):
    """The numbers that every tile of a run receives.

    `values` is a single row, and `paths` counts the whole run's. If only the states of the first `kept` paths are
    wanted, those that a later tile hands back mean nothing.
    """

    values: Sets
    dt: ArrayLike
    times: ArrayLike
    seed: ArrayLike
    paths: ArrayLike
    kept: ArrayLike | None = None


class Tile(NamedTuple):
    """The result of a tile. The series are the variables and then, over an axis, their totals.

    Attributes:
        alive: (times,) How many of the tile's paths have not failed.
        mean: The mean of each series over those paths, with shape (times, *shape).
        squares: Their sum of squared deviations from that mean.
        states: Each series on the paths that are handed back, with shape (times, *shape, paths).
        survived: (paths,) At how many of the saved times each path was alive.
        notes: The notes of each observer.
    """

    alive: Array
    mean: State
    squares: State
    states: State
    survived: Array
    notes: tuple[Any, ...]

    def living_series(self) -> State:
        """(times, paths) Each variable, or over an axis its total, with NaN from a path's failure on."""
        alive = jnp.arange(len(self.alive))[:, None] < self.survived
        return tuple(jnp.where(alive, part, jnp.nan) for part in self.states if part.ndim == 2)


def run_tile(
    program: TileProgram, pairs: Array, given: TileInputs, recycled: State = (), normals: Normals | None = None
) -> Tile:
    """Runs the paths of `pairs`. Those with an index of `given.paths` or more pad the tile and count for nothing.

    `recycled` holds arrays for the states to overwrite, and `normals` takes the place of the seed's own.
    """
    tiling = program.tiling
    times = jnp.asarray(given.times)
    normals = normals or Normals(program.plan.sampler, given.seed, pairs, tiling.width)
    stepper = stepper_for(program.system, program.plan, given.values.named(), given.dt, normals)
    counted = ((2 * pairs[:, None] + jnp.arange(2)).ravel() < given.paths)[: tiling.width]
    wanted = given.kept is None or 2 * pairs[0] < given.kept
    saving = Saving(program.series(len(times)), counted, recycled, program.gauges, tiling.summarises_last, wanted)
    nodes = stepper.mesh.step_at(times)
    stops = Stops(len(times), nodes.__getitem__, times.__getitem__ if program.inside_steps else None, times.__getitem__)

    loop = Loop(stepper, (saving, *program.observers))
    saved, *notes = loop.through(stops, loop.start(stepper.start())).notes
    states = tuple(part[..., : tiling.returned] for part in saving.series(saved))
    reports = tuple(observer.reported(kept) for observer, kept in zip(program.observers, notes, strict=True))
    return Tile(*saving.moments(saved), states, saved.survived, reports)
