"""Reads a model from a TOML file."""

import copy
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from jaxepi import cache
from jaxepi.engine.delays.distributions import DISTRIBUTIONS
from jaxepi.errors import InputError, choose, located
from jaxepi.files.contacts import read_groups
from jaxepi.files.table import Table
from jaxepi.files.text import read_toml, table, typed
from jaxepi.model.age import Age
from jaxepi.model.axes import Axis
from jaxepi.model.formulas import Scope
from jaxepi.model.groups import Groups
from jaxepi.model.model import Model, equations_of
from jaxepi.model.parts import OU, Delay, Flow, Markov, Pulse
from jaxepi.model.series import Series
from jaxepi.model.space import Space

T = TypeVar("T")

_TABLES = ["compartments", "parameters", "definitions", "history", "flows", "pulses", "tables", "environment", "delays"]
_SETTINGS = ["infected", "calculus", "nonnegative", "period", "name", "source"]


def read_model(path: Path) -> Model:
    """The model in a TOML file. docs/reference/model-file.md gives the format."""
    content = table(read_toml(path), [*_TABLES, *_AXES, *_SETTINGS], required=["compartments"])
    compartments, parameters, definitions, history, flows, pulses, tables, environment, delays = (
        typed(content, key, dict, {}) for key in _TABLES
    )
    axis = _axis(content, path.parent)
    series = _each("table", tables, lambda given: _series(given, path.parent))
    readable = [*compartments, *series, *environment]
    scope = Scope(readable, parameters, axis, definitions, delays)
    has_sizes = any(isinstance(given, dict) and "size" in given for given in pulses.values())
    of_pulses = Scope([*readable, "size"], parameters, axis, definitions, delays) if has_sizes else scope
    if isinstance(axis, Space):
        axis.coefficients = _each("diffusion of", axis.coefficients, scope.setting)
    with located("period"):
        period = scope.setting(content.get("period"))
    infected = content.get("infected", [])
    model = Model(
        compartments=_each("compartment", compartments, scope.setting),
        parameters=parameters,
        definitions=series | scope.definitions(),
        history=_each("history of", history, scope.of_time),
        flows=_each("flow", flows, lambda given: _flow(given, scope)),
        pulses=_each("pulse", pulses, lambda given: _pulse(given, of_pulses)),
        environment=_each("environment", environment, lambda given: _environment(given, scope)),
        delays=_each("delay", delays, lambda given: _delay(given, scope)),
        infected=_names(infected if isinstance(infected, list) else [infected]),
        calculus=typed(content, "calculus", str, "ito"),
        nonnegative=typed(content, "nonnegative", bool, True),
        axis=axis,
        period=period,
        name=typed(content, "name", str, path.stem),
        source=typed(content, "source", str, ""),
    )
    # What other files hold is not in the text.
    if tables or isinstance(content.get("groups", {}).get("contacts"), str):
        return model
    cache.identify(equations_of(model), "file", repr(content))
    return copy.copy(_earlier_reading(_Reading(repr(content), model.name, model)))


@dataclass(frozen=True)
class _Reading:
    """A model, which is known by the content of its file and by its name."""

    content: str
    name: str
    model: Model = field(compare=False)


@functools.lru_cache(maxsize=64)
def _earlier_reading(reading: _Reading) -> Model:
    """The first model that was read from the same content, whose programs may be compiled already."""
    return reading.model


def _each(kind: str, entries: Mapping[str, object], read: Callable[[object], T]) -> dict[str, T]:
    found = {}
    for name, given in entries.items():
        with located(f"{kind} {name!r}"):
            found[name] = read(given)
    return found


def _axis(content: Mapping[str, object], folder: Path) -> Axis:
    kinds = [kind for kind in _AXES if kind in content]
    if len(kinds) > 1:
        raise InputError(f"a model has one axis, and this one has both {kinds[0]} and {kinds[1]}")
    if not kinds:
        return Axis()
    with located(kinds[0]):
        return _AXES[kinds[0]](content[kinds[0]], folder)


def _groups(given: object, folder: Path) -> Groups:
    keys = table(given, ["names", "contacts", "sheet"])
    if isinstance(keys.get("contacts"), str):
        return read_groups(folder / keys["contacts"], keys.get("names"), sheet=typed(keys, "sheet", str))
    if "sheet" in keys:
        raise InputError("sheet goes with contacts that are the path of a workbook")
    return Groups(table(keys, required=["names"])["names"], keys.get("contacts"))


def _age(given: object, folder: Path) -> Age:
    keys = table(given, ["oldest", "bands", "breaks"], required=["oldest"])
    typed(keys, "breaks", list)
    return Age(**keys)


def _space(given: object, folder: Path) -> Space:
    keys = table(given, ["length", "cells", "diffusion", "boundary"], required=["length"])
    typed(keys, "diffusion", dict)
    return Space(**keys)


_AXES: dict[str, Callable[[object, Path], Axis]] = {"groups": _groups, "age": _age, "space": _space}


def _series(given: object, folder: Path) -> Series:
    of_text = ["time", "dates", "decimal", "sheet", "absent", "count"]
    keys = table(given, ["file", "column", "start", "where", "year", "last_day", *of_text], ["file", "column"])
    options: dict[str, Any] = {key: typed(keys, key, str) for key in of_text}
    options |= {key: keys.get(key) for key in ("start", "year")}
    options["last_day"] = typed(keys, "last_day", bool, False)
    path = folder / typed(keys, "file", str)
    column = typed(keys, "column", str)
    where = typed(keys, "where", dict)
    try:
        return Table(path, where=where, **options).series(column)
    except InputError as error:
        if " --" not in str(error):
            raise
        raise InputError(f'{error}. In a model file each flag is a key, as in dates = "dmy"') from None


def _names(given: list[str]) -> list[str]:
    if not all(isinstance(name, str) for name in given):
        raise InputError(f"infected must be a list of names in quotes, not {given!r}")
    return given


def _flow(given: object, scope: Scope) -> Flow:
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


def _pulse(given: object, scope: Scope) -> Pulse:
    at_random = ["rate", "size", "compensated", "clock"]
    keys = table(given, ["from", "to", "amount", "every", "first", "at", *at_random], required=["amount"])
    at = typed(keys, "at", list)
    return Pulse(
        typed(keys, "from", str),
        typed(keys, "to", str),
        scope.rate(keys["amount"]),
        every=scope.setting(keys.get("every")),
        first=scope.setting(keys.get("first")),
        at=None if at is None else [scope.setting(time) for time in at],
        rate=_setting(keys, "rate", scope),
        size=typed(keys, "size", str),
        compensated=typed(keys, "compensated", bool, False),
        clock=typed(keys, "clock", str),
    )


def _environment(given: object, scope: Scope) -> Markov | OU:
    if choose("kind", typed(table(given, required=["kind"]), "kind", str), ["markov", "ou"]) == "markov":
        keys = table(given, ["kind", "rates", "start"], required=["rates"])
        return Markov(_setting(keys, "rates", scope), start=keys.get("start"))
    numbers = ["mean", "reversion", "noise"]
    keys = table(given, ["kind", *numbers, "start"], required=numbers)
    return OU(**{key: _setting(keys, key, scope) for key in (*numbers, "start")})


def _delay(given: object, scope: Scope) -> Delay:
    kind = choose("kind", typed(table(given, required=["kind"]), "kind", str), DISTRIBUTIONS)
    numbers = DISTRIBUTIONS[kind].arguments
    keys = table(given, ["kind", *numbers], required=numbers)
    return Delay(kind, **{key: _setting(keys, key, scope) for key in numbers})


def _setting(keys: Mapping[str, object], key: str, scope: Scope) -> Any:
    """An optional number or expression in the parameters, or lists of them."""

    def settled(given: object) -> object:
        return list(map(settled, given)) if isinstance(given, list) else scope.setting(given)

    with located(key):
        return settled(keys.get(key))
