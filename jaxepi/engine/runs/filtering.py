"""A tile of paths on its way through the rows of a table of observations."""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.drivers.normals import Normals
from jaxepi.engine.individuals.stepper import stepper_for
from jaxepi.engine.loops.fixed import Loop
from jaxepi.engine.loops.plan import Plan
from jaxepi.engine.loops.stepper import Paths
from jaxepi.engine.loops.stops import Stops
from jaxepi.engine.observers.observer import Observer
from jaxepi.engine.planner.plans import inside_steps
from jaxepi.engine.system import System
from jaxepi.engine.values import Values

Notes = TypeVar("Notes")


def through_rows(
    system: System,
    plan: Plan,
    values: Values,
    dt: float,
    times: np.ndarray,
    observer: Observer[Notes],
    width: int,
    seed: Array,
    resume: tuple[float, Paths] | None = None,
) -> tuple[Paths, Notes]:
    """Runs an even number of paths, with a stop at each of `times`. Build it inside the traced function.

    `resume` holds a multiple of dt, and the paths then. They may have come there with other values, unless the history
    is that of a dense scheme, whose slots follow the events.
    """
    stepper = stepper_for(system, plan, values, dt, Normals(plan.sampler, seed, jnp.arange(width // 2), width))
    known = jnp.asarray(times)
    nodes = stepper.mesh.step_at(known)
    inside = inside_steps(times, plan.scheme, dt)
    stops = Stops(len(times), lambda stop: nodes[stop], (lambda stop: known[stop]) if inside else None)
    loop = Loop(stepper, [observer])
    if resume is None:
        end = loop.through(stops, loop.start(stepper.start()))
    else:
        end = loop.through(stops, loop.start(resume[1]), stepper.mesh.step_at(jnp.asarray(resume[0])))
    return end.paths, end.notes[0]
