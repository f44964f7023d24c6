"""Thresholds in the state: comparisons at which the drift may jump. A solver holds each on one side for a step."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.engine.arrays import Shape, State, count, flatten, unflatten
from jaxepi.engine.structure.graph import ORDERINGS, Graph, Operation
from jaxepi.engine.structure.kinks import kinks_of


def thresholds_of(graph: Graph, state: Collection[int]) -> list[Operation]:
    """The comparisons and signs whose operands move with the `state` inputs."""
    return [kink for kink in kinks_of(graph, state) if kink.name in ORDERINGS or kink.name == "sign"]


class Evaluated(NamedTuple):
    """The drift, and for each threshold a − b, its size |a| + |b|, and the side that was taken: −1, 0 or 1."""

    drift: Array
    gaps: Array
    sizes: Array
    sides: Array


class Thresholds:
    """A drift of `(t, y, lagged)` whose thresholds can be held. Comparisons of the same two values count as one."""

    def __init__(self, drift: Callable[[Array, State, State], State], y: State, lagged: State) -> None:
        self._graph = graph = Graph.of(drift, jnp.zeros(()), y, lagged)
        codes = graph.identities(graph.inputs, {})
        places: dict[tuple[int, ...], int] = {}
        shapes: list[Shape] = []
        self._roles: dict[int, tuple[int, int]] = {}
        """For each comparison's result: its threshold, and 1, or −1 if it has the two values the other way round."""
        for operation in thresholds_of(graph, graph.inputs[1:]):
            compared = tuple(codes[number] for number in operation.operands)
            if compared not in places and compared[::-1] not in places:
                places[compared] = len(shapes)
                shapes.append(graph.types[operation.results[0]].shape)
            self._roles[operation.results[0]] = (
                (places[compared], 1) if compared in places else (places[compared[::-1]], -1)
            )
        self._shapes = tuple(shapes)
        self.size = count(self._shapes)
        # A step evaluates the drift in a dozen places, and traces it once.
        self.evaluate = jax.jit(self._evaluate)

    def _evaluate(self, t: Array, y: State, lagged: State, sides: Array, held: Array) -> Evaluated:
        """The drift with the thresholds that are `held` on their `sides`, and the others where the state puts them."""
        given = list(zip(unflatten(sides, self._shapes), unflatten(held, self._shapes), strict=True))
        seen: dict[int, tuple[Array, Array, Array]] = {}

        def rule(operation: Operation, operands: list[Any]) -> Sequence[Array] | None:
            if operation.results[0] not in self._roles:
                return None
            place, direction = self._roles[operation.results[0]]
            left, right = (*operands, 0.0)[:2]
            gap = direction * jnp.subtract(left, right)
            side = jnp.where(given[place][1], given[place][0], jnp.sign(jax.lax.stop_gradient(gap))).astype(gap.dtype)
            seen[place] = gap, jnp.abs(left) + jnp.abs(right), side
            return operation.apply(*(direction * side, jnp.zeros_like(side))[: len(operands)])

        graph = self._graph
        known = graph.run([t, *y, *lagged], graph.outputs, rule)
        columns = zip(*(seen[place] for place in range(len(self._shapes))), strict=True)
        return Evaluated(flatten(tuple(known[number] for number in graph.outputs)), *map(flatten, columns))
