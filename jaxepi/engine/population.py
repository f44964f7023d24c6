"""Measures how fast a linearisation grows, on islands of paths that are renormalised and resampled as they run.

Rare paths carry E|X|^p, and a plain average misses them. Two devices bring them in, and both leave the mean unbiased:
the noise is tilted towards growth (Girsanov), and each island is resampled by the weight that remains.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi import cache
from jaxepi.engine import noise
from jaxepi.engine.matrices import Matrices
from jaxepi.engine.mesh import Plan
from jaxepi.engine.rows import row_by_row
from jaxepi.engine.stepper import Paths, Stepper, Tick, across, in_blocks, take_paths
from jaxepi.engine.tangent import Tangent
from jaxepi.model.sets import Columns, unpack
from jaxepi.model.system import Array, State, flatten, unflatten

WINDOWS = 24
"""Growth is reported for each of this many equal parts of the run."""
BLOCK = 8


@dataclass(frozen=True)
class Population:
    """What the program is compiled for. A lane, its unit of work, holds `islands` islands of `size` paths."""

    tangent: Tangent | Matrices
    plan: Plan
    columns: Columns
    islands: int
    size: int


class Lane(NamedTuple):
    """The numbers of one lane.

    Attributes:
        row: The values, with the base state.
        power: The moment p, or 0 for the almost-sure exponent.
        dt: The step.
        halves: Whether each step is half of one that a lane without `halves` takes, on the same Brownian path.
        window: The length of a window.
        span: The steps between renormalisations.
        memory: What the history counts for in the norm, beside the present.
        conserved: Orthonormal columns, padded with zeros, along which perturbations are removed.
        scatter: The relative size of the random displacement of the base's start.
        seed: The seed.
        serial: A number that gives the lane its own paths.
    """

    row: Array
    power: Array
    dt: Array
    halves: Array
    window: Array
    span: Array
    memory: Array
    conserved: Array
    scatter: Array
    seed: Array
    serial: Array


class Growth(NamedTuple):
    """(WINDOWS, islands) The mean of log |X|, or the log of the mean of |X|^p, gained in each window, and two alarms.

    `lost` counts the paths that blew up and were replaced. `diversity` is the lowest effective share of an island.
    """

    gained: Array
    lost: Array
    diversity: Array


class _Run:
    def __init__(self, population: Population, lane: Lane) -> None:
        self.population, self.lane, self.system = population, lane, population.tangent.system
        self.stepper = Stepper(self.system, population.plan, unpack(population.columns, lane.row), lane.dt)
        self.first = len(population.tangent.moving)
        self.width = population.islands * population.size
        self.pairs = lane.serial * (self.width // 4) + jnp.arange(self.width // 4)

    def mirrored(self, z: Array) -> Array:
        """Each island's second half takes the first half's noise with the other sign, to cancel its linear effect."""
        halves = z.astype(float).reshape(*z.shape[:-1], self.population.islands, 1, -1)
        return (halves * np.array([[1.0], [-1.0]])).reshape(*z.shape[:-1], -1)

    def start(self) -> Paths:
        y, ring = self.stepper.start(self.width)
        z = noise.draw(noise.fast_normals, self.system.shapes, self.lane.seed, self.pairs, jnp.zeros(1), noise.START)
        spreads = [self.lane.scatter] * self.first + [0.5] * (len(z) - self.first)
        factors = [1 + spread * self.mirrored(part[0]) for spread, part in zip(spreads, z, strict=True)]
        return Paths(tuple(map(jnp.multiply, y, factors)), {v: buffer * factors[v] for v, buffer in ring.items()})

    def normals(self, steps: Array) -> State:
        lane = self.lane
        whole = jnp.where(lane.halves, steps // 2, steps)
        own, other = (self.stepper.normals(lane.seed, self.pairs, whole, family) for family in (0, noise.SECOND_HALF))
        share, sign = jnp.where(lane.halves, 0.5**0.5, 1), jnp.where(lane.halves, 1 - 2 * (steps % 2), 0)
        return tuple(
            self.mirrored(share * (a + sign.reshape(-1, *[1] * (a.ndim - 1)) * b))
            for a, b in zip(own, other, strict=True)
        )

    def present(self, y: State) -> Array:
        return sum(_per_path(part**2) for part in y[self.first :])

    def remembered(self, ring: dict[int, Array]) -> Array:
        past = (_per_path(buffer**2) / len(buffer) for v, buffer in ring.items() if v >= self.first)
        return self.lane.memory * sum(past, jnp.zeros(self.width))

    def tilt(self, paths: Paths, tick: Tick, remembered: Array) -> State:
        """The shift of each normal that follows the gradient of |X|^p."""

        def gradient(y: State, lagged: State) -> State:
            def pushed(dw: State) -> Array:
                change = self.system.noise(tick.t, y, lagged, self.stepper.values, dw)
                return sum(jnp.sum(a * b) for a, b in zip(y[self.first :], change[self.first :], strict=True))

            return jax.grad(pushed)(tuple(jnp.zeros(shape) for shape in self.system.brownians))

        factor = self.lane.power * tick.root / (self.present(paths.y) + remembered)
        gradients = across(gradient)(paths.y, self.stepper.lagged(paths, tick))
        return tuple(jnp.clip(factor * part, -1, 1) for part in gradients)

    def advance(self, paths: Paths, first: Array, last: Array, remembered: Array) -> tuple[Paths, Array]:
        """Steps from node `first` to node `last`, and returns the log of the likelihood ratio of the tilt."""

        def inputs(steps: Array) -> tuple[Tick, State]:
            return self.stepper.ticks(steps), self.normals(steps)

        def step(carry: tuple[Paths, Array], tick: Tick, z: State) -> tuple[Paths, Array]:
            paths, ratio = carry
            shifts = self.tilt(paths, tick, remembered) if z else ()
            ratio -= sum(_per_path(shift * (part + shift / 2)) for shift, part in zip(shifts, z, strict=True))
            return self.stepper.advance(paths, tick, tuple(map(jnp.add, z, shifts)))[0], ratio

        return in_blocks(inputs, step, first, last, BLOCK, (paths, jnp.zeros(self.width)))

    def renormalised(self, paths: Paths) -> tuple[Paths, Array, Array]:
        """The paths with perturbations of norm 1, the log of the norm that they had, and the history's share of it."""
        y, ring = paths
        if self.lane.conserved.shape[-1]:
            vectors = across(flatten)(y[self.first :])
            vectors -= self.lane.conserved @ (self.lane.conserved.T @ vectors)
            y = y[: self.first] + across(lambda vector: unflatten(vector, self.system.shapes[self.first :]))(vectors)
        remembered = self.remembered(ring)
        square = self.present(y) + remembered
        factor = lax.rsqrt(square)
        y = tuple(part * factor if v >= self.first else part for v, part in enumerate(y))
        ring = {v: buffer * factor if v >= self.first else buffer for v, buffer in ring.items()}
        return Paths(y, ring), jnp.log(square) / 2, remembered / square

    def resampled(self, items: Any, weights: Array, node: Array) -> Any:
        """Systematic resampling within each island, by counting offspring, which needs no search."""
        islands, size = weights.shape
        keys = (self.lane.serial * islands + jnp.arange(islands)).astype(jnp.uint32)
        bits = noise.threefry(self.lane.seed.astype(jnp.uint32), noise.RESAMPLING, keys, node.astype(jnp.uint32))[0]
        edges = jnp.cumsum(weights, axis=1)
        ends = jnp.clip(jnp.floor(size * edges / edges[:, -1:] + 0.999999 * noise.uniform(bits)[:, None]), 0, size)
        marks = jnp.zeros((islands, size + 1), jnp.int32).at[jnp.arange(islands)[:, None], ends.astype(int)].add(1)
        parents = jnp.minimum(jnp.cumsum(marks[:, :size], axis=1), size - 1) + size * jnp.arange(islands)[:, None]
        return take_paths(items, parents.ravel())

    def round(self, carry: Any, target: Array) -> Any:
        node, (paths, remembered), growth = carry
        last, power = jnp.minimum(node + self.lane.span, target), self.lane.power
        paths, ratio = self.advance(paths, node, last, remembered)
        paths, log_norm, remembered = self.renormalised(paths)

        gain = jnp.where(power == 0, log_norm, power * log_norm + ratio)
        sound = jnp.isfinite(gain + sum(_per_path(part**2) for part in paths.y[: self.first]))
        gain, sound = (part.reshape(self.population.islands, -1) for part in (jnp.where(sound, gain, 0), sound))
        top = jnp.where(sound, gain, -jnp.inf).max(axis=1)
        weights = jnp.where(sound, jnp.where(power == 0, 1, jnp.exp(gain - top[:, None])), 0)
        total = weights.sum(axis=1)
        gained = jnp.where(power == 0, gain.sum(axis=1) / total, top + jnp.log(total / sound.sum(axis=1)))
        diversity = (total**2 / (weights**2).sum(axis=1)).mean() / self.population.size
        state = lax.cond(
            (power != 0) | ~sound.all(),
            lambda items: self.resampled(items, weights, last),
            lambda items: items,
            (paths, remembered),
        )
        growth = Growth(growth.gained + gained, growth.lost + (~sound).sum(), jnp.minimum(growth.diversity, diversity))
        return last, state, growth


def _per_path(array: Array) -> Array:
    return array.sum(axis=tuple(range(array.ndim - 1)))


def run_lane(population: Population, lane: Lane) -> Growth:
    """Runs one lane."""
    run = _Run(population, lane)

    def window(carry: Any, index: Array) -> tuple[Any, Growth]:
        target = run.stepper.mesh.step_at(index * lane.window)
        nothing = Growth(jnp.zeros(population.islands), jnp.zeros((), int), jnp.ones(()))
        node, state, growth = lax.while_loop(lambda c: c[0] < target, lambda c: run.round(c, target), (*carry, nothing))
        return (node, state), growth

    paths, _, remembered = run.renormalised(run.start())
    growth = lax.scan(window, (jnp.zeros((), int), (paths, remembered)), 1 + jnp.arange(WINDOWS))[1]
    return Growth(growth.gained, growth.lost.sum(), growth.diversity.min())


@functools.lru_cache(maxsize=64)
def compiled_lanes(population: Population, devices: tuple[Any, ...]) -> Any:
    """The program that runs lanes, for `in_batches`."""
    run = cache.remembered(functools.partial(run_lane, population))
    return row_by_row(lambda lane, _: run(lane), devices)
