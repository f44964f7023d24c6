"""One step of a tile of paths. Every loop of the engine is built on it."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxepi.engine import noise
from jaxepi.engine.history import CubicHistory, LinearHistory, Reading, Ring
from jaxepi.engine.mesh import Mesh, Plan
from jaxepi.engine.schemes import Field, Lag, weighted
from jaxepi.model.jaxprs import sqrt
from jaxepi.model.system import Array, State, System, Values, combine

T = TypeVar("T")

_PASSES = 5
"""A step that reads its own cubic is repeated. From a constant first guess, each pass gains one order."""


class Paths(NamedTuple):
    """A tile of paths at one node. The path is the last axis of every array."""

    y: State
    ring: Ring


class Tick(NamedTuple):
    """Everything about a step that is the same for all paths."""

    t: Array
    h: Array
    root: Array
    fires: Array | None
    look: Any


class Record(NamedTuple):
    """What happened within a step: the path's polynomial in the fraction of the step, and the first delayed values."""

    polynomial: tuple[State, ...]
    lagged: State


class Stepper:
    """Steps one system with one set of values. Build it inside the traced function."""

    def __init__(self, system: System, plan: Plan, values: Values, dt: Array) -> None:
        self.system, self.plan = system, plan
        self.mesh = Mesh(system, plan, values, dt)
        self.values = jax.tree.map(lambda value: jnp.asarray(value, plan.dtype), values)
        self.history: Any = (CubicHistory if plan.scheme.dense else LinearHistory)(system, plan, self.mesh, self.values)

    def start(self, width: int) -> Paths:
        """`width` paths at t = 0, before any pulse there."""
        compartments = len(self.system.shapes) - self.system.totals
        kinds = [self.plan.dtype] * compartments + [float] * self.system.totals
        initial = zip(self.system.initial(self.values), kinds, strict=True)
        y = tuple(jnp.broadcast_to(part.astype(kind)[..., None], (*part.shape, width)) for part, kind in initial)
        return Paths(y, self.history.start(y) if self.system.reads else {})

    def ticks(self, steps: Array) -> Tick:
        """The ticks of many steps, along a first axis."""

        def tick(step: Array) -> Tick:
            t = self.mesh.time(step)
            h = self.mesh.time(step + 1) - t if self.mesh.size else self.mesh.dt
            return Tick(
                t,
                h,
                sqrt(jnp.where(h > self.mesh.slack(t), h, 0)).astype(self.plan.dtype),
                self.mesh.fires(step + 1) if self.plan.pulses else None,
                self.history.look(step, t, h) if self.system.reads else None,
            )

        return jax.vmap(tick)(steps)

    def normals(self, seed: Array, pairs: Array, steps: Array, family: Array = 0) -> State:
        """The normals of many steps, along a first axis, for the paths of `pairs`."""
        return noise.draw(self.plan.normals, self.system.brownians, seed, pairs, steps, family)

    def advance(self, paths: Paths, tick: Tick, z: State) -> tuple[Paths, Record]:
        """Takes one step with the standard normals `z`, then any pulse at its end."""
        y, ring = paths
        dw = tuple(part.astype(self.plan.dtype) * tick.root for part in z)
        if self.plan.scheme.dense and ring:
            record, ring = self._step_and_store(y, ring, tick)
        else:
            # Writing before reading lets XLA update the ring in place.
            ring = self.history.write(ring, tick.look, y) if ring else ring
            record = self._step(y, ring, tick, dw)
        y = evaluate(record.polynomial, 1)
        if tick.fires is not None:
            t = (tick.t + tick.h).astype(self.plan.dtype)
            y = combine(y, (1, across(lambda y: self.system.jump(t, y, self.values, tick.fires))(y)))
        return Paths(y, ring), record

    def lagged(self, paths: Paths, tick: Tick) -> State:
        """The delayed values with which a step of a scheme that is not dense will start."""
        if not paths.ring:
            return ()
        reading = self.history.read(self.history.write(paths.ring, tick.look, paths.y), tick.look)[0]
        return self._lag(*reading)(paths.y)

    def _lag(self, past: State, present: State | None) -> Lag:
        if present is None:
            return lambda _: past
        return lambda y: tuple(a + w * y[v] for a, w, (_, v) in zip(past, present, self.system.reads, strict=True))

    def _step_and_store(self, y: State, ring: Ring, tick: Tick) -> tuple[Record, Ring]:
        def once(carry: tuple[Any, Ring], _: None = None) -> tuple[tuple[Record, Ring], None]:
            record = self._step(y, carry[1], tick, ())
            return (record, self.history.write(carry[1], tick.look, record.polynomial)), None

        if not self.plan.overlap:
            return once((None, ring))[0]
        still = tuple(map(jnp.zeros_like, y))
        guess = Record((y, still, still, still), tuple(y[read.variable] for read in self.system.reads))
        return lax.scan(once, (guess, self.history.write(ring, tick.look, guess.polynomial)), length=_PASSES)[0]

    def _step(self, y: State, ring: Ring, tick: Tick, dw: State) -> Record:
        system, scheme = self.system, self.plan.scheme
        readings = self.history.read(ring, tick.look) if ring else dict.fromkeys((0, 0.5, 1), Reading(()))
        t, h = tick.t.astype(self.plan.dtype), tick.h.astype(self.plan.dtype)

        def one_path(y: State, pasts: list[State], dw: State) -> Record:
            stages = zip(readings, pasts, strict=True)
            lags = {stage: self._lag(past, readings[stage].present) for stage, past in stages}
            field = Field(system, self.values, t, h, lags)
            if system.spread is None:
                return Record((y, *scheme.step(field, y, dw)), lags[0](y))
            # Strang splitting. What diffusion adds is spread evenly over the step's polynomial.
            inner = system.spread(y, h / 2, self.values)
            change = scheme.step(field, inner, dw)
            reacted = evaluate((inner, *change), 1)
            diffused = weighted((1, system.spread(reacted, h / 2, self.values)), (-1, reacted), (1, inner), (-1, y))
            return Record((y, combine(change[0], (1, diffused)), *change[1:]), lags[0](y))

        return across(one_path)(y, [reading.past for reading in readings.values()], dw)

    def within(self, record: Record, step: Array, time: Array, seed: Array, pairs: Array) -> State:
        """The state at a time inside a step. With noise, a Brownian bridge supplies the variance that a line lacks."""
        fraction = self.mesh.fraction(step, time)
        y = evaluate(record.polynomial, fraction)
        if not self.system.brownians:
            return y
        t = self.mesh.time(step)
        variance = jnp.where(fraction > 1e-9, fraction * (1 - fraction) * (self.mesh.time(step + 1) - t), 0)
        width = y[0].shape[-1]
        dw = tuple(
            z[0, ..., :width].astype(self.plan.dtype) * sqrt(variance).astype(self.plan.dtype)
            for z in self.normals(seed, pairs, step[None], noise.BRIDGE)
        )
        bridge = across(lambda y, lagged, dw: self.system.noise(t.astype(self.plan.dtype), y, lagged, self.values, dw))
        return combine(y, (1, bridge(record.polynomial[0], record.lagged, dw)))


def across(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of one path, applied across the last axis."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def take_paths(tree: Any, chosen: Array) -> Any:
    """Some entries along the last axis of every array."""
    return jax.tree.map(lambda part: jnp.take(part, chosen, axis=-1, mode="clip"), tree)


def row_of(tree: Any, index: Array) -> Any:
    """One entry along the first axis of every array."""
    return jax.tree.map(
        lambda part: lax.dynamic_index_in_dim(part, index, 0, False, allow_negative_indices=False), tree
    )


def in_blocks(
    inputs: Callable[[Array], Any], step: Callable[..., T], first: Array, last: Array, block: int, state: T
) -> T:
    """`step(state, tick, z)` from node `first` to node `last`. `inputs(steps)` makes a block of ticks and normals."""

    def run_block(index: Array, state: T) -> T:
        steps = first + index * block + jnp.arange(block)
        given, length = inputs(steps), jnp.minimum(block, last - steps[0])
        return lax.fori_loop(0, length, lambda place, state: step(state, *row_of(given, place)), state)

    return lax.fori_loop(0, (last - first + block - 1) // block, run_block, state)


def evaluate(polynomial: tuple[State, ...], fraction: Array) -> State:
    """The state after a fraction of a step."""
    value = polynomial[-1]
    for coefficient in polynomial[-2::-1]:
        value = combine(coefficient, (fraction, value))
    return value
