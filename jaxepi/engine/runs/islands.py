"""Islands of paths that are conditioned on survival. Each has its own seed."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxepi.engine.drivers.normals import Normals
from jaxepi.engine.individuals.stepper import stepper_for
from jaxepi.engine.layout import Layout
from jaxepi.engine.loops.fixed import Loop
from jaxepi.engine.loops.plan import Plan
from jaxepi.engine.loops.stops import Stops
from jaxepi.engine.observers.faults import Faults, FirstFault
from jaxepi.engine.observers.passage import Condition
from jaxepi.engine.observers.survivors import Census, Survivors
from jaxepi.engine.runs.rows import RowProgram
from jaxepi.engine.system import System
from jaxepi.engine.values import Sets


class Islands(NamedTuple):
    """What they are compiled for: the equations, where a path has died, and the paths and windows of each."""

    system: System
    plan: Plan
    died: Condition
    width: int
    windows: int


class Rhythm(NamedTuple):
    """The step, the steps from one stop to the next, and the stops in a window."""

    dt: ArrayLike
    steps: ArrayLike
    stops: ArrayLike


def run_islands(
    islands: Islands, layout: Layout, one: Sets, rhythm: Rhythm, seeds: np.ndarray
) -> tuple[Census, FirstFault]:
    """The census and the faults of each island, along a first axis."""
    each = -(-len(seeds) // len(layout.devices))
    return _program(islands, layout)(seeds, (one.take(0), Rhythm(*map(np.asarray, rhythm))), each)


@functools.lru_cache(maxsize=16)
def _program(islands: Islands, layout: Layout) -> RowProgram:
    return RowProgram(functools.partial(_island, islands), layout)


def _island(islands: Islands, seed: Array, shared: tuple[Sets, Rhythm]) -> tuple[Census, FirstFault]:
    one, (dt, steps, stops) = shared
    normals = Normals(islands.plan.sampler, seed, jnp.arange(islands.width // 2), islands.width)
    stepper = stepper_for(islands.system, islands.plan, one.named(), dt, normals)
    loop = Loop(stepper, [Survivors(islands.died, islands.windows, jnp.asarray(stops)), Faults()])
    every = Stops(islands.windows * jnp.asarray(stops), lambda stop: (stop + 1) * jnp.asarray(steps))
    census, faults = loop.through(every, loop.start(stepper.start())).notes
    return census, faults
