"""The model: a declaration, and the numbers that go with it."""

import copy
from collections.abc import Callable, Iterable, Mapping
from types import MappingProxyType
from typing import Any

import jax
import numpy as np

from jaxepi.errors import InputError, choose, finite, positive
from jaxepi.model.axes import Axis
from jaxepi.model.declaration import Declaration, place
from jaxepi.model.equations import Equations
from jaxepi.model.parts import Flow, Pulse, Rate
from jaxepi.model.system import Values
from jaxepi.model.tracing import blamed, check_shape, discover
from jaxepi.runtime import double_precision


class Model:
    """Named flows between compartments. A model never changes: `set` gives a new one.

    Args:
        compartments: The value of each at t = 0: a number, or a function of the parameters `p`.
        parameters: The value of each parameter.
        flows: The flows, by name.
        infected: The compartments that hold infection.
        history: A compartment's value for t < 0, as a number or a function of `(t, p)`. By default the value at 0.
        pulses: The pulses, by name.
        definitions: Named functions of `(x, p)`, which other functions read as `x.name`.
        calculus: How the noise is read: "ito" or "stratonovich".
        nonnegative: Whether a compartment below zero is to be reported. Nothing is ever clipped.
        axis: `Groups`, `Age` or `Space`, which makes every compartment an array.
        period: The period of rates that depend on time, as a number or a function of `p`. Found by search if omitted.
        name: What results call the model.
        source: Where the model comes from.
    """

    @double_precision()
    def __init__(
        self,
        *,
        compartments: Mapping[str, Any],
        flows: Mapping[str, Flow],
        parameters: Mapping[str, Any] | None = None,
        infected: Iterable[str] = (),
        history: Mapping[str, Any] | None = None,
        pulses: Mapping[str, Pulse] | None = None,
        definitions: Mapping[str, Rate] | None = None,
        calculus: str = "ito",
        nonnegative: bool = True,
        axis: Axis | None = None,
        period: float | Callable[[Any], Any] | None = None,
        name: str = "model",
        source: str = "",
    ) -> None:
        parameters = dict(parameters or {})
        declared = Declaration(
            dict(compartments),
            tuple(parameters),
            dict(flows),
            (infected,) if isinstance(infected, str) else tuple(dict.fromkeys(infected)),
            dict(history or {}),
            dict(pulses or {}),
            dict(definitions or {}),
            calculus,
            nonnegative,
            axis or Axis(),
            period,
        )
        self.name, self.source = name, source
        given = parameters | {key: value for key, value in compartments.items() if not callable(value)}
        self._values = {key: _number(key, value) for key, value in given.items()}
        self._declare(declared)

    def _declare(self, declared: Declaration) -> None:
        self._equations = Equations(declared, discover(declared, self._values))
        _check_start(declared, self._values)
        check_values(self, self._values)

    @property
    def compartments(self) -> tuple[str, ...]:
        """The names of the compartments."""
        return self._equations.declared.names

    @property
    def infected(self) -> tuple[str, ...]:
        """The names of the infected compartments."""
        return self._equations.declared.infected

    @property
    def parameters(self) -> Values:
        """The value of each parameter."""
        return MappingProxyType({name: self._values[name] for name in self._equations.declared.parameters})

    @property
    def values(self) -> dict[str, Any]:
        """The parameters, and the initial values that are numbers: what the functions of `jaxepi.pure` take."""
        return dict(self._values)

    @double_precision()
    def set(self, /, **changes: Any) -> "Model":
        """A copy with other parameters or initial values. It shares every compiled program with this model."""
        changed = copy.copy(self)
        changed._values = self._values | {settable(self, key): _number(key, value) for key, value in changes.items()}
        if any(np.shape(changed._values[key]) != np.shape(self._values.get(key, 0)) for key in changes):
            changed._declare(self._equations.declared)
        else:
            check_values(changed, changed._values)
        return changed

    def __repr__(self) -> str:
        flows = len(self._equations.declared.flows)
        return f"<Model {self.name}: compartments {', '.join(self.compartments)}; {flows} flows>"


def equations_of(model: Model) -> Equations:
    """The equations behind a model, for the rest of the package."""
    return model._equations


def on_axis(model: Model, declared: Declaration) -> Model:
    """The same model under a declaration that differs in its axis."""
    changed = copy.copy(model)
    changed._declare(declared)
    return changed


def settable(model: Model, name: str) -> str:
    """`name`, if it is a parameter or a compartment."""
    return choose("parameter or compartment", name, [*model.parameters, *model.compartments])


def check_values(model: Model, values: Values) -> None:
    """Refuses numbers that the model cannot run with: negative delays, pulse times or diffusion."""
    equations = equations_of(model)
    declared = equations.declared
    for (key, _), delay in zip(equations.structure.origins, equations.delays(values), strict=True):
        if not 0 <= float(delay) < np.inf:
            raise InputError(f"{place(key)}: a delay must be zero or more, and this one is {float(delay):g}")
    for name, schedule in zip(declared.pulses, equations.schedules(values), strict=True):
        if schedule.every is not None:
            positive(f"`every` of pulse {name!r}", schedule.every)
        for time in schedule.times:
            if finite(f"the time of pulse {name!r}", time) < 0:
                raise InputError(f"pulse {name!r} fires at t = {float(time):g}, before the start at t = 0")
    declared.axis.check(declared.names, declared.parameter_view(values))
    declared.period_in(values)


def _check_start(declared: Declaration, values: Values) -> None:
    def check(where: str, function: Callable[..., Any]) -> None:
        with blamed(where):
            jax.eval_shape(
                lambda t, given: check_shape(function(t, declared.parameter_view(given)), declared.axis.shape), 0.0, values
            )

    for name, start in declared.compartments.items():
        check(f"the initial value of {name}", lambda _, p, n=name, f=start: values[n] if n in values else f(p))
    for name, past in declared.history.items():
        check(f"the history of {name}", past if callable(past) else lambda *_, n=name, v=past: _number(n, v))


def _number(name: str, value: Any) -> Any:
    if not isinstance(value, list | tuple) and not np.ndim(value):
        return np.float64(finite(name, value))
    entries = np.array(value, dtype=object)
    return np.array([finite(f"each entry of {name}", entry) for entry in entries.ravel()]).reshape(entries.shape)
