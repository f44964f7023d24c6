"""Tries hard to break a claim, and accuses it only of what survives a second and a third look."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxepi.claims.box import Box
from jaxepi.claims.evaluation import Evaluation

REFUTED, SUPPORTED, VACUOUS, UNDECIDED = "refuted", "supported", "vacuous", "undecided"
UNMET, UNKNOWN, OPEN, HOLDS, FAILS = range(5)
"""At one point: an assumption fails; one cannot be decided; the conclusion cannot; it holds; it fails."""

_DECIDED_SHARE = 0.9
_MOST_DRAWS = 200
_CONFIRMED_AT_ONCE = 4
_MOST_CONFIRMED = 48


class Judged(NamedTuple):
    """Some rows, what became of each, and the conclusion's margin there."""

    rows: np.ndarray
    outcomes: np.ndarray
    margins: np.ndarray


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

    @property
    def verdict(self) -> str:
        """The verdict on what has been tried."""
        if self.counterexample is not None:
            return REFUTED
        if not self.met:
            return UNDECIDED if self.unknown or self.box.claim.then is None else VACUOUS
        return SUPPORTED if self.met - self.undecided >= _DECIDED_SHARE * self.met else UNDECIDED

    def run(self, samples: int) -> None:
        """Samples in growing batches, and then pushes on the margin. It stops at the first confirmed violation."""
        samples, seen, drawn, done = 1 if self.box.is_point else samples, [], 0, 0
        while done < samples and drawn < _MOST_DRAWS * samples and self.counterexample is None:
            wanted = min(samples - done, max(16 if samples > 16 else 2, min(done, 256)))
            number = min(wanted * (drawn + 1) // (done + 1) + 1 if drawn > done else wanted, 2**14)
            rows, drawn = self.box.admitted(self.box.draw(number))[: samples - done], drawn + number
            done += len(rows)
            seen.append(judged := self._examined(self.box.solved(rows)))
            self.met += int(np.sum(judged.outcomes >= OPEN))
            self.undecided += int(np.sum((judged.outcomes == OPEN) | (judged.outcomes == FAILS)))
            self.unknown += int(np.sum(judged.outcomes == UNKNOWN))
        self.tried = done or drawn
        if self.counterexample is None and not self.box.is_point:
            self._push(whole := Judged(*map(np.concatenate, zip(*seen, strict=True))), samples // 4)
            if self.verdict == UNDECIDED and self.undecided <= self.met / 2:
                # A longer run and more paths may settle enough of the open points.
                again = self.judge(whole.rows[whole.outcomes == OPEN][: self.met // 4], 2)
                self.undecided -= int(np.sum(again.outcomes == HOLDS))
                self._confirm(again.rows[again.outcomes == FAILS][:_CONFIRMED_AT_ONCE])
        if self.counterexample is not None:
            self.undecided -= int(np.sum(seen[-1].outcomes == FAILS))
            self._simplify()

    def judge(self, rows: np.ndarray, level: int) -> Judged:
        """Each assumption is evaluated only where the earlier ones hold. A failure needs them to hold beyond doubt."""
        claim = self.box.claim
        outcomes, margins, sure = np.full(len(rows), OPEN), np.full(len(rows), np.nan), np.ones(len(rows), bool)
        for tree in (*self.box.costly, claim.then):
            if not len(left := np.flatnonzero(outcomes == OPEN)) or tree is None:
                break
            found = Evaluation(self.box.points(rows[left], level))(tree)
            holds, fails = found.low[0] == 1, found.high[1] == 0
            if tree is claim.then:
                outcomes[left], margins[left] = (
                    np.select([fails & sure[left], holds], [FAILS, HOLDS], OPEN),
                    found.margin,
                )
            else:
                outcomes[left] = np.select([fails, holds], [UNMET, OPEN], UNKNOWN)
                sure[left] &= (found.low[1] == 1) | (tree.text in ("==", "<=", ">=") and self.box.is_point)
        return Judged(rows, outcomes, margins)

    def _examined(self, rows: np.ndarray) -> Judged:
        """Screens some rows, and looks again at those that seem to fail, from the clearest and the most typical."""
        judged = self.judge(rows, 0)
        if self.box.is_point:
            judged.outcomes[judged.outcomes == OPEN] = FAILS
        suspects = np.flatnonzero(judged.outcomes == FAILS)
        suspects = suspects[np.argsort(judged.margins[suspects], kind="stable")]
        suspects = np.concatenate(
            [suspects[len(suspects) // 2 :][:1], np.delete(suspects, slice(len(suspects) // 2, len(suspects) // 2 + 1))]
        )
        while len(suspects) and self.counterexample is None and self._confirmed < _MOST_CONFIRMED + self.met // 16:
            chosen, suspects = np.split(suspects, [_CONFIRMED_AT_ONCE if self._confirmed else 1])
            self._confirmed += len(chosen)
            judged.outcomes[chosen] = self._confirm(rows[chosen])
        return judged

    def _confirm(self, rows: np.ndarray) -> np.ndarray:
        """The outcomes on a closer look. The first row that fails on a still closer one becomes the counterexample."""
        outcomes = self.judge(rows, 1).outcomes
        for index in np.flatnonzero(outcomes == FAILS):
            if self.judge(rows[index, None], 2).outcomes[0] == FAILS:
                self.counterexample = rows[index]
                break
            outcomes[index] = OPEN
        return outcomes

    def _push(self, judged: Judged, budget: int) -> None:
        """An evolution strategy: the points of lowest margin breed, by random steps that shrink."""
        rng, box, children = np.random.default_rng(self.box.memory.seed), self.box, max(16, min(128, budget // 8))
        generations = budget // children
        for generation in range(generations):
            usable = np.flatnonzero((judged.outcomes >= OPEN) & np.isfinite(judged.margins))
            best = Judged(
                *(part[usable[np.argsort(judged.margins[usable], kind="stable")[: children // 4]]] for part in judged)
            )
            if (
                self.counterexample is not None
                or not len(usable)
                or not np.ptp(judged.margins[usable]) > 1e-9 * np.abs(best.margins[0])
            ):
                return
            parents = best.rows[rng.integers(len(best.rows), size=children)]
            width = np.where(
                rng.random((children, 1)) < 0.5, box.high - box.low, np.minimum(2 * np.abs(parents), box.high - box.low)
            )
            steps = rng.normal(size=parents.shape) * width * 0.2 * 0.1 ** (generation / generations)
            rows = box.solved(box.admitted(np.clip(parents + steps, box.low, box.high)))
            self.tried += len(rows)
            judged = Judged(*map(np.concatenate, zip(best, self._examined(rows), strict=True)))

    def _simplify(self) -> None:
        """Replaces the counterexample by a neighbour with the fewest digits that is one too."""
        found = self.counterexample
        assert found is not None
        for digits in () if self.box.is_point else (1, 2, 3, 4, 6):
            rows = self.box.rounded(found, digits)
            self._confirm(rows[self.judge(rows, 0).outcomes == FAILS][:1])
            if self.counterexample is not found:
                return
