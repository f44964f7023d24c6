"""The log-likelihood of a model without noise, and its derivatives, for many values at once."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi import runtime
from jaxepi.engine.mesh import Plan, make_plan
from jaxepi.engine.schemes import RK4, Scheme
from jaxepi.engine.trajectory import serves, trajectory
from jaxepi.fitting.likelihoods import Likelihood
from jaxepi.fitting.observations import Observations
from jaxepi.fitting.unknowns import Unknowns
from jaxepi.model.system import Array, System, Values

SMALLEST_MEAN = 1e-100
"""A predicted count is at least this, so that a bad start still has a slope. A fit that ends there is reported."""

_PROGRAMS: dict[Any, Any] = {}


class Slope(NamedTuple):
    """At B points: the log-likelihood, its gradient in u, Fisher's information, and the predictions."""

    value: Array
    gradient: Array
    information: Array
    predicted: Array


@dataclass(frozen=True, eq=False)
class Problem:
    """What is fitted to what.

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

    def plan(self, system: System, scheme: Scheme) -> Plan:
        """It has room for free delays up to eight times their start, and for pulses twice as frequent."""
        until = self.observations.times[-1]
        plan = make_plan(system, scheme, [(self.values, self.dt, 2 * until)])
        return replace(
            plan, ring=max(plan.ring, min(8 * plan.ring, plan.ring + int(until / self.dt))), overlap=self.overlap
        )

    def predict(self, values: Values, dt: Array) -> Array:
        """What each row of each column should be, or NaN for values that the plan has no room for."""
        data, until = self.observations, self.observations.times[-1]
        system = data.equations.system(noise=False, totals=data.flows)
        plan = replace(self.plan(system, RK4), dtype=str(jnp.result_type(float)))
        states = [
            part[..., 0]
            for part in trajectory(
                system, plan, values, dt, jnp.array(data.times.tolist()), math.floor(until / self.dt + 1e-6) + 1
            )
        ]
        predicted = []
        for column, (at, since) in zip(data.columns, data.rows, strict=True):
            totals = states[len(states) - len(data.flows) :]
            before = tuple(
                part[since].at[0].add(early)
                for part, early in zip(totals, data.before_start(column, values), strict=True)
            )
            expected = jax.vmap(lambda t, y, before, column=column: data.expected(column, t, y, before, values))
            predicted.append(expected(data.times[at], tuple(part[at] for part in states), before))
        return jnp.where(serves(system, plan, values, dt, until), 1, jnp.nan) * jnp.concatenate(predicted)

    def log_densities(self, observed: Array, predicted: Array, scales: Array) -> Array:
        """The log-density of each observation."""
        floor = max(SMALLEST_MEAN, 1e8 * float(jnp.finfo(predicted.dtype).tiny))
        return self.likelihood.log_density(
            observed, jnp.maximum(predicted, floor) if self.likelihood.counts else predicted, scales
        )

    def log_likelihood(self, natural: Array) -> Array:
        """The log-likelihood at the unknowns' values. It is pure, and minus infinity where the model fails."""
        (values, scales), data = self.split(natural), self.observations
        predicted = self.predict(jax.tree.map(lambda value: jnp.asarray(value, float), values), self.dt)
        total = self.log_densities(
            data.observed[data.known], predicted[data.known], scales[data.owner[data.known]]
        ).sum()
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def _slope(self, u: Array, given: tuple[Array, Array]) -> Slope:
        """Forward mode gives every prediction's gradient, and so Fisher's information, for the price of a few runs."""
        data, own = self.observations, u[self.free :]
        (dt, observed), owner = given, data.owner[data.known]

        def predict(free: Array) -> tuple[Array, Array]:
            predicted = self.predict(self.split(self.unknowns.values(jnp.concatenate([free, own]), jnp))[0], dt)
            return predicted[data.known], predicted

        def scales(own: Array) -> Array:
            return self.split(self.unknowns.values(jnp.concatenate([u[: self.free], own]), jnp))[1][owner]

        def total(mean: Array, own: Array) -> Array:
            return self.log_densities(observed, mean, scales(own)).sum()

        jacobian, predicted = jax.jacfwd(predict, has_aux=True)(u[: self.free])
        mean = predicted[data.known]
        value, (score, by_own) = jax.value_and_grad(total, (0, 1))(mean, own)
        floored = jnp.maximum(mean, SMALLEST_MEAN) if self.likelihood.counts else mean
        weights = 1 / self.likelihood.variance(floored, scales(own))
        if self.likelihood.counts:
            # Far below the count, this weight makes the step the one that mends the logarithm of the prediction.
            gap = jnp.maximum(jnp.log(jnp.maximum(observed, floored) / floored), 1)
            weights = jnp.where(mean > SMALLEST_MEAN, jnp.maximum(weights, score / floored / gap), 0)
        curvature = jnp.maximum(-jnp.diag(jax.hessian(total, 1)(mean, own)), jnp.abs(by_own)) if len(own) else own
        information = jax.scipy.linalg.block_diag(jacobian.T @ (weights[:, None] * jacobian), jnp.diag(curvature))
        return Slope(value, jnp.concatenate([score @ jacobian, by_own]), information, predicted)

    @cached_property
    def _program(self) -> Any:
        """Fits that differ only in the observed numbers, as in a bootstrap, share one compiled program."""
        data, unknowns = self.observations, self.unknowns
        arrays = [data.known, *(c.series.times for c in data.columns), unknowns.low, unknowns.high, unknowns.unit]
        numbers = tuple(np.asarray(part).tobytes() for part in (*arrays, *self.values.values()))
        trees, settings = tuple(c.tree for c in data.columns), (self.dt, self.overlap, self.devices)
        key = data.equations, trees, self.likelihood, unknowns.names, tuple(self.values), numbers, settings
        if key not in _PROGRAMS:
            if len(_PROGRAMS) >= 16:
                del _PROGRAMS[next(iter(_PROGRAMS))]
            _PROGRAMS[key] = runtime.on_each(jax.vmap(self._slope, (0, None)), runtime.devices(self.devices))
        return _PROGRAMS[key]

    def slope(self, u: np.ndarray, dt: float | None = None) -> Slope:
        """The Slope at each row of u. Its value is minus infinity where the model fails."""
        devices = len(runtime.devices(self.devices))
        width = -(-self.batch // devices)
        rows = np.resize(np.arange(len(u)), (-(-len(u) // (width * devices)), devices, width))
        given = np.float64(dt or self.dt), self.observations.observed[self.observations.known]
        parts = [self._program(u[chosen], given) for chosen in rows]
        found = jax.tree.map(lambda *a: np.concatenate(a).reshape(-1, *a[0].shape[2:])[: len(u)], *parts)
        sound = np.isfinite(found.value + found.gradient.sum(axis=1) + found.information.sum(axis=(1, 2)))
        information = np.where(sound[:, None, None], found.information, 0)
        return Slope(
            np.where(sound, found.value, -np.inf),
            np.where(sound[:, None], found.gradient, 0),
            information,
            found.predicted,
        )
