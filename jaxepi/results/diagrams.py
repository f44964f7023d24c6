"""The bifurcation diagrams of `analyze`, in the user's names and as arrays."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.exponents.exponent import INCONCLUSIVE, STABLE, UNSTABLE
from jaxepi.results.result import Arrays
from jaxepi.theory.branches import Diagram
from jaxepi.theory.thresholds import Threshold

_VERDICTS = {-1: STABLE, 0: INCONCLUSIVE, 1: UNSTABLE}


class Sample(NamedTuple):
    """One point of a branch, with a number for each compartment as its `state`."""

    parameter: str
    branch: int
    value: float
    verdict: str
    state: np.ndarray


class Mark(NamedTuple):
    """A bifurcation, likewise."""

    parameter: str
    kind: str
    value: float
    state: np.ndarray


class Diagrams(NamedTuple):
    """The branches along each varied parameter.

    Attributes:
        of: What they are branches of, in words.
        drawn: For each compartment, whether it counts towards the height of a diagram.
        ranges: For each parameter, the two ends of its range and the model's own value.
        points: The points of every branch, in order.
        marks: The bifurcations.
    """

    of: str
    drawn: Mapping[str, bool]
    ranges: Mapping[str, tuple[float, float, float]]
    points: list[Sample]
    marks: list[Mark]

    def arrays(self) -> Arrays:
        """docs/reference/figures.md lists them."""
        shape = -1, len(self.drawn)
        variables: dict[str, object] = {
            "branch": ("point", np.array([point.branch for point in self.points], int), {"of": self.of}),
            "varied_range": (("varied", "bound"), np.array(list(self.ranges.values()))),
            "drawn": ("compartment", list(self.drawn.values())),
        }
        for prefix, dimension, rows, word in (
            ("branch", "point", self.points, "verdict"),
            ("bifurcation", "bifurcation", self.marks, "kind"),
        ):
            for field, dtype in (("parameter", str), ("value", float), (word, str)):
                variables[f"{prefix}_{field}"] = dimension, np.array([getattr(row, field) for row in rows], dtype)
            variables[f"{prefix}_state"] = (dimension, "compartment"), np.reshape([row.state for row in rows], shape)
        coordinates = {"varied": list(self.ranges), "bound": ["low", "high", "given"], "compartment": list(self.drawn)}
        return Arrays(variables, dict(coordinates))


def of_equilibria(name: str, diagram: Diagram, weights: np.ndarray) -> tuple[list[Sample], list[Mark]]:
    """`weights` has what each cell counts for in the number that stands for its compartment."""

    def totals(state: np.ndarray) -> np.ndarray:
        return state.reshape(-1, weights.size) @ weights.ravel()

    points = [
        Sample(name, number, point.value, _VERDICTS[point.sign], totals(point.equilibrium.state))
        for number, branch in enumerate(diagram.branches)
        for point in branch
    ]
    return points, [Mark(name, found.kind, found.value, totals(found.state)) for found in diagram.bifurcations]


def of_orbit(
    name: str, ends: tuple[float, float], thresholds: Sequence[Threshold], infected: np.ndarray
) -> tuple[list[Sample], list[Mark]]:
    """The infection-free orbit between its thresholds. Only the compartments that are `infected` have one value."""
    state = np.where(infected, 0, np.nan)
    edges = [ends[0], *(threshold.value for threshold in thresholds), ends[1]]
    is_stable = [thresholds[0].stable == "below", *(threshold.stable == "above" for threshold in thresholds)]
    points = [
        Sample(name, 0, value, STABLE if stable else UNSTABLE, state)
        for place, stable in enumerate(is_stable)
        for value in edges[place : place + 2]
    ]
    return points, [Mark(name, "threshold", threshold.value, state) for threshold in thresholds]
