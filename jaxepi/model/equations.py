"""Builds the equations of a model from its flows and pulses."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp

from jaxepi import cache
from jaxepi.model.declaration import Declaration
from jaxepi.model.jaxprs import run_needed, sqrt
from jaxepi.model.parts import Flow, Pulse, Rate
from jaxepi.model.system import Array, Read, Schedule, State, System, Values, combine, sum_over_brownians, traced_once
from jaxepi.model.tracing import Key, Structure, delay_function
from jaxepi.model.views import Reader


class Equations:
    """The drift, noise and jumps of a declaration. Every copy that `Model.set` makes shares one."""

    def __init__(self, declared: Declaration, structure: Structure) -> None:
        self.declared, self.structure = declared, structure
        self.delays = delay_function(declared, structure)
        self.variants: dict[str, Equations] = {}
        self._systems: dict[tuple[bool, tuple[str, ...]], System] = {}

    def evaluate(self, key: Key, t: Array, y: State, lagged: State, values: Values) -> Array:
        """The value of one of the declared functions."""
        declared, calls = self.declared, iter(self.structure.calls[key])

        def look_back(_: Array) -> Reader:
            delay = next(calls)
            return lambda name: lagged[self.structure.reads.index(Read(delay, declared.index(name)))]

        value = declared.call(declared.functions[key], t, lambda name: y[declared.index(name)], look_back, values)
        return jnp.asarray(value, y[0].dtype)

    def amplitude(self, flow: str, t: Array, y: State, lagged: State, values: Values) -> Array:
        """The coefficient of dW in a flow."""
        if self.declared.flows[flow].noise == "demographic":
            return sqrt(jnp.maximum(self.evaluate(("rate", flow), t, y, lagged, values), 0))
        return run_needed(jax.make_jaxpr(lambda: self.evaluate(("noise", flow), t, y, lagged, values))())[0]

    def net(self, moves: Iterable[tuple[Flow | Pulse, Array]], dtype: Any, losses: int = -1) -> State:
        """What each compartment gains when each flow or pulse moves its amount. `losses` weighs what sources give."""
        axis = self.declared.axis
        gain: dict[str, Array] = {}
        for part, amount in moves:
            if getattr(part, "newborn", False):
                amount = amount * jnp.asarray(axis.entry, dtype)
            if part.target is not None:
                gain[part.target] = gain[part.target] + amount if part.target in gain else amount
            if part.source is not None and losses:
                lost = -amount if losses < 0 else amount
                gain[part.source] = gain[part.source] + lost if part.source in gain else lost
        gains = (jnp.asarray(gain.get(name, 0), dtype) for name in self.declared.names)
        return tuple(jnp.broadcast_to(part, axis.shape) for part in gains)

    def initial(self, values: Values) -> State:
        """The state at t = 0. A number in `values` takes the place of a declared expression."""
        p = self.declared.parameter_view(values)
        return tuple(
            self._fill(values[name] if name in values else given(p), values)
            for name, given in self.declared.compartments.items()
        )

    def history(self, t: Array, values: Values) -> State:
        """The state at a time t < 0."""
        p, given = self.declared.parameter_view(values), self.declared.history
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

    def observe(self, function: Rate, t: Array, y: State, values: Values) -> Array:
        """A function of (x, p) at a state that has always been `y`."""

        def read(name: str) -> Array:
            return y[self.declared.index(name)]

        return self.declared.call(function, t, read, lambda _: read, values)

    @cached_property
    def noisy(self) -> tuple[str, ...]:
        """The flows that have noise."""
        return tuple(name for name, flow in self.declared.flows.items() if flow.noise is not None)

    def system(self, *, noise: bool = True, totals: tuple[str, ...] = ()) -> System:
        """The equations, with one more variable for the running total of each flow in `totals`.

        Without noise a Stratonovich model keeps the drift that it declares.
        """
        key = (noise and bool(self.noisy), totals)
        if key not in self._systems:
            system = traced_once(self._build(*key))
            self._systems[key] = _to_ito(system) if key[0] and self.declared.calculus == "stratonovich" else system
            cache.derive(self._systems[key], self, "system", key)
        return self._systems[key]

    def _build(self, noisy: bool, totals: tuple[str, ...]) -> System:
        declared, axis, size = self.declared, self.declared.axis, len(self.declared.names)
        counted = tuple(() if declared.flows[name].newborn else axis.shape for name in totals)

        def gains(moved: dict[str, Array], dtype: Any) -> State:
            passed = (jnp.asarray(moved.get(name, 0), dtype) for name in totals)
            change = self.net(((declared.flows[name], amount) for name, amount in moved.items()), dtype)
            return change + tuple(map(jnp.broadcast_to, passed, counted))

        def padded(y: State) -> State:
            return y + tuple(jnp.zeros(shape, y[0].dtype) for shape in counted)

        def drift(t: Array, y: State, lagged: State, values: Values) -> State:
            rates = {name: self.evaluate(("rate", name), t, y, lagged, values) for name in declared.flows}
            change = gains(rates, y[0].dtype)
            return tuple(map(axis.transport, y[:size], change[:size])) + change[size:]

        def noise(t: Array, y: State, lagged: State, values: Values, dw: State) -> State:
            moved = {}
            for name in self.noisy if noisy else ():
                step = dw[list(declared.brownians).index(declared.brownian_of(name))]
                if not (isinstance(step, float) and step == 0):
                    if declared.brownians[declared.brownian_of(name)]:
                        # Noise of each cell's own is white along the axis, so its effect does not depend on the grid.
                        step = step * jnp.asarray(axis.weights**-0.5, y[0].dtype)
                    moved[name] = self.amplitude(name, t, y, lagged, values) * step
            return gains(moved, y[0].dtype)

        def jump(t: Array, y: State, values: Values, fires: Array) -> State:
            moves = (
                (pulse, jnp.where(fires[index], self.evaluate(("amount", name), t, y, (), values), 0))
                for index, (name, pulse) in enumerate(declared.pulses.items())
            )
            return padded(self.net(moves, y[0].dtype))

        def spread(y: State, h: Array, values: Values) -> State:
            p = declared.parameter_view(values)
            compartments = zip(declared.names, y[:size], strict=True)
            return tuple(axis.spread(name, part, h, p) for name, part in compartments) + y[size:]

        return System(
            shapes=(axis.shape,) * size + counted,
            brownians=tuple(declared.brownians.values()) if noisy else (),
            reads=self.structure.reads,
            delays=self.delays,
            initial=lambda values: padded(self.initial(values)),
            history=(lambda t, values: padded(self.history(t, values))) if declared.history else None,
            drift=drift,
            noise=noise,
            schedules=self.schedules,
            jump=jump,
            spread=spread if axis.diffuses else None,
            totals=len(totals),
        )


def _to_ito(system: System) -> System:
    """Adds ½ Σ (∂g/∂y) g to the drift. Only a read with no delay moves with the present increment."""

    def drift(t: Array, y: State, lagged: State, values: Values) -> State:
        delays = system.delays(values)

        def correction(unit: State) -> State:
            push = system.noise(t, y, lagged, values, unit)
            push = tuple(part.astype(at.dtype) for part, at in zip(push, y, strict=True))
            present = tuple(jnp.where(delays[read.delay] == 0, push[read.variable], 0) for read in system.reads)
            return jax.jvp(lambda y, lagged: system.noise(t, y, lagged, values, unit), (y, lagged), (push, present))[1]

        return combine(system.drift(t, y, lagged, values), (0.5, sum_over_brownians(correction, system.brownians)))

    return replace(system, drift=drift)
