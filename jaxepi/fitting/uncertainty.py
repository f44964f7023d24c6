"""The covariance of the estimates, and the directions that the data leave undetermined."""

import numpy as np

from jaxepi.fitting.problem import Problem
from jaxepi.fitting.slope import slope_at


def covariance_of(problem: Problem, u: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The inverse of the observed information, from differences of the exact gradient, and warnings."""
    expected = slope_at(problem, u[None]).information[0]
    steps = np.minimum(1e-3, 0.01 / np.sqrt(np.diag(expected) + 1e-300))
    around = u + np.concatenate([np.diag(steps), -np.diag(steps)])
    above, below = np.split(slope_at(problem, around).gradient, 2)
    observed = (below - above) / (2 * steps[:, None])
    covariance, warnings = inverted(problem.unknowns.names, expected, (observed + observed.T) / 2)
    rows = int(problem.observations.known.sum())
    return covariance * (rows / max(1, rows - problem.free) if problem.is_least_squares else 1), warnings


def inverted(names: tuple[str, ...], expected: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The covariance, and warnings. Flat directions come from the expected information, which is singular there."""
    sizes = np.sqrt(np.diag(expected))
    felt = np.flatnonzero(sizes > 1e-3)
    units, grid = np.outer(sizes[felt], sizes[felt]), np.ix_(felt, felt)
    weights, directions = np.linalg.eigh(expected[grid] / units)
    tangled = [felt[np.abs(direction) > 0.05] for direction in directions.T[weights < 1e-5]]
    groups = dict.fromkeys(", ".join(names[place] for place in group) for group in tangled)
    warnings = [f"The data cannot tell apart {group}. Fix one of them." for group in groups]

    basis = directions[:, weights > 1e-10]
    within = basis.T @ (observed[grid] / units) @ basis
    within = within if (np.linalg.eigvalsh(within) > 0).all() else np.diag(weights[weights > 1e-10])
    covariance = np.full(expected.shape, np.nan)
    covariance[grid] = basis @ np.linalg.inv(within) @ basis.T / units
    lost = felt[(np.abs(directions[:, weights <= 1e-10]) > 1e-3).any(axis=1)]
    covariance[lost], covariance[:, lost] = np.nan, np.nan
    return covariance, warnings
