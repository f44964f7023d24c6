"""Whole paths at chosen times, as a pure function that `jit`, `vmap` and `grad` accept."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxepi.engine.events import event_count
from jaxepi.engine.mesh import Plan
from jaxepi.engine.stepper import Paths, Record, Stepper
from jaxepi.model.system import Array, State, System, Values

_TILE = 1024
_STORED_STEPS = 2**22
"""Beyond this many scalars over all steps, the backward pass recomputes blocks of steps instead of storing them."""


def trajectory(
    system: System,
    plan: Plan,
    values: Values,
    dt: Array,
    times: Array,
    grid_steps: int,
    seed: Array = 0,
    pairs: Array | None = None,
) -> State:
    """Each variable at `times`, with shape (times, *shape, paths).

    Args:
        system: The equations.
        plan: It must allow for the delays and pulses in `values`.
        values: The parameters and initial values.
        dt: The step.
        times: When to save, in increasing order.
        grid_steps: How many steps of length dt reach beyond the last time.
        seed: The seed of the noise.
        pairs: Which pairs of paths to run; pair k holds paths 2k and 2k + 1. None runs path 0 alone.
    """
    stepper = Stepper(system, plan, values, dt)
    width, pairs = (1, jnp.zeros(1, int)) if pairs is None else (2 * len(pairs), pairs)
    total = grid_steps + stepper.mesh.size
    recompute = total * width * system.size > _STORED_STEPS
    length = math.isqrt(total) if recompute else total
    holding = stepper.mesh.step_at(times)

    def step(paths: Paths, given: Any) -> tuple[Paths, Record]:
        return stepper.advance(paths, *given)

    def block(carry: tuple[Paths, Record | None], first: Array) -> tuple[tuple[Paths, Record], None]:
        steps = first + jnp.arange(length)
        z = tuple(part[..., :width] for part in stepper.normals(seed, pairs, steps))
        # Storing a step's inputs and redoing its arithmetic costs less than storing every intermediate array.
        paths, records = lax.scan(jax.checkpoint(step, prevent_cse=False), carry[0], (stepper.ticks(steps), z))
        found = jax.tree.map(lambda part: part[jnp.clip(holding - first, 0, length - 1)], records)
        if carry[1] is not None:
            new = holding >= first
            found = jax.tree.map(lambda a, b: jnp.where(new.reshape(-1, *[1] * (a.ndim - 1)), a, b), found, carry[1])
        return (paths, found), None

    start = stepper.start(width)
    if recompute:
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: block((start, None), jnp.array(0))[0][1]))
        (_, records), _ = lax.scan(
            jax.checkpoint(block, prevent_cse=False), (start, blank), jnp.arange(0, total, length)
        )
    else:
        (_, records), _ = block((start, None), jnp.array(0))
    return jax.vmap(stepper.within, (0, 0, 0, None, None))(records, holding, times, seed, pairs)


def ensemble_trajectory(
    system: System, plan: Plan, values: Values, dt: Array, times: Array, grid_steps: int, seed: Array, paths: int
) -> State:
    """`trajectory` for the first `paths` paths. A CPU takes them in tiles, which the backward pass runs again."""
    width = min(paths + paths % 2, _TILE) if jax.default_backend() == "cpu" else paths + paths % 2
    if paths == 1:
        return trajectory(system, plan, values, dt, times, grid_steps, seed)

    def tile(pairs: Array) -> State:
        return trajectory(system, plan, values, dt, times, grid_steps, seed, pairs)

    pairs = jnp.arange(-(-paths // width) * width // 2).reshape(-1, width // 2)
    tiles = lax.map(jax.checkpoint(tile, prevent_cse=False) if len(pairs) > 1 else tile, pairs)
    return tuple(jnp.moveaxis(part, 0, -2).reshape(*part.shape[1:-1], -1)[..., :paths] for part in tiles)


def serves(system: System, plan: Any, values: Values, dt: Array | None, until: float) -> Array:
    """Whether a Plan, or with no `dt` an adaptive Method, has room for the delays and the pulses of these values."""
    delays = jnp.array(system.delays(values), float)
    valid = (delays >= 0).all()
    if dt is not None and system.reads:
        events = event_count(len(delays), plan.pulses, plan.levels)
        reach = jnp.minimum(delays, until) / dt + events if plan.scheme.dense else delays / dt
        valid &= ((reach <= plan.ring - 2) & (plan.overlap | (delays >= dt * (1 - 1e-6)))).all()
    for (times, every), number in zip(system.schedules(values), plan.pulses, strict=True):
        valid &= every is None or times[0] + number * every > until
    return valid
