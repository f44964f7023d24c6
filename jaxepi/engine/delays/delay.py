"""What every kind of delay does."""

from abc import ABC, abstractmethod

from jax import Array

from jaxepi.engine.values import Values


class Delay(ABC):
    """Some times in the past at which the equations read the state.

    The loops keep the history that the lags need, and step to the kinks that they bring back. The theory sees one
    delayed term for each lag, and so finds the delay's transform Σ_k w_k exp(−z lag_k) in its characteristic equation.
    """

    @property
    @abstractmethod
    def points(self) -> int:
        """How many lags it reads."""

    @abstractmethod
    def lags(self, values: Values) -> list[Array]:
        """How long ago each point lies."""

    def span(self, values: Values) -> Array:
        """How far back most of what it reads lies. Horizons are multiples of that."""
        return self.lags(values)[-1]
