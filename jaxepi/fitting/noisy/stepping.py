"""The scheme and the step with which a particle filter follows a model."""

from dataclasses import replace

import numpy as np

from jaxepi.engine.planner import plans
from jaxepi.engine.planner.steps import filter_step, scheme_for
from jaxepi.engine.schemes import Scheme
from jaxepi.fitting.problem import Problem
from jaxepi.simulation.individuals import choose, refuse_faults
from jaxepi.simulation.programs import FixedRuns
from jaxepi.simulation.request import Request
from jaxepi.theory.local import local_of


def stepped_for_a_filter(
    problem: Problem, u: np.ndarray, particles: int, individuals: bool, scheme: str | None, dt: float | None
) -> tuple[Problem, Scheme]:
    """The problem with the step that suits u, and the scheme. A fault of individuals there is an error."""
    if not individuals:
        system = problem.observations.equations.stepped.system(totals=problem.observations.flows)
        return replace(problem, dt=filter_step(problem.dt, dt), overlap=True), scheme_for(system)
    times = problem.observations.times
    request = Request(times, True, particles + particles % 2, dt, scheme, devices=problem.devices, individuals=True)
    local = local_of(problem.observations.equations)
    sets = problem.sets_at(u[None])
    chosen, step, events, _ = choose(local, sets, request)
    if plans.inside_steps(times, chosen, step) and dt is None:
        # The particles that a row picks take the step that holds it anew, so that step must be short.
        step = min(step, filter_step(problem.dt, None))
    refuse_faults(local, FixedRuns(local, sets, replace(request, scheme=chosen, events=events)).whole(step).notes[0])
    return replace(problem, dt=step, overlap=True, events=events), chosen
