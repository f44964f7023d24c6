"""The highest values of some signals so far, and the search for them within one step of a smooth path."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_SAMPLES = 9
"""The points of each look, which cut its bracket into eight parts."""
_ZOOMS = 10
"""Each looks four times as closely, so the last finds the time to 3e-8 of the step."""
_EDGE = 1e-6
"""A sample this near to each end of a step tells whether the signal is still rising there."""
_FIRST_LOOK = np.sort([*np.linspace(0, 1, _SAMPLES), _EDGE, 1 - _EDGE])


class Peaks(NamedTuple):
    """For each signal, its highest value and when it first had that. A signal that was ever NaN stays so."""

    value: Array
    time: Array

    @staticmethod
    def none(shape: tuple[int, ...]) -> "Peaks":
        """The peaks before anything is seen."""
        return Peaks(jnp.full(shape, -jnp.inf), jnp.zeros(shape))

    def raised(self, value: Array, time: Array, counts: Array | bool = True) -> "Peaks":
        """The peaks after one more value, where that `counts`."""
        higher = counts & ~(value <= self.value) & ~jnp.isnan(self.value)
        return Peaks(jnp.where(higher, value, self.value), jnp.where(higher, time, self.time))


def raised_within(peaks: Peaks, signals: Callable[[Array], Array], start: Array, length: Array, counts: Array) -> Peaks:
    """The peaks of one path after a step, on which `signals(fraction)` has the shape (signals,).

    A grid search zooms in on any maximum inside the step. It needs no derivative, and so also finds kinks and jumps.
    """
    if not len(peaks.value):
        return peaks
    rows = jnp.arange(len(peaks.value))

    def best(fractions: Array, samples: Array) -> tuple[Peaks, Array]:
        """Of (signals, samples), the first highest, and the fractions on both sides of it."""
        place = samples.argmax(axis=1)
        beside = jnp.clip(place + jnp.array([[-1], [1]]), 0, samples.shape[1] - 1)
        return Peaks(samples[rows, place], fractions[rows, place]), fractions[rows, beside]

    def zoom(_: Array, known: tuple[Peaks, Array]) -> tuple[Peaks, Array]:
        found, (low, high) = known
        fractions = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, _SAMPLES)
        closer, bracket = best(fractions, jax.vmap(jax.vmap(signals))(fractions)[rows, :, rows])
        # On a plateau, the earlier of two equal samples is the nearer to where it starts.
        earlier = (closer.value == found.value) & (closer.time < found.time)
        return found._replace(time=jnp.where(earlier, closer.time, found.time)).raised(*closer), bracket

    samples = jax.vmap(signals, out_axes=1)(jnp.asarray(_FIRST_LOOK))
    found, bracket = best(jnp.broadcast_to(_FIRST_LOOK, samples.shape), samples)
    # Between samples, a signal rises by less than its whole range in the step.
    may_lead = 2 * found.value - samples.min(axis=1) > peaks.value
    inside = (counts & may_lead & (found.time > 0) & (found.time < 1)).any()
    found = lax.cond(inside, lambda: lax.fori_loop(0, _ZOOMS, zoom, (found, bracket))[0], lambda: found)
    return peaks.raised(found.value, start + found.time * length, counts)
