"""Stability of epidemic models with delays and noise, checked by computation.

Names load on first use, so that importing jaxepi is quick and changes no JAX setting.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxepi.errors import ComputationError, InputError, ResultWarning
from jaxepi.version import __version__

if TYPE_CHECKING:
    from jaxepi.api.simulate import simulate
    from jaxepi.api.stability import stability
    from jaxepi.files.models import load
    from jaxepi.model.model import Model
    from jaxepi.model.parts import Flow, Pulse

_HOMES = {
    "Flow": "model.parts",
    "Model": "model.model",
    "Pulse": "model.parts",
    "load": "files.models",
    "simulate": "api.simulate",
    "stability": "api.stability",
}

__all__ = [
    "ComputationError",
    "Flow",
    "InputError",
    "Model",
    "Pulse",
    "ResultWarning",
    "__version__",
    "load",
    "simulate",
    "stability",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxepi' has no attribute {name!r}")
    return getattr(import_module(f"jaxepi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
