"""Whole paths at chosen times, as a pure function that `jit`, `vmap` and `grad` accept."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxepi import runtime
from jaxepi.engine.arrays import State
from jaxepi.engine.drivers.normals import Normals
from jaxepi.engine.layout import Layout
from jaxepi.engine.loops.fixed import Loop
from jaxepi.engine.loops.plan import Plan
from jaxepi.engine.loops.stepper import Stepper
from jaxepi.engine.observers.records import Records
from jaxepi.engine.system import System
from jaxepi.engine.values import Values


def trajectory(
    system: System,
    plan: Plan,
    values: Values,
    dt: ArrayLike,
    times: Array,
    grid_steps: int,
    seed: ArrayLike = 0,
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
    width = 1 if pairs is None else 2 * len(pairs)
    normals = Normals(plan.sampler, seed, jnp.zeros(1, int) if pairs is None else pairs, width)
    stepper = Stepper(system, plan, values, dt, normals)
    steps = grid_steps + stepper.mesh.size
    start = stepper.start()
    records = Records.at(stepper, start, times, steps)
    loop = Loop(stepper, [records])
    (notes,) = loop.for_steps(steps, loop.start(start)).notes
    return jax.vmap(stepper.within)(records.kept(notes), records.holding, times)[: len(system.shown)]


def in_tiles(run: Callable[[Any, Array | None], State], shared: Any, paths: int, widest: int, layout: Layout) -> State:
    """`run(shared, pairs)` for the first `paths` paths, in tiles that the backward pass runs again."""
    if paths == 1:
        return run(shared, None)
    devices = layout.devices
    each = math.ceil(paths / 2 / len(devices))
    width = min(each, widest // 2)
    pairs = jnp.arange(len(devices) * math.ceil(each / width) * width).reshape(len(devices), -1, width)

    def on_one(its_pairs: Array, shared: Any) -> State:
        tile = functools.partial(run, shared)
        return lax.map(jax.checkpoint(tile, prevent_cse=False) if len(its_pairs) > 1 else tile, its_pairs)

    if len(devices) == 1:
        tiles = on_one(pairs[0], shared)
    else:
        tiles = tuple(part.reshape(-1, *part.shape[2:]) for part in runtime.shared_out(on_one, devices)(pairs, shared))
    return tuple(jnp.moveaxis(part, 0, -2).reshape(*part.shape[1:-1], -1)[..., :paths] for part in tiles)
