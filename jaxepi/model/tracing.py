"""Finds a model's delays, and what each function reads, by tracing it. Nothing is compiled."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.errors import InputError, located
from jaxepi.model.declaration import Declaration, place
from jaxepi.model.jaxprs import dependence, fold, run_needed
from jaxepi.model.system import Array, Read, State, Values
from jaxepi.model.views import Reader

Key = tuple[str, str]


@dataclass(frozen=True)
class Structure:
    """What tracing found.

    Attributes:
        origins: For each distinct delay, a function that uses it and which of its calls to `ago` does.
        calls: For each function, the delay that each of its calls to `ago` means.
        reads: The delayed compartments.
        timed: The functions that read the time.
    """

    origins: tuple[tuple[Key, int], ...]
    calls: dict[Key, tuple[int, ...]]
    reads: tuple[Read, ...]
    timed: frozenset[Key]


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
            raise InputError(f"{type(error).__name__}: {str(error).partition(chr(10))[0]}") from error


def _record(
    declared: Declaration, key: Key, t: Array, y: State, values: Values
) -> tuple[Any, list[Array], list[set[int]]]:
    """Calls a function, and returns its value, the delay of each `ago`, and the compartments read through it."""
    delays: list[Array] = []
    read: list[set[int]] = []

    def look_back(delay: Array) -> Reader:
        seen: set[int] = set()
        delays.append(delay)
        read.append(seen)

        def lagged(name: str) -> Array:
            seen.add(declared.index(name))
            return y[declared.index(name)]

        return lagged

    value = declared.call(declared.functions[key], t, lambda name: y[declared.index(name)], look_back, values)
    return value, delays, read


def _blank(declared: Declaration) -> State:
    return tuple(jnp.zeros(declared.axis.shape) for _ in declared.names)


def check_shape(value: Any, shape: tuple[int, ...]) -> None:
    """Refuses a function's value unless it is real and spreads over `shape`."""
    if value is None or isinstance(value, str | tuple | dict) or jnp.iscomplexobj(value):
        raise InputError(f"it must give a real number, not {value!r}")
    given = jnp.shape(value)
    if len(given) > len(shape) or any(n not in (1, m) for n, m in zip(given[::-1], shape[::-1], strict=False)):
        raise InputError(f"it gives an array of shape {given}, where {shape or 'one number'} is needed")


def discover(declared: Declaration, values: Values) -> Structure:
    """Traces every function once. Two delays are the same if they are computed in the same way."""
    expressions: dict[Any, int] = {}
    delays: dict[int, int] = {}
    origins: list[tuple[Key, int]] = []
    calls, reads, timed = {}, set(), set()

    def label(*parts: Any) -> int:
        return expressions.setdefault(parts, len(expressions))

    inputs = ["t", *["state"] * len(declared.names), *(("value", name) for name in sorted(values))]
    for key in declared.functions:
        with blamed(place(key)):
            traced, read = _trace(declared, key, values)
            sources, *of_delays = dependence(traced, inputs)
            if any(found & {"t", "state"} for found in of_delays):
                raise InputError("a delay must be constant: it may use parameters, but not the time or a compartment")
            if key[0] == "amount" and read:
                raise InputError("a pulse cannot read the past")
        if "t" in sources:
            timed.add(key)
        labels = fold(
            traced,
            [label(name) for name in inputs],
            lambda constant: label(np.asarray(constant, float).tobytes()),
            lambda equation, parts: label(equation.primitive.name, str(equation.params), *parts),
        )[1:]
        for call, (expression, compartments) in enumerate(zip(labels, read, strict=True)):
            if expression not in delays:
                delays[expression] = len(origins)
                origins.append((key, call))
            reads |= {Read(delays[expression], index) for index in compartments}
        calls[key] = tuple(delays[expression] for expression in labels)
    return Structure(tuple(origins), calls, tuple(sorted(reads)), frozenset(timed))


def _trace(declared: Declaration, key: Key, values: Values) -> tuple[Any, list[set[int]]]:
    reads: list[set[int]] = []

    def function(t: Array, y: State, given: Values) -> list[Array]:
        value, delays, read = _record(declared, key, t, y, given)
        reads.extend(read)
        check_shape(value, () if key[0] != "amount" and declared.flows[key[1]].newborn else declared.axis.shape)
        if any(jnp.ndim(delay) for delay in delays):
            raise InputError("a delay must be one number")
        return [value, *delays]

    state = tuple(np.zeros(declared.axis.shape) for _ in declared.names)
    return jax.make_jaxpr(function)(0.0, state, dict(values)), reads


def delay_function(declared: Declaration, structure: Structure) -> Callable[[Values], list[Array]]:
    """`values -> delays`. It runs only the arithmetic of the delays, so a plain parameter compiles nothing."""

    def recorded(values: Values) -> list[Array]:
        return [_record(declared, key, 0.0, _blank(declared), values)[1][call] for key, call in structure.origins]

    traced = jax.jit(recorded)

    def delays(values: Values) -> list[Array]:
        given = dict(values)
        return run_needed(traced.trace(given).jaxpr, *jax.tree.leaves(given)) if structure.origins else []

    return delays
