"""A bootstrap particle filter, whose particles are a tile of paths with their histories.

Resampling has no derivative of its own. Each survivor keeps the derivative of its parent's log-weight, which makes
the gradient of the log-likelihood a consistent estimate of the score (Ścibior and Wood, 2021). Nor has a switch of
regime or a firing, so each particle also keeps the derivative of their log-probabilities.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.engine.arrays import State, take_paths
from jaxepi.engine.loops.stepper import Paths, Stepper
from jaxepi.engine.observers.observer import Observer, Step, Stop
from jaxepi.engine.observers.resampling import systematic_parents
from jaxepi.engine.values import Values

Weigh = Callable[[Array, State, Values, Any], tuple[Array, Any, Array]]
"""`(row, y, environment, memory) -> (log-weights, memory, predictions)`, with the particle as the last axis of each."""


class Filtered(NamedTuple):
    """For each row of the data.

    Attributes:
        gained: The log-likelihood that it adds.
        mean: The mean of the predictions before it.
        sd: Their standard deviation.
        failed: Whether a particle had become NaN since the row before.
    """

    gained: Array
    mean: Array
    sd: Array
    failed: Array


class FilterNotes(NamedTuple):
    """`inherited` is zero, and carries the derivative of each particle's past log-weights."""

    memory: Any
    inherited: Array
    filtered: Filtered


@dataclass(frozen=True)
class ParticleFilter(Observer[FilterNotes]):
    """Weighs and resamples the paths at every stop, which is one row of the data.

    Attributes:
        weigh: Compares the particles with a row.
        memory: What each particle remembers for `weigh` at the start.
        rows: The number of rows.
        columns: The number of predictions in a row.
    """

    weigh: Weigh
    memory: Any
    rows: int
    columns: int

    def start(self, stepper: Stepper, paths: Paths) -> FilterNotes:
        table = jnp.zeros((self.rows, self.columns))
        nothing = Filtered(jnp.zeros(self.rows), table, table, jnp.zeros(self.rows, bool))
        return FilterNotes(self.memory, jnp.zeros(stepper.normals.width), nothing)

    def after_step(self, notes: FilterNotes, stepper: Stepper, step: Step) -> FilterNotes:
        ratio = step.record.log_ratio
        return notes if ratio is None else notes._replace(inherited=notes.inherited + ratio)

    def at_stop(self, notes: FilterNotes, stepper: Stepper, paths: Paths, stop: Stop) -> tuple[FilterNotes, Paths]:
        log_weights, memory, predicted = self.weigh(stop.number, paths.y, stepper.environment(paths), notes.memory)
        sound = jnp.isfinite(log_weights)
        log_weights = jnp.where(sound, log_weights + notes.inherited, -jnp.inf)
        gained = jax.nn.logsumexp(log_weights) - jnp.log(len(log_weights))
        moments = jnp.mean(predicted, axis=-1, where=sound), jnp.std(predicted, axis=-1, where=sound)
        row = Filtered(gained, *lax.stop_gradient(moments), failed=jnp.isnan(sum(map(jnp.sum, paths.y))))
        filtered = jax.tree.map(lambda table, new: table.at[stop.number].set(new), notes.filtered, row)

        weights = jax.nn.softmax(lax.stop_gradient(log_weights))
        parents = systematic_parents(weights[None], 1 - stepper.normals.offsets(stop.number, 0)[None].astype(float))
        paths, memory, kept = take_paths((paths, memory, log_weights - gained), parents)
        return FilterNotes(memory, kept - lax.stop_gradient(kept), filtered), paths
