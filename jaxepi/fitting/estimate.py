"""The maximum of the likelihood, with a step short enough not to move it."""

from dataclasses import dataclass, replace

import numpy as np

from jaxepi.errors import ComputationError
from jaxepi.fitting.climb import climb
from jaxepi.fitting.problem import Problem
from jaxepi.fitting.uncertainty import covariance_of, profile_intervals
from jaxepi.model.sets import Sets
from jaxepi.theory.local import local_of

_STEP_ERROR = 2e-3
_REFINEMENTS = 4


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
        spread: The standard deviation that the model's own noise adds to it.
        covariance: That of u, with NaN for what the data do not determine.
        intervals: (unknowns, 2) The 95% intervals, infinite where one never closes.
        warnings: What needs attention.
        agreeing: How many starts found this optimum.
    """

    problem: Problem
    u: np.ndarray
    log_likelihood: float
    error: float
    converged: bool
    predicted: np.ndarray
    spread: np.ndarray
    covariance: np.ndarray
    intervals: np.ndarray
    warnings: tuple[str, ...]
    agreeing: int


def _starts(problem: Problem, number: int, seed: int) -> np.ndarray:
    """The given start, and the best of four times as many scattered ones."""
    unknowns = problem.unknowns
    scattered = unknowns.scattered(4 * (number - 1), np.random.default_rng(seed))
    scattered[:, problem.free :] = unknowns.start[problem.free :]
    best = np.argsort(-problem.slope(scattered).value)[: 2 * (number - 1) : 2] if number > 1 else []
    return np.concatenate([unknowns.start[None], scattered[best]])


def maximise(
    problem: Problem, starts: int, seed: int, may_refine: bool
) -> tuple[Problem, np.ndarray, bool, float, int]:
    """The problem with its final step, the optimum, whether it converged, the step's error, and the starts that agree."""
    summit = climb(problem, _starts(problem, starts, seed), race=True)
    if not np.isfinite(summit.slope.value).any():
        raise ComputationError(
            "the model blew up or was undefined from every start. Give better ones with --set, or lower --dt"
        )
    best = int(summit.slope.value.argmax())
    u, converged = summit.u[best], bool(summit.converged[best])
    agreeing = int(np.count_nonzero(summit.slope.value > summit.slope.value[best] - 0.01))
    for turn in range(_REFINEMENTS + 1):
        values = problem.split(problem.unknowns.values(u))[0]
        delays = (
            local_of(problem.observations.equations).delays(Sets.of(values))[0]
            if problem.observations.equations.structure.reads
            else np.zeros(0)
        )
        before = np.array([float(delay) for delay in problem.observations.equations.delays(problem.values)])
        cramped = (delays > 4 * before + 8 * problem.dt).any() or (
            not problem.overlap and (delays < 3 * problem.dt).any()
        )
        fine, coarse = problem.slope(u[None]), problem.slope(u[None], 2 * problem.dt)
        # The scheme has order 4, so the error at dt is a fifteenth of the change to 2 dt.
        error = abs(fine.value[0] - coarse.value[0]) / 15
        exact = np.abs(fine.predicted - coarse.predicted).max() < 1e-7 * np.abs(fine.predicted).max()
        rough = may_refine and not (error < _STEP_ERROR or exact)
        if turn == _REFINEMENTS or not (rough or cramped):
            break
        dt = problem.dt / (np.clip(np.ceil((2 * error / _STEP_ERROR) ** 0.25), 2, 4) if rough and not cramped else 1)
        problem = replace(problem, dt=dt, values=values, overlap=bool((delays < 3 * dt).any()))
        polished = climb(problem, u[None])
        u, converged = polished.u[0], bool(polished.converged[0])
    return problem, u, converged, 0.0 if exact and error > _STEP_ERROR else error, agreeing


def estimate(problem: Problem, starts: int, seed: int, may_refine: bool) -> Estimate:
    """The fit of a model without noise, with profile intervals."""
    problem, u, converged, error, agreeing = maximise(problem, starts, seed, may_refine)
    for _ in range(3):
        covariance, warnings = covariance_of(problem, u)
        intervals, higher = profile_intervals(problem, u, covariance)
        if higher is None:
            break
        summit = climb(problem, higher[None])
        u, converged = summit.u[0], bool(summit.converged[0])
    if not error < 10 * _STEP_ERROR:
        warnings.append(f"The step {problem.dt:g} may move the log-likelihood by {error:.2g}. Lower --dt.")
    top = problem.slope(u[None])
    return Estimate(
        problem,
        u,
        top.value[0],
        error,
        converged,
        top.predicted[0],
        0 * top.predicted[0],
        covariance,
        intervals,
        tuple(warnings),
        agreeing,
    )
