"""The bootstrap particle filter of a problem, compiled once and run at many points.

A run's likelihood has no bias. Its logarithm is too low, by about half its variance.
"""

import functools
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.layout import Layout, chosen_layout
from jaxepi.engine.loops.plan import Plan
from jaxepi.engine.observers.particles import Filtered, ParticleFilter
from jaxepi.engine.planner.plans import serves
from jaxepi.engine.runs.filtering import through_rows
from jaxepi.engine.runs.rows import RowProgram
from jaxepi.engine.schemes import Scheme
from jaxepi.engine.values import Values
from jaxepi.fitting.noisy.states import Shown
from jaxepi.fitting.problem import Form, Problem
from jaxepi.fitting.weighing import Weighing

PARTICLES = 1024
"""The size of a filter that the user did not choose."""
RUNS_A_CALL = 8
"""Runs are asked for in multiples of this, which share out evenly among up to eight devices."""
_RUNS_IN_TURN = 32
"""A CPU skips the runs that a call does not need, and so takes more at once, which spreads the cost of the call."""
_SHOWN_PARTICLES = 64
"""Each run keeps this many particles at each row. The runs at the estimate together give the filtered states."""
_CHEAP_TO_SHOW = 4000
"""With more rows times scalars of the state than this, the runs that need no states have a program that keeps none."""
_COSTLY = 1e7
"""A run of more steps of single scalars than this takes about a fiftieth of a second."""
_RUNS_AT_ONCE = 128
"""Only the totals of the runs are kept beyond a batch of this size."""


def seeds_for(runs: int, rng: np.random.Generator) -> np.ndarray:
    """A seed for each run of a filter."""
    return rng.integers(2**32, size=runs, dtype=np.uint32)


def runs_on_each(layout: Layout) -> int:
    """How many runs each device takes in a call."""
    return (_RUNS_IN_TURN if layout.rows_in_turn else RUNS_A_CALL) // len(layout.devices)


class Filter:
    """The random log-likelihood of a problem. Every run takes a new seed from `rng`."""

    def __init__(self, problem: Problem, scheme: Scheme, particles: int, rng: np.random.Generator) -> None:
        self.problem = problem
        self.scheme = scheme
        self.particles = particles
        self.rng = rng
        layout = chosen_layout(problem.devices).on_first(RUNS_A_CALL)
        self._each = runs_on_each(layout)
        system = problem.observations.system(scheme)
        plan = problem.plan(system, layout, scheme, differentiated=False)
        program = functools.partial(_program, Form.without_values(problem), layout, plan, particles)
        self._showing = program(min(particles, _SHOWN_PARTICLES))
        self._lean = program(1) if len(problem.observations.times) * system.size > _CHEAP_TO_SHOW else self._showing

    @property
    def is_costly(self) -> bool:
        """Whether a cheaper filter would repay its compilation."""
        data = self.problem.observations
        return self.particles * data.system(self.scheme).size * data.times[-1] / self.problem.dt > _COSTLY

    def with_step(self, dt: float) -> "Filter":
        """The same filter at another step."""
        return Filter(replace(self.problem, dt=dt), self.scheme, self.particles, self.rng)

    def runs(self, u: np.ndarray) -> Filtered[np.ndarray]:
        """One run at each row of u, along a first axis."""
        return self._run(self._showing, u)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """The log-likelihood of one run at each row of u, or minus infinity where every particle failed."""
        batches = np.split(u, range(_RUNS_AT_ONCE, len(u), _RUNS_AT_ONCE))
        totals = np.concatenate([self._run(self._lean, batch).gained.sum(axis=1) for batch in batches])
        return np.where(np.isfinite(totals), totals, -np.inf)

    def _run(self, program: RowProgram, u: np.ndarray) -> Filtered[np.ndarray]:
        problem = self.problem
        seeds = seeds_for(len(u), self.rng)
        natural = problem.unknowns.values(problem.unknowns.clipped(u))
        return program((natural, seeds), (problem.values, problem.observations.by_time), self._each)


@functools.lru_cache(maxsize=16)
def _program(form: Form, layout: Layout, plan: Plan, particles: int, sample: int) -> RowProgram:
    problem = form.problem
    data = problem.observations
    system = data.system(plan.scheme)
    shown = Shown(data.equations)

    def one_run(row: tuple[Array, Array], given: tuple[Values, Array]) -> Filtered[Array]:
        natural, seed = row
        fixed, observed = given
        values, scales = replace(problem, values=fixed).split(natural)
        values = system.untied(values)
        weighing = Weighing(problem, values, scales, observed)
        observer = ParticleFilter(
            weigh=weighing.weigh,
            memory=weighing.first_memory(particles),
            rows=len(data.times),
            show=lambda number, y, environment: shown.at(jnp.asarray(data.times)[number], y, environment, values),
            sample=sample,
        )
        found = through_rows(system, plan, values, problem.dt, data.times, observer, particles, seed)[1].filtered
        is_valid = serves(system, plan, values, problem.dt, data.times[-1])
        return found._replace(gained=jnp.where(is_valid, found.gained, jnp.nan))

    return RowProgram(one_run, layout)


def pooled(values: np.ndarray) -> tuple[float, float]:
    """The log of the mean likelihood of some runs, since it is that mean which has no bias, and its jackknife error."""
    from scipy.special import logsumexp

    number = len(values)
    if np.isfinite(values).sum() < 2:
        return -np.inf, np.inf
    without_one = logsumexp(np.where(np.eye(number, dtype=bool), -np.inf, values), axis=1)
    return float(logsumexp(values) - np.log(number)), float(np.sqrt(number - 1) * without_one.std())
