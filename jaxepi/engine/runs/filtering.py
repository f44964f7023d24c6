"""One pass of the particle filter over a table of observations."""

import jax.numpy as jnp
from jax import Array

from jaxepi.engine.drivers.normals import Normals
from jaxepi.engine.individuals.stepper import stepper_for
from jaxepi.engine.loops.fixed import Loop
from jaxepi.engine.loops.plan import Plan
from jaxepi.engine.loops.stops import Stops
from jaxepi.engine.observers.particles import Filtered, ParticleFilter
from jaxepi.engine.system import System
from jaxepi.engine.values import Values


def run_filter(
    system: System,
    plan: Plan,
    values: Values,
    dt: float,
    times: Array,
    observer: ParticleFilter,
    particles: int,
    seed: Array,
) -> Filtered:
    """Filters with an even number of particles. An observation is taken at the node nearest to its time."""
    stepper = stepper_for(system, plan, values, dt, Normals(plan.sampler, seed, jnp.arange(particles // 2), particles))
    holding = stepper.mesh.step_at(times)
    nodes = holding + (stepper.mesh.fraction(holding, times) > 0.5)
    loop = Loop(stepper, [observer])
    return loop.through(Stops(len(times), lambda stop: nodes[stop]), loop.start(stepper.start())).notes[0].filtered
