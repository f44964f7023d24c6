"""A Gaussian process that reverts to its mean."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxepi.engine.arrays import State, sqrt
from jaxepi.engine.drivers.driver import Outcome
from jaxepi.engine.drivers.environment import Environment
from jaxepi.engine.laws import Nodes, Normal
from jaxepi.engine.values import Values


class Coefficients(NamedTuple):
    """dx = reversion (mean − x) dt + noise dW. Without a `start`, x(0) has the stationary distribution."""

    mean: Any
    reversion: Any
    noise: Any
    start: Any

    @property
    def sd(self) -> Any:
        """The stationary standard deviation."""
        return self.noise / (2 * self.reversion) ** 0.5


class _Transition(NamedTuple):
    """Over some time, the distance from the `mean` loses the share `lost`, and gains a normal number with this sd."""

    mean: Array
    lost: Array
    sd: Array


@dataclass(frozen=True, kw_only=True)
class OrnsteinUhlenbeck(Environment):
    """The Ornstein-Uhlenbeck process.

    The tilt is a number c. It weighs each transition by exp(c x), which moves its mean by c times its variance. A path
    is then weighed as if its size were exp(c x) times as large (Doob's transform).
    """

    coefficients: Callable[[Values], Coefficients]

    def nodes(self, values: Values, points: int) -> Nodes:
        given = self.coefficients(values)
        return Normal(lambda _: (given.mean, given.sd)).nodes(values, points)

    def start(self, draw: Callable[[], Array], dt: Array, values: Values) -> State:
        given = self.coefficients(values)
        mean, lost, sd = self.prepare(dt / 2, values)
        if given.start is None:
            return ((mean + given.sd * draw().astype(mean.dtype)).astype(mean.dtype),)
        return ((given.start + lost * (mean - given.start) + sd * draw().astype(mean.dtype)).astype(mean.dtype),)

    def prepare(self, h: Array, values: Values) -> _Transition:
        given = self.coefficients(values)
        # Rounding can give a step at an event a length just below zero.
        decay = given.reversion * jnp.maximum(h, 0)
        parts = given.mean, -jnp.expm1(-decay), given.sd * sqrt(-jnp.expm1(-2 * decay))
        return _Transition(*(jnp.asarray(part, jnp.result_type(float, *values.values())) for part in parts))

    def advance(self, state: State, z: Array, prepared: _Transition, values: Values) -> Outcome:
        mean, lost, sd = prepared
        pull = lost * (mean - state[0])
        moved = state[0] + pull + sd * z.astype(sd.dtype)
        if self.tilt_key not in values:
            return Outcome((moved,))
        tilt = values[self.tilt_key]
        return Outcome((moved + tilt * sd**2,), tilt * (pull + tilt * sd**2 / 2))
