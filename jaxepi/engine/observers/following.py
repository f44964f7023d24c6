"""Reads gauges along an adaptive solve."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.engine.arrays import State, row_of
from jaxepi.engine.loops.adaptive import Follower, Problem, Solve
from jaxepi.engine.loops.peaks import Peaks, raised_within
from jaxepi.engine.loops.pieces import Piece
from jaxepi.engine.observers.extremes import Reached
from jaxepi.engine.observers.gauges import Gauges


class Followed(NamedTuple):
    """The peaks so far, and at each saved time the whole state and the delayed values."""

    peaks: Peaks
    y: State
    lagged: State


@dataclass(frozen=True)
class Following(Follower):
    """Searches each step for the peaks of this many signals, and keeps what the other gauges need."""

    gauges: Gauges
    signals: int

    def start(self, problem: Problem) -> Followed:
        y = tuple(jnp.full((len(problem.times), *shape), jnp.nan) for shape in problem.system.shapes)
        return Followed(Peaks.none((self.signals,)), y, problem.system.steady_reads(y))

    def after_step(self, problem: Problem, now: Solve, piece: Piece, keep: Array, saved: Array, y: Array) -> Followed:
        def arguments(t: Array, y: Array) -> tuple[Array, State, State]:
            t, state, lagged = problem.arguments(now, piece, t, y)
            return t, state, lagged if self.gauges.reads_past else problem.system.steady_reads(state)

        def signals(fraction: Array) -> Array:
            return self.gauges.signals(*arguments(*piece.at(fraction)), problem.values)

        def written(rows: Array, row: Array) -> Array:
            return rows.at[now.saves].set(jnp.where(saved, row, jnp.nan))

        peaks = raised_within(now.notes.peaks, signals, piece.start, piece.length, keep)
        return Followed(peaks, *jax.tree.map(written, now.notes[1:], arguments(piece.start + piece.length, y)[1:]))

    def shown(self, problem: Problem, notes: Followed) -> State:
        """(times, *shape) Each series, from the notes of a solve that has ended."""
        end = len(problem.system.shown)
        totals = notes.y[end - problem.system.totals : end]
        before = tuple(jnp.concatenate([jnp.zeros_like(rows[:1]), rows[:-1]]) for rows in totals)

        def at(row: tuple[Array, State, State, State]) -> State:
            return self.gauges.shown(*row[:3], problem.values, row[3])

        return lax.map(at, (problem.times, notes.y, notes.lagged, before)) if self.gauges.shapes else ()

    def reached(self, problem: Problem, notes: Followed) -> Reached:
        """The peaks and the final values, with a last axis for the one path."""
        last = row_of((problem.times, notes.y, notes.lagged), len(problem.times) - 1)
        found = Reached(notes.peaks, self.gauges.finals(*last, problem.values))
        return jax.tree.map(lambda part: part[:, None], found)
