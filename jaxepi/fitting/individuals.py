"""Fits a model of whole individuals. Counts have no derivative, so only the particle filter's values are used."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.layout import chosen_layout
from jaxepi.engine.planner import plans
from jaxepi.engine.planner.steps import filter_step
from jaxepi.engine.runs.rows import RowProgram
from jaxepi.engine.schemes import Scheme
from jaxepi.engine.seeds import generator
from jaxepi.fitting import surface
from jaxepi.fitting.estimate import Estimate
from jaxepi.fitting.filtering import FINAL_RUNS, estimate_from_runs, filtered
from jaxepi.fitting.problem import Problem
from jaxepi.fitting.uncertainty import covariance_of, inverted
from jaxepi.simulation.individuals import choose, refuse_faults
from jaxepi.simulation.programs import FixedRuns
from jaxepi.simulation.request import Request
from jaxepi.theory.local import local_of

_RUNS_A_CALL = 8
_FIRST_ERROR = 0.1
"""Chance widens the errors of the fit without it, so the search starts with at least this scatter."""


def estimate_of_individuals(
    problem: Problem, u: np.ndarray, particles: int, seed: int, scheme: Scheme | str | None, dt: float | None
) -> tuple[Estimate, Scheme]:
    """Starts from the better of u and the model's own values. Also gives the scheme that was used."""
    errors = np.sqrt(np.maximum(np.diag(covariance_of(problem, u)[0]), _FIRST_ERROR**2))
    times = problem.observations.times
    request = Request(times, True, particles, dt, scheme, seed=seed, devices=problem.devices, individuals=True)
    problem, chosen = _planned(problem, u, request)
    layout = chosen_layout(problem.devices).on_first(_RUNS_A_CALL)
    rng = generator(seed)

    def one_run(row: tuple[Array, Array], _: Any) -> Any:
        return filtered(problem, layout, chosen, particles, problem.unknowns.values(row[0], jnp), row[1])

    program = RowProgram(one_run, layout)

    def runs(points: np.ndarray) -> Any:
        seeds = rng.integers(2**32, size=len(points), dtype=np.uint32)
        return program((problem.unknowns.clipped(points), seeds), (), _RUNS_A_CALL // len(layout.devices))

    def values_at(points: np.ndarray) -> np.ndarray:
        return runs(points).gained.sum(axis=1)

    starts = np.array([u, problem.unknowns.start])
    tried = np.nan_to_num(values_at(starts.repeat(_RUNS_A_CALL // 2, axis=0)), nan=-np.inf)
    top = surface.maximise(values_at, starts[tried.argmax() // (_RUNS_A_CALL // 2)], errors, rng)
    u = problem.unknowns.clipped(top.u)
    covariance, warnings = inverted(problem.unknowns.names, top.information, top.information)
    gained, mean, sd, failed = runs(np.tile(u, (FINAL_RUNS, 1)))
    if failed.any():
        _planned(problem, u, replace(request, scheme=chosen, dt=problem.dt))
        warnings.append("Some particles met a negative rate or an empty compartment, and were left out.")
    last = gained.sum(axis=1), mean, sd
    return estimate_from_runs(problem, u, last, covariance + top.wobble, top.converged, warnings), chosen


def _planned(problem: Problem, u: np.ndarray, request: Request) -> tuple[Problem, Scheme]:
    """The problem with the step that suits u. A fault of the model there is an error."""
    local = local_of(problem.observations.equations)
    sets = problem.sets_at(u[None])
    scheme, dt, events, _ = choose(local, sets, request)
    if plans.inside_steps(request.times, scheme, dt) and request.dt is None:
        # The filter takes each observation at the nearest node.
        dt = min(dt, filter_step(problem.dt, None))
    refuse_faults(local, FixedRuns(local, sets, replace(request, scheme=scheme, events=events)).whole(dt).notes[0])
    return replace(problem, dt=dt, overlap=True, events=events), scheme
