"""The totals that a model's flows leave unchanged. Each makes its equilibria a family, and gives a root at zero.

A total w · x is conserved if w · f(x) = 0 for every x. So the weights w are the null space of the drifts f at more
random states than there are scalars.
"""

from dataclasses import dataclass

import numpy as np

from jaxepi.engine.values import Sets
from jaxepi.theory.forcing import regimes
from jaxepi.theory.local import Local, scale_of

_NO_WEIGHT = 1e-9
"""A weight in a conserved total that is smaller than this is rounding."""
_LEAST_SAMPLE = 0.05
"""Sampled scalars stay above this share of the start's size, clear of zero, where flows vanish or are undefined."""
_RANK_TOLERANCE = 1e-11
"""With each column scaled to the size of its terms, a singular value below this is zero."""
_IN_TRANSIT = 1e-10
"""A delay holds people in transit if its terms change a total by more than this share of their size."""
_TRANSIT_NODES = 24
"""The nodes of the Gauss-Legendre rule that integrates a delayed flow over the history."""


def sample_states(local: Local, start: np.ndarray, free: np.ndarray, number: int) -> np.ndarray:
    """(B, number, n) unrelated positive states of the size of `start`, zero outside `free`. Always the same ones."""
    return np.random.default_rng(0).uniform(_LEAST_SAMPLE, 1, (number, local.size)) * free * scale_of(start)[:, None]


def null_space(rows: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Orthonormal columns w with rows @ w = 0, where `sizes` is the scale of the rounding error in each column."""
    sizes = np.where(sizes > 0, sizes, 1)
    _, singular_values, directions = np.linalg.svd(rows / sizes, full_matrices=len(rows) < len(sizes))
    return np.linalg.qr((directions[np.count_nonzero(singular_values > _RANK_TOLERANCE) :] / sizes).T)[0]


def conserved(local: Local, sets: Sets, start: np.ndarray, free: np.ndarray, period: float = 0.0) -> np.ndarray:
    """(B, n, n) projectors onto the combinations of the `free` scalars that never change in a steady state.

    With a period, they must also survive the pulses and every phase of the rates. A counter is taken to be conserved,
    since its growth without end affects nothing: it is a scalar that nothing reads and no conserved total bounds.
    """
    n = local.size
    if not free.any():
        return np.zeros((len(sets), n, n))
    phases = np.linspace(0, period, free.sum() + 4, endpoint=False)
    if period:
        phases = np.append(
            phases, np.tile(regimes(local, sets.values(0), period), min(free.sum(), len(local.declared.names)))
        )
    number = len(phases)
    states = sample_states(local, start, free, number).reshape(-1, n)
    repeated = sets.repeat(number)
    times = np.tile(phases, len(sets))
    value, sizes = local.change(repeated, times, local.steady(states))
    pulses = len(local.declared.pulses) if period else 0
    alone = np.eye(pulses, dtype=bool)[:, None].repeat(len(states), axis=1)
    jumps = [local.jump(repeated, times, states, fires)[0] for fires in alone]

    def by_set(part: np.ndarray) -> np.ndarray:
        return np.nan_to_num(part.reshape(len(sets), number, n)[..., free], posinf=0, neginf=0)

    # A rate and a jump have different units, so each is measured against its own size.
    kinds = [(by_set(value), by_set(sizes)), *((by_set(jump), by_set(np.abs(jump))) for jump in jumps)]
    units = [scale_of(size.max(axis=1))[..., None] for _, size in kinds]
    changes = np.concatenate([change / unit for (change, _), unit in zip(kinds, units, strict=True)], axis=1)
    gross = np.concatenate([size / unit for (_, size), unit in zip(kinds, units, strict=True)], axis=1)
    projectors = np.zeros((len(sets), n, n))
    for index in range(len(sets)):
        projectors[index][np.ix_(free, free)] = _projector(changes[index], gross[index].max(axis=0), local.unread[free])
    return projectors


def _projector(changes: np.ndarray, sizes: np.ndarray, unread: np.ndarray) -> np.ndarray:
    """The projector onto the conserved totals, among them each unread scalar that no positive total bounds."""
    basis = null_space(changes, sizes)
    weights = basis @ basis.sum(axis=0)
    counters = unread & ((weights < _NO_WEIGHT) | (weights < -_NO_WEIGHT).any())
    if counters.any():
        basis = null_space(changes * ~counters, sizes)
    return basis @ basis.T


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
        counters: (B, n) The scalars that are held at their start, whatever flows into them.
    """

    projector: np.ndarray
    start: np.ndarray
    delays: np.ndarray
    level: np.ndarray
    counters: np.ndarray

    @staticmethod
    def through(local: Local, sets: Sets, start: np.ndarray, free: np.ndarray, period: float = 0.0) -> "Surface":
        """The surface through `start`, for the scalars in `free`."""
        projector = conserved(local, sets, start, free, period)
        delays = local.delays(sets)
        with_transit = start.copy()
        counters = local.unread & (np.diagonal(projector, axis1=1, axis2=2) > 1 - _NO_WEIGHT)
        if counters.any() and local.delay_count:
            # What leaves as it came, one delay later, does not pile up: it holds those who are in transit.
            value, gross = local.change(sets, 0.0, local.steady(sample_states(local, start, free, 1)[:, 0]))
            counters &= ~(np.abs(value) < _IN_TRANSIT * gross)
        totals = projector * ~counters[:, None]
        if totals.any() and local.delay_count:
            jacobian = local.drift(sets, 0.0, local.steady(sample_states(local, start, free, 1)[:, 0])).jacobian
            lagged = np.nan_to_num(local.by_delay(jacobian)[:, 1:] * free)
            kept = np.abs(totals[:, None] @ lagged).max(axis=(2, 3))
            delays = delays * (kept > _IN_TRANSIT * np.abs(lagged).max(axis=(2, 3)))
        else:
            delays = 0 * delays
        nodes, weights = np.polynomial.legendre.leggauss(_TRANSIT_NODES)
        for k in np.flatnonzero(delays.any(axis=0)).tolist():
            for node, weight in zip((nodes - 1) / 2, weights / 2, strict=True):
                past = local.past(sets, node * delays[:, k]) + start - local.start(sets)
                flows = local.drift(sets, 0.0, _mixed(local, start, past * free, k)).value
                with_transit += weight * delays[:, k, None] * flows * ~counters
        return Surface(projector, start, delays, np.einsum("bij,bj->bi", projector, with_transit), counters)

    @staticmethod
    def unconstrained(start: np.ndarray, delays: int) -> "Surface":
        """The whole space, in which nothing is conserved."""
        nothing = np.zeros(start.shape)
        return Surface(
            np.zeros((*start.shape, start.shape[1])), start, np.zeros((len(start), delays)), nothing, nothing > 0
        )

    @property
    def dimension(self) -> np.ndarray:
        """(B,) The number of conserved totals."""
        return np.rint(np.trace(self.projector, axis1=1, axis2=2)).astype(int)

    def take(self, which: np.ndarray) -> "Surface":
        """The surfaces of some sets."""
        return Surface(*(part[which] for part in vars(self).values()))

    def offset(self, local: Local, sets: Sets, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far the totals of the steady states x are from their levels, and the derivative of that."""
        with_transit = x
        slope = self.projector
        for k in np.flatnonzero(self.delays.any(axis=0)).tolist():
            drift = local.drift(sets, 0.0, _mixed(local, self.start, x, k))
            with_transit = with_transit + self.delays[:, k, None] * drift.value * ~self.counters
            lagged = local.by_delay(drift.jacobian)[:, 1 + k] * ~self.counters[..., None]
            slope = slope + self.delays[:, k, None, None] * self.projector @ lagged
        return np.einsum("bij,bj->bi", self.projector, with_transit) - self.level, slope


def _mixed(local: Local, present: np.ndarray, past: np.ndarray, k: int) -> np.ndarray:
    """The point at which delay k reads the state `past`, and everything else reads `present`."""
    return np.where(local.delay == 1 + k, local.steady(past), local.steady(present))
