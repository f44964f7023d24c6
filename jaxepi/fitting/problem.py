"""What is fitted to what, and the log-likelihood of a model without noise."""

import functools
import math
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.engine.mesh import Plan, make_plan
from jaxepi.engine.schemes import RK4, Scheme
from jaxepi.engine.trajectory import serves, trajectory
from jaxepi.fitting.likelihoods import Likelihood
from jaxepi.fitting.observations import Observations
from jaxepi.fitting.unknowns import Unknowns
from jaxepi.model.sets import Sets
from jaxepi.model.system import Array, State, System, Values, packed, unflatten

SMALLEST_MEAN = 1e-100
"""A predicted count is at least this, so that a bad start still has a slope. A fit that ends there is reported."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A model, its data and its unknowns.

    Attributes:
        observations: The data, and the model's equations.
        likelihood: How the data scatter.
        unknowns: What is estimated. The first `free` are the model's.
        free: Their number.
        values: The model's values.
        dt: The step.
        batch: How many points one call evaluates.
        overlap: Whether a delay may be shorter than two steps.
        devices: How many devices share a call.
    """

    observations: Observations
    likelihood: Likelihood
    unknowns: Unknowns
    free: int
    values: Values
    dt: float
    batch: int
    overlap: bool = False
    devices: int | None = None

    def split(self, natural: Array) -> tuple[dict[str, Array], Array]:
        """The model's values, and the likelihood's parameter for each column, from the unknowns' values."""
        own, columns = natural[self.free :], len(self.observations.columns)
        scales = own[np.arange(columns) % len(own)] if len(own) else np.ones(columns)
        return {**self.values, **dict(zip(self.unknowns.names[: self.free], natural, strict=False))}, scales

    def sets_at(self, u: np.ndarray) -> Sets:
        """The model's values at each row of u."""
        names, natural = self.unknowns.names[: self.free], self.unknowns.values(u)[:, : self.free]
        return Sets.of(self.values, dict(zip(names, natural.T, strict=True)))

    def plan(self, system: System, scheme: Scheme) -> Plan:
        """It has room for free delays up to eight times their start, and for pulses twice as frequent."""
        until = self.observations.times[-1]
        plan = make_plan(system, scheme, [(self.values, self.dt, 2 * until)])
        ring = max(plan.ring, min(8 * plan.ring, plan.ring + int(until / self.dt)))
        return replace(plan, ring=ring, overlap=self.overlap)

    def predict(self, values: Values, dt: Array) -> Array:
        """What each row of each column should be, or NaN for values that the plan has no room for."""
        data, until = self.observations, self.observations.times[-1]
        system = data.equations.system(noise=False, totals=data.flows)
        plan = replace(self.plan(system, RK4), dtype=str(jnp.result_type(float)))
        states = self._states(system, plan, values, dt)
        totals, predicted = data.totals(states), []
        for column, (at, since) in zip(data.columns, data.rows, strict=True):
            early = data.before_start(column, values)
            before = tuple(part[since].at[0].add(first) for part, first in zip(totals, early, strict=True))
            expected = jax.vmap(functools.partial(data.expected, column, values=values))
            predicted.append(expected(data.times[at], tuple(part[at] for part in states), before))
        return jnp.where(serves(system, plan, values, dt, until), 1, jnp.nan) * jnp.concatenate(predicted)

    def _states(self, system: System, plan: Plan, values: Values, dt: Array) -> State:
        """Each variable at the observed times."""
        times = self.observations.times
        stepped = system if any(system.shapes) else packed(system)
        steps = math.floor(times[-1] / self.dt + 1e-6) + 1
        states = trajectory(stepped, plan, values, dt, jnp.array(times.tolist()), steps)
        path = tuple(part[..., 0] for part in states)
        return path if stepped is system else unflatten(path[0], system.shapes)

    def log_densities(self, observed: Array, predicted: Array, scales: Array) -> Array:
        """The log-density of each observation."""
        if self.likelihood.counts:
            predicted = jnp.maximum(predicted, max(SMALLEST_MEAN, 1e8 * float(jnp.finfo(predicted.dtype).tiny)))
        return self.likelihood.log_density(observed, predicted, scales)

    def log_likelihood(self, natural: Array) -> Array:
        """The log-likelihood at the unknowns' values. It is pure, and minus infinity where the model fails."""
        (values, scales), data = self.split(natural), self.observations
        predicted = self.predict(jax.tree.map(lambda value: jnp.asarray(value, float), values), self.dt)
        known = data.known
        total = self.log_densities(data.observed[known], predicted[known], scales[data.owner[known]]).sum()
        return jnp.where(jnp.isnan(total), -jnp.inf, total)
