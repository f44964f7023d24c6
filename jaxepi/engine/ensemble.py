"""Runs an ensemble tile by tile on every device, and merges what the tiles report."""

import functools
import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxepi import runtime
from jaxepi.engine.mesh import Plan
from jaxepi.engine.stream import Program, Shared, Tile, run_tile
from jaxepi.engine.watches import Watch
from jaxepi.errors import InputError
from jaxepi.model.axes import Axis
from jaxepi.model.system import System, count
from jaxepi.progress import track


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


CPU = Layout(paths=1024, scalars=2**15, block=10)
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
    layout: Layout | None = None,
) -> Program:
    """The program for a run, with a tile that suits the devices and fits their memory."""
    layout = layout or (CPU if devices[0].platform == "cpu" else ACCELERATOR)
    delayed = count(tuple(system.shapes[variable] for variable in {read.variable for read in system.reads}))
    each = 16 * (plan.ring * delayed * (4 if plan.scheme.dense else 1) + (2 * len(shared.times) + 16) * system.size)
    room = memory_of(devices[0]) // (4 * len(devices) if devices[0].platform == "cpu" else 4)
    if 2 * each > room:
        raise InputError(
            f"one path needs {each / 1e9:.3g} GB for its history and saved times. Raise dt, or save fewer times"
        )
    widest = max(2, min(layout.paths, max(16, layout.scalars // system.size), room // each))
    needed = 2 ** math.ceil(math.log2(max(2, shared.paths / len(devices))))
    width = min(2 ** int(math.log2(widest)), needed) if system.brownians else 1

    steps = np.asarray(shared.times) / shared.dt
    between = plan.scheme.dense or bool(np.any(np.abs(steps - np.round(steps)) > 1e-9))
    # A block ends at each saved time, so a length that divides the usual gap wastes no noise.
    gap = max(1, math.ceil(np.median(np.diff(steps, prepend=0)[-max(1, len(steps) - 1) :]) - 1e-9))
    block = math.ceil(gap / max(1, round(gap / layout.block)))
    return Program(system, plan, axis, watches, width, block, between)


@functools.lru_cache(maxsize=64)
def compiled_tiles(program: Program, devices: tuple[Any, ...]) -> Any:
    """The function that runs one tile on each device."""
    return runtime.on_each(functools.partial(run_tile, program), devices)


def pipelined(launch: Callable[[Any], Any], jobs: Sequence[Any], label: str) -> Iterator[Any]:
    """Yields the result of each job while the next one already runs. Ctrl-C is heard even during a long job."""
    pending = None
    for job in track(jobs, label):
        pending, done = launch(job), pending
        if done is not None:
            yield _wait(done)
    yield _wait(pending)


def _wait(result: Any) -> Any:
    start, first = time.monotonic(), jax.tree.leaves(result)[0]
    while not first.is_ready():
        time.sleep(min(0.05, max(3e-4, (time.monotonic() - start) / 4)))
    return result


def run_ensemble(program: Program, shared: Shared, devices: tuple[Any, ...], keep: int = 0) -> Summary:
    """Runs `shared.paths` paths, and keeps the saved states of the first `keep`."""
    paths, width = int(shared.paths), program.width
    devices = devices[: math.ceil(paths / width)]
    tiles, pairs = compiled_tiles(program, devices), np.arange(max(1, width // 2) * len(devices)).reshape(len(devices), -1)
    moments: Any = None
    kept, notes = [], []
    firsts = range(0, paths, width * len(devices))
    for first, batch in zip(firsts, pipelined(lambda f: tiles(pairs + f // 2, shared), firsts, "paths"), strict=True):
        tile: Tile = jax.device_get(batch if first < keep else batch._replace(states=()))
        for device in range(len(devices)):
            part = tile.alive[device], [m[device] for m in tile.mean], [s[device] for s in tile.squares]
            moments = part if moments is None else _merged(moments, part)
        notes.append(jax.tree.map(_side_by_side, (tile.survived, tile.notes)))
        kept += [tuple(_side_by_side(part)[..., : keep - first] for part in tile.states)] if tile.states else []

    survived, watched = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1)[..., :paths], *notes)
    alive, mean, squares = moments
    dead = np.arange(len(alive))[:, None] >= survived[:keep]
    states = tuple(np.concatenate(parts, axis=-1)[..., :paths] for parts in zip(*kept, strict=True))
    for series in states if dead.any() else ():
        np.moveaxis(series, -1, 1)[dead] = np.nan
    return Summary(
        alive.astype(int),
        tuple(np.where(_along(alive, m) > 0, m, np.nan) for m in mean),
        tuple(np.where(_along(alive, s) > 0, np.sqrt(s / np.maximum(_along(alive, s) - 1, 1)), np.nan) for s in squares),
        states,
        survived,
        watched,
    )


def _side_by_side(parts: np.ndarray) -> np.ndarray:
    return np.concatenate(list(parts), axis=-1)


def _along(number: np.ndarray, like: np.ndarray) -> np.ndarray:
    return number.reshape(-1, *[1] * (like.ndim - 1))


def _merged(old: Any, new: Any) -> Any:
    """Chan's update of the count, the means and the sums of squared deviations."""
    number = old[0] + new[0]
    share = new[0] / np.maximum(number, 1)
    gaps = [b - a for a, b in zip(old[1], new[1], strict=True)]
    mean = [a + _along(share, a) * gap for a, gap in zip(old[1], gaps, strict=True)]
    squares = [a + b + _along(share * old[0], a) * gap**2 for a, b, gap in zip(old[2], new[2], gaps, strict=True)]
    return number, mean, squares
