"""When the equations switch. The search is part of the compiled program, so it follows any set of values.

From one switch to the next every guard is smooth. A guard that is a straight line gives its next crossing in closed
form. A curved one is followed by interval arithmetic, which cannot pass over a brief excursion, and then bisected.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxepi.engine.arrays import Shape, State
from jaxepi.engine.structure.degrees import CURVED
from jaxepi.engine.structure.enclosures import enclose
from jaxepi.engine.structure.graph import Graph, Known
from jaxepi.engine.structure.guards import Guard, Guards
from jaxepi.engine.values import Values

NEVER = 1e18
"""Stands for the time of a switch that does not come. It is finite, so that it spoils no sum and no derivative."""

_MARGIN = 1e-11
_MARGIN_ULPS = 8
"""A rate is read this share of the time away from a switch, or in single precision this many units in the last place.
That clears the rounding of a guard such as (t + 738000) % 365."""
_SHORTEST_TIME = 1e-30
_BISECTED_ULPS = 4
_RESOLUTION = 1e-6
"""Where bounds cannot rule out that a curved guard crosses and returns, an excursion shorter than this share of the
time is given up. Otherwise the search could not pass a point at which a guard only touches its level."""
_MOST_TRIALS = 512
"""After so many trial steps the search sets a node where it has come to, which does no harm, and goes on from there."""
_UNTYING = 2e-10
"""Moving the parameters by multiples of this share parts two switches by many margins."""


def margin(t: ArrayLike, dtype: DTypeLike) -> Array:
    """How far from a switch at the time t a rate is surely read on one side of it."""
    share = max(_MARGIN, _MARGIN_ULPS * float(jnp.finfo(dtype).eps))
    return lax.stop_gradient(share * jnp.abs(t) + _SHORTEST_TIME)


class Stretch(NamedTuple):
    """The times between two switches, less a margin at each end."""

    first: Array
    last: Array

    @staticmethod
    def between(before: Array, after: Array, step: ArrayLike, dtype: DTypeLike) -> "Stretch":
        """From the times of the two switches. Near t = 0, the length of a `step` sets the margin."""
        before, after = lax.stop_gradient((before, after))
        middle = (before + after) / 2
        first = jnp.minimum(before + margin(jnp.maximum(before, step), dtype), middle)
        return Stretch(first.astype(dtype), jnp.maximum(after - margin(after, dtype), middle).astype(dtype))


def held_within(t: Array, stretch: Stretch | None) -> Array:
    """A time of a step, moved off any switch to the step's own side. Its derivative is that of t."""
    return t if stretch is None else t + lax.stop_gradient(jnp.clip(t, *stretch) - t)


@dataclass(frozen=True, eq=False)
class Timing:
    """How some equations read the time.

    Attributes:
        rates: `(t, y, values) ->` the value of every function that reads the time, at a state that has always been y.
        past: `(t, values) ->` what the delays read of a history that has switches, or None.
        shapes: The shapes of y.
        parameters: The values that these functions take.
        movers: Those that can move a switch.
        switched: Whether anything jumps or bends in time.
        marked: Whether anything has a switch or a landmark.
    """

    rates: Callable[[Array, State, Values], Any]
    past: Callable[[Array, Values], Any] | None
    shapes: tuple[Shape, ...]
    parameters: tuple[str, ...]
    movers: tuple[str, ...]
    switched: bool
    marked: bool

    def relevant(self, values: Values) -> Values:
        """The values that matter here."""
        return {name: values[name] for name in self.parameters}

    def switches(self, values: Values, number: int, landmarks: bool, after: ArrayLike = 0.0) -> Array:
        """The next `number` switches, in order and filled up with NEVER. They are differentiable in the values."""
        guards, inputs = self._read(values, with_past=True)
        watched = guards.switches + (guards.landmarks if landmarks else [])
        if not watched:
            return jnp.full(number, NEVER)
        search = _Search(guards, watched, lax.stop_gradient(inputs))
        start = _Trial(jnp.asarray(after, float), jnp.ones(()))
        times = lax.scan(lambda at, _: (found := search.next_switch(at), found.t), start, length=number)[1]
        return jax.vmap(_Search(guards, watched, inputs).with_derivative)(times)

    def signal(self, t: Array, values: Values) -> Array:
        """Everything that the rates know of the time, as one vector."""
        guards, inputs = self._read(values, with_past=False)
        known = guards.graph.run([t, *inputs], guards.signals)
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(known[number]) for number in guards.signals)])

    def cycles(self, values: Values) -> Array:
        """The period of each sine, remainder and rounding, from how fast its argument moves at the start."""
        guards, inputs = self._read(values, with_past=False)
        numbers = [number for number, _ in guards.waves]

        def arguments(t: Array) -> list[Array]:
            known = guards.graph.run([t, *inputs], numbers)
            return [known[number] for number in numbers]

        speeds = jax.jvp(arguments, (jnp.asarray(_SHORTEST_TIME),), (jnp.ones(()),))[1]
        periods = (turn / jnp.abs(jnp.ravel(speed)) for (_, turn), speed in zip(guards.waves, speeds, strict=True))
        return jnp.concatenate([jnp.zeros(0), *periods])

    def untied(self, values: Values) -> Values:
        """The values, moved by a few parts in 1e10 so that no two switches coincide by chance.

        Two switches at one instant share a node, which can follow only one of them in a derivative.
        """
        moved = {name: values[name] * (1 + _UNTYING * place) for place, name in enumerate(self.movers, 1)}
        return {**values, **moved}

    def _read(self, values: Values, with_past: bool) -> tuple[Guards, list[Array]]:
        """The guards, and the inputs of their graph but for the time."""

        def functions(t: Array, y: State, given: Values) -> Any:
            return self.rates(t, y, given), self.past(t, given) if with_past and self.past else None

        y = tuple(map(jnp.zeros, self.shapes))
        given = {name: jnp.asarray(value, float) for name, value in self.relevant(values).items()}
        graph = Graph.of(functions, jnp.zeros(()), y, given)
        return Guards(graph, graph.inputs[1 : 1 + len(y)]), jax.tree.leaves((y, given))


class _Trial(NamedTuple):
    """How far the search has come, and the step that it tries next."""

    t: Array
    h: Array


class _Search:
    def __init__(self, guards: Guards, watched: list[Guard], inputs: list[Array]) -> None:
        self.guards = guards
        self.watched = watched
        self.inputs = inputs
        self.curved = [guard for guard in watched if guards.degrees[guard.number] == CURVED]
        self.straight = [guard for guard in watched if guards.degrees[guard.number] != CURVED]

    def next_switch(self, last: _Trial) -> _Trial:
        """The first switch after the last one."""
        t = last.t + margin(last.t, last.t.dtype)
        limit = jnp.minimum(t + self._wait(t, self.straight), NEVER)
        return self._follow(_Trial(t, last.h), limit) if self.curved else last._replace(t=limit)

    def with_derivative(self, time: Array) -> Array:
        """A switch's time, with the derivative −(∂g/∂p) / (∂g/∂t) of the guard g that crosses there."""
        near = margin(time, time.dtype)
        wait = self._wait(jnp.where(time < NEVER, time - near / 2, 1), self.watched)
        return _moving_with(time, jnp.where((time < NEVER) & (wait < 2 * near), wait, 0))

    def _at(self, t: Array, guards: list[Guard]) -> Known:
        wanted = [number for guard in guards for number in (guard.number, guard.knots) if number is not None]
        return self.guards.graph.run([t, *self.inputs], wanted)

    def _bands(self, t: Array, guards: list[Guard]) -> list[tuple[Array, Array, Array, Array]]:
        """Each guard's value, its slope, and the levels below and above it."""

        def values(t: Array) -> tuple[list[Array], list[Any]]:
            known = self._at(t, guards)
            return [known[guard.number] for guard in guards], [known.get(guard.knots or -1) for guard in guards]

        found, slopes, knots = jax.jvp(values, (t,), (jnp.ones_like(t),), has_aux=True)
        return [
            (value, slope, *guard.band(value, levels, slope >= 0))
            for guard, value, slope, levels in zip(guards, found, slopes, knots, strict=True)
        ]

    def _wait(self, t: Array, guards: list[Guard]) -> Array:
        """How long it takes until the tangent of any of these guards meets a level."""
        waits = [jnp.full(1, jnp.inf)]
        for value, slope, low, high in self._bands(t, guards):
            level = jnp.where(slope > 0, high, low)
            arrives = (slope != 0) & jnp.isfinite(level + value + slope)
            wait = jnp.where(arrives, level - value, 0) / jnp.where(arrives, slope, 1)
            waits.append(jnp.where(arrives, wait, jnp.inf).ravel())
        return jnp.concatenate(waits).min()

    def _follow(self, start: _Trial, limit: Array) -> _Trial:
        """Goes on until a curved guard leaves its band, or to `limit`. A safe step doubles, and any other halves."""
        numbers = [guard.number for guard in self.curved]
        bands = [found[2:] for found in self._bands(start.t, self.curved)]
        eps = jnp.finfo(limit.dtype).eps

        def leaves(enclosures: Any) -> Array:
            pairs = zip(enclosures, bands, strict=True)
            outside = (((low < band[0]) | (high > band[1])).any() for (low, high), band in pairs)
            return functools.reduce(jnp.logical_or, outside)

        def trial(carry: tuple[Array, _Trial, Array]) -> tuple[Array, _Trial, Array]:
            count, (t, h), limit = carry
            end = jnp.minimum(t + h, limit)
            first = self._at(t, self.curved)
            last = self._at(end, self.curved)
            crossed = leaves([(last[number], last[number]) for number in numbers])
            doubtful = leaves(enclose(self.guards.graph, self.guards.degrees, first, last, numbers))
            safe = ~crossed & (~doubtful | (end - t <= _RESOLUTION * end))
            moved = _Trial(jnp.where(safe, end, t), jnp.where(safe, 2 * h, (end - t) / 2))
            return count + 1, moved, jnp.where(crossed, end, limit)

        def arrived(t: Array, limit: Array) -> Array:
            return limit - t <= _BISECTED_ULPS * eps * limit + _SHORTEST_TIME

        def unfinished(carry: tuple[Array, _Trial, Array]) -> Array:
            return (carry[0] < _MOST_TRIALS) & ~arrived(carry[1].t, carry[2])

        _, end, limit = lax.while_loop(unfinished, trial, (jnp.zeros((), int), start, limit))
        done = arrived(end.t, limit)
        # The next switch is likely to be about as far off as this one was.
        return _Trial(jnp.where(done, limit, end.t), jnp.where(done, jnp.maximum(limit - start.t, start.h / 2), end.h))


@jax.custom_jvp
def _moving_with(time: Array, wait: Array) -> Array:
    """`time`, with the derivative of `wait`. A program that takes no derivative never computes `wait`."""
    return time


@_moving_with.defjvp
def _moving_with_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return primals[0], tangents[1]
