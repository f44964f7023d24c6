"""The numbers of a model that a fit estimates: single values, and entries of arrays such as `beta[young]`."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np

from jaxepi.engine.arrays import Vector
from jaxepi.engine.values import Values
from jaxepi.errors import InputError, choose, located
from jaxepi.model.model import Model, equations_of, settable

EVERY_GROUP = "*"
_LISTED = re.compile(r"""\s*((?:[^,[]|\[(?:"[^"]*"|'[^']*'|[^]"'])*\]|\[)+)""")
"""One name of a list with commas. A comma between brackets is part of the name."""

Given = TypeVar("Given")


class Entry(NamedTuple):
    """One number of a model.

    Attributes:
        value: The parameter or compartment.
        place: Its place in the flattened array, or None if the value is a single number.
        name: What results call it.
    """

    value: str
    place: int | None
    name: str


def name_and_label(text: str) -> tuple[str, str | None]:
    """The two parts of `name[label]`. A label may stand in quotes."""
    name, bracket, rest = text.strip().partition("[")
    if not bracket or not rest.endswith("]"):
        return text.strip(), None
    label = rest[:-1].strip()
    is_quoted = len(label) > 1 and label[0] == label[-1] and label[0] in "\"'"
    return name.strip(), label[1:-1] if is_quoted else label


def listed(names: str | Iterable[str]) -> list[str]:
    """Names that are given as a list, or with commas between them."""
    return [name.strip() for name in (_LISTED.findall(names) if isinstance(names, str) else map(str, names))]


def entries_of(model: Model, names: Iterable[str]) -> tuple[Model, tuple[Entry, ...]]:
    """The entries that some names stand for, and the model with a number or an array for each of their values.

    An array's name stands for all its entries. A single number that is named with a label becomes an array.
    """
    asked = [name_and_label(name) for name in names]
    for name, label in asked:
        model = _with_numbers(model, settable(model, name), by_group=label is not None)
    entries: list[Entry] = []
    for name, label in asked:
        if not np.ndim(model.values[name]):
            entries.append(Entry(name, None, name))
            continue
        labels = _labels(model, name)
        with located(name):
            chosen = labels if label in (None, EVERY_GROUP) else [choose("entry", label, labels)]
        entries += [Entry(name, labels.index(entry), f"{name}[{entry}]") for entry in chosen]
    return model, tuple(dict.fromkeys(entries))


def _with_numbers(model: Model, name: str, by_group: bool) -> Model:
    """The model with a plain number for a name, or `by_group` with an array."""
    equations = equations_of(model)
    axis = equations.declared.axis
    if name not in model.values:
        # A start that is declared as a formula becomes the number that it gives.
        model = model.set(**{name: np.asarray(equations.initial(model.values)[model.compartments.index(name)])})
        return _with_numbers(model, name, by_group)
    if np.ndim(model.values[name]) or not by_group:
        return model
    if "group" not in axis.labels:
        raise InputError(f"{name} is a single number, and the model has no groups to estimate it for")
    with located(f"{name} cannot differ by group"):
        return model.set(**{name: np.full(axis.shape, model.values[name])})


def _labels(model: Model, name: str) -> list[str]:
    """The groups, if the array has an entry for each. Otherwise the entries count from 1 along each dimension."""
    groups = equations_of(model).declared.axis.labels.get("group", np.zeros(0))
    shape = np.shape(model.values[name])
    if shape == groups.shape:
        return [str(group) for group in groups]
    return [" ".join(str(place + 1) for place in index) for index in np.ndindex(shape)]


def numbers_in(values: Values, entries: Sequence[Entry]) -> dict[str, float]:
    """The number that each entry has in some values, by its name."""
    return {entry.name: float(np.ravel(values[entry.value])[entry.place or 0]) for entry in entries}


def filled(values: Values, entries: Sequence[Entry], numbers: Vector) -> dict[str, Vector]:
    """The values that have entries, with `numbers[..., k]` for entry k."""
    library = np if isinstance(numbers, np.ndarray) else jnp
    changed = {entry.value: numbers[..., k][()] for k, entry in enumerate(entries) if entry.place is None}
    for name in dict.fromkeys(entry.value for entry in entries if entry.place is not None):
        sources = np.full(np.shape(values[name]), -1)
        for k, entry in enumerate(entries):
            if entry.value == name:
                sources.flat[entry.place or 0] = k
        changed[name] = library.where(sources >= 0, numbers[..., sources], values[name])
    return changed


def for_each_entry(given: Mapping[str, Given], names: Sequence[str]) -> dict[str, Given]:
    """Settings by the names of unknowns. One for an array holds for each of its entries that has none of its own."""
    for_arrays: dict[str, Given] = {}
    for_entries: dict[str, Given] = {}
    for key, setting in given.items():
        value, label = name_and_label(key)
        entries = [name for name in names if name.startswith(f"{value}[")]
        if entries and label in (None, EVERY_GROUP):
            for_arrays |= dict.fromkeys(entries, setting)
        else:
            for_entries[choose("estimated value", value if label is None else f"{value}[{label}]", names)] = setting
    return for_arrays | for_entries
