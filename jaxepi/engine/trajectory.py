"""Whole paths at chosen times, as a pure function that `jit`, `vmap` and `grad` accept."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxepi import runtime
from jaxepi.engine.events import event_count
from jaxepi.engine.history import READ
from jaxepi.engine.mesh import Plan, at_most
from jaxepi.engine.rows import blank_rows, with_row
from jaxepi.engine.stepper import Paths, Record, Stepper, Tick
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
    total, holding = grid_steps + stepper.mesh.size, stepper.mesh.step_at(times)
    recompute = total * width * system.size > _STORED_STEPS
    length = math.isqrt(total) if recompute else total

    # Storing a step's inputs and redoing its arithmetic costs less than storing every intermediate array.
    @functools.partial(jax.checkpoint, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names(READ))
    def advance(paths: Paths, tick: Tick, z: State) -> tuple[Paths, Record]:
        return stepper.advance(paths, tick, z)

    def step(carry: tuple[Paths, Record], given: Any) -> tuple[tuple[Paths, Record], None]:
        (paths, kept), (place, tick, z) = carry, given
        paths, record = advance(paths, tick, z)
        return (paths, with_row(kept, place, record)), None

    # Under jit this is traced once, for the shapes below and for the run.
    @jax.jit
    def inputs(steps: Array) -> tuple[Tick, State]:
        return stepper.ticks(steps), tuple(part[..., :width] for part in stepper.normals(seed, pairs, steps))

    def place(steps: Array) -> Array:
        """A step is kept in the place of the first time that it holds, and else in a spare one."""
        first = at_most(holding, steps - 1)
        return jnp.where(holding[jnp.minimum(first, len(times) - 1)] == steps, first, len(times))

    def block(carry: tuple[Paths, Record], first: Array) -> tuple[tuple[Paths, Record], None]:
        steps = first + jnp.arange(length)
        return lax.scan(step, carry, (place(steps), *inputs(steps)))[0], None

    start = stepper.start(width)
    shapes = jax.eval_shape(lambda: advance(start, *jax.tree.map(lambda part: part[0], inputs(jnp.arange(length))))[1])
    blank = blank_rows(len(times) + 1, shapes)
    if recompute:
        (_, kept), _ = lax.scan(jax.checkpoint(block, prevent_cse=False), (start, blank), jnp.arange(0, total, length))
    else:
        (_, kept), _ = block((start, blank), 0)
    records = jax.tree.map(lambda part: part[place(holding)], kept)
    return jax.vmap(stepper.within, (0, 0, 0, None, None))(records, holding, times, seed, pairs)


def in_tiles(run: Callable[[Any, Array | None], State], shared: Any, paths: int, devices: tuple[Any, ...]) -> State:
    """`run(shared, pairs)` for the first `paths` paths. A CPU takes tiles, which the backward pass runs again."""
    if paths == 1:
        return run(shared, None)
    each = math.ceil(paths / 2 / len(devices))
    width = min(each, _TILE // 2) if runtime.on_cpu() else each
    pairs = jnp.arange(len(devices) * math.ceil(each / width) * width).reshape(len(devices), -1, width)

    def on_one(own: Array, shared: Any) -> State:
        tile = functools.partial(run, shared)
        return lax.map(jax.checkpoint(tile, prevent_cse=False) if len(own) > 1 else tile, own)

    if len(devices) == 1:
        tiles = on_one(pairs[0], shared)
    else:
        tiles = tuple(part.reshape(-1, *part.shape[2:]) for part in runtime.shared_out(on_one, devices)(pairs, shared))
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
