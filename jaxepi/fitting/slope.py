"""The log-likelihood with its derivatives, at many points at once."""

import functools
from collections.abc import Callable
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.arrays import Vector, product
from jaxepi.engine.layout import Layout, chosen_layout
from jaxepi.engine.runs.rows import RowProgram
from jaxepi.engine.values import Values
from jaxepi.fitting.problem import SMALLEST_MEAN, Form, Problem

_UNOPTIMISED_WORK = 1e7
"""Below this many steps of single scalars, derivatives included, a fit spends longer compiling than running."""
_SOLVES_A_START = 25
_SOLVES_AN_UNKNOWN = 60
"""About what the climbs take for each start, and the profiles for each unknown. They only estimate the work."""


class Slope(NamedTuple, Generic[Vector]):
    """At B points: the log-likelihood, its gradient in u, Fisher's information, and the predictions."""

    value: Vector
    gradient: Vector
    information: Vector
    predicted: Vector


def slope_at(problem: Problem, u: np.ndarray, dt: float | None = None) -> Slope[np.ndarray]:
    """The Slope at each row of u. Its value is minus infinity where the model fails."""
    data = problem.observations
    size = data.equations.stepped.system(noise=False).size
    layout = chosen_layout(problem.devices).for_small_work(problem.batch * (1 + problem.free) * size)
    given = np.float64(dt or problem.dt), data.observed[data.known]
    found = _program(Form.of(problem), layout)(u, given, -(-problem.batch // len(layout.devices)))
    sound = np.isfinite(found.value + found.gradient.sum(axis=1) + found.information.sum(axis=(1, 2)))
    return Slope(
        np.where(sound, found.value, -np.inf),
        np.where(sound[:, None], found.gradient, 0),
        np.where(sound[:, None, None], found.information, 0),
        found.predicted,
    )


@functools.lru_cache(maxsize=16)
def _program(form: Form, layout: Layout) -> RowProgram:
    problem = form.problem
    data = problem.observations
    solves = _SOLVES_A_START * problem.batch + _SOLVES_AN_UNKNOWN * problem.free
    work = solves * (1 + problem.free) * data.equations.stepped.system(noise=False).size * data.times[-1] / problem.dt
    unoptimised = layout.may_skip_optimisation and work < _UNOPTIMISED_WORK
    slope = functools.partial(_slope, problem, layout, _column_by_column if unoptimised else _all_columns)
    return RowProgram(slope, layout, unoptimised=unoptimised)


def _all_columns(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array]:
    """A function's value and its Jacobian."""
    return jax.vmap(lambda tangent: jax.jvp(function, (at,), (tangent,)), out_axes=(None, 1))(jnp.eye(len(at)))


def _column_by_column(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array]:
    """The same from a loop, which repeats the value's work but is traced and compiled sooner."""
    copies, columns = jax.lax.map(lambda tangent: jax.jvp(function, (at,), (tangent,)), jnp.eye(len(at)))
    return copies[0], columns.T


def _slope(
    problem: Problem,
    layout: Layout,
    with_jacobian: Callable[..., tuple[Array, Array]],
    u: Array,
    given: tuple[Array, Array],
) -> Slope[Array]:
    """The Slope at one point. Its information is Jᵀ W J, as in Gauss and Newton's method.

    J is the Jacobian of the predictions, which forward mode gives for the price of a few runs, and W holds `_weights`.
    """
    (dt, observed) = given
    data = problem.observations
    of_model = u[: problem.free]
    of_likelihood = u[problem.free :]

    def natural(of_model: Array, of_likelihood: Array) -> tuple[Values, Array]:
        values, scales = problem.split(problem.unknowns.values(jnp.concatenate([of_model, of_likelihood]), jnp))
        return values, scales[data.owner[data.known]]

    def predict(of_model: Array) -> Array:
        return problem.predict(natural(of_model, of_likelihood)[0], dt, layout)

    def total(mean: Array, of_likelihood: Array) -> tuple[Array, Array]:
        scales = natural(of_model, of_likelihood)[1]
        return problem.log_densities(observed, mean, scales).sum(), scales

    predicted, slopes = (with_jacobian if problem.free else _all_columns)(predict, of_model)
    mean = predicted[data.known]
    jacobian = slopes[data.known]
    # No observation has two scales, so their Hessian is diagonal, and its product with ones is that diagonal.
    at_mean = functools.partial(jax.value_and_grad(total, (0, 1), has_aux=True), mean)
    found, changes = jax.jvp(at_mean, (of_likelihood,), (jnp.ones_like(of_likelihood),))
    ((value, scales), (score, by_scale)) = found
    (_, (_, curvature)) = changes
    weights = _weights(problem, observed, mean, score, scales)
    information = jax.scipy.linalg.block_diag(
        product(jacobian.T, weights[:, None] * jacobian), jnp.diag(jnp.maximum(-curvature, jnp.abs(by_scale)))
    )
    return Slope(value, jnp.concatenate([product(score, jacobian), by_scale]), information, predicted)


def _weights(problem: Problem, observed: Array, mean: Array, score: Array, scales: Array) -> Array:
    """What each observation counts for in the information: one over its variance."""
    if not problem.likelihood.counts:
        return 1 / problem.likelihood.variance(mean, scales)
    floored = jnp.maximum(mean, SMALLEST_MEAN)
    # Far below the count, the second weight makes the step the one that mends the logarithm of the prediction.
    gap = jnp.maximum(jnp.log(jnp.maximum(observed, floored) / floored), 1)
    weights = jnp.maximum(1 / problem.likelihood.variance(floored, scales), score / floored / gap)
    return jnp.where(mean > SMALLEST_MEAN, weights, 0)
