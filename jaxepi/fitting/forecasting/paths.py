"""Runs the model through the data and beyond, once for each draw of the unknowns, and then on in each scenario."""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.arrays import take_paths
from jaxepi.engine.layout import chosen_layout
from jaxepi.engine.loops.mesh import ON_GRID
from jaxepi.engine.observers.particles import ParticleFilter, Predictions, evenly_among
from jaxepi.engine.planner import plans
from jaxepi.engine.planner.steps import scheme_for, stochastic_scheme
from jaxepi.engine.runs.filtering import through_rows
from jaxepi.engine.runs.rows import RowProgram
from jaxepi.engine.schemes import Scheme
from jaxepi.engine.values import Sets, Values
from jaxepi.fitting.forecasting.scenarios import Scenarios
from jaxepi.fitting.noisy.filtering import RUNS_A_CALL, runs_on_each, seeds_for
from jaxepi.fitting.problem import Problem
from jaxepi.fitting.weighing import Weighing
from jaxepi.simulation.pace import first_pace
from jaxepi.theory.local import local_of

_FINER_WITHOUT_NOISE = 2
"""Without noise, a forecast divides the fit's step by this, since the future may be less tame."""
_FINER_AT_LOW_ORDER = 16
"""It divides by this where it must use a scheme of order 2, or cannot locate a threshold as the fit did."""
_ALIKE_IN_PACE = 0.25
"""A scenario whose rates are faster by less than this share keeps the step."""


class Runs(NamedTuple):
    """For each draw: the filter's log-likelihood, and the (scenarios, times, columns, paths) predictions."""

    log_likelihood: np.ndarray
    predicted: np.ndarray


def without_chance(problem: Problem) -> tuple[Problem, Scheme]:
    """The step and the scheme for a model that has no noise. The history of `rk4` cannot go on with other values."""
    system = problem.observations.equations.stepped.system()
    scheme = stochastic_scheme(system) if system.keeps_history else scheme_for(system)
    finer = _FINER_AT_LOW_ORDER if system.keeps_history or system.has_thresholds else _FINER_WITHOUT_NOISE
    return replace(problem, dt=problem.dt / finer, overlap=True), scheme


def step_for_all(problem: Problem, scenarios: Scenarios, last: float) -> float:
    """A step that suits the fastest scenario, and that has a node at the last row of the data."""
    local = local_of(problem.observations.equations)
    rates = np.array([first_pace(local, Sets.of(values)).fastest.max() for values in scenarios.at_the_estimates()])
    dt = problem.dt / math.ceil(np.nan_to_num(rates.max() / rates[0], nan=1, posinf=1) - _ALIKE_IN_PACE)
    return last / math.ceil(last / dt - ON_GRID)


def run_ahead(
    problem: Problem,
    scheme: Scheme,
    scenarios: Scenarios,
    last: float,
    particles: int,
    paths: int,
    draws: np.ndarray,
    rng: np.random.Generator,
) -> Runs:
    """For each row of `draws`, filters up to the time `last`, and takes `paths` of the particles on from there.

    The problem's observations hold the rows of the forecast too. All scenarios have the same random numbers.
    """
    data = problem.observations
    layout = chosen_layout(problem.devices).on_first(RUNS_A_CALL)
    system = data.system(scheme)
    plan = problem.plan(system, layout, scheme, differentiated=False, others=scenarios.at_the_estimates())
    past, future = np.split(data.times, [data.times.searchsorted(last, side="right")])

    def one_draw(row: tuple[Array, Array], observed: Array) -> tuple[Array, Array]:
        natural, seed = row
        fitted, scales = problem.split(natural)
        before = scenarios.before(fitted)
        values = system.untied(before)
        weighing = Weighing(problem, values, scales, observed)
        observer = ParticleFilter(
            weighing.weigh, weighing.first_memory(particles), len(past), lambda *_: jnp.zeros(0), 1
        )
        filtered, notes = through_rows(system, plan, values, problem.dt, past, observer, particles, seed)
        chosen, memory = take_paths((filtered, notes.memory), evenly_among(particles, paths))

        def one_scenario(changed: Values) -> Array:
            untied = system.untied(changed)
            ahead = Predictions(weighing._replace(values=untied).weigh, memory, len(past), len(future))
            predicted = through_rows(system, plan, untied, problem.dt, future, ahead, paths, seed, (last, chosen))[1][1]
            return jnp.where(plans.serves(system, plan, untied, problem.dt, future[-1]), predicted, jnp.nan)

        stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *scenarios.after(before))
        return notes.filtered.gained.sum(), jax.lax.map(one_scenario, stacked)

    seeds = seeds_for(len(draws), rng)
    return Runs(*RowProgram(one_draw, layout)((draws, seeds), data.by_time, runs_on_each(layout), "forecast"))
