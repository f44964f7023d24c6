"""The exact mean-square exponent of a linear equation in random environments, with jumps.

In each state of the environments V = E[x xᵀ] obeys V' = A V + V Aᵀ + Σ G V Gᵀ + Σ rate ((I + J) V (I + J)ᵀ − V). The
generator couples the states, and the exponent is the rightmost eigenvalue of the whole.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.engine.drivers.environment import Environment
from jaxepi.engine.drivers.ornstein_uhlenbeck import OrnsteinUhlenbeck
from jaxepi.engine.values import Sets
from jaxepi.errors import numerical
from jaxepi.theory.delay_lines import delay_lines
from jaxepi.theory.environments import Grid, grid_of
from jaxepi.theory.linear import Linear
from jaxepi.theory.local import Local

_LARGEST = 1400
"""The most unknowns. Their eigenvalues take about a second."""
_POINTS = (12, 16, 24, 36, 54, 80)
_ORDERS = (4, 6, 9, 13, 19, 28)
"""The points of an Ornstein-Uhlenbeck process and the order of a delay line are raised until the result settles."""
_SETTLED = 2e-6
"""It has settled once it changes by less than this share of the rates."""


class Subsystem(NamedTuple):
    """Some scalars, linearised at a state that is constant in time.

    Attributes:
        local: The model.
        one: Its values.
        state: The state.
        scalars: The scalars.
        basis: Orthonormal columns that span the perturbations of them that count.
    """

    local: Local
    one: Sets
    state: np.ndarray
    scalars: np.ndarray
    basis: np.ndarray


@numerical("the exact mean square")
def switched_mean_square(
    part: Subsystem, environments: Sequence[Environment], shifts: Mapping[str, float]
) -> float | None:
    """lim log E|x|² / t, or None if that has not settled by the largest size. `shifts` are those of `grid_of`."""
    continuous = any(isinstance(environment, OrnsteinUhlenbeck) for environment in environments)
    before = None
    for points, order in zip(_POINTS, _ORDERS, strict=True):
        grid = grid_of(environments, part.one.values(0), points, shifts)
        size = part.basis.shape[1]
        if len(grid.generator) * size * (size + 1) // 2 > _LARGEST:
            return None
        linears, rates, jumps = _linearised(part, grid)
        if (value := _rightmost(grid, linears, rates, jumps, order)) is None:
            return None
        typical = linears[len(linears) // 2]
        scale = typical.rate + typical.variance + abs(value)
        settled = before is not None and abs(value - before) <= _SETTLED * scale
        if settled or not (continuous or len(typical.delays) > 1):
            return value
        before = value
    return None


def _linearised(part: Subsystem, grid: Grid) -> tuple[list[Linear], np.ndarray, np.ndarray]:
    """In each state: the equation with the delays that act in any, and the rate and the matrix of each kind of jump."""
    local, one, state, index, basis = part
    sets = Sets.of(one.values(0), grid.columns)
    z = local.steady(np.tile(state, (len(sets), 1)))
    whole = local.linears(sets, 0.0, z, noise=True)
    drift = basis.T @ np.array([linear.drift for linear in whole])[..., index, :][..., index] @ basis
    noise = basis.T @ np.array([linear.noise for linear in whole])[..., index, :][..., index] @ basis
    delays = whole[0].delays
    late = (delays > 0) & (drift.any(axis=(0, 2, 3)) | noise.any(axis=(0, 1, 3, 4)))

    def merged(terms: np.ndarray) -> np.ndarray:
        return np.concatenate([terms[..., delays == 0, :, :].sum(axis=-3, keepdims=True), terms[..., late, :, :]], -3)

    linears = [Linear(np.append(0, delays[late]), *terms) for terms in zip(merged(drift), merged(noise), strict=True)]
    shocks = local.shocks(sets, 0.0, z)
    return linears, shocks.rates, basis.T @ shocks.jacobian[..., index, :][..., index] @ basis


def _rightmost(grid: Grid, linears: list[Linear], rates: np.ndarray, jumps: np.ndarray, order: int) -> float | None:
    """The rightmost eigenvalue of the equation of V in all states at once. None if it is too large or undefined."""
    first = linears[0]
    every = np.concatenate([np.concatenate([linear.drift[None], linear.noise]) for linear in linears])
    if not np.isfinite(every).all() or not np.isfinite(jumps).all():
        return None
    lines, reads = delay_lines(Linear(first.delays, first.drift, every), order)
    n = first.size
    rows, columns = np.triu_indices(len(lines))
    if len(linears) * len(rows) > _LARGEST:
        return None
    identity = np.eye(len(lines))

    def padded(top: np.ndarray) -> np.ndarray:
        return np.pad(top, ((0, len(lines) - n), (0, len(lines) - top.shape[1])))

    def sandwich(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The matrix of V → left V rightᵀ, on the upper triangle of a symmetric V."""
        straight = left[rows][:, rows] * right[columns][:, columns]
        return straight + (rows != columns) * left[rows][:, columns] * right[columns][:, rows]

    operator = np.kron(grid.generator.T, np.eye(len(rows)))
    for state, linear in enumerate(linears):
        drift = lines + padded((linear.drift @ reads).sum(axis=0))
        block = sandwich(drift, identity) + sandwich(identity, drift)
        for noise in map(padded, (linear.noise @ reads).sum(axis=1)):
            block += sandwich(noise, noise) if noise.any() else 0
        for rate, jump in zip(rates[state], map(padded, jumps[state]), strict=True):
            block += rate * (sandwich(identity + jump, identity + jump) - np.eye(len(rows))) if jump.any() else 0
        place = slice(state * len(rows), (state + 1) * len(rows))
        operator[place, place] += block
    return float(np.linalg.eigvals(operator).real.max())
