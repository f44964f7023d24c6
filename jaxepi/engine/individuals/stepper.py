"""One step of a tile of paths whose compartments count whole individuals.

Within a step, the time, the environments and the past stand at their values in its middle. So a model that reads none
of them has exact events at any step, and any other an error of order 2 in the step.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxepi.engine.arrays import State, across, combine
from jaxepi.engine.delays.history import LinearHistory, Reading
from jaxepi.engine.drivers.driver import SIZE
from jaxepi.engine.drivers.normals import Normals
from jaxepi.engine.individuals.counting import Transfer, first_fault
from jaxepi.engine.individuals.leap import MEANS, Draws, leap
from jaxepi.engine.individuals.pulses import pulsed
from jaxepi.engine.loops.gillespie import Process, Seen, run_events
from jaxepi.engine.loops.plan import Plan
from jaxepi.engine.loops.stepper import Paths, Record, Stepper, Tick
from jaxepi.engine.schemes import Counts
from jaxepi.engine.structure.timing import held_within
from jaxepi.engine.system import System
from jaxepi.engine.values import Values

_WHOLE = 1e-6
"""A start within this of a whole number is that number."""

_Context = tuple[State, State, Values]
"""What stands still on a path during a step: its memories, its delayed values and its environments."""


def stepper_for(system: System, plan: Plan, values: Values, dt: ArrayLike, normals: Normals) -> Stepper:
    """The stepper that suits the system."""
    return (Stepper if system.counting is None else CountingStepper)(system, plan, values, dt, normals)


class CountingStepper(Stepper):
    """A path with a fault becomes NaN, and the step's Record has the fault's code."""

    def first_state(self, paths: Paths) -> State:
        """A fit may try a start that is not whole. It is rounded at random, keeping each mean and the total."""
        y = super().first_state(paths)
        if self.plan.scheme.counts is Counts.MEANS:
            return y
        size = len(self.system.shown) - self.system.totals
        offset = jnp.clip(self.normals.for_events(jnp.array(-1), jnp.zeros(1, jnp.uint32))[1][0], _WHOLE, 1 - _WHOLE)
        fractions = jnp.stack([part % 1 for part in y[:size]])
        raised = jnp.diff(jnp.floor(jnp.cumsum(fractions, axis=0) + offset), axis=0, prepend=0)
        return (*(jnp.floor(part) + one for part, one in zip(y[:size], raised, strict=True)), *y[size:])

    def advance(self, paths: Paths, tick: Tick, z: State, dw: State) -> tuple[Paths, Record]:
        system = self.system
        assert system.counting is not None
        environment = self.environment(paths)
        outcomes = self.outcomes(paths, tick, z)
        normals = iter(z[len(z) - system.counting.draws(len(system.flows)) :])
        of_flows = tuple(next(normals) for _ in system.flows)
        middle = held_within(tick.t + tick.h / 2, tick.between)
        faults = []

        def fired(transfers: Sequence[Transfer], fires: Sequence[Array], t: Array, around: Values, y: State) -> State:
            y, fault = self._pulsed(transfers, fires, t, around, y, tuple(next(normals) for _ in transfers))
            faults.append(fault)
            return y

        def shocked(y: State, side: int) -> State:
            assert system.counting is not None
            for driver, outcome in list(zip(system.drivers, outcomes, strict=True))[:: -1 if side else 1]:
                if outcome.firings:
                    transfers = system.counting.shocks[driver.name]
                    fires, size = outcome.firings[side]
                    y = fired(transfers, [fires] * len(transfers), middle, {**environment, SIZE: size}, y)
            return y

        y = shocked(paths.y, 0)
        ring = paths.ring
        readings = [Reading(())] * 2
        recalled = {}
        if tick.look is not None:
            assert isinstance(self.history, LinearHistory)
            ring = self.history.write(ring, tick.look, self.stored(paths))
            readings = list(self.history.read(ring, tick.look).values())
            recalled = self.history.recalled(ring, tick.look)
        y, fault, (marked, peaks) = self._flowed(y, tick, middle, readings, {**environment, **recalled}, of_flows)
        faults.append(fault)
        y = shocked(y, 1)
        polynomial = paths.y, combine(y, (-1, paths.y))
        if tick.fires is not None:
            fires = [jnp.broadcast_to(due, self.normals.width) for due in tick.fires]
            y = fired(system.counting.pulses, fires, tick.t + tick.h, environment, y)
        fault = first_fault(*faults)
        y = (jnp.where(fault > 0, jnp.nan, y[0]), *y[1:])
        record = Record(polynomial, readings[0].past, environment, fault=fault, marked=marked, peaks=peaks)
        return Paths(y, ring, tuple(outcome.state for outcome in outcomes)), record

    def cut(self, paths: Paths, node: Array, time: Array) -> tuple[Tick, Record, State]:
        """A shorter step, with the same random numbers. Exact events are then the whole step's up to that time."""
        ticks = self.ticks(node[None], until=time)
        tick, z = jax.tree.map(lambda part: part[0], (ticks, self.digested(ticks, self.draw(node[None]))))
        reached, record = self.advance(paths, tick._replace(fires=None), z, ())
        return tick, record, reached.y

    def _pulsed(
        self, transfers: Sequence[Transfer], fires: Sequence[Array], t: Array, around: Values, y: State, z: State
    ) -> tuple[State, Array]:
        def one_path(fires: Sequence[Array], around: Values, y: State, z: State) -> tuple[State, Array]:
            values = {**self.values, **around}
            amounts = [
                jnp.where(on, transfer.amount(t, y, values), 0) for transfer, on in zip(transfers, fires, strict=True)
            ]
            return pulsed(transfers, amounts, y, None if self.plan.scheme.counts is Counts.MEANS else z)

        return across(one_path)(fires, around, y, z)

    def _flowed(
        self, y: State, tick: Tick, middle: Array, readings: list[Reading], around: Values, z: State
    ) -> tuple[State, Array, Seen]:
        """The state after the events of the flows, the code of any fault, and what the plan wants seen in them."""
        system = self.system
        routes = [flow.route for flow in system.flows]
        size = len(system.shown)
        h = jnp.maximum(tick.h, 0)
        past = _midway(readings[0].past, readings[1].past)
        first = readings[0].present
        last = readings[1].present
        present = None if first is None or last is None else _midway(first, last)

        def arguments(shown: State, context: _Context) -> tuple[Array, State, State, Values]:
            memories, past, around = context
            # Between two nodes, rounding can put a count of the past just below zero.
            lagged = tuple(jnp.maximum(part, 0) for part in self.lag(past, present)(shown))
            return middle, shown + memories, lagged, {**self.values, **around}

        def rates(shown: State, context: _Context) -> list[Array]:
            return [jnp.broadcast_to(flow.rate(*arguments(shown, context)), shown[0].shape) for flow in system.flows]

        def remembered(shown: State, context: _Context, length: Array) -> State:
            slopes = across(lambda shown, context: system.drift(*arguments(shown, context))[size:])
            return combine(y[size:], (length, slopes(shown, context))) if system.memories else ()

        def marks(since: Array, shown: State, context: _Context) -> Array:
            assert self.plan.marks is not None
            return jnp.any(self.plan.marks(tick.t + since, shown, {**self.values, **context[2]}))

        def signals(since: Array, shown: State, context: _Context) -> Array:
            assert self.plan.signals is not None
            return self.plan.signals(held_within(tick.t + since, tick.between), *arguments(shown, context)[1:])

        def leaped(shown: State, context: _Context, z: State) -> tuple[State, Array]:
            draws = MEANS if self.plan.scheme.counts is Counts.MEANS else Draws.at(z)
            change, fault = leap(routes, functools.partial(rates, context=context), shown, h, draws)
            return combine(shown, (1, change)), fault

        # The memories take the midpoint rule.
        context = remembered(y[:size], (y[size:], past, around), h / 2), past, around
        seen = Seen(None, None)
        if self.plan.scheme.counts is Counts.EVENTS and routes:
            process = Process(routes, rates, marks if self.plan.marks else None, signals if self.plan.signals else None)
            end, fault, seen = run_events(process, y[:size], context, tick.step, h, self.normals, self.plan.cadence)
        else:
            end, fault = across(leaped)(y[:size], context, z)
        marked = None if seen.marked is None else tick.t + seen.marked
        peaks = None if seen.peaks is None else seen.peaks._replace(time=tick.t + seen.peaks.time)
        return end + remembered(_midway(y[:size], end), context, h), fault, Seen(marked, peaks)


def _midway(first: State, last: State) -> State:
    return tuple((a + b) / 2 for a, b in zip(first, last, strict=True))
