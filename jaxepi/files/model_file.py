"""Reads a model from a TOML file."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from jaxepi.errors import InputError, located
from jaxepi.files.text import read_toml, table, typed
from jaxepi.model.axes import Axis
from jaxepi.model.formulas import Scope
from jaxepi.model.model import Model
from jaxepi.model.parts import Flow, Pulse

_TABLES = ["compartments", "parameters", "definitions", "history", "flows", "pulses"]
_SETTINGS = ["infected", "calculus", "nonnegative", "period", "name", "source"]


def read_model(path: Path) -> Model:
    """The model in a TOML file. docs/model-file.md gives the format."""
    content = table(read_toml(path), [*_TABLES, *_SETTINGS], required=["compartments"])
    compartments, parameters, definitions, history, flows, pulses = (typed(content, key, dict, {}) for key in _TABLES)
    axis = Axis()
    scope = Scope(compartments, parameters, axis, definitions)
    with located("period"):
        period = scope.setting(content.get("period"))
    infected = content.get("infected", [])
    return Model(
        compartments=_each("compartment", compartments, scope.setting),
        parameters=parameters,
        definitions=scope.definitions(),
        history=_each("history of", history, scope.of_time),
        flows=_each("flow", flows, lambda given: _flow(given, scope)),
        pulses=_each("pulse", pulses, lambda given: _pulse(given, scope)),
        infected=_names(infected if isinstance(infected, list) else [infected]),
        calculus=typed(content, "calculus", str, "ito"),
        nonnegative=typed(content, "nonnegative", bool, True),
        axis=axis,
        period=period,
        name=typed(content, "name", str, path.stem),
        source=typed(content, "source", str, ""),
    )


def _each(kind: str, entries: Mapping[str, Any], read: Callable[[Any], Any]) -> dict[str, Any]:
    found = {}
    for name, given in entries.items():
        with located(f"{kind} {name!r}"):
            found[name] = read(given)
    return found


def _names(given: list[Any]) -> list[str]:
    if not all(isinstance(name, str) for name in given):
        raise InputError(f"infected must be a list of names in quotes, not {given!r}")
    return given


def _flow(given: Any, scope: Scope) -> Flow:
    keys = table(given, ["from", "to", "rate", "noise", "brownian", "new_infection", "newborn"], required=["rate"])
    with located("rate"):
        rate = scope.rate(keys["rate"])
    with located("noise"):
        noise = keys.get("noise")
        noise = noise if noise in (None, "demographic") else scope.rate(noise)
    return Flow(
        typed(keys, "from", str),
        typed(keys, "to", str),
        rate,
        noise,
        brownian=typed(keys, "brownian", str),
        new_infection=typed(keys, "new_infection", bool),
        newborn=typed(keys, "newborn", bool, False),
    )


def _pulse(given: Any, scope: Scope) -> Pulse:
    keys = table(given, ["from", "to", "amount", "every", "first", "at"], required=["amount"])
    at = typed(keys, "at", list)
    return Pulse(
        typed(keys, "from", str),
        typed(keys, "to", str),
        scope.rate(keys["amount"]),
        every=scope.setting(keys.get("every")),
        first=scope.setting(keys.get("first")),
        at=None if at is None else [scope.setting(time) for time in at],
    )
