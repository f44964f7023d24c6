"""What one traced function is like: what it reads, where it switches, and the nodes that its mean needs."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import numpy as np
from jax import Array

from jaxepi.engine.laws import AFFINE, ROUGH, SMOOTH
from jaxepi.engine.structure.degrees import CURVED, degrees
from jaxepi.engine.structure.graph import NOT_SMOOTH, Graph
from jaxepi.engine.structure.guards import Guards
from jaxepi.engine.structure.kinks import has_powers, kinks_of
from jaxepi.engine.structure.thresholds import thresholds_of
from jaxepi.engine.values import Values

TIME = "t"


@dataclass(frozen=True)
class Traits:
    """What one function reads, and how.

    Attributes:
        names: The compartments and values that it reads, and "t" if it reads the time.
        switched: Whether it jumps or bends in time.
        marked: Whether it has a switch or a landmark.
        unread: Whether it may switch in a way that cannot be read, as inside a loop.
        movers: The values that can move a switch.
        kinked: Whether it may have no derivative in the state.
        has_powers: Whether it takes a root of the state, or a power that need not be whole.
        in_thresholds: The compartments and values that its comparisons with the state read.
        can_slide: Whether any of those is more than a guard, which compares a compartment with zero.
        points: For each random number that it reads, by its key in the values, the nodes that its mean needs.
    """

    names: frozenset[str]
    switched: bool
    marked: bool
    unread: bool
    movers: frozenset[str]
    kinked: bool
    has_powers: bool
    in_thresholds: frozenset[str]
    can_slide: bool
    points: Mapping[str, int]

    @staticmethod
    def of(graph: Graph, inputs: list[str], compartments: int, random: Collection[str] = ()) -> "Traits":
        """From a graph whose first output is the function's value, and whose `inputs` are t, the state, the values.

        The values named in `random` differ from path to path.
        """
        state = graph.inputs[1 : 1 + compartments]
        kinks = kinks_of(graph, state)
        thresholds = thresholds_of(graph, state)
        compared = [threshold.results[0] for threshold in thresholds]
        zeros = {number for number, value in graph.constants.items() if not np.any(value)}
        drawn = {name: graph.inputs[inputs.index(name)] for name in random}
        guards = Guards(graph, [*state, *drawn.values()])
        sources = graph.sources(inputs)
        nothing: frozenset[str] = frozenset()
        moved = [number for guard in guards.switches for number in (guard.number, guard.knots) if number is not None]
        return Traits(
            names=sources[graph.outputs[0]],
            switched=bool(guards.switches),
            marked=bool(guards.switches or guards.landmarks),
            unread=guards.unread,
            movers=nothing.union(*map(sources.__getitem__, moved)) - {TIME},
            kinked=bool(kinks),
            has_powers=has_powers(kinks),
            in_thresholds=nothing.union(*map(sources.__getitem__, compared)),
            can_slide=any(
                not set(threshold.operands) <= {*state, *zeros} or not zeros & set(threshold.operands)
                for threshold in thresholds
            ),
            points={
                name: _points(graph, number) for name, number in drawn.items() if name in sources[graph.outputs[0]]
            },
        )


def points_for(function: Callable[[Values], Array], keys: list[str]) -> dict[str, int]:
    """The nodes that a function's mean needs in each of some random numbers. Those that it ignores are left out."""
    if not keys:
        return {}
    graph = Graph.of(lambda *drawn: function(dict(zip(keys, drawn, strict=True))), *np.zeros(len(keys)))
    read = graph.sources(keys)[graph.outputs[0]]
    return {key: _points(graph, number) for key, number in zip(keys, graph.inputs, strict=True) if key in read}


def _points(graph: Graph, number: int) -> int:
    reached = graph.downstream([number])
    for operation in graph.leading_to(graph.outputs):
        decides = operation.name in NOT_SMOOTH or not all(map(graph.is_real, operation.results))
        if decides and reached.intersection(operation.operands):
            return ROUGH
    return SMOOTH if degrees(graph, [number])[graph.outputs[0]] == CURVED else AFFINE
