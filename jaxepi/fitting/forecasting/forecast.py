"""A forecast: draws of the unknowns, paths from the filtered state, and the scatter of the observations."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxepi.engine.schemes import Scheme
from jaxepi.engine.seeds import generator
from jaxepi.errors import ComputationError, InputError
from jaxepi.fitting import sampling
from jaxepi.fitting.fitted import Fitted
from jaxepi.fitting.forecasting import rows
from jaxepi.fitting.forecasting.draws import draws_of, left_open, likelihood_without_noise
from jaxepi.fitting.forecasting.paths import run_ahead, step_for_all, without_chance
from jaxepi.fitting.forecasting.scatter import scattered
from jaxepi.fitting.forecasting.scenarios import Changes, Scenarios
from jaxepi.fitting.noisy.filtering import PARTICLES, RUNS_A_CALL, pooled
from jaxepi.fitting.noisy.stepping import stepped_for_a_filter
from jaxepi.fitting.problem import Problem
from jaxepi.model.model import Model

MOST_NUMBERS = 5 * 10**7
"""The most simulated observations, over all scenarios, columns, times and paths."""
_PATHS_A_FILTER = 10
_PATHS_A_SOLUTION = 4
"""How many paths share a draw of the unknowns, with noise and without. A filter costs far more than a path."""
_SAME_LIKELIHOOD = 0.05
"""The model is the fitted one if its log-likelihood is within this of the fit's."""
_SAME_WITH_NOISE = 2.0
_ERRORS_APART = 5.0
"""With a filter the allowance is this much, since the step may differ, and so many Monte Carlo errors."""
_NEGLIGIBLE_COUNT = 0.5
"""A predicted count that is less than this below zero is the error of a step, as where a path dies out."""
_COLLAPSED = 3.0
"""The log-likelihood of a filter that follows the data varies by less than this from run to run."""


@dataclass(frozen=True)
class Asked:
    """The arguments of `jaxepi.forecast`."""

    ahead: float
    scenarios: dict[str, Changes]
    paths: int
    individuals: bool
    scheme: str | None
    seed: int
    devices: int | None


class Simulated(NamedTuple):
    """Future observations.

    Attributes:
        scenarios: Their names, with the baseline first.
        times: The times of the new rows.
        observations: (scenarios, columns, paths, times) NaN where a column has no row at a time.
        scheme: The scheme that made them.
        dt: Its step.
        notes: How to read them.
        warnings: What needs attention.
    """

    scenarios: list[str]
    times: np.ndarray
    observations: np.ndarray
    scheme: Scheme
    dt: float
    notes: list[str]
    warnings: list[str]


def simulate_ahead(model: Model, fitted: Fitted, asked: Asked) -> Simulated:
    """The future observations in every scenario. Refuses a model that does not give the fit's log-likelihood."""
    rng = generator(asked.seed)
    last = rows.last_time(fitted.columns)
    observed_model = fitted.observed_model(model)
    scenarios = Scenarios(observed_model, asked.scenarios, last)
    columns, notes = rows.extended(fitted.columns, fitted.start, asked.ahead)
    problem, scheme, particles = _planned(fitted, fitted.problem(scenarios.model, columns, asked.devices), asked)
    problem = replace(problem, dt=step_for_all(problem, scenarios, last))
    future = problem.observations.times > last
    if (numbers := len(scenarios.names) * len(columns) * future.sum() * asked.paths) > MOST_NUMBERS:
        raise InputError(f"that is {numbers:,} simulated rows, and the limit is {MOST_NUMBERS:,}. Lower --paths")

    likelihood = None
    if fitted.particles is None:
        likelihood = likelihood_without_noise(fitted.problem(observed_model, fitted.columns, asked.devices))
        _check_model(fitted, float(likelihood(fitted.u[None])[0]), _SAME_LIKELIHOOD)
    paths_a_draw = min(_PATHS_A_FILTER, particles) if particles else _PATHS_A_SOLUTION
    draws = draws_of(fitted, likelihood, math.ceil(asked.paths / paths_a_draw), rng)
    estimates = np.tile(fitted.unknowns.values(fitted.u), (RUNS_A_CALL, 1))
    natural = np.concatenate([estimates, draws.natural])
    runs = run_ahead(problem, scheme, scenarios, last, particles or paths_a_draw, paths_a_draw, natural, rng)
    at_estimates, values = np.split(runs.log_likelihood, [RUNS_A_CALL])
    warnings = left_open(fitted)
    if not draws.complete:
        warnings.insert(0, "The draws of the estimates did not reach the likelihood, and scatter too far.")
    if particles:
        warnings += _about_the_filter(fitted, scheme, at_estimates)
        if fitted.particles is None:
            notes.append(
                "The fit left the noise out. The forecast has it, with the estimates as uncertain as that fit."
            )

    chosen = np.arange(len(values))
    if draws.log_weights is not None:
        # The draws are still proposals, so the filters' likelihoods resample them by importance.
        log_weights = draws.log_weights + values
        chosen = sampling.resampled(log_weights, sampling.usable_share(log_weights, 1.0), rng)
    predicted = np.concatenate(list(runs.predicted[RUNS_A_CALL + chosen]), axis=-1).transpose(0, 2, 3, 1)
    scales = np.array([problem.split(row)[1] for row in draws.natural[chosen]]).repeat(paths_a_draw, axis=0).T
    predicted = predicted[:, :, : asked.paths]
    scales = scales[:, : asked.paths]
    sound = np.isfinite(predicted).all(axis=(0, 1, 3))
    warnings += _about_the_paths(scenarios.names, predicted, sound)
    predicted = predicted[:, :, sound]
    warnings += _about_negative_counts(scenarios.names, predicted) if fitted.likelihood.counts else []
    scales = np.broadcast_to(scales[:, sound, None], predicted.shape[1:])
    observations = scattered(fitted.likelihood, predicted, scales, asked.seed + 1)
    times = problem.observations.times[future]
    has_row = np.array([np.isin(times, series.times) for _, series in columns.values()])
    observations = np.where(has_row[:, None], observations, np.nan)
    return Simulated(scenarios.names, times, observations, scheme, problem.dt, notes, warnings)


def _planned(fitted: Fitted, problem: Problem, asked: Asked) -> tuple[Problem, Scheme, int | None]:
    """The problem with its step, the scheme, and the size of the filter if the paths have any chance in them."""
    individuals = asked.individuals or fitted.counting is not None
    if not (individuals or problem.observations.equations.random):
        return *without_chance(problem), None
    particles = fitted.particles or PARTICLES
    scheme = asked.scheme or fitted.counting
    has_its_step = fitted.particles is not None and not individuals
    dt = fitted.dt if has_its_step else None
    return *stepped_for_a_filter(problem, fitted.u, particles, individuals, scheme, dt), particles


def _check_model(fitted: Fitted, value: float, tolerance: float) -> None:
    if not abs(value - fitted.log_likelihood) <= tolerance:
        raise InputError(
            f"this is not the model that was fitted: it gives the data the log-likelihood {value:.2f}, where the fit "
            f"had {fitted.log_likelihood:.2f}. Fit it again. For a change after the data, use --scenario"
        )


def _about_the_filter(fitted: Fitted, scheme: Scheme, at_estimates: np.ndarray) -> list[str]:
    value, error = pooled(np.nan_to_num(at_estimates, nan=-np.inf))
    if not np.isfinite(value):
        raise ComputationError("at the estimates, every particle blew up or was undefined before the data ended")
    noise = at_estimates[np.isfinite(at_estimates)].std(ddof=1)
    if fitted.particles is not None and (fitted.counting is None) == (scheme.counts is None):
        _check_model(fitted, value, _SAME_WITH_NOISE + _ERRORS_APART * math.hypot(error, fitted.error) + noise)
    if noise < _COLLAPSED:
        return []
    return [
        f"The filter's log-likelihood varies by {noise:.2g} from run to run, so it may have lost the state from which "
        "the forecast starts. Fit with more --particles."
    ]


def _about_the_paths(names: list[str], predicted: np.ndarray, sound: np.ndarray) -> list[str]:
    """Warnings of paths that failed, and of scenarios that change nothing."""
    failing = [name for name, of_scenario in zip(names, predicted, strict=True) if not np.isfinite(of_scenario).all()]
    if sound.mean() < 0.5:
        raise ComputationError(f"most paths blew up or became undefined, in: {', '.join(failing)}")
    warnings = [
        f"The scenario {name!r} changes nothing that is observed within the forecast."
        for name, of_scenario in zip(names[1:], predicted[1:], strict=True)
        if np.array_equal(of_scenario, predicted[0], equal_nan=True)
    ]
    if failing:
        warnings.append(
            f"{np.count_nonzero(~sound):,} of {len(sound):,} paths blew up or became undefined, in: "
            f"{', '.join(failing)}. They are left out of every scenario."
        )
    return warnings


def _about_negative_counts(names: list[str], predicted: np.ndarray) -> list[str]:
    shares = (predicted < -_NEGLIGIBLE_COUNT).any(axis=(1, 3)).mean(axis=1)
    return [
        f"In {name!r}, the model predicts a negative count on {share:.1%} of the paths. Such a row counts as 0."
        for name, share in zip(names, shares, strict=True)
        if share
    ]
