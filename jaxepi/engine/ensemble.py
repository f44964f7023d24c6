"""Runs an ensemble tile by tile on every device, and merges what the tiles report."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxepi import cache, cluster, runtime
from jaxepi.engine.jobs import Store, accumulate, pipelined
from jaxepi.engine.stream import Program, Shared, Tile, run_tile, series_of
from jaxepi.model.system import Array, State

_CHUNK = 2**18
"""The paths that a process runs before it reports them. No tile is wider."""


@dataclass(frozen=True)
class Summary:
    """An ensemble, reduced. The series and shapes are those of `Tile`.

    Attributes:
        alive: How many paths have not failed at each time. Means and deviations are over these.
        mean: The mean of each series.
        sd: Its sample standard deviation.
        kept: The series on the first paths, with NaN from a path's failure on.
        survived: At how many of the saved times each path was alive.
        notes: The notes of each watch, for every path.
    """

    alive: np.ndarray
    mean: tuple[np.ndarray, ...]
    sd: tuple[np.ndarray, ...]
    kept: tuple[np.ndarray, ...]
    survived: np.ndarray
    notes: tuple[Any, ...]


@functools.lru_cache(maxsize=64)
def compiled_tiles(program: Program, devices: tuple[Any, ...]) -> Any:
    """`run(room, (pairs, shared))`, which runs one tile on each device. `pairs` has a row for each."""

    def run(room: State | None, given: tuple[Array, Shared]) -> Tile:
        return cache.remembered(functools.partial(run_tile, program))(given[0][runtime.device_index()], given[1], room)

    return runtime.on_each(run, devices, donate=True)


def run_ensemble(
    program: Program, shared: Shared, devices: tuple[Any, ...], keep: int = 0, store: Store | None = None
) -> Summary:
    """Runs `shared.paths` paths, and keeps the saved states of the first `keep`."""
    paths, width = int(shared.paths), program.width
    devices = devices[: math.ceil(paths / width)]
    tiles, stride = compiled_tiles(program, devices), width * len(devices)
    pairs = np.arange(max(1, width // 2) * len(devices)).reshape(len(devices), -1)
    # A checkpoint counts chunks, so their length must not depend on the machines.
    length = _CHUNK if store else max(stride, min(_CHUNK, 2 ** math.ceil(math.log2(max(1, paths / cluster.size())))))

    given = runtime.placed(shared, devices, own=False)
    spare: list[State] = []

    def launch(first: int) -> Tile:
        if not spare:
            shapes = series_of(program, len(shared.times))
            blank = tuple(np.zeros((len(devices), *part.shape), part.dtype) for part in shapes)
            spare.append(runtime.placed(blank, devices, own=True))
        return tiles(spare.pop(), (pairs + first // 2, given))

    def run_chunk(start: int) -> _Part:
        end = min(start + length, paths)
        firsts, parts = range(start, end, stride), []
        for first, batch in zip(firsts, pipelined(launch, firsts, "paths"), strict=True):
            if first >= keep:
                spare.append(batch.states)
            tile = jax.tree.map(np.asarray, batch if first < keep else batch._replace(states=()))
            starts = range(first, min(first + stride, end), width)
            parts += [_part_of(tile, device, keep - own) for device, own in enumerate(starts)]
        return _joined(parts)

    def like() -> _Part:
        return _Part(*jax.eval_shape(tiles, None, (pairs, shared)))

    whole = accumulate(run_chunk, range(0, paths, length), _joined, "paths", store, like)
    survived, notes = jax.tree.map(lambda part: part[..., :paths], (whole.survived, whole.notes))
    kept = tuple(series[..., :paths] for series in whole.kept)
    dead = np.arange(len(whole.alive))[:, None] >= survived[:keep]
    for series in kept if dead.any() else ():
        np.moveaxis(series, -1, 1)[dead] = np.nan

    def where_alive(series: np.ndarray) -> np.ndarray:
        return np.where(_along(whole.alive, series) > 0, series, np.nan)

    sd = (np.sqrt(squares / np.maximum(_along(whole.alive, squares) - 1, 1)) for squares in whole.squares)
    means, sds = tuple(map(where_alive, whole.mean)), tuple(map(where_alive, sd))
    return Summary(whole.alive.astype(int), means, sds, kept, survived, notes)


class _Part(NamedTuple):
    """Consecutive paths, reduced."""

    alive: np.ndarray
    mean: tuple[np.ndarray, ...]
    squares: tuple[np.ndarray, ...]
    kept: tuple[np.ndarray, ...]
    survived: np.ndarray
    notes: tuple[Any, ...]


def _part_of(tile: Tile, device: int, keep: int) -> _Part:
    own = jax.tree.map(lambda part: part[device], tile)
    kept = tuple(series[..., : max(keep, 0)] for series in own.states or (mean[..., None] for mean in own.mean))
    return _Part(own.alive, own.mean, own.squares, kept, own.survived, own.notes)


def _along(number: np.ndarray, like: np.ndarray) -> np.ndarray:
    return number.reshape(-1, *[1] * (like.ndim - 1))


def _joined(parts: Sequence[_Part]) -> _Part:
    """The sum of squares of the whole is that within the parts plus that between their means."""
    counts = np.array([part.alive for part in parts])
    alive, means, squares = counts.sum(axis=0), [], []
    for series in range(len(parts[0].mean)):
        stacked = np.array([part.mean[series] for part in parts])
        weights = counts.reshape(counts.shape + (1,) * (stacked.ndim - 2))
        means.append((weights / np.maximum(_along(alive, stacked[0]), 1) * stacked).sum(axis=0))
        squares.append(sum(part.squares[series] for part in parts) + (weights * (stacked - means[-1]) ** 2).sum(axis=0))
    each = jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=-1), *(part[3:] for part in parts))
    return _Part(alive, tuple(means), tuple(squares), *each)
