"""The past of an adaptive solve: its last steps, in a ring, with only the entries that are read with a delay."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.engine.arrays import State, row_of, unflatten, with_row
from jaxepi.engine.loops.pieces import COEFFICIENTS, Piece, horner
from jaxepi.engine.system import System
from jaxepi.engine.values import Values

_START, _LENGTH, _EPOCH, _POWERS = range(4)
"""The columns of a stored step. Its epoch is how many sources of jumps had passed. The polynomial fills the rest."""
_INWARD_ULPS = 32
"""A time this many units of its last place inside a step is clear of the rounding of the step's ends."""


def row_length(entries: int) -> int:
    """The numbers in a stored step, if so many entries of the state are read with a delay."""
    return _POWERS + COEFFICIENTS * entries


class Past(NamedTuple):
    """The stored steps.

    Attributes:
        steps: How many there are.
        ring: A row for each of the last of them, but perhaps for the newest.
        newest: The row of that one. It is written at the start of the next step, since XLA copies the whole ring
            unless a step writes before it reads.
        cursors: For each delay, the number of the step that it read last. Time runs on, so a search starts there.
    """

    steps: Array
    ring: Array
    newest: Array
    cursors: Array


class PiecewiseHistory:
    """Stores and reads a Past of `size` steps. With `overlap`, a delay may end within the step under way."""

    def __init__(self, system: System, values: Values, size: int, overlap: bool) -> None:
        self.system = system
        self.values = values
        self.size = size
        self.overlap = overlap
        self.delays = jnp.array(system.lags(values), float)
        self.places = unflatten(np.arange(system.size), system.shapes)
        self.kept = np.unique(np.concatenate([np.zeros(0, int), *(self.places[v].ravel() for _, v in system.reads)]))

    def start(self) -> Past:
        """The past before the first step."""
        ring = jnp.zeros((self.size, row_length(len(self.kept))))
        return Past(jnp.zeros((), int), ring, ring[0], jnp.zeros(len(self.delays), int))

    def write(self, past: Past, piece: Piece, epoch: Array, counts: Array) -> Past:
        """The past with one more step, if that `counts`."""
        if not self.system.reads:
            return past._replace(steps=past.steps + counts)
        head = jnp.stack([piece.start, piece.length, epoch.astype(piece.start.dtype)])
        row = jnp.concatenate([head, piece.powers[:, self.kept].ravel()])
        return past._replace(steps=past.steps + counts, newest=jnp.where(counts, row, past.newest))

    def caught_up(self, past: Past, epochs: Array, t: Array) -> tuple[Past, Array]:
        """The past as a step from the time t can read it, and whether the ring has lost any of what it needs."""
        if not self.system.reads:
            return past, jnp.zeros((), bool)
        past = past._replace(ring=with_row(past.ring, self._slot(jnp.maximum(past.steps - 1, 0)), past.newest))
        forgot = ((epochs > 0) & (past.steps - past.cursors >= self.size - 1)).any()
        return past._replace(cursors=self._holding(past, epochs, t)), forgot

    def read(self, past: Past, epochs: Array, step: Piece, t: Array, y: Array) -> State:
        """The delayed values at (t, y) within a `step`. Each delay reads its own epoch."""
        if not self.system.reads:
            return ()
        values = []
        slots = self._slot(self._holding(past, epochs, _inside(step, t)))
        for k, v in self.system.reads:
            when = t - self.delays[k]
            epoch = epochs[k]
            place = self.places[v]
            row = row_of(past.ring, slots[k])
            known = (epoch > 0) & (row[_EPOCH] >= epoch)
            fraction = jnp.where(known, (when - row[_START]) / jnp.where(known, row[_LENGTH], 1), 0)
            value = horner(row[_POWERS:].reshape(COEFFICIENTS, -1)[:, np.searchsorted(self.kept, place)], fraction)
            ahead = ~known | (self.overlap & (when > step.start))
            inside = ahead & (when > step.start) & (step.length > 0)
            within = jnp.where(inside, (when - step.start) / jnp.where(step.length > 0, step.length, 1), 0)
            value = jnp.where(ahead, horner(step.powers[:, place], within), value)
            given = self.system.past(jnp.where(epoch == 0, when, 0), self.values)[v]
            values.append(jnp.where(self.delays[k] == 0, y[place], jnp.where(epoch == 0, given, value)))
        return tuple(values)

    def _slot(self, steps: Array) -> Array:
        return lax.rem(steps, jnp.asarray(self.size, steps.dtype))

    def _holding(self, past: Past, epochs: Array, t: Array) -> Array:
        """For each delay, the step that it reads at the time t, on the side of the jumps that `epochs` says."""
        ring, when = lax.stop_gradient((past.ring, t - self.delays))

        def entry(steps: Array, column: int) -> Array:
            return ring.at[self._slot(steps), column].get(mode="promise_in_bounds", wrap_negative_indices=False)

        def goes_on(steps: Array) -> Array:
            reached = (entry(steps + 1, _EPOCH) <= epochs) & (entry(steps + 1, _START) <= when)
            return (steps + 1 < past.steps) & ((entry(steps, _EPOCH) < epochs) | reached)

        def walk(state: tuple[Array, Array]) -> tuple[Array, Array]:
            steps = state[0] + state[1]
            return steps, goes_on(steps)

        still = jnp.zeros(len(self.delays), bool)
        return lax.while_loop(lambda state: state[1].any(), walk, walk((past.cursors, still)))[0]


def _inside(step: Piece, t: Array) -> Array:
    """The time t, kept clear of the step's ends.

    An end may read a kink of the past. The value is the same on both sides of that, but a derivative needs the slope
    on the side that faces the step's middle.
    """
    end = step.start + step.length
    margin = jnp.minimum(_INWARD_ULPS * jnp.finfo(end.dtype).eps * end, step.length / 2)
    return jnp.clip(t, step.start + margin, end - margin)
