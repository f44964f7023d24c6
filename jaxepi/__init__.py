"""Stability of epidemic models with delays and noise, checked by computation.

Names load on first use, so that importing jaxepi is quick and changes no JAX setting.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxepi.errors import ComputationError, InputError, ResultWarning
from jaxepi.version import __version__

if TYPE_CHECKING:
    from jaxepi import pure
    from jaxepi.api.analyze import analyze
    from jaxepi.api.check import check
    from jaxepi.api.describe import describe
    from jaxepi.api.fit import fit
    from jaxepi.api.forecast import forecast
    from jaxepi.api.simulate import simulate
    from jaxepi.api.stability import stability
    from jaxepi.api.sweep import sweep
    from jaxepi.files.contacts import read_groups
    from jaxepi.files.models import load
    from jaxepi.files.table import Table
    from jaxepi.model.age import Age
    from jaxepi.model.groups import Groups
    from jaxepi.model.model import Model
    from jaxepi.model.parts import OU, Delay, Flow, Markov, Pulse
    from jaxepi.model.space import Space

_HOMES = {
    "Age": "model.age",
    "Delay": "model.parts",
    "Flow": "model.parts",
    "Groups": "model.groups",
    "Markov": "model.parts",
    "Model": "model.model",
    "OU": "model.parts",
    "Pulse": "model.parts",
    "Space": "model.space",
    "Table": "files.table",
    "analyze": "api.analyze",
    "check": "api.check",
    "describe": "api.describe",
    "fit": "api.fit",
    "forecast": "api.forecast",
    "load": "files.models",
    "read_groups": "files.contacts",
    "simulate": "api.simulate",
    "stability": "api.stability",
    "sweep": "api.sweep",
}

__all__ = [
    "OU",
    "Age",
    "ComputationError",
    "Delay",
    "Flow",
    "Groups",
    "InputError",
    "Markov",
    "Model",
    "Pulse",
    "ResultWarning",
    "Space",
    "Table",
    "__version__",
    "analyze",
    "check",
    "describe",
    "fit",
    "forecast",
    "load",
    "pure",
    "read_groups",
    "simulate",
    "stability",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name == "pure":
        return import_module("jaxepi.pure")
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxepi' has no attribute {name!r}")
    return getattr(import_module(f"jaxepi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
