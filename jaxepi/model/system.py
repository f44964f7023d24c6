"""The equations that the engine steps and the theory differentiates. They know no names."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

Array = Any
"""A JAX array, a tracer, or the NumPy array or number that stands for one."""
State = tuple[Array, ...]
"""One array for each variable. Separate arrays compile to faster loops than one stacked array."""
Shape = tuple[int, ...]
Values = Mapping[str, Any]
"""The parameters, and the initial values that are given as numbers."""


class Read(NamedTuple):
    """A variable that the equations read one delay ago."""

    delay: int
    variable: int


class Schedule(NamedTuple):
    """When a pulse fires: at `times`, or from `times[0]` on at the interval `every`."""

    times: Array
    every: Array | None


@dataclass(frozen=True, eq=False)
class System:
    """dy = drift dt + noise(dW) for one path, in Itô's sense, with jumps at pulses.

    `lagged` holds one array for each of `reads`. A system is hashed by identity, and so keys compiled programs.

    Attributes:
        shapes: The shape of each variable.
        brownians: The shape of each Brownian motion.
        reads: The delayed variables.
        delays: `values -> list` of the distinct delays.
        initial: `values -> y(0)`.
        history: `(t, values) -> y(t)` for t < 0, or None if it equals y(0).
        drift: `(t, y, lagged, values) -> dy/dt`.
        noise: `(t, y, lagged, values, dw) -> dy`, linear in `dw`.
        schedules: `values -> list` with the Schedule of each pulse.
        jump: `(t, y, values, fires) -> dy`, where `fires` has a boolean for each pulse.
        spread: `(y, h, values) -> y`, the effect of diffusion over a time h, or None.
        totals: How many of the last variables are running totals, which stay in the widest precision.
    """

    shapes: tuple[Shape, ...]
    brownians: tuple[Shape, ...]
    reads: tuple[Read, ...]
    delays: Callable[[Values], list[Array]]
    initial: Callable[[Values], State]
    history: Callable[[Array, Values], State] | None
    drift: Callable[[Array, State, State, Values], State]
    noise: Callable[[Array, State, State, Values, State], State]
    schedules: Callable[[Values], list[Schedule]]
    jump: Callable[[Array, State, Values, Array], State]
    spread: Callable[[State, Array, Values], State] | None = None
    totals: int = 0

    def past(self, t: Array, values: Values) -> State:
        """The state at a time t < 0."""
        return self.initial(values) if self.history is None else self.history(t, values)

    @property
    def size(self) -> int:
        """The number of scalars in a state."""
        return count(self.shapes)


def traced_once(system: System) -> System:
    """The same system, whose drift and noise are traced once however many stages call them."""

    @functools.partial(jax.jit, static_argnums=0)
    def noise(numbers: tuple[float | None, ...], t: Array, y: State, lagged: State, values: Values, dw: State) -> State:
        merged = tuple(array if number is None else number for array, number in zip(dw, numbers, strict=True))
        return system.noise(t, y, lagged, values, merged)

    def with_numbers(t: Array, y: State, lagged: State, values: Values, dw: State) -> State:
        numbers = tuple(part if isinstance(part, float) else None for part in dw)
        return noise(numbers, t, y, lagged, values, tuple(None if isinstance(part, float) else part for part in dw))

    return replace(system, drift=jax.jit(system.drift), noise=with_numbers)


@functools.lru_cache(maxsize=64)
def packed(system: System) -> System:
    """A system without noise or diffusion, with all its variables end to end in one.

    Its programs have a fraction of the operations, so they compile sooner, and run slower on many paths.
    """
    delays = sorted({read.delay for read in system.reads})

    def split(y: State) -> State:
        return unflatten(y[0], system.shapes)

    def drift(t: Array, y: State, lagged: State, values: Values) -> State:
        read = tuple(split((lagged[delays.index(delay)],))[variable] for delay, variable in system.reads)
        return (flatten(system.drift(t, split(y), read, values)),)

    return replace(
        system,
        shapes=((system.size,),),
        reads=tuple(Read(delay, 0) for delay in delays),
        initial=lambda values: (flatten(system.initial(values)),),
        history=system.history and (lambda t, values: (flatten(system.past(t, values)),)),
        drift=jax.jit(drift),
        jump=lambda t, y, values, fires: (flatten(system.jump(t, split(y), values, fires)),),
        totals=0,
    )


def count(shapes: tuple[Shape, ...]) -> int:
    """The number of scalars in arrays of these shapes."""
    return sum(map(math.prod, shapes))


def flatten(state: State) -> Array:
    """The variables of one path, end to end in one vector."""
    return jnp.concatenate([jnp.ravel(part) for part in state]) if state else jnp.zeros(0)


def unflatten(vector: Array, shapes: tuple[Shape, ...]) -> State:
    """The inverse of `flatten`, along the last axis."""
    edges = list(itertools.accumulate(map(math.prod, shapes), initial=0))
    return tuple(
        vector[..., low:high].reshape(vector.shape[:-1] + shape)
        for low, high, shape in zip(edges[:-1], edges[1:], shapes, strict=True)
    )


def combine(y: State, *terms: tuple[Array, State]) -> State:
    """y + Σ weight · term, in the precision of y."""
    for weight, term in terms:
        y = tuple(a + jnp.asarray(weight, a.dtype) * b.astype(a.dtype) for a, b in zip(y, term, strict=True))
    return y


def sum_over_brownians(function: Callable[[State], State], shapes: tuple[Shape, ...]) -> State:
    """Σ function(e), over the unit increments e of every scalar Brownian motion."""
    size = count(shapes)
    if all(shape == () for shape in shapes):
        # Python numbers let the compiler drop every term that a zero multiplies.
        terms = [function(tuple(float(i == j) for i in range(size))) for j in range(size)]
        return tuple(sum(parts[1:], parts[0]) for parts in zip(*terms, strict=True))
    stacked = jax.vmap(lambda unit: function(unflatten(unit, shapes)))(jnp.eye(size, dtype=jnp.float32))
    return tuple(part.sum(axis=0) for part in stacked)
