"""Runs an ensemble tile by tile on every device, and merges what the tiles report."""

import functools
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxepi import cache, cluster, runtime
from jaxepi.engine.jobs import Store, accumulate, pipelined
from jaxepi.engine.mesh import Plan
from jaxepi.engine.stream import Program, Shared, Tile, run_tile, series_of
from jaxepi.engine.watches import Watch
from jaxepi.errors import InputError
from jaxepi.model.axes import Axis
from jaxepi.model.system import Array, State, System, count

NARROWEST = 64
"""In a narrower tile the compiler leaves its vector code, and rounds the noise differently."""
_CHUNK = 2**18
"""The paths that a process runs before it reports them. No tile is wider."""


@dataclass(frozen=True)
class Layout:
    """How work is cut up for a kind of device.

    Attributes:
        paths: The most paths in a tile.
        scalars: The most scalars in a tile's state.
        block: The number of steps, give or take a half, whose noise is drawn at once.
    """

    paths: int
    scalars: int
    block: int


CPU = Layout(paths=2048, scalars=2**15, block=10)
"""A tile that stays in the cache."""
ACCELERATOR = Layout(paths=2**18, scalars=2**24, block=32)
"""A tile wide enough to hide the launch of each kernel."""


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


def memory_of(device: Any) -> int:
    """The bytes of memory that a device has."""
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return limit
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 8 * 2**30


def build_program(
    system: System,
    plan: Plan,
    axis: Axis,
    watches: tuple[Watch, ...],
    shared: Shared,
    devices: Sequence[Any],
) -> Program:
    """The program for a run, with a tile that suits the devices and fits their memory."""
    layout = CPU if runtime.on_cpu() else ACCELERATOR
    delayed = count(tuple(system.shapes[variable] for variable in {read.variable for read in system.reads}))
    each = 16 * (plan.ring * delayed * (4 if plan.scheme.dense else 1) + (2 * len(shared.times) + 16) * system.size)
    room = memory_of(devices[0]) // (4 * len(devices) if devices[0].platform == "cpu" else 4)
    if 2 * each > room:
        raise InputError(
            f"one path needs {each / 1e9:.3g} GB for its history and saved times. Raise dt, or save fewer times"
        )
    widest = max(
        2, min(layout.paths, max(NARROWEST if system.size <= 4096 else 2, layout.scalars // system.size), room // each)
    )
    needed = 2 ** math.ceil(math.log2(max(NARROWEST, shared.paths / len(devices))))
    width = min(2 ** int(math.log2(widest)), needed) if system.brownians else 1

    steps = np.asarray(shared.times) / shared.dt
    between = plan.scheme.dense or bool(np.any(np.abs(steps - np.round(steps)) > 1e-9))
    # A block ends at each saved time, so a length that divides the usual gap wastes no noise.
    gap = max(1, math.ceil(np.median(np.diff(steps, prepend=0)[-max(1, len(steps) - 1) :]) - 1e-9))
    block = math.ceil(gap / max(1, round(gap / layout.block)))
    return Program(system, plan, axis, watches, width, block, between)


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
            blank = [
                np.zeros((len(devices), *part.shape), part.dtype) for part in series_of(program, len(shared.times))
            ]
            spare.append(runtime.placed(tuple(blank), devices, own=True))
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
    return Summary(
        whole.alive.astype(int), tuple(map(where_alive, whole.mean)), tuple(map(where_alive, sd)), kept, survived, notes
    )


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
