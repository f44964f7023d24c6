"""Builds the engine's nameless systems from a model's flows and pulses."""

import functools
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.arrays import Shape, State
from jaxepi.engine.boundaries import Boundary, boundaries_of
from jaxepi.engine.drivers.brownian import BrownianMotion
from jaxepi.engine.drivers.driver import SIZE
from jaxepi.engine.drivers.environment import key_of
from jaxepi.engine.drivers.poisson import PoissonClock
from jaxepi.engine.flows import Route, Term, Transition, drift_of, net, noise_of
from jaxepi.engine.structure.timing import Timing
from jaxepi.engine.system import Shock, System
from jaxepi.engine.values import Values
from jaxepi.model.declaration import Declaration
from jaxepi.model.evaluation import Evaluation
from jaxepi.model.parts import Flow, Pulse


def route_of(declared: Declaration, part: Flow | Pulse, tally: int | None = None) -> Route:
    """What a flow or a pulse moves."""
    source, target = (None if end is None else declared.index(end) for end in (part.source, part.target))
    return Route(source, target, tally, declared.axis.entry if getattr(part, "newborn", False) else None)


def following_flows(evaluation: Evaluation) -> set[str]:
    """The flows that repeat new infections after a delay, as the end of a fixed latent or infectious period does.

    Such a flow leaves a compartment that new infections enter, and reads the past. Either it does not read that
    compartment at all, or it reads all that the new infections read.
    """
    flows = evaluation.declared.flows
    reads = {name: evaluation.structure.traits["rate", name].names - {"t"} for name in flows}
    found: set[str] = set()
    for origin in evaluation.declared.new_infections:
        entered = [flows[origin].target]
        for compartment in entered:
            for name, flow in flows.items():
                delayed = flow.source == compartment and evaluation.structure.calls["rate", name]
                repeats = reads[origin] <= reads[name] and reads[origin] - {compartment}
                if delayed and flow.new_infection is None and (repeats or compartment not in reads[name]):
                    found.add(name)
                    entered += {flow.target}.intersection(evaluation.declared.infected).difference(entered)
    return found


class Builder:
    """Builds the systems of one model, which share what is read from its traced functions."""

    def __init__(self, evaluation: Evaluation, timing: Timing | None) -> None:
        self.declared = evaluation.declared
        self.following = following_flows(evaluation)
        self._evaluation = evaluation
        self._timing = timing

    @cached_property
    def boundaries(self) -> tuple[Boundary, ...]:
        """The compartments that the flows keep at zero or above. An axis whose own scheme dips below has none."""
        declared = self.declared
        if not declared.nonnegative or declared.axis.undershoot or declared.axis.entry is not None:
            return ()
        flows = self._flows(noise=True, totals=())
        shapes = (declared.axis.shape,) * len(declared.names) + self._evaluation.delayed.shapes
        like = self._evaluation.structure.blank_values
        like |= dict.fromkeys([*map(key_of, declared.environment), SIZE], np.zeros(()))
        return boundaries_of(flows, shapes, [read.variable for read in self._evaluation.delayed.reads], like)

    def _transition(self, name: str, noise: bool, totals: tuple[str, ...]) -> Transition:
        declared = self.declared
        flow = declared.flows[name]
        route = route_of(self.declared, flow, len(declared.names) + totals.index(name) if name in totals else None)
        rate: Term = functools.partial(self._evaluation.evaluate, ("rate", name))
        infects = name in declared.new_infections
        follows = name in self.following
        if not noise or flow.noise is None:
            return Transition(route, rate, infects=infects, follows=follows)
        motion = list(declared.brownians).index(declared.brownian_of(name))
        return Transition(route, rate, functools.partial(self._evaluation.amplitude, name), motion, infects, follows)

    def _mean_effect(self, name: str, noise: bool) -> Transition:
        """A random pulse as a flow, at a multiple of its mean effect: the clock's rate times the mean amount.

        The multiple is 1 where that stands in for the pulse, as it does without noise, and 1 less if it is compensated.
        """
        pulse = self.declared.shocks[name]
        sign = (not noise) - pulse.compensated
        infected = self.declared.infected
        infects = pulse.target in infected and pulse.source not in (None, *infected)

        def rate(t: Array, y: State, lagged: State, values: Values) -> Array:
            if not sign:
                return jnp.zeros((), y[0].dtype)
            return (
                sign
                * self._evaluation.chances.clocks[name].rate(values)
                * self._evaluation.evaluate(("amount", name), t, y, (), values)
            )

        return Transition(route_of(self.declared, pulse), rate, infects=infects)

    def _flows(self, noise: bool, totals: tuple[str, ...]) -> tuple[Transition, ...]:
        """The flows and then the mean effects of the random pulses, in the order of `Declaration.flow_titles`."""
        flows = tuple(self._transition(name, noise, totals) for name in self.declared.flows)
        return flows + tuple(self._mean_effect(name, noise) for name in self.declared.shocks)

    def shock(self, clock: PoissonClock, shapes: tuple[Shape, ...]) -> Shock:
        """What a firing of a clock does. Each amount comes from the state before any of them."""
        pulses = {
            name: pulse
            for name, pulse in self.declared.shocks.items()
            if self._evaluation.chances.clocks[name] is clock
        }
        routes = [route_of(self.declared, pulse) for pulse in pulses.values()]

        def effect(t: Array, y: State, values: Values) -> State:
            amounts = (self._evaluation.evaluate(("amount", name), t, y, (), values) for name in pulses)
            return net(zip(routes, amounts, strict=True), shapes, y[0].dtype)

        return effect

    def system(self, noise: bool, totals: tuple[str, ...]) -> System:
        """The variables are the compartments, then the running `totals` of some flows, and then the memories."""
        declared = self.declared
        axis = declared.axis
        size = len(declared.names)
        tallies = tuple(() if declared.flows[name].newborn else axis.shape for name in totals)
        shapes = (axis.shape,) * size + tallies + self._evaluation.delayed.shapes
        shown = size + len(tallies)
        flows = self._flows(noise, totals)

        def padded(y: State) -> State:
            return y + tuple(jnp.zeros(shape, y[0].dtype) for shape in shapes[size:])

        def history(t: Array, values: Values) -> State:
            return padded(self._evaluation.history(t, values))

        def drift(t: Array, y: State, lagged: State, values: Values) -> State:
            change = drift_of(flows, shapes, t, y, lagged, values)
            moved = tuple(map(axis.transport, y[:size], change[:size]))
            return moved + change[size:shown] + self._evaluation.memory_changes(t, y, lagged, values)

        def jump(t: Array, y: State, values: Values, fires: Array) -> State:
            moves = (
                (
                    route_of(self.declared, pulse),
                    jnp.where(fires[index], self._evaluation.evaluate(("amount", name), t, y, (), values), 0),
                )
                for index, (name, pulse) in enumerate(declared.pulses.items())
            )
            return net(moves, shapes, y[0].dtype)

        def diffused(y: State, h: Array, values: Values) -> State:
            p = declared.parameter_view(values)
            compartments = zip(declared.names, y[:size], strict=True)
            return tuple(axis.diffused(name, part, h, p) for name, part in compartments) + y[size:]

        return System(
            shapes=shapes,
            drivers=(*map(BrownianMotion, declared.brownians.values()), *self._evaluation.chances.drivers)
            if noise
            else (),
            delays=self._evaluation.delayed.delays,
            reads=self._evaluation.delayed.reads,
            initial=lambda values: (
                padded(self._evaluation.initial(values))[:shown] + self._evaluation.first_memories(values)
            ),
            history=history if declared.history or self._evaluation.delayed.memories else None,
            drift=drift,
            noise=functools.partial(noise_of, flows, shapes),
            schedules=self._evaluation.schedules,
            jump=jump,
            shocks={
                clock.name: self.shock(clock, shapes) for clock in self._evaluation.chances.clocks.values() if noise
            },
            flows=flows,
            boundaries=self.boundaries if noise else (),
            timed=bool(self._evaluation.structure.timed),
            timing=self._timing,
            kinked=self._evaluation.structure.kinked,
            has_thresholds=bool(self._evaluation.structure.in_thresholds),
            diffuse=diffused if axis.diffuses else None,
            cell_weights=axis.weights if axis.shape else None,
            totals=len(totals),
            recalls=self._evaluation.delayed.recalls if noise and not declared.at_mean else (),
            memories=self._evaluation.delayed.memories,
        )
