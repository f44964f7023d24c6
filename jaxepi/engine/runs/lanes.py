"""The runs that measure an exponent. A lane is a tile of islands, and an island is resampled only within itself."""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.engine.drivers.antithetic import Antithetic
from jaxepi.engine.drivers.normals import START
from jaxepi.engine.layout import Layout
from jaxepi.engine.loops.fixed import Loop
from jaxepi.engine.loops.plan import Plan
from jaxepi.engine.loops.stepper import Paths, Stepper
from jaxepi.engine.loops.stops import Stops
from jaxepi.engine.matrices import Matrices
from jaxepi.engine.observers.growth import WINDOWS, Growth, Renormalising
from jaxepi.engine.planner import plans
from jaxepi.engine.runs.rows import RowProgram
from jaxepi.engine.tangent import Tangent
from jaxepi.engine.values import Sets

_PATHS_A_CIPHER = 4
"""One call of the cipher serves a pair of paths, and their two mirror images."""
_PERTURBATION_SCATTER = 0.5
"""Perturbations start at 1, give or take this sd, so that none lies in a subspace that grows slowly."""


@dataclass(frozen=True)
class LaneProgram:
    """What a lane is compiled for. It holds `islands` islands of `size` paths, which is a multiple of four."""

    tangent: Tangent | Matrices
    plan: Plan
    islands: int
    size: int


class Lane(NamedTuple):
    """The numbers of one lane: plain on the host, and arrays in the program.

    Attributes:
        values: A single row, with the base state.
        power: The moment p, or 0 for the almost-sure exponent.
        dt: The step.
        halves: Whether each step is half of one that a lane without `halves` takes, on the same Brownian path.
        window: The length of a window.
        span: The steps between renormalisations.
        history_weight: What the history counts for in the norm, beside the present.
        fading: The rate at which the history counts for less with its age.
        conserved: Orthonormal columns, padded with zeros, along which perturbations are removed.
        scatter: The relative size of the random displacement of the base's start.
        seed: The seed.
        first_island: The number of its first island. With the seed, an island's number decides its paths.
    """

    values: Sets
    power: Any
    dt: Any
    halves: Any
    window: Any
    span: Any
    history_weight: Any
    fading: Any
    conserved: Any
    scatter: Any
    seed: Any
    first_island: Any


def run_lanes(program: LaneProgram, lanes: list[Lane], layout: Layout) -> Growth[np.ndarray]:
    """What each lane measured, along a first axis. The longest go first, so that a call's lanes are alike in length."""
    order = np.argsort([-lane.window / lane.dt for lane in lanes], kind="stable")
    stacked = jax.tree.map(lambda *parts: np.array(parts)[order], *lanes)
    width = program.islands * program.size
    each = plans.rows_a_call(program.tangent.system, program.plan, layout, len(lanes), width)
    growth = _compiled(program, layout)(stacked, (), each, "exponents")
    return jax.tree.map(lambda part: part[np.argsort(order)], growth)


@functools.lru_cache(maxsize=64)
def _compiled(program: LaneProgram, layout: Layout) -> RowProgram:
    tile = program.tangent.system.cells, program.islands * program.size
    return RowProgram(functools.partial(run_lane, program), layout, remember=True, tile=tile)


def run_lane(program: LaneProgram, lane: Lane, _: tuple[()]) -> Growth[jax.Array]:
    """Runs one lane. It stops after every `span` steps of a window, and at the window's end."""
    plan = program.plan
    width = program.islands * program.size
    pairs = lane.first_island * (program.size // _PATHS_A_CIPHER) + jnp.arange(width // _PATHS_A_CIPHER)
    normals = Antithetic(plan.sampler, lane.seed, pairs, width, program.islands, lane.halves, plan.dtype)
    stepper = Stepper(program.tangent.system, plan, lane.values.named(), lane.dt, normals)

    ends = stepper.mesh.step_at(lane.window * jnp.arange(1, WINDOWS + 1))
    starts = jnp.concatenate([jnp.zeros(1, ends.dtype), ends[:-1]])
    rounds = jnp.maximum(1, -((starts - ends).min() // lane.span))

    def node(stop: jax.Array) -> jax.Array:
        window, place = jnp.divmod(stop, rounds)
        return jnp.minimum(starts[window] + (place + 1) * lane.span, ends[window])

    first = len(program.tangent.moving)
    islands = lane.first_island + jnp.arange(program.islands)
    observer = Renormalising(first, lane.power, lane.history_weight, lane.fading, lane.conserved, islands, rounds)
    loop = Loop(stepper, [observer])
    start = observer.renormalised(stepper, _scattered(stepper, first, lane.scatter), jnp.zeros((), int))[0]
    return loop.through(Stops(WINDOWS * rounds, node), loop.start(start)).notes[0].growth


def _scattered(stepper: Stepper, first: int, scatter: jax.Array) -> Paths:
    """The start, with each variable and its history scaled at random."""
    paths = stepper.start()
    z = stepper.normals.draw(stepper.system.shapes, jnp.zeros(1), START)
    sds = [scatter.astype(stepper.plan.dtype)] * first + [_PERTURBATION_SCATTER] * (len(z) - first)
    factors = [1 + sd * part[0] for sd, part in zip(sds, z, strict=True)]
    ring = {v: replace(tape, rows=tape.rows * factors[v]) if v >= 0 else tape for v, tape in paths.ring.items()}
    return paths._replace(y=tuple(map(jnp.multiply, paths.y, factors)), ring=ring)
