"""A model's equations and their derivatives at many points at once: the theory's only contact with JAX.

Searches run in NumPy around these few small programs, which costs far less compile time than compiling each search.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi import cache, runtime
from jaxepi.errors import InputError
from jaxepi.model.equations import Equations
from jaxepi.model.sets import Columns, Sets, unpack
from jaxepi.model.system import Array, State, Values, count, flatten, unflatten
from jaxepi.theory.linear import Linear

LARGEST = 2500
"""The most scalars in a state that is linearised."""
_MOST_ENTRIES = 3e8


class Drift(NamedTuple):
    """The noise-free equations at B points. A point z holds the n scalars of the state, and then the delayed ones.

    Attributes:
        value: (B, n) The drift.
        jacobian: (B, n, z) Its derivative.
        gross: (B, n) The sum of the sizes of the flows that make it, which is the scale of its rounding error.
        infection: (B, n, z) The part of the derivative that new infections add to their targets.
    """

    value: np.ndarray
    jacobian: np.ndarray
    gross: np.ndarray
    infection: np.ndarray


class Noise(NamedTuple):
    """The noise (B, motions, n), its derivative (B, motions, n, z), and the derivative of Itô's drift (B, n, z)."""

    value: np.ndarray
    jacobian: np.ndarray
    drift: np.ndarray


class Local:
    """Evaluates one model. Every method takes sets of values and arrays with one row for each set."""

    def __init__(self, equations: Equations) -> None:
        self.equations, self.declared = equations, equations.declared
        self.system = equations.system(noise=False)
        self.size = self.system.size
        self.cells = self.size // len(self.declared.names)
        reads = self.system.reads
        self.delay_count = len(equations.structure.origins)
        self.origin = np.concatenate([np.arange(self.size), *(self.entries([read.variable]) for read in reads)])
        """For each entry of a point, the scalar of the state that it is a value of."""
        self.delay = np.concatenate(
            [np.zeros(self.size, int), *(np.full(self.cells, 1 + read.delay) for read in reads)]
        )
        """For each entry of a point, 0 for the present, or 1 + the index of its delay."""
        self.infected = np.isin(np.arange(self.size), self.entries(map(self.declared.index, self.declared.infected)))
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
        """A derivative (..., n, z) with respect to a state that is constant in time, (..., n, n)."""
        total = jacobian[..., : self.size].copy()
        for place, read in enumerate(self.system.reads):
            start, first = self.size + place * self.cells, read.variable * self.cells
            total[..., first : first + self.cells] += jacobian[..., start : start + self.cells]
        return total

    def linears(self, sets: Sets, t: Any, z: np.ndarray, *, noise: bool = False) -> list[Linear]:
        """The linearisation at each point."""
        if noise and self.equations.noisy:
            _, spread, drift = self.noise(sets, t, z)
        else:
            drift = self.drift(sets, t, z).jacobian
            spread = np.zeros((len(z), 0, *drift.shape[1:]))
        delays = np.pad(self.delays(sets), ((0, 0), (1, 0)))
        return list(map(Linear, delays, self.by_delay(drift), self.by_delay(spread)))

    def drift(self, sets: Sets, t: Any, z: np.ndarray) -> Drift:
        """The drift without noise, and its derivatives."""
        if self.size > LARGEST:
            raise InputError(
                f"the theory takes up to {LARGEST:,} unknowns, and the model has {self.size:,}. Use fewer cells"
            )
        return self.map(Local._drift, sets, t, z)

    def change(self, sets: Sets, t: Any, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `value` and `gross` of `drift`. A large model is spared the derivatives."""
        return self.map(Local._change, sets, t, z) if self.size > 16 else self.drift(sets, t, z)[::2]

    def reaction(self, sets: Sets, t: Any, z: np.ndarray) -> np.ndarray:
        """The drift without diffusion."""
        return self.map(Local._reaction, sets, t, z)

    def noise(self, sets: Sets, t: Any, z: np.ndarray) -> Noise:
        """The noise and its derivatives."""
        entries = count(self.equations.system().brownians) * self.size * len(self.origin)
        if entries > _MOST_ENTRIES:
            raise InputError("the model is too large to linearise its noise. Use a coarser axis, or shared noise")
        return self.map(Local._noise, sets, t, z)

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
        """The delays."""
        return self.map(Local._start, sets, 0.0)[2]

    def map(self, function: Callable[..., Any], sets: Sets, t: Any, *arrays: np.ndarray) -> Any:
        """`function(local, values, t, *rows)` for each set, in batches of one size so that it compiles once."""
        if (function, sets.columns) not in self._programs:
            each = functools.partial(_each_row, self, function, sets.columns)
            self._programs[function, sets.columns] = runtime.compiled(cache.remembered(each), brief=self.size <= 16)
        program, batch = self._programs[function, sets.columns], 128 if self.size <= 16 else 8 if self.size <= 64 else 1
        inputs = [sets.rows, np.broadcast_to(np.asarray(t, float), len(sets)), *arrays]
        if not len(sets):
            shapes = program.eval_shape(*(np.zeros((batch, *a.shape[1:]), a.dtype) for a in inputs))
            return jax.tree.map(lambda part: np.zeros((0, *part.shape[1:])), shapes)
        rows = np.minimum(np.arange(-(-len(sets) // batch) * batch), len(sets) - 1).reshape(-1, batch)
        results = [program(*(part[chosen] for part in inputs)) for chosen in rows]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(sets)], *results)

    def split(self, z: Array) -> tuple[State, State]:
        """The state and the delayed values in one point."""
        shapes = self.system.shapes
        parts = unflatten(z, shapes + tuple(shapes[read.variable] for read in self.system.reads))
        return parts[: len(shapes)], parts[len(shapes) :]

    def _drift(self, values: Values, t: Array, z: Array) -> Drift:
        declared, equations = self.declared, self.equations

        def parts(z: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            y, lagged = self.split(z)
            rates = {name: equations.evaluate(("rate", name), t, y, lagged, values) for name in declared.flows}
            infections = [(declared.flows[name], rates[name]) for name in declared.new_infections]
            sizes = [(declared.flows[name], jnp.abs(rate)) for name, rate in rates.items()]
            new, gross = equations.net(infections, float, losses=0), equations.net(sizes, float, losses=1)
            value = flatten(self.system.drift(t, y, lagged, values)) + self._diffusion(y, values)
            return (value, flatten(new)), (value, jnp.maximum(jnp.abs(flatten(gross)), jnp.abs(value)))

        (jacobian, infection), (value, gross) = jax.jacfwd(parts, has_aux=True)(z)
        return Drift(value, jacobian, gross, infection)

    def _reaction(self, values: Values, t: Array, z: Array) -> Array:
        return flatten(self.system.drift(t, *self.split(z), values))

    def _change(self, values: Values, t: Array, z: Array) -> tuple[Array, Array]:
        return self._drift(values, t, z)[::2]

    def _diffusion(self, y: State, values: Values) -> Array:
        """The engine takes diffusion apart from the drift, and the theory needs their sum."""
        axis, p = self.declared.axis, self.declared.parameter_view(values)
        if not axis.diffuses:
            return 0.0
        return flatten(tuple(axis.diffusion(name, part, p) for name, part in zip(self.declared.names, y, strict=True)))

    def _noise(self, values: Values, t: Array, z: Array) -> Noise:
        system = self.equations.system()

        def columns(z: Array) -> Array:
            def column(unit: Array) -> Array:
                return flatten(system.noise(t, *self.split(z), values, unflatten(unit, system.brownians)))

            return jax.vmap(column)(jnp.eye(count(system.brownians)))

        def drift(z: Array) -> Array:
            return flatten(system.drift(t, *self.split(z), values)) + self._diffusion(self.split(z)[0], values)

        return Noise(columns(z), jax.jacfwd(columns)(z), jax.jacfwd(drift)(z))

    def _jump(self, values: Values, t: Array, x: Array, fires: Array) -> tuple[Array, Array]:
        def change(x: Array) -> Array:
            return flatten(self.system.jump(t, unflatten(x, self.system.shapes), values, fires))

        return change(x), jax.jacfwd(change)(x)

    def _start(self, values: Values, t: Array) -> tuple[Array, Array, Array]:
        system = self.system
        return flatten(system.initial(values)), flatten(system.past(t, values)), jnp.array(system.delays(values), float)


def _each_row(local: Local, function: Callable[..., Any], columns: Columns, *inputs: Array) -> Any:
    return jax.vmap(lambda row, *rest: function(local, unpack(columns, row), *rest))(*inputs)


@functools.lru_cache(maxsize=64)
def local_of(equations: Equations) -> Local:
    """The one Local of a model, which keeps its compiled programs."""
    return Local(equations)


def totals_of(local: Local, x: np.ndarray) -> dict[str, float]:
    """Each compartment of one state, summed over any axis."""
    totals = x.reshape(-1, local.cells) @ local.declared.axis.weights.ravel()
    return dict(zip(local.declared.names, map(float, totals), strict=True))


def scale_of(x: np.ndarray) -> np.ndarray:
    """The size of each state, or 1 for a state of zeros, with a last axis of length 1."""
    size = np.abs(x).max(axis=-1, keepdims=True)
    return np.where(size > 0, size, 1.0)
