"""Draws points from a claim's box, and moves them onto the equalities that it assumes."""

from collections.abc import Callable

import numpy as np

from jaxepi.claims.claim import Claim
from jaxepi.claims.evaluation import Evaluation
from jaxepi.claims.points import Memory, Points
from jaxepi.errors import InputError
from jaxepi.model.expressions import Node

_BISECTIONS = 40


class Box:
    """A point is a row with one value for each of `names`.

    An assumption NAME == FORMULA sets that name. Any other equality is solved for, along the line between two points
    that lie on either side of it.
    """

    def __init__(self, claim: Claim, memory: Memory) -> None:
        from scipy.stats import qmc

        self.claim, self.memory = claim, memory
        ranges = claim.ranges | claim.variables
        self.names, (self.low, self.high) = list(ranges), np.array(list(ranges.values())).reshape(-1, 2).T
        self.settings: list[tuple[int, Node]] = []
        self.equalities: list[Node] = []
        self.cheap: list[Node] = []
        self.costly: list[Node] = []
        for tree in claim.assume:
            self._sort(tree)
        if len(self.equalities) > 1:
            raise InputError(
                f"claim {claim.id!r}: only one equality can be solved for. Write the others as NAME == FORMULA"
            )
        self._sobol, self._waiting = qmc.Sobol(max(1, len(ranges)), seed=memory.seed), np.zeros((0, len(ranges)))

    def _sort(self, tree: Node) -> None:
        words = {node.text for node in tree.walk()}
        costly = any(map(self.claim.vocabulary.is_quantity, tree.walk()))
        if tree.kind != "operator" or tree.text != "==" or "count" in words:
            (self.costly if costly else self.cheap).append(tree)
            return
        for target, formula in (tree.parts, tree.parts[::-1]):
            used = {node.text for _, done in (*self.settings, (0, formula)) for node in done.walk()}
            free = target.kind == "name" and target.text in self.names and target.text not in used
            if free and not costly and self.names.index(target.text) not in dict(self.settings):
                self.settings.append((self.names.index(target.text), formula))
                return
        self.equalities.append(tree)

    @property
    def is_point(self) -> bool:
        """Whether there is nothing to vary."""
        return bool((self.low == self.high).all())

    def points(self, rows: np.ndarray, level: int = 0) -> Points:
        """Some rows as Points."""
        return Points(self.claim, dict(zip(self.names, rows.T, strict=True)), len(rows), self.memory, level)

    def draw(self, number: int) -> np.ndarray:
        """The next points of a Sobol sequence.

        One in four is spread by the logarithm, to reach the small values too.
        """
        if len(self._waiting) < number:
            unit = self._sobol.random(
                max(1024, 1 << int(number).bit_length()) if not self._sobol.num_generated else 1024 * -(-number // 1024)
            )
            unit, floor = unit[:, : len(self.names)], np.maximum(self.low, 1e-3 * self.high)
            logarithmic = (
                (np.random.default_rng(self._sobol.num_generated).random((len(unit), 1)) < 0.25)
                & (self.low >= 0)
                & (self.high > 0)
            )
            drawn = np.where(logarithmic, floor * (self.high / floor) ** unit, self.low + unit * (self.high - self.low))
            self._waiting = np.concatenate([self._waiting, np.clip(drawn, self.low, self.high)])
        rows, self._waiting = self._waiting[:number], self._waiting[number:]
        return rows

    def settled(self, rows: np.ndarray) -> np.ndarray:
        """The rows with the names that assumptions set, set."""
        rows = rows.copy()
        for place, formula in self.settings if len(rows) else ():
            rows[:, place] = Evaluation(self.points(rows))(formula).middle
        return rows

    def admitted(self, rows: np.ndarray) -> np.ndarray:
        """Those of the settled rows that lie in the box and meet the assumptions that need no computation."""
        rows, slack = self.settled(rows), 1e-12 * np.maximum(np.abs(self.low), np.abs(self.high))
        rows = rows[((rows >= self.low - slack) & (rows <= self.high + slack)).all(axis=1)]
        for tree in self.cheap:
            rows = rows[Evaluation(self.points(rows))(tree).low[0] == 1] if len(rows) else rows
        return rows

    def solved(
        self, rows: np.ndarray, ends: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None
    ) -> np.ndarray:
        """Admitted points on the equality. `ends` gives the two ends of each line, by default two of the rows."""
        if not self.equalities or not len(rows):
            return rows

        def gap(rows: np.ndarray) -> np.ndarray:
            evaluate = Evaluation(self.points(self.settled(rows)))
            left, right = (evaluate(side).middle for side in self.equalities[0].parts)
            return left - right

        gaps = gap(rows)
        met = Evaluation(self.points(rows))(self.equalities[0]).low[0] == 1
        above, below = rows[(gaps > 0) & ~met], rows[(gaps < 0) & ~met]
        number = (len(above) + len(below)) * bool(len(above) and len(below)) // 2
        a, b = ends(rows[~met]) if ends else (part[np.arange(number) % max(1, len(part))] for part in (above, below))
        if len(a):
            fa, fb = gap(a), gap(b)
            a, b, fa, fb = (part[fa * fb < 0] for part in (a, b, fa, fb))
            goal = 1e-12 * np.minimum(np.abs(fa), np.abs(fb))
            for _ in range(_BISECTIONS):
                # The Illinois method, on the lines that are not yet done.
                if not len(
                    busy := np.flatnonzero((np.abs(fb) > goal) & (np.abs(a - b) > 1e-14 * np.abs(b)).any(axis=1))
                ):
                    break
                c = b[busy] - (b[busy] - a[busy]) * (fb[busy] / (fb[busy] - fa[busy]))[:, None]
                fc = gap(c)
                crossed = fc * fb[busy] < 0
                a[busy], fa[busy] = (
                    np.where(crossed[:, None], b[busy], a[busy]),
                    np.where(crossed, fb[busy], fa[busy] / 2),
                )
                b[busy], fb[busy] = c, fc
        found = self.admitted(np.concatenate([rows[met], b]))
        return found[Evaluation(self.points(found))(self.equalities[0]).low[0] == 1] if len(found) else found

    def rounded(self, row: np.ndarray, digits: int) -> np.ndarray:
        """Admitted points next to a row, with few digits in every value that no equality decides."""

        def simple(value: float, low: float, high: float) -> float:
            return next(
                (near for more in range(digits, 17) if low <= (near := float(f"{value:.{more}g}")) <= high), value
            )

        def lines(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            along = np.eye(len(row), dtype=bool)[: len(row) * len(rows)]
            return np.where(along, np.maximum(self.low, near - np.abs(near) / 2), near), np.where(
                along, np.minimum(self.high, near + np.abs(near)), near
            )

        near = np.array(list(map(simple, row, self.low, self.high)))
        return self.solved(self.admitted(near[None]), lines)[:4]
