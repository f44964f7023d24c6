"""What every call does at its end: note how to repeat the run, and raise the warnings."""

import platform
import warnings
from typing import Any, TypeVar

import jax
import numpy as np

from jaxepi import cluster
from jaxepi.engine.layout import chosen_layout
from jaxepi.errors import ResultWarning
from jaxepi.model.averaging import entangled
from jaxepi.model.declaration import place
from jaxepi.model.model import Model, equations_of
from jaxepi.results.result import Result, plain
from jaxepi.version import __version__

R = TypeVar("R", bound=Result)

_CALLER = 5
"""The user's frame lies above `announced`, the public call, and that call's two decorators."""


def run_record(command: str, model: Model | None, devices: int | None = None, **settings: object) -> dict[str, Any]:
    """The settings and versions that repeat a run."""
    layout = chosen_layout(devices)
    versions = {
        "jaxepi": __version__,
        "jax": jax.__version__,
        "numpy": np.__version__,
        "python": platform.python_version(),
    }
    about = {} if model is None else {"model": model.name, "values": model.values}
    machine = {
        "platform": layout.devices[0].platform,
        "layout": layout.name,
        "devices": len(layout.devices),
        "processes": cluster.size(),
    }
    return plain({"command": command, **about, **settings, **machine, "versions": versions})


def beyond_tables(model: Model, until: float) -> tuple[str, ...]:
    """A warning for each table that does not cover the run."""
    return tuple(
        f"The table {name!r} covers t = {table.span[0]:g} to {table.span[1]:g}. Outside that its end values are held."
        for name, table in equations_of(model).declared.tables.items()
        if table.span[0] > 0 or table.span[1] < until
    )


def unread_switches(model: Model) -> tuple[str, ...]:
    """A warning for each function that may switch in time where no guard shows it."""
    return tuple(
        f"T{place(key)[1:]} reads the time inside a loop or a search, where its switches cannot be found. A "
        "brief change may be stepped over. Write it with jnp.where, jnp.interp or jnp.searchsorted."
        for key, traits in equations_of(model).structure.traits.items()
        if traits.unread
    )


def doubts_about_the_mean(model: Model) -> tuple[str, ...]:
    """A warning for a result that rests on the averaged model, if that is not known."""
    return tuple(filter(None, [entangled(model)]))


def announced(result: R) -> R:
    """The result, after its warnings have been raised at the caller's line."""
    for message in result.warnings:
        warnings.warn(message, ResultWarning, stacklevel=_CALLER)
    return result
