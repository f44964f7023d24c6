"""A linear equation with constant coefficients, as a system whose values are the entries of its matrices.

It knows no model, so one compiled program serves every linearisation with the same pattern of entries. Its step also
costs a fraction of a Tangent's, which differentiates the model's own rates at every stage.
"""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.engine.arrays import State
from jaxepi.engine.delays.point import PointDelay
from jaxepi.engine.drivers.brownian import BrownianMotion
from jaxepi.engine.flows import Increments
from jaxepi.engine.system import Read, System, traced_once
from jaxepi.engine.values import Values

LARGEST_DENSE = 6
"""Up to this size every entry of the undelayed drift is kept, so that a rate of zero needs no program of its own."""


class Entry(NamedTuple):
    """The place of a coefficient. Term 0 is the drift, and term j the j-th Brownian motion's. Delay 0 is none."""

    term: int
    delay: int
    row: int
    column: int


@dataclass(frozen=True)
class Matrices:
    """dx = Σ_k A_k x(t − τ_k) dt + Σ_j Σ_k G_jk x(t − τ_k) dW_j, where τ_0 is 0.

    It takes the place of a Tangent whose base does not move. The values are "delays" and "entries".

    Attributes:
        size: The dimension of x.
        delays: The number of delays above zero.
        motions: The number of Brownian motions.
        entries: The places of the coefficients that may differ from zero.
    """

    size: int
    delays: int
    motions: int
    entries: tuple[Entry, ...]
    moving: ClassVar[tuple[int, ...]] = ()

    @property
    def system(self) -> System:
        """The equation, with a variable for each component of x."""
        return _system(self)


def as_matrices(delays: np.ndarray, drift: np.ndarray, noise: np.ndarray) -> tuple[Matrices, Values]:
    """The pattern and the values of the equation with (delays, n, n) `drift` and (motions, delays, n, n) `noise`."""
    terms = np.concatenate([drift[None], noise])
    size = drift.shape[-1]
    kept = terms != 0
    kept[0, 0] |= size <= LARGEST_DENSE
    entries = tuple(Entry(*place) for place in np.argwhere(kept).tolist())
    return Matrices(size, len(delays) - 1, len(noise), entries), {"delays": delays, "entries": terms[kept]}


@functools.lru_cache(maxsize=256)
def _system(matrices: Matrices) -> System:
    entries = matrices.entries
    reads = sorted({Read(entry.delay - 1, entry.column) for entry in entries if entry.delay})

    def products(term: int, y: State, lagged: State, values: Values) -> Iterable[tuple[int, Array]]:
        """For each entry of a term: its row, and what it adds to that."""
        for place, entry in enumerate(entries):
            if entry.term == term:
                read = lagged[reads.index(Read(entry.delay - 1, entry.column))] if entry.delay else y[entry.column]
                yield entry.row, lax.index_in_dim(values["entries"], place, keepdims=False) * read

    def by_row(parts: Iterable[tuple[int, Array]], y: State) -> State:
        sums: dict[int, Array] = {}
        for row, part in parts:
            sums[row] = sums[row] + part if row in sums else part
        return tuple(sums[row] if row in sums else jnp.zeros_like(y[row]) for row in range(matrices.size))

    def drift(t: Array, y: State, lagged: State, values: Values) -> State:
        return by_row(products(0, y, lagged, values), y)

    def noise(t: Array, y: State, lagged: State, values: Values, dw: Increments) -> State:
        acting = ((term, step) for term, step in enumerate(dw, 1) if not (isinstance(step, float) and step == 0))
        return by_row(
            ((row, part * step) for term, step in acting for row, part in products(term, y, lagged, values)), y
        )

    def point(place: int) -> PointDelay:
        return PointDelay(lambda values: values["delays"][place])

    system = System(
        shapes=((),) * matrices.size,
        drivers=(BrownianMotion(),) * matrices.motions,
        reads=tuple(reads),
        delays=tuple(point(1 + delay) for delay in range(matrices.delays)),
        initial=lambda values: (jnp.ones(()),) * matrices.size,
        history=None,
        drift=drift,
        noise=noise,
        schedules=lambda values: [],
        jump=lambda t, y, values, fires: tuple(map(jnp.zeros_like, y)),
    )
    return traced_once(system)
