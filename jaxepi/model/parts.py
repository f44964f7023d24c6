"""The parts from which a model is declared."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal

from jax import Array
from jax.typing import ArrayLike

from jaxepi.model.views import Parameters, StateView

Rate = Callable[[StateView, Parameters], Array | float]
"""A pure JAX function of the state `x` and the parameters `p`."""

Setting = float | Callable[[Parameters], Array | float]
"""A number, or a pure JAX function of the parameters `p`."""

Numbers = ArrayLike | Sequence["Numbers"]
"""A number, an array, or any nesting of lists of them."""

Settings = Numbers | Callable[[Parameters], Numbers] | Sequence["Settings | None"]
"""The same, where any part may be a function of the parameters `p`."""

History = float | Callable[[Array, Parameters], ArrayLike]
"""A number, or a pure JAX function of the time `t` and the parameters `p`."""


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


class Tally(Flow):
    """A flow that moves nobody, and is there only for its running total."""


@dataclass(frozen=True)
class Pulse:
    """Moves `amount(x, p)`, computed from the state just before, at given instants or at random ones.

    Args:
        source: The compartment that loses, or None.
        target: The compartment that gains, or None.
        amount: How much moves.
        every: The interval between pulses.
        first: The time of the first of them, by default `every`.
        at: The times of the pulses, in place of `every`.
        rate: In place of either, how often it fires in unit time, at the times of a Poisson process.
        size: With a rate, a number that is drawn at each firing, and that the amount reads as `x.size`. It is
            "uniform(low, high)", "normal(mean, sd)", "exponential(rate)" or "choice(a, b, ...)", in the parameters.
        compensated: With a rate, whether the mean effect of the pulse is taken out of the drift.
        clock: Pulses that give the same name fire together, with the same size. One of them gives the rate.
    """

    source: str | None
    target: str | None
    amount: Rate
    _: KW_ONLY
    every: Setting | None = None
    first: Setting | None = None
    at: Sequence[Setting] | None = None
    rate: Setting | None = None
    size: str | None = None
    compensated: bool = False
    clock: str | None = None


@dataclass(frozen=True)
class Markov:
    """An environment that switches between the regimes 0, 1, ... Rates read it as an integer.

    Args:
        rates: The rate of switching from the row's regime to the column's, as a matrix or a function of `p`.
        start: The regime at t = 0. By default it is drawn from the stationary distribution.
    """

    rates: Sequence[Sequence[Setting]] | Callable[[Parameters], Numbers]
    _: KW_ONLY
    start: int | None = None


@dataclass(frozen=True)
class OU:
    """An Ornstein-Uhlenbeck environment: dx = reversion (mean − x) dt + noise dW.

    Args:
        mean: The level to which it reverts.
        reversion: The rate at which it does.
        noise: The coefficient of dW.
        start: Its value at t = 0. By default it is drawn from the stationary distribution.
    """

    mean: Setting
    reversion: Setting
    noise: Setting
    _: KW_ONLY
    start: Setting | None = None


@dataclass(frozen=True)
class Delay:
    """A delay that has a distribution. Functions read the mean of I over it as `x.ago("name").I`.

    Args:
        kind: "gamma", "lognormal", "uniform" or "table".
        mean: The mean of a gamma or lognormal delay.
        shape: The shape of a gamma delay, which need not be whole.
        sd: The standard deviation of a lognormal delay.
        low: The shortest uniform delay.
        high: The longest.
        times: The delays of a table.
        weights: The weight of each. They are divided by their sum.
    """

    kind: str
    _: KW_ONLY
    mean: Setting | None = None
    shape: Setting | None = None
    sd: Setting | None = None
    low: Setting | None = None
    high: Setting | None = None
    times: Sequence[Setting] | None = None
    weights: Sequence[Setting] | Callable[[Parameters], Numbers] | None = None
