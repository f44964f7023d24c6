"""Every event of one step, by Gillespie's direct method, in lockstep over a tile of paths.

Each path has its own clock. In each round it takes its next event, unless that lies beyond the step's end. Waiting
times have no memory, so to start afresh at every node is exact. Nothing is kept of an event but the state.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.engine.arrays import State, across, combine, product, row_of
from jaxepi.engine.drivers.normals import Normals
from jaxepi.engine.flows import Route, net
from jaxepi.engine.individuals.counting import Fault, first_fault, rate_fault
from jaxepi.engine.loops.peaks import Peaks
from jaxepi.engine.loops.plan import Cadence

MOST_EVENTS = 1e9
"""A path whose rates promise more events than this in one step has exploded."""
_FEW_GROUPS = 128
"""Up to this many, a product with a triangle of ones is faster than a running sum."""


class Process(NamedTuple):
    """The events within one step. The functions are for one path, whose `context` stands still in the step.

    Attributes:
        routes: What each flow moves.
        rates: `(y, context) ->` the rate of each flow, with the shape of a compartment.
        marks: `(time since the step's start, y, context) ->` a condition whose first instant is wanted, or None.
        signals: The same for numbers whose peaks are wanted.
    """

    routes: Sequence[Route]
    rates: Callable[[State, Any], list[Array]]
    marks: Callable[[Array, State, Any], Array] | None
    signals: Callable[[Array, State, Any], Array] | None


class Seen(NamedTuple):
    """If they are wanted, when the mark first held and the signals' peaks. Times count from the step's start."""

    marked: Array | None
    peaks: Peaks | None


class _Lane(NamedTuple):
    """A path: its state, the time of its last event or one beyond the step, and what was seen after its events."""

    y: State
    t: Array
    seen: Seen


def run_events(
    process: Process, y: State, context: Any, step: Array, h: Array, normals: Normals, cadence: Cadence
) -> tuple[State, Array, Seen]:
    """For a tile: the state after the step, the code of any fault, and what was seen in it."""
    event = across(functools.partial(_event, process, h))
    unroll = 1 if cadence.turn is None else cadence.events_a_turn

    def block(state: tuple[Array, _Lane]) -> tuple[Array, _Lane]:
        done, lanes = state
        numbers = normals.for_events(step, done + jnp.arange(cadence.events, dtype=jnp.uint32))

        def one(place: Array, lanes: _Lane) -> _Lane:
            return event(lanes, row_of(numbers, place), context)

        return done + cadence.events, lax.fori_loop(0, cadence.events, one, lanes, unroll=unroll)

    never = None if process.marks is None else jnp.full(normals.width, jnp.inf)
    peaks = None
    if process.signals is not None:
        first = across(functools.partial(process.signals, jnp.zeros(())))(y, context)
        peaks = Peaks(first, jnp.zeros_like(first))
    start = jnp.zeros((), jnp.uint32), _Lane(y, jnp.zeros(normals.width), Seen(never, peaks))
    lanes = lax.while_loop(lambda state: (state[1].t < h).any(), block, start)[1]
    return lanes.y, across(functools.partial(_fault, process, h))(lanes.y, context), lanes.seen


def _event(process: Process, h: Array, lane: _Lane, numbers: tuple[Array, Array], context: Any) -> _Lane:
    """A path with a fault stands still, so that its state shows the cause."""
    wait, choice = numbers
    rates = process.rates(lane.y, context)
    edges = [jnp.zeros(())]
    for rate in rates:
        edges.append(edges[-1] + rate.sum())
    total = edges[-1]
    sources = {route.source for route in process.routes} - {None}
    least = functools.reduce(jnp.minimum, [*rates, *(lane.y[v] for v in sources if v is not None)]).min()
    sound = (least >= 0) & (total * h < MOST_EVENTS)
    t = jnp.where(sound, lane.t + wait / total.astype(wait.dtype), jnp.inf)
    point = jnp.where(t < h, choice * total, -1)
    chosen = [(low <= point) & (point < high) for low, high in itertools.pairwise(edges)]
    if rates[0].ndim:
        group = _group(rates, chosen, point - sum(map(jnp.multiply, chosen, edges)))
        chosen = [fires & group for fires in chosen]
    shapes = tuple(part.shape for part in lane.y)
    counts = (fires.astype(total.dtype) for fires in chosen)
    y = combine(lane.y, (1, net(zip(process.routes, counts, strict=True), shapes, total.dtype)))
    marked, peaks = lane.seen
    if process.marks is not None and marked is not None:
        marked = jnp.where((t < h) & process.marks(t, y, context), jnp.minimum(marked, t), marked)
    if process.signals is not None and peaks is not None:
        peaks = peaks.raised(process.signals(t, y, context), t, t < h)
    return _Lane(y, t, Seen(marked, peaks))


def _group(rates: list[Array], chosen: list[Array], point: Array) -> Array:
    """Whether each group is the one at this point along the rates of the chosen flow."""
    rate = rates[0]
    for fires, of_flow in zip(chosen[1:], rates[1:], strict=True):
        rate = jnp.where(fires, of_flow, rate)
    size = len(rate)
    edges = product(np.tri(size), rate) if size <= _FEW_GROUPS else jnp.cumsum(rate)
    return (edges > point) & (jnp.concatenate([jnp.zeros(1), edges[:-1]]) <= point)


def _fault(process: Process, h: Array, y: State, context: Any) -> Array:
    rates = process.rates(tuple(jnp.maximum(part, 0) for part in y), context)
    codes = []
    for place, (route, rate) in enumerate(zip(process.routes, rates, strict=True)):
        if route.source is not None:
            codes.append(Fault.EMPTY_SOURCE.where((y[route.source] < 0) & (rate > 0), place))
        codes.append(rate_fault(rate, place))
    fastest = functools.reduce(jnp.maximum, (rate.sum() for rate in rates))
    exploded = sum(rate.sum() for rate in rates) * h >= MOST_EVENTS
    codes += [Fault.TOO_FAST.where(exploded & (rate.sum() == fastest), place) for place, rate in enumerate(rates)]
    return first_fault(*codes)
