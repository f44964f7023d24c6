"""Runs an ensemble tile by tile on every device, and merges what the tiles report."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxepi import cache, cluster, runtime
from jaxepi.engine.arrays import State, blank_rows, with_row
from jaxepi.engine.layout import Layout, power_above
from jaxepi.engine.runs.jobs import Store, accumulate, pipelined
from jaxepi.engine.runs.tile import Tile, TileInputs, TileProgram, run_tile

_CHUNK = 2**18
"""The paths that a process runs before it reports them. No tile is wider."""
_CALL_WORK = 5e7
"""How many steps of single scalars a device should take in one call, to keep the host's share of the time small."""


@dataclass(frozen=True)
class Summary:
    """An ensemble, reduced. The series and shapes are those of `Tile`.

    Attributes:
        alive: How many paths have not failed at each time. Means and deviations are over these.
        mean: The mean of each series.
        sd: Its sample standard deviation.
        kept: The series on the first paths, with NaN from a path's failure on.
        survived: At how many of the saved times each path was alive.
        notes: The notes of each observer, for every path.
        gauged: The same for the series that gauges show, or None.
    """

    alive: np.ndarray
    mean: tuple[np.ndarray, ...]
    sd: tuple[np.ndarray, ...]
    kept: tuple[np.ndarray, ...]
    survived: np.ndarray
    notes: tuple[Any, ...]
    gauged: "Summary | None" = None

    def with_gauged(self, number: int) -> "Summary":
        """The summary, with so many of its last series set apart as those of gauges."""

        def part(series: slice) -> "Summary":
            return replace(self, mean=self.mean[series], sd=self.sd[series], kept=self.kept[series])

        return replace(part(slice(-number)), gauged=part(slice(-number, None))) if number else self


@functools.lru_cache(maxsize=64)
def compiled_tiles(program: TileProgram, layout: Layout) -> Any:
    """`run(recycled, (pairs, turns, inputs))`, in which every device runs `turns` tiles, one after another.

    `pairs` has a row for each device's first tile, and each turn goes on where the last one ended. The result has axes
    for the device and the turn, but its `states` are those of the last turn alone.
    """
    tile = jax.jit(cache.remembered(functools.partial(run_tile, program), layout.devices[0]))

    def run(recycled: State, given: tuple[Array, Array, TileInputs]) -> Tile:
        pairs, turns, inputs = given
        first_pairs = pairs[runtime.device_index()]

        def turn(index: Array | int, done: Tile) -> Tile:
            new = tile(first_pairs + index * pairs.size, inputs, done.states)
            return with_row(done._replace(states=()), index, new._replace(states=()))._replace(states=new.states)

        blank = blank_rows(
            program.tiling.tiles_a_call, tile.eval_shape(first_pairs, inputs, recycled)._replace(states=())
        )
        blank = blank._replace(states=recycled)
        return turn(0, blank) if program.tiling.tiles_a_call == 1 else lax.fori_loop(0, turns, turn, blank)

    return runtime.on_each(run, layout.devices, donate=True, tile=program.tile)


def _blank_states(program: TileProgram, inputs: TileInputs, layout: Layout) -> State:
    """Arrays on the devices that `compiled_tiles` can fill with states, if it recycles them."""
    shapes = program.series(np.size(inputs.times)) if program.tiling.recycles else ()
    zeros = tuple(np.zeros((len(layout.devices), *part.shape), part.dtype) for part in shapes)
    return runtime.placed(zeros, layout.devices, own=True)


def notes_of(program: TileProgram, inputs: TileInputs, layout: Layout, pairs: np.ndarray) -> tuple[Any, ...]:
    """The notes of each observer on one tile of chosen pairs of paths."""
    one = layout.on_first(1)
    tiles = compiled_tiles(program, one)(_blank_states(program, inputs, one), (pairs[None], 1, inputs._replace(kept=0)))
    return jax.tree.map(lambda part: np.asarray(part)[0, 0], tiles.notes)


def run_ensemble(
    program: TileProgram, inputs: TileInputs, layout: Layout, keep: int = 0, store: Store | None = None
) -> Summary:
    """Runs `inputs.paths` paths, and keeps the saved states of the first `keep`."""
    paths = int(np.asarray(inputs.paths))
    width = program.tiling.width
    layout = layout.on_first(math.ceil(paths / width))
    devices = len(layout.devices)
    tiles = compiled_tiles(program, layout)
    stride = width * devices
    pairs = np.arange(program.pairs * devices).reshape(devices, -1)
    work = width * program.system.size * np.max(inputs.times) / inputs.dt
    turns = int(np.clip(_CALL_WORK / max(work, 1), 1, program.tiling.tiles_a_call))
    # A checkpoint counts chunks, so their length must not depend on the machines.
    # Among processes it is a power of two, and so holds whole tiles of any width.
    least = stride if cluster.size() == 1 else cluster.agreed(power_above(stride))
    length = _CHUNK if store else max(least, min(_CHUNK, power_above(paths / cluster.size())))

    placed = runtime.placed(inputs._replace(kept=np.int64(keep)), layout.devices, own=False)
    spare: list[State] = []

    def launch(firsts: range) -> Tile:
        recycled = spare.pop() if spare else _blank_states(program, inputs, layout)
        return tiles(recycled, (pairs + firsts[0] // 2, len(firsts), placed))

    def run_chunk(start: int) -> _Part:
        end = min(start + length, paths)
        calls = _calls(range(start, end, stride), keep, turns)
        wanted = int(np.clip(keep - start, 0, end - start))
        kept = tuple(np.empty((*like.shape[:-1], wanted), like.dtype) for like in program.series(np.size(inputs.times)))
        parts = []
        for firsts, batch in zip(calls, pipelined(launch, calls, "paths"), strict=True):
            if firsts[0] < keep:
                _copy_states(batch.states, kept, firsts[0] - start, width)
            if program.tiling.recycles:
                spare.append(batch.states)
            found = jax.device_get(batch._replace(states=()))
            tiles_run = len(range(firsts[0], min(firsts[-1] + stride, end), width))
            parts += [_part_of(found, *divmod(tile, devices)) for tile in range(tiles_run)]
        return _joined(parts)._replace(kept=kept)

    def like() -> _Part:
        return _Part(*jax.eval_shape(functools.partial(run_tile, program), pairs[0], inputs))

    whole = accumulate(run_chunk, range(0, paths, length), _joined, "paths", store, like)
    survived, notes = jax.tree.map(lambda part: part[..., :paths], (whole.survived, whole.notes))
    kept = tuple(series[..., :paths] for series in whole.kept)
    dead = np.arange(len(whole.alive))[:, None] >= survived[:keep]
    for series in kept if dead.any() else ():
        np.moveaxis(series, -1, 1)[dead] = np.nan

    def where_alive(series: np.ndarray) -> np.ndarray:
        return np.where(_along(whole.alive, series) > 0, series, np.nan)

    sd = (np.sqrt(squares / np.maximum(_along(whole.alive, squares) - 1, 1)) for squares in whole.squares)
    means = tuple(map(where_alive, whole.mean))
    summary = Summary(whole.alive.astype(int), means, tuple(map(where_alive, sd)), kept, survived, notes)
    return summary.with_gauged(len(program.gauges.shapes) if program.gauges else 0)


class _Part(NamedTuple):
    """Consecutive paths, reduced."""

    alive: np.ndarray
    mean: tuple[np.ndarray, ...]
    squares: tuple[np.ndarray, ...]
    kept: tuple[np.ndarray, ...]
    survived: np.ndarray
    notes: tuple[Any, ...]


def _calls(firsts: range, keep: int, turns: int) -> list[range]:
    """The first paths of the turns of each call. A turn whose states are kept has a call to itself."""
    alone = sum(first < keep for first in firsts)
    cuts = [*range(alone), *range(alone, len(firsts), turns), len(firsts)]
    return [firsts[begin:end] for begin, end in itertools.pairwise(cuts)]


def _copy_states(states: State, kept: tuple[np.ndarray, ...], first: int, width: int) -> None:
    """Copies each device's tile straight to its place among the kept paths. The first one starts at `first`."""
    for series, target in zip(states, kept, strict=True):
        for shard in series.addressable_shards:
            begin = first + width * (shard.index[0].start or 0)
            place = target[..., begin : begin + width]
            place[...] = np.asarray(shard.data)[0, ..., : place.shape[-1]]


def _part_of(tiles: Tile, turn: int, device: int) -> _Part:
    """One tile of a call, without its states."""
    return _Part(*jax.tree.map(lambda part: part[device, turn], tiles))


def _along(number: np.ndarray, like: np.ndarray) -> np.ndarray:
    return number.reshape(-1, *[1] * (like.ndim - 1))


def _joined(parts: Sequence[_Part]) -> _Part:
    """The sum of squares of the whole is that within the parts plus that between their means."""
    if len(parts) == 1 and all(array.flags.writeable for array in (parts[0].survived, *parts[0].kept)):
        # It has been joined before, and a second copy of the kept states can take a tenth of a run.
        return parts[0]
    counts = np.array([part.alive for part in parts])
    alive = counts.sum(axis=0)
    means = []
    squares = []
    for series in range(len(parts[0].mean)):
        stacked = np.array([part.mean[series] for part in parts])
        weights = counts.reshape(counts.shape + (1,) * (stacked.ndim - 2))
        means.append((weights / np.maximum(_along(alive, stacked[0]), 1) * stacked).sum(axis=0))
        squares.append(sum(part.squares[series] for part in parts) + (weights * (stacked - means[-1]) ** 2).sum(axis=0))
    each = jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=-1), *(part[3:] for part in parts))
    return _Part(alive, tuple(means), tuple(squares), *each)
