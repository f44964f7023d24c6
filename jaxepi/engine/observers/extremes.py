"""The highest values of some signals on each path, between the nodes too, and some values at the horizon."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.arrays import Shape, State, across, combine
from jaxepi.engine.delays.history import Ring
from jaxepi.engine.drivers.normals import PEAKS
from jaxepi.engine.loops.peaks import Peaks, raised_within
from jaxepi.engine.loops.stepper import Paths, Stepper, evaluate
from jaxepi.engine.observers.gauges import Gauges, past_at, read_at_stop, ring_at
from jaxepi.engine.observers.observer import Observer, Step, Stop
from jaxepi.engine.structure.timing import held_within
from jaxepi.engine.system import System
from jaxepi.engine.values import Values


class Reached(NamedTuple):
    """The peaks (signals, paths), and the values at the horizon (finals, paths)."""

    peaks: Peaks
    finals: Array

    @staticmethod
    def undefined(signals: Shape, finals: Shape) -> "Reached":
        """On the host, NaN in these shapes."""
        parts: list[Any] = [np.full(shape, np.nan) for shape in (signals, signals, finals)]
        return Reached(Peaks(*parts[:2]), parts[2])

    @staticmethod
    def nothing(*paths: int) -> "Reached":
        """An empty Reached, for paths on which nothing was watched."""
        return Reached.undefined((0, *paths), (0, *paths))


def reached_in(notes: Iterable[object]) -> Reached | None:
    """The Reached among the notes of a run's observers, if there is one."""
    return next((note for note in notes if isinstance(note, Reached)), None)


class _End(NamedTuple):
    """What the gauges take at one end of a step, with the path as the last axis."""

    y: State
    lagged: State
    around: Values


@dataclass(frozen=True)
class Extremes(Observer[Reached]):
    """Like a `Watch`, it sees no stop but the last, so its notes do not depend on the saved times.

    Without noise it searches the step's polynomial. Under Brownian noise it draws the maximum of the bridge between
    the nodes, where the nodes alone would be too low by about 0.58 √(v h), for the variance v in unit time.
    Exact events report their own peaks.
    """

    gauges: Gauges
    signals: int
    finals: int

    def start(self, stepper: Stepper, paths: Paths) -> Reached:
        width = stepper.normals.width
        return Reached(Peaks.none((self.signals, width)), jnp.zeros((self.finals, width)))

    def after_step(self, notes: Reached, stepper: Stepper, step: Step) -> Reached:
        # What a pulse at the end leaves is the start of the next step.
        end = evaluate(step.record.polynomial, 1)
        return notes._replace(peaks=self._raised(notes.peaks, stepper, step, end, step.ring))

    def at_stop(self, notes: Reached, stepper: Stepper, paths: Paths, stop: Stop) -> tuple[Reached, Paths]:
        reads_past = self.gauges.reads_past
        peaks = notes.peaks
        if stop.partial is not None:
            ring = ring_at(stepper, paths, stop) if reads_past else None
            peaks = self._raised(peaks, stepper, stop.partial, stop.y, ring)
        peaks = peaks.raised(read_at_stop(self.gauges.signals, reads_past, stepper, paths, stop), stop.time)
        seen = Reached(peaks, read_at_stop(self.gauges.finals, reads_past, stepper, paths, stop))
        return jax.tree.map(lambda new, old: jnp.where(stop.last, new, old), seen, notes), paths

    def _raised(self, peaks: Peaks, stepper: Stepper, step: Step, end: State, ring: Ring | None) -> Peaks:
        if not self.signals:
            return peaks
        tick = step.tick
        record = step.record
        ring = ring if self.gauges.reads_past else None

        def at(time: Array, y: State) -> tuple[Array, _End]:
            lagged, recalled = past_at(stepper, ring, tick.step, time, y)
            t = held_within(time.astype(stepper.plan.dtype), tick.between)
            return t, _End(y, lagged, {**record.environment, **recalled})

        def signals(t: Array, ends: _End) -> Array:
            return across(lambda end: self.gauges.signals(t, end.y, end.lagged, {**stepper.values, **end.around}))(ends)

        def along(fraction: Array) -> Array:
            time = tick.t + fraction * tick.h
            return signals(*at(time, evaluate(record.polynomial, stepper.mesh.fraction(tick.step, time))))[:, 0]

        if not stepper.system.random:
            of_path = Peaks(*(part[:, 0] for part in peaks))
            return Peaks(*(part[:, None] for part in raised_within(of_path, along, tick.t, tick.h, jnp.array(True))))
        first = at(tick.t, record.polynomial[0])
        last = at(tick.t + tick.h, end)
        before = signals(*first)
        after = signals(*last)
        peaks = peaks.raised(before, tick.t)
        if record.peaks is not None:
            peaks = peaks.raised(*record.peaks)
        elif stepper.system.brownians:
            uniform = stepper.normals.draw(((),), tick.step[None], PEAKS)[0][0]
            reach = (-2 * jnp.maximum(tick.h, 0) * jnp.log(uniform)).astype(stepper.plan.dtype)

            bridged = functools.partial(self._bridged, stepper, (first[0], last[0]))
            value, fraction = across(bridged)(first[1], last[1], before, after, reach)
            peaks = peaks.raised(value, tick.t + fraction * tick.h, ~jnp.isnan(value))
        return peaks.raised(after, tick.t + tick.h)

    def _bridged(
        self, stepper: Stepper, times: tuple[Array, Array], first: _End, last: _End, a: Array, b: Array, reach: Array
    ) -> tuple[Array, Array]:
        """For one path: each signal's maximum on a Brownian bridge from a to b, and about where in the step it lies.

        With v = |∇f · g|² and `reach` = −2 h log U, the maximum is (a + b + √((b − a)² + v reach)) / 2. It is read
        at the state that the noise would push the higher end to, so that it keeps any bound that the signal has.
        """
        system = stepper.system
        values = {**stepper.values, **first.around}
        still = tuple(jnp.zeros(shape, stepper.plan.dtype) for shape in system.brownians)
        found = []
        for place in range(self.signals):
            rises = b[place] > a[place]
            t, top = jax.tree.map(
                lambda one, other, rises=rises: jnp.where(rises, other, one), (times[0], first), (times[1], last)
            )

            def push(dw: State) -> State:
                return system.noise(times[0], first.y, first.lagged, values, dw)

            def signal(y: State, t: Array = t, top: _End = top, place: int = place) -> Array:
                return self.gauges.signals(t, y, top.lagged, values, slice(place, place + 1))[0]

            slopes = jax.grad(lambda dw, top=top, signal=signal: signal(combine(top.y, (1, push(dw)))))(still)
            variance = sum((slope**2).sum() for slope in slopes)
            gap = jnp.abs(b[place] - a[place])
            root = jnp.sqrt(gap**2 + variance * reach)
            # This is (root − gap) / 2 v, without the cancellation. Where there is no noise it is NaN, and is not used.
            weight = reach / (2 * (root + gap))
            change = push(tuple((weight * slope).astype(slope.dtype) for slope in slopes))
            share = _within_boundaries(system, top.y, change)
            found.append((signal(combine(top.y, (share, change))), (1 + (b[place] - a[place]) / root) / 2))
        value, fraction = map(jnp.stack, zip(*found, strict=True))
        return jnp.where(value > jnp.maximum(a, b), value, jnp.nan), fraction


def _within_boundaries(system: System, y: State, change: State) -> Array:
    """The largest share of a change that takes no variable below zero, of those that the flows keep above it."""
    share = jnp.ones(())
    for boundary in system.boundaries:
        held = jnp.maximum(y[boundary.variable], 0)
        gain = change[boundary.variable]
        # Rounding must not take the variable below zero either.
        most = held / -gain * (1 - 2 * jnp.finfo(gain.dtype).eps)
        share = jnp.minimum(share, jnp.where(held + gain < 0, most, 1).min())
    return share
