"""Where a step must end: at pulses, at switches, and at the kinks that they and the start leave, delays later."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxepi.engine.arrays import product
from jaxepi.engine.structure.timing import NEVER, Stretch
from jaxepi.engine.system import Schedule, System
from jaxepi.engine.values import Values

_SAME_INSTANT = 1e-12
"""Pulses whose times differ by less than this share fire together."""
_AT_THE_END = 1e-9
"""A pulse within this share of its interval beyond the horizon is counted, since rounding may bring it inside."""


_MOST_ECHOES = 128
"""The most sums of delays through which one jump is followed."""
_PULSE, _SWITCH = -1, -2
"""The marks of these events. The mark k stands for the arrival of a source through delay k, and more for a kink."""


class Capacity(NamedTuple):
    """How many firings of each pulse a program has room for, and how many switches."""

    pulses: tuple[int, ...] = ()
    switches: int = 0


class Events(NamedTuple):
    """E events in order of time. Entry c of a table with E + 1 entries holds once c events have passed.

    A source is an instant at which the state may jump: the start, then each pulse. Which side of a jump a delayed value
    lies on is settled by counting sources, never by comparing times, so rounding cannot put it on the wrong side.

    Attributes:
        times: (E,) When each event happens. They are differentiable in the values.
        fires: (E, pulses) Which pulses fire at it.
        sources: (E + 1,) How many sources have passed.
        arrived: (delays, E + 1) How many had passed one delay ago. Zero means that the delay still reads the history.
        switched: (E + 1,) How many switches have passed.
        switches: Their times, between 0 and NEVER.
    """

    times: Array
    fires: Array
    sources: Array
    arrived: Array
    switched: Array
    switches: Array

    def stretch(self, passed: Array, step: ArrayLike, dtype: DTypeLike) -> Stretch | None:
        """The times whose rates hold once so many events have passed. None without switches."""
        if len(self.switches) == 2:
            return None
        place = self.switched[passed]
        return Stretch.between(self.switches[place], self.switches[place + 1], step, dtype)


def pulse_counts(schedules: Sequence[Schedule], until: float) -> tuple[int, ...]:
    """How many firings of each pulse cover [0, until]."""
    return tuple(
        len(times) if every is None else max(1, math.floor((until - float(times[0])) / float(every) + _AT_THE_END) + 1)
        for times, every in schedules
    )


def echoes(delays: int, levels: int) -> np.ndarray:
    """Every way to add up 1 to `levels` delays, as rows of counts. The single delays come first."""
    chosen = (itertools.combinations_with_replacement(range(delays), level) for level in range(1, levels + 1))
    rows = [np.bincount(summed, minlength=delays) for summed in itertools.chain(*chosen)]
    return np.array(rows, float).reshape(len(rows), delays)


def affordable_levels(delays: int, wanted: int) -> int:
    """Through how many delays a kink is followed. With many, each echo is faint, and there would be too many."""
    return max(
        (levels for levels in range(1, wanted + 1) if math.comb(delays + levels, levels) <= _MOST_ECHOES), default=1
    )


def event_count(delays: int, capacity: Capacity, levels: int) -> int:
    """E, the number of events that `find_events` gives."""
    return (1 + sum(capacity.pulses) + capacity.switches) * math.comb(delays + levels, levels) - 1


def find_events(system: System, values: Values, capacity: Capacity, levels: int, landmarks: bool = False) -> Events:
    """The pulses and the switches, and these and the start carried forward by up to `levels` delays.

    With `landmarks`, the times of quick but smooth changes count as switches.
    """
    delays = jnp.array(system.lags(values), float)
    pulses, fires = _firings(system, values, capacity.pulses)
    switches = jnp.zeros(0)
    if system.timing is not None and capacity.switches:
        switches = system.timing.switches(values, capacity.switches, landmarks)
    sums = echoes(len(delays), levels)
    shifts = product(sums, delays)[:, None]
    of_sources = (shifts + jnp.concatenate([jnp.zeros(1), pulses])).ravel()
    of_switches = (shifts + switches).ravel()
    times = jnp.concatenate([pulses, switches, of_sources, of_switches])
    marks = np.concatenate(
        [
            np.full(len(pulses), _PULSE),
            np.full(len(switches), _SWITCH),
            np.repeat(np.arange(len(sums)), 1 + len(pulses)),
            np.full(len(of_switches), len(delays)),
        ]
    )
    order = jnp.argsort(times, stable=True)
    passed = jnp.cumsum(jnp.asarray(marks)[order] == np.arange(_SWITCH, len(delays))[:, None], axis=1)
    switched, pulsed, *_ = passed = jnp.pad(passed, ((0, 0), (1, 0)))
    fires = jnp.pad(fires, ((0, len(times) - len(pulses)), (0, 0)))[order]
    ends = jnp.pad(switches, 1, constant_values=(0, NEVER))
    return Events(times[order], fires, 1 + pulsed, passed[2:], switched, ends)


def _firings(system: System, values: Values, counts: Sequence[int]) -> tuple[Array, Array]:
    """The time of each firing, and which pulses fire then."""
    firings = [
        jnp.array(times, float) if every is None else times[0] + every * jnp.arange(number, dtype=float)
        for (times, every), number in zip(system.schedules(values), counts, strict=True)
    ]
    pulses = jnp.concatenate([jnp.zeros(0), *firings])
    kinds = np.repeat(np.eye(len(counts), dtype=bool), counts, axis=0)
    fires = jnp.asarray(kinds)
    if len(counts) > 1 or (counts and system.schedules(values)[0].every is None):
        # Pulses at one instant all fire at its first event, so each amount comes from the state before any of them.
        order = jnp.argsort(pulses)
        pulses = pulses[order]
        opens = jnp.diff(pulses, prepend=-1) > _SAME_INSTANT * pulses
        first = jnp.searchsorted(jnp.cumsum(opens), jnp.cumsum(opens))
        fires = jnp.zeros_like(fires).at[first].max(fires[order])

    return pulses, fires
