"""The states at the saved times, and which paths had failed by then."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.engine.arrays import State
from jaxepi.engine.loops.stepper import Paths, Stepper
from jaxepi.engine.loops.tape import Tape
from jaxepi.engine.observers.gauges import Gauges, read_at_stop
from jaxepi.engine.observers.observer import Observer, Stop
from jaxepi.engine.system import System

BLOWN_UP = {"float64": 1e30, "float32": 1e18}
"""A path has failed once a variable is larger than this, or is no number. The square of such a size is still finite."""


class Saved(NamedTuple):
    """The series on every path, with a row for each stop, and at how many stops each path was alive.

    For gauges, it also holds the running totals at the stop before.
    """

    tapes: tuple[Tape, ...]
    survived: Array
    before: State


@dataclass(frozen=True)
class Saving(Observer[Saved]):
    """Saves the series at every stop. They are the variables, over an axis their totals, and what gauges show.

    Attributes:
        like: For each series, the shape (stops, *shape, paths) and the precision.
        counted: Which paths count. The others only pad the tile, and are never alive.
        recycled: An array for each series to overwrite. Without any, the series of one shape and precision share a
            fresh tape, so that a stop writes them all at once.
        gauges: What else to save, or None.
    """

    like: tuple[jax.ShapeDtypeStruct, ...]
    counted: Array
    recycled: State = ()
    gauges: Gauges | None = None

    @property
    def _groups(self) -> list[list[int]]:
        """The series that share each tape."""
        if self.recycled:
            return [[place] for place in range(len(self.like))]
        return [[place for place, own in enumerate(self.like) if own == kind] for kind in dict.fromkeys(self.like)]

    def start(self, stepper: Stepper, paths: Paths) -> Saved:
        def fresh(group: list[int]) -> Array:
            like = self.like[group[0]]
            return jnp.zeros((len(group) * len(like), *like.shape[1:]), like.dtype)

        defers = stepper.plan.cadence.defers_writes
        tapes = tuple(Tape(rows, defers) for rows in self.recycled or map(fresh, self._groups))
        return Saved(tapes, jnp.zeros(len(self.counted), jnp.int32), self._totals(stepper.system, paths.y))

    def _totals(self, system: System, y: State) -> State:
        return y[len(system.shown) - system.totals : len(system.shown)] if self.gauges else ()

    def at_stop(self, notes: Saved, stepper: Stepper, paths: Paths, stop: Stop) -> tuple[Saved, Paths]:
        alive = self.counted & (notes.survived == stop.number)
        for part in stop.y:
            alive &= (jnp.abs(part) < BLOWN_UP[stepper.plan.dtype]).all(tuple(range(part.ndim - 1)))
        shown = stop.y[: len(stepper.system.shown)]
        series = shown + cell_sums(stepper.system, shown)
        if self.gauges:
            series += read_at_stop(self.gauges.shown, self.gauges.reads_past, stepper, paths, stop, notes.before)
        tapes = []
        for tape, group in zip(notes.tapes, self._groups, strict=True):
            for member, place in enumerate(group):
                tape = tape.put(stop.number * len(group) + member, series[place])
            tapes.append(tape)
        return Saved(tuple(tapes), notes.survived + alive, self._totals(stepper.system, stop.y)), paths

    def grouped(self, notes: Saved) -> State:
        """What each tape holds, with the shape (stops, series, *shape, paths)."""
        pairs = zip(notes.tapes, self._groups, strict=True)
        return tuple(tape.rows.reshape(-1, len(group), *tape.rows.shape[1:]) for tape, group in pairs)

    def by_series(self, grouped: State) -> State:
        """An array for each series, from an array of the shape (stops, series, ...) for each tape."""
        pairs = zip(grouped, self._groups, strict=True)
        found = {place: part[:, member] for part, group in pairs for member, place in enumerate(group)}
        return tuple(found[place] for place in range(len(self.like)))


def cell_sums(system: System, y: State) -> State:
    """The total of each variable over the axis, or nothing without one. The path is the last axis."""
    if system.cell_sum is None:
        return ()
    return tuple(system.cell_sum(jnp.moveaxis(part, -1, 0)) if part.ndim > 1 else part for part in y)
