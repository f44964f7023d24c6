"""What is followed at every step of every path. A watch is hashable, since it is part of a compiled program."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.engine.stepper import Record, Stepper, Tick, across, evaluate
from jaxepi.model.system import Array, State, Values


class Watch(Protocol):
    """Keeps a note for each path, in arrays whose last axis is the path."""

    def start(self, stepper: Stepper, y: State, floors: Array) -> Any:
        """The notes at t = 0. `floors` holds for each compartment the level below which it counts as negative."""

    def update(self, notes: Any, stepper: Stepper, tick: Tick, record: Record, y: State, floors: Array) -> Any:
        """The notes after a step that ended in `y`."""


def is_negative(part: Array, floor: Array, undershoot: float) -> Array:
    """For each path, whether a compartment is below its floor anywhere."""
    axes = tuple(range(part.ndim - 1))
    return part.min(axes) < floor.astype(part.dtype) - (undershoot * jnp.abs(part).max(axes) if undershoot else 0)


@dataclass(frozen=True)
class Negative:
    """Which compartments were ever negative, as bits: one array for 32 compartments costs less than a minimum each."""

    undershoot: float

    def start(self, stepper: Stepper, y: State, floors: Array) -> list[Array]:
        return self._marked([jnp.zeros(y[0].shape[-1], jnp.uint32)] * -(-len(floors) // 32), y, floors)

    def update(self, notes: Any, stepper: Stepper, tick: Tick, record: Record, y: State, floors: Array) -> list[Array]:
        return self._marked(list(notes), y, floors)

    def _marked(self, words: list[Array], y: State, floors: Array) -> list[Array]:
        for index in range(len(floors)):
            bit = np.uint32(1 << index % 32)
            words[index // 32] |= jnp.where(is_negative(y[index], floors[index], self.undershoot), bit, np.uint32(0))
        return words

    @staticmethod
    def unpack(words: list[np.ndarray], compartments: int) -> np.ndarray:
        """The notes as booleans of shape (compartments, paths)."""
        return np.array([(words[index // 32] >> index % 32 & 1).astype(bool) for index in range(compartments)])


@dataclass(frozen=True)
class Passage:
    """The first node at which `condition(t, y, values)` holds, or infinity."""

    condition: Callable[[Array, State, Values], Array]

    def start(self, stepper: Stepper, y: State, floors: Array) -> Array:
        return jnp.where(self._holds(stepper, 0.0, y), 0.0, jnp.inf)

    def update(self, notes: Array, stepper: Stepper, tick: Tick, record: Record, y: State, floors: Array) -> Array:
        t = tick.t + tick.h
        return jnp.where(self._holds(stepper, t, y), jnp.minimum(notes, t), notes)

    def _holds(self, stepper: Stepper, t: Array, y: State) -> Array:
        return across(lambda y: jnp.any(self.condition(t, y, stepper.values)))(y)


class Crossing(NamedTuple):
    """The step in which a compartment first went negative: its start, and the state at its end before any pulse."""

    time: Array
    start: Array
    y: State
    lagged: State
    end: State


@dataclass(frozen=True)
class Crossings:
    """The Crossing of each of some compartments. It is slow, and is run only on paths known to go negative."""

    compartments: tuple[int, ...]
    undershoot: float

    def start(self, stepper: Stepper, y: State, floors: Array) -> list[Crossing]:
        lagged = tuple(y[read.variable] for read in stepper.system.reads)
        times = (jnp.where(is_negative(y[i], floors[i], self.undershoot), 0.0, jnp.inf) for i in self.compartments)
        return [Crossing(time, jnp.zeros_like(time), y, lagged, y) for time in times]

    def update(self, notes: Any, stepper: Stepper, tick: Tick, record: Record, y: State, floors: Array) -> Any:
        def noted(index: int, old: Crossing) -> Crossing:
            now = jnp.isinf(old.time) & is_negative(y[index], floors[index], self.undershoot)
            new = Crossing(tick.t + tick.h, tick.t, record.polynomial[0], record.lagged, evaluate(record.polynomial, 1))
            return jax.tree.map(lambda a, b: jnp.where(now, a, b), new, old)

        return [noted(index, old) for index, old in zip(self.compartments, notes, strict=True)]
