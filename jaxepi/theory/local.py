"""A model's equations and their derivatives at many points at once: the theory's only contact with JAX.

Searches run in NumPy around these few small programs, which costs far less compile time than compiling each search.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi import cache, runtime
from jaxepi.engine.arrays import State, Tree, Vector, count, flatten, unflatten
from jaxepi.engine.drivers.driver import SIZE
from jaxepi.engine.drivers.poisson import PoissonClock
from jaxepi.engine.flows import net
from jaxepi.engine.laws import SMOOTH
from jaxepi.engine.structure.kinks import one_sided_jvp
from jaxepi.engine.values import Sets, Values
from jaxepi.errors import InputError
from jaxepi.model.equations import Equations
from jaxepi.theory.linear import Linear

LARGEST = 2500
"""The most scalars in a state that is linearised."""
EMPTY = 1e-9
"""A compartment below this share of the size that it is compared with counts as empty."""
_MOST_ENTRIES = 3e8
_SMALL = 16
"""With up to this many scalars, compiling a program takes longer than all its calls."""
_BATCHES = (_SMALL, 128), (64, 8), (np.inf, 1)
"""The points in a call, for states of up to each size."""


class Drift(NamedTuple, Generic[Vector]):
    """The noise-free equations at B points. A point z holds the n scalars of the state, and then the delayed ones.

    Attributes:
        value: (B, n) The drift.
        jacobian: (B, n, z) Its derivative.
        gross: (B, n) The sum of the sizes of the flows that make it, which is the scale of its rounding error.
        infection: (B, n, z) The part of the derivative that new infections add to their targets, and that flows
            which follow them after a delay move on.
    """

    value: Vector
    jacobian: Vector
    gross: Vector
    infection: Vector


class Noise(NamedTuple, Generic[Vector]):
    """The noise (B, motions, n), its derivative (B, motions, n, z), and the derivative of Itô's drift (B, n, z)."""

    value: Vector
    jacobian: Vector
    drift: Vector


class Shocks(NamedTuple, Generic[Vector]):
    """What the clocks do, at each of M nodes of their sizes. `Local.firings` says which nodes are whose.

    Attributes:
        value: (B, M, n) The change of the state.
        jacobian: (B, M, n, n) Its derivative.
        rates: (B, M) How often each happens in unit time.
    """

    value: Vector
    jacobian: Vector
    rates: Vector


class Lengths(NamedTuple, Generic[Vector]):
    """The delays, as the runs of whole paths meet them.

    Attributes:
        lags: (B, lags) Those that are read from the history.
        spans: (B, delays) How far back most of each delay lies, with a distribution as one delay.
        memory: (B,) The rate of the fastest memory, or 0.
    """

    lags: Vector
    spans: Vector
    memory: Vector


class Local:
    """Evaluates one model. Every method takes sets of values and arrays with one row for each set."""

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.declared = equations.declared
        self.system = equations.system(noise=False)
        self.size = self.system.size
        self.cells = self.size // len(self.declared.names)
        reads = self.system.reads
        self.delay_count = sum(delay.points for delay in self.system.delays)
        self.origin = np.concatenate([np.arange(self.size), *(self.entries([read.variable]) for read in reads)])
        """For each entry of a point, the scalar of the state that it is a value of."""
        self.delay = np.concatenate(
            [np.zeros(self.size, int), *(np.full(self.cells, 1 + read.delay) for read in reads)]
        )
        """For each entry of a point, 0 for the present, or 1 + the index of its delay."""
        self.infected = np.isin(np.arange(self.size), self.entries(map(self.declared.index, self.declared.infected)))
        self.infected_compartments = self.infected[:: self.cells]
        """Which compartments are infected. `infected` has an entry for each scalar."""
        read = {name for own in equations.structure.traits.values() for name in own.names}
        idle = (self.declared.index(name) for name in self.declared.names if name not in read)
        self.unread = np.isin(np.arange(self.size), self.entries(idle)) & ~self.infected
        """The uninfected scalars that no function reads, such as a count of deaths."""
        self.unread &= self.declared.axis.entry is None and not self.declared.axis.diffuses
        self._programs: dict[Any, Any] = {}
        cache.derive(self, equations, "local")

    def entries(self, compartments: Any) -> np.ndarray:
        """The places of some compartments' scalars in the state."""
        return (np.array(list(compartments), int)[:, None] * self.cells + np.arange(self.cells)).ravel()

    def steady(self, x: np.ndarray) -> np.ndarray:
        """The point at which the state has always been x."""
        return x[..., self.origin]

    def by_delay(self, jacobian: np.ndarray) -> np.ndarray:
        """A derivative (..., n, z) as one square matrix for each delay, (..., delays, n, n)."""
        stacked = np.zeros((*jacobian.shape[:-2], 1 + self.delay_count, self.size, self.size))
        for k in range(1 + self.delay_count):
            stacked[..., k, :, :][..., self.origin[self.delay == k]] = jacobian[..., self.delay == k]
        return stacked

    def summed(self, jacobian: np.ndarray) -> np.ndarray:
        """A derivative (..., z) with respect to a state that is constant in time, (..., n)."""
        total = jacobian[..., : self.size].copy()
        for place, read in enumerate(self.system.reads):
            start, first = self.size + place * self.cells, read.variable * self.cells
            total[..., first : first + self.cells] += jacobian[..., start : start + self.cells]
        return total

    def linears(self, sets: Sets, t: Any, z: np.ndarray, *, noise: bool = False) -> list[Linear]:
        """The linearisation at each point."""
        if noise and self.equations.random:
            _, spread, drift = self.noise(sets, t, z)
        else:
            drift = self.drift(sets, t, z).jacobian
            spread = np.zeros((len(z), 0, *drift.shape[1:]))
        delays = np.pad(self.delays(sets), ((0, 0), (1, 0)))
        return list(map(Linear, delays, self.by_delay(drift), self.by_delay(spread)))

    def check_size(self) -> None:
        """Refuses a state that is too large to be linearised."""
        if self.size > LARGEST:
            raise InputError(
                f"the theory takes up to {LARGEST:,} unknowns, and the model has {self.size:,}. Use fewer cells"
            )

    def drift(self, sets: Sets, t: Any, z: np.ndarray) -> Drift[np.ndarray]:
        """The drift without noise, and its derivatives."""
        self.check_size()
        return self.map(Local._drift, sets, t, z)

    def change(self, sets: Sets, t: Any, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `value` and `gross` of `drift`. A large model is spared the derivatives."""
        return self.map(Local._change, sets, t, z) if self.size > _SMALL else self.drift(sets, t, z)[::2]

    def reaction(self, sets: Sets, t: Any, z: np.ndarray) -> np.ndarray:
        """The drift without diffusion."""
        return self.map(Local._reaction, sets, t, z)

    def slopes_of_flows(self, sets: Sets, t: Any, z: np.ndarray) -> np.ndarray:
        """(B, flows, cells, z) The derivative of each flow's rate."""
        return self.map(Local._slopes_of_flows, sets, t, z)

    def noise(self, sets: Sets, t: Any, z: np.ndarray) -> Noise[np.ndarray]:
        """The noise and its derivatives."""
        entries = count(self.equations.system().brownians) * self.size * len(self.origin)
        if entries > _MOST_ENTRIES:
            raise InputError("the model is too large to linearise its noise. Use a coarser axis, or shared noise")
        return self.map(Local._noise, sets, t, z)

    @functools.cached_property
    def firings(self) -> dict[str, slice]:
        """For each clock, its nodes among those of `shocks`."""
        like = self.equations.structure.blank_values
        counts = [len(jax.eval_shape(clock.nodes, like)[0]) for clock in self._clocks]
        edges = itertools.pairwise(itertools.accumulate(counts, initial=0))
        return {clock.name: slice(*ends) for clock, ends in zip(self._clocks, edges, strict=True)}

    @property
    def _clocks(self) -> list[PoissonClock]:
        return [driver for driver in self.equations.system().chances if isinstance(driver, PoissonClock)]

    def shocks(self, sets: Sets, t: Any, z: np.ndarray) -> Shocks[np.ndarray]:
        """The random pulses and their derivatives."""
        if not self._clocks:
            return Shocks(*(np.zeros((len(z), 0, *[self.size] * depth)) for depth in (1, 2, 0)))
        if len(z) * SMOOTH * len(self._clocks) * self.size**2 > _MOST_ENTRIES:
            raise InputError("the model is too large to linearise its random pulses. Use a coarser axis")
        return self.map(Local._shocks, sets, t, z[:, : self.size])

    def jump(self, sets: Sets, t: Any, x: np.ndarray, fires: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The change that the pulses marked in `fires` make, and its derivative."""
        return self.map(Local._jump, sets, t, x, fires)

    def start(self, sets: Sets) -> np.ndarray:
        """The state at t = 0."""
        return self.map(Local._start, sets, 0.0)[0]

    def past(self, sets: Sets, t: Any) -> np.ndarray:
        """The history at a time t < 0."""
        return self.map(Local._start, sets, t)[1]

    def delays(self, sets: Sets) -> np.ndarray:
        """The delays, with a distribution as the nodes of its rule."""
        return self.map(Local._start, sets, 0.0)[2]

    def lengths(self, sets: Sets) -> Lengths[np.ndarray]:
        """The delays, for choosing a step and a horizon."""
        return self.map(Local._start, sets, 0.0)[3]

    def map(self, function: Callable[..., Any], sets: Sets, t: Any, *arrays: np.ndarray) -> Any:
        """`function(local, values, t, *rows)` for each set, in batches of one size so that it compiles once."""
        small = self.size <= _SMALL
        if function not in self._programs:
            device = runtime.host_devices()[0]
            each = cache.remembered(functools.partial(_each_row, self, function), device)
            self._programs[function] = runtime.compiled(each, device, brief=small)
        program = self._programs[function]
        batch = next(rows for size, rows in _BATCHES if self.size <= size)
        inputs = [np.broadcast_to(np.asarray(t, float), len(sets)), *arrays]
        if not len(sets):
            blanks = jax.tree.map(lambda part: np.zeros((batch, *part.shape[1:]), part.dtype), [sets, *inputs])
            shapes = program.eval_shape(*blanks)
            return jax.tree.map(lambda part: np.zeros((0, *part.shape[1:])), shapes)
        rows = np.minimum(np.arange(-(-len(sets) // batch) * batch), len(sets) - 1).reshape(-1, batch)
        results = [program(sets.take(chosen), *(part[chosen] for part in inputs)) for chosen in rows]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(sets)], *results)

    def split(self, z: Vector) -> tuple[tuple[Vector, ...], tuple[Vector, ...]]:
        """The state and the delayed values in one point."""
        shapes = self.system.shapes
        parts = unflatten(z, shapes + tuple(shapes[read.variable] for read in self.system.reads))
        return parts[: len(shapes)], parts[len(shapes) :]

    def _drift(self, values: Values, t: Array, z: Array) -> Drift[Array]:
        flows = self.system.flows
        shapes = self.system.shapes

        def parts(y: State, lagged: State) -> tuple[Array, Array, Array]:
            rates = [(flow, flow.rate(t, y, lagged, values)) for flow in flows]
            new = net(((flow.route, rate) for flow, rate in rates if flow.infects), shapes, float, losses=0)
            later = net(((flow.route, rate) for flow, rate in rates if flow.follows), shapes, float)
            gross = net(((flow.route, jnp.abs(rate)) for flow, rate in rates), shapes, float, losses=1)
            value = flatten(self.system.drift(t, y, lagged, values)) + self._diffusion(y, values)
            return value, flatten(new) + flatten(later), lax.stop_gradient(flatten(gross))

        (value, _, gross), (jacobian, infection, _) = self._linearised(parts, *self.split(z))
        return Drift(value, jacobian, jnp.maximum(jnp.abs(gross), jnp.abs(value)), infection)

    def _linearised(self, function: Callable[[State, State], Tree], y: State, lagged: State) -> tuple[Tree, Tree]:
        """A function's value, and its derivative along a last axis. At a kink it is the one into the feasible side."""
        jvp: Callable[..., tuple[Tree, Tree]] = one_sided_jvp if self.system.kinked else jax.jvp
        shapes = tuple(part.shape for part in (*y, *lagged))

        def along(way: Array) -> tuple[Tree, Tree]:
            parts = unflatten(way, shapes)
            return jvp(function, (y, lagged), (parts[: len(y)], parts[len(y) :]))

        return jax.vmap(along, out_axes=(None, -1))(jnp.eye(count(shapes)))

    def rates(self, values: Values, t: Array, y: State, lagged: State) -> Array:
        """Inside a program: (flows, cells) the rate of each flow."""
        each = (flow.rate(t, y, lagged, values) for flow in self.system.flows)
        return jnp.stack([jnp.broadcast_to(rate, self.declared.axis.shape).ravel() for rate in each])

    def _slopes_of_flows(self, values: Values, t: Array, z: Array) -> Array:
        return self._linearised(functools.partial(self.rates, values, t), *self.split(z))[1]

    def _reaction(self, values: Values, t: Array, z: Array) -> Array:
        return flatten(self.system.drift(t, *self.split(z), values))

    def _change(self, values: Values, t: Array, z: Array) -> tuple[Array, Array]:
        return self._drift(values, t, z)[::2]

    def _diffusion(self, y: State, values: Values) -> Array | float:
        """The engine takes diffusion apart from the drift, and the theory needs their sum."""
        axis, p = self.declared.axis, self.declared.parameter_view(values)
        if not axis.diffuses:
            return 0.0
        return flatten(tuple(axis.diffusion(name, part, p) for name, part in zip(self.declared.names, y, strict=True)))

    def _noise(self, values: Values, t: Array, z: Array) -> Noise[Array]:
        system = self.equations.system()

        def parts(y: State, lagged: State) -> tuple[Array, Array]:
            def column(unit: Array) -> Array:
                return flatten(system.noise(t, y, lagged, values, unflatten(unit, system.brownians)))

            drift = flatten(system.drift(t, y, lagged, values)) + self._diffusion(y, values)
            motions = count(system.brownians)
            return jax.vmap(column)(jnp.eye(motions)) if motions else jnp.zeros((0, self.size)), drift

        (value, _), (jacobian, drift) = self._linearised(parts, *self.split(z))
        return Noise(value, jacobian, drift)

    def _jump(self, values: Values, t: Array, x: Array, fires: Array) -> tuple[Array, Array]:
        def change(y: State, _: State) -> Array:
            return flatten(self.system.jump(t, y, values, fires))

        return self._linearised(change, unflatten(x, self.system.shapes), ())

    def _shocks(self, values: Values, t: Array, x: Array) -> Shocks[Array]:
        def of_clock(clock: PoissonClock) -> Shocks[Array]:
            def at_size(size: Array) -> tuple[Array, Array]:
                def change(y: State, _: State) -> Array:
                    return flatten(self.equations.system().shocks[clock.name](t, y, {**values, SIZE: size}))

                return self._linearised(change, unflatten(x, self.system.shapes), ())

            sizes, shares = clock.nodes(values)
            return Shocks(*jax.vmap(at_size)(sizes), clock.rate(values) * shares)

        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *map(of_clock, self._clocks))

    def _start(self, values: Values, t: Array) -> tuple[Array, Array, Array, Lengths[Array]]:
        system = self.system
        stepped = self.equations.stepped.delayed
        lengths = Lengths(
            lags=jnp.array([lag for delay in stepped.delays for lag in delay.lags(values)], float),
            spans=jnp.array([delay.span(values) for delay in system.delays], float),
            memory=jnp.array([memory.rate(values) for memory in stepped.memories], float).max(initial=0),
        )
        lags = jnp.array(system.lags(values), float)
        return flatten(system.initial(values)), flatten(system.past(t, values)), lags, lengths


def _each_row(local: Local, function: Callable[..., Any], sets: Sets, *inputs: Array) -> Any:
    return jax.vmap(lambda one, *rest: function(local, one.named(), *rest))(sets, *inputs)


@functools.lru_cache(maxsize=64)
def local_of(equations: Equations) -> Local:
    """The one Local of a model, which keeps its compiled programs."""
    return Local(equations)


def starting_from(local: Local, one: Sets, x: np.ndarray) -> Sets:
    """One set of values, with the state x as its start."""
    return Sets.of(one.values(0) | dict(zip(local.declared.names, unflatten(x, local.system.shapes), strict=True)))


def totals_of(local: Local, x: np.ndarray) -> dict[str, float]:
    """Each compartment of one state, summed over any axis."""
    totals = x.reshape(-1, local.cells) @ local.declared.axis.weights.ravel()
    return dict(zip(local.declared.names, map(float, totals), strict=True))


def scale_of(x: np.ndarray) -> np.ndarray:
    """The size of each state, or 1 for a state of zeros, with a last axis of length 1."""
    size = np.abs(x).max(axis=-1, keepdims=True)
    return np.where(size > 0, size, 1.0)
