"""What every call does at its end: note how to repeat the run, and raise the warnings."""

import platform
import warnings
from typing import Any, TypeVar

import jax
import numpy as np

from jaxepi import cluster, runtime
from jaxepi.errors import ResultWarning
from jaxepi.model.model import Model, equations_of
from jaxepi.model.series import Series
from jaxepi.results.result import Result, plain
from jaxepi.version import __version__

R = TypeVar("R", bound=Result)


def run_record(command: str, model: Model | None, devices: int | None = None, **settings: Any) -> dict[str, Any]:
    """The settings and versions that repeat a run."""
    chosen = runtime.devices(devices)
    versions = {
        "jaxepi": __version__,
        "jax": jax.__version__,
        "numpy": np.__version__,
        "python": platform.python_version(),
    }
    about = {} if model is None else {"model": model.name, "values": model.values}
    machine = {"platform": chosen[0].platform, "devices": len(chosen), "processes": cluster.size()}
    return plain({"command": command, **about, **settings, **machine, "versions": versions})


def beyond_tables(model: Model, until: float) -> tuple[str, ...]:
    """A warning for each table that does not cover the run."""
    return tuple(
        f"The table {name!r} covers t = {table.span[0]:g} to {table.span[1]:g}. Outside that its end values are held."
        for name, table in equations_of(model).declared.definitions.items()
        if isinstance(table, Series) and (table.span[0] > 0 or table.span[1] < until)
    )


def announced(result: R) -> R:
    """The result, after its warnings have been raised at the caller's line."""
    for message in result.warnings:
        warnings.warn(message, ResultWarning, stacklevel=4)
    return result
