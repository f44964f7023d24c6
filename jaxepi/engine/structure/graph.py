"""A traced function as one list of operations, which can be read, and run again with some of them replaced."""

import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal

Label = TypeVar("Label")
Known = dict[int, Any]
"""The array behind each number of a graph."""

ORDERINGS = frozenset({"lt", "le", "gt", "ge"})
KINKS = frozenset({"min", "max", "abs", "clamp"})
ROUNDINGS = frozenset({"floor", "ceil", "round", "sign"})
NOT_SMOOTH = ORDERINGS | KINKS | ROUNDINGS | {"rem"}
LOOKUP = "searchsorted"
"""The search of a table stays one operation, whose operands are the knots and the value that is looked up."""

_PLAIN_CALLS = frozenset({"closed_call", "remat2", "checkpoint"})
_CALLS_WITH_OWN_DERIVATIVE = frozenset({"custom_jvp_call", "custom_vjp_call"})


class Operation(NamedTuple):
    """One primitive. Its operands and results are numbers of the graph, and `apply` gives a list of the results."""

    name: str
    params: Mapping[str, Any]
    operands: list[int]
    results: list[int]
    apply: Callable[..., Sequence[Any]]


Rule = Callable[[Operation, list[Any]], Sequence[Any] | None]
"""`(operation, operands) -> results`, or None to leave the operation as it is."""


class Graph:
    """Numbers every value of a closed jaxpr, with each inner `jit` written out.

    Args:
        traced: The closed jaxpr.
        deep: Whether to write out branches too, and every other call that could hide a switch or a kink.
    """

    def __init__(self, traced: Any, *, deep: bool = True) -> None:
        self._deep = deep
        self._numbers = itertools.count()
        self.types: dict[int, Any] = {}
        self.constants: Known = {}
        self.operations: list[Operation] = []
        self.inputs = [self._number(variable.aval) for variable in traced.jaxpr.invars]
        self.outputs = self._add(traced.jaxpr, traced.consts, self.inputs)

    @staticmethod
    def of(function: Callable[..., Any], *arguments: Any) -> "Graph":
        """The graph of a function. Its inputs and outputs are the leaves of the arguments and of the result."""
        return Graph(jax.make_jaxpr(function)(*arguments))

    def is_real(self, number: int) -> bool:
        """Whether a value is of floating point, and no index or truth value."""
        return bool(jnp.issubdtype(self.types[number].dtype, jnp.floating))

    def constant(self, value: Any) -> int:
        """Adds a constant."""
        number = self._number(jax.typeof(value))
        self.constants[number] = value
        return number

    def append(self, name: str, function: Callable[..., Any], *operands: int) -> int:
        """Adds an operation with one result, which the readers of the graph take for the primitive `name`."""
        shapes = [jax.ShapeDtypeStruct(self.types[number].shape, self.types[number].dtype) for number in operands]
        result = self._number(jax.eval_shape(function, *shapes))
        self.operations.append(Operation(name, {}, list(operands), [result], lambda *parts: [function(*parts)]))
        return result

    def downstream(self, sources: Iterable[int]) -> set[int]:
        """Some values, and all that are computed from them."""
        reached = set(sources)
        for operation in self.operations:
            if reached.intersection(operation.operands):
                reached.update(operation.results)
        return reached

    def depends_on(self, sources: Iterable[int]) -> bool:
        """Whether any output is computed from some values."""
        return not self.downstream(sources).isdisjoint(self.outputs)

    def leading_to(self, wanted: Iterable[int]) -> list[Operation]:
        """The operations that some values need, in order."""
        needed = set(wanted)
        found = []
        for operation in reversed(self.operations):
            if needed.intersection(operation.results):
                found.append(operation)
                needed.update(operation.operands)
        return found[::-1]

    def run(self, inputs: Sequence[Any], wanted: Iterable[int], rule: Rule | None = None) -> Known:
        """Computes the `wanted` values, and gives them with all that lay on the way."""
        known = self.constants | dict(zip(self.inputs, inputs, strict=True))
        for operation in self.leading_to(wanted):
            operands = [known[number] for number in operation.operands]
            results = None if rule is None else rule(operation, operands)
            known.update(zip(operation.results, results or operation.apply(*operands), strict=True))
        return known

    def labelled(
        self,
        inputs: Sequence[Label],
        constant: Callable[[Any], Label],
        rule: Callable[[Operation, int, list[Label]], Label],
    ) -> dict[int, Label]:
        """Carries labels through the graph. `rule` takes an operation, one of its results, and its operands' labels."""
        labels = {number: constant(value) for number, value in self.constants.items()}
        labels.update(zip(self.inputs, inputs, strict=True))
        for operation in self.operations:
            operands = [labels[number] for number in operation.operands]
            labels.update({result: rule(operation, result, operands) for result in operation.results})
        return labels

    def sources(self, inputs: Sequence[Label]) -> dict[int, frozenset[Label]]:
        """For each value, the labels of the inputs that it is computed from."""
        nothing: frozenset[Label] = frozenset()
        singletons = [frozenset([label]) for label in inputs]
        return self.labelled(singletons, lambda _: nothing, lambda _operation, _result, parts: nothing.union(*parts))

    def identities(self, inputs: Sequence[Hashable], table: dict[Hashable, int]) -> dict[int, int]:
        """A code for each value, which those share that are computed in the same way. Graphs may share a `table`."""

        def code(*parts: Hashable) -> int:
            return table.setdefault(parts, len(table))

        def of_constant(value: Any) -> int:
            if isinstance(value, jax.core.Tracer):
                return code(id(value))
            return code(np.shape(value), np.asarray(value, float).tobytes())

        def of_result(operation: Operation, result: int, operands: list[int]) -> int:
            return code(operation.name, str(operation.params), operation.results.index(result), *operands)

        return self.labelled([code("input", name) for name in inputs], of_constant, of_result)

    def _number(self, kind: Any) -> int:
        number = next(self._numbers)
        self.types[number] = kind
        return number

    def _add(self, jaxpr: Any, consts: Sequence[Any], inputs: Sequence[int]) -> list[int]:
        numbers = dict(zip(jaxpr.constvars, map(self.constant, consts), strict=True))
        numbers.update(zip(jaxpr.invars, inputs, strict=True))

        def numbered(variables: Iterable[Any]) -> list[int]:
            return [self.constant(v.val) if isinstance(v, Literal) else numbers[v] for v in variables]

        for equation in jaxpr.eqns:
            results = self._add_equation(equation, numbered(equation.invars))
            numbers.update(zip(equation.outvars, results, strict=True))
        return numbered(jaxpr.outvars)

    def _add_equation(self, equation: JaxprEqn, operands: list[int]) -> list[int]:
        primitive = equation.primitive
        name = primitive.name
        bodies = list(_bodies(equation.params))
        if self._deep and name == "jit" and equation.params["name"] == LOOKUP:
            name = LOOKUP
        elif self._deep and name == "cond":
            branches = [self._add(*body, operands[1:]) for body in bodies]
            return [self.append("select_n", lax.select_n, operands[0], *cases) for cases in zip(*branches, strict=True)]
        elif name == "jit" or (self._deep and _may_be_opened(equation)):
            return self._add(*bodies[0], operands)

        def apply(*parts: Any) -> Sequence[Any]:
            found = primitive.bind(*parts, **primitive.get_bind_params(equation.params))
            return found if primitive.multiple_results else [found]

        results = [self._number(variable.aval) for variable in equation.outvars]
        self.operations.append(Operation(name, equation.params, operands, results, apply))
        return results


def holds_a_switch(params: Mapping[str, Any]) -> bool:
    """Whether the bodies of a loop or a call hold an operation on real numbers that is not smooth."""

    def switches(equation: JaxprEqn) -> bool:
        if equation.primitive.name in NOT_SMOOTH:
            return any(jnp.issubdtype(getattr(part.aval, "dtype", int), jnp.floating) for part in equation.invars)
        return holds_a_switch(equation.params)

    return any(switches(equation) for jaxpr, _ in _bodies(params) for equation in jaxpr.eqns)


def _may_be_opened(equation: JaxprEqn) -> bool:
    """Writing a call out loses a derivative of its own, so a smooth one that has one stays closed."""
    name = equation.primitive.name
    return name in _PLAIN_CALLS or (name in _CALLS_WITH_OWN_DERIVATIVE and holds_a_switch(equation.params))


def _bodies(params: Mapping[str, Any]) -> Iterator[tuple[Any, Sequence[Any]]]:
    """Each jaxpr among the parameters of an equation, with its constants."""
    for value in params.values():
        for part in value if isinstance(value, tuple) else (value,):
            if hasattr(part, "eqns"):
                yield getattr(part, "jaxpr", part), getattr(part, "consts", ())
