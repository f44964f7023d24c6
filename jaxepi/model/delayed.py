"""How a model's functions find the past: among the delayed values, in the memories, or in the history."""

import itertools
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxepi.engine.arrays import Shape, State
from jaxepi.engine.delays.distributions import Density
from jaxepi.engine.delays.memory import Memory
from jaxepi.engine.drivers.environment import key_of
from jaxepi.engine.system import Read, Recall
from jaxepi.engine.values import Values
from jaxepi.errors import InputError, finite, located
from jaxepi.model.declaration import Declaration
from jaxepi.model.parts import Rate
from jaxepi.model.tracing import Key, Structure, delays_of
from jaxepi.model.views import Moment, Past, Reader, Steady

History = Callable[[Array, Values], State]


class Delayed:
    """All that the equations read with a delay, as the engine knows it.

    Attributes:
        delays: The distinct delays.
        reads: The compartments that are read at each of their lags.
        recalls: The environments that are.
        memories: One for each signal of the structure.
        shapes: The shape of each memory's states. They are the last variables of a state.
    """

    def __init__(self, declared: Declaration, structure: Structure) -> None:
        self.declared = declared
        self.structure = structure
        self.delays = delays_of(declared, structure)
        edges = itertools.accumulate((delay.points for delay in self.delays), initial=0)
        self.lags = [range(*ends) for ends in itertools.pairwise(edges)]
        self.reads = tuple(Read(lag, variable) for delay, variable in structure.reads for lag in self.lags[delay])
        self.places = {read: place for place, read in enumerate(self.reads)}
        self.recalls = tuple(
            Recall(lag, name, _key_of_past(name, lag)) for delay, name in structure.recalls for lag in self.lags[delay]
        )
        densities = {
            name: distribution
            for name, distribution in declared.distributions.items()
            if isinstance(distribution, Density)
        }
        self.memories = tuple(
            Memory(signal.delay, densities[signal.delay], declared.order) for signal in structure.signals
        )
        self.shapes: tuple[Shape, ...] = tuple((declared.order, *signal.shape) for signal in structure.signals)

    def call(
        self, key: Key, t: Array, y: State, lagged: State | None, values: Values
    ) -> tuple[Array, dict[int, Array]]:
        """The value of a declared function, and the signals that it feeds to memories, by their places.

        Without `lagged`, the state has always been y.
        """

        def mean(place: int, signal: Array) -> Array:
            return signal if lagged is None else self.memories[place].mean(y[place - len(self.memories)], values)

        steady = tuple(y[read.variable] for read in self.reads)
        past = _Stored(self, key, steady if lagged is None else lagged, mean, values)
        return past.call(t, y), past.signals

    def early_signal(self, place: int, history: History, t: Array, values: Values) -> Array:
        """What feeds a memory at a time t < 0. Any distributed delay inside it is read by Gauss quadrature."""

        def mean(inner: int, signal: Array) -> Array:
            if self.structure.signals[inner].depth >= self.structure.signals[place].depth:
                return signal
            lags, weights = self.memories[inner].density.rule(values)
            return jnp.tensordot(
                weights, jax.vmap(lambda lag: self.early_signal(inner, history, t - lag, values))(lags), 1
            )

        lags = [lag for delay in self.delays for lag in delay.lags(values)]
        lagged = tuple(history(t - lags[read.delay], values)[read.variable] for read in self.reads)
        past = _Stored(self, self.structure.signals[place].key, lagged, mean, values)
        past.call(t, history(t, values))
        return past.signals[place]


class _Stored(Past):
    """The past for one call of one function, which asks for it in the same order as when it was traced."""

    def __init__(
        self, delayed: Delayed, key: Key, lagged: State, mean: Callable[[int, Array], Array], values: Values
    ) -> None:
        self.delayed = delayed
        self.declared = delayed.declared
        self.key = key
        self.lagged = lagged
        self.mean = mean
        self.values = values
        self.signals: dict[int, Array] = {}
        self._calls = iter(delayed.structure.calls[key])
        self._means = iter(delayed.structure.means[key])

    def call(self, t: Array, y: State) -> Array:
        """The function's value."""
        declared = self.declared
        return declared.call(declared.functions[self.key], t, lambda name: y[declared.index(name)], self, self.values)

    def at(self, moment: Moment) -> Reader:
        declared = self.declared
        point = 0
        for name, node in moment.nodes:
            point = point * declared.distributions[name].points + node
        lag = self.delayed.lags[next(self._calls)][point]

        def read(name: str) -> Array:
            if name in declared.environment:
                # Where no loop keeps its past, as in the theory, an environment has always been what it is.
                return declared.as_read(name, self.values.get(_key_of_past(name, lag), self.values[key_of(name)]))
            return self.lagged[self.delayed.places[Read(lag, declared.index(name))]]

        return read

    def remembered(self, delay: str, reader: Reader, what: Hashable, signal: Callable[[], Array]) -> Array | None:
        if not self.delayed.memories or not isinstance(self.declared.distributions[delay], Density):
            return None
        value = 1.0 * jnp.asarray(signal())
        place = next(self._means)
        self.signals[place] = value
        return self.mean(place, value)


def _key_of_past(environment: str, lag: int) -> str:
    return f"{key_of(environment)} at lag {lag}"


def steady_call(declared: Declaration, function: Rate, t: ArrayLike, y: State, values: Values) -> Array:
    """Any function of (x, p), at a state that has always been y."""

    def read(name: str) -> Array:
        if name in declared.environment:
            return declared.as_read(name, values[key_of(name)])
        return y[declared.index(name)]

    return declared.call(function, t, read, Steady(read), values)


def check_delays(declared: Declaration, values: Values) -> None:
    """Refuses numbers that make no distribution."""
    for name in declared.delays:
        with located(f"delay {name!r}"):
            distribution = declared.distribution(name)
            for argument, number in zip(distribution.arguments, distribution.numbers(values), strict=True):
                if isinstance(distribution, Density):
                    finite(argument, number)
                    continue
                if not (isinstance(number, list) or np.ndim(number)) or len(number) != distribution.points:
                    raise InputError(
                        f"{argument} must be a list with an entry for each of the {distribution.points} times"
                    )
                for entry in number:
                    finite(f"each entry of {argument}", entry)
            if objection := distribution.objection(values):
                raise InputError(objection)
