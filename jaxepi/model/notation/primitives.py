"""Turns the operations of a traced function into a tree, or says which of them has no formula."""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Primitive, Var
from jax.typing import ArrayLike

from jaxepi.engine.arrays import Shape
from jaxepi.model.expressions import Node
from jaxepi.model.notation import trees
from jaxepi.model.notation.trees import LABEL, LIST, PICK, call, operator

_OPERATORS = {"div": "/", "pow": "^", "lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_LOGIC = ("and", "or", "not")
_FUNCTIONS = frozenset(
    {"exp", "log", "sqrt", "abs", "floor", "ceil", "sign", "min", "max", "erf"}
    | {"sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"}
)
_UNCHANGED = ("copy", "copy_p", "stop_gradient")
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
"""The calls whose value is that of their body, and the parameter that holds it."""
_ONE = trees.constant(1)
_COMPOSED: dict[str, Callable[..., Node]] = {
    "add": lambda a, b: trees.total([a, b]),
    "sub": lambda a, b: trees.total([a, trees.negated(b)]),
    "mul": trees.product,
    "neg": trees.negated,
    "square": lambda a: operator("^", a, trees.constant(2)),
    "rsqrt": lambda a: operator("/", _ONE, call("sqrt", a)),
    "log1p": lambda a: call("log", trees.total([_ONE, a])),
    "expm1": lambda a: trees.total([call("exp", a), trees.negated(_ONE)]),
    "logistic": lambda a: operator("/", _ONE, trees.total([_ONE, call("exp", trees.negated(a))])),
    "clamp": lambda low, a, high: call("min", call("max", a, low), high),
}
_LIBRARY: dict[str, tuple[Callable[..., jax.Array], Callable[..., Node]]] = {
    "remainder": (jnp.remainder, lambda a, b: call("mod", a, b)),
    "floor_divide": (jnp.floor_divide, lambda a, b: call("floor", operator("/", a, b))),
    "logaddexp": (jnp.logaddexp, lambda a, b: call("log", trees.total([call("exp", a), call("exp", b)]))),
    "_interp": (jnp.interp, lambda *parts: call("interp", *parts)),
}
"""Functions of jax.numpy whose bodies would hide what they are, by the names of their calls."""
_MULTIPLES_OF_PI = (1, 2, 4)
MOST_ENTRIES = 100
"""A constant array with more entries than this is not written out."""
_MOST_NODES = 2000
_DEEPEST = 100
"""A value that is used twice is written twice, so that a short Python loop can make a formula of any length."""

marker = Primitive("marker")
"""Stands for the node `like`, with the operands as its first parts, in a trace that is never run."""
marker.def_abstract_eval(lambda *_, like, result: result)


class NoFormulaError(Exception):
    """A function cannot be written out. The message continues "since it ..."."""


class Written(NamedTuple):
    """A value as a tree. The `shape` is that of the tree's own value, which the traced one may be a broadcast of."""

    tree: Node
    shape: Shape
    nodes: int = 1
    depth: int = 1


class Writer:
    """Writes the traced functions of one model.

    Args:
        groups: The names of its groups, if it has any.
        names: The names that it has taken.
    """

    def __init__(self, groups: Sequence[str], names: Collection[str]) -> None:
        self._groups = groups
        self._pi_is_free = "pi" not in names

    def outputs(self, traced: ClosedJaxpr, inputs: Sequence[Written]) -> list[Written]:
        """Only the operations that the outputs need have to have a formula."""
        jaxpr = traced.jaxpr
        needed = {variable for variable in jaxpr.outvars if isinstance(variable, Var)}
        equations = []
        for equation in reversed(jaxpr.eqns):
            if needed.intersection(equation.outvars):
                equations.append(equation)
                needed.update(variable for variable in equation.invars if isinstance(variable, Var))
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        constants = dict(zip(jaxpr.constvars, traced.consts, strict=True))

        def read(variable: Var | Literal) -> Written:
            if isinstance(variable, Literal):
                return self.constant(variable.val)
            return known[variable] if variable in known else self.constant(constants[variable])

        for equation in reversed(equations):
            known.update(zip(equation.outvars, self._results(equation, list(map(read, equation.invars))), strict=True))
        return list(map(read, jaxpr.outvars))

    def constant(self, value: ArrayLike) -> Written:
        """A number or an array that a function holds."""
        array = np.asarray(value)
        if array.size > MOST_ENTRIES:
            raise NoFormulaError(f"holds an array of {array.size:,} numbers")
        for multiple in _MULTIPLES_OF_PI if self._pi_is_free and not array.ndim else ():
            if array == multiple * np.pi:
                pi = trees.name("pi")
                return Written(pi if multiple == 1 else trees.product(trees.constant(multiple), pi), ())
        return Written(trees.constant(array), array.shape, array.size)

    def _results(self, equation: JaxprEqn, operands: list[Written]) -> list[Written]:
        name = equation.primitive.name
        if name in _CALLS and not _is_from_library(equation):
            return self.outputs(equation.params[_CALLS[name]], operands)
        if name == "cond":
            branches = [self.outputs(branch, operands[1:]) for branch in equation.params["branches"]]
            return [_built(_chosen(operands[0], cases), [operands[0], *cases]) for cases in zip(*branches, strict=True)]
        if (result := self._of_arrays(equation, operands)) is not None:
            return [result]
        if (tree := _elementwise(equation, operands)) is not None:
            return [_built(tree, operands)]
        raise NoFormulaError(f"uses JAX's operation {name}")

    def _of_arrays(self, equation: JaxprEqn, operands: list[Written]) -> Written | None:
        """The operations that change a shape. Each is written only where its formula leaves no doubt."""
        name = equation.primitive.name
        params = equation.params
        shapes = [_type_of(variable).shape for variable in equation.invars]
        shape = _type_of(equation.outvars[0]).shape
        parts = [operand.tree for operand in operands]
        by_group = (len(self._groups),) if self._groups else None
        if name == "marker":
            like = params["like"]
            return _built(Node(like.kind, like.text, (*parts, *like.parts)), operands, shape)
        if name == "jit" and params["name"] == "_interp":
            return _built(call("interp", *parts), operands, operands[0].shape)
        if name == "broadcast_in_dim":
            trailing = tuple(range(len(shape) - len(shapes[0]), len(shape)))
            return operands[0] if tuple(params["broadcast_dimensions"]) == trailing else None
        if name in ("squeeze", "reshape") and operands[0].shape == ():
            return operands[0]
        if name == "concatenate" and all(given == (1, *shape[1:]) for given in shapes):
            return self._listed(operands, shape) if params["dimension"] == 0 else None
        if name == "stack":
            return self._listed(operands, shape) if params["axis"] == 0 else None
        if name == "reduce_sum" and shapes[0] == by_group and shape == ():
            return _built(call("sum", *parts), operands, ())
        if name == "dot_general" and by_group and [operand.shape for operand in operands] == [by_group * 2, by_group]:
            is_product = tuple(map(tuple, params["dimension_numbers"][0])) == ((1,), (0,)) and shape == by_group
            return _built(call("matmul", *parts), operands, shape) if is_product else None
        if name in ("slice", "dynamic_slice") and shape == (1,) and operands[0].shape == shapes[0]:
            return self._entry(equation, operands)
        return None

    @staticmethod
    def _listed(entries: list[Written], shape: Shape) -> Written | None:
        if any(entry.shape != shape[1:] for entry in entries):
            return None
        return _built(Node(LIST, "", tuple(entry.tree for entry in entries)), entries, shape)

    def _entry(self, equation: JaxprEqn, operands: list[Written]) -> Written | None:
        array = operands[0]
        if equation.primitive.name == "dynamic_slice":
            index = operands[1].tree
            # JAX moves a negative index up by the length. The formula counts it from the end, as Python does.
            if index.kind == "call" and index.text == "where":
                typed = index.parts[2]
                moved = _COMPOSED["add"](typed, trees.constant(array.shape[0]))
                index = typed if index.parts[:2] == (operator("<", typed, trees.ZERO), moved) else index
            return _built(call("entry", array.tree, index), operands, ())
        (place,) = equation.params["start_indices"]
        if array.shape == (len(self._groups),):
            return _built(Node(PICK, "", (array.tree, Node(LABEL, self._groups[place]))), operands, ())
        return _built(call("entry", array.tree, trees.constant(place)), operands, ())


def _elementwise(equation: JaxprEqn, operands: list[Written]) -> Node | None:
    name = equation.primitive.name
    parts = [operand.tree for operand in operands]
    kinds = [np.dtype(_type_of(variable).dtype).kind for variable in (*equation.invars[:1], *equation.outvars[:1])]
    if name == "jit":
        return _LIBRARY[equation.params["name"]][1](*parts)
    if name == "convert_element_type":
        if kinds == ["f", "i"] or kinds == ["f", "u"]:
            return call("trunc", *parts)
        return operator("!=", *parts, trees.ZERO) if kinds[0] != "b" and kinds[1] == "b" else parts[0]
    if name in _UNCHANGED:
        return parts[0]
    if name == "select_n":
        return _chosen(operands[0], operands[1:])
    if name == "integer_pow":
        return operator("^", *parts, trees.constant(equation.params["y"]))
    # On integers, JAX's division drops the remainder, and its logic works bit by bit.
    if (name in _LOGIC and kinds[0] == "b") or (name in _OPERATORS and (name != "div" or kinds[0] == "f")):
        return operator(_OPERATORS.get(name, name), *parts)
    if name in _FUNCTIONS:
        return call(name, *parts)
    return _COMPOSED[name](*parts) if name in _COMPOSED else None


def _chosen(index: Written, cases: Sequence[Written]) -> Node:
    """The case whose number is the index."""
    if len(cases) == 2 and trees.is_operator(index.tree, "<", "<=", ">", ">=", "==", "!=", *_LOGIC):
        return call("where", index.tree, cases[1].tree, cases[0].tree)
    tree = cases[-1].tree
    for number in reversed(range(len(cases) - 1)):
        tree = call("where", operator("==", index.tree, trees.constant(number)), cases[number].tree, tree)
    return tree


def _built(tree: Node, operands: Sequence[Written], shape: Shape | None = None) -> Written:
    """A tree that holds these operands. By default its shape is their broadcast."""
    nodes = 1 + sum(operand.nodes for operand in operands)
    # A longer sum or product is no deeper.
    merged = ("+", "*") if tree.kind == "operator" else ()
    depth = max((operand.depth + (not (tree.text == operand.tree.text in merged)) for operand in operands), default=1)
    if nodes > _MOST_NODES or depth > _DEEPEST:
        raise NoFormulaError("would make a formula that is too long to read")
    shape = np.broadcast_shapes(*(operand.shape for operand in operands)) if shape is None else shape
    return Written(tree, shape, nodes, depth)


def _is_from_library(equation: JaxprEqn) -> bool:
    """A name is not enough, since a user's own function may have it. The body must be the library's too."""
    if equation.primitive.name != "jit" or equation.params["name"] not in _LIBRARY:
        return False
    types = map(_type_of, equation.invars)
    kinds = [jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type) for aval in types]
    try:
        reference = jax.make_jaxpr(_LIBRARY[equation.params["name"]][0])(*kinds).eqns[-1]
    except (TypeError, ValueError):
        return False
    return str(reference.params.get("jaxpr")) == str(equation.params["jaxpr"])


def _type_of(variable: Var | Literal) -> ShapedArray:
    assert isinstance(variable.aval, ShapedArray)
    return variable.aval
