"""The exact mean-square exponent of a linear stochastic delay equation.

With Ψ the fundamental solution, E[x xᵀ] obeys a renewal equation in the covariance U of the noise that enters x. It
grows like exp(λ t) for the λ at which the map U → Σ_j ∫ exp(−λ t) (G_j Ψ) U (G_j Ψ)ᵀ dt has spectral radius 1, or like
twice the rightmost root if that is larger. The integral solves a Lyapunov equation once the delays are delay lines.
"""

import functools

import numpy as np

from jaxepi.errors import numerical
from jaxepi.theory.delay_lines import size_without_delays, without_delays
from jaxepi.theory.linear import Linear, spectral_radius
from jaxepi.theory.roots import rightmost_roots

_LARGEST = 400
"""The most variables, delay lines included, for which the Lyapunov equation is solved."""
_LARGEST_KRONECKER = 24
"""Without delays and up to this size, the exponent is read from the n² × n² matrix of the equation of E[x xᵀ]."""
_LARGEST_DENSE = 4
"""Up to this size the renewal map is written out as a matrix. Beyond it, Arnoldi's method finds its radius."""
_ARNOLDI_TOLERANCE = 1e-10
_ARNOLDI_VECTORS = 10
"""Each vector costs a Lyapunov equation. The radius usually stands well clear of the rest, and needs few."""
_BASE_ORDER = 16
_HIGHEST_ORDER = 120
"""The order of a delay line is the base, plus one for each of the fastest time scale in the longest delay."""
_ORDER_IF_LARGE = 8
"""The order to fall back on where that would make too many variables."""
_TOWARDS_THE_FLOOR = 8
"""The integral diverges at twice the rightmost root, so a stride gets at most this many times closer to that."""
_AT_THE_FLOOR = 1e-9
"""An exponent within this share of the rates from that floor is taken to be the floor."""
_TOLERANCE = 1e-11
"""That of Brent's method, as a share of the rates."""
_TINY = 1e-100
"""Keeps the reciprocal of a radius of zero finite."""


@numerical("the exact mean square")
def mean_square_exponent(linear: Linear) -> float | None:
    """lim log E|x|² / t, or None if the equation is too large for this method."""
    n = linear.size
    if len(linear.delays) == 1 and n <= _LARGEST_KRONECKER:
        drift = linear.drift[0]
        identity = np.eye(n)
        operator = np.kron(drift, identity) + np.kron(identity, drift) + sum(np.kron(g, g) for g in linear.noise[:, 0])
        return float(np.linalg.eigvals(operator).real.max())

    from scipy.optimize import brentq

    floor = 2 * rightmost_roots(linear)[0].real
    if not len(linear.noise):
        return floor
    scale = linear.rate + linear.variance
    order = int(min(_BASE_ORDER + linear.rate * linear.delays.max(), _HIGHEST_ORDER))
    if size_without_delays(linear, order) > _LARGEST:
        order = _ORDER_IF_LARGE
    if size_without_delays(linear, order) > _LARGEST:
        return None

    radius = _Renewal(linear, order).radius

    @functools.cache
    def excess(rate: float) -> float:
        # The radius has a pole at the floor, so its reciprocal is nearly a straight line, which suits Brent's method.
        return 1 - 1 / max(radius(rate), _TINY)

    # The radius falls as the rate rises. Bracket the rate at which it is 1, first from above and then from below.
    high = max(floor, 0) + scale
    while excess(high) > 0:
        high += high - floor
    stride = 1 / linear.delays.max() if linear.delays.any() else scale
    while excess(low := max(high - stride, floor + (high - floor) / _TOWARDS_THE_FLOOR)) < 0:
        if low - floor < _AT_THE_FLOOR * scale:
            return floor
        high = low
        stride *= 2
    return brentq(excess, low, high, xtol=_TOLERANCE * scale)


class _Renewal:
    """The renewal map of an equation, at any λ. Bartels and Stewart's method solves its Lyapunov equation.

    SciPy's own solver would compute the Schur form again at each call.
    """

    def __init__(self, linear: Linear, order: int) -> None:
        self._linear = linear
        self._order = order
        self._in_schur_form = functools.lru_cache(maxsize=1)(self._schur_form)

    def _schur_form(self, rate: float) -> tuple[np.ndarray, ...]:
        """The triangular drift, where the noise enters and is read in that basis, and its places in a covariance."""
        from scipy.linalg import schur

        n = self._linear.size
        drift, noise = without_delays(self._linear.shifted(rate / 2), self._order)
        triangle, basis = schur(drift)
        # A motion acts on few components of x. Each has as many rows here as the one that acts on most.
        acts = noise.any(axis=2)
        rows = np.argsort(~acts, axis=1, kind="stable")[:, : acts.sum(axis=1).max()]
        out = np.take_along_axis(noise, rows[..., None], axis=1) @ basis
        return triangle, basis[:n].T, out, (n * rows[:, :, None] + rows[:, None]).ravel()

    def radius(self, rate: float) -> float:
        """The spectral radius at λ = `rate`."""
        from scipy.linalg import lapack
        from scipy.sparse.linalg import LinearOperator, eigs

        n = self._linear.size
        # Without delays, λ only shifts the diagonal, and one Schur form serves for all.
        formed_at = rate if len(self._linear.delays) > 1 else 0.0
        triangle, entry, out, places = self._in_schur_form(formed_at)
        triangle = triangle - (rate - formed_at) / 2 * np.eye(len(triangle))

        def renew(covariance: np.ndarray) -> np.ndarray:
            source = -entry @ covariance.reshape(n, n) @ entry.T
            integral, factor, _ = lapack.dtrsyl(triangle, triangle, source, tranb="T")
            return np.bincount(places, (np.tensordot(out, integral / factor, 1) @ out.mT).ravel(), n * n)

        if n <= _LARGEST_DENSE:
            return spectral_radius(np.array([renew(unit) for unit in np.eye(n * n)]))
        operator = LinearOperator((n * n, n * n), renew, dtype=float)
        start = np.eye(n).ravel()
        (largest,) = eigs(
            operator, 1, v0=start, ncv=_ARNOLDI_VECTORS, tol=_ARNOLDI_TOLERANCE, return_eigenvectors=False
        )
        return float(abs(largest))
