"""Draws points from a claim's box, and moves them onto the equalities that it assumes."""

import numpy as np

from jaxepi.claims.claim import Claim
from jaxepi.claims.crossings import crossings
from jaxepi.claims.evaluation import Evaluation
from jaxepi.claims.points import SCREENING, Memory, Points
from jaxepi.errors import InputError
from jaxepi.model.expressions import Node

_BLOCK = 1024
"""Sobol points are made in multiples of this."""
_LOGARITHMIC_SHARE = 0.25
"""This share of the points is spaced by the logarithm, to reach small values too."""
_LOGARITHMIC_FLOOR = 1e-3
"""Those go down to this share of the upper end, if the range reaches so far."""
_ROUNDING = 1e-12
"""A value that a formula sets may lie outside its range by this share."""
_MOST_ROUNDED = 4
"""How many neighbours with few digits are offered on an equality."""
_ALL_DIGITS = 17
"""Those of a double."""


class Box:
    """A point is a row with one value for each of `names`.

    An assumption NAME == FORMULA sets that name. Any other equality is solved for, along the line between two points
    that lie on either side of it.

    Attributes:
        settings: The place of each name that an assumption sets, and its formula.
        equalities: The equality to solve for, if there is one.
        cheap: The other assumptions that are plain formulas.
        costly: Those that need a computation on the model.
    """

    def __init__(self, claim: Claim, memory: Memory) -> None:
        from scipy.stats import qmc

        self.claim = claim
        self.memory = memory
        ranges = claim.ranges | claim.variables
        self.names = list(ranges)
        (self.low, self.high) = np.array(list(ranges.values())).reshape(-1, 2).T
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
        self._sobol = qmc.Sobol(max(1, len(ranges)), seed=memory.seed)
        self._waiting = np.zeros((0, len(ranges)))

    def _sort(self, tree: Node) -> None:
        """Puts an assumption among the settings, the equalities, the cheap or the costly."""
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

    def points(self, rows: np.ndarray, level: int = SCREENING) -> Points:
        """Some rows as Points."""
        return Points(self.claim, dict(zip(self.names, rows.T, strict=True)), len(rows), self.memory, level)

    def draw(self, number: int) -> np.ndarray:
        """The next points of a Sobol sequence."""
        if len(self._waiting) < number:
            # The sequence is balanced only if it begins with a power of two.
            blocks = -(-number // _BLOCK) if self._sobol.num_generated else 1 << (number // _BLOCK).bit_length()
            unit = self._sobol.random(blocks * _BLOCK)[:, : len(self.names)]
            self._waiting = np.concatenate([self._waiting, self._scaled(unit)])
        rows = self._waiting[:number]
        self._waiting = self._waiting[number:]
        return rows

    def _scaled(self, unit: np.ndarray) -> np.ndarray:
        """Points of the unit cube, in the box. A range of nonnegative values may be spaced by the logarithm."""
        chosen = np.random.default_rng(self._sobol.num_generated).random((len(unit), 1)) < _LOGARITHMIC_SHARE
        floor = np.maximum(self.low, _LOGARITHMIC_FLOOR * self.high)
        logarithmic = floor * (self.high / floor) ** unit
        linear = self.low + unit * (self.high - self.low)
        return np.clip(np.where(chosen & (self.low >= 0) & (self.high > 0), logarithmic, linear), self.low, self.high)

    def settled(self, rows: np.ndarray) -> np.ndarray:
        """The rows, with each name that an assumption sets replaced by the value of its formula."""
        rows = rows.copy()
        for place, formula in self.settings if len(rows) else ():
            rows[:, place] = Evaluation(self.points(rows))(formula).middle
        return rows

    def admitted(self, rows: np.ndarray) -> np.ndarray:
        """Those of the settled rows that lie in the box and meet the assumptions that need no computation."""
        rows = self.settled(rows)
        slack = _ROUNDING * np.maximum(np.abs(self.low), np.abs(self.high))
        rows = rows[((rows >= self.low - slack) & (rows <= self.high + slack)).all(axis=1)]
        for tree in self.cheap:
            rows = rows[self._holds(tree, rows)]
        return rows

    def solved(self, rows: np.ndarray) -> np.ndarray:
        """Admitted points on the equality: the rows that lie on it, and points between rows on either side of it."""
        if not self.equalities or not len(rows):
            return rows
        gaps = self._gap(rows)
        met = self._holds(self.equalities[0], rows)
        above = rows[(gaps > 0) & ~met]
        below = rows[(gaps < 0) & ~met]
        pairs = np.arange((len(above) + len(below)) // 2 if len(above) and len(below) else 0)
        between = crossings(self._gap, above.take(pairs, 0, mode="wrap"), below.take(pairs, 0, mode="wrap"))
        return self._on_equality(np.concatenate([rows[met], between]))

    def rounded(self, row: np.ndarray, digits: int) -> np.ndarray:
        """Admitted points next to a row, with few digits in every value that no equality decides."""
        near = np.array([_simple(*entry, digits) for entry in zip(row, self.low, self.high, strict=True)])
        rows = self.admitted(near[None])
        if not self.equalities or not len(rows) or self._holds(self.equalities[0], rows)[0]:
            return rows
        # Each line varies one value alone, so that the others stay round.
        along = np.eye(len(row), dtype=bool)
        lower = np.where(along, np.maximum(self.low, near - np.abs(near) / 2), near)
        upper = np.where(along, np.minimum(self.high, near + np.abs(near)), near)
        return self._on_equality(crossings(self._gap, lower, upper))[:_MOST_ROUNDED]

    def _holds(self, tree: Node, rows: np.ndarray) -> np.ndarray:
        return Evaluation(self.points(rows))(tree).low[0] == 1 if len(rows) else np.zeros(0, bool)

    def _gap(self, rows: np.ndarray) -> np.ndarray:
        """The left side of the equality, less the right."""
        evaluate = Evaluation(self.points(self.settled(rows)))
        left, right = self.equalities[0].parts
        return evaluate(left).middle - evaluate(right).middle

    def _on_equality(self, rows: np.ndarray) -> np.ndarray:
        rows = self.admitted(rows)
        return rows[self._holds(self.equalities[0], rows)]


def _simple(value: float, low: float, high: float, digits: int) -> float:
    """The value with so many digits, or with as many more as keep it in its range."""
    candidates = (float(f"{value:.{more}g}") for more in range(digits, _ALL_DIGITS))
    return next((near for near in candidates if low <= near <= high), value)
