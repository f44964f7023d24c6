"""The `x` and `p` that a user's functions receive."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxepi.engine.delays.distributions import Rule
from jaxepi.errors import unknown


class Parameters:
    """The parameters, as `p.beta` or `p["lambda"]`."""

    def __init__(self, values: Mapping[str, Array]) -> None:
        self.__values = values

    def __getitem__(self, name: str) -> Array:
        if name not in self.__values:
            raise unknown("parameter", name, self.__values)
        return self.__values[name]

    def __getattr__(self, name: str) -> Array:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]


Reader = Callable[[str], Array]
"""Gives a compartment or an environment by name."""


class Moment(NamedTuple):
    """A time in the past: a `fixed` delay, if any, and then a node of the rule of each of some distributed ones."""

    fixed: Array | None = None
    nodes: tuple[tuple[str, int], ...] = ()


class Past(ABC):
    """Where a function finds what it reads with a delay."""

    @abstractmethod
    def at(self, moment: Moment) -> Reader:
        """The state at that moment."""

    def remembered(self, delay: str, reader: Reader, what: Hashable, signal: Callable[[], Array]) -> Array | None:
        """The mean of a signal over a distributed delay, or None if it is to be summed over the rule's nodes.

        The signal is `what` the `reader` gives, or is computed from that.
        """
        return None


class Steady(Past):
    """The past of a state that has always been the same."""

    def __init__(self, read: Reader) -> None:
        self._read = read

    def at(self, moment: Moment) -> Reader:
        return self._read

    def remembered(self, delay: str, reader: Reader, what: Hashable, signal: Callable[[], Array]) -> Array | None:
        return signal()


class Context(NamedTuple):
    """What all the views of one call share.

    Attributes:
        t: The present time.
        p: The parameters.
        derived: The definitions, and the operations of the axis.
        past: Where the past is found.
        least: The fixed part of a distributed delay, or None. It refuses an unknown name.
        rule: The quadrature rule of the rest.
    """

    t: ArrayLike
    p: Parameters
    derived: Mapping[str, "Derived"]
    past: Past
    least: Callable[[str], Array | None]
    rule: Callable[[str], Rule]


Derived = Callable[["StateView", Parameters], ArrayLike | Callable[[Array], Array]]
"""A definition, which gives an array, or an operation of the axis, which gives a function of one."""


class _View(ABC):
    """A name gives an array, or for an operation of the axis a function. Only the name tells which."""

    @abstractmethod
    def __getitem__(self, name: str) -> Any: ...

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]


class StateView(_View):
    """The compartments and definitions at the time `x.t`, as `x.S` or `x["S"]`. `x.ago(delay)` is the view earlier."""

    def __init__(self, context: Context, read: Reader, moment: Moment) -> None:
        self.__context = context
        self.__read = read
        self.__moment = moment
        self.__known: dict[str, Any] = {}

    def ago(self, delay: Array | str) -> "StateView | MeanView":
        """The state earlier, by a delay in the parameters alone. For the name of a distributed one, its mean."""
        if not isinstance(delay, str):
            return self.__shifted(delay)
        least = self.__context.least(delay)
        start = self if least is None else self.__shifted(least)
        return MeanView(start.__mean, (delay,), lambda fixed: self.__shifted(fixed).ago(delay))

    def __getitem__(self, name: str) -> Any:
        if name not in self.__known:
            derive = self.__context.derived.get(name)
            if name == "t":
                self.__known[name] = self.__time()
            else:
                self.__known[name] = self.__read(name) if derive is None else derive(self, self.__context.p)
        return self.__known[name]

    def __shifted(self, delay: Array) -> "StateView":
        fixed = self.__moment.fixed
        return self.__at(self.__moment._replace(fixed=delay if fixed is None else fixed + delay))

    def __time(self) -> ArrayLike:
        context = self.__context
        fixed, nodes = self.__moment
        delays = [context.rule(name).lags[node] for name, node in nodes] + ([] if fixed is None else [fixed])
        return functools.reduce(jnp.subtract, delays, context.t)

    def __at(self, moment: Moment) -> "StateView":
        return StateView(self.__context, self.__context.past.at(moment), moment)

    def __mean(self, delays: tuple[str, ...], name: str) -> Array:
        """The mean over the first delay of the mean over the later ones: from a memory, or by the delay's rule."""
        first, *later = delays
        context = self.__context

        def signal(view: "StateView | MeanView") -> Array:
            return functools.reduce(lambda earlier, delay: earlier.ago(delay), later, view)[name]

        what = self.__moment.nodes, *later, name
        if (mean := context.past.remembered(first, self.__read, what, lambda: signal(self))) is not None:
            return mean
        fixed, nodes = self.__moment
        weights = context.rule(first).weights
        views = (self.__at(Moment(fixed, (*nodes, (first, node)))) for node in range(len(weights)))
        return functools.reduce(jnp.add, (weights[node] * signal(view) for node, view in enumerate(views)))


class MeanView(_View):
    """The mean of each compartment and definition, over one or more distributed delays."""

    def __init__(
        self,
        mean: Callable[[tuple[str, ...], str], Array],
        delays: tuple[str, ...],
        shifted: Callable[[Array], "StateView | MeanView"],
    ) -> None:
        self.__mean = mean
        self.__delays = delays
        self.__shifted = shifted

    def ago(self, delay: Array | str) -> "StateView | MeanView":
        """The means further back. A fixed delay may as well come first."""
        if not isinstance(delay, str):
            return self.__shifted(delay)
        return MeanView(self.__mean, (*self.__delays, delay), lambda fixed: self.__shifted(fixed).ago(delay))

    def __getitem__(self, name: str) -> Array:
        return self.__mean(self.__delays, name)
