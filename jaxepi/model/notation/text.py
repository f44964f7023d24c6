"""Trees as plain text, in the arithmetic of a model file."""

import re

from jaxepi.model.expressions import BINDING, COMPARISONS, Node
from jaxepi.model.notation import trees
from jaxepi.model.notation.statements import Equation, Words

_NOT = BINDING["and"] + 1
_SUM = BINDING["+"]
_PRODUCT = BINDING["*"]
_POWER = BINDING["^"]
_ATOM = _POWER + 1
_PLAIN_LABEL = re.compile(r"[^\s,\[\]'\"]+")


def expression(tree: Node) -> str:
    """An expression, with no more brackets than it needs."""
    parts = tree.parts
    match tree.kind:
        case "operator":
            return _of_operator(tree)
        case "call":
            return f"{tree.text}({', '.join(map(expression, parts))})"
        case trees.PAST:
            return f"{tree.text}({expression(trees.total([trees.TIME, *map(trees.negated, parts)]))})"
        case trees.PICK:
            labels = (group.text if _PLAIN_LABEL.fullmatch(group.text) else repr(group.text) for group in parts[1:])
            return f"{_within(parts[0], _ATOM)}[{', '.join(labels)}]"
        case trees.LIST:
            return f"[{', '.join(map(expression, parts))}]"
        case trees.UNWRITTEN:
            return f"<{tree.text}>"
        case trees.DERIVATIVE:
            return f"d{expression(parts[0])}/d{tree.text}"
        case trees.INCREMENT | trees.STRATONOVICH:
            sign = " o " if tree.kind == trees.STRATONOVICH else " "
            return "".join(_within(part, _PRODUCT) + sign for part in parts) + f"d{tree.text}"
        case trees.VALUE_AT:
            return f"{tree.text}({_stated(parts[0])})"
        case trees.JUMP:
            return f"{tree.text}(t+) - {tree.text}(t-)"
    return tree.text


def equation(given: Equation) -> str:
    """An equation on one line, with its condition."""
    condition = f", {sentence(given.condition)}" if given.condition else ""
    return f"{expression(given.left)} = {expression(given.right)}{condition}"


def sentence(words: Words) -> str:
    """A note or a condition."""
    return "".join(word if isinstance(word, str) else _stated(word) for word in words)


def _stated(tree: Node) -> str:
    """Outside an expression, equality has a single sign."""
    return " = ".join(map(expression, tree.parts)) if trees.is_operator(tree, "==") else expression(tree)


def _of_operator(tree: Node) -> str:
    symbol = tree.text
    if symbol in ("+", "neg") or trees.signed(tree)[0]:
        terms = [trees.signed(term) for term in trees.terms_of(tree)]
        written = "".join(f" {'-' if negative else '+'} {_within(term, _PRODUCT)}" for negative, term in terms)
        return "-" * terms[0][0] + written[len(" + ") :]
    if symbol == "not":
        return f"not {_within(tree.parts[0], _ATOM)}"
    first, *others = tree.parts
    binding = BINDING[symbol]
    # A product or a quotient is read from the left. Powers and comparisons get brackets on both sides.
    leading = _within(first, binding + (symbol == "^" or symbol in COMPARISONS))
    joint = "^" if symbol == "^" else f" {symbol} "
    return joint.join([leading, *(_within(part, binding + 1) for part in others)])


def _within(tree: Node, least: int) -> str:
    """The expression, in brackets unless it binds at least so tightly."""
    if tree.kind != "operator":
        binding = _ATOM
    elif tree.text == "neg" or trees.signed(tree)[0]:
        binding = _SUM
    else:
        binding = _NOT if tree.text == "not" else BINDING[tree.text]
    return expression(tree) if binding >= least else f"({expression(tree)})"
