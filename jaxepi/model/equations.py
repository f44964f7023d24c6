"""Builds the equations of a model from its flows and pulses."""

import functools
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxepi import cache
from jaxepi.engine.arrays import Shape, State, sqrt
from jaxepi.engine.boundaries import Boundary, boundaries_of
from jaxepi.engine.drivers.brownian import BrownianMotion
from jaxepi.engine.drivers.driver import SIZE
from jaxepi.engine.drivers.environment import key_of
from jaxepi.engine.drivers.poisson import PoissonClock
from jaxepi.engine.flows import Route, Term, Transition, drift_of, net, noise_of
from jaxepi.engine.laws import Law, mean_over
from jaxepi.engine.structure.kinks import with_level_powers
from jaxepi.engine.structure.timing import Timing
from jaxepi.engine.system import Schedule, Shock, System, from_stratonovich, traced_once
from jaxepi.engine.values import Values
from jaxepi.errors import InputError
from jaxepi.model.chances import Chances
from jaxepi.model.declaration import Declaration
from jaxepi.model.delayed import Delayed, steady_call
from jaxepi.model.parts import Flow, Pulse, Rate
from jaxepi.model.tracing import Beyond, Key, Structure, beyond_the_state, discover
from jaxepi.model.traits import points_for

_SWITCHES_OF_A_HISTORY = 24
"""A memory starts from an integral over the history, which is split at this many of its latest switches."""


class Equations:
    """Turns a declaration into systems for the engine. Every copy that `Model.set` makes shares one.

    Args:
        declared: The declaration.
        structure: What tracing it found.
        remembering: If it has delays with densities, which these equations read at their nodes, the structure in
            which they have memories.
    """

    def __init__(self, declared: Declaration, structure: Structure, remembering: Structure | None = None) -> None:
        self.declared = declared
        self.structure = structure
        self.remembering = remembering
        self.delayed = Delayed(declared, structure)
        self.chances = Chances.of(declared)
        self.variants: dict[str, Equations] = {}
        self._systems: dict[tuple[bool, tuple[str, ...]], System] = {}

    @staticmethod
    def of(declared: Declaration, values: Values) -> "Equations":
        """The equations for values of these shapes. Nested delays multiply their nodes, so each has fewer."""
        remembering = discover(declared, values, remembers=True)
        if not remembering.signals:
            return Equations(declared, remembering)
        depth = max(signal.depth for signal in remembering.signals)
        declared = replace(declared, nodes=max(1, declared.order // 2 ** (depth - 1)))
        return Equations(declared, discover(declared, values), remembering)

    @cached_property
    def stepped(self) -> "Equations":
        """The equations that whole paths follow. They have a memory wherever the theory has a quadrature rule."""
        if self.remembering is None:
            return self
        variant = Equations(self.declared, self.remembering)
        cache.derive(variant, self, "stepped")
        return variant

    def evaluate(self, key: Key, t: Array, y: State, lagged: State, values: Values) -> Array:
        """The value of one of the declared functions. Over a random number that the values lack, it is the mean."""

        def value(given: Values) -> Array:
            return jnp.asarray(self.delayed.call(key, t, y, lagged, given)[0], y[0].dtype)

        return self._averaged(key, value, values)

    def _averaged(self, key: Key, function: Callable[[Values], Array], values: Values) -> Array:
        """Something that a declared function computes."""
        traits = self.structure.traits[key]
        laws: dict[str, Law | None] = {key_of(name): own for name, own in self.chances.environments.items()}
        laws[SIZE] = self.chances.clocks[key[1]].size if SIZE in traits.points else None

        def value(given: Values) -> Array:
            call = functools.partial(function, {**dict.fromkeys(self.declared.random_inputs(key), 0.0), **given})
            return with_level_powers(call) if traits.has_powers else call()

        missing = ((name, laws[name], points) for name, points in traits.points.items() if name not in values)
        return mean_over({name: (law, points) for name, law, points in missing if law}, value, values)

    def _memory_changes(self, t: Array, y: State, lagged: State, values: Values) -> State:
        def change(place: int, key: Key) -> Array:
            signal = self._averaged(key, lambda given: self.delayed.call(key, t, y, lagged, given)[1][place], values)
            return self.delayed.memories[place].change(y[place - len(signals)], signal.astype(y[0].dtype), values)

        signals = self.structure.signals
        return tuple(change(place, signal.key) for place, signal in enumerate(signals))

    def _first_memories(self, values: Values) -> State:
        """The states of the memories at t = 0."""

        def first(place: int, key: Key) -> Array:
            def signal(t: Array, values: Values) -> Array:
                return self._averaged(key, functools.partial(self.delayed.early_signal, place, self.history, t), values)

            memory = self.delayed.memories[place]
            if not (self.declared.history or key in self.structure.timed):
                return memory.at_rest(signal(jnp.zeros(()), values))
            switches = jnp.zeros(0)
            if any(own.marked for own in (self.structure.traits[key], *self.structure.history)):
                names = tuple(name for name in values if not name.startswith("@"))
                backwards = Timing(lambda age, _, given: signal(-age, given), None, (), names, (), True, True)
                switches = backwards.switches(values, _SWITCHES_OF_A_HISTORY, landmarks=True)
            return memory.after(lambda t: signal(t, values), switches, values)

        dtype = jnp.result_type(float, *values.values())
        return tuple(first(place, own.key).astype(dtype) for place, own in enumerate(self.structure.signals))

    def _amplitude(self, flow: str, t: Array, y: State, lagged: State, values: Values) -> Array:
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
            self._fill(values[name] if name in values else given(p), values)
            for name, given in self.declared.compartments.items()
        )

    def history(self, t: Array, values: Values) -> State:
        """The state at a time t < 0."""
        p = self.declared.parameter_view(values)
        given = self.declared.history
        return tuple(
            self._fill(given[name](t, p) if callable(given[name]) else given[name], values) if name in given else start
            for name, start in zip(self.declared.names, self.initial(values), strict=True)
        )

    def _fill(self, value: Array, values: Values) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, jnp.result_type(float, *values.values())), self.declared.axis.shape)

    def schedules(self, values: Values) -> list[Schedule]:
        """When each pulse fires."""
        p = self.declared.parameter_view(values)

        def settle(setting: Any) -> Array:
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

        missing = {key_of(name): own for name, own in self.chances.environments.items() if key_of(name) not in values}
        needed = points_for(lambda drawn: value({**values, **drawn}), list(missing))
        laws = {key: (missing[key], points) for key, points in needed.items()}
        return mean_over(laws, value, {**dict.fromkeys(missing, 0.0), **values})

    def beyond_the_state(self, function: Rate) -> Beyond:
        """What a function of (x, p) reads that `observe` cannot know."""
        like = self.structure.blank_values
        return beyond_the_state(self.declared, function, like)

    def refuse_past(self, function: Rate) -> None:
        """Refuses a function of (x, p) that reads the past, as through a definition."""
        if self.beyond_the_state(function).past:
            raise InputError("it reads the past, which only the rates and noise of flows can do")

    @cached_property
    def random(self) -> bool:
        """Whether the model has any source of chance."""
        return self.system().random

    @cached_property
    def timing(self) -> Timing | None:
        """How the functions read the time, and where they and the history switch."""
        declared = self.declared
        timed = self.structure.timed
        of_history = [own for own in self.structure.history if own.marked and self.delayed.reads]
        traits = [*(self.structure.traits[key] for key in timed), *of_history]
        if not traits:
            return None

        def rates(t: Array, y: State, values: Values) -> list[Array]:
            # A random number differs from path to path, as the state does, and so stands for some of the state here.
            given = {**values, **dict.fromkeys([*map(key_of, declared.environment), SIZE], y[0].sum())}
            return [self.delayed.call(key, t, y, None, given)[0] for key in timed]

        def past(t: Array, values: Values) -> list[Array]:
            p = declared.parameter_view(values)
            lags = [lag for delay in self.delayed.delays for lag in delay.lags(values)]
            functions: list[Any] = [own for own in declared.history.values() if callable(own)]
            return [function(jnp.minimum(t - lag, 0), p) for function in functions for lag in lags]

        timing = Timing(
            rates=rates,
            past=past if of_history else None,
            shapes=(declared.axis.shape,) * len(declared.names),
            parameters=declared.parameters,
            movers=tuple(sorted({name for own in traits for name in own.movers})),
            switched=any(own.switched for own in traits),
            marked=any(own.marked for own in traits),
        )
        cache.derive(timing, self, "timing")
        return timing

    @cached_property
    def following(self) -> set[str]:
        """The flows that repeat new infections after a delay, as the end of a fixed latent or infectious period does.

        Such a flow leaves a compartment that new infections enter, and reads the past. Either it does not read that
        compartment at all, or it reads all that the new infections read.
        """
        flows = self.declared.flows
        reads = {name: self.structure.traits["rate", name].names - {"t"} for name in flows}
        found: set[str] = set()
        for origin in self.declared.new_infections:
            entered = [flows[origin].target]
            for compartment in entered:
                for name, flow in flows.items():
                    delayed = flow.source == compartment and self.structure.calls["rate", name]
                    repeats = reads[origin] <= reads[name] and reads[origin] - {compartment}
                    if delayed and flow.new_infection is None and (repeats or compartment not in reads[name]):
                        found.add(name)
                        entered += {flow.target}.intersection(self.declared.infected).difference(entered)
        return found

    @cached_property
    def without_history(self) -> "Equations":
        """The same equations, for a state that has always been the one at t = 0."""
        return self._forgetting(self.declared.names)

    @cached_property
    def without_past_infection(self) -> "Equations":
        """The same equations, where the infected have always been what they are at t = 0."""
        if set(self.declared.history) <= set(self.declared.infected):
            return self.without_history
        return self._forgetting(self.declared.infected)

    def _forgetting(self, names: tuple[str, ...]) -> "Equations":
        given = self.declared.history
        history = {name: past for name, past in given.items() if name not in names}
        if len(history) == len(given):
            return self
        functions = zip((name for name, past in given.items() if callable(past)), self.structure.history, strict=True)
        traits = tuple(own for name, own in functions if name in history)
        remembering = self.remembering and replace(self.remembering, history=traits)
        variant = Equations(
            replace(self.declared, history=history), replace(self.structure, history=traits), remembering
        )
        cache.derive(variant, self, "without the history of", names)
        return variant

    def system(self, *, noise: bool = True, totals: tuple[str, ...] = ()) -> System:
        """The equations, with one more variable for the running total of each flow in `totals`.

        Without noise a Stratonovich model keeps the drift that it declares, and environments and random pulses stand at
        their mean effect.
        """
        by_chance = bool(self.chances.drivers) and not self.declared.at_mean
        key = (noise and (bool(self.declared.brownians) or by_chance), totals)
        if key not in self._systems:
            system = traced_once(self._build(*key))
            if system.brownians and self.declared.calculus == "stratonovich":
                system = from_stratonovich(system)
            cache.derive(system, self, "system", key)
            self._systems[key] = system
        return self._systems[key]

    @cached_property
    def boundaries(self) -> tuple[Boundary, ...]:
        """The compartments that the flows keep at zero or above. An axis whose own scheme dips below has none."""
        declared = self.declared
        if not declared.nonnegative or declared.axis.undershoot or declared.axis.entry is not None:
            return ()
        flows = self._flows(noise=True, totals=())
        shapes = (declared.axis.shape,) * len(declared.names) + self.delayed.shapes
        like = self.structure.blank_values
        like |= dict.fromkeys([*map(key_of, declared.environment), SIZE], np.zeros(()))
        return boundaries_of(flows, shapes, [read.variable for read in self.delayed.reads], like)

    def route(self, part: Flow | Pulse, tally: int | None = None) -> Route:
        """What a flow or a pulse moves."""
        source, target = (None if end is None else self.declared.index(end) for end in (part.source, part.target))
        return Route(source, target, tally, self.declared.axis.entry if getattr(part, "newborn", False) else None)

    def _transition(self, name: str, noise: bool, totals: tuple[str, ...]) -> Transition:
        declared = self.declared
        flow = declared.flows[name]
        route = self.route(flow, len(declared.names) + totals.index(name) if name in totals else None)
        rate: Term = functools.partial(self.evaluate, ("rate", name))
        infects = name in declared.new_infections
        follows = name in self.following
        if not noise or flow.noise is None:
            return Transition(route, rate, infects=infects, follows=follows)
        motion = list(declared.brownians).index(declared.brownian_of(name))
        return Transition(route, rate, functools.partial(self._amplitude, name), motion, infects, follows)

    def _mean_effect(self, name: str, noise: bool) -> Transition:
        """A random pulse as a flow: what stands for it without noise, less what its compensation takes out."""
        pulse = self.declared.shocks[name]
        sign = (not noise) - pulse.compensated
        infected = self.declared.infected
        infects = pulse.target in infected and pulse.source not in (None, *infected)

        def rate(t: Array, y: State, lagged: State, values: Values) -> Array:
            if not sign:
                return jnp.zeros((), y[0].dtype)
            return sign * self.chances.clocks[name].rate(values) * self.evaluate(("amount", name), t, y, (), values)

        return Transition(self.route(pulse), rate, infects=infects)

    def _flows(self, noise: bool, totals: tuple[str, ...]) -> tuple[Transition, ...]:
        """In the order of `Declaration.flow_titles`."""
        flows = tuple(self._transition(name, noise, totals) for name in self.declared.flows)
        return flows + tuple(self._mean_effect(name, noise) for name in self.declared.shocks)

    def shock(self, clock: PoissonClock, shapes: tuple[Shape, ...]) -> Shock:
        """What a firing of a clock does. Each amount comes from the state before any of them."""
        pulses = {name: pulse for name, pulse in self.declared.shocks.items() if self.chances.clocks[name] is clock}

        def effect(t: Array, y: State, values: Values) -> State:
            amounts = (self.evaluate(("amount", name), t, y, (), values) for name in pulses)
            return net(zip(map(self.route, pulses.values()), amounts, strict=True), shapes, y[0].dtype)

        return effect

    def _build(self, noise: bool, totals: tuple[str, ...]) -> System:
        declared = self.declared
        axis = declared.axis
        size = len(declared.names)
        tallies = tuple(() if declared.flows[name].newborn else axis.shape for name in totals)
        shapes = (axis.shape,) * size + tallies + self.delayed.shapes
        shown = size + len(tallies)
        flows = self._flows(noise, totals)

        def padded(y: State) -> State:
            return y + tuple(jnp.zeros(shape, y[0].dtype) for shape in shapes[size:])

        def history(t: Array, values: Values) -> State:
            return padded(self.history(t, values))

        def drift(t: Array, y: State, lagged: State, values: Values) -> State:
            change = drift_of(flows, shapes, t, y, lagged, values)
            moved = tuple(map(axis.transport, y[:size], change[:size]))
            return moved + change[size:shown] + self._memory_changes(t, y, lagged, values)

        def jump(t: Array, y: State, values: Values, fires: Array) -> State:
            moves = (
                (self.route(pulse), jnp.where(fires[index], self.evaluate(("amount", name), t, y, (), values), 0))
                for index, (name, pulse) in enumerate(declared.pulses.items())
            )
            return net(moves, shapes, y[0].dtype)

        def spread(y: State, h: Array, values: Values) -> State:
            p = declared.parameter_view(values)
            compartments = zip(declared.names, y[:size], strict=True)
            return tuple(axis.spread(name, part, h, p) for name, part in compartments) + y[size:]

        return System(
            shapes=shapes,
            drivers=(*map(BrownianMotion, declared.brownians.values()), *self.chances.drivers) if noise else (),
            delays=self.delayed.delays,
            reads=self.delayed.reads,
            initial=lambda values: padded(self.initial(values))[:shown] + self._first_memories(values),
            history=history if declared.history or self.delayed.memories else None,
            drift=drift,
            noise=functools.partial(noise_of, flows, shapes),
            schedules=self.schedules,
            jump=jump,
            shocks={clock.name: self.shock(clock, shapes) for clock in self.chances.clocks.values() if noise},
            flows=flows,
            boundaries=self.boundaries if noise else (),
            timed=bool(self.structure.timed),
            timing=self.timing,
            kinked=self.structure.kinked,
            has_thresholds=bool(self.structure.in_thresholds),
            spread=spread if axis.diffuses else None,
            cell_sum=axis.total if axis.shape else None,
            totals=len(totals),
            recalls=self.delayed.recalls if noise and not declared.at_mean else (),
            memories=self.delayed.memories,
        )
