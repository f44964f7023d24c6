"""The exact mean-square exponent of a linear stochastic delay equation.

With Ψ the fundamental solution, E[x xᵀ] obeys a renewal equation in the covariance U of the noise that enters x. It
grows like exp(λ t) for the λ at which the map U → Σ_j ∫ exp(−λ t) (G_j Ψ) U (G_j Ψ)ᵀ dt has spectral radius 1, or like
twice the rightmost root if that is larger. The integral solves a Lyapunov equation once the delays are delay lines.
"""

import numpy as np

from jaxepi.errors import numerical
from jaxepi.theory.delay_lines import size_without_delays, without_delays
from jaxepi.theory.linear import Linear, spectral_radius
from jaxepi.theory.roots import rightmost_roots

_LARGEST = 400


@numerical("the exact mean square")
def mean_square_exponent(linear: Linear) -> float | None:
    """lim log E|x|² / t, or None if the equation is too large for this method."""
    n = linear.size
    if len(linear.delays) == 1 and n <= 24:
        drift, identity = linear.drift[0], np.eye(n)
        operator = np.kron(drift, identity) + np.kron(identity, drift) + sum(np.kron(g, g) for g in linear.noise[:, 0])
        return float(np.linalg.eigvals(operator).real.max())

    from scipy.optimize import brentq

    floor = 2 * rightmost_roots(linear)[0].real
    if not len(linear.noise):
        return floor
    scale = linear.rate + linear.variance
    order = int(min(16 + linear.rate * linear.delays.max(), 120))
    if size_without_delays(linear, order) > _LARGEST:
        order = 8
    if size_without_delays(linear, order) > _LARGEST:
        return None

    def excess(rate: float) -> float:
        return np.log(max(_renewal_radius(linear.shifted(rate / 2), order), 1e-300))

    high = max(floor, 0) + scale
    while excess(high) > 0:
        high += high - floor
    stride = 1 / linear.delays.max() if linear.delays.any() else scale
    while excess(low := max(high - stride, floor + (high - floor) / 8)) < 0:
        if low - floor < 1e-9 * scale:
            return floor
        high, stride = low, 2 * stride
    return brentq(excess, low, high, xtol=1e-11 * scale)


def _renewal_radius(linear: Linear, order: int) -> float:
    from scipy.linalg import lapack, schur
    from scipy.sparse.linalg import LinearOperator, eigs

    n = linear.size
    drift, noise = without_delays(linear, order)
    triangle, basis = schur(drift)
    entry, out = basis[:n].T, noise @ basis

    def renew(covariance: np.ndarray) -> np.ndarray:
        integral, factor, _ = lapack.dtrsyl(triangle, triangle, -entry @ covariance.reshape(n, n) @ entry.T, tranb="T")
        return (out @ (integral / factor) @ out.transpose(0, 2, 1)).sum(axis=0).ravel()

    if n <= 4:
        return spectral_radius(np.array([renew(unit) for unit in np.eye(n * n)]))
    operator = LinearOperator((n * n, n * n), renew, dtype=float)
    return float(np.abs(eigs(operator, k=1, v0=np.eye(n).ravel(), tol=1e-10, return_eigenvectors=False)[0]))
