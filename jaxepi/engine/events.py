"""The instants at which a step must end: pulses, and the kinks that they and the start leave, delays later."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxepi.model.system import Array, Schedule, System, Values


class Events(NamedTuple):
    """E events in order of time. Entry c of a table with E + 1 entries holds once c events have passed.

    A source is an instant at which the state may jump: the start, then each pulse. Which side of a jump a delayed value
    lies on is settled by counting sources, never by comparing times, so rounding cannot put it on the wrong side.

    Attributes:
        times: (E,) When each event happens. They are differentiable in the delays.
        fires: (E, pulses) Which pulses fire at it.
        sources: (E + 1,) How many sources have passed.
        arrived: (delays, E + 1) How many had passed one delay ago. Zero means that the delay still reads the history.
    """

    times: Array
    fires: Array
    sources: Array
    arrived: Array


def pulse_counts(schedules: Sequence[Schedule], until: float) -> tuple[int, ...]:
    """How many firings of each pulse cover [0, until]."""
    return tuple(
        len(times) if every is None else max(1, math.floor((until - float(times[0])) / float(every) + 1e-9) + 1)
        for times, every in schedules
    )


def echoes(delays: int, levels: int) -> np.ndarray:
    """Every way to add up 1 to `levels` delays, as rows of counts. The single delays come first."""
    chosen = (itertools.combinations_with_replacement(range(delays), level) for level in range(1, levels + 1))
    rows = [np.bincount(summed, minlength=delays) for summed in itertools.chain(*chosen)]
    return np.array(rows, float).reshape(len(rows), delays)


def event_count(delays: int, counts: Sequence[int], levels: int) -> int:
    """E, the number of events that `find_events` gives."""
    return (1 + sum(counts)) * math.comb(delays + levels, levels) - 1


def find_events(system: System, values: Values, counts: Sequence[int], levels: int) -> Events:
    """The pulses, and the start and each pulse carried forward by up to `levels` delays."""
    delays = jnp.array(system.delays(values), float)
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
        opens = jnp.diff(pulses, prepend=-1) > 1e-12 * pulses
        first = jnp.searchsorted(jnp.cumsum(opens), jnp.cumsum(opens))
        fires = jnp.zeros_like(fires).at[first].max(fires[order])

    sums = echoes(len(delays), levels)
    kinks = (sums @ delays)[:, None] + jnp.concatenate([jnp.zeros(1), pulses])
    times = jnp.concatenate([pulses, kinks.ravel()])
    # -1 marks a pulse, k the arrival of a source through delay k, and anything larger a smoother kink.
    marks = np.concatenate([np.full(len(pulses), -1), np.repeat(np.arange(len(sums)), 1 + len(pulses))])
    order = jnp.argsort(times, stable=True)
    passed = jnp.cumsum(jnp.asarray(marks)[order] == np.arange(-1, len(delays))[:, None], axis=1)
    passed = jnp.pad(passed, ((0, 0), (1, 0)))
    return Events(times[order], jnp.pad(fires, ((0, kinks.size), (0, 0)))[order], 1 + passed[0], passed[1:])
