"""Cuts through a counterexample along the values that matter most to it, one at a time with the others held."""

from typing import NamedTuple

import numpy as np

from jaxepi.claims.bounds import Bounds, condition
from jaxepi.claims.box import Box
from jaxepi.claims.counterexample import Picture
from jaxepi.claims.evaluation import Evaluation
from jaxepi.claims.finding import Finding
from jaxepi.model.expressions import Node

_MOST_CUTS = 3
_POINTS = 13
_POINTS_OVER_AN_AXIS = 5
"""A cut has this many points over the whole range, and half as many again near the counterexample."""
_TOWARDS_THE_ENDS = (0.1, 0.5, 1.0)
"""In the screening, each value goes these shares of the way to either end of its range."""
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
    mending, moving = _screened(box, row)
    # The size of a violation on paths that blow up is an accident of where they were stopped.
    places = mending[: _MOST_CUTS - 1] if paths else (mending or moving)[:_MOST_CUTS]
    places = places[:1] if _has_an_axis(box, row) else places
    cuts = [_cut(box, row, place, finding.counterexample.sides()) for place in places]
    return Evidence(paths, cuts) if paths or cuts else None


def _has_an_axis(box: Box, row: np.ndarray) -> bool:
    """Each point then costs so much that few must do: the farther end of each range, and one cut."""
    return box.points(row[None]).local.cells > 1


def _judged(box: Box, rows: np.ndarray) -> tuple[Evaluation, np.ndarray, Bounds]:
    """The evaluation at some rows, whether the assumptions hold at each, and the conclusion."""
    assert box.claim.then is not None
    evaluate = Evaluation(box.points(box.settled(rows)))
    assumed = np.ones(len(rows), bool)
    for assumption in box.claim.assume:
        assumed &= condition(evaluate(assumption)).low[0] == 1
    return evaluate, assumed, condition(evaluate(box.claim.then))


def _screened(box: Box, row: np.ndarray) -> tuple[list[int], list[int]]:
    """A one-at-a-time screening of the values that are free.

    Gives the places of those that can alone make the claim hold, from the one that needs the least change. Then those
    that move the conclusion's margin, from the one that moves it most.
    """
    free = np.array([place for place in np.flatnonzero(box.low < box.high) if place not in dict(box.settings)], int)
    if not len(free):
        return [], []
    shares = np.array(_TOWARDS_THE_ENDS)
    ends = [box.low, box.high]
    if _has_an_axis(box, row):
        shares = shares[-1:]
        ends = [np.where(row - box.low > box.high - row, box.low, box.high)]
    # The changes have the shape (ends, shares, free values, all values).
    changes = np.array([shares[:, None, None] * np.diag(end - row)[free] for end in ends])
    _, assumed, conclusion = _judged(box, np.vstack([row, row + changes.reshape(-1, len(row))]))
    holds = (assumed & (conclusion.low[0] == 1))[1:].reshape(changes.shape[:-1])
    margin = np.asarray(conclusion.margin)
    moves = np.nan_to_num(np.abs(margin - margin[0]), posinf=0) * assumed
    effects = moves[1:].reshape(holds.shape).max(axis=(0, 1))
    needed = np.where(holds, shares[:, None], np.inf).min(axis=(0, 1))
    mending = [index for index in np.lexsort((-effects, needed)) if np.isfinite(needed[index])]
    moving = [index for index in np.argsort(-effects) if effects[index] > _NEGLIGIBLE * effects.max()]
    return free[mending].tolist(), free[moving].tolist()


def _cut(box: Box, row: np.ndarray, place: int, sides: list[Node]) -> Cut:
    points = _POINTS_OVER_AN_AXIS if _has_an_axis(box, row) else _POINTS
    whole = np.linspace(box.low[place], box.high[place], points)
    near = np.clip(row[place] * np.geomspace(1 / 2, 2, points // 2), whole[0], whole[-1])
    values = np.unique([*whole, *near, row[place]])
    rows = np.tile(row, (len(values), 1))
    rows[:, place] = values
    evaluate, assumed, conclusion = _judged(box, rows)
    curves = {box.claim.vocabulary.short(side): evaluate(side).middle for side in sides}
    return Cut(box.names[place], float(row[place]), values, curves, assumed, assumed & (conclusion.high[0] == 0))
