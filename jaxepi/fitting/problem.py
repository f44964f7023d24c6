"""What is fitted to what, and the log-likelihood of a model without noise."""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxepi.engine.arrays import State, Vector, unflatten
from jaxepi.engine.layout import Layout, host_layout
from jaxepi.engine.loops import adaptive
from jaxepi.engine.loops.plan import Plan
from jaxepi.engine.planner import plans
from jaxepi.engine.planner.steps import adaptive_fit, adaptive_solver, longest_adaptive_step, scheme_for
from jaxepi.engine.runs.solves import run_bounded
from jaxepi.engine.runs.trajectory import trajectory
from jaxepi.engine.schemes import Counts, Scheme
from jaxepi.engine.structure.graph import Graph
from jaxepi.engine.system import System, packed
from jaxepi.engine.values import Sets, Values
from jaxepi.fitting.entries import Entry, filled
from jaxepi.fitting.likelihoods import GAUSSIAN, Likelihood
from jaxepi.fitting.observations import Observations
from jaxepi.fitting.unknowns import Unknowns

SMALLEST_MEAN = 1e-100
"""A predicted count is at least this, so that a bad start still has a slope. A fit that ends there is reported."""
_DELAY_ROOM = 8
"""A free delay may grow to this many times its start before the plan must be made again."""
_ABOVE_UNDERFLOW = 1e8
"""In single precision SMALLEST_MEAN would be zero. The floor is then this multiple of the smallest number."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A model, its data and its unknowns.

    Attributes:
        observations: The data, and the model's equations.
        likelihood: How the data scatter.
        unknowns: What is estimated. The model's come first.
        entries: Where in the values each of those stands.
        values: The model's values.
        dt: The step.
        batch: How many points one call evaluates.
        overlap: Whether a delay may be shorter than two steps.
        devices: How many devices share a call.
        events: For individuals, those that a path is expected to have.
        scale: The likelihood's own parameter, where it is not estimated.
    """

    observations: Observations
    likelihood: Likelihood
    unknowns: Unknowns
    entries: tuple[Entry, ...]
    values: Values
    dt: float
    batch: int
    overlap: bool = False
    devices: int | None = None
    events: float = 0.0
    scale: float = 1.0

    @property
    def free(self) -> int:
        """How many of the unknowns are the model's."""
        return len(self.entries)

    @property
    def is_least_squares(self) -> bool:
        """Whether the errors are normal, with an sd that is estimated from the same rows."""
        return self.likelihood is GAUSSIAN and len(self.unknowns.names) > self.free

    def split(self, natural: Vector) -> tuple[Values, Vector]:
        """The model's values, and the likelihood's parameter for each column, from the unknowns' values."""
        of_likelihood = natural[self.free :]
        columns = len(self.observations.columns)
        scales: Any = (
            of_likelihood[np.arange(columns) % len(of_likelihood)]
            if len(of_likelihood)
            else np.full(columns, self.scale)
        )
        return {**self.values, **filled(self.values, self.entries, natural)}, scales

    def sets_at(self, u: np.ndarray) -> Sets:
        """The model's values at each row of u."""
        varied = filled(self.values, self.entries, self.unknowns.values(u))
        return Sets.of(self.values, varied) if varied else Sets.of(self.values).repeat(len(u))

    def plan(
        self,
        system: System,
        layout: Layout,
        scheme: Scheme | None = None,
        *,
        differentiated: bool = True,
        others: Sequence[Values] = (),
    ) -> Plan:
        """A plan with room for free delays to grow, for pulses twice as frequent, and for some `others` of the values.

        A filter copies each particle's history at every row, so where the delays are fixed it keeps no more than those.
        """
        times = self.observations.times
        runs = [plans.Run(values, self.dt, 2 * times[-1]) for values in (self.values, *others)]
        spacing = plans.spacing_of(times, self.dt)._replace(differentiated=differentiated)
        plan = plans.make_plan(system, scheme or scheme_for(system), runs, layout, spacing)
        if plan.scheme.counts is Counts.EVENTS:
            plan = replace(plan, cadence=layout.with_events(plan.cadence, self.events * self.dt / times[-1]))
        if system.random and not self._moves_a_delay(system):
            return plans.with_history(system, plan, plan.ring, plan.overlap)
        return plans.with_history(
            system, plan, min(_DELAY_ROOM * plan.ring, plan.ring + int(times[-1] / self.dt)), self.overlap
        )

    def _moves_a_delay(self, system: System) -> bool:
        graph = Graph.of(lambda natural: system.lags(self.split(natural)[0]), np.zeros(len(self.unknowns.names)))
        return graph.depends_on(graph.inputs)

    def predict(self, values: Values, dt: ArrayLike, layout: Layout) -> Array:
        """What each row of each column should be, or NaN for values that the plan has no room for."""
        data = self.observations
        system = data.equations.stepped.system(noise=False, totals=data.flows)
        values = system.untied(values)
        if system.has_thresholds and system.diffuse is None:
            states, valid = self._adaptive_states(system, values, dt)
        else:
            plan = replace(self.plan(system, layout), dtype=str(jnp.result_type(float)))
            states = self._states(system, plan, values, dt)
            valid = plans.serves(system, plan, values, dt, data.times[-1])
        totals = data.totals(states)
        predicted = []
        for column, (at, since) in zip(data.columns, data.rows, strict=True):
            early = data.before_start(column, values)
            before = tuple(part[since].at[0].add(first) for part, first in zip(totals, early, strict=True))
            expected = jax.vmap(functools.partial(data.expected, column, values=values))
            predicted.append(expected(data.times[at], tuple(part[at] for part in states), before))
        return jnp.where(valid, 1, jnp.nan) * jnp.concatenate(predicted)

    def _adaptive_states(self, system: System, values: Values, dt: ArrayLike) -> tuple[State, Array]:
        """A fixed step cannot locate a threshold in the state, and its derivatives would miss how that moves."""
        times = self.observations.times
        capacity = plans.capacity_for(system, [(self.values, 2 * times[-1])], landmarks=True)
        capacity = plans.with_spare_switches(system, capacity)
        rtol, attempts = adaptive_fit(dt / self.dt, plans.steps_to(times[-1], self.dt), len(times))
        integrator = plans.adaptive_integrator(system, adaptive_solver(), capacity, attempts + 2, self.overlap)
        longest = longest_adaptive_step(system, times[-1], bounded=True)
        saved = run_bounded(adaptive.Problem(integrator, values, jnp.array(times.tolist()), rtol, longest), attempts)
        return unflatten(saved, system.shown), plans.foresees(system, capacity, values, times[-1], landmarks=True)

    def _states(self, system: System, plan: Plan, values: Values, dt: ArrayLike) -> State:
        """Each variable at the observed times."""
        times = self.observations.times
        stepped = system if any(system.shown) else packed(system)
        steps = plans.steps_to(times[-1], self.dt)
        states = trajectory(stepped, plan, system.with_coefficients(values), dt, jnp.array(times.tolist()), steps)
        path = tuple(part[..., 0] for part in states)
        return path if stepped is system else unflatten(path[0], system.shown)

    def log_densities(self, observed: Array, predicted: Array, scales: Array) -> Array:
        """The log-density of each observation."""
        if self.likelihood.counts:
            predicted = jnp.maximum(
                predicted, max(SMALLEST_MEAN, _ABOVE_UNDERFLOW * float(jnp.finfo(predicted.dtype).tiny))
            )
        return self.likelihood.log_density(observed, predicted, scales)

    def log_likelihood(self, natural: Array) -> Array:
        """The log-likelihood at the unknowns' values. It is pure, and minus infinity where the model fails."""
        (values, scales) = self.split(natural)
        data = self.observations
        predicted = self.predict(jax.tree.map(lambda value: jnp.asarray(value, float), values), self.dt, host_layout())
        known = data.known
        total = self.log_densities(data.observed[known], predicted[known], scales[data.owner[known]]).sum()
        return jnp.where(jnp.isnan(total), -jnp.inf, total)


@dataclass(frozen=True)
class Form:
    """All of a problem but its observed numbers. Fits of one form, as in a bootstrap, share a compiled program."""

    key: tuple[Hashable, ...]
    problem: Problem = field(compare=False)

    @staticmethod
    def of(problem: Problem) -> "Form":
        """For a program that has the model's values and the transforms of the unknowns built in."""
        unknowns = problem.unknowns
        arrays = problem.observations.known, *problem.values.values(), unknowns.low, unknowns.high, unknowns.unit
        numbers = (np.asarray(part).tobytes() for part in arrays)
        return Form((*Form.without_values(problem).key, problem.overlap, problem.batch, *numbers), problem)

    @staticmethod
    def without_values(problem: Problem) -> "Form":
        """For a program that takes all values as arguments."""
        data = problem.observations
        columns = tuple((column.tree, column.series.times.tobytes(), column.since[0]) for column in data.columns)
        names = problem.unknowns.names, tuple(problem.values)
        return Form((data.equations, columns, names, problem.likelihood, problem.scale, problem.dt), problem)
