"""What makes two models the same, for a checkpoint. Their values are compared apart."""

import hashlib
import re
from collections.abc import Callable, Collection, Hashable
from dataclasses import fields
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive

from jaxepi.engine.arrays import State
from jaxepi.engine.drivers.driver import SIZE
from jaxepi.engine.drivers.environment import key_of
from jaxepi.engine.structure.digests import digest_of, function_digest
from jaxepi.engine.values import Values
from jaxepi.model.groups import Groups
from jaxepi.model.model import Model, equations_of
from jaxepi.model.parts import OU, Delay, Flow, Markov, Pulse, Rate
from jaxepi.model.space import Space
from jaxepi.model.views import Moment, Parameters, Past, Reader

METHOD = f"1, JAX {jax.__version__}"
"""Digests of the structure are sure to agree only under one method. Count up whenever a change here alters them."""

_OF_THE_STATE = {"Flow": ("rate", "noise"), "Pulse": ("amount",)}
_PROBED_TIMES = np.geomspace(0.37, 3700, 13)
_PROBED_STATES = 0.5, 1.5
"""Checkpoints hold the numbers that these give, so they never change."""

_earlier = Primitive("earlier")
"""Stands for a look at the past in a trace that is never run."""
_earlier.def_abstract_eval(lambda present, *_, **__: present)


class _Marked(Past):
    """Marks what is read in the past, so that the trace does not depend on how the engine resolves a delay."""

    def __init__(self, present: Reader) -> None:
        self._present = present

    def at(self, moment: Moment) -> Reader:
        return lambda name: _earlier.bind(self._present(name), jnp.asarray(moment.fixed, float))

    def remembered(self, delay: str, reader: Reader, what: Hashable, signal: Callable[[], Array]) -> Array:
        return _earlier.bind(jnp.asarray(signal(), float), over=delay)


class _Tracer:
    """Gives the digests of the parts of one model."""

    def __init__(self, model: Model) -> None:
        self.declared = equations_of(model).declared
        self.values = {name: model.values[name] for name in self.declared.parameters}

    def of_state(self, function: Rate) -> str:
        """A function of (x, p)."""
        declared = self.declared

        def call(given: Values) -> Array:
            def present(name: str) -> Array:
                return declared.as_read(name, given[key_of(name)]) if name in declared.environment else given[name]

            return declared.call(function, given["t"], present, _Marked(present), given)

        numbers = dict.fromkeys(["t", *map(key_of, declared.environment), SIZE], 0.0)
        state = dict.fromkeys(declared.names, jax.ShapeDtypeStruct(declared.axis.shape, float))
        return function_digest(call, self.values | numbers | state)

    def of_time(self, function: Callable[[Array, Parameters], object]) -> str:
        """A function of (t, p)."""
        view = self.declared.parameter_view
        return function_digest(lambda given: function(given["t"], view(given)), self.values | {"t": 0.0})

    def of_setting(self, setting: object) -> object:
        """A function of p, or plain data, or any nesting of lists of them."""
        if isinstance(setting, list | tuple):
            return list(map(self.of_setting, setting))
        if isinstance(setting, np.ndarray):
            return self.of_setting(setting.tolist())
        return self.of_time(lambda _, p: setting(p)) if callable(setting) else setting

    def of_part(self, part: Flow | Pulse | Markov | OU | Delay) -> str:
        """A flow, a pulse, an environment or a delay. A field that is not given does not count."""
        kind = type(part).__name__
        given = {
            field.name: value for field in fields(part) if (value := getattr(part, field.name)) is not field.default
        }
        of_state = [name for name in _OF_THE_STATE.get(kind, ()) if callable(given.get(name))]
        return digest_of(
            kind,
            {name: (self.of_state if name in of_state else self.of_setting)(value) for name, value in given.items()},
        )

    def of_axis(self) -> str:
        """The cells, and how they meet."""
        axis = self.declared.axis
        mixing: object = axis.contacts if isinstance(axis, Groups) else None
        if isinstance(axis, Space):
            mixing = axis.boundary, {name: self.of_setting(given) for name, given in axis.coefficients.items()}
        return digest_of(type(axis).__name__, axis.weights, axis.coordinates, mixing)


def structure_of(model: Model, wording: str = "", functions: Collection[Rate] = ()) -> str:
    """A digest of every operation and constant of the declared functions, and of all else that was declared.

    The names and the order of flows, pulses and definitions do not count, nor whether the model is TOML or Python.

    Args:
        model: The model.
        wording: The text of a run's settings. A flow or a definition that it names counts under that name.
        functions: Further functions of (x, p), which the run evaluates.
    """
    tracer = _Tracer(model)
    declared = tracer.declared
    flows = {name: tracer.of_part(flow) for name, flow in declared.flows.items()}
    words = set(re.findall(r"\w+", wording))
    history = {name: tracer.of_time(past) if callable(past) else past for name, past in declared.history.items()}
    return digest_of(
        (declared.names, sorted(declared.infected), declared.calculus, declared.nonnegative, tracer.of_axis()),
        {name: tracer.of_setting(start) for name, start in declared.compartments.items() if name not in model.values},
        history,
        tracer.of_setting(declared.period),
        sorted(flows.values()),
        sorted(map(tracer.of_part, [*declared.pulses.values(), *declared.shocks.values()])),
        {name: tracer.of_part(environment) for name, environment in declared.environment.items()},
        {name: tracer.of_part(delay) for name, delay in declared.delays.items()},
        {name: digest for name, digest in flows.items() if words.issuperset(re.findall(r"\w+", name))},
        {name: tracer.of_state(definition) for name, definition in declared.definitions.items() if name in words},
        list(map(tracer.of_state, functions)),
    )


def fingerprint(model: Model) -> str:
    """A digest of what the equations compute at one odd state.

    It is blind to what they do elsewhere. But it does not depend on how JAX traces them, and it is all that the
    checkpoints of the first release hold.
    """
    equations = equations_of(model)
    system = equations.system()
    rng = np.random.default_rng(0)
    states = [
        tuple(rng.uniform(*_PROBED_STATES, shape) for shape in shapes)
        for shapes in (system.shapes, [system.shapes[read.variable] for read in system.reads], system.brownians)
    ]

    def probe(t: Array, y: State, lagged: State, dw: State) -> object:
        # As the time runs through its samples, these run through the regimes.
        drawn = [*map(key_of, equations.declared.environment), SIZE]
        values = model.values | dict.fromkeys(drawn, jnp.floor(jnp.log2(1 + t)))
        fires = jnp.ones(len(system.schedules(values)), bool)
        rest = system.jump(t, y, values, fires), system.diffuse and system.diffuse(y, t, values)
        start = system.initial(values), system.past(-t, values), system.lags(values), system.schedules(values)
        shocks = [effect(t, y, values) for effect in system.shocks.values()]
        laws = equations.chances.numbers(values)
        return system.drift(t, y, lagged, values), system.noise(t, y, lagged, values, dw), rest, start, shocks, laws

    numbers = jax.tree.leaves(
        jax.jit(jax.vmap(lambda t: probe(t, *cast(list[State], states))))(cast(Array, _PROBED_TIMES))
    )
    text = " ".join([*model.compartments, *model.infected, *(f"{x:.9g}" for part in numbers for x in np.ravel(part))])
    return hashlib.sha256(text.encode()).hexdigest()[:16]
