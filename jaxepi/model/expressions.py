"""Parses the arithmetic of model files, claims and observations into a tree. Nothing reaches `eval`."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from jaxepi.errors import InputError

LONGEST = 20_000
"""The most characters in an expression."""
DEEPEST = 100
"""The most levels of nesting in an expression."""
_QUOTED = 200
"""The most characters that an error quotes."""


@dataclass(frozen=True)
class Node:
    """A `number`, a `name`, a `call` of the function named `text`, or an `operator` named `text`.

    `I[young, old]` is a call too, whose `text` is the bracket with all that is in it.
    """

    kind: str
    text: str
    parts: tuple["Node", ...] = ()

    def walk(self) -> Iterator["Node"]:
        """This node and all below it."""
        yield self
        for part in self.parts:
            yield from part.walk()

    @property
    def groups(self) -> list[str]:
        """The names of the groups that this node picks, if it picks any."""
        if self.kind != "call" or not self.text.startswith("["):
            return []
        return ["".join(match).strip() for match in _LABEL.findall(self.text[1:-1] + ",")]

    def __str__(self) -> str:
        if self.groups:
            (inner,) = self.parts
            return (f"({inner})" if inner.kind == "operator" else str(inner)) + self.text
        if self.kind == "call":
            return f"{self.text}({', '.join(map(str, self.parts))})"
        if self.kind != "operator":
            return self.text
        parts = [f"({part})" if part.kind == "operator" and part.text != "neg" else str(part) for part in self.parts]
        if self.text in ("neg", "not"):
            return ("-" if self.text == "neg" else "not ") + parts[0]
        return f" {self.text} ".join(parts).replace("+ -", "- ")


COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
BINDING = {"or": 1, "and": 2, **dict.fromkeys(COMPARISONS, 4), "+": 5, "-": 5, "*": 6, "/": 6, "^": 8}
"""How tightly each operator holds its operands."""
_NOT_BINDING = 3
_SIGN_BINDING = 7
_SPELLINGS = {"**": "^", "−": "-", "≤": "<=", "≥": ">=", "×": "*", "·": "*"}
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<name>[^\W\d]\w*)"
    r"|(?P<symbol>\*\*|[<>=!]=|[-+*/^<>(),−≤≥×·])"
    r"""|(?P<groups>\[(?:"[^"]*"|'[^']*'|[^]"'])*\])|(?P<other>\S))"""
)
_LABEL = re.compile(r"""\s*(?:"([^"]*)"\s*|'([^']*)'\s*|([^,]*)),""")


class _Token(NamedTuple):
    kind: str
    text: str
    column: int


def parse(text: str) -> Node:
    """The tree of an expression. A sum is one node with a part for each term, and a - b is a + neg(b)."""
    if len(text) > LONGEST:
        raise InputError(f"the expression has {len(text):,} characters; the limit is {LONGEST:,}. Use definitions")
    parser = _Parser(text)
    tree = parser.expression(0, 0)
    if parser.token.kind != "end":
        raise parser.error("expected an operator, such as *, before" if parser.token.kind != "symbol" else "unexpected")
    return tree


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [
            _Token(kind, _SPELLINGS.get(match[kind], match[kind]), match.start(kind))
            for match in _TOKEN.finditer(text.rstrip())
            if (kind := match.lastgroup)
        ] + [_Token("end", "", len(text))]
        self.position = 0

    @property
    def token(self) -> _Token:
        return self.tokens[self.position]

    def take(self) -> _Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def error(self, problem: str) -> InputError:
        shown = self.text if len(self.text) <= _QUOTED else self.text[:_QUOTED] + "..."
        if self.token.kind == "end":
            return InputError(f"{shown!r} ends too soon")
        problem = "unexpected" if self.token.kind == "other" else problem
        return InputError(f"{problem} {self.token.text!r} at character {self.token.column + 1} of {shown!r}")

    def expression(self, binding: int, depth: int) -> Node:
        left = self.operand(depth + 1)
        # The last operator and its right side, for a < b < c and for sums that grow by a term.
        chain = ""
        compared = left
        while BINDING.get(self.token.text, 0) > binding:
            symbol = self.take().text
            # A power groups from the right, and its exponent may have a sign.
            right = self.expression(BINDING[symbol] - (symbol == "^") * 2, depth + 1)
            if symbol == "-":
                symbol = "+"
                right = Node("operator", "neg", (right,))
            if symbol in COMPARISONS and chain in COMPARISONS:
                left = Node("operator", "and", (left, Node("operator", symbol, (compared, right))))
                depth += 1
            elif symbol == chain and symbol in ("+", "*", "and", "or"):
                left = Node("operator", symbol, (*left.parts, right))
            else:
                left = Node("operator", symbol, (left, right))
                depth += 1
            chain = symbol
            compared = right
        return left

    def operand(self, depth: int) -> Node:
        if depth > 2 * DEEPEST:
            raise InputError(f"the expression is nested more than {DEEPEST} levels deep. Use definitions")
        token = self.token
        if token.text in ("-", "+", "not"):
            self.take()
            inner = self.expression(_NOT_BINDING if token.text == "not" else _SIGN_BINDING, depth + 1)
            return inner if token.text == "+" else Node("operator", "neg" if token.text == "-" else "not", (inner,))
        if token.text == "(":
            (inner,) = self.bracketed(depth, several=False)
            return self.of_groups(inner)
        if token.kind not in ("number", "name") or token.text in BINDING:
            raise self.error("expected a number or a name, not")
        self.take()
        if token.kind == "name" and self.token.text == "(":
            return self.of_groups(Node("call", token.text, self.bracketed(depth, several=True)))
        return self.of_groups(Node(token.kind, token.text))

    def of_groups(self, operand: Node) -> Node:
        return Node("call", self.take().text, (operand,)) if self.token.kind == "groups" else operand

    def bracketed(self, depth: int, several: bool) -> tuple[Node, ...]:
        self.take()
        parts = [self.expression(0, depth + 1)]
        while several and self.token.text == ",":
            self.take()
            parts.append(self.expression(0, depth + 1))
        if self.token.text != ")":
            raise self.error("expected ')' or an operator before")
        self.take()
        return tuple(parts)
