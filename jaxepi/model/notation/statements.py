"""A model's equations, and the sentences that say what their symbols mean, in trees that any notation can write."""

import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

from jaxepi.model.expressions import Node

Words = tuple[str | Node, ...]
"""A sentence. Its strings are jaxepi's own, and whatever a user wrote is in its trees."""


class Equation(NamedTuple):
    """left = right, where the `condition` holds."""

    left: Node
    right: Node
    condition: Words = ()


@dataclass
class Statements:
    """A model, written out.

    Attributes:
        dynamics: The differential equations, then those of births at age 0, of the pulses and of the definitions.
        start: The initial values and the history.
        notes: What the symbols mean, and what could not be written out.
        parameters: The value of each parameter.
        functions: By its role and its name, each "rate", "noise", "amount", "definition" and "start".
        groups: The number of groups, or 0.
        names: Every symbol of the model and of its equations.
        by_group: The symbols that have an entry for each group.
        by_pair: Those that have one for each pair of groups.
        contacts: The symbol of the contact matrix, or None if each group meets only itself.
        ranges: The end of each coordinate of age or space.
        tabulated: The distributed delays that are tables, and have no density.
    """

    names: set[str]
    functions: dict[tuple[str, str], Node]
    dynamics: list[Equation] = field(default_factory=list)
    start: list[Equation] = field(default_factory=list)
    notes: list[Words] = field(default_factory=list)
    parameters: list[Equation] = field(default_factory=list)
    groups: int = 0
    by_group: set[str] = field(default_factory=set)
    by_pair: set[str] = field(default_factory=set)
    contacts: str | None = None
    ranges: dict[str, float] = field(default_factory=dict)
    tabulated: set[str] = field(default_factory=set)

    def fresh(self, letters: str, number: int = 1) -> list[str]:
        """Takes new symbols: the first of some letters that is free, with a count after it if there are several."""
        for stem in itertools.chain(letters, (letters[0] * length for length in itertools.count(2))):
            symbols = [stem] if number == 1 else [f"{stem}{count + 1}" for count in range(number)]
            if self.names.isdisjoint([stem, *symbols]):
                break
        self.names.update(symbols)
        return symbols
