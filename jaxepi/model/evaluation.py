"""The values of a model's declared functions: its rates, its start, its history and the times of its pulses."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxepi.engine.arrays import State, sqrt
from jaxepi.engine.drivers.driver import SIZE
from jaxepi.engine.drivers.environment import key_of
from jaxepi.engine.laws import Law, mean_over
from jaxepi.engine.structure.kinks import with_level_powers
from jaxepi.engine.structure.timing import Timing
from jaxepi.engine.system import Schedule
from jaxepi.engine.values import Values
from jaxepi.errors import InputError
from jaxepi.model.chances import Chances
from jaxepi.model.declaration import Declaration
from jaxepi.model.delayed import Delayed, steady_call
from jaxepi.model.parts import Numbers, Rate, Setting
from jaxepi.model.tracing import Beyond, Key, Structure, beyond_the_state
from jaxepi.model.traits import points_for

_SWITCHES_OF_A_HISTORY = 24
"""A memory starts from an integral over the history, which is split at this many of its latest switches."""


class Evaluation:
    """Evaluates the functions of a declaration, with the delays and the random numbers that tracing found in them.

    A state `y` has one array for each compartment, and after them any running totals and memories. `lagged` has one for
    each of `delayed.reads`.
    """

    def __init__(self, declared: Declaration, structure: Structure) -> None:
        self.declared = declared
        self.structure = structure
        self.delayed = Delayed(declared, structure)
        self.chances = Chances.of(declared)

    def evaluate(self, key: Key, t: Array, y: State, lagged: State, values: Values) -> Array:
        """The value of one of the declared functions. Over a random number that the values lack, it is the mean."""

        def value(given: Values) -> Array:
            return jnp.asarray(self.delayed.call(key, t, y, lagged, given)[0], y[0].dtype)

        return self._averaged(key, value, values)

    def _averaged(self, key: Key, function: Callable[[Values], Array], values: Values) -> Array:
        """The mean of something that a declared function computes, by quadrature over each random number not given."""
        traits = self.structure.traits[key]
        laws: dict[str, Law | None] = {key_of(name): law for name, law in self.chances.environments.items()}
        laws[SIZE] = self.chances.clocks[key[1]].size if SIZE in traits.points else None

        def value(given: Values) -> Array:
            call = functools.partial(function, {**dict.fromkeys(self.declared.random_inputs(key), 0.0), **given})
            return with_level_powers(call) if traits.has_powers else call()

        missing = ((name, laws[name], points) for name, points in traits.points.items() if name not in values)
        return mean_over({name: (law, points) for name, law, points in missing if law}, value, values)

    def memory_changes(self, t: Array, y: State, lagged: State, values: Values) -> State:
        """The derivative in time of each memory's states, as its signal drives them."""
        signals = self.structure.signals

        def change(place: int, key: Key) -> Array:
            signal = self._averaged(key, lambda given: self.delayed.call(key, t, y, lagged, given)[1][place], values)
            return self.delayed.memories[place].change(y[place - len(signals)], signal.astype(y[0].dtype), values)

        return tuple(change(place, signal.key) for place, signal in enumerate(signals))

    def first_memories(self, values: Values) -> State:
        """The states of the memories at t = 0."""

        def first(place: int, key: Key) -> Array:
            def signal(t: Array, values: Values) -> Array:
                return self._averaged(key, functools.partial(self.delayed.early_signal, place, self.history, t), values)

            memory = self.delayed.memories[place]
            if not (self.declared.history or key in self.structure.timed):
                return memory.at_rest(signal(jnp.zeros(()), values))
            switches = jnp.zeros(0)
            if any(part.marked for part in (self.structure.traits[key], *self.structure.history)):
                names = tuple(name for name in values if not name.startswith("@"))
                backwards = Timing(lambda age, _, given: signal(-age, given), None, (), names, (), True, True)
                switches = backwards.switches(values, _SWITCHES_OF_A_HISTORY, landmarks=True)
            return memory.after(lambda t: signal(t, values), switches, values)

        dtype = jnp.result_type(float, *values.values())
        return tuple(first(place, signal.key).astype(dtype) for place, signal in enumerate(self.structure.signals))

    def amplitude(self, flow: str, t: Array, y: State, lagged: State, values: Values) -> Array:
        """The coefficient of dW in a flow."""
        declared = self.declared
        if declared.flows[flow].noise == "demographic":
            amplitude = sqrt(jnp.maximum(self.evaluate(("rate", flow), t, y, lagged, values), 0))
        else:
            amplitude = self.evaluate(("noise", flow), t, y, lagged, values)
        if not declared.brownians[declared.brownian_of(flow)]:
            return amplitude
        # Noise of each cell's own is white along the axis, so its effect does not depend on the grid.
        return amplitude * jnp.asarray(declared.axis.weights**-0.5, y[0].dtype)

    def initial(self, values: Values) -> State:
        """The state at t = 0. A number in `values` takes the place of a declared expression."""
        p = self.declared.parameter_view(values)
        return tuple(
            self._fill(given(p) if callable(given) and name not in values else values[name], values)
            for name, given in self.declared.compartments.items()
        )

    def history(self, t: Array, values: Values) -> State:
        """The state at a time t < 0."""
        p = self.declared.parameter_view(values)
        given = {name: past(t, p) if callable(past) else past for name, past in self.declared.history.items()}
        return tuple(
            self._fill(given[name], values) if name in given else start
            for name, start in zip(self.declared.names, self.initial(values), strict=True)
        )

    def _fill(self, value: Numbers, values: Values) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, jnp.result_type(float, *values.values())), self.declared.axis.shape)

    def schedules(self, values: Values) -> list[Schedule]:
        """When each pulse fires."""
        p = self.declared.parameter_view(values)

        def settle(setting: Setting | None) -> Any:
            return setting(p) if callable(setting) else setting

        return [
            Schedule([settle(time) for time in pulse.at], None)
            if pulse.at is not None
            else Schedule([settle(pulse.every if pulse.first is None else pulse.first)], settle(pulse.every))
            for pulse in self.declared.pulses.values()
        ]

    def observe(self, function: Rate, t: ArrayLike, y: State, values: Values) -> Array:
        """A function of (x, p) at a state that has always been `y`. It is averaged over environments not given."""

        def value(given: Values) -> Array:
            return steady_call(self.declared, function, t, y, given)

        missing = {key_of(name): law for name, law in self.chances.environments.items() if key_of(name) not in values}
        needed = points_for(lambda drawn: value({**values, **drawn}), list(missing))
        laws = {key: (missing[key], points) for key, points in needed.items()}
        return mean_over(laws, value, {**dict.fromkeys(missing, 0.0), **values})

    def beyond_the_state(self, function: Rate) -> Beyond:
        """What a function of (x, p) reads that `observe` cannot know."""
        return beyond_the_state(self.declared, function, self.structure.blank_values)

    def refuse_past(self, function: Rate) -> None:
        """Refuses a function of (x, p) that reads the past, as through a definition."""
        if self.beyond_the_state(function).past:
            raise InputError("it reads the past, which only the rates and noise of flows can do")
