"""Which paths went below zero, and in which step."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.arrays import State, kept_apart
from jaxepi.engine.loops.stepper import Paths, Stepper, evaluate
from jaxepi.engine.observers.observer import Step, Watch

FLOORS = "@floors"
"""The key in the values of the level, for each compartment, below which it counts as negative."""
_BITS = 32


def is_negative(part: Array, floor: Array, undershoot: float) -> Array:
    """For each path, whether a compartment is below its floor anywhere. `undershoot` is that of the axis."""
    return _below_floor(part, floor, undershoot).any(tuple(range(part.ndim - 1)))


def _below_floor(part: Array, floor: Array, undershoot: float) -> Array:
    """The same for each cell of each path."""
    allowed = undershoot * jnp.abs(part).max(tuple(range(part.ndim - 1))) if undershoot else 0
    return part < floor.astype(part.dtype) - allowed


@dataclass(frozen=True)
class Negative(Watch[list[Array]]):
    """Which compartments were ever negative, as bits: one array for 32 compartments costs less than a minimum each.

    Each cell has its own bits until the end of the run, since a reduction at every step would take a quarter of it.
    Until then a word is as wide as a number of the state, so that the vector units need not repack the comparisons.
    """

    undershoot: float

    def start(self, stepper: Stepper, paths: Paths) -> list[Array]:
        floors = stepper.values[FLOORS]
        as_wide = np.dtype(f"u{paths.y[0].dtype.itemsize}")
        words = [jnp.zeros(paths.y[0].shape, as_wide)] * -(-len(floors) // _BITS)
        return self._marked(words, paths.y, floors)

    def after_step(self, notes: list[Array], stepper: Stepper, step: Step) -> list[Array]:
        return self._marked(list(notes), step.y, stepper.values[FLOORS])

    def reported(self, notes: list[Array]) -> list[Array]:
        return [jnp.bitwise_or.reduce(word.astype(jnp.uint32).reshape(-1, word.shape[-1])) for word in notes]

    def _marked(self, words: list[Array], y: State, floors: Array) -> list[Array]:
        for index in range(len(floors)):
            word, bit = divmod(index, _BITS)
            below = _below_floor(y[index], floors[index], self.undershoot)
            words[word] |= jnp.where(below, np.array(1 << bit, words[word].dtype), 0)
        return words

    @staticmethod
    def unpack(words: list[np.ndarray], compartments: int) -> np.ndarray:
        """The notes as booleans of shape (compartments, paths)."""
        return np.array([(words[index // _BITS] >> index % _BITS & 1).astype(bool) for index in range(compartments)])


class Crossing(NamedTuple):
    """The step in which a compartment first went negative.

    Attributes:
        time: Its end, or infinity if there was none.
        y: The state at its start.
        lagged: The delayed values there.
        end: The state at its end, before any pulse at a given time.
        environment: What the drivers added to the values.
    """

    time: Array
    y: State
    lagged: State
    end: State
    environment: Mapping[str, Array]


@dataclass(frozen=True)
class Crossings(Watch[Crossing]):
    """The Crossing of each of some compartments. It is slow, and is run only on paths known to go negative.

    The compartments are the first axis of the notes. With arrays for each, a large model would take minutes to compile.
    """

    compartments: tuple[int, ...]
    undershoot: float

    def start(self, stepper: Stepper, paths: Paths) -> Crossing:
        y = paths.y
        rest = y, stepper.system.steady_reads(y), y, stepper.environment(paths)
        return jax.vmap(lambda below: Crossing(jnp.where(below, 0.0, jnp.inf), *rest))(self._below(stepper, y))

    def after_step(self, notes: Crossing, stepper: Stepper, step: Step) -> Crossing:
        polynomial, lagged, environment, *_ = step.record
        this = Crossing(step.tick.t + step.tick.h, polynomial[0], lagged, evaluate(polynomial, 1), environment)

        def noted(first: Array, known: Crossing) -> Crossing:
            return jax.tree.map(lambda new, old: jnp.where(first, new, old), this, known)

        return jax.vmap(noted)(kept_apart(lambda: jnp.isinf(notes.time) & self._below(stepper, step.y)), notes)

    def _below(self, stepper: Stepper, y: State) -> Array:
        floors = stepper.values[FLOORS]
        return jnp.stack([is_negative(y[index], floors[index], self.undershoot) for index in self.compartments])
