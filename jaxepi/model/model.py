"""The model: a declaration, and the numbers that go with it."""

import copy
import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxepi import cache
from jaxepi.engine.structure.graph import Graph
from jaxepi.engine.values import Values
from jaxepi.errors import InputError, choose, finite, positive
from jaxepi.model.axes import Axis
from jaxepi.model.chances import check_chances
from jaxepi.model.declaration import Declaration, fires_at_random, place
from jaxepi.model.delayed import check_delays
from jaxepi.model.equations import Equations
from jaxepi.model.overdrafts import refuse_overdrafts
from jaxepi.model.parts import OU, Delay, Flow, History, Markov, Numbers, Pulse, Rate, Setting, Settings
from jaxepi.model.tracing import blamed, check_shape
from jaxepi.model.views import Parameters
from jaxepi.runtime import own_settings

_HIGHEST_ORDER = 64
_MANY_LAGS = 200
"""A model whose nested delays have more lags than this is refined only once."""


class Model:
    """Named flows between compartments. A model never changes: `set` gives a new one.

    Args:
        compartments: The value of each at t = 0: a number, or a function of the parameters `p`.
        parameters: The value of each parameter.
        flows: The flows, by name.
        infected: The compartments that hold infection.
        history: A compartment's value for t < 0, as a number or a function of `(t, p)`. By default the value at 0.
        pulses: The pulses, by name.
        environment: Random processes, `Markov` or `OU`, which functions read as `x.name`.
        delays: Distributed delays, which functions read as `x.ago("name")`.
        definitions: Named functions of `(x, p)`, which other functions read as `x.name`.
        calculus: How the noise is read: "ito" or "stratonovich".
        nonnegative: Whether a compartment below zero is to be reported. Nothing is ever clipped.
        axis: `Groups`, `Age` or `Space`, which makes every compartment an array.
        period: The period of rates that depend on time, as a number or a function of `p`. Found by search if omitted.
        name: What results call the model.
        source: Where the model comes from.
    """

    @own_settings()
    def __init__(
        self,
        *,
        compartments: Mapping[str, Settings],
        flows: Mapping[str, Flow],
        parameters: Mapping[str, Numbers] | None = None,
        infected: Iterable[str] = (),
        history: Mapping[str, History] | None = None,
        pulses: Mapping[str, Pulse] | None = None,
        environment: Mapping[str, Markov | OU] | None = None,
        delays: Mapping[str, Delay] | None = None,
        definitions: Mapping[str, Rate] | None = None,
        calculus: str = "ito",
        nonnegative: bool = True,
        axis: Axis | None = None,
        period: Setting | None = None,
        name: str = "model",
        source: str = "",
    ) -> None:
        parameters = dict(parameters or {})
        if not isinstance(axis, Axis | None):
            raise InputError(f"the axis must be jaxepi.Groups, Age or Space, not {axis!r}")
        declared = Declaration(
            compartments=dict(compartments),
            parameters=tuple(parameters),
            flows=dict(flows),
            infected=(infected,) if isinstance(infected, str) else tuple(dict.fromkeys(infected)),
            history=dict(history or {}),
            pulses={name: pulse for name, pulse in (pulses or {}).items() if not fires_at_random(pulse)},
            shocks={name: pulse for name, pulse in (pulses or {}).items() if fires_at_random(pulse)},
            environment=dict(environment or {}),
            delays=dict(delays or {}),
            definitions=dict(definitions or {}),
            calculus=calculus,
            nonnegative=nonnegative,
            axis=axis or Axis(),
            period=period,
        )
        self.name = name
        self.source = source
        given = parameters | {key: value for key, value in compartments.items() if not callable(value)}
        self._values = {key: _number(key, value) for key, value in given.items()}
        self._declare(declared)
        if declared.axis.shape and declared.nonnegative:
            declared.axis.check_population(np.sum(self._equations.initial(self._values), axis=0))

    def _declare(self, declared: Declaration) -> None:
        check_delays(declared, self._values)
        self._equations = Equations.of(declared, self._values)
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

    @own_settings()
    def set(self, /, **changes: Numbers) -> "Model":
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


def redeclared(model: Model, values: Values | None = None, **changes: Any) -> Model:
    """The same model with some fields of its declaration, and some of its values, replaced."""
    changed = copy.copy(model)
    changed._values = model._values | dict(values or {})
    changed._declare(replace(equations_of(model).declared, **changes))
    return changed


def variant(model: Model, kind: str, **changes: Any) -> Model:
    """Like `redeclared`, but the copies that `set` makes share one variant, and so its compiled programs."""
    variants = equations_of(model).variants
    changed = copy.copy(model)
    if kind not in variants:
        variants[kind] = equations_of(redeclared(model, **changes))
        cache.derive(variants[kind], equations_of(model), kind)
    changed._equations = variants[kind]
    return changed


def without_noise(model: Model) -> Model:
    """The model with the noise taken off every flow, and with its other chances at their mean effect."""
    equations = equations_of(model)
    flows = {name: replace(flow, noise=None, brownian=None) for name, flow in equations.declared.flows.items()}
    return variant(model, "quiet", flows=flows, at_mean=True) if equations.random else model


def without_white_noise(model: Model) -> Model:
    """The model with the noise taken off every flow. Its environments and random pulses stay."""
    declared = equations_of(model).declared
    flows = {name: replace(flow, noise=None, brownian=None) for name, flow in declared.flows.items()}
    return variant(model, "smooth", flows=flows) if any(flow.noise for flow in declared.flows.values()) else model


def with_infected(model: Model, names: tuple[str, ...]) -> Model:
    """The model with other compartments as its infected."""
    return model if set(names) == set(model.infected) else variant(model, f"infected {names}", infected=names)


def watching(model: Model, functions: Mapping[str, Rate], known: bool) -> Model:
    """The model with functions that a run is to report. They are `known` if their names decide what they compute."""
    if not functions:
        return model
    if known:
        return variant(model, f"watching {list(functions)}", watched=functions)
    return redeclared(model, watched=functions)


def coarser(model: Model) -> Model | None:
    """The model on an axis of half the resolution. None if it needs none, or has values that are tied to the cells."""
    axis = equations_of(model).declared.axis.coarser()
    try:
        return None if axis is None else variant(model, "coarser", axis=axis)
    except InputError:
        return None


def finer(model: Model) -> Model | None:
    """The model with twice the nodes and states for its distributed delays. None if it needs or can have no more."""
    equations = equations_of(model)
    order = 2 * equations.declared.order
    if equations.remembering is None or order > _HIGHEST_ORDER:
        return None
    if order > _HIGHEST_ORDER / 2 and sum(delay.points for delay in equations.delayed.delays) > _MANY_LAGS:
        return None
    return variant(model, "finer", order=order)


def settable(model: Model, name: str) -> str:
    """`name`, if it is a parameter or a compartment."""
    return choose("parameter or compartment", name, [*model.parameters, *model.compartments])


def check_values(model: Model, values: Values) -> None:
    """Refuses numbers that the model cannot run with: negative delays, pulse times, rates of chance or diffusion."""
    equations = equations_of(model)
    declared = equations.declared
    check_delays(declared, values)
    for (key, *_), delay in zip(equations.structure.origins, equations.delayed.delays, strict=True):
        for lag in map(float, delay.lags(values)):
            if not 0 <= lag < np.inf:
                causes = " and ".join(f"{name} = {values[name]}" for name in _read_by(delay.lags, values))
                raise InputError(
                    f"{place(key)}: a delay must be zero or more, and this one is {lag:g}{causes and ', from '}{causes}"
                )
    for name, schedule in zip(declared.pulses, equations.schedules(values), strict=True):
        if schedule.every is not None:
            positive(f"`every` of pulse {name!r}", schedule.every)
        for time in schedule.times:
            if finite(f"the time of pulse {name!r}", time) < 0:
                raise InputError(f"pulse {name!r} fires at t = {float(time):g}, before the start at t = 0")
    declared.axis.check(declared.names, declared.parameter_view(values))
    declared.period_in(values)
    check_chances(declared, equations.chances, values)
    refuse_overdrafts(equations, values)


def _read_by(function: Callable[[Values], object], values: Values) -> list[str]:
    """The names of the values that a function is computed from."""
    graph = Graph.of(function, dict(values))
    sources = graph.sources(sorted(values))
    return sorted({name for output in graph.outputs for name in sources[output]})


def _check_start(declared: Declaration, values: Values) -> None:
    def check(where: str, function: Callable[..., object]) -> None:
        def traced(t: Array, given: Values) -> None:
            check_shape(function(t, declared.parameter_view(given)), declared.axis.shape)

        with blamed(where):
            jax.eval_shape(traced, 0.0, values)

    def initial(name: str, _: Array, p: Parameters) -> object:
        given = declared.compartments[name]
        return given(p) if callable(given) and name not in values else values[name]

    def history(name: str, t: Array, p: Parameters) -> object:
        given = declared.history[name]
        return given(t, p) if callable(given) else _number(name, given)

    for name in declared.compartments:
        check(f"the initial value of {name}", functools.partial(initial, name))
    for name in declared.history:
        check(f"the history of {name}", functools.partial(history, name))


def _number(name: str, value: Any) -> np.float64 | np.ndarray:
    """A user's number or array, checked."""
    if not isinstance(value, list | tuple) and not np.ndim(value):
        return np.float64(finite(name, value))
    entries = np.array(value, dtype=object)
    return np.array([finite(f"each entry of {name}", entry) for entry in entries.ravel()]).reshape(entries.shape)
