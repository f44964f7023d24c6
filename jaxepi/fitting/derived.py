"""Carries the uncertainty of a fit into R0, the growth rate and the user's own quantities."""

from collections.abc import Callable, Mapping

import numpy as np

from jaxepi.errors import ComputationError
from jaxepi.fitting.estimate import Estimate
from jaxepi.fitting.uncertainty import Z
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


def derive(found: Estimate, formulas: Formulas) -> dict[str, dict]:
    """The value, standard error and 95% interval of each quantity, by the delta method.

    R0's is made in its logarithm.
    """
    problem, size = found.problem, found.problem.free
    local, covariance = local_of(problem.observations.equations), found.covariance[:size, :size]
    steps = np.fmin(1e-3, np.sqrt(np.diag(covariance)))
    nudges = np.pad(np.diag(steps), ((0, 0), (0, len(found.u) - size)))
    natural = problem.unknowns.values(found.u + np.concatenate([np.zeros((1, len(found.u))), nudges, -nudges]))
    sets = Sets.of(problem.values, dict(zip(problem.unknowns.names[:size], natural.T, strict=False)))
    samples = (
        {"r0": np.log(r0_of(local, sets)), "growth_rate": growth_rates(local, sets)} if local.infected.any() else {}
    )
    samples |= {
        name: np.array([float(formula(sets.values(row))) for row in range(len(sets))])
        for name, formula in formulas.items()
    }

    derived = {}
    for name, values in samples.items():
        gradient = np.subtract(*values[1:].reshape(2, size)) / (2 * steps)
        felt = ~(np.abs(gradient) <= 1e-8 * (abs(values[0]) + (name == "r0")))
        error = np.sqrt(gradient[felt] @ covariance[np.ix_(felt, felt)] @ gradient[felt])
        value, *ends = (np.exp if name == "r0" else np.asarray)(
            values[0] + np.array([0, -Z, Z]) * np.where([0, 1, 1], error, 0)
        )
        if np.isfinite(value):
            derived[name] = {"value": value, "se": error * (value if name == "r0" else 1), "interval": ends}
    return derived
