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

MOST_EXPECTED = 0.5
"""The most firings that a step may expect."""
BANDS = np.array([0, *(math.erfc(-z / math.sqrt(2)) / 2 for z in range(-4, 5)), 1])
"""The quantiles of the size between which a tilt is constant."""
_TWICE, _BEFORE, _AFTER, _NEVER = range(4)
_TINY = float(np.finfo(np.float32).tiny)


class _Chances(NamedTuple):
    """A step fires twice, once before, once after, or not at all. A uniform number picks among these, in that order.

    Attributes:
        edges: (4,) Where each begins.
        inverses: (4,) One over its chance.
        log_ratios: (4,) Its `log_ratio`, sizes aside.
    """

    edges: Array
    inverses: Array
    log_ratios: Array

    def picked(self, z: Array) -> Array:
        """For each path, which of the four its number picks."""
        twice, before, fires = (z < edge for edge in self.edges[1:])
        return jnp.where(before, jnp.where(twice, _TWICE, _BEFORE), jnp.where(fires, _AFTER, _NEVER)).astype(jnp.int32)


def _entry(table: Array, pick: Array) -> Array:
    """Selecting is faster than gathering."""
    early = jnp.where(pick == _TWICE, table[_TWICE], table[_BEFORE])
    return jnp.where(pick < _AFTER, early, jnp.where(pick == _AFTER, table[_AFTER], table[_NEVER]))


@dataclass(frozen=True, kw_only=True)
class PoissonClock(Driver):
    """The clock of one or more pulses.

    A step that expects m firings has two with the chance m² / 2, and one with the chance m − m². That gives Poisson's
    mean and variance. One firing falls before the scheme's step or after it, as a coin decides, and two fall on both
    sides. This is Strang's splitting in law, and has the weak order 2.

    Where the uniform number lies within its interval gives a size, whether or not the step fires. The last step's
    serves for a second firing. The tilt is a factor on the rate for each of the BANDS of the size.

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

    def tilted_rate(self, values: Values) -> Any:
        """The rate at which it fires under its tilt, if it has one."""
        return self.rate(values) * self._quickening(values)

    def longest_step(self, values: Values) -> Any:
        return MOST_EXPECTED / (self.tilted_rate(values) + _TINY)

    def start(self, draw: Callable[[], Array], dt: Array, values: Values) -> State:
        return () if self.size is None else self._sized(draw(), values)

    def prepare(self, h: Array, values: Values) -> _Chances:
        def chances(rate: Any) -> Array:
            m = jnp.asarray(rate, float) * jnp.maximum(h, 0)
            return jnp.stack([m**2 / 2, (m - m**2) / 2, (m - m**2) / 2, 1 - m + m**2 / 2])

        true = chances(self.rate(values))
        drawn = lax.stop_gradient(chances(self.tilted_rate(values)))
        possible = drawn > _TINY
        edges = jnp.stack([drawn[:place].sum() for place in range(len(drawn))])
        inverses = 1 / jnp.where(possible, drawn, 1)
        log_ratios = jnp.log(jnp.where(possible, true, 1) * inverses)
        return _Chances(edges.astype(jnp.float32), inverses.astype(jnp.float32), log_ratios)

    def digest(self, z: Array, prepared: _Chances, values: Values) -> State:
        """What the number picks, and the size that it gives."""
        pick = prepared.picked(z)
        if self.size is None:
            return (pick,)
        return pick, *self._sized((z - _entry(prepared.edges, pick)) * _entry(prepared.inverses, pick), values)

    def advance(self, state: State, z: State, prepared: _Chances, values: Values) -> Outcome:
        pick, *new = z
        twice, before, fires = (pick <= last for last in (_TWICE, _BEFORE, _AFTER))
        after = twice | (pick == _AFTER)
        log_ratio = _entry(prepared.log_ratios, pick)
        if self.size is None:
            no_size = jnp.zeros(pick.shape, jnp.float32)
            return Outcome((), log_ratio, (Firing(before, no_size), Firing(after, no_size)))
        if self.tilt_key in values:
            log_ratio += jnp.where(fires, new[1], 0) + jnp.where(twice, state[1], 0)
        firings = Firing(before, new[0]), Firing(after, jnp.where(twice, state[0], new[0]))
        return Outcome(tuple(new), log_ratio, firings)

    def _quickening(self, values: Values) -> Any:
        return (values[self.tilt_key] * np.diff(BANDS)).sum() if self.tilt_key in values else 1

    def _sized(self, share: Array, values: Values) -> State:
        """The size at a quantile of its distribution. Under a tilt that is the tilted one, with the `log_ratio`."""
        assert self.size is not None
        if self.tilt_key not in values:
            return (self.size.quantile(share, values),)
        factors = (values[self.tilt_key] / self._quickening(values)).astype(float)
        edges = jnp.cumsum(factors * np.diff(BANDS))
        quantile = share / factors[0]
        log_ratio = jnp.full_like(quantile, -jnp.log(factors[0]))
        for band in range(1, len(factors)):
            beyond = share > edges[band - 1]
            quantile = jnp.where(beyond, BANDS[band] + (share - edges[band - 1]) / factors[band], quantile)
            log_ratio = jnp.where(beyond, -jnp.log(factors[band]), log_ratio)
        return self.size.quantile(quantile, values), log_ratio
