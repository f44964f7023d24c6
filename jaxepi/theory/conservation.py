"""The totals that a model's flows leave unchanged. Each makes its equilibria a family, and gives a root at zero."""

from dataclasses import dataclass

import numpy as np

from jaxepi.model.sets import Sets
from jaxepi.theory.local import Local, scale_of


def sample_states(local: Local, start: np.ndarray, free: np.ndarray, number: int) -> np.ndarray:
    """(B, number, n) unrelated positive states of the size of `start`, zero outside `free`. Always the same ones."""
    return np.random.default_rng(0).uniform(0.05, 1, (number, local.size)) * free * scale_of(start)[:, None]


def null_space(rows: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Orthonormal columns w with rows @ w = 0, where `sizes` is the scale of the rounding error in each column."""
    sizes = np.where(sizes > 0, sizes, 1)
    _, weights, directions = np.linalg.svd(rows / sizes, full_matrices=len(rows) < len(sizes))
    return np.linalg.qr((directions[np.count_nonzero(weights > 1e-11) :] / sizes).T)[0]


def conserved(local: Local, sets: Sets, start: np.ndarray, free: np.ndarray, period: float = 0.0) -> np.ndarray:
    """(B, n, n) projectors onto the combinations of the `free` scalars that never change in a steady state.

    With a period, they must also survive the pulses and every phase of the rates.
    """
    number, n = free.sum() + 4, local.size
    states = sample_states(local, start, free, number).reshape(-1, n)
    repeated, times = sets.repeat(number), np.tile(np.linspace(0, period, number + 1)[:-1], len(sets))
    value, sizes = local.change(repeated, times, local.steady(states))
    pulses = len(local.declared.pulses) if period else 0
    alone = np.eye(pulses, dtype=bool)[:, None].repeat(len(states), axis=1)
    jumps = [local.jump(repeated, times, states, fires)[0] for fires in alone]

    def by_set(*parts: np.ndarray) -> np.ndarray:
        joined = np.concatenate([part.reshape(len(sets), number, n)[..., free] for part in parts], axis=1)
        return np.nan_to_num(joined, posinf=0, neginf=0)

    changes, gross = by_set(value, *jumps), by_set(sizes, *map(np.abs, jumps))
    projectors = np.zeros((len(sets), n, n))
    for index in range(len(sets) if free.any() else 0):
        basis = null_space(changes[index], gross[index].max(axis=0))
        projectors[index][np.ix_(free, free)] = basis @ basis.T
    return projectors


@dataclass(frozen=True)
class Surface:
    """For each set, the states on which the conserved totals have the values that the start gives them.

    Where a delayed flow balances a present one, the total includes what is in transit: the delayed flow's integral
    over the last delay.

    Attributes:
        projector: (B, n, n) From `conserved`.
        start: (B, n) The state at t = 0.
        delays: (B, delays) Each delay over which something is in transit, and 0 for the others.
        level: (B, n) The totals.
    """

    projector: np.ndarray
    start: np.ndarray
    delays: np.ndarray
    level: np.ndarray

    @staticmethod
    def through(local: Local, sets: Sets, start: np.ndarray, free: np.ndarray, period: float = 0.0) -> "Surface":
        """The surface through `start`, for the scalars in `free`."""
        projector, delays, held = conserved(local, sets, start, free, period), local.delays(sets), start.copy()
        if projector.any() and local.delay_count:
            jacobian = local.drift(sets, 0.0, local.steady(sample_states(local, start, free, 1)[:, 0])).jacobian
            lagged = np.nan_to_num(local.by_delay(jacobian)[:, 1:] * free)
            kept = np.abs(projector[:, None] @ lagged).max(axis=(2, 3))
            delays = delays * (kept > 1e-10 * np.abs(lagged).max(axis=(2, 3)))
        else:
            delays = 0 * delays
        nodes, weights = np.polynomial.legendre.leggauss(24)
        for k in np.flatnonzero(delays.any(axis=0)).tolist():
            for node, weight in zip((nodes - 1) / 2, weights / 2, strict=True):
                past = local.past(sets, node * delays[:, k]) + start - local.start(sets)
                held += weight * delays[:, k, None] * local.drift(sets, 0.0, _mixed(local, start, past * free, k)).value
        return Surface(projector, start, delays, np.einsum("bij,bj->bi", projector, held))

    @property
    def dimension(self) -> np.ndarray:
        """(B,) The number of conserved totals."""
        return np.rint(np.trace(self.projector, axis1=1, axis2=2)).astype(int)

    def take(self, which: np.ndarray) -> "Surface":
        """The surfaces of some sets."""
        return Surface(self.projector[which], self.start[which], self.delays[which], self.level[which])

    def offset(self, local: Local, sets: Sets, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far the totals of the steady states x are from their levels, and the derivative of that."""
        held, slope = x, self.projector
        for k in np.flatnonzero(self.delays.any(axis=0)).tolist():
            drift = local.drift(sets, 0.0, _mixed(local, self.start, x, k))
            held = held + self.delays[:, k, None] * drift.value
            slope = slope + self.delays[:, k, None, None] * self.projector @ local.by_delay(drift.jacobian)[:, 1 + k]
        return np.einsum("bij,bj->bi", self.projector, held) - self.level, slope


def _mixed(local: Local, present: np.ndarray, past: np.ndarray, k: int) -> np.ndarray:
    return np.where(local.delay == 1 + k, local.steady(past), local.steady(present))
