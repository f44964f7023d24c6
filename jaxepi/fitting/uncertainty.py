"""Standard errors and profile intervals, and what stands in their way."""

import numpy as np

from jaxepi.fitting.climb import climb
from jaxepi.fitting.likelihoods import GAUSSIAN
from jaxepi.fitting.problem import Problem
from jaxepi.fitting.slope import slope_at

Z = 1.959964
_FARTHEST = 16.0


def covariance_of(problem: Problem, u: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The inverse of the observed information, from differences of the exact gradient, and warnings."""
    expected = slope_at(problem, u[None]).information[0]
    steps = np.minimum(1e-3, 0.01 / np.sqrt(np.diag(expected) + 1e-300))
    above, below = slope_at(problem, u + np.concatenate([np.diag(steps), -np.diag(steps)])).gradient.reshape(
        2, len(u), -1
    )
    observed = (below - above) / (2 * steps[:, None])
    covariance, warnings = inverted(problem.unknowns.names, expected, (observed + observed.T) / 2)
    rows = int(problem.observations.known.sum())
    return covariance * (rows / max(1, rows - problem.free) if problem.likelihood is GAUSSIAN else 1), warnings


def critical_root(problem: Problem) -> float:
    """The root of the deviance at which a 95% interval ends.

    For least squares it is the exact one of a linear model.
    """
    from scipy.special import stdtrit

    rows = np.count_nonzero(problem.observations.known)
    spare = max(1, rows - problem.free)
    return float(np.sqrt(rows * np.log1p(stdtrit(spare, 0.975) ** 2 / spare))) if problem.likelihood is GAUSSIAN else Z


def inverted(names: tuple[str, ...], expected: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The covariance.

    The expected information, which is exactly singular where it should be, finds the flat directions.
    """
    sizes = np.sqrt(np.diag(expected))
    felt = np.flatnonzero(sizes > 1e-3)
    units, grid = np.outer(sizes[felt], sizes[felt]), np.ix_(felt, felt)
    weights, directions = np.linalg.eigh(expected[grid] / units)
    tangled = [felt[np.abs(direction) > 0.05] for direction in directions.T[weights < 1e-5]]
    warnings = list(
        dict.fromkeys(
            f"The data cannot tell apart {', '.join(names[i] for i in group)}. Fix one of them." for group in tangled
        )
    )

    basis = directions[:, weights > 1e-10]
    within = basis.T @ (observed[grid] / units) @ basis
    within = within if (np.linalg.eigvalsh(within) > 0).all() else np.diag(weights[weights > 1e-10])
    covariance = np.full(expected.shape, np.nan)
    covariance[grid] = basis @ np.linalg.inv(within) @ basis.T / units
    lost = felt[(np.abs(directions[:, weights <= 1e-10]) > 1e-3).any(axis=1)]
    covariance[lost], covariance[:, lost] = np.nan, np.nan
    return covariance, warnings


def profile_intervals(problem: Problem, u: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Where each profile of the log-likelihood has fallen far enough, and any point on the way that beats the optimum.

    Both ends of every interval are found together, by false position on the nearly linear root of the deviance.
    """
    top, size, goal = slope_at(problem, u[None]).value[0], len(u), critical_root(problem)
    which, sign = np.tile(np.arange(size), 2), np.repeat([-1.0, 1.0], size)
    held, errors = np.eye(size, dtype=bool)[which], np.sqrt(np.diag(covariance))[which]
    ridge = np.where(held, 1, np.clip(np.nan_to_num(covariance[which] / errors[:, None] ** 2), -30, 30)) * sign[:, None]
    inside, inside_z, outside, outside_z = (
        np.zeros(2 * size),
        np.zeros(2 * size),
        np.full(2 * size, np.inf),
        np.full(2 * size, np.inf),
    )
    distance, last = np.fmin(goal * errors, 1 / np.abs(ridge).max(axis=1)), np.tile(u, (2 * size, 1))
    reach = _FARTHEST + np.maximum(-sign * u[which], 0)
    ends, busy = np.full(2 * size, np.nan), np.arange(2 * size)
    for _ in range(24):
        start = last[busy] + (distance - inside)[busy, None] * ridge[busy]
        summit = climb(problem, start, ~held[busy], tolerance=1e-5)
        if summit.slope.value.max() > top + 0.01:
            return np.full((size, 2), np.nan), summit.u[summit.slope.value.argmax()]
        for row, found, z in zip(busy, summit.u, np.sqrt(2 * np.maximum(top - summit.slope.value, 0)), strict=True):
            if z < goal:
                ridge[row] = np.where(
                    held[row], sign[row], np.clip((found - last[row]) / (distance[row] - inside[row]), -30, 30)
                )
                inside[row], inside_z[row], last[row] = distance[row], z, found
            else:
                outside[row], outside_z[row] = distance[row], z
            if abs(z - goal) < 2e-3 or outside[row] - inside[row] < 1e-3 * inside[row]:
                ends[row] = distance[row] * (goal / z if abs(z - goal) < 2e-3 else 1)
            elif inside[row] >= reach[row]:
                ends[row] = np.inf
            elif np.isinf(outside[row]):
                distance[row] = min(inside[row] * min(goal / max(z, 1e-9), 3), reach[row])
            else:
                share = (goal - inside_z[row]) / (outside_z[row] - inside_z[row])
                distance[row] = inside[row] + (outside[row] - inside[row]) * (
                    np.clip(share, 0.02, 0.98) if outside_z[row] < 3 * goal else 0.5
                )
        if not len(busy := np.flatnonzero(np.isnan(ends))):
            break
    ends = np.where(np.isnan(ends), outside, ends)
    return (u[which] + sign * ends).reshape(2, size).T, None
