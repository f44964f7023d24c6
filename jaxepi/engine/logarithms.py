"""A system whose infected are kept as the logarithm of their total, and each one's part of that.

Between two waves the infected can fall far below the smallest double, and there they decide when the next wave comes.
"""

import functools
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.arrays import State
from jaxepi.engine.system import System
from jaxepi.engine.values import Values

UNIT = "@unit"
"""The key in the values of the population's size. The new variables are in that unit, so that tolerances suit them."""
_LINEAR_BELOW = -200.0
"""Below e to this power of the population, the equations of the infected are linear to the last bit."""
_TINY = float(np.finfo(float).tiny)


@dataclass(frozen=True)
class Logarithms:
    """For a `parent` of single numbers without noise, delays or pulses, whose `infected` stay positive."""

    parent: System
    infected: tuple[int, ...]

    @property
    def system(self) -> System:
        """The parent's variables, with each infected one as a part of their total, and last the total's logarithm."""
        return _system(self)

    def restored(self, states: np.ndarray, units: np.ndarray) -> np.ndarray:
        """The parent's states, along the last axis. They rise with each variable, so bounds give bounds."""
        plain = states[..., :-1].copy()
        plain[..., self.infected] *= np.exp(states[..., -1:] / units.reshape(-1, *[1] * (states.ndim - 1)))
        return plain


@functools.lru_cache(maxsize=64)
def _system(logarithms: Logarithms) -> System:
    parent = logarithms.parent
    infected = logarithms.infected

    def times(factor: Array, y: State) -> State:
        return tuple(factor * part if variable in infected else part for variable, part in enumerate(y))

    def total(y: State) -> Array:
        return jnp.stack([y[variable] for variable in infected]).sum()

    def initial(values: Values) -> State:
        y = parent.initial(values)
        share = jnp.maximum(total(y) / values[UNIT], _TINY)
        return (*times(1 / share, y), values[UNIT] * jnp.log(share))

    def drift(t: Array, y: State, lagged: State, values: Values) -> State:
        share = jnp.exp(jnp.maximum(y[-1] / values[UNIT], _LINEAR_BELOW))
        change = times(1 / share, parent.drift(t, times(share, y[:-1]), lagged, values))
        rate = total(change) / (total(y) + _TINY)
        parts = (slope - rate * y[variable] if variable in infected else slope for variable, slope in enumerate(change))
        return (*parts, values[UNIT] * rate)

    return replace(parent, shapes=(*parent.shapes, ()), initial=initial, history=None, drift=drift, flows=())
