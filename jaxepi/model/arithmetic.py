"""Gives parsed expressions their meaning."""

import operator
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import reduce
from types import ModuleType
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.errors import InputError, unknown
from jaxepi.model import curves
from jaxepi.model.expressions import Node

FUNCTIONS = {
    **dict.fromkeys(["exp", "log", "sqrt", "abs", "sin", "cos", "tanh", "floor"], 1),
    "min": 2,
    "max": 2,
    "where": 3,
}
"""The number of arguments of each function; min and max also take more."""

Operand = float | np.ndarray | Array
"""A plain number, a NumPy array on the host, or a JAX array in a trace."""
Meaning = Callable[[Node], Operand | None]
"""Gives the value of a name or a call, or None to leave it to the built-in ones."""

_HIGHEST_WHOLE_POWER = 64
"""A whole power is a chain of products, which beyond this would be slow to compile."""
_OPERATORS: dict[str, Callable[..., Operand]] = {
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "and": lambda a, b: (a != 0) & (b != 0),
    "or": lambda a, b: (a != 0) | (b != 0),
}


def check(tree: Node, names: Collection[str], calls: Collection[str] = ()) -> None:
    """Refuses unknown names and functions, and calls with the wrong number of arguments."""
    for node in tree.walk():
        if node.kind == "name" and node.text not in names and node.text != "pi":
            raise unknown("name", node.text, names)
        if node.kind == "number" and not np.isfinite(float(node.text)):
            raise InputError(f"{node.text} is too large a number")
        if node.kind == "call" and node.text not in calls:
            _check_call(node, names, calls)


def _check_call(node: Node, names: Collection[str], calls: Collection[str]) -> None:
    if node.groups:
        raise InputError(f"{node} picks groups by name, and there are none to pick from here")
    if node.text in curves.USAGE:
        curves.check(node)
        return
    if node.text in names and node.text not in FUNCTIONS:
        raise InputError(f"{node.text} is not a function. For a product, write {node.text} * (...)")
    if node.text not in FUNCTIONS:
        raise unknown("function", node.text, [*FUNCTIONS, *curves.USAGE, *calls])
    needed = FUNCTIONS[node.text]
    if len(node.parts) != needed and not (needed == 2 and len(node.parts) > 2):
        raise InputError(f"{node.text} takes {needed} argument{'s' * (needed > 1)}, not {len(node.parts)}")


def evaluate(tree: Node, special: Meaning) -> Operand:
    """The value of an expression.

    NumPy does the arithmetic until a JAX value enters it, so that checking a model compiles nothing.
    """
    if tree.kind == "number":
        return float(tree.text)
    if tree.kind != "operator" and (value := special(tree)) is not None:
        return value
    if tree.kind == "name":
        return np.pi
    if tree.text == "+":
        return reduce(lambda total, term: _add(total, term, special), tree.parts[1:], evaluate(tree.parts[0], special))
    parts = [evaluate(part, special) for part in tree.parts]
    if all(isinstance(part, float) for part in parts):
        # NumPy gives inf and nan where Python raises; a plain float keeps a float32 run in float32.
        with np.errstate(all="ignore"):
            return float(_apply(tree.text, [np.float64(part) for part in parts], np))
    on_host = all(isinstance(part, float | np.generic | np.ndarray) for part in parts)
    return _apply(tree.text, parts, np if on_host else jnp)


def _add(total: Operand, term: Node, special: Meaning) -> Operand:
    if term.kind == "operator" and term.text == "neg":
        return total - evaluate(term.parts[0], special)
    return total + evaluate(term, special)


def _apply(name: str, parts: Sequence[Operand], library: ModuleType) -> Operand:
    if name == "neg":
        return -parts[0]
    if name == "not":
        return library.where(parts[0] == 0, 1.0, 0.0)
    if name == "^" and isinstance(parts[1], float) and library is jnp:
        # A whole power has a derivative at zero and at negative values, where a real one has none.
        if parts[1].is_integer() and abs(parts[1]) <= _HIGHEST_WHOLE_POWER:
            return parts[0] ** int(parts[1])
        if parts[1] == 0.5:
            return jnp.sqrt(parts[0])
    if name in _OPERATORS:
        value = reduce(_OPERATORS[name], parts)
        return value if name in "*/^" else library.where(value, 1.0, 0.0)
    if name in ("min", "max"):
        return reduce(library.minimum if name == "min" else library.maximum, parts)
    if name == "where":
        return library.where(parts[0] != 0, parts[1], parts[2])
    if name in curves.USAGE:
        return cast(Operand, (curves.spline if name == "spline" else curves.piecewise)(parts, library))
    return getattr(library, name)(parts[0])


def delays_in(call: Node, distributed: Collection[str]) -> tuple[Node | None, list[str]]:
    """The fixed delay in a call such as `I(t - tau)`, and those of the `distributed` ones that add to it."""
    terms = list(_signed_terms(call.parts[0], negative=False))
    time = (False, Node("name", "t"))
    rest = [(negative, term) for negative, term in terms if (negative, term) != time]
    if len(call.parts) > 1 or len(rest) != len(terms) - 1 or any(time[1] in term.walk() for _, term in rest):
        raise InputError(f"write a past value as {call.text}(t - delay), with a constant delay, not as {call}")
    terms_of_delay = [term if negative else Node("operator", "neg", (term,)) for negative, term in rest]
    named = [term for term in terms_of_delay if term.kind == "name" and term.text in distributed]
    parts = tuple(term for term in terms_of_delay if term not in named)
    if not parts:
        return None if named else Node("number", "0"), [term.text for term in named]
    return parts[0] if len(parts) == 1 else Node("operator", "+", parts), [term.text for term in named]


def _signed_terms(tree: Node, negative: bool) -> Iterator[tuple[bool, Node]]:
    if tree.kind == "operator" and tree.text in ("+", "neg"):
        for part in tree.parts:
            yield from _signed_terms(part, negative != (tree.text == "neg"))
    else:
        yield negative, tree


def in_order(definitions: Mapping[str, Node]) -> list[str]:
    """The names of definitions, each after those that it uses. Refuses a circle."""
    from graphlib import CycleError, TopologicalSorter

    uses = {
        name: {node.text for node in tree.walk() if node.kind in ("name", "call") and node.text in definitions}
        for name, tree in definitions.items()
    }
    try:
        return list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        raise InputError(f"definitions go in a circle: {' -> '.join(error.args[1])}") from None
