"""Tries hard to break a claim, and accuses it only of what survives a second and a third look.

Points are drawn from a Sobol sequence and screened cheaply. An evolution strategy then minimises the conclusion's
margin, which finds violations too small to be sampled. Each apparent violation is computed again at two finer levels.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxepi.claims.box import Box
from jaxepi.claims.breeding import centre_of, children_of
from jaxepi.claims.evaluation import Evaluation
from jaxepi.claims.points import SCREENING, SECOND_LOOK, THIRD_LOOK
from jaxepi.engine.seeds import generator
from jaxepi.progress import track

REFUTED = "refuted"
SUPPORTED = "supported"
VACUOUS = "vacuous"
UNDECIDED = "undecided"
UNMET, UNKNOWN, OPEN, HOLDS, WITHIN_ERROR, FAILS = range(6)
"""At one point: an assumption fails; one cannot be decided; the conclusion cannot; it holds; it holds within the error
of a sampled quantity; it fails."""

_DECIDED_SHARE = 0.9
"""A claim is supported only if it was decided at this share of the points that met its assumptions."""
_MOST_DRAWS = 200
"""Sampling gives up after this many draws for each point that it wants."""
_FIRST_BATCH = 16
_LARGEST_BATCH = 256
"""Batches double from one size to the other, so that an easy counterexample is found after little work."""
_MOST_DRAWN_AT_ONCE = 2**14
_CONFIRMED_AT_ONCE = 4
_MOST_CONFIRMED = 48
_POINTS_A_CONFIRMATION = 16
"""A closer look is costly. So many are allowed, and one more for each so many points that met the assumptions."""
_SHARPENED = 2
"""How many points that held only within their error get a closer look."""

_GENERATIONS = 16
_POPULATIONS = (16, 128)
"""The evolution strategy aims at this many generations, with a population between these sizes."""
_FLAT = 1e-9
"""If the margins differ by less than this share, there is nothing to push on."""
_DIGITS = (1, 2, 3, 4, 6)
"""The significant digits to which a counterexample is rounded, in the order in which they are tried."""


class Judged(NamedTuple):
    """Some rows, what became of each, and the conclusion's margin there."""

    rows: np.ndarray
    outcomes: np.ndarray
    margins: np.ndarray

    @staticmethod
    def joined(parts: Sequence["Judged"]) -> "Judged":
        """Several, end to end."""
        return Judged(*map(np.concatenate, zip(*parts, strict=True)))

    def by_margin(self) -> "Judged":
        """The points that met the assumptions and have a margin, with the lowest first."""
        usable = np.flatnonzero((self.outcomes >= OPEN) & np.isfinite(self.margins))
        return self.take(usable[np.argsort(self.margins[usable], kind="stable")])

    def take(self, which: np.ndarray | slice) -> "Judged":
        """Some of the points."""
        return Judged(*(part[which] for part in self))


@dataclass
class Search:
    """The state of the search on one claim.

    Attributes:
        box: The claim's box.
        tried: How many points were evaluated, the optimiser's included.
        met: How many sampled points met the assumptions.
        undecided: At how many of those the conclusion could not be decided.
        unknown: At how many sampled points an assumption could not be decided.
        counterexample: A confirmed violation.
    """

    box: Box
    tried: int = 0
    met: int = 0
    undecided: int = 0
    unknown: int = 0
    counterexample: np.ndarray | None = None
    _confirmed: int = 0
    _drawn: int = 0
    _admitted: int = 0
    _seen: list[Judged] = field(default_factory=list)

    @property
    def verdict(self) -> str:
        """The verdict on what has been tried."""
        if self.counterexample is not None:
            return REFUTED
        if not self.met:
            return UNDECIDED if self.unknown else VACUOUS
        return SUPPORTED if self.met - self.undecided >= _DECIDED_SHARE * self.met else UNDECIDED

    @property
    def open_row(self) -> np.ndarray:
        """A typical one of the sampled points that were not decided."""
        seen = Judged.joined(self._seen)
        rows = seen.rows[np.isin(seen.outcomes, (OPEN, FAILS) if self.met else UNKNOWN)]
        return rows[len(rows) // 2]

    def run(self, samples: int) -> None:
        """Pushes on the margin after a quarter of the samples and after all, and stops at a confirmed violation."""
        for quarter in track([4] if self.box.is_point else [1, 2, 3, 4], f"claim {self.box.claim.id}"):
            self._sample(1 if self.box.is_point else samples * quarter // 4)
            if quarter in (1, 4) and self._seen and not self.box.is_point:
                self._push(Judged.joined(self._seen), samples // 4)
        self.tried = self.tried or self._drawn
        if self.verdict == SUPPORTED:
            self._sharpen()
        if self.verdict == UNDECIDED and 0 < self.undecided <= self.met / 2:
            self._look_again()
        if self.counterexample is not None:
            self._simplify()

    def _sample(self, goal: int) -> None:
        """Draws in growing batches, until `goal` points in all have passed the assumptions that are plain formulas."""
        while self._admitted < goal and self._drawn < _MOST_DRAWS * goal and self.counterexample is None:
            wanted = min(
                goal - self._admitted,
                max(_FIRST_BATCH if goal > _FIRST_BATCH else 2, min(self._admitted, _LARGEST_BATCH)),
            )
            number = min(math.ceil(wanted * (self._drawn + 1) / (self._admitted + 1)), _MOST_DRAWN_AT_ONCE)
            rows = self.box.admitted(self.box.draw(number))[: goal - self._admitted]
            self._drawn = self._drawn + number
            self._admitted = self._admitted + len(rows)
            self._seen.append(judged := self._examined(self.box.solved(rows)))
            outcomes = np.bincount(judged.outcomes, minlength=FAILS + 1).tolist()
            self.tried += len(rows)
            self.met += sum(outcomes[OPEN:])
            self.undecided += outcomes[OPEN] + outcomes[FAILS] * (self.counterexample is None)
            self.unknown += outcomes[UNKNOWN]

    def _sharpen(self) -> None:
        """Screening samples only until a sign is known. So the worst points that held within its error get more."""
        seen = Judged.joined(self._seen).by_margin()
        if len(rows := seen.rows[seen.outcomes == WITHIN_ERROR][:_SHARPENED]):
            self._confirm(rows)

    def _look_again(self) -> None:
        """A longer run and more paths may settle enough of the open points."""
        seen = Judged.joined(self._seen)
        again = self.judge(seen.rows[seen.outcomes == OPEN][: self.met // 4], THIRD_LOOK)
        self.undecided -= int(np.isin(again.outcomes, (HOLDS, WITHIN_ERROR)).sum())
        self._confirm(again.rows[again.outcomes == FAILS][:_CONFIRMED_AT_ONCE])

    def judge(self, rows: np.ndarray, level: int) -> Judged:
        """Each assumption is evaluated only where the earlier ones hold. A failure needs them to hold beyond doubt."""
        claim = self.box.claim
        outcomes = np.full(len(rows), OPEN)
        margins = np.full(len(rows), np.nan)
        sure = np.ones(len(rows), bool)
        for tree in (*self.box.costly, claim.then):
            if not len(left := np.flatnonzero(outcomes == OPEN)) or tree is None:
                break
            found = Evaluation(self.box.points(rows[left], level))(tree)
            holds = found.low[0] == 1
            fails = found.high[1] == 0
            if tree is claim.then:
                loosely = holds & (found.low[1] < 1) & (level == SCREENING and claim.is_sampled)
                outcomes[left] = np.select([fails & sure[left], loosely, holds], [FAILS, WITHIN_ERROR, HOLDS], OPEN)
                margins[left] = found.margin
            else:
                outcomes[left] = np.select([fails, holds], [UNMET, OPEN], UNKNOWN)
                sure[left] &= (found.low[1] == 1) | (tree.text in ("==", "<=", ">=") and self.box.is_point)
        return Judged(rows, outcomes, margins)

    def _examined(self, rows: np.ndarray) -> Judged:
        """Screens some rows, and looks again at those that seem to fail, from the clearest and the most typical."""
        judged = self.judge(rows, SCREENING)
        if self.box.is_point:
            # There is only one point, so it can afford a closer look even where screening left it open.
            judged.outcomes[judged.outcomes == OPEN] = FAILS
        suspects = np.flatnonzero(judged.outcomes == FAILS)
        suspects = suspects[np.argsort(judged.margins[suspects], kind="stable")]
        if len(suspects):
            suspects = np.append(suspects[len(suspects) // 2], np.delete(suspects, len(suspects) // 2))
        allowed = _MOST_CONFIRMED + self.met // _POINTS_A_CONFIRMATION
        while len(suspects) and self.counterexample is None and self._confirmed < allowed:
            chosen, suspects = np.split(suspects, [_CONFIRMED_AT_ONCE if self._confirmed else 1])
            self._confirmed += len(chosen)
            judged.outcomes[chosen] = self._confirm(rows[chosen])
        return judged

    def _confirm(self, rows: np.ndarray) -> np.ndarray:
        """The outcomes on a closer look. The first row that fails on a still closer one becomes the counterexample."""
        outcomes = self.judge(rows, SECOND_LOOK).outcomes
        for index in np.flatnonzero(outcomes == FAILS):
            if self.judge(rows[index, None], THIRD_LOOK).outcomes[0] == FAILS:
                self.counterexample = rows[index]
                break
            outcomes[index] = OPEN
        return outcomes

    def _push(self, judged: Judged, budget: int) -> None:
        """Tries about `budget` more points, each generation bred from those of lowest margin so far."""
        box = self.box
        number = int(np.clip(budget // _GENERATIONS, *_POPULATIONS))
        rng = generator(box.memory.seed, self.tried)
        generations = budget // number
        before = None
        for generation in range(generations):
            margins = (judged := judged.by_margin()).margins
            if self.counterexample is not None or not len(margins) or np.ptp(margins) <= _FLAT * abs(margins[0]):
                return
            parents = judged.take(slice(number // 4))
            centre = centre_of(parents.rows)
            moved = 0 * centre if before is None else centre - before
            before = centre
            # Formulas cost nothing, so more children are drawn than are needed after them.
            rows = children_of(parents.rows, moved, box.high - box.low, generation / generations, 4 * number, rng)
            rows = box.solved(box.admitted(np.clip(rows, box.low, box.high))[:number])
            self.tried += len(rows)
            judged = Judged.joined([parents, self._examined(rows)])

    def _simplify(self) -> None:
        """Replaces the counterexample by a neighbour with the fewest digits that is one too."""
        found = self.counterexample
        assert found is not None
        for digits in () if self.box.is_point else _DIGITS:
            rows = self.box.rounded(found, digits)
            self._confirm(rows[self.judge(rows, SCREENING).outcomes == FAILS][:1])
            if self.counterexample is not found:
                return
