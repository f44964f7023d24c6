"""Scenarios: other values of some parameters, from the last row of the data on."""

from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.values import Values
from jaxepi.errors import InputError, choose, located
from jaxepi.fitting.entries import entries_of, name_and_label
from jaxepi.model.formulas import Scope
from jaxepi.model.model import Model, check_values, equations_of, redeclared
from jaxepi.model.parts import Rate
from jaxepi.model.series import Series
from jaxepi.model.views import Parameters, StateView

BASELINE = "baseline"
Changes = Mapping[str, str | float]
"""For each parameter, or entry such as `beta[young]`, its new value: a number, or an expression in the parameters."""


class _Change(NamedTuple):
    parameter: str
    where: np.ndarray
    value: Callable[[Parameters], Array]


class Scenarios:
    """The baseline and some scenarios.

    Attributes:
        names: The baseline's, and then theirs.
        model: The model that runs them all.
    """

    def __init__(self, model: Model, given: Mapping[str, Changes], since: float) -> None:
        self.names = [BASELINE, *given]
        for name, changes in given.items():
            with located(f"scenario {name!r}"):
                _check(model, name, changes)
                model = entries_of(model, changes)[0]
        self._changes = [[], *(_changes(model, name, changes) for name, changes in given.items())]
        self._changed = sorted({change.parameter for changes in self._changes for change in changes})
        self._keeps_the_past = bool(self._changed and equations_of(model).stepped.delayed.delays)
        self.model = _with_the_past_kept(model, self._changed, since) if self._keeps_the_past else model
        for name, values in zip(self.names, self.at_the_estimates(), strict=True):
            with located(f"scenario {name!r}"):
                if wrong := [key for key, value in values.items() if not np.isfinite(value).all()]:
                    raise InputError(f"it makes {wrong[0]} infinite or undefined")
                check_values(self.model, values)
                _refuse_other_memories(self.model, values)

    def before(self, values: Values) -> Values:
        """The values that hold up to the last row, from those of the fitted model."""
        shaped = {name: jnp.broadcast_to(values[name], np.shape(self.model.values[name])) for name in self._changed}
        kept = {_earlier(name): value for name, value in shaped.items()} if self._keeps_the_past else {}
        return {**values, **shaped, **kept}

    def after(self, before: Values) -> list[Values]:
        """The values of each scenario. Every expression reads the values before any change."""
        p = equations_of(self.model).declared.parameter_view(before)
        found: list[Values] = []
        for changes in self._changes:
            values = dict(before)
            for parameter, where, value in changes:
                values[parameter] = jnp.where(where, value(p), values[parameter])
            found.append(values)
        return found

    def at_the_estimates(self) -> list[Values]:
        """The values of each scenario, as NumPy numbers."""
        each = self.after(self.before(self.model.values))
        return [{name: np.asarray(value, float)[()] for name, value in values.items()} for values in each]


def _check(model: Model, name: str, changes: Changes) -> None:
    if not isinstance(name, str) or name in ("", BASELINE):
        raise InputError(f"give it a name other than {BASELINE!r}, which is the forecast with no change")
    if not isinstance(changes, Mapping) or not changes:
        raise InputError("say what it changes, as in {'beta': '0.5 * beta'}")
    for key in changes:
        if (parameter := name_and_label(key)[0]) in model.compartments:
            raise InputError(f"{parameter} is a compartment, and a scenario changes parameters")
        choose("parameter", parameter, model.parameters)


def _refuse_other_memories(model: Model, values: Values) -> None:
    """A memory holds the past in the time scale of its own distribution, and means nothing under another."""
    equations = equations_of(model).stepped
    for name in dict.fromkeys(signal.delay for signal in equations.structure.signals):
        distribution = equations.declared.distributions[name]
        if not np.array_equal(distribution.numbers(values), distribution.numbers(model.values)):
            raise InputError(
                f"it changes the distribution of the delay {name!r}, which cannot be done midway. Declare a second "
                f"delay, and let a parameter choose, as in where(on, X(t - other), X(t - {name}))"
            )


def _changes(model: Model, name: str, changes: Changes) -> list[_Change]:
    declared = equations_of(model).declared
    scope = Scope(declared.readable, declared.parameters, declared.axis)
    found = []
    for key, given in changes.items():
        with located(f"scenario {name!r}, {key}"):
            if isinstance(given, list | tuple | np.ndarray) or str(given).startswith("["):
                raise InputError(f"give each entry of an array on its own, as in {key}[GROUP]=0.1")
            entries = entries_of(model, [key])[1]
            parameter = entries[0].value
            where = np.zeros(np.shape(model.values[parameter]), bool)
            where.flat[[entry.place or 0 for entry in entries]] = True
            value = scope.setting(given if isinstance(given, str) else repr(float(given)))
            if (shape := np.shape(value(declared.parameter_view(model.values)))) not in ((), where.shape):
                raise InputError(
                    f"its new value has the shape {shape}. To give each group its own, write {parameter}[*]"
                )
            found.append(_Change(parameter, where, value))
    return found


def _earlier(parameter: str) -> str:
    return f"_before_the_scenario_{parameter}"


class _Swapping(Parameters):
    """Parameters that note whether any of some names was read, and may give the earlier value for it."""

    def __init__(self, p: Parameters, names: Collection[str], *, earlier: bool) -> None:
        self._given = p, names, earlier
        self._was_read = False

    def __getitem__(self, name: str) -> Array:
        p, names, earlier = self._given
        self._was_read |= name in names
        return p[_earlier(name) if earlier and name in names else name]


def _with_the_past_kept(model: Model, changed: Collection[str], since: float) -> Model:
    """A definition that is read with a delay is worked out anew from the past state, and must have the past's values.

    Otherwise halving beta would also halve the infections of last week, which are still on their way out of E.
    """

    def switching(definition: Rate) -> Rate:
        def switched(x: StateView, p: Parameters) -> Array | float:
            watched = _Swapping(p, changed, earlier=False)
            now = definition(x, watched)
            if not watched._was_read:
                return now
            return jnp.where(x.t < since, definition(x, _Swapping(p, changed, earlier=True)), now)

        return switched

    declared = equations_of(model).declared
    earlier = {_earlier(name): model.values[name] for name in changed}
    definitions = {
        name: definition if isinstance(definition, Series) else switching(definition)
        for name, definition in declared.definitions.items()
    }
    return redeclared(model, earlier, parameters=(*declared.parameters, *earlier), definitions=definitions)
