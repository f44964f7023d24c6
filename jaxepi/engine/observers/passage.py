"""First-passage times."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxepi.engine.arrays import State, across
from jaxepi.engine.loops.stepper import Paths, Stepper
from jaxepi.engine.observers.observer import Step, Watch
from jaxepi.engine.values import Values

Condition = Callable[[Array, State, Values], Array]
"""A function of `(t, y, values)` for one path. Over an axis, it holds if it holds anywhere."""


@dataclass(frozen=True)
class Passage(Watch[Array]):
    """The first node at which a condition holds, or infinity. Where the plan marks it, the first event."""

    condition: Condition

    def start(self, stepper: Stepper, paths: Paths) -> Array:
        return jnp.where(self._holds(stepper, jnp.zeros(()), paths.y, stepper.environment(paths)), 0.0, jnp.inf)

    def after_step(self, notes: Array, stepper: Stepper, step: Step) -> Array:
        end = step.tick.t + step.tick.h
        notes = notes if step.record.marked is None else jnp.minimum(notes, step.record.marked)
        return jnp.where(self._holds(stepper, end, step.y, step.record.environment), jnp.minimum(notes, end), notes)

    def _holds(self, stepper: Stepper, t: Array, y: State, environment: Values) -> Array:
        return across(lambda y, around: jnp.any(self.condition(t, y, stepper.values | around)))(y, environment)
