"""Finds a model's delays, switches and kinks, and what each function reads, by tracing it. Nothing is compiled."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxepi.engine.arrays import Shape, State
from jaxepi.engine.delays.delay import Delay
from jaxepi.engine.delays.distributed import DistributedDelay
from jaxepi.engine.delays.distributions import Density
from jaxepi.engine.delays.point import PointDelay
from jaxepi.engine.drivers.environment import key_of
from jaxepi.engine.structure.graph import Graph
from jaxepi.engine.values import Values
from jaxepi.errors import InputError, first_line, located
from jaxepi.model.declaration import Declaration, place
from jaxepi.model.jaxprs import first_output
from jaxepi.model.parts import Rate
from jaxepi.model.traits import TIME, Traits
from jaxepi.model.views import Moment, Parameters, Past, Reader

Key = tuple[str, str]


class Origin(NamedTuple):
    """Where a distinct delay is first used.

    Attributes:
        key: The function.
        call: Which of its looks at the past it is.
        fixed: Whether it has a fixed part.
        distributed: The distributed delays that add to that.
    """

    key: Key
    call: int
    fixed: bool
    distributed: tuple[str, ...]


class Signal(NamedTuple):
    """What a memory is fed with.

    Attributes:
        key: A function that computes it.
        delay: The distributed delay over which its mean is read.
        shape: Its shape.
        depth: 1, or more if it reads memories itself.
    """

    key: Key
    delay: str
    shape: Shape
    depth: int


@dataclass(frozen=True)
class Structure:
    """What tracing found.

    Attributes:
        origins: That of each distinct delay.
        calls: For each function, the delay that each of its looks at the past means.
        reads: Each delay and compartment that are read together.
        recalls: Each delay and environment that are.
        signals: Each distinct signal that has a memory. One that another reads comes first.
        means: For each function, the signal that each of its means over a density is taken of.
        traits: Those of each function.
        history: Those of each compartment's history that is a function.
        shapes: The shape of each value that the functions were traced with.
    """

    origins: tuple[Origin, ...]
    calls: dict[Key, tuple[int, ...]]
    reads: tuple[tuple[int, int], ...]
    recalls: tuple[tuple[int, str], ...]
    signals: tuple[Signal, ...]
    means: dict[Key, tuple[int, ...]]
    traits: dict[Key, Traits]
    history: tuple[Traits, ...]
    shapes: dict[str, Shape]

    @property
    def blank_values(self) -> dict[str, np.ndarray]:
        """Zeros in the shape of each value, with which to trace."""
        return {name: np.zeros(shape) for name, shape in self.shapes.items()}

    @property
    def timed(self) -> list[Key]:
        """The functions that read the time."""
        return [key for key, traits in self.traits.items() if TIME in traits.names]

    @property
    def kinked(self) -> bool:
        """Whether any function may have no derivative in the state."""
        return any(traits.kinked for traits in self.traits.values())

    @property
    def can_slide(self) -> bool:
        """Whether a solution may come to rest on a threshold, where no rate of its own is balanced."""
        return any(traits.can_slide for (role, _), traits in self.traits.items() if role == "rate")

    @property
    def in_thresholds(self) -> set[str]:
        """What the rates' comparisons with the state read."""
        return {name for (role, _), traits in self.traits.items() if role == "rate" for name in traits.in_thresholds}


@contextmanager
def blamed(where: str) -> Iterator[None]:
    """Turns what a user's function raises into an InputError that names it."""
    with located(where):
        try:
            yield
        except InputError:
            raise
        except jax.errors.JAXTypeError as error:
            raise InputError("it is not pure JAX. Use jax.numpy for math and numpy, and jnp.where for `if`") from error
        except Exception as error:
            raise InputError(first_line(error)) from error


class _Look(NamedTuple):
    """A look at the past, and the compartments and environments that were read there."""

    moment: Moment
    read: set[str]


class _Mean(NamedTuple):
    """A mean over a density. `look` is the look at the past that it starts from, or None for the present."""

    delay: str
    look: int | None
    what: Hashable
    shape: Shape
    depth: int


class _Recorder(Past):
    """Notes what a function asks of the past, and gives it the present. If it `remembers`, densities have memories."""

    def __init__(self, declared: Declaration, y: State, values: Values, remembers: bool) -> None:
        self.declared = declared
        self.y = y
        self.values = values
        self.remembers = remembers
        self.looks: list[_Look] = []
        self.means: list[_Mean] = []
        self._places: dict[Reader, int] = {}

    def call(self, key: Key, t: Array) -> Array:
        """The value of a declared function."""
        return self.declared.call(self.declared.functions[key], t, self.present, self, self.values)

    def at(self, moment: Moment) -> Reader:
        look = _Look(moment, set())

        def read(name: str) -> Array:
            look.read.add(name)
            if name in self.declared.environment:
                return self.declared.as_read(name, self.values[key_of(name)])
            return self.present(name)

        self._places[read] = len(self.looks)
        self.looks.append(look)
        return read

    def remembered(self, delay: str, reader: Reader, what: Hashable, signal: Callable[[], Array]) -> Array | None:
        if not self.remembers or not isinstance(self.declared.distributions[delay], Density):
            return None
        before = len(self.means)
        check_shape(value := signal(), self.declared.axis.shape)
        depth = 1 + max((inner.depth for inner in self.means[before:]), default=0)
        self.means.append(_Mean(delay, self._places.get(reader), what, jnp.shape(value), depth))
        return 1.0 * value

    def present(self, name: str) -> Array:
        """A compartment."""
        return self.y[self.declared.index(name)]


def _blank(declared: Declaration) -> State:
    return tuple(jnp.zeros(declared.axis.shape) for _ in declared.names)


def check_shape(value: Any, shape: tuple[int, ...]) -> None:
    """Refuses a function's value unless it is real and spreads over `shape`."""
    if value is None or isinstance(value, str | tuple | dict) or jnp.iscomplexobj(value):
        raise InputError(f"it must give a real number, not {value!r}")
    given = jnp.shape(value)
    if len(given) > len(shape) or any(n not in (1, m) for n, m in zip(given[::-1], shape[::-1], strict=False)):
        raise InputError(f"it gives an array of shape {given}, where {shape or 'one number'} is needed")


def discover(declared: Declaration, values: Values, remembers: bool = False) -> Structure:
    """Traces every function once. Two delays are the same if they are computed in the same way.

    A delay with a density is read at its nodes, or if the equations `remember`, from a memory.
    """
    codes: dict[Hashable, int] = {}
    origins: dict[Hashable, Origin] = {}
    signals: dict[Hashable, Signal] = {}
    calls: dict[Key, tuple[int, ...]] = {}
    means: dict[Key, tuple[int, ...]] = {}
    read: set[tuple[int, str]] = set()
    traits: dict[Key, Traits] = {}
    for key in declared.functions:
        random = declared.random_inputs(key)
        given = {**values, **dict.fromkeys(random, np.float64(0))}
        inputs = [TIME, *declared.names, *sorted(given)]
        with blamed(place(key)):
            graph, past = _trace(declared, key, given, remembers)
            if graph.downstream(graph.inputs[inputs.index(name)] for name in random).intersection(graph.outputs[1:]):
                raise InputError("a delay must be constant: it may use parameters, but not an environment")
            varying = graph.downstream(graph.inputs[: 1 + len(declared.names)])
            if varying.intersection(graph.outputs[1:]):
                raise InputError("a delay must be constant: it may use parameters, but not the time or a compartment")
            if key[0] == "amount" and (past.looks or past.means):
                raise InputError("a pulse cannot read the past")
        traits[key] = Traits.of(graph, inputs, len(declared.names), random)
        identities = graph.identities(inputs, codes) if past.looks else {}
        labels = []
        for call, (number, look) in enumerate(zip(graph.outputs[1:], past.looks, strict=True)):
            distributed = tuple(name for name, _ in look.moment.nodes)
            labels.append((identities[number], distributed))
            origins.setdefault(labels[-1], Origin(key, call, look.moment.fixed is not None, distributed))
        calls[key] = tuple(map(list(origins).index, labels))
        read |= {(delay, name) for delay, look in zip(calls[key], past.looks, strict=True) for name in look.read}
        fed = [(mean.delay, None if mean.look is None else calls[key][mean.look], mean.what) for mean in past.means]
        for label, mean in zip(fed, past.means, strict=True):
            signals.setdefault(label, Signal(key, mean.delay, mean.shape, mean.depth))
        means[key] = tuple(map(list(signals).index, fed))
    return Structure(
        origins=tuple(origins.values()),
        calls=calls,
        reads=tuple(sorted((delay, declared.index(name)) for delay, name in read if name not in declared.environment)),
        recalls=tuple(sorted((delay, name) for delay, name in read if name in declared.environment)),
        signals=tuple(signals.values()),
        means=means,
        traits=traits,
        history=tuple(
            _of_history(declared, name, past, values) for name, past in declared.history.items() if callable(past)
        ),
        shapes={name: np.shape(value) for name, value in values.items()},
    )


def _of_history(
    declared: Declaration, name: str, past: Callable[[Array, Parameters], ArrayLike], values: Values
) -> Traits:
    def function(t: Array, given: Values) -> ArrayLike:
        check_shape(value := past(t, declared.parameter_view(given)), declared.axis.shape)
        return value

    with blamed(f"the history of {name}"):
        return Traits.of(Graph.of(function, 0.0, dict(values)), [TIME, *sorted(values)], 0)


def _trace(declared: Declaration, key: Key, values: Values, remembers: bool) -> tuple[Graph, _Recorder]:
    """The graph's outputs are the function's value, and then the fixed delay of each look at the past."""
    recorders = []

    def function(t: Array, y: State, given: Values) -> list[ArrayLike]:
        recorders.append(past := _Recorder(declared, y, given, remembers))
        value = past.call(key, t)
        of_newborns = key[0] in ("rate", "noise") and declared.flows[key[1]].newborn
        check_shape(value, () if of_newborns else declared.axis.shape)
        delays = [0.0 if look.moment.fixed is None else look.moment.fixed for look in past.looks]
        if any(jnp.ndim(delay) for delay in delays):
            raise InputError("a delay must be one number")
        return [jnp.asarray(value), *delays]

    state = tuple(np.zeros(declared.axis.shape) for _ in declared.names)
    return Graph.of(function, 0.0, state, dict(values)), recorders[-1]


class Beyond(NamedTuple):
    """Whether a function reads the past, and whether it reads an environment."""

    past: bool
    environment: bool


def beyond_the_state(declared: Declaration, function: Rate, values: Values) -> Beyond:
    """What any function of (x, p) reads beside the time, the compartments and the parameters."""
    keys = list(map(key_of, declared.environment))
    recorders = []

    def call(drawn: list[Array], t: Array, y: State, given: Values) -> Array:
        given = {**given, **dict(zip(keys, drawn, strict=True))}
        recorders.append(past := _Recorder(declared, y, given, remembers=True))
        return declared.call(function, t, past.present, past, given)

    graph = Graph.of(call, list(np.zeros(len(keys))), 0.0, _blank(declared), dict(values))
    environment = graph.depends_on(graph.inputs[: len(keys)])
    return Beyond(bool(recorders[-1].looks or recorders[-1].means), environment)


def delays_of(declared: Declaration, structure: Structure) -> tuple[Delay, ...]:
    """The distinct delays. Each runs only the arithmetic of its length, so a plain parameter compiles nothing."""

    def fixed_part(origin: Origin) -> PointDelay:
        unread = dict.fromkeys(declared.random_inputs(origin.key), 0.0)

        @jax.jit
        def traced(given: dict[str, Array]) -> Array | None:
            past = _Recorder(declared, _blank(declared), given | unread, remembers=bool(structure.signals))
            past.call(origin.key, jnp.zeros(()))
            return past.looks[origin.call].moment.fixed

        def length(values: Values) -> Array:
            given = dict(values)
            return first_output(traced.trace(given).jaxpr, *jax.tree.leaves(given))

        return PointDelay(length)

    def delay(origin: Origin) -> Delay:
        if not origin.distributed:
            return fixed_part(origin)
        distributions = tuple(declared.distributions[name] for name in origin.distributed)
        return DistributedDelay(fixed_part(origin) if origin.fixed else None, distributions)

    return tuple(map(delay, structure.origins))
