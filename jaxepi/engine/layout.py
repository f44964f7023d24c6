"""How a run is cut into tiles and blocks, to suit the devices and their memory."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxepi import runtime
from jaxepi.engine.mesh import Plan
from jaxepi.engine.stream import Program, Shared
from jaxepi.engine.watches import Watch
from jaxepi.errors import InputError
from jaxepi.model.axes import Axis
from jaxepi.model.system import System, count

NARROWEST = 64
"""In a narrower tile the compiler leaves its vector code, and rounds the noise differently."""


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


def memory_of(device: Any) -> int:
    """The bytes of memory that a device has."""
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return limit
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 8 * 2**30


def build_program(
    system: System, plan: Plan, axis: Axis, watches: tuple[Watch, ...], shared: Shared, devices: Sequence[Any]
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
    fitting_the_cache = max(NARROWEST if system.size <= 4096 else 2, layout.scalars // system.size)
    widest = min(layout.paths, fitting_the_cache, room // each)
    needed = 2 ** math.ceil(math.log2(max(NARROWEST, shared.paths / len(devices))))
    width = min(2 ** int(math.log2(widest)), needed) if system.brownians else 1

    steps = np.asarray(shared.times) / shared.dt
    between = plan.scheme.dense or bool(np.any(np.abs(steps - np.round(steps)) > 1e-9))
    # A block ends at each saved time, so a length that divides the usual gap wastes no noise.
    gap = max(1, math.ceil(np.median(np.diff(steps, prepend=0)[-max(1, len(steps) - 1) :]) - 1e-9))
    block = math.ceil(gap / max(1, round(gap / layout.block)))
    return Program(system, plan, axis, watches, width, block, between)
