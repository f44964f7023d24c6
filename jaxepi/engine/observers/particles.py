"""A bootstrap particle filter, whose particles are a tile of paths with their histories."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.arrays import State, Vector, blank_rows, take_paths, with_row
from jaxepi.engine.loops.stepper import Paths, Stepper
from jaxepi.engine.observers.observer import Observer, Stop
from jaxepi.engine.observers.resampling import systematic_parents
from jaxepi.engine.values import Values

Memory = list[State]
"""What each particle remembers from one row of the data to the next."""
Weigh = Callable[[Array, State, Values, Memory], tuple[Array, Memory, Array]]
"""`(row, y, environment, memory) -> (log-weights, memory, predictions)`, with the particle as the last axis of each."""
Show = Callable[[Array, State, Values], Array]
"""`(row, y, environment) -> (quantities, particles)`."""


class Filtered(NamedTuple, Generic[Vector]):
    """For each row of the data.

    Attributes:
        gained: The log-likelihood that it adds.
        effective: The effective number of particles under its weights.
        mean: The mean of the predictions before it.
        sd: Their standard deviation.
        failed: The share of the particles that had become NaN since the row before.
        shown: (quantities, sample) Some particles after it, evenly spaced among all.
    """

    gained: Vector
    effective: Vector
    mean: Vector
    sd: Vector
    failed: Vector
    shown: Vector


class FilterNotes(NamedTuple):
    """What the particles remember, and the rows so far."""

    memory: Memory
    filtered: Filtered[Array]


def evenly_among(particles: int, sample: int) -> Array:
    """The places of a sample. Resampling keeps the particles in the order of their parents, so it is systematic too."""
    return jnp.asarray((np.arange(sample) + 0.5) * particles // sample, int)


@dataclass(frozen=True)
class ParticleFilter(Observer[FilterNotes]):
    """Weighs and resamples the paths at every stop, which is one row of the data.

    Attributes:
        weigh: Compares the particles with a row.
        memory: What each particle remembers for `weigh` at the start.
        rows: The number of rows.
        show: What is kept of a sample of the particles.
        sample: The size of that sample.
    """

    weigh: Weigh
    memory: Memory
    rows: int
    show: Show
    sample: int

    def start(self, stepper: Stepper, paths: Paths) -> FilterNotes:
        def any_row() -> Filtered[Array]:
            return self._row(jnp.zeros((), int), stepper, paths, paths.y, self.memory)[0]

        return FilterNotes(self.memory, blank_rows(self.rows, jax.eval_shape(any_row)))

    def at_stop(self, notes: FilterNotes, stepper: Stepper, paths: Paths, stop: Stop) -> tuple[FilterNotes, Paths]:
        row, memory, parents = self._row(stop.number, stepper, paths, stop.y, notes.memory)
        paths, memory = take_paths((paths, memory), parents)
        return FilterNotes(memory, with_row(notes.filtered, stop.number, row)), paths

    def _row(
        self, number: Array, stepper: Stepper, paths: Paths, y: State, memory: Memory
    ) -> tuple[Filtered[Array], Memory, Array]:
        """One row's record, the memory after it, and the parent of each particle."""
        environment = stepper.environment(paths)
        log_weights, memory, predicted = self.weigh(number, y, environment, memory)
        has_failed = jnp.isnan(log_weights + predicted.sum(axis=0))
        log_weights = jnp.where(has_failed, -jnp.inf, log_weights)
        heaviest = log_weights.max()
        weights = jnp.exp(log_weights - heaviest)
        parents = systematic_parents(weights[None], 1 - stepper.normals.offsets(number, 0)[None].astype(float))
        sample = parents[evenly_among(len(parents), self.sample)]
        row = Filtered(
            gained=heaviest + jnp.log(weights.mean()),
            effective=weights.sum() ** 2 / (weights**2).sum(),
            mean=jnp.mean(predicted, axis=-1, where=~has_failed),
            sd=jnp.std(predicted, axis=-1, where=~has_failed),
            failed=has_failed.mean(),
            shown=self.show(number, *take_paths((y, environment), sample)),
        )
        return row, memory, parents


@dataclass(frozen=True)
class Predictions(Observer[tuple[Memory, Array]]):
    """Keeps every path's predictions for the rows from `first` on, which have no data yet."""

    weigh: Weigh
    memory: Memory
    first: int
    rows: int

    def start(self, stepper: Stepper, paths: Paths) -> tuple[Memory, Array]:
        one_row = jax.eval_shape(self.weigh, self.first, paths.y, stepper.environment(paths), self.memory)[2]
        return self.memory, blank_rows(self.rows, one_row)

    def at_stop(
        self, notes: tuple[Memory, Array], stepper: Stepper, paths: Paths, stop: Stop
    ) -> tuple[tuple[Memory, Array], Paths]:
        _, memory, predicted = self.weigh(self.first + stop.number, stop.y, stepper.environment(paths), notes[0])
        return (memory, with_row(notes[1], stop.number, predicted)), paths
