"""A confirmed violation: what was seen there, the commands that show it again, and curves to draw."""

import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxepi.claims.box import Box
from jaxepi.claims.evaluation import Evaluation
from jaxepi.claims.language import ALONG_PATHS, EXPONENTS
from jaxepi.claims.points import THIRD_LOOK
from jaxepi.model.expressions import COMPARISONS, Node

_AT_REST = 1e-3
"""Paths look at rest once they have less than this share of their way to go."""
_LEFT_FOR_GOOD = 30
"""A picture ends once most paths are this many times the population."""
_OFF_THE_PAGE = 100
"""A value that is this many times the population is not drawn."""
_FEWEST_TIMES = 40
_PATHS_SHOWN = 8


@dataclass(frozen=True)
class Picture:
    """The paths that show a counterexample. `curves[compartment]` has shape (times, paths)."""

    times: np.ndarray
    curves: dict[str, np.ndarray]


class Counterexample:
    """One row of a box, at which the claim fails."""

    def __init__(self, box: Box, row: np.ndarray) -> None:
        self._box = box
        self._row = row
        self._claim = box.claim
        self._evaluate = Evaluation(box.points(row[None], THIRD_LOOK))
        self._failing = self._simplest_failure()
        self._words = {node.text for node in self._failing.walk()}
        self.paths = self._path_picture() if self._words & {*ALONG_PATHS, "converges", "persists"} else None
        self.observed = self._observed()

    def to_json(self) -> dict[str, Any]:
        """Its entry in the JSON."""
        claim = self._claim
        values = dict(zip(self._box.names, map(float, self._row), strict=True))
        chosen = {name: values[name] for name in claim.ranges}
        again = ["check", claim.origin, "--only", claim.id, "--seed", str(self._box.memory.seed)]
        look = ["stability" if self._words & set(EXPONENTS) else "analyze", claim.model_name]
        invasions = [node for node in self._failing.walk() if node.kind == "call" and node.text == "invasion"]
        if invasions:
            look += ["--invader", ",".join(map(str, invasions[0].parts))]
        elif look[0] == "stability" and "endemic" in self._words:
            look += ["--at", "endemic"]
        if self.paths is not None:
            look = ["simulate", claim.model_name, "--until", f"{float(f'{self.paths.times[-1]:.2g}'):g}"]
            look += [] if claim.noise else ["--no-noise"]
        return {
            "set": chosen,
            "variables": {name: values[name] for name in claim.variables},
            "observed": self.observed,
            "command": _command(again, claim.fixed | values),
            "explore": _command(look, claim.fixed | chosen),
        }

    def _simplest_failure(self) -> Node:
        """Of a conclusion `a and b and …`, the first part that fails."""
        tree = self._claim.then
        assert tree is not None
        while tree.kind == "operator" and tree.text == "and":
            tree = next((part for part in tree.parts if self._evaluate(part).high[1, 0] == 0), tree.parts[0])
        return tree

    def sides(self) -> list[Node]:
        """The two sides of the comparison that fails, or else the quantities in the part that fails."""
        if self._failing.kind == "operator" and self._failing.text in COMPARISONS:
            return list(self._failing.parts)
        return self._claim.vocabulary.quantities(self._failing) or [self._failing]

    def _observed(self) -> dict[str, float | bool]:
        observed: dict[str, float | bool] = {}
        for node in [
            *(part for tree in self._box.costly for part in self._claim.vocabulary.quantities(tree)),
            *self.sides(),
        ]:
            bounds = self._evaluate(node)
            is_plain_number = all(part.kind in ("number", "operator") for part in node.walk())
            if not is_plain_number and not np.isnan(bounds.middle[0]):
                value = float(bounds.middle[0]) if bounds.margin is None else bool(bounds.low[0, 0])
                observed[self._claim.vocabulary.short(node)] = value
        return observed

    def _path_picture(self) -> Picture:
        """The paths, up to where they have come to rest, or have left for good."""
        runs = self._evaluate.runs
        states = runs.states[0][0]
        scale = runs.scale[0]
        to_go = np.abs(states - states[-1]).max(axis=(1, 2))
        sizes = np.abs(states).max(axis=2)
        resting = to_go < _AT_REST * np.nanmax(np.append(to_go, 0))
        staying = np.cumprod(np.mean(sizes < _LEFT_FOR_GOOD * scale, axis=1) > 0.5).astype(bool)
        end = max(_FEWEST_TIMES, np.flatnonzero(np.append(True, staying & ~resting))[-1] + 2)
        # The paths that go lowest or furthest are those that show the violation.
        order = np.argsort(np.nan_to_num(states[:end], nan=-np.inf).min(axis=(0, 2)))
        shown = np.where(np.abs(states) < _OFF_THE_PAGE * scale, states, np.nan)[:end, order[:_PATHS_SHOWN]]
        curves = dict(zip(self._claim.model.compartments, np.moveaxis(shown, -1, 0), strict=True))
        return Picture(runs.times[0, :end], curves)


def _command(words: list[str], values: Mapping[str, Any]) -> str:
    pairs = [f"{name}={str(value).removesuffix('.0').replace(' ', '')}" for name, value in values.items()]
    return shlex.join(["jaxepi", *words, *(word for pair in pairs for word in ("--set", pair))])
