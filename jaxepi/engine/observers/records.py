"""The steps that hold some times, kept so that a path can be evaluated there afterwards."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.engine.arrays import blank_rows, row_of
from jaxepi.engine.loops.mesh import at_most
from jaxepi.engine.loops.stepper import Paths, Record, Stepper
from jaxepi.engine.loops.tape import Tape
from jaxepi.engine.observers.observer import Observer, Step


@dataclass(frozen=True)
class Records(Observer[list[Tape]]):
    """Keeps the Record of chosen steps. It needs no stops, so the loop has one length wherever the times lie.

    A step is kept in the row of the first time that it holds, and every other step in one spare row.

    Attributes:
        holding: The step that holds each time.
        rows: The row of each step of the run.
        like: The shapes of a Record.
    """

    holding: Array
    rows: Array
    like: Any

    @staticmethod
    def at(stepper: Stepper, paths: Paths, times: Array, steps: int) -> "Records":
        """The observer for these times, which lie within the first `steps` steps."""
        holding = stepper.mesh.step_at(times)
        every = jnp.arange(steps + 1)
        first = at_most(holding, every - 1)
        rows = jnp.where(holding[jnp.minimum(first, len(times) - 1)] == every, first, len(times))
        return Records(holding, rows.at[steps].set(len(times)), stepper.record_like(paths))

    def start(self, stepper: Stepper, paths: Paths) -> list[Tape]:
        defers = stepper.plan.cadence.defers_writes
        return [Tape(rows, defers) for rows in jax.tree.leaves(blank_rows(len(self.holding) + 1, self.like))]

    def after_step(self, notes: list[Tape], stepper: Stepper, step: Step) -> list[Tape]:
        # A step beyond the run finds the last entry, which is the spare row.
        row = row_of(self.rows, step.tick.step)
        parts = jax.tree.leaves(step.record._replace(log_ratio=None))
        return [tape.put(row, part) for tape, part in zip(notes, parts, strict=True)]

    def kept(self, notes: list[Tape]) -> Record:
        """The Record for each time, along a first axis."""
        rows = self.rows.take(self.holding, mode="clip")
        return jax.tree.unflatten(jax.tree.structure(self.like), [tape.rows[rows] for tape in notes])
