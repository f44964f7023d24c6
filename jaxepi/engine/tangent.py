"""The linearisation of a system, as a system of its own."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.engine.arrays import State
from jaxepi.engine.boundaries import Boundary
from jaxepi.engine.delays.point import PointDelay
from jaxepi.engine.drivers.brownian import BrownianMotion
from jaxepi.engine.flows import Increments, Route, Term, Transition
from jaxepi.engine.structure.kinks import one_sided_jvp
from jaxepi.engine.system import Read, Shock, System, traced_once
from jaxepi.engine.values import Values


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
        chances: The names of the environments and clocks that act on either.
    """

    parent: System
    perturbed: tuple[int, ...]
    moving: tuple[int, ...]
    brownians: tuple[int, ...]
    reads: tuple[Read, ...]
    own_past: bool = False
    chances: tuple[str, ...] = ()

    @property
    def system(self) -> System:
        """The equations of the moving variables, followed by those of the perturbations."""
        return _system(self)


@functools.lru_cache(maxsize=256)
def _system(tangent: Tangent) -> System:
    parent = tangent.parent
    moving = tangent.moving
    perturbed = tangent.perturbed
    places = [{v: i for i, v in enumerate(moving)}, {v: len(moving) + i for i, v in enumerate(perturbed)}]
    wanted = [Read(delay, place[v]) for place in places for delay, v in tangent.reads if v in place]
    recalls = [recall for recall in parent.recalls if recall.environment in tangent.chances]
    delays = sorted({read.delay for read in wanted} | {recall.delay for recall in recalls})

    jvp: Callable[..., tuple[State, State]] = one_sided_jvp if parent.kinked else jax.jvp

    def widened(y: State, lagged: State, place: dict[int, int], rest: list[Array]) -> tuple[State, State]:
        """The parent's state and delayed values. Variables that have a `place` here are ours, and the others `rest`."""
        now = tuple(y[place[v]] if v in place else rest[v] for v in range(len(rest)))
        ours = {(k, v): wanted.index(Read(k, place[v])) for k, v in tangent.reads if lagged and v in place}
        return now, tuple(lagged[ours[k, v]] if (k, v) in ours else rest[v] for k, v in parent.reads)

    def linearised(function: Callable[[State, State], State], y: State, lagged: State, values: Values) -> State:
        fixed = [jnp.asarray(values[base_key(v)]) for v in range(len(parent.shapes))]
        zeros = [jnp.zeros_like(part) for part in fixed]
        base, change = jvp(function, widened(y, lagged, places[0], fixed), widened(y, lagged, places[1], zeros))
        return tuple(base[v] for v in moving) + tuple(change[v] for v in perturbed)

    def drift(t: Array, y: State, lagged: State, values: Values) -> State:
        return linearised(lambda y, lagged: parent.drift(t, y, lagged, values), y, lagged, values)

    def noise(t: Array, y: State, lagged: State, values: Values, dw: Increments) -> State:
        given = dict(zip(tangent.brownians, dw, strict=True))
        every = tuple(given.get(j, 0.0) for j in range(len(parent.brownians)))
        return linearised(lambda y, lagged: parent.noise(t, y, lagged, values, every), y, lagged, values)

    def diffuse(y: State, h: Array, values: Values) -> State:
        assert parent.diffuse is not None
        of_parent = parent.diffuse
        return linearised(lambda y, _: of_parent(y, h, values), y, (), values)

    def with_ones(base: State | Mapping[int, Array]) -> State:
        return tuple(jnp.asarray(base[v]) for v in moving) + tuple(jnp.ones(parent.shapes[v]) for v in perturbed)

    def point(lag: int) -> PointDelay:
        return PointDelay(lambda values: parent.lags(values)[lag])

    def on_the_base(term: Term) -> Term:
        def restricted(t: Array, y: State, lagged: State, values: Values) -> Array:
            fixed = [jnp.asarray(values[base_key(v)]) for v in range(len(parent.shapes))]
            return term(t, *widened(y, lagged, places[0], fixed), values)

        return restricted

    def of_the_base(flow: Transition) -> Transition:
        source, target = (None if end is None else places[0].get(end) for end in flow.route.ends)
        route = Route(source, target)
        if flow.amplitude is None or flow.motion not in tangent.brownians:
            return Transition(route, on_the_base(flow.rate))
        return Transition(
            route, on_the_base(flow.rate), on_the_base(flow.amplitude), tangent.brownians.index(flow.motion)
        )

    def shock(effect: Shock) -> Shock:
        return lambda t, y, values: linearised(lambda y, _: effect(t, y, values), y, (), values)

    motions = tuple(BrownianMotion(parent.brownians[j]) for j in tangent.brownians)
    drivers = motions + tuple(driver for driver in parent.chances if driver.name in tangent.chances)
    kept = [boundary for boundary in parent.boundaries if boundary.variable in moving and drivers]
    system = System(
        shapes=tuple(parent.shapes[v] for v in moving + perturbed),
        drivers=drivers,
        reads=tuple(Read(delays.index(delay), variable) for delay, variable in wanted),
        delays=tuple(map(point, delays)),
        initial=lambda values: with_ones({v: values[base_key(v)] for v in moving}),
        history=(lambda t, values: with_ones(parent.past(t, values))) if tangent.own_past else None,
        drift=drift,
        noise=noise,
        schedules=parent.schedules,
        jump=lambda t, y, values, fires: linearised(lambda y, _: parent.jump(t, y, values, fires), y, (), values),
        shocks={name: shock(effect) for name, effect in parent.shocks.items() if name in tangent.chances},
        flows=tuple(map(of_the_base, parent.flows)) if kept else (),
        boundaries=tuple(
            Boundary(places[0][boundary.variable], boundary.attainable, boundary.rates) for boundary in kept
        ),
        timed=parent.timed,
        timing=parent.timing,
        recalls=tuple(recall._replace(delay=delays.index(recall.delay)) for recall in recalls),
        diffuse=None if parent.diffuse is None else diffuse,
    )
    return traced_once(system)
