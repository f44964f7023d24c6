"""The linear-noise approximation: the covariance of small fluctuations around a stable equilibrium."""

import numpy as np

from jaxepi.engine.values import Sets
from jaxepi.theory.delay_lines import without_delays
from jaxepi.theory.linear import Linear, complement
from jaxepi.theory.local import Local, scale_of

_ORDERS = (6, 12, 24, 48)
"""A delay is replaced by so many more variables, until the covariance settles."""
_SETTLED = 1e-4
"""It has settled once doubling that order moves it by less than this share of its largest entry."""
_NEUTRAL = 1e-9
"""A rate below this share of the fastest is that of a conserved total."""
_LEAST_SIZE = 1e-6
"""An empty compartment is measured in this share of the state's size."""
_LARGEST = 600
"""The most variables of a Lyapunov equation."""


def linear_noise_covariance(local: Local, one: Sets, state: np.ndarray) -> np.ndarray | None:
    """The (compartments, compartments) covariance C that solves Lyapunov's equation A C + C Aᵀ + G Gᵀ = 0.

    None if the state is unstable without noise. It is a formula for white noise, and so is also None with environments
    or random pulses.
    """
    if local.equations.system().chances:
        return None
    point = local.steady(state[None])
    (linear,) = local.linears(one, 0.0, point)
    # In units of each compartment's own size, the matrices are well scaled.
    sizes = np.maximum(np.abs(state), _LEAST_SIZE * scale_of(state))
    linear = Linear(linear.delays, linear.drift * sizes / sizes[:, None], linear.noise).block(np.arange(local.size))
    noise = local.noise(one, 0.0, point).value[0] / sizes
    totals = np.kron(np.eye(local.size // local.cells), local.declared.axis.weights.ravel()) * sizes
    before = None
    for order in _ORDERS:
        found = _lyapunov(without_delays(linear, order)[0], noise) if np.isfinite(linear.drift).all() else None
        if found is None:
            return None
        if len(linear.delays) == 1 or (before is not None and np.abs(found - before).max() <= _SETTLED * found.max()):
            return totals @ found @ totals.T
        before = found
    return None


def _lyapunov(matrix: np.ndarray, noise: np.ndarray) -> np.ndarray | None:
    """The covariance of the first variables, which the noise acts on, with conserved totals held fixed."""
    from scipy.linalg import solve_continuous_lyapunov

    size = noise.shape[1]
    if len(matrix) > _LARGEST:
        return None
    left, weights, _ = np.linalg.svd(matrix)
    totals = left[:, weights <= _NEUTRAL * weights[0]]
    noise = np.pad(noise, ((0, 0), (0, len(matrix) - size)))
    basis = complement(totals) if totals.size else np.eye(len(matrix))
    within = basis.T @ matrix @ basis
    wanders = np.abs(noise @ totals).max(initial=0) > np.sqrt(_NEUTRAL) * np.abs(noise).max()
    if wanders or not within.size or np.linalg.eigvals(within).real.max() >= 0:
        return None
    pushed = noise @ basis
    return (basis @ solve_continuous_lyapunov(within, -pushed.T @ pushed) @ basis.T)[:size, :size]
