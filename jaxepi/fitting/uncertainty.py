"""The covariance of the estimates, and the directions that the data leave undetermined."""

import numpy as np

from jaxepi.fitting.problem import Problem
from jaxepi.fitting.slope import slope_at

_NUDGE = 0.01
"""The central differences take steps of this share of a standard error."""
_LONGEST_NUDGE = 1e-3
"""No step is longer than this in u, however flat the likelihood."""
_TINY = 1e-300
"""Keeps an information of zero from dividing by zero."""
_UNFELT = 1e-3
"""The data ignore an unknown if the root of its information is below this: its standard error in u is above 1,000."""
_NEARLY_FLAT = 1e-5
"""With the information scaled to a diagonal of ones, a direction with a smaller eigenvalue gets a warning."""
_NAMED = 0.05
"""That warning names the unknowns whose part in the direction is above this."""
_FLAT = 1e-10
"""A direction with a smaller eigenvalue is left out of the inverse."""
_LOST = 1e-3
"""An unknown whose part in such a direction is above this has no standard error."""


def covariance_of(problem: Problem, u: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The inverse of the observed information, from differences of the exact gradient, and warnings."""
    expected = slope_at(problem, u[None]).information[0]
    steps = np.minimum(_LONGEST_NUDGE, _NUDGE / np.sqrt(np.diag(expected) + _TINY))
    around = u + np.concatenate([np.diag(steps), -np.diag(steps)])
    above, below = np.split(slope_at(problem, around).gradient, 2)
    observed = (below - above) / (2 * steps[:, None])
    covariance, warnings = inverted(problem.unknowns.names, expected, (observed + observed.T) / 2)
    rows = int(problem.observations.known.sum())
    # An estimated variance is too small by the degrees of freedom that the fit has used.
    return covariance * (rows / max(1, rows - problem.free) if problem.is_least_squares else 1), warnings


def inverted(names: tuple[str, ...], expected: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The covariance, and warnings. Flat directions come from the expected information, which is singular there."""
    sizes = np.sqrt(np.diag(expected))
    felt = np.flatnonzero(sizes > _UNFELT)
    units = np.outer(sizes[felt], sizes[felt])
    grid = np.ix_(felt, felt)
    eigenvalues, directions = np.linalg.eigh(expected[grid] / units)
    tangled = [felt[np.abs(direction) > _NAMED] for direction in directions.T[eigenvalues < _NEARLY_FLAT]]
    groups = dict.fromkeys(", ".join(names[place] for place in group) for group in tangled)
    warnings = [f"The data cannot tell apart {group}. Fix one of them." for group in groups]

    basis = directions[:, eigenvalues > _FLAT]
    within = basis.T @ (observed[grid] / units) @ basis
    # Away from a true maximum the observed information is not positive, and the expected one stands in for it.
    within = within if (np.linalg.eigvalsh(within) > 0).all() else np.diag(eigenvalues[eigenvalues > _FLAT])
    covariance = np.full(expected.shape, np.nan)
    covariance[grid] = basis @ np.linalg.inv(within) @ basis.T / units
    lost = felt[(np.abs(directions[:, eigenvalues <= _FLAT]) > _LOST).any(axis=1)]
    covariance[lost] = np.nan
    covariance[:, lost] = np.nan
    return covariance, warnings
