"""Turns expressions into the functions that a model is declared with."""

import functools
import operator
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from jax import Array

from jaxepi.errors import InputError, choose, finite, located
from jaxepi.model import arithmetic
from jaxepi.model.arithmetic import Meaning, Operand
from jaxepi.model.axes import Axis
from jaxepi.model.expressions import Node, parse
from jaxepi.model.parts import Rate
from jaxepi.model.views import Parameters, StateView


def tree_of(given: object) -> Node:
    """The tree of an expression, or of a plain number."""
    if isinstance(given, Node):
        return given
    return parse(given) if isinstance(given, str) else Node("number", repr(finite("the value", given)))


@dataclass(frozen=True, eq=False)
class Formula:
    """A function that was typed as an expression. It keeps the tree, so that it can be written out as it was typed."""

    tree: Node
    function: Callable[..., Operand]

    def __call__(self, *arguments: object) -> Array:
        return cast(Array, self.function(*arguments))


class Scope:
    """The names that the expressions of one model may use.

    Args:
        state: The compartments, the environments, and any definitions that are already functions of (x, p).
        parameters: The parameters.
        axis: The axis, which brings coordinates and operations.
        definitions: Named expressions.
        delays: The distributed delays.
    """

    def __init__(
        self,
        state: Collection[str],
        parameters: Collection[str],
        axis: Axis,
        definitions: Mapping[str, object] | None = None,
        delays: Collection[str] = (),
    ) -> None:
        self._delays = list(delays)
        self._parameters = [*parameters, *axis.coordinates]
        self._operations = list(axis.operations)
        self._groups = [str(name) for name in axis.labels.get("group", ())]
        self._definitions: dict[str, Node] = {}
        for name, given in (definitions or {}).items():
            with located(f"definition {name!r}"):
                self._definitions[name] = tree_of(given)
        self._state = [*state, *self._definitions]
        for name, tree in self._definitions.items():
            with located(f"definition {name!r}"):
                self.check(tree)
        self._needs: dict[str, set[str]] = {}
        for name in arithmetic.in_order(self._definitions):
            self._needs[name] = self._varying(self._definitions[name])

    @property
    def names(self) -> list[str]:
        """Every name that has a value."""
        return [*self._state, *self._parameters, "t"]

    def check(self, tree: Node, calls: Collection[str] = ()) -> None:
        """Refuses an expression that uses a name wrongly."""
        past = [name for name in self._state if name not in arithmetic.FUNCTIONS]
        picks = [node for node in tree.walk() if node.groups and self._groups]
        for name in (name for node in picks for name in node.groups):
            choose("group", name, self._groups)
        calls = [*past, *self._operations, *calls, *(node.text for node in picks)]
        arithmetic.check(tree, [*self.names, *self._delays], calls)
        self._check_delays(tree, past)

    def _check_delays(self, node: Node, past: Collection[str]) -> None:
        if node.kind == "name" and node.text in self._delays:
            raise InputError(
                f"{node.text} has a distribution, and is no number. It can only be read as in X(t - {node.text}), "
                "where X is a compartment or a definition"
            )
        parts = node.parts
        if node.kind == "call" and node.text in past:
            fixed = arithmetic.delays_in(node, self._delays)[0]
            parts = () if fixed is None else (fixed,)
        for part in parts:
            self._check_delays(part, past)

    def _varying(self, tree: Node) -> set[str]:
        """The time, compartments and operations that an expression reads, through its definitions too."""
        used = {node.text for node in tree.walk() if node.kind in ("name", "call")}
        direct = used & {"t", *self._state, *self._operations} - set(self._definitions)
        return direct.union(*(self._needs[name] for name in used & set(self._definitions)))

    def rate(self, given: object) -> Rate:
        """The function of (x, p) that an expression describes."""
        tree = tree_of(given)
        self.check(tree)
        return Formula(tree, lambda x, p: self.evaluate(tree, x, p))

    def of_present(self, given: object) -> Rate:
        """The same for an expression that may not read the past."""
        tree = tree_of(given)
        self.refuse_past(tree)
        return self.rate(tree)

    def refuse_past(self, tree: Node) -> None:
        """Refuses an expression with a delay in it."""
        for node in tree.walk():
            if node.kind == "call" and node.text in self._state and node.text not in arithmetic.FUNCTIONS:
                raise InputError(f"{node} reads the past, which only the rates and noise of flows can do")

    def evaluate(self, tree: Node, x: StateView, p: Parameters, special: Meaning = lambda _: None) -> Array:
        """The value of a checked expression. `special` may give the value of any name or call first."""

        def meaning(node: Node) -> Operand | None:
            name = node.text
            if (value := special(node)) is not None:
                return value
            if node.kind == "name" and name in self._state:
                return x[name]
            if node.kind == "name":
                return x.t if name == "t" else p[name] if name in self._parameters else None
            if node.groups:
                return self._sum_over_groups(node, meaning)
            if name in self._operations:
                return x[name](*(arithmetic.evaluate(part, meaning) for part in node.parts))
            if name in self._state and name not in arithmetic.FUNCTIONS:
                fixed, distributed = arithmetic.delays_in(node, self._delays)
                delays = distributed if fixed is None else [arithmetic.evaluate(fixed, meaning), *distributed]
                return functools.reduce(lambda view, delay: view.ago(delay), delays, x)[name]
            return None

        return cast(Array, arithmetic.evaluate(tree, meaning))

    def _sum_over_groups(self, node: Node, meaning: Meaning) -> Operand:
        """The sum of an operand over the groups that a node picks. A single number counts once for each."""
        value = arithmetic.evaluate(node.parts[0], meaning)
        if np.shape(value) not in ((), (len(self._groups),)):
            raise InputError(f"{node.parts[0]} has the shape {np.shape(value)}, and not one entry for each group")
        places = dict.fromkeys(map(self._groups.index, node.groups))
        return functools.reduce(
            operator.add, (cast(Array, value)[place] if np.ndim(value) else value for place in places)
        )

    def definitions(self) -> dict[str, Rate]:
        """The definitions, as functions of (x, p)."""
        return {name: self.rate(tree) for name, tree in self._definitions.items()}

    def of_time(self, given: object, allowed: Collection[str] = ("t",)) -> Formula:
        """The function of (t, p) that an expression in the time and the parameters describes."""
        tree = tree_of(given)
        self.check(tree)
        if refused := sorted(self._varying(tree) - set(allowed)):
            raise InputError(f"only {'the time and ' * ('t' in allowed)}parameters can be used here, not {refused[0]}")

        def function(t: Array, p: Parameters) -> Operand:
            known: dict[str, Operand] = {"t": t}

            def meaning(node: Node) -> Operand | None:
                if node.text in self._definitions and node.kind == "call":
                    raise InputError(f"{node.text}(t - ...) cannot be used here")
                if node.text in self._definitions and node.text not in known:
                    known[node.text] = arithmetic.evaluate(self._definitions[node.text], meaning)
                if node.groups:
                    return self._sum_over_groups(node, meaning)
                if node.kind != "name":
                    return None
                return p[node.text] if node.text in self._parameters else known.get(node.text)

            return arithmetic.evaluate(tree, meaning)

        return Formula(tree, function)

    def setting(self, given: object) -> Any:
        """A number or a list as it is, and an expression in the parameters as a function of p."""
        if not isinstance(given, str | Node):
            return given
        function = self.of_time(given, allowed=())
        return Formula(function.tree, lambda p: function(None, p))
