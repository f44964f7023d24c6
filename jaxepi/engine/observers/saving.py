"""The states at the saved times, and which paths had failed by then."""

import functools
import operator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.engine.arrays import Shape, State, kept_apart, sum_by_path
from jaxepi.engine.loops.stepper import Paths, Stepper
from jaxepi.engine.loops.tape import Tape
from jaxepi.engine.observers.gauges import Gauges, read_at_stop
from jaxepi.engine.observers.moments import Moments, moments_row, row_length, unpacked
from jaxepi.engine.observers.observer import Observer, Stop
from jaxepi.engine.system import System

BLOWN_UP = {"float64": 1e30, "float32": 1e18}
"""A path has failed once a variable is larger than this, or is no number. The square of such a size is still finite."""


class Saved(NamedTuple):
    """The series on every path, with a row for each stop, and at how many stops each path was alive.

    For gauges, it also holds the running totals at the stop before. `moments` is None if they are left to the end.
    """

    tapes: tuple[Tape, ...]
    survived: Array
    before: State
    moments: Tape | None


@dataclass(frozen=True)
class Saving(Observer[Saved]):
    """Saves the series at every stop. They are the variables, over an axis their totals, and what gauges show.

    Attributes:
        like: For each series, the shape (stops, *shape, paths) and the precision.
        counted: Which paths count. The others only pad the tile, and are never alive.
        recycled: An array for each series to overwrite. Without any, the series of one shape and precision share a
            fresh tape, so that a stop writes them all at once.
        gauges: What else to save, or None.
        at_the_end: Whether the moments of all stops are computed together from the tapes, and not at each stop.
        wanted: Whether anyone reads the tapes. If not, every stop overwrites their first row, which stays in the cache.
    """

    like: tuple[jax.ShapeDtypeStruct, ...]
    counted: Array
    recycled: State = ()
    gauges: Gauges | None = None
    at_the_end: bool = False
    wanted: Array | bool = True

    @property
    def _shapes(self) -> tuple[Shape, ...]:
        return tuple(like.shape[1:-1] for like in self.like)

    @property
    def _groups(self) -> list[list[int]]:
        """The series that share each tape."""
        if self.recycled:
            return [[place] for place in range(len(self.like))]
        return [[place for place, like in enumerate(self.like) if like == kind] for kind in dict.fromkeys(self.like)]

    def start(self, stepper: Stepper, paths: Paths) -> Saved:
        def fresh(group: list[int]) -> Array:
            like = self.like[group[0]]
            return jnp.zeros((len(group) * len(like), *like.shape[1:]), like.dtype)

        defers = stepper.plan.cadence.defers_writes
        tapes = tuple(Tape(rows, defers) for rows in self.recycled or map(fresh, self._groups))
        moments = None if self.at_the_end else Tape(jnp.zeros((len(self.like[0]), row_length(self._shapes))), defers)
        return Saved(tapes, jnp.zeros(len(self.counted), jnp.int32), self._totals(stepper.system, paths.y), moments)

    def _totals(self, system: System, y: State) -> State:
        return y[len(system.shown) - system.totals : len(system.shown)] if self.gauges else ()

    def at_stop(self, notes: Saved, stepper: Stepper, paths: Paths, stop: Stop) -> tuple[Saved, Paths]:
        so_far = self.counted & (notes.survived == stop.number)
        alive = kept_apart(lambda: so_far & ~_blown_up(stop.y, BLOWN_UP[stepper.plan.dtype]))
        shown = stop.y[: len(stepper.system.shown)]
        series = shown + _cell_sums(stepper.system, shown)
        if self.gauges:
            series += read_at_stop(self.gauges.shown, self.gauges.reads_past, stepper, paths, stop, notes.before)
        row = stop.number if self.at_the_end else jnp.where(self.wanted, stop.number, 0)
        tapes = []
        for tape, group in zip(notes.tapes, self._groups, strict=True):
            for member, place in enumerate(group):
                tape = tape.put(row * len(group) + member, series[place])
            tapes.append(tape)
        moments = notes.moments and notes.moments.put(stop.number, moments_row(series, alive))
        return Saved(tuple(tapes), notes.survived + alive, self._totals(stepper.system, stop.y), moments), paths

    def series(self, notes: Saved) -> State:
        """Each series, with the shape (stops, *shape, paths)."""
        found: dict[int, Array] = {}
        for tape, group in zip(notes.tapes, self._groups, strict=True):
            found |= {place: tape.rows[member :: len(group)] for member, place in enumerate(group)}
        return tuple(found[place] for place in range(len(self.like)))

    def moments(self, notes: Saved) -> Moments:
        """The moments of the series at every stop."""
        if notes.moments is not None:
            return unpacked(notes.moments.rows, self._shapes)
        alive = jnp.arange(len(self.like[0]))[:, None] < notes.survived
        return unpacked(jax.vmap(moments_row)(self.series(notes), alive), self._shapes)


def _blown_up(y: State, limit: float) -> Array:
    """For each path, whether some variable is beyond the limit or is no number. One shape takes one reduction."""
    by_shape: dict[Shape, Array] = {}
    for part in y:
        by_shape[part.shape] = by_shape.get(part.shape, False) | ~(jnp.abs(part) < limit)
    return functools.reduce(
        operator.or_, (beyond.reshape(-1, beyond.shape[-1]).any(axis=0) for beyond in by_shape.values())
    )


def _cell_sums(system: System, y: State) -> State:
    """The total of each variable over the axis, or nothing without one. The path is the last axis."""
    weights = system.cell_weights
    if weights is None:
        return ()
    return tuple(sum_by_path(part * weights[..., None].astype(part.dtype)) if part.ndim > 1 else part for part in y)
