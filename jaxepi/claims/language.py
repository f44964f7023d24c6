"""What a claim may say, checked before anything is computed."""

import itertools
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

from jaxepi.errors import InputError, choose, unknown
from jaxepi.model import arithmetic
from jaxepi.model.age import Age
from jaxepi.model.declaration import Declaration
from jaxepi.model.expressions import COMPARISONS, Node
from jaxepi.words import plural

PLACES = ("disease_free", "endemic")
NUMBERS = ("r0", "growth_rate", "floquet", "linear_speed", "wake_frequency", "almost_sure", "mean_square")
"""Quantities that are written as a bare name."""
AT_A_STATE = (*PLACES, "orbit", "start")
ALONG_PATHS = ("lowest", "highest", "limsup", "liminf", "average")
OF_A_PLACE = ("root", "frequency", "converges")
EXPONENTS = ("almost_sure", "mean_square", "moment", "invasion")
OF_COMPARTMENTS = (*EXPONENTS, "persists")
LOCAL = {"change": 1, "slope": 2, "is_root": 1, "at_age": 2}
"""Functions of the state at hand, with the number of their arguments."""
CALLS = (*AT_A_STATE, *ALONG_PATHS, *OF_A_PLACE, *OF_COMPARTMENTS, "count", "outbreak", *LOCAL)
_MOST_NODES = 20_000
"""Definitions that use each other can double an expression at each level, so its size is bounded."""


@dataclass(frozen=True)
class Vocabulary:
    """The names that the expressions of one claim may use. A name of the model or the claim comes before a quantity."""

    declared: Declaration
    variables: Collection[str]
    definitions: Mapping[str, Node]

    @property
    def value_names(self) -> list[str]:
        """The names that stand for plain values."""
        return [*self.declared.names, *self.declared.parameters, *self.declared.definitions, *self.variables]

    def is_quantity(self, node: Node) -> bool:
        """Whether a node needs a computation on the model."""
        if node.kind == "call":
            return node.text in CALLS and node.text != "start"
        return node.kind == "name" and node.text in NUMBERS and node.text not in self.value_names

    def quantities(self, tree: Node) -> list[Node]:
        """The outermost quantities in an expression."""
        if self.is_quantity(tree):
            return [tree]
        return [quantity for part in tree.parts for quantity in self.quantities(part)]

    def subject(self, node: Node) -> tuple[Node | None, str, list[str]]:
        """What an exponent or `persists` speaks of: the power of a `moment`, the place, and the compartments."""
        power = node.parts[0] if node.text == "moment" else None
        words = [str(part) for part in node.parts[power is not None :]]
        placed = (
            node.text not in ("invasion", "persists") and words and words[0] in set(PLACES) - {*self.declared.names}
        )
        return (power, words[0], words[1:]) if placed else (power, PLACES[0], words)

    @cached_property
    def written_out(self) -> dict[str, Node]:
        """Each definition, with those that it uses written out."""
        done: dict[str, Node] = {}
        for name in arithmetic.in_order(self.definitions):
            done[name] = _substituted(self.definitions[name], done)
        return done

    def short(self, tree: Node) -> str:
        """An expression as text, with the definitions put back."""
        names = {self.written_out[name]: name for name, definition in self.definitions.items() if definition.parts}

        def folded(node: Node) -> Node:
            if node in names:
                return Node("name", names[node])
            return Node(node.kind, node.text, tuple(map(folded, node.parts)))

        return str(folded(tree))

    def used_by(self, trees: Iterable[Node]) -> list[str]:
        """The definitions that some expressions use, directly or not."""
        words = {node.text for tree in trees for node in tree.walk() if node.kind == "name"}
        for name in reversed(self.written_out):
            words |= {node.text for node in self.definitions[name].walk()} if name in words else set()
        return [name for name in self.definitions if name in words]

    def expanded(self, tree: Node) -> Node:
        """The tree with every definition written out, and checked."""
        try:
            self._check(tree := _substituted(tree, self.written_out), "start")
        except RecursionError:
            raise InputError("its definitions are nested too deeply") from None
        return tree

    def _check(self, node: Node, within: str) -> None:
        """Refuses what has no meaning `within` the innermost call that gives the compartments their values."""
        name = node.text
        parts = node.parts
        if node.kind == "call" and name in CALLS:
            for part in self._arguments(node, within):
                self._check(part, name if name in (*AT_A_STATE, *ALONG_PATHS, "count") else within)
            return
        if node.kind == "name" and name == "t" and within not in ALONG_PATHS:
            raise InputError("t has a meaning only inside lowest, highest, limsup, liminf and average")
        if node.kind == "name" and name not in (*self.value_names, *NUMBERS, "pi", "t"):
            raise unknown("name", name, [*self.value_names, *self.definitions, *NUMBERS])
        if node.kind == "name" and name in self.declared.definitions and self.declared.axis.shape:
            raise InputError(f"over an axis a compartment stands for its total, so the model's {name} cannot be used")
        if node.kind == "name" and name in ("linear_speed", "wake_frequency") and not self.declared.axis.diffuses:
            raise InputError(f"{name} needs a model in space")
        if node.kind in ("call", "number"):
            # Only the name and the number of arguments are checked here, so plain numbers stand in for the arguments.
            arithmetic.check(
                Node(node.kind, name, tuple(Node("number", str(k)) for k in range(len(parts)))), self.value_names, CALLS
            )
        for part in parts:
            self._check(part, within)

    def _arguments(self, node: Node, within: str) -> tuple[Node, ...]:
        """Checks the arguments of a call that are names, and returns those that are expressions."""
        name = node.text
        parts = node.parts
        needed = LOCAL.get(name, 1 if name in (*AT_A_STATE, *ALONG_PATHS, "outbreak") else None)
        if needed not in (None, len(parts)) or (name == "count" and len(parts) > 2):
            takes = plural(needed, "argument") if needed else "one or two arguments"
            raise InputError(f"{name} takes {takes}, not {len(parts)}")
        if name in LOCAL and within in ALONG_PATHS:
            raise InputError(f"{name} cannot be used along paths")
        with_age = isinstance(self.declared.axis, Age)
        if name == "at_age" and not with_age:
            raise InputError("at_age needs a model with an age axis")
        if name in ("change", "slope") and with_age:
            raise InputError(f"{name} cannot be used with an age axis")
        if name in (*OF_A_PLACE, "count"):
            choose("equilibrium", str(parts[0]), PLACES)
            parts = parts[1:]
        if name == "outbreak":
            choose("infected compartment", str(parts[0]), self.declared.infected)
            return ()
        if name in OF_COMPARTMENTS:
            power, _, compartments = self.subject(node)
            for compartment in compartments:
                choose("compartment", compartment, self.declared.names)
            return () if power is None else (power,)
        named = len(parts) if name in (*OF_A_PLACE, "change", "slope") else int(name == "at_age")
        for part in parts[:named]:
            choose("compartment", str(part), self.declared.names)
        return parts[named:]


def _substituted(tree: Node, definitions: Mapping[str, Node]) -> Node:
    def expand(node: Node) -> Node:
        if node.kind == "name" and node.text in definitions:
            return definitions[node.text]
        return Node(node.kind, node.text, tuple(map(expand, node.parts)))

    if next(itertools.islice((tree := expand(tree)).walk(), _MOST_NODES, None), None):
        raise InputError(f"with its definitions written out it has more than {_MOST_NODES:,} terms")
    return tree


def is_condition(tree: Node) -> bool:
    """Whether an expression is true or false, and not a number."""
    if tree.kind == "call":
        return tree.text in ("converges", "is_root", "persists") or (
            tree.text in AT_A_STATE and is_condition(tree.parts[0])
        )
    return tree.kind == "operator" and tree.text in (*COMPARISONS, "and", "or", "not")
