"""The parts from which a model is declared."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

Rate = Callable[[Any, Any], Any]
"""A pure JAX function of the state `x` and the parameters `p`."""

Setting = float | Callable[[Any], Any]
"""A number, or a pure JAX function of the parameters `p`."""


@dataclass(frozen=True)
class Flow:
    """Moves `rate(x, p) dt + noise(x, p) dW` from one compartment to another.

    Args:
        source: The compartment that loses, or None for an inflow.
        target: The compartment that gains, or None for an outflow.
        rate: The whole flow per unit time. It may be negative.
        noise: The coefficient of dW, or "demographic" for the square root of the rate's positive part.
        brownian: Flows that give the same name share one Brownian motion. Otherwise each has its own, and over an
            axis each group or point has its own.
        new_infection: Whether R0 counts the flow as new infections. By default a flow counts if it runs from an
            uninfected compartment to an infected one.
        newborn: On an age axis, the flow enters at age 0, and its rate is the total number per unit time.
    """

    source: str | None
    target: str | None
    rate: Rate
    noise: Rate | Literal["demographic"] | None = None
    _: KW_ONLY
    brownian: str | None = None
    new_infection: bool | None = None
    newborn: bool = False


@dataclass(frozen=True)
class Pulse:
    """Moves `amount(x, p)`, computed from the state just before, at given instants.

    Args:
        source: The compartment that loses, or None.
        target: The compartment that gains, or None.
        amount: How much moves.
        every: The interval between pulses.
        first: The time of the first of them, by default `every`.
        at: The times of the pulses, in place of `every`.
    """

    source: str | None
    target: str | None
    amount: Rate
    _: KW_ONLY
    every: Setting | None = None
    first: Setting | None = None
    at: Sequence[Setting] | None = None
