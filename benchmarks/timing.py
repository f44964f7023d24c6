"""Clocks, tables, and the check that two sides computed the same thing."""

import platform
import re
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxepi import ResultWarning, runtime

MODEL_FILE = Path(__file__).parent / "siqs_saturated.toml"
Report = tuple[list[str], Any]
"""The sections of a part's page, and a figure or None."""

warnings.simplefilter("ignore", ResultWarning)


class Timed(NamedTuple):
    """The best of the later calls, what the first call took beyond that, and the result."""

    seconds: float
    compiling: float
    result: Any


def timed(function: Callable[[], Any], repeats: int = 3) -> Timed:
    """Calls a function once, and then `repeats` times more."""
    times = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    best = min(times[1:] or times)
    return Timed(best, max(0.0, times[0] - best), result)


def agree(name: str, found: float, expected: float, error: float) -> None:
    """Stops the benchmark if a peer's answer is not jaxepi's."""
    if not abs(found - expected) <= error:
        raise SystemExit(f"{name} gives {found:.6g} and jaxepi {expected:.6g}, further apart than {error:.2g}")


def in_new_process(code: str, *prefix: str) -> str:
    """What some Python prints in a process of its own."""
    return subprocess.run([*prefix, sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table, with three digits in each number."""

    def cell(value: Any) -> str:
        return "-" if value is None else f"{float(f'{value:.3g}'):,g}" if isinstance(value, float) else str(value)

    return "\n".join("| " + " | ".join(map(cell, row)) + " |" for row in (header, ["---"] * len(header), *rows))


def label() -> str:
    """The platform and the version of JAX, for a file's name."""
    return f"{runtime.devices()[0].platform}-jax{'.'.join(jax.__version__.split('.')[:2])}"


def machine() -> str:
    """The hardware and the versions."""
    # The part `release` imports this file beside the release, which lacks these two modules.
    from jaxepi.machine import cores
    from jaxepi.words import plural

    about = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    processor = found[1] if (found := re.search(r"model name\s*: (.*)", about)) else platform.processor()
    gpus = (
        ""
        if runtime.devices()[0].platform == "cpu"
        else f", {len(runtime.devices())} × {runtime.devices()[0].device_kind}"
    )
    return f"{processor}, {plural(cores(), 'core')}{gpus}. Python {platform.python_version()}, JAX {jax.__version__}."
