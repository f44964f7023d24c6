"""Carries the uncertainty of a fit into R0, the growth rate and the user's own quantities."""

from collections.abc import Callable, Mapping

import numpy as np

from jaxepi.errors import ComputationError
from jaxepi.exponents.intervals import Z
from jaxepi.fitting.estimate import Estimate
from jaxepi.model.sets import Sets
from jaxepi.model.system import Array, Values
from jaxepi.theory.equilibria import disease_free
from jaxepi.theory.forcing import forcing_of
from jaxepi.theory.local import Local, local_of
from jaxepi.theory.periodic import periodic_orbit
from jaxepi.theory.r0 import r0_of
from jaxepi.theory.roots import rightmost_roots

Formulas = Mapping[str, Callable[[Values], Array]]


def growth_rates(local: Local, sets: Sets) -> np.ndarray:
    """The rate at which a small infection grows without noise, or NaN."""
    infected, rates = np.flatnonzero(local.infected), np.full(len(sets), np.nan)
    for row, point in enumerate(disease_free(local, sets)):
        try:
            if (period := forcing_of(local, one := sets.take([row])).period) is not None:
                rates[row] = np.log(abs(periodic_orbit(local, one, period).multiplier(infected) or 0)) / period
            elif point is not None:
                rates[row] = rightmost_roots(point.linear.block(infected))[0].real
        except ComputationError:
            continue
    return rates


def formulas_at(formulas: Formulas, sets: Sets) -> dict[str, np.ndarray]:
    """Each formula's value for each set."""
    each = [sets.values(row) for row in range(len(sets))] if formulas else []
    return {name: np.array([float(formula(values)) for values in each]) for name, formula in formulas.items()}


def derive(found: Estimate, formulas: Formulas) -> dict[str, dict]:
    """The value, standard error and 95% interval of each quantity, by the delta method, and for R0 in its logarithm."""
    problem, size = found.problem, found.problem.free
    local, covariance = local_of(problem.observations.equations), found.covariance[:size, :size]
    steps = np.fmin(1e-3, np.sqrt(np.diag(covariance)))
    nudges = np.pad(np.diag(steps), ((0, 0), (0, len(found.u) - size)))
    sets = problem.sets_at(found.u + np.concatenate([np.zeros((1, len(found.u))), nudges, -nudges]))
    samples = formulas_at(formulas, sets)
    if local.infected.any():
        samples = {"r0": np.log(r0_of(local, sets)), "growth_rate": growth_rates(local, sets)} | samples

    derived = {}
    for name, values in samples.items():
        value, gradient = values[0], np.subtract(*values[1:].reshape(2, size)) / (2 * steps)
        # An unknown that the data do not determine spoils only the quantities that depend on it.
        felt = ~(np.abs(gradient) <= 1e-8 * (abs(value) + (name == "r0")))
        error = np.sqrt(gradient[felt] @ covariance[np.ix_(felt, felt)] @ gradient[felt])
        ends = [value - Z * error, value + Z * error]
        if name == "r0":
            value, error, ends = np.exp(value), np.exp(value) * error, list(np.exp(ends))
        if np.isfinite(value):
            derived[name] = {"value": value, "se": error, "interval": ends}
    return derived
