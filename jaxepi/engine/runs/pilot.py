"""A few paths at two steps, on the same Brownian paths, so that their difference is the error of the step."""

import functools
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxepi.engine.arrays import Shape, State
from jaxepi.engine.drivers.normals import STEPS, UNIFORMS, Normals, rarer_of
from jaxepi.engine.layout import Layout
from jaxepi.engine.loops.mesh import Mesh
from jaxepi.engine.runs.rows import RowProgram
from jaxepi.engine.runs.tile import Tile, TileInputs, TileProgram, run_tile


@dataclass(frozen=True)
class Coarsened(Normals):
    """The normals of a run on the mesh `coarse`, each of whose steps is one or two of the mesh `fine`.

    Such a step takes the sum of their Brownian increments, and the rarer of their uniform numbers. The meshes have
    the same events.
    """

    coarse: Mesh
    fine: Mesh

    def draw(self, shapes: tuple[Shape, ...], steps: Array, family: int = STEPS) -> State:
        if family not in (STEPS, UNIFORMS):
            return super().draw(shapes, steps, family)
        first = self._fine_node(steps)
        nodes = jnp.minimum(first + jnp.arange(3)[:, None], self._fine_node(steps + 1))
        lengths = jnp.maximum(jnp.diff(self.fine.time(nodes), axis=0), 0)
        drawn = super().draw(shapes, jnp.concatenate([first, first + 1]), family)
        halves = [z.reshape(2, -1, *z.shape[1:]) for z in drawn]
        if family == UNIFORMS:
            return tuple(jnp.where(_along(nodes[2] > nodes[1], u[0]), rarer_of(*u), u[0]) for u in halves)
        shares = jnp.sqrt(lengths / jnp.maximum(lengths.sum(axis=0), jnp.finfo(lengths.dtype).tiny))
        return tuple((_along(shares, z) * z).sum(axis=0) for z in halves)

    def _fine_node(self, node: Array) -> Array:
        coarse = self.coarse
        passed = coarse.passed(node)
        on_grid = (node - passed) * jnp.round(coarse.dt / self.fine.dt).astype(int) + passed
        return jnp.maximum(on_grid, jnp.where(passed > 0, self.fine.nodes[passed - 1], 0)) if coarse.size else on_grid


def _along(first_axes: Array, like: Array) -> Array:
    return first_axes.reshape(*first_axes.shape, *[1] * (like.ndim - first_axes.ndim))


def run_pilot(program: TileProgram, inputs: TileInputs, layout: Layout) -> tuple[np.ndarray, ...]:
    """(2, times, paths) Each variable, or over an axis its total, at the step and at twice the step.

    A path is NaN from its failure on. After them come the notes of each observer, one number for each path.
    """
    return _compiled(program, layout)(np.array([1.0, 2.0]), inputs, -(-2 // len(layout.devices)))


@functools.lru_cache(maxsize=64)
def _compiled(program: TileProgram, layout: Layout) -> RowProgram:
    return RowProgram(functools.partial(_series, program), layout, remember=True, tile=program.tile)


def _series(program: TileProgram, multiple: ArrayLike, inputs: TileInputs) -> State:
    tile = coupled_tile(program, multiple, inputs)
    return (*tile.living_series(), *tile.notes)


def coupled_tile(program: TileProgram, multiple: ArrayLike, inputs: TileInputs, first_pair: ArrayLike = 0) -> Tile:
    """Inside a program: a tile at once or twice the step, on the Brownian paths of the step itself."""
    values = inputs.values.named()
    dt = jnp.multiply(multiple, inputs.dt)
    meshes = (Mesh(program.system, program.plan, values, step) for step in (dt, inputs.dt))
    pairs = jnp.arange(program.pairs) + first_pair
    normals = Coarsened(program.plan.sampler, inputs.seed, pairs, program.tiling.width, *meshes)
    return run_tile(program, pairs, inputs._replace(dt=dt), normals=normals)
