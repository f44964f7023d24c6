"""What the user declared, checked for everything that needs no evaluation."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import cache, cached_property
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxepi.engine.arrays import Shape
from jaxepi.engine.delays.distributions import DISTRIBUTIONS, Density, Distribution, Rule, Uniform
from jaxepi.engine.drivers.driver import SIZE
from jaxepi.engine.drivers.environment import key_of
from jaxepi.engine.values import Values
from jaxepi.errors import InputError, choose, located, positive, whole
from jaxepi.model.axes import Axis
from jaxepi.model.parts import OU, Delay, Flow, History, Markov, Pulse, Rate, Setting, Settings, Tally
from jaxepi.model.series import Series
from jaxepi.model.views import Context, Moment, Parameters, Past, Reader, StateView

WATCHED = "value"
"""The role, among the `functions`, of one that moves nobody and is only reported."""


@dataclass(frozen=True, eq=False)
class Declaration:
    """Everything about a model but its numbers. See `Model` for most of the fields.

    Attributes:
        pulses: The pulses that fire at given times.
        shocks: Those that fire at random times.
        at_mean: Whether the environments and the shocks stand at their mean effect.
        order: The states of the memory with which the loops follow a delay that has a density.
        nodes: The nodes of the rule with which the theory does.
        watched: Functions of (x, p) that a run reports, and whose delays and switches it must therefore follow.
    """

    compartments: Mapping[str, Settings]
    parameters: tuple[str, ...]
    flows: Mapping[str, Flow]
    infected: tuple[str, ...]
    history: Mapping[str, History]
    pulses: Mapping[str, Pulse]
    definitions: Mapping[str, Rate]
    calculus: str
    nonnegative: bool
    axis: Axis
    period: Setting | None
    environment: Mapping[str, Markov | OU]
    shocks: Mapping[str, Pulse]
    delays: Mapping[str, Delay]
    at_mean: bool = False
    order: int = 16
    nodes: int = 16
    watched: Mapping[str, Rate] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.compartments:
            raise InputError("a model needs at least one compartment")
        choose("calculus", self.calculus, ["ito", "stratonovich"])
        self._check_names()
        for place, names in (("infected", self.infected), ("history", self.history)):
            with located(place):
                for name in names:
                    choose("compartment", name, self.compartments)
        for name, flow in self.flows.items():
            with located(f"flow {name!r}"):
                self._check_flow(flow)
        for name, pulse in {**self.pulses, **self.shocks}.items():
            with located(f"pulse {name!r}"):
                self._check_pulse(pulse)
        for name, given in self.environment.items():
            with located(f"environment {name!r}"):
                if not isinstance(given, Markov | OU):
                    raise InputError(f"expected a jaxepi.Markov or a jaxepi.OU, not {given!r}")
                if isinstance(given, Markov) and given.start is not None:
                    whole("start", given.start, 0)
        for name, delay in self.delays.items():
            with located(f"delay {name!r}"):
                _check_delay(delay)
        for title, pulses in self.clocks.items():
            if all(self.shocks[name].rate is None for name in pulses):
                raise InputError(f"pulse {pulses[0]!r}: no pulse of {title} gives a rate")

    def _check_names(self) -> None:
        taken = {"t": "the time", "ago": "the way to read the past"}
        taken |= dict.fromkeys([*self.axis.coordinates, *self.axis.operations], "part of the axis")
        kinds = {"compartment": self.compartments, "parameter": self.parameters, "definition": self.definitions}
        kinds |= {"random environment": self.environment, "distributed delay": self.delays}
        if self.has_sizes:
            taken["size"] = "the size of a pulse"
        for kind, names in kinds.items():
            for name in names:
                if not isinstance(name, str) or not name.isidentifier():
                    raise InputError(
                        f"{name!r} cannot name a {kind}: use letters, digits and _, and start with a letter"
                    )
                if name in taken:
                    raise InputError(f"{name!r} cannot name a {kind}: it is already {taken[name]}")
                taken[name] = f"a {kind}"

    def _check_ends(self, part: object, kind: type[Flow | Pulse]) -> None:
        if not isinstance(part, kind):
            raise InputError(f"expected a jaxepi.{kind.__name__}, not {part!r}")
        if part.source is None and part.target is None:
            raise InputError("it needs a compartment to come from or to go to")
        if part.source == part.target and not getattr(part, "newborn", False):
            raise InputError(f"it runs from {part.source!r} to itself, and so does nothing")
        for end in (part.source, part.target):
            if end is not None:
                choose("compartment", end, self.compartments)

    def _check_flow(self, flow: Flow) -> None:
        if not isinstance(flow, Tally):
            self._check_ends(flow, Flow)
        if not callable(flow.rate):
            raise InputError(f"the rate must be a function of (x, p), not {flow.rate!r}")
        if not (flow.noise is None or callable(flow.noise) or flow.noise == "demographic"):
            raise InputError(f'the noise must be a function of (x, p) or "demographic", not {flow.noise!r}')
        if flow.brownian is not None and flow.noise is None:
            raise InputError("it names a Brownian motion but has no noise")
        if flow.new_infection and flow.target not in self.infected:
            raise InputError("a new infection must go to one of the infected compartments")
        if flow.newborn and (self.axis.entry is None or flow.source is not None):
            raise InputError("a flow of newborns needs an age axis, and comes from no compartment")

    def _check_pulse(self, pulse: Pulse) -> None:
        self._check_ends(pulse, Pulse)
        if not callable(pulse.amount):
            raise InputError(f"the amount must be a function of (x, p), not {pulse.amount!r}")
        if [pulse.every is not None, pulse.at is not None, fires_at_random(pulse)].count(True) != 1:
            raise InputError("give either `every` or `at`, or for random times `rate`")
        if pulse.first is not None and fires_at_random(pulse):
            raise InputError("`first` does not go with random times")
        if (pulse.size is not None or pulse.compensated) and not fires_at_random(pulse):
            raise InputError("`size` and `compensated` need random times, which `rate` gives")
        if pulse.at is not None and (pulse.first is not None or not hasattr(pulse.at, "__len__") or not len(pulse.at)):
            raise InputError("`at` takes a list of one or more times, and does not go with `first`")

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The compartments, in the order of the state."""
        return tuple(self.compartments)

    @cached_property
    def functions(self) -> dict[tuple[str, str], Rate]:
        """Every function of the state, by its role and the name of its flow or pulse."""
        found = {("rate", name): flow.rate for name, flow in self.flows.items()}
        found |= {("noise", name): flow.noise for name, flow in self.flows.items() if callable(flow.noise)}
        found |= {(WATCHED, name): function for name, function in self.watched.items()}
        return found | {("amount", name): pulse.amount for name, pulse in {**self.pulses, **self.shocks}.items()}

    @cached_property
    def readable(self) -> tuple[str, ...]:
        """What an expression in the state may read."""
        return *self.names, *self.definitions, *self.environment

    @cached_property
    def clocks(self) -> dict[str, list[str]]:
        """The shocks that each clock fires, by what a message calls the clock."""
        found: dict[str, list[str]] = {}
        for name, pulse in self.shocks.items():
            found.setdefault(f"the pulse {name!r}" if pulse.clock is None else f"the clock {pulse.clock!r}", []).append(
                name
            )
        return found

    @cached_property
    def flow_titles(self) -> tuple[str, ...]:
        """What a message calls each flow of the equations. The last are the mean effects of the shocks."""
        means = (f"mean effect of the pulse {name!r}" for name in self.shocks)
        return *(f"flow {name!r}" for name in self.flows), *means

    @cached_property
    def has_sizes(self) -> bool:
        """Whether any pulse has a random size."""
        return any(pulse.size is not None for pulse in self.shocks.values())

    def random_inputs(self, key: tuple[str, str]) -> list[str]:
        """The keys in the values of the random numbers that one of the `functions` may read."""
        role, name = key
        together = next((members for members in self.clocks.values() if role == "amount" and name in members), [])
        return [
            *map(key_of, self.environment),
            *[SIZE] * any(self.shocks[pulse].size is not None for pulse in together),
        ]

    @cached_property
    def brownians(self) -> dict[tuple[str, str], Shape]:
        """The shape of each Brownian motion, by the key that `brownian_of` gives."""
        return {
            self.brownian_of(name): self.axis.shape if flow.brownian is None and not flow.newborn else ()
            for name, flow in self.flows.items()
            if flow.noise is not None
        }

    def brownian_of(self, flow: str) -> tuple[str, str]:
        """The key of the Brownian motion that drives a flow."""
        shared = self.flows[flow].brownian
        return ("own", flow) if shared is None else ("shared", shared)

    @cached_property
    def new_infections(self) -> tuple[str, ...]:
        """The flows that R0 counts as new infections."""

        def infects(flow: Flow) -> bool:
            if flow.new_infection is not None:
                return flow.new_infection
            return flow.target in self.infected and flow.source is not None and flow.source not in self.infected

        return tuple(name for name, flow in self.flows.items() if infects(flow))

    @cached_property
    def tables(self) -> dict[str, Series]:
        """The definitions that are columns of data."""
        return {name: definition for name, definition in self.definitions.items() if isinstance(definition, Series)}

    def parameter_view(self, values: Values) -> Parameters:
        """The `p` for these values. It also holds the axis's coordinates."""
        known = {name: values[name] for name in self.parameters}
        if not self.axis.coordinates:
            return Parameters(known)
        dtype = jnp.result_type(float, *values.values())
        known |= {name: grid.astype(dtype) for name, grid in self.axis.coordinates.items()}
        return Parameters(known)

    def period_in(self, values: Values) -> float | None:
        """The declared period of the rates, if there is one."""
        if self.period is None:
            return None
        return positive("period", self.period(self.parameter_view(values)) if callable(self.period) else self.period)

    def settled(self, setting: Settings | None) -> Callable[[Values], Any]:
        """A setting, or any nesting of lists of them, as a function of the values."""

        def settle(given: Settings | None, p: Parameters) -> object:
            if isinstance(given, list | tuple):
                return [settle(part, p) for part in given]
            return given(p) if callable(given) else given

        return lambda values: settle(setting, self.parameter_view(values))

    def distribution(self, name: str) -> Distribution:
        """That of a delay, as it was declared."""
        given = self.delays[name]
        kind = DISTRIBUTIONS[given.kind]
        settings = [getattr(given, argument) for argument in kind.arguments]
        if issubclass(kind, Density):
            return kind(self.settled(settings), self.nodes)
        return kind(self.settled(settings), len(settings[0]))

    @cached_property
    def distributions(self) -> dict[str, Distribution]:
        """Those of the delays, less any fixed part."""

        def from_zero(name: str) -> Distribution:
            whole = self.distribution(name)
            if not isinstance(whole, Uniform):
                return whole
            return Uniform(lambda values: (0.0, whole.numbers(values)[1] - whole.numbers(values)[0]), whole.points)

        return {name: from_zero(name) for name in self.delays}

    def call(self, function: Rate, t: ArrayLike, read: Reader, past: Past, values: Values) -> Array:
        """Calls a user's function of (x, p)."""
        p = self.parameter_view(values)

        def now(name: str) -> Array:
            if name in self.environment:
                return self.as_read(name, values[key_of(name)])
            return values[SIZE] if name == "size" and SIZE in values and self.has_sizes else read(name)

        def least(delay: str) -> Array | None:
            low = self.delays[choose("delay", delay, self.delays)].low
            return self.settled(low)(values) if low else None

        @cache
        def rule(delay: str) -> Rule:
            dtype = jnp.result_type(float, *values.values())
            return Rule(*(part.astype(dtype) for part in self.distributions[delay].rule(values)))

        context = Context(t, p, {**self.definitions, **self.axis.operations}, past, least, rule)
        # By default a GPU would round the factors of a user's single-precision matrix product to ten bits.
        with jax.default_matmul_precision("highest"):
            return cast(Array, function(StateView(context, now, Moment()), p))

    def as_read(self, environment: str, value: ArrayLike) -> Array:
        """A value of an environment, as functions get it. A regime is an integer."""
        value = jnp.asarray(value)
        return value.astype(jnp.int32) if isinstance(self.environment[environment], Markov) else value

    def index(self, name: str) -> int:
        """The place of a compartment in the state."""
        if name not in self.compartments:
            choose("compartment", name, self.readable)
        return self.names.index(name)


def _check_delay(delay: Delay) -> None:
    if not isinstance(delay, Delay):
        raise InputError(f"expected a jaxepi.Delay, not {delay!r}")
    needed = DISTRIBUTIONS[choose("kind", delay.kind, DISTRIBUTIONS)].arguments
    given = [argument.name for argument in fields(delay)[1:] if getattr(delay, argument.name) is not None]
    if set(given) != set(needed):
        raise InputError(
            f"a {delay.kind} delay takes {' and '.join(needed)}, and it has {' and '.join(given) or 'none'}"
        )
    if delay.kind == "table" and not (isinstance(delay.times, list | tuple | np.ndarray) and len(delay.times)):
        raise InputError("times must be a list of one or more delays")


def fires_at_random(pulse: object) -> bool:
    """Whether something is a pulse at Poisson times."""
    return isinstance(pulse, Pulse) and (pulse.rate is not None or pulse.clock is not None)


def place(key: tuple[str, str]) -> str:
    """How an error names one of `Declaration.functions`."""
    role, name = key
    if role == WATCHED:
        return f"the value of {name}"
    return f"the {role} of {'pulse' if role == 'amount' else 'flow'} {name!r}"
