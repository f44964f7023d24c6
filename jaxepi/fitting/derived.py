"""Carries the uncertainty of a fit into R0, the growth rate and the user's own quantities."""

from collections.abc import Callable, Collection, Mapping

import numpy as np
from jax import Array

from jaxepi.engine.values import Sets, Values
from jaxepi.fitting.estimate import Estimate
from jaxepi.fitting.problem import Problem
from jaxepi.statistics import Z
from jaxepi.theory.forcing import forcing_of
from jaxepi.theory.local import local_of
from jaxepi.theory.r0 import growth_rates, r0_of

Formulas = Mapping[str, Callable[[Values], Array]]

_LONGEST_NUDGE = 1e-3
"""The step of the central differences in u. Their relative error is about its square."""
_UNFELT = 1e-8
"""A slope below this share of the quantity is the rounding of its differences."""


def derived_name(name: str, estimated: Collection[str]) -> str:
    """What a table calls a derived quantity, beside estimates of which one may have the same name."""
    return f"{name} (derived)" if name in estimated else name


def formulas_at(formulas: Formulas, sets: Sets) -> dict[str, np.ndarray]:
    """Each formula's value for each set."""
    each = [sets.values(row) for row in range(len(sets))] if formulas else []
    return {name: np.array([float(formula(values)) for values in each]) for name, formula in formulas.items()}


def _quantities(problem: Problem, u: np.ndarray, formulas: Formulas, close: bool) -> dict[str, np.ndarray]:
    """Each quantity at each row of u, with R0 as its logarithm. `close` says that the rows hardly differ."""
    local = local_of(problem.observations.equations)
    sets = problem.sets_at(u)
    if not local.infected.any():
        return formulas_at(formulas, sets)
    of_theory = {"r0": np.log(r0_of(local, sets, close=close)), "growth_rate": growth_rates(local, sets)}
    return of_theory | formulas_at(formulas, sets)


def gradients(
    problem: Problem, u: np.ndarray, errors: np.ndarray, formulas: Formulas
) -> dict[str, tuple[float, np.ndarray]]:
    """Each quantity's value, and its gradient in u by central differences that stay within the standard `errors`."""
    size = problem.free
    steps = np.fmin(_LONGEST_NUDGE, errors[:size])
    nudges = np.pad(np.diag(steps), ((0, 0), (0, len(u) - size)))
    found = {}
    for name, values in _quantities(problem, np.vstack([u, u + nudges, u - nudges]), formulas, close=True).items():
        slopes = np.subtract(*values[1:].reshape(2, size)) / (2 * steps)
        is_unfelt = np.abs(slopes) <= _UNFELT * (abs(values[0]) + (name == "r0"))
        found[name] = values[0], np.pad(np.where(is_unfelt, 0, slopes), (0, len(u) - size))
    return found


def derive(found: Estimate, formulas: Formulas) -> dict[str, dict]:
    """The value, standard error and 95% interval of each quantity, by the delta method, and for R0 in its logarithm.

    With noise, the interval is the quantity's range over the ends of the profiles. Where the rates change and have no
    period, R0 and the growth rate also have the `time` whose rates they are of.
    """
    problem = found.problem
    at_ends = _quantities(problem, np.vstack([found.u, found.noisy.ends]), formulas, close=False) if found.noisy else {}
    derived = {}
    for name, (value, gradient) in gradients(problem, found.u, np.sqrt(np.diag(found.covariance)), formulas).items():
        # An unknown that the data do not determine spoils only the quantities that depend on it.
        felt = gradient != 0
        error = np.sqrt(gradient[felt] @ found.covariance[np.ix_(felt, felt)] @ gradient[felt])
        ends = [at_ends[name].min(), at_ends[name].max()] if at_ends else [value - Z * error, value + Z * error]
        if name == "r0":
            value = np.exp(value)
            error = value * error
            ends = list(np.exp(ends))
        if np.isfinite(value):
            derived[name] = {"value": value, "se": error, "interval": ends}
    forcing = forcing_of(local_of(problem.observations.equations), problem.sets_at(found.u[None]))
    for name in {"r0", "growth_rate"} & set(derived) if forcing.varies and forcing.period is None else ():
        derived[name]["time"] = 0.0
    return derived
