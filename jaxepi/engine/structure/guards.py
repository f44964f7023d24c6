"""The guards of a graph: values that depend on time and parameters alone, and switch it as they pass some levels."""

import itertools
from collections.abc import Collection, Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.structure.degrees import FLAT, degrees
from jaxepi.engine.structure.graph import LOOKUP, ORDERINGS, Graph, Operation, holds_a_switch

_SIGMOIDS = frozenset({"exp", "exp2", "expm1", "tanh", "logistic", "erf", "erfc", "atan", "cosh"})
_LANDMARKS_OF_AN_ARGUMENT = np.array([-16.0, -4, -1, 1, 4, 16])
"""A bell or a smooth step made of such a function happens while its argument passes these."""
_HIGH_POWER = 8
_LANDMARKS_OF_A_POWER = np.exp([-4.0, -1])
"""A high power of a wave is a train of narrow bells, each of which passes these."""
_UNREADABLE = frozenset({"argmax", "argmin", "sort", LOOKUP})


class Guard(NamedTuple):
    """The graph switches when the value `number` passes a level.

    Attributes:
        number: Its number in the graph.
        knots: The number of an array that holds the levels. With None they are `offset` plus any whole number.
        offset: See `knots`.
    """

    number: int
    knots: int | None
    offset: float = 0.0

    def band(self, value: Array, knots: Array | None, rising: Array) -> tuple[Array, Array]:
        """The levels below and above the value. On a level, it counts as on the side that it is moving to."""
        if knots is None:
            shifted = value - self.offset
            low = jnp.where(rising, jnp.floor(shifted), jnp.ceil(shifted) - 1) + self.offset
            return low, low + 1
        knots = jnp.asarray(knots, value.dtype).ravel()
        if len(knots) == 1:
            above = jnp.where(rising, value >= knots[0], value > knots[0])
            return jnp.where(above, knots[0], -jnp.inf), jnp.where(above, jnp.inf, knots[0])
        knots = jnp.sort(knots)
        passed = jnp.where(rising, jnp.searchsorted(knots, value, "right"), jnp.searchsorted(knots, value, "left"))
        padded = jnp.pad(knots, 1, constant_values=(-jnp.inf, jnp.inf))
        return padded[passed], padded[passed + 1]


class Guards:
    """Reads a graph whose first input is the time, and adds to it what its guards need.

    Attributes:
        switches: Where it jumps or bends.
        landmarks: Where it is smooth, but may change quickly after a long calm.
        waves: Each value in which an operation is periodic, with that period.
        signals: The functions of time through which it reads the time.
        unread: Whether it may also switch in a way that no guard describes, as inside a loop.
        degrees: How each value varies with time.
    """

    def __init__(self, graph: Graph, state: Collection[int]) -> None:
        self.graph = graph
        self.degrees = degrees(graph, graph.inputs[:1])
        of_state = graph.downstream(state)
        of_time_alone = graph.downstream(graph.inputs[:1]) - of_state
        operations = graph.leading_to(graph.outputs)
        handed_on = [
            number for reader in operations if of_state.intersection(reader.results) for number in reader.operands
        ]
        self.signals = sorted(of_time_alone.intersection([*handed_on, *graph.outputs]))
        self.switches: list[Guard] = []
        self.landmarks: list[Guard] = []
        self.waves: list[tuple[int, float]] = []
        self.unread = False
        for operation in operations:
            if any(self.degrees[number] != FLAT for number in of_time_alone.intersection(operation.operands)):
                found = [] if of_state.intersection(operation.operands) else self._read(operation)
                self.unread |= not found and (operation.name in _UNREADABLE or holds_a_switch(operation.params))
        self.waves += [(guard.number, 1.0) for guard in self.switches if guard.knots is None]
        # The guards have added operations to the graph.
        self.degrees = degrees(graph, graph.inputs[:1])

    def _read(self, operation: Operation) -> list[Guard]:
        name = operation.name
        argument = operation.operands[0]
        if name in ("sin", "cos", "tan"):
            self.waves.append((argument, 2 * np.pi))
        if name in _SIGMOIDS:
            self.landmarks.append(Guard(argument, self.graph.constant(_LANDMARKS_OF_AN_ARGUMENT)))
        if name == "pow" or (name == "integer_pow" and operation.params["y"] >= _HIGH_POWER):
            self.landmarks.append(Guard(operation.results[0], self.graph.constant(_LANDMARKS_OF_A_POWER)))
        found = list(self._switches_of(operation))
        self.switches += found
        return found

    def _switches_of(self, operation: Operation) -> Iterator[Guard]:
        graph = self.graph
        name = operation.name
        operands = operation.operands
        if name in ORDERINGS or name in ("min", "max", "clamp"):
            for left, right in itertools.pairwise(operands):
                yield Guard(graph.append("sub", jnp.subtract, left, right), graph.constant(0.0))
        elif name in ("abs", "sign"):
            yield Guard(operands[0], graph.constant(0.0))
        elif name in ("floor", "ceil", "round"):
            yield Guard(operands[0], None, offset=0.5 if name == "round" else 0.0)
        elif name == "rem":
            yield Guard(graph.append("div", jnp.divide, *operands), None)
        elif name == "convert_element_type" and jnp.issubdtype(operation.params["new_dtype"], jnp.integer):
            yield Guard(operands[0], None)
        elif name == LOOKUP and self.degrees[operands[0]] == FLAT:
            yield Guard(operands[1], operands[0])
