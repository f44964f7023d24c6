"""What a system needs, beside its flows, to be run as whole individuals."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxepi.engine.arrays import State
from jaxepi.engine.flows import Route
from jaxepi.engine.values import Values


class Transfer(NamedTuple):
    """A pulse.

    Attributes:
        route: What it moves.
        amount: `(t, y, values) ->` how many it moves on average.
        proportional: The ends of its route to which that is in proportion.
        number: Its place among all flows and pulses, by which a fault names it.
    """

    route: Route
    amount: Callable[[Array, State, Values], Array]
    proportional: frozenset[int]
    number: int


@dataclass(frozen=True, eq=False)
class Counting:
    """The last drivers of the system give a normal for each flow, each of `pulses`, and each of `shocks` twice.

    Attributes:
        pulses: Those that fire at given times, in the order of the schedules.
        shocks: Those of each clock, by its name.
    """

    pulses: tuple[Transfer, ...]
    shocks: Mapping[str, tuple[Transfer, ...]]

    def draws(self, flows: int) -> int:
        """The number of those drivers."""
        return flows + len(self.pulses) + 2 * sum(map(len, self.shocks.values()))


class Fault(IntEnum):
    """Why a path cannot go on. Its code is the Fault, plus `len(Fault)` times the number of the flow or pulse."""

    NEGATIVE_RATE = 1
    EMPTY_SOURCE = 2
    TOO_FAST = 3
    UNDEFINED_RATE = 4

    def where(self, condition: Array, number: int) -> Array:
        """For one path, the code if the condition holds in any group, and else 0."""
        return jnp.where(condition.any(), self + len(Fault) * number, 0).astype(jnp.int32)

    @staticmethod
    def of(code: int) -> tuple["Fault", int]:
        """The Fault and the number in a code."""
        number, kind = divmod(code - 1, len(Fault))
        return Fault(kind + 1), number


def rate_fault(rate: Array, number: int) -> Array:
    """For one path, the code of a flow's rate that is undefined or negative, and else 0."""
    return first_fault(Fault.UNDEFINED_RATE.where(jnp.isnan(rate), number), Fault.NEGATIVE_RATE.where(rate < 0, number))


def first_fault(*codes: Array) -> Array:
    """The first of some codes that is not 0."""
    found = jnp.zeros((), jnp.int32)
    for code in reversed(codes):
        found = jnp.where(code > 0, code, found)
    return found
