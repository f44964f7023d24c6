"""What every environment does."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

from jax import Array

from jaxepi.engine.arrays import State
from jaxepi.engine.drivers.driver import Driver
from jaxepi.engine.laws import Law, Nodes
from jaxepi.engine.values import Values


def key_of(environment: str) -> str:
    """The key in the values of an environment's present value. Where it is missing, the rates take their mean."""
    return f"@environment {environment}"


@dataclass(frozen=True)
class Environment(Driver, Law):
    """A Markov process that the rates read. As a Law it is its own long-run distribution.

    It moves by its exact transition law, and runs half a step ahead of the paths. A step then holds it at its value in
    the step's middle, which gives the weak order 2.
    """

    def environment(self, state: State) -> Mapping[str, Array]:
        return {key_of(self.name): state[0]}

    @abstractmethod
    def nodes(self, values: Values, points: int) -> Nodes: ...
