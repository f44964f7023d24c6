"""The equations that the engine steps and the theory differentiates. They know no names."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.arrays import Shape, State, Vector, combine, count, flatten, unflatten
from jaxepi.engine.boundaries import Boundary
from jaxepi.engine.delays.delay import Delay
from jaxepi.engine.delays.memory import Memory
from jaxepi.engine.drivers.driver import Driver
from jaxepi.engine.flows import Increments, Transition
from jaxepi.engine.individuals.counting import Counting
from jaxepi.engine.structure.timing import Timing
from jaxepi.engine.values import Values

Shock = Callable[[Array, State, Values], State]


class Read(NamedTuple):
    """A variable that the equations read one lag ago. `delay` is that lag's place in `System.lags`."""

    delay: int
    variable: int


class Recall(NamedTuple):
    """An environment that the equations read one lag ago. They find it under `key` in the values."""

    delay: int
    environment: str
    key: str


class Schedule(NamedTuple):
    """When a pulse fires: at `times`, or from `times[0]` on at the interval `every`."""

    times: Sequence[Array]
    every: Array | None


@dataclass(frozen=True, eq=False)
class System:
    """dy = drift dt + noise(dW) for one path, in Itô's sense, with jumps at pulses and at the firings of clocks.

    `lagged` holds one array for each of `reads`. A system is hashed by identity, and so keys compiled programs.

    Attributes:
        shapes: The shape of each variable.
        drivers: The sources of chance.
        delays: The distinct delays.
        reads: The delayed variables.
        initial: `values -> y(0)`.
        history: `(t, values) -> y(t)` for t < 0, or None if it equals y(0).
        drift: `(t, y, lagged, values) -> dy/dt`.
        noise: `(t, y, lagged, values, dw) -> dy`, linear in `dw`.
        schedules: `values -> list` with the Schedule of each pulse.
        jump: `(t, y, values, fires) -> dy`, where `fires` has a boolean for each pulse.
        shocks: For each clock, by name, `(t, y, values) -> dy` when it fires. Its size is among the values.
        flows: The flows from which the drift and the noise derive. A linearisation has those of a moving base.
        boundaries: The variables that the flows keep at zero or above. They are read only where there is noise.
        timed: Whether the equations read the time.
        timing: How they do, and where they or their history switch. None if there is nothing to say.
        kinked: Whether they may have a kink or a jump in the state.
        has_thresholds: Whether the drift compares the state with something, and so may jump with it.
        diffuse: `(y, h, values) -> y`, the effect of diffusion over a time h, or None.
        cell_weights: What each cell counts for in a variable's total, or None if variables are single numbers.
        totals: How many of the last `shown` variables are running totals, which stay in the widest precision.
        recalls: The environments that are read with a delay.
        memories: For each of the variables after those that are shown, the memory whose states it holds.
        counting: If the flows move whole individuals, what that takes. The drift is then only their mean.
    """

    shapes: tuple[Shape, ...]
    drivers: tuple[Driver, ...]
    delays: tuple[Delay, ...]
    reads: tuple[Read, ...]
    initial: Callable[[Values], State]
    history: Callable[[Array, Values], State] | None
    drift: Callable[[Array, State, State, Values], State]
    noise: Callable[[Array, State, State, Values, Increments], State]
    schedules: Callable[[Values], list[Schedule]]
    jump: Callable[[Array, State, Values, Array], State]
    shocks: Mapping[str, Shock] = field(default_factory=dict)
    flows: tuple[Transition, ...] = ()
    boundaries: tuple[Boundary, ...] = ()
    timed: bool = False
    timing: Timing | None = None
    kinked: bool = False
    has_thresholds: bool = False
    diffuse: Callable[[State, Array, Values], State] | None = None
    cell_weights: np.ndarray | None = None
    totals: int = 0
    recalls: tuple[Recall, ...] = ()
    memories: tuple[Memory, ...] = ()
    counting: Counting | None = None

    @property
    def random(self) -> bool:
        """Whether two paths from one start can differ."""
        return bool(self.drivers)

    @property
    def switched(self) -> bool:
        """Whether anything jumps or bends at times that the values decide."""
        return self.timing is not None and self.timing.switched

    @property
    def brownians(self) -> tuple[Shape, ...]:
        """The shape of each Brownian motion."""
        return tuple(shape for driver in self.drivers for shape in driver.motions)

    @property
    def chances(self) -> tuple[Driver, ...]:
        """The drivers that are no Brownian motions: the environments and the clocks."""
        return tuple(driver for driver in self.drivers if not driver.motions)

    @property
    def size(self) -> int:
        """The number of scalars in a state."""
        return count(self.shapes)

    @property
    def shown(self) -> tuple[Shape, ...]:
        """The shapes of the variables that runs report, which are all but the memories."""
        return self.shapes[: len(self.shapes) - len(self.memories)]

    @property
    def keeps_history(self) -> bool:
        """Whether anything is read with a lag."""
        return bool(self.reads or self.recalls)

    @property
    def delayed(self) -> list[int]:
        """The variables whose history is kept."""
        return sorted({read.variable for read in self.reads})

    def has_switches(self, landmarks: bool) -> bool:
        """Whether a solver has any switch to step to, or with `landmarks` any switch or landmark."""
        return self.timing is not None and (self.timing.marked if landmarks else self.timing.switched)

    def steady_reads(self, y: tuple[Vector, ...]) -> tuple[Vector, ...]:
        """The delayed values of a state that has always been y."""
        return tuple(y[read.variable] for read in self.reads)

    @property
    def cells(self) -> int:
        """The scalars of the largest variable."""
        return max(map(math.prod, self.shapes))

    def lags(self, values: Values) -> list[Array]:
        """How long ago each point of each delay lies."""
        return [lag for delay in self.delays for lag in delay.lags(values)]

    def with_coefficients(self, values: Values) -> Values:
        """The values, with what the memories would otherwise compute at every stage of a loop."""
        return {**values, **{memory.key: memory.coefficients(values) for memory in dict.fromkeys(self.memories)}}

    def untied(self, values: Values) -> Values:
        """Values at which every switch's time has a derivative of its own. See `Timing.untied`."""
        return values if self.timing is None else self.timing.untied(values)

    def past(self, t: Array, values: Values) -> State:
        """The state at a time t < 0."""
        return self.initial(values) if self.history is None else self.history(t, values)

    def dtypes(self, dtype: str) -> list[str]:
        """The precision of each variable, when that of the compartments is `dtype`."""
        widest = [str(jnp.result_type(float))] * self.totals
        return [dtype] * (len(self.shown) - self.totals) + widest + [dtype] * len(self.memories)


def traced_once(system: System) -> System:
    """The same system, whose drift and noise are traced once however many stages call them."""

    @functools.partial(jax.jit, static_argnums=0)
    def noise(numbers: tuple[float | None, ...], t: Array, y: State, lagged: State, values: Values, dw: State) -> State:
        merged = tuple(array if number is None else number for array, number in zip(dw, numbers, strict=True))
        return system.noise(t, y, lagged, values, merged)

    def with_numbers(t: Array, y: State, lagged: State, values: Values, dw: Increments) -> State:
        numbers = tuple(part if isinstance(part, float) else None for part in dw)
        return noise(numbers, t, y, lagged, values, tuple(None if isinstance(part, float) else part for part in dw))

    return replace(system, drift=jax.jit(system.drift), noise=with_numbers)


def from_stratonovich(system: System) -> System:
    """Itô's form of a system whose noise was meant in Stratonovich's sense: the drift gains ½ Σ (∂g/∂y) g.

    Only a read with no delay moves with the present increment.
    """

    def drift(t: Array, y: State, lagged: State, values: Values) -> State:
        lags = system.lags(values)

        def correction(unit: Increments) -> State:
            push = system.noise(t, y, lagged, values, unit)
            push = tuple(part.astype(at.dtype) for part, at in zip(push, y, strict=True))
            present = tuple(jnp.where(lags[read.delay] == 0, push[read.variable], 0) for read in system.reads)
            return jax.jvp(lambda y, lagged: system.noise(t, y, lagged, values, unit), (y, lagged), (push, present))[1]

        return combine(system.drift(t, y, lagged, values), (0.5, sum_over_brownians(correction, system.brownians)))

    return replace(system, drift=drift)


@functools.lru_cache(maxsize=64)
def packed(system: System) -> System:
    """A system without noise or diffusion, with all its variables end to end in one.

    Its programs have a fraction of the operations, so they compile sooner, and run slower on many paths. Give
    it values `with_coefficients`.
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
        history=None if system.history is None else lambda t, values: (flatten(system.past(t, values)),),
        drift=jax.jit(drift),
        jump=lambda t, y, values, fires: (flatten(system.jump(t, split(y), values, fires)),),
        flows=(),
        boundaries=(),
        totals=0,
        memories=(),
    )


def sum_over_brownians(function: Callable[[Increments], State], shapes: tuple[Shape, ...]) -> State:
    """Σ function(e), over the unit increments e of every scalar Brownian motion."""
    size = count(shapes)
    if all(shape == () for shape in shapes):
        # Python numbers let the compiler drop every term that a zero multiplies.
        terms = [function(tuple(float(i == j) for i in range(size))) for j in range(size)]
        return tuple(sum(parts[1:], parts[0]) for parts in zip(*terms, strict=True))
    stacked = jax.vmap(lambda unit: function(unflatten(unit, shapes)))(jnp.eye(size, dtype=jnp.float32))
    return tuple(part.sum(axis=0) for part in stacked)
