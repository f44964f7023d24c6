"""Cuts through a counterexample along the values that matter most to it, one at a time with the others held."""

from typing import NamedTuple

import numpy as np

from jaxepi.claims.bounds import condition
from jaxepi.claims.box import Box
from jaxepi.claims.counterexample import Picture
from jaxepi.claims.evaluation import Evaluation
from jaxepi.claims.finding import Finding
from jaxepi.model.expressions import Node

_MOST_CUTS = 3
_POINTS = 20
_POINTS_OVER_AN_AXIS = 4
_NUDGE = 0.1
"""Each value is moved by this share of its size, to see how far the conclusion's margin moves."""
_SMALLEST_SIZE = 0.02
"""A value near zero is given this share of its range for a size."""
_NEGLIGIBLE = 0.02
"""A value does not matter if it moves the margin by less than this share of what the one that matters most does."""


class Cut(NamedTuple):
    """The claim as one value varies.

    Attributes:
        name: The name of that value.
        given: What it is in the counterexample.
        values: (points,) What it is along the cut.
        sides: (points,) Each side of the comparison that fails, by its text.
        assumed: (points,) Whether the assumptions hold.
        violated: (points,) Whether they hold, and the conclusion fails.
    """

    name: str
    given: float
    values: np.ndarray
    sides: dict[str, np.ndarray]
    assumed: np.ndarray
    violated: np.ndarray


class Evidence(NamedTuple):
    """What is drawn of a counterexample: its paths if the claim is about paths, and the cuts."""

    paths: Picture | None
    cuts: list[Cut]


def evidence_of(finding: Finding) -> Evidence | None:
    """None if there is no counterexample, or nothing to draw of it."""
    if finding.counterexample is None or (row := finding.search.counterexample) is None:
        return None
    box = finding.search.box
    paths = finding.counterexample.paths
    places = _ranked(box, row)[: _MOST_CUTS - (paths is not None)]
    cuts = [_cut(box, row, place, finding.counterexample.sides()) for place in places]
    return Evidence(paths, cuts) if paths or cuts else None


def _sizes(box: Box, row: np.ndarray) -> np.ndarray:
    return np.maximum(np.abs(row), _SMALLEST_SIZE * (box.high - box.low))


def _ranked(box: Box, row: np.ndarray) -> list[int]:
    """The places of the values that move the conclusion, from the one that moves it most: a one-at-a-time screening.

    A conclusion that only counts, or only says yes or no, has no margin that a small change would move. It is screened
    again with changes as wide as the cuts.
    """
    free = [place for place in np.flatnonzero(box.low < box.high).tolist() if place not in dict(box.settings)]
    assert box.claim.then is not None
    for down, up in ((_NUDGE, _NUDGE), (1 / 2, 1)) if free else ():
        steps = np.diag(_sizes(box, row))[free]
        rows = np.clip(np.vstack([row, row - down * steps, row + up * steps]), box.low, box.high)
        conclusion = condition(Evaluation(box.points(box.settled(rows)))(box.claim.then))
        for measure in (np.asarray(conclusion.margin), conclusion.middle):
            effects = np.nan_to_num(np.abs(measure[1:] - measure[0]), posinf=0).reshape(2, -1).max(axis=0)
            if effects.any():
                order = np.argsort(-effects, kind="stable")
                return [free[index] for index in order if effects[index] >= _NEGLIGIBLE * effects.max()]
    return []


def _cut(box: Box, row: np.ndarray, place: int, sides: list[Node]) -> Cut:
    """From half the value to twice it, within the claim's range."""
    claim = box.claim
    assert claim.then is not None
    size = _sizes(box, row)[place]
    ends = np.clip([row[place] - size / 2, row[place] + size], box.low[place], box.high[place])
    points = _POINTS if box.points(row[None]).local.cells == 1 else _POINTS_OVER_AN_AXIS
    values = np.union1d(np.linspace(ends[0], ends[1], points), row[place])
    rows = np.tile(row, (len(values), 1))
    rows[:, place] = values
    evaluate = Evaluation(box.points(box.settled(rows)))
    assumed = np.ones(len(values), bool)
    for assumption in claim.assume:
        assumed &= condition(evaluate(assumption)).low[0] == 1
    violated = assumed & (condition(evaluate(claim.then)).high[0] == 0)
    curves = {claim.vocabulary.short(side): evaluate(side).middle for side in sides}
    return Cut(box.names[place], float(row[place]), values, curves, assumed, violated)
