"""Local analysis: a model's equations and their derivatives at many points at once, as NumPy arrays.

Searches run in NumPy around these few small programs, which costs far less compile time than compiling each search.
Shapes are written with B for the sets of values, n for the scalars of the state, and z for the entries of a point,
which are the n scalars followed by the delayed values that the equations read.
"""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxepi import cache, runtime
from jaxepi.engine.arrays import count, unflatten
from jaxepi.engine.laws import SMOOTH
from jaxepi.engine.values import Sets
from jaxepi.errors import InputError
from jaxepi.model.equations import Equations
from jaxepi.theory.linear import Linear
from jaxepi.theory.pointwise import Drift, Lengths, Noise, Pointwise, Shocks, Start

Times = float | np.ndarray
"""One time for all the sets, or (B,) one for each."""

LARGEST = 2500
"""The most scalars in a state that is linearised."""
EMPTY = 1e-9
"""A compartment below this share of the size that it is compared with counts as empty."""
SMALLEST_SCALE = 1e-3
"""A state is judged at no less than this share of its start's size, since no relative tolerance can be met at zero."""
_MOST_ENTRIES = 3e8
"""The largest array of derivatives, which takes 2.4 GB."""
_SMALL = 16
"""With up to this many scalars, compiling a program takes longer than all its calls."""
_FEW_DERIVATIVES = 256
"""With up to this many, all derivatives of the noise take less time than compiling a program without them."""
_BATCHES = (_SMALL, 128), (64, 8), (np.inf, 1)
"""The points in a call, for states of up to each size."""


class Local(Pointwise):
    """Evaluates one model at many points. Every method takes sets of values and arrays with one row for each set."""

    def __init__(self, equations: Equations) -> None:
        super().__init__(equations)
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
        read = {name for traits in equations.structure.traits.values() for name in traits.names}
        idle = (self.declared.index(name) for name in self.declared.names if name not in read)
        self.unread = np.isin(np.arange(self.size), self.entries(idle)) & ~self.infected
        """The uninfected scalars that no function reads, such as a count of deaths."""
        self.unread &= self.declared.axis.entry is None and not self.declared.axis.diffuses
        self._programs: dict[Callable[..., Any], Any] = {}
        self._last_at_zero: tuple[object, Start[np.ndarray]] | None = None
        cache.derive(self, equations, "local")

    def entries(self, compartments: Iterable[int]) -> np.ndarray:
        """The places of some compartments' scalars in the state."""
        return (np.array(list(compartments), int)[:, None] * self.cells + np.arange(self.cells)).ravel()

    def steady(self, x: np.ndarray) -> np.ndarray:
        """The point at which the state has always been x."""
        return x[..., self.origin]

    def by_delay(self, jacobian: np.ndarray) -> np.ndarray:
        """A derivative (..., n, z) as one square matrix for each delay, (..., delays, n, n)."""
        stacked = np.zeros((*jacobian.shape[:-2], 1 + self.delay_count, self.size, self.size))
        stacked[..., 0, :, :] = jacobian[..., : self.size]
        for k in range(1, 1 + self.delay_count):
            stacked[..., k, :, :][..., self.origin[self.delay == k]] = jacobian[..., self.delay == k]
        return stacked

    def summed(self, jacobian: np.ndarray) -> np.ndarray:
        """A derivative (..., z) with respect to a state that is constant in time, (..., n)."""
        total = jacobian[..., : self.size].copy()
        for place, read in enumerate(self.system.reads):
            start = self.size + place * self.cells
            first = read.variable * self.cells
            total[..., first : first + self.cells] += jacobian[..., start : start + self.cells]
        return total

    def linears(self, sets: Sets, t: Times, z: np.ndarray, *, noise: bool = False) -> list[Linear]:
        """The linearisation at each point."""
        if noise and self.equations.random:
            return self.linears_from(sets, *self.noise(sets, t, z)[1:])
        drift = self.drift(sets, t, z).jacobian
        return self.linears_from(sets, np.zeros((len(z), 0, *drift.shape[1:])), drift)

    def linears_from(self, sets: Sets, noise: np.ndarray, drift: np.ndarray) -> list[Linear]:
        """The linearisations with these derivatives of the noise and of the drift."""
        delays = np.pad(self.delays(sets), ((0, 0), (1, 0)))
        return list(map(Linear, delays, self.by_delay(drift), self.by_delay(noise)))

    def check_size(self) -> None:
        """Refuses a state that is too large to be linearised."""
        if self.size > LARGEST:
            raise InputError(
                f"the theory takes up to {LARGEST:,} unknowns, and the model has {self.size:,}. Use fewer cells"
            )

    def drift(self, sets: Sets, t: Times, z: np.ndarray) -> Drift[np.ndarray]:
        """The drift without noise, and its derivatives."""
        self.check_size()
        return self.map(Local.drift_at, sets, t, z)

    def change(self, sets: Sets, t: Times, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `value` and `gross` of `drift`. A large model is spared the derivatives."""
        return self.map(Local.change_at, sets, t, z) if self.size > _SMALL else self.drift(sets, t, z)[::2]

    def reaction(self, sets: Sets, t: Times, z: np.ndarray) -> np.ndarray:
        """The drift without diffusion."""
        return self.map(Local.reaction_at, sets, t, z)

    def slopes_of_flows(self, sets: Sets, t: Times, z: np.ndarray) -> np.ndarray:
        """(B, flows, cells, z) The derivative of each flow's rate."""
        return self.map(Local.slopes_of_flows_at, sets, t, z)

    def noise(self, sets: Sets, t: Times, z: np.ndarray) -> Noise[np.ndarray]:
        """The noise and its derivatives."""
        entries = count(self.equations.system().brownians) * self.size * len(self.origin)
        if entries > _MOST_ENTRIES:
            raise InputError("the model is too large to linearise its noise. Use a coarser axis, or shared noise")
        return self.map(Local.noise_at, sets, t, z)

    def amplitudes(self, sets: Sets, t: Times, z: np.ndarray) -> np.ndarray:
        """The `value` of `noise`. A large model is spared the derivatives."""
        return (
            self.map(Local.amplitudes_at, sets, t, z) if self.size > _FEW_DERIVATIVES else self.noise(sets, t, z).value
        )

    @functools.cached_property
    def firings(self) -> dict[str, slice]:
        """For each clock, its nodes among those of `shocks`."""
        like = self.equations.structure.blank_values
        counts = [len(jax.eval_shape(clock.nodes, like)[0]) for clock in self._clocks]
        edges = itertools.pairwise(itertools.accumulate(counts, initial=0))
        return {clock.name: slice(*ends) for clock, ends in zip(self._clocks, edges, strict=True)}

    def shocks(self, sets: Sets, t: Times, z: np.ndarray) -> Shocks[np.ndarray]:
        """The random pulses and their derivatives."""
        if not self._clocks:
            return Shocks(*(np.zeros((len(z), 0, *[self.size] * depth)) for depth in (1, 2, 0)))
        if len(z) * SMOOTH * len(self._clocks) * self.size**2 > _MOST_ENTRIES:
            raise InputError("the model is too large to linearise its random pulses. Use a coarser axis")
        return self.map(Local.shocks_at, sets, t, z[:, : self.size])

    def jump(self, sets: Sets, t: Times, x: np.ndarray, fires: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The change that the pulses marked in `fires` make, and its derivative."""
        return self.map(Local.jump_at, sets, t, x, fires)

    def start(self, sets: Sets) -> np.ndarray:
        """The state at t = 0."""
        return self._at_zero(sets).state

    def past(self, sets: Sets, t: Times) -> np.ndarray:
        """The history at a time t < 0."""
        return self.map(Local.start_at, sets, t).past

    def delays(self, sets: Sets) -> np.ndarray:
        """The delays, with a distribution as the nodes of its rule."""
        return self._at_zero(sets).delays

    def lengths(self, sets: Sets) -> Lengths[np.ndarray]:
        """The delays, for choosing a step and a horizon."""
        return self._at_zero(sets).lengths

    def _at_zero(self, sets: Sets) -> Start[np.ndarray]:
        """A run asks for several of these parts in turn, so the last answer is kept. Callers get their own copy."""
        key = sets.columns, sets.rows.shape, np.asarray(sets.rows, float).tobytes()
        if (last := self._last_at_zero) is None or last[0] != key:
            last = self._last_at_zero = key, self.map(Local.start_at, sets, 0.0)
        return jax.tree.map(np.copy, last[1])

    def map(self, function: Callable[..., Any], sets: Sets, t: Times, *arrays: np.ndarray) -> Any:
        """`function(local, values, t, *rows)` for each set, in batches of one size so that it compiles once."""
        small = self.size <= _SMALL
        if function not in self._programs:
            device = runtime.host_devices()[0]
            each = cache.remembered(functools.partial(_each_row, self, function), device)
            self._programs[function] = runtime.compiled(each, device, unoptimised=small)
        program = self._programs[function]
        batch = next(rows for size, rows in _BATCHES if self.size <= size)
        inputs = [np.broadcast_to(np.asarray(t, float), len(sets)), *arrays]
        if not len(sets):
            blanks = jax.tree.map(lambda part: np.zeros((batch, *part.shape[1:]), part.dtype), [sets, *inputs])
            shapes = program.eval_shape(*blanks)
            return jax.tree.map(lambda part: np.zeros((0, *part.shape[1:])), shapes)
        # The last set is repeated to fill the last batch.
        rows = np.minimum(np.arange(-(-len(sets) // batch) * batch), len(sets) - 1).reshape(-1, batch)
        results = [program(sets.take(chosen), *(part[chosen] for part in inputs)) for chosen in rows]
        return jax.tree.map(lambda *parts: np.concatenate([*map(np.asarray, parts)])[: len(sets)], *results)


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
