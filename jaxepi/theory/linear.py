"""A linear stochastic delay equation with constant coefficients, and the graph of what acts on what in it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

_LARGEST_EXPONENT = 500
"""exp overflows at 709. This leaves room to multiply by a rate."""
_BISECTIONS = 48
"""They narrow a bracket to 4e-15 of its length."""


@dataclass(frozen=True)
class Linear:
    """dx = Σ_k drift[k] x(t − delays[k]) dt + Σ_j Σ_k noise[j, k] x(t − delays[k]) dW_j, in Itô's sense.

    Attributes:
        delays: (delays,) The first is 0.
        drift: (delays, n, n) The matrices A_k.
        noise: (motions, delays, n, n) The matrices G_jk.
    """

    delays: np.ndarray
    drift: np.ndarray
    noise: np.ndarray

    @property
    def size(self) -> int:
        """The dimension of x."""
        return self.drift.shape[-1]

    @property
    def key(self) -> tuple[bytes, ...]:
        """A dictionary key, which is the same for equal equations."""
        return self.delays.tobytes(), self.drift.tobytes(), self.noise.tobytes()

    def block(self, index: np.ndarray) -> "Linear":
        """The equations of some components, with the others held at zero. Terms that vanish are left out."""
        drift = self.drift[:, index][..., index]
        noise = self.noise[:, :, index][..., index]
        late = (self.delays > 0) & (drift.any(axis=(1, 2)) | noise.any(axis=(0, 2, 3)))
        now = self.delays == 0
        noise = noise[noise.any(axis=(1, 2, 3))]
        return Linear(
            np.concatenate([[0], self.delays[late]]),
            np.concatenate([drift[now].sum(axis=0, keepdims=True), drift[late]]),
            np.concatenate([noise[:, now].sum(axis=1, keepdims=True), noise[:, late]], axis=1),
        )

    def quiet(self) -> "Linear":
        """The equation without its noise."""
        return replace(self, noise=self.noise[:0])

    def dragged(self) -> "Linear":
        """The equation whose drift has lost Σ G² / 2. By Itô's formula that is the noise's drag on log |x|."""
        drift = self.drift.copy()
        drift[0] -= (self.noise[:, 0] @ self.noise[:, 0]).sum(axis=0) / 2
        return replace(self, drift=drift)

    def shifted(self, rate: float) -> "Linear":
        """The equation of x · exp(−rate t)."""
        fade = np.exp(-rate * self.delays)[:, None, None]
        drift = self.drift * fade
        drift[0] -= rate * np.eye(self.size)
        return Linear(self.delays, drift, self.noise * fade)

    def within(self, basis: np.ndarray) -> "Linear":
        """The equation on an invariant subspace with these orthonormal columns."""
        return Linear(self.delays, basis.T @ self.drift @ basis, basis.T @ self.noise @ basis)

    @cached_property
    def links(self) -> np.ndarray:
        """links[i, j] says whether x_j acts on x_i."""
        return np.logical_or(self.drift.any(axis=0), self.noise.any(axis=(0, 1)))

    @cached_property
    def rate(self) -> float:
        """A bound on how fast the drift moves x, whatever the units of its components."""
        return spectral_radius(np.abs(self.drift).sum(axis=0))

    @cached_property
    def variance(self) -> float:
        """The like bound for the noise: the variance that it adds to log |x| in unit time."""
        return spectral_radius((np.abs(self.noise).sum(axis=1) ** 2).sum(axis=0))

    def frequency(self, real_part: float) -> float:
        """A bound on the imaginary part of every characteristic root to the right of `real_part`."""
        fade = np.exp(np.minimum(-real_part * self.delays, _LARGEST_EXPONENT))
        coupling = np.einsum("k,kij->ij", fade, np.abs(self.drift)) - np.diag(np.abs(np.diag(self.drift[0])))
        return spectral_radius(coupling)


def spectral_radius(matrix: np.ndarray) -> float:
    """The largest modulus of an eigenvalue."""
    return float(np.abs(matrix if matrix.size < 2 else np.linalg.eigvals(matrix)).max(initial=0))


def complement(columns: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span the orthogonal complement of some independent ones."""
    return np.linalg.svd(columns)[0][:, columns.shape[1] :]


def frozen_growth(delays: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """For each of many (delays, n, n) drifts, the z that is the rightmost eigenvalue of A_0 + Σ |A_k| exp(−z τ_k).

    Without delays, or where all feedback is positive, it is the rate of growth.
    """

    def rightmost(z: np.ndarray) -> np.ndarray:
        fade = np.exp(np.minimum(-z[:, None] * delays[1:], _LARGEST_EXPONENT))
        return np.linalg.eigvals(drift[:, 0] + np.einsum("bk,bkij->bij", fade, np.abs(drift[:, 1:]))).real.max(axis=1)

    # The eigenvalue falls as z rises, so the root lies between any z and the eigenvalue there.
    at_zero = rightmost(np.zeros(len(drift)))
    if not drift[:, 1:].any():
        return at_zero
    low = np.minimum(at_zero, 0)
    high = np.maximum(at_zero, 0)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        above = rightmost(middle) > middle
        low = np.where(above, middle, low)
        high = np.where(above, high, middle)
    return high


def reach(links: np.ndarray) -> np.ndarray:
    """The transitive closure: reach[i, j] says whether j acts on i through any chain of links, or is i."""
    closure = links | np.eye(len(links), dtype=bool)
    # Each squaring doubles the length of the chains. NumPy multiplies floats with BLAS, and booleans without.
    while not np.array_equal(closure, wider := closure.astype(np.float32) @ closure.astype(np.float32) > 0):
        closure = wider
    return closure


def blocks(links: np.ndarray) -> list[np.ndarray]:
    """The strongly connected components, in the order of their first members. The spectrum is the union of theirs."""
    closure = reach(links)
    mutual = closure & closure.T
    return [np.flatnonzero(mutual[first]) for first in np.unique(mutual.argmax(axis=1))] if len(links) else []
