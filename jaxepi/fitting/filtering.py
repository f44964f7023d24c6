"""Fits a model with noise, by stochastic Newton steps on a particle filter's score."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.arrays import State, across
from jaxepi.engine.layout import Layout, chosen_layout
from jaxepi.engine.observers.particles import Filtered, ParticleFilter
from jaxepi.engine.planner.plans import serves
from jaxepi.engine.planner.steps import scheme_for, schemes_in_turn
from jaxepi.engine.runs.filtering import run_filter
from jaxepi.engine.runs.rows import RowProgram
from jaxepi.engine.schemes import Scheme
from jaxepi.engine.seeds import split
from jaxepi.engine.values import Values
from jaxepi.errors import ComputationError
from jaxepi.fitting.estimate import Estimate
from jaxepi.fitting.observations import Column
from jaxepi.fitting.problem import Problem
from jaxepi.fitting.uncertainty import inverted
from jaxepi.model.individuals import counted
from jaxepi.progress import track
from jaxepi.statistics import Z

_STEPS = 48
_RUNS_A_STEP = 2
FINAL_RUNS = 16


def filtered(problem: Problem, layout: Layout, scheme: Scheme, particles: int, natural: Array, seed: Array) -> Filtered:
    """At each time the log-likelihood added, and for each column the mean and sd of the prediction. It is pure."""
    data, (values, scales) = problem.observations, problem.split(natural)
    system = counted(data.equations, data.flows) if scheme.counts else data.equations.stepped.system(totals=data.flows)
    plan = problem.plan(system, layout, scheme)
    values = system.untied(values)
    shape = len(data.times), len(data.columns)
    observed, restarts = np.full(shape, np.nan), np.zeros(shape, bool)
    for place, (column, (at, since)) in enumerate(zip(data.columns, data.rows, strict=True)):
        observed[at, place] = column.series.values
        restarts[[since[0], *at], place] = True

    def weigh(row: Array, y: State, environment: Values, memory: list[State]) -> tuple[Array, Any, Array]:
        """`memory` holds, for each column, the flows' totals at the time from which its next row counts."""
        t, seen = jnp.asarray(data.times)[row], jnp.asarray(observed)[row, :, None]
        predicted, remembered = [], []

        def expected(column: Column, y: State, before: State, around: Values) -> Array:
            return data.expected(column, t, y, before, {**values, **around})

        for place, (column, (at, _), before) in enumerate(zip(data.columns, data.rows, memory, strict=True)):
            predicted.append(across(functools.partial(expected, column))(y, before, environment))
            # Before its first row, a column keeps what the history adds to that row.
            restart, early = jnp.asarray(restarts)[row, place], row < at[0]
            pairs = zip(data.totals(y), before, strict=True)
            remembered.append(tuple(jnp.where(restart, now + early * old, old) for now, old in pairs))
        missing, means = jnp.isnan(seen), jnp.stack(predicted)
        densities = problem.log_densities(jnp.nan_to_num(seen), jnp.where(missing, 1, means), scales[:, None])
        return jnp.where(missing, 0, densities).sum(axis=0), remembered, means

    history = [data.before_start(column, values) for column in data.columns]
    memory = jax.tree.map(lambda part: jnp.repeat(part[..., None], particles, -1), history)
    observer = ParticleFilter(weigh, memory, *shape)
    found = run_filter(system, plan, values, problem.dt, jnp.asarray(data.times), observer, particles, seed)
    valid = jnp.where(serves(system, plan, values, problem.dt, data.times[-1]), 1, jnp.nan)
    return found._replace(gained=valid * found.gained)


def estimate_with_noise(problem: Problem, u: np.ndarray, particles: int, seed: int) -> Estimate:
    """Starts from u, and averages the second half of its steps. The information is that of the scores of the rows."""
    problem = replace(problem, overlap=True)
    layout = chosen_layout(problem.devices).on_first(_RUNS_A_STEP)
    seeds = iter(split(seed, _STEPS * _RUNS_A_STEP + FINAL_RUNS))

    def scores(scheme: Scheme, seed: Array, u: Array) -> Any:
        def gains(u: Array) -> tuple[Array, Any]:
            found = filtered(problem, layout, scheme, particles, problem.unknowns.values(u, jnp), seed)
            return found.gained, found

        return jax.jacfwd(gains, has_aux=True)(u)

    system = problem.observations.equations.stepped.system(totals=problem.observations.flows)
    schemes = schemes_in_turn(system, scheme_for(system))
    programs = [RowProgram(functools.partial(scores, scheme), layout) for scheme in schemes]

    def runs(u: np.ndarray, number: int) -> tuple[np.ndarray, ...]:
        own = np.fromiter(seeds, np.uint32, number)
        while True:
            slopes, (gained, mean, sd, failed) = programs[0](own, u, _RUNS_A_STEP // len(layout.devices))
            if len(programs) == 1 or not failed.any():
                break
            programs.pop(0)
        sound = np.isfinite(slopes.sum(axis=(1, 2)) + gained.sum(axis=1))
        return slopes[sound], gained[sound].sum(axis=1), mean[sound], sd[sound]

    path = [u]
    for turn in track(range(_STEPS), "particle filter"):
        if not len(slopes := runs(path[-1], _RUNS_A_STEP)[0]):
            if not turn:
                raise ComputationError("every particle blew up or was undefined. Start from less noise, or lower --dt")
            path.append(path[-2])
            continue
        rows = slopes.mean(axis=0)
        centred, gradient = rows - rows.mean(axis=0), rows.sum(axis=0)
        step = np.linalg.solve(centred.T @ centred + np.diag(np.abs(gradient) + 1e-6), gradient)
        step = step * (1 if turn < _STEPS / 2 else 0.5) / max(1, 2 * np.abs(step).max())
        path.append(problem.unknowns.clipped(path[-1] + step))

    u = np.mean(path[_STEPS // 2 :], axis=0)
    slopes, totals, mean, sd = runs(u, FINAL_RUNS)
    rows = slopes.mean(axis=0) if len(totals) > 1 else np.zeros((1, len(u)))
    covariance, warnings = inverted(problem.unknowns.names, rows.T @ rows, rows.T @ rows)
    gradient = rows.sum(axis=0)
    converged = bool(gradient @ np.nan_to_num(covariance) @ gradient < 0.5 * len(u))
    return estimate_from_runs(problem, u, (totals, mean, sd), covariance, converged, warnings)


def estimate_from_runs(
    problem: Problem,
    u: np.ndarray,
    runs: Sequence[np.ndarray],
    covariance: np.ndarray,
    converged: bool,
    doubts: list[str],
) -> Estimate:
    """`runs` holds, for some runs of the filter at u, the log-likelihood and the predictions' mean and sd."""
    totals, mean, sd = (part[np.isfinite(runs[0])] for part in runs)
    if len(totals) < 2:
        raise ComputationError("the particle filter failed at its own estimate. Raise --particles, or lower --dt")
    if (scatter := totals.std(ddof=1)) > 1:
        doubts = [*doubts, f"The filter's log-likelihood varies by {scatter:.2g} from run to run. Raise --particles."]
    errors = np.nan_to_num(np.sqrt(np.diag(covariance)), nan=np.inf)

    def by_row(runs: np.ndarray) -> np.ndarray:
        return np.concatenate([runs.mean(axis=0)[at, place] for place, (at, _) in enumerate(problem.observations.rows)])

    return Estimate(
        problem=problem,
        u=u,
        log_likelihood=float(np.logaddexp.reduce(totals) - np.log(len(totals))),
        error=float(scatter / np.sqrt(len(totals))),
        converged=converged,
        predicted=by_row(mean),
        spread=by_row(sd),
        covariance=covariance,
        intervals=u[:, None] + np.outer(errors, [-Z, Z]),
        warnings=tuple(doubts),
        agreeing=1,
    )
