"""The trees in which equations are written, and the algebra that puts them together.

They are the `Node`s of a model file, with the further kinds that are named here.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from jax.typing import ArrayLike

from jaxepi.model.expressions import Node

PAST = "past"
"""The value of `text` earlier, by the sum of the parts."""
DELAY = "delay"
"""Among those parts, a draw from the distributed delay `text`."""
PICK = "pick"
"""The sum of the first part over some groups, whose labels are the other parts."""
LABEL = "label"
"""A user's text that is no name in an expression, such as that of a group or a flow."""
LIST = "list"
"""An array, with a part for each entry along its first dimension."""
UNWRITTEN = "unwritten"
"""A function that no formula stands for. `text` says which."""
DERIVATIVE = "derivative"
"""That of the one part, with respect to `text`."""
INCREMENT, STRATONOVICH = "increment", "stratonovich"
"""The differential of `text`, times the part if there is one. The second is read in Stratonovich's sense."""
VALUE_AT = "value at"
"""The compartment `text` where the part holds, as at t = 0."""
JUMP = "jump"
"""The change of the compartment `text` at an instant."""

ZERO = Node("number", "0")
TIME = Node("name", "t")
_EXACT_INTEGERS = 1e15


def name(text: str) -> Node:
    """A compartment, a parameter or any other symbol."""
    return Node("name", text)


def call(function: str, *arguments: Node) -> Node:
    """A function of some arguments."""
    return Node("call", function, arguments)


def operator(symbol: str, *operands: Node) -> Node:
    """An operator of a model file."""
    return Node("operator", symbol, operands)


def is_operator(tree: Node, *symbols: str) -> bool:
    """Whether the root of a tree is one of these operators."""
    return tree.kind == "operator" and tree.text in symbols


def constant(value: ArrayLike) -> Node:
    """A number or an array, with every digit that it has."""
    array = np.asarray(value)
    if array.ndim:
        return Node(LIST, "", tuple(map(constant, array)))
    number = float(array)
    if number < 0:
        return operator("neg", constant(-number))
    is_whole = math.isfinite(number) and number.is_integer() and number < _EXACT_INTEGERS
    return Node("number", str(int(number)) if is_whole else repr(number))


def signed(tree: Node) -> tuple[bool, Node]:
    """Whether a term is written with a minus before it, and the term without that."""
    if is_operator(tree, "neg"):
        negative, rest = signed(tree.parts[0])
        return not negative, rest
    if is_operator(tree, "*", "/") or (tree.kind in (INCREMENT, STRATONOVICH) and tree.parts):
        negative, first = signed(tree.parts[0])
        return negative, Node(tree.kind, tree.text, (first, *tree.parts[1:]))
    return False, tree


def negated(tree: Node) -> Node:
    """Minus a tree."""
    return tree.parts[0] if is_operator(tree, "neg") else operator("neg", tree)


def total(terms: Iterable[Node]) -> Node:
    """A sum, without the terms that are a plain zero, and without brackets around those that are sums."""
    parts = tuple(part for term in terms for part in terms_of(term) if signed(part)[1] != ZERO)
    return ZERO if not parts else parts[0] if len(parts) == 1 else operator("+", *parts)


def terms_of(tree: Node) -> Iterator[Node]:
    """The terms of a sum, or else the tree itself."""
    yield from tree.parts if is_operator(tree, "+") else (tree,)


def product(*factors: Node) -> Node:
    """A product, without brackets around the factors that are products."""
    return operator(
        "*", *(part for factor in factors for part in (factor.parts if is_operator(factor, "*") else (factor,)))
    )
