"""A delay of one fixed length."""

from collections.abc import Callable
from dataclasses import dataclass

from jax import Array

from jaxepi.engine.delays.delay import Delay
from jaxepi.engine.values import Values


@dataclass(frozen=True)
class PointDelay(Delay):
    """x(t − length), where the length is a function of the values."""

    length: Callable[[Values], Array]

    @property
    def points(self) -> int:
        return 1

    def lags(self, values: Values) -> list[Array]:
        return [self.length(values)]
