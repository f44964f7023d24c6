"""The linearisation of a system, as a system of its own."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jaxepi.model.system import Array, Read, State, System, Values, traced_once


def base_key(variable: int) -> str:
    """The key in the values under which a tangent system finds the base state, or its start if the base moves."""
    return f"@{variable}"


@dataclass(frozen=True)
class Tangent:
    """Small perturbations of some variables around a base state.

    Attributes:
        parent: The full equations.
        perturbed: The variables that are perturbed.
        moving: The variables of the base that follow the full equations. The others stay where the values put them.
        brownians: The Brownian motions that act on either.
        reads: The delayed values that act on either.
        own_past: Whether the moving variables have the parent's history, or have always been at their start.
    """

    parent: System
    perturbed: tuple[int, ...]
    moving: tuple[int, ...]
    brownians: tuple[int, ...]
    reads: tuple[Read, ...]
    own_past: bool = False

    @property
    def system(self) -> System:
        """The equations of the moving variables, followed by those of the perturbations."""
        return _system(self)


@functools.lru_cache(maxsize=256)
def _system(tangent: Tangent) -> System:
    parent, moving, perturbed = tangent.parent, tangent.moving, tangent.perturbed
    places = [{v: i for i, v in enumerate(moving)}, {v: len(moving) + i for i, v in enumerate(perturbed)}]
    wanted = [Read(delay, place[v]) for place in places for delay, v in tangent.reads if v in place]
    delays = sorted({read.delay for read in wanted})

    def widened(y: State, lagged: State, place: dict[int, int], rest: list[Array]) -> tuple[State, State]:
        """The parent's state and delayed values. Variables that have a `place` here are ours, and the others `rest`."""
        now = tuple(y[place[v]] if v in place else rest[v] for v in range(len(rest)))
        ours = {(k, v): wanted.index(Read(k, place[v])) for k, v in tangent.reads if lagged and v in place}
        return now, tuple(lagged[ours[k, v]] if (k, v) in ours else rest[v] for k, v in parent.reads)

    def linearised(function: Any, y: State, lagged: State, values: Values) -> State:
        fixed = [jnp.asarray(values[base_key(v)]) for v in range(len(parent.shapes))]
        zeros = [jnp.zeros_like(part) for part in fixed]
        base, change = jax.jvp(function, widened(y, lagged, places[0], fixed), widened(y, lagged, places[1], zeros))
        return tuple(base[v] for v in moving) + tuple(change[v] for v in perturbed)

    def drift(t: Array, y: State, lagged: State, values: Values) -> State:
        return linearised(lambda y, lagged: parent.drift(t, y, lagged, values), y, lagged, values)

    def noise(t: Array, y: State, lagged: State, values: Values, dw: State) -> State:
        given = dict(zip(tangent.brownians, dw, strict=True))
        every = tuple(given.get(j, 0.0) for j in range(len(parent.brownians)))
        return linearised(lambda y, lagged: parent.noise(t, y, lagged, values, every), y, lagged, values)

    def spread(y: State, h: Array, values: Values) -> State:
        assert parent.spread is not None
        diffuse = parent.spread
        return linearised(lambda y, _: diffuse(y, h, values), y, (), values)

    def with_ones(base: Any) -> State:
        return tuple(jnp.asarray(base[v]) for v in moving) + tuple(jnp.ones(parent.shapes[v]) for v in perturbed)

    system = System(
        shapes=tuple(parent.shapes[v] for v in moving + perturbed),
        brownians=tuple(parent.brownians[j] for j in tangent.brownians),
        reads=tuple(Read(delays.index(delay), variable) for delay, variable in wanted),
        delays=lambda values: [parent.delays(values)[k] for k in delays],
        initial=lambda values: with_ones({v: values[base_key(v)] for v in moving}),
        history=(lambda t, values: with_ones(parent.past(t, values))) if tangent.own_past else None,
        drift=drift,
        noise=noise,
        schedules=parent.schedules,
        jump=lambda t, y, values, fires: linearised(lambda y, _: parent.jump(t, y, values, fires), y, (), values),
        spread=None if parent.spread is None else spread,
    )
    return traced_once(system)
