"""What every observer does."""

from abc import ABC, abstractmethod
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.engine.arrays import State
from jaxepi.engine.delays.history import Ring
from jaxepi.engine.loops.stepper import Paths, Record, Stepper, Tick

Notes = TypeVar("Notes")


class Step(NamedTuple):
    """A step that was taken, and the state at its end, after any pulse. After a whole step, the history holds it."""

    tick: Tick
    record: Record
    y: State
    ring: Ring | None = None


class Stop(NamedTuple):
    """A pause of the loop.

    Attributes:
        number: Its place among the stops.
        node: The node that the paths have reached.
        time: Its time.
        last: Whether the run ends here.
        y: The state at its time.
        partial: If that time may lie inside a step, the part of the step that leads to it. The paths stay at `node`.
    """

    number: Array
    node: Array
    time: Array
    last: Array
    y: State
    partial: Step | None


class Observer(ABC, Generic[Notes]):
    """Follows a tile of paths, and keeps notes: any tree of arrays whose shapes never change.

    An observer overrides the hooks that it needs. It need not know how the loop groups or masks its steps. Notes that
    have a row for each step or stop belong on a `Tape`, which spares the loop a pass over all rows.
    """

    @abstractmethod
    def start(self, stepper: Stepper, paths: Paths) -> Notes:
        """The notes at t = 0."""

    def steer(self, notes: Notes, stepper: Stepper, paths: Paths, tick: Tick, dw: State) -> tuple[Notes, State]:
        """Before a step: the notes, and the Brownian increments that the step is to take."""
        return notes, dw

    def after_step(self, notes: Notes, stepper: Stepper, step: Step) -> Notes:
        """The notes after a step."""
        return notes

    def at_stop(self, notes: Notes, stepper: Stepper, paths: Paths, stop: Stop) -> tuple[Notes, Paths]:
        """At a stop: the notes, and the paths that are to go on."""
        return notes, paths

    def reported(self, notes: Notes) -> Notes:
        """What a tile hands back of its last notes."""
        return notes


class Watch(Observer[Notes]):
    """An observer of each step up to the end of a run, with the path as the last axis of its notes.

    It also sees a last stop that lies inside a step. It sees no other such stop, which would make its notes depend on
    the choice of saved times.
    """

    def at_stop(self, notes: Notes, stepper: Stepper, paths: Paths, stop: Stop) -> tuple[Notes, Paths]:
        if stop.partial is None:
            return notes, paths
        seen = self.after_step(notes, stepper, stop.partial)
        return jax.tree.map(lambda new, old: jnp.where(stop.last, new, old), seen, notes), paths
