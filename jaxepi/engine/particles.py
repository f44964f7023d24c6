"""A bootstrap particle filter, whose particles are a tile of paths with their histories.

Resampling has no derivative of its own. Each survivor keeps the derivative of its parent's log-weight, which makes
the gradient of the log-likelihood a consistent estimate of the score (Ścibior and Wood, 2021).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxepi.engine import noise
from jaxepi.engine.stepper import Paths, Stepper, Tick, in_blocks, take_paths
from jaxepi.model.system import Array, State

Weigh = Callable[[Array, State, Any], tuple[Array, Any, Array]]
"""`(row, y, memory) -> (log-weights, memory, predictions)`, with the particle as the last axis of each."""

_BLOCK = 8


def run_filter(
    stepper: Stepper, times: Array, weigh: Weigh, memory: Any, particles: int, seed: Array
) -> tuple[Array, Array, Array]:
    """At each time, the log-likelihood that its observations add, and the mean and sd of the predictions before them.

    An observation is taken at the node nearest to its time.
    """
    pairs, seed = jnp.arange(particles // 2), jnp.asarray(seed).astype(jnp.uint32)

    def inputs(steps: Array) -> tuple[Tick, State]:
        return stepper.ticks(steps), stepper.normals(seed, pairs, steps)

    def step(paths: Paths, tick: Tick, z: State) -> Paths:
        return stepper.advance(paths, tick, z)[0]

    def observe(carry: Any, given: tuple[Array, Array]) -> tuple[Any, Any]:
        (node, paths, memory, inherited), (row, target) = carry, given
        paths = in_blocks(inputs, step, node, target, _BLOCK, paths)
        log_weights, memory, predicted = weigh(row, paths.y, memory)
        sound = jnp.isfinite(log_weights)
        log_weights = jnp.where(sound, log_weights + inherited, -jnp.inf)
        gained = jax.nn.logsumexp(log_weights) - jnp.log(particles)

        offset = noise.uniform(noise.threefry(seed, noise.RESAMPLING, row.astype(jnp.uint32), jnp.uint32(0))[0])
        edges = jnp.cumsum(jax.nn.softmax(lax.stop_gradient(log_weights)))
        parents = jnp.searchsorted(edges, edges[-1] * (jnp.arange(particles) + offset) / particles)
        paths, memory, kept = take_paths((paths, memory, log_weights - gained), parents)
        moments = jnp.mean(predicted, axis=-1, where=sound), jnp.std(predicted, axis=-1, where=sound)
        return (target, paths, memory, kept - lax.stop_gradient(kept)), (gained, *lax.stop_gradient(moments))

    holding = stepper.mesh.step_at(times)
    targets = holding + (stepper.mesh.fraction(holding, times) > 0.5)
    start = jnp.zeros((), targets.dtype), stepper.start(particles), memory, jnp.zeros(particles)
    return lax.scan(observe, start, (jnp.arange(len(times)), targets))[1]
