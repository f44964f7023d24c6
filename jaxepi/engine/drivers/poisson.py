"""A clock that fires at the times of a Poisson process, each time with a size of its own."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.engine.arrays import State
from jaxepi.engine.drivers.driver import Driver, Firing, Outcome
from jaxepi.engine.laws import SMOOTH, Nodes, Size
from jaxepi.engine.values import Values

_MOST_EXPECTED = 1.0
_MOST_COUNTED = 7
"""A step may expect the first number of firings, and counts up to the second. It misses one in 90,000 at worst."""
_SERIES_TERMS = 20
"""The chance of so many firings or more is lost in rounding."""
BANDS = np.array([0, *(math.erfc(-z / math.sqrt(2)) / 2 for z in range(-4, 5)), 1])
"""The quantiles of the size between which a tilt is constant."""
_STRIDE = 509
"""A uniform number times this, modulo 1, is a second one that is all but independent of the first."""


class _Counts(NamedTuple):
    """The chance of at least 1, 2, ... firings in a step, and the `log_ratio` of none and, tilt aside, of each."""

    at_least: Array
    of_none: Array
    of_each: Array


@dataclass(frozen=True, kw_only=True)
class PoissonClock(Driver):
    """The clock of one or more pulses.

    A firing falls before the scheme's step or after it, as a coin decides. That is Strang's splitting in law, and has
    the weak order 2. A second firing takes the other place, and any more wait for the next step.

    One uniform number decides it all. Its nearer end is the coin, its distance from that end gives the count, and where
    that lies among the distances with the same count gives the size. The tilt is a factor on the rate for each of
    the BANDS of the size.

    Attributes:
        rate: `values ->` the firings in unit time.
        size: Their distribution, or None if they have no size.
    """

    rate: Callable[[Values], Any]
    size: Size | None
    takes_uniforms = True

    def nodes(self, values: Values) -> Nodes:
        """Some sizes from the least quantile to the greatest, and their probabilities."""
        return (jnp.zeros(1), jnp.ones(1)) if self.size is None else self.size.nodes(values, SMOOTH)

    def longest_step(self, values: Values) -> Any:
        return _MOST_EXPECTED / (self.rate(values) * self._quickening(values) + float(np.finfo(np.float32).tiny))

    def start(self, draw: Callable[[], Array], dt: Array, values: Values) -> State:
        return (jnp.zeros_like(draw(), jnp.float32),)

    def prepare(self, h: Array, values: Values) -> _Counts:
        expected = jnp.asarray(self.rate(values), float) * jnp.maximum(h, 0)
        drawn = lax.stop_gradient(expected * self._quickening(values))
        terms = [drawn**count / float(math.factorial(count)) for count in range(1, _SERIES_TERMS)]
        at_least = jnp.exp(-drawn) * jnp.stack([sum(terms[count:]) for count in range(_MOST_COUNTED)])
        of_each = jnp.log(jnp.where(drawn > 0, expected, 1) / lax.stop_gradient(jnp.where(drawn > 0, expected, 1)))
        return _Counts(at_least, drawn - expected, of_each)

    def advance(self, own: State, z: Array, prepared: _Counts, values: Values) -> Outcome:
        (waiting,) = own
        distance = 2 * jnp.minimum(z, 1 - z)
        count = jnp.zeros_like(waiting)
        above = jnp.ones_like(distance)
        below = jnp.zeros_like(distance)
        for chance in prepared.at_least:
            fires = distance < chance
            count += fires
            above = jnp.where(fires, chance, above)
            below = jnp.where(fires, below, jnp.maximum(below, chance))
        due = waiting + count
        before = (due > 1) | ((due > 0) & (z < 0.5))
        after = due > before
        share = (distance - below) / (above - below)
        shares = [share, jnp.where(before, _STRIDE * share % 1, share)]
        log_ratio = prepared.of_none + count * prepared.of_each
        for place, fires in enumerate((before, after) if self.tilt_key in values else ()):
            shares[place], factor = self._tilted(shares[place], values)
            log_ratio -= jnp.where(fires, factor, 0)
        firings = Firing(before, self._size(shares[0], values)), Firing(after, self._size(shares[1], values))
        return Outcome((due - before - after,), log_ratio, firings)

    def _quickening(self, values: Values) -> Any:
        return (values[self.tilt_key] * np.diff(BANDS)).sum() if self.tilt_key in values else 1

    def _tilted(self, share: Array, values: Values) -> tuple[Array, Array]:
        """The quantile of the size at this one of the tilted size, and the log of the tilt there."""
        factors = values[self.tilt_key].astype(float)
        if self.size is None:
            return share, jnp.log(factors[0])
        mass = share * self._quickening(values)
        edges = jnp.cumsum(factors * np.diff(BANDS))
        quantile = mass / factors[0]
        logarithm = jnp.log(factors[0]) + 0 * share
        for band in range(1, len(factors)):
            beyond = mass > edges[band - 1]
            quantile = jnp.where(beyond, BANDS[band] + (mass - edges[band - 1]) / factors[band], quantile)
            logarithm = jnp.where(beyond, jnp.log(factors[band]), logarithm)
        return quantile, logarithm

    def _size(self, share: Array, values: Values) -> Array:
        return jnp.zeros_like(share) if self.size is None else self.size.quantile(share, values)
