"""Why paths of whole individuals could not go on."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxepi.engine.loops.stepper import Paths, Stepper
from jaxepi.engine.observers.observer import Observer, Step, Stop


class FirstFault(NamedTuple):
    """For each path, the code of its first fault or 0, and the end of the step that had it."""

    code: Array
    time: Array


@dataclass(frozen=True)
class Faults(Observer[FirstFault]):
    """Keeps each path's first fault. The path is NaN from then on, so its later faults say nothing."""

    def start(self, stepper: Stepper, paths: Paths) -> FirstFault:
        return FirstFault(jnp.zeros(stepper.normals.width, jnp.int32), jnp.zeros(stepper.normals.width))

    def after_step(self, notes: FirstFault, stepper: Stepper, step: Step) -> FirstFault:
        assert step.record.fault is not None
        known = notes.code > 0
        end = step.tick.t + step.tick.h
        return FirstFault(jnp.where(known, notes.code, step.record.fault), jnp.where(known, notes.time, end))

    def at_stop(self, notes: FirstFault, stepper: Stepper, paths: Paths, stop: Stop) -> tuple[FirstFault, Paths]:
        return notes if stop.partial is None else self.after_step(notes, stepper, stop.partial), paths
