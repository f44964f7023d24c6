"""The maximum of the likelihood, with a step short enough not to move it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from jaxepi.engine.planner.steps import finer_fit_step, fit_overlaps
from jaxepi.engine.schemes import Scheme
from jaxepi.engine.seeds import generator
from jaxepi.engine.values import Sets
from jaxepi.errors import ComputationError
from jaxepi.fitting.climb import Summit, climb
from jaxepi.fitting.noisy.states import States
from jaxepi.fitting.problem import Problem
from jaxepi.fitting.profiles import profile_intervals
from jaxepi.fitting.slope import slope_at
from jaxepi.fitting.uncertainty import covariance_of
from jaxepi.simulation.undefined import refuse_undefined_start
from jaxepi.theory.local import local_of

_SCATTERED = 4
"""This many points are scattered for each start that is climbed from."""
_SAME_OPTIMUM = 0.01
"""Starts agree if their log-likelihoods are this close."""
_STEP_ERROR = 2e-3
"""The step is shortened until it moves the log-likelihood by less than this, a thousandth of an interval's fall."""
_WORRYING_STEP_ERROR = 10 * _STEP_ERROR
_RICHARDSON = 2**4 - 1
"""At order 4, doubling the step adds this many times the error."""
EXACT = 1e-7
"""Data with no scatter make the log-likelihood feel even rounding. Predictions that move less than this share stand."""
_DELAY_GROWTH = 4
_SPARE_STEPS = 8
"""A delay that grows beyond this multiple of its start, plus so many steps, gets a plan with a longer history."""
_REFINEMENTS = 4
"""How often the step or the plan may be changed."""
_RESTARTS = 3
"""How often the profiles are begun, since one may find a point above the optimum."""


class Noisy(NamedTuple):
    """What only a fit with noise has: its filter's settings, the filtered states, and the u at its intervals' ends."""

    scheme: Scheme
    particles: int
    states: States
    ends: np.ndarray


@dataclass(frozen=True)
class Estimate:
    """A fit, in the transformed unknowns u.

    Attributes:
        problem: The problem, with the step that was used in the end.
        u: The optimum.
        log_likelihood: Its log-likelihood.
        error: How far that may be off: by the step, or for a particle filter by chance.
        converged: Whether the optimiser got there.
        predicted: The prediction for each row of each column.
        process_sd: The standard deviation that the model's own noise adds to it.
        covariance: That of u, with NaN for what the data do not determine.
        intervals: (unknowns, 2) The 95% intervals, infinite where one never closes.
        warnings: What needs attention.
        agreeing: How many starts found this optimum.
        noisy: The rest of a fit with noise.
    """

    problem: Problem
    u: np.ndarray
    log_likelihood: float
    error: float
    converged: bool
    predicted: np.ndarray
    process_sd: np.ndarray
    covariance: np.ndarray
    intervals: np.ndarray
    warnings: tuple[str, ...]
    agreeing: int
    noisy: Noisy | None = None


def best_of_starts(problem: Problem, number: int, seed: int) -> Summit:
    """Climbs from the given start and from scattered ones, and gives the best first.

    Of the scattered points it takes every second one of the better half, so that they are good and yet differ.
    """
    unknowns = problem.unknowns
    starts = unknowns.start[None]
    if number > 1 and problem.free:
        scattered = unknowns.scattered(_SCATTERED * (number - 1), generator(seed))
        scattered[:, problem.free :] = unknowns.start[problem.free :]
        starts = np.vstack([starts, scattered[np.argsort(-slope_at(problem, scattered).value)[: 2 * (number - 1) : 2]]])
    summit = climb(problem, starts, race=True)
    if not np.isfinite(summit.slope.value).any():
        refuse_undefined_start(local_of(problem.observations.equations), Sets.of(problem.values))
        raise ComputationError(
            "the model blew up or was undefined from every start. Give better ones with --set, or lower --dt"
        )
    return jax.tree.map(lambda part: part[np.argsort(-summit.slope.value, kind="stable")], summit)


def _step_error(problem: Problem, u: np.ndarray) -> float:
    """The log-likelihood's error at dt, by Richardson's estimate from its change to 2 dt."""
    fine = slope_at(problem, u[None])
    coarse = slope_at(problem, u[None], 2 * problem.dt)
    error = abs(fine.value[0] - coarse.value[0]) / _RICHARDSON
    exact = np.abs(fine.predicted - coarse.predicted).max() < EXACT * np.abs(fine.predicted).max()
    return 0.0 if exact and error > _STEP_ERROR else float(error)


def _refined(problem: Problem, u: np.ndarray, may_refine: bool) -> Problem | None:
    """A problem with a shorter step, or with more room for the delays at u. None if this one will do."""
    values = problem.split(problem.unknowns.values(u))[0]
    system = problem.observations.equations.stepped.system()
    delays, before = (np.array(system.lags(given), float) for given in (values, problem.values))
    dt = problem.dt
    error = _step_error(problem, u)
    cramped = (delays > _DELAY_GROWTH * before + _SPARE_STEPS * dt).any() or (
        not problem.overlap and fit_overlaps(delays, dt)
    )
    if not cramped:
        if error < _STEP_ERROR or not may_refine:
            return None
        dt = finer_fit_step(dt, error / _STEP_ERROR)
    return replace(problem, dt=dt, values=values, overlap=fit_overlaps(delays, dt))


def estimate(problem: Problem, starts: int, seed: int, may_refine: bool) -> Estimate:
    """The fit of a model without noise, with profile intervals."""
    summit = best_of_starts(problem, starts, seed)
    agreeing = int(np.sum(summit.slope.value > summit.slope.value[0] - _SAME_OPTIMUM))
    for _ in range(_REFINEMENTS):
        if (better := _refined(problem, summit.u[0], may_refine)) is None:
            break
        problem = better
        summit = climb(problem, summit.u[:1])
    covariance = np.zeros((0, 0))
    intervals = np.zeros((0, 2))
    higher = None
    warnings: list[str] = []
    for _ in range(_RESTARTS if problem.unknowns.names else 0):
        covariance, warnings = covariance_of(problem, summit.u[0])
        intervals, higher = profile_intervals(problem, summit.u[0], covariance)
        if higher is None:
            break
        summit = climb(problem, higher[None])
    if not (error := _step_error(problem, summit.u[0])) < _WORRYING_STEP_ERROR:
        warnings.append(f"The step {problem.dt:g} may move the log-likelihood by {error:.2g}. Lower --dt.")
    return Estimate(
        problem=problem,
        u=summit.u[0],
        log_likelihood=summit.slope.value[0],
        error=error,
        converged=bool(summit.converged[0]) and higher is None,
        predicted=summit.slope.predicted[0],
        process_sd=np.zeros_like(summit.slope.predicted[0]),
        covariance=covariance,
        intervals=intervals,
        warnings=tuple(warnings),
        agreeing=agreeing,
    )
