"""The branches of equilibria along one parameter, with their folds, branch points and Hopf points.

The method is natural-parameter continuation with bisection. Two equilibria at neighbouring values lie on one branch if
Newton's method leads from both to the same equilibrium halfway between. An interval is halved while a branch bends,
ends or changes its stability in it. Every point of a branch is thus an equilibrium whose own rightmost root is known.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.engine.values import Sets, Values
from jaxepi.errors import ComputationError
from jaxepi.theory.conservation import Surface
from jaxepi.theory.equilibria import DISEASE_FREE, Equilibrium, describe, healthy_start
from jaxepi.theory.local import Local
from jaxepi.theory.newton import solve_steady
from jaxepi.theory.thresholds import Threshold

FOLD, BRANCH_POINT, HOPF = "fold", "branch point", "Hopf point"

_HALVINGS = 12
"""After these, the two branches at a fold are about 2**-6 as far apart as they are one step of the scan before it."""
_MOST_ADDED_VALUES = 256
"""Enough for some twenty bifurcations. Beyond it, what is not yet joined stays apart."""
_ROUNDING = 1e-7
"""States that differ by less than this share of their size are one state."""
# The distances below are shares of each compartment's largest value over the scan, which is the height of its diagram.
_STRAIGHT = 2e-3
"""A branch that leaves its chord by less than this looks straight."""
_MEETING = 0.05
"""Two branches that end at one value, and closer than this, meet there."""
_FARTHEST = 2.0
"""A branch that runs off to infinity between two values of the scan is followed this far."""
_MOST_BEND = 0.3
"""At its middle a branch leaves its chord by up to 0.21 of the chord's length at a fold, and by 0.5 at a jump."""
_ROOT_JUMP = 1e-3
"""A root that moves by more than this share of the fastest rate in the last halving has jumped, as at a kink."""


class Point(NamedTuple):
    """An equilibrium at one value of the parameter. `sign` is that of its rightmost root, and 0 if it is not known."""

    value: float
    equilibrium: Equilibrium
    sign: int


class Bifurcation(NamedTuple):
    """A FOLD, a BRANCH_POINT or a HOPF point, at a value of the parameter and a state of n scalars.

    If a stable branch ends at a fold, that is a `threshold`.
    """

    kind: str
    value: float
    state: np.ndarray
    threshold: Threshold | None = None


class Diagram(NamedTuple):
    """Each branch is its points, in the order of rising values."""

    branches: list[list[Point]]
    bifurcations: list[Bifurcation]


def trace_branches(
    local: Local, values: Values, name: str, grid: np.ndarray, found: Sequence[Sequence[Equilibrium]]
) -> Diagram:
    """Joins the equilibria that were `found` at each value of `grid`. Negative ones count if the model has them."""
    continuation = _Continuation(local, values, name, grid, found)
    continuation.fill_gaps()
    branches = continuation.branches()
    changes = [change for branch in branches for change in _changes_of_stability(branch)]
    distinct: list[Bifurcation] = []
    for new in (*continuation.folds(branches), *changes):
        if not any(continuation.coincide(new, old) for old in distinct):
            distinct.append(new)
    return Diagram(branches, sorted(distinct, key=lambda bifurcation: bifurcation.value))


class _Continuation:
    def __init__(
        self, local: Local, values: Values, name: str, grid: np.ndarray, found: Sequence[Sequence[Equilibrium]]
    ) -> None:
        self._local = local
        self._values = values
        self._name = name
        self._grid: list[float] = grid.tolist()
        self._points = {
            value: [_judged(value, equilibrium) for equilibrium in equilibria if self._is_allowed(equilibrium)]
            for value, equilibria in zip(self._grid, found, strict=True)
        }
        states = [point.equilibrium.state for points in self._points.values() for point in points]
        heights = np.abs(np.reshape(states, (-1, local.size // local.cells, local.cells))).max(axis=(0, 2), initial=0)
        self._heights = np.maximum(heights, _ROUNDING * (heights.max() or 1)).repeat(local.cells)

    def fill_gaps(self) -> None:
        """Adds the equilibria that the search missed at one value of the scan and found at the next."""
        place = {value: index for index, value in enumerate(self._grid)}
        new = [point for points in self._points.values() for point in points]
        while new:
            moves = [
                (point, self._grid[neighbour])
                for point in new
                for neighbour in (place[point.value] - 1, place[point.value] + 1)
                if 0 <= neighbour < len(self._grid)
            ]
            reached = zip(moves, self._moved(moves), strict=True)
            new = [point for (_, value), equilibrium in reached if (point := self._add(value, equilibrium))]

    def branches(self) -> list[list[Point]]:
        """Halves the intervals of the scan where that is needed, and follows the links from left to right."""
        links: list[tuple[Point, Point]] = []
        intervals = list(itertools.pairwise(self._grid))
        for halvings in range(_HALVINGS + 1):
            moves = [(point, sum(ends) / 2) for ends in intervals for end in ends for point in self._points[end]]
            reached = iter(self._moved(moves))
            halves: list[tuple[float, float]] = []
            for low, high in intervals:
                left, right = ([(point, next(reached)) for point in self._points[end]] for end in (low, high))
                joined, is_settled = self._joined(left, right)
                if is_settled or halvings == _HALVINGS or len(self._points) >= len(self._grid) + _MOST_ADDED_VALUES:
                    links += joined
                    continue
                middle = (low + high) / 2
                self._points.setdefault(middle, [])
                for _, equilibrium in left + right:
                    self._add(middle, equilibrium)
                halves += [(low, middle), (middle, high)]
            intervals = halves
        return _chains(links)

    def folds(self, branches: list[list[Point]]) -> Iterator[Bifurcation]:
        """Where two branches meet and end, with no equilibrium close by on the other side."""
        values = sorted(self._points)
        for direction, (one, other) in itertools.product((1, -1), itertools.combinations(branches, 2)):
            ends = [values.index(branch[::direction][-1].value) for branch in (one, other)]
            beyond = max(ends) + 1 if direction == 1 else min(ends) - 1
            states = {point.value: point.equilibrium.state for point in other}
            pairs = [(p.value, p.equilibrium.state, states[p.value]) for p in one[::direction] if p.value in states]
            if abs(ends[0] - ends[1]) > 1 or not 0 <= beyond < len(values) or len(pairs) < 2:
                continue
            (before, *earlier_states), (last, *last_states) = pairs[-2:]
            gap = self._distance(*last_states)
            earlier_gap = self._distance(*earlier_states)
            tip = np.mean(last_states, axis=0)
            later = (point for branch in branches for point in branch if point.value == values[beyond])
            goes_on = any(self._distance(point.equilibrium.state, tip) <= 2 * gap for point in later)
            if gap < min(_MEETING, earlier_gap) and not goes_on:
                # Close to a fold, the square of the gap is linear in the parameter.
                value = last + (last - before) * gap**2 / (earlier_gap**2 - gap**2)
                value = float(np.clip(value, min(last, values[beyond]), max(last, values[beyond])))
                is_stable = any(point.sign < 0 for point in (*one, *other) if point.value == before)
                threshold = Threshold(value, one[0].equilibrium.kind, None, "below" if direction == 1 else "above")
                yield Bifurcation(FOLD, value, tip, threshold if is_stable else None)

    def coincide(self, one: Bifurcation, other: Bifurcation) -> bool:
        """Whether both are one bifurcation, as seen from two branches."""
        after = np.clip(np.searchsorted(self._grid, one.value), 1, len(self._grid) - 1)
        finest = (self._grid[after] - self._grid[after - 1]) / 2**_HALVINGS
        return abs(one.value - other.value) <= 2 * finest and self._distance(one.state, other.state) < _MEETING

    def _joined(
        self, left: list[tuple[Point, Equilibrium | None]], right: list[tuple[Point, Equilibrium | None]]
    ) -> tuple[list[tuple[Point, Point]], bool]:
        """The links across an interval, and whether they leave nothing to refine.

        Each point at its two ends comes with the equilibrium that it leads to in the middle.
        """
        candidates = []
        for (start, from_start), (end, from_end) in itertools.product(left, right):
            if from_start is not None and from_end is not None and self._are_same(from_start, from_end):
                chord = start.equilibrium.state, end.equilibrium.state
                bend = self._distance(from_start.state, np.mean(chord, axis=0))
                if bend <= max(_STRAIGHT, _MOST_BEND * self._distance(*chord)):
                    candidates.append((bend, start, end))
        links: list[tuple[Point, Point]] = []
        is_settled = True
        for bend, start, end in sorted(candidates, key=lambda candidate: candidate[0]):
            if not any(start is first or end is second for first, second in links):
                links.append((start, end))
                is_settled &= bend <= _STRAIGHT and start.sign == end.sign
        return links, is_settled and len(links) == len(left) == len(right)

    def _moved(self, moves: list[tuple[Point, float]]) -> list[Equilibrium | None]:
        """For each point and new value, the equilibrium of the same kind that Newton's method leads to, if any."""
        local = self._local
        moved: list[Equilibrium | None] = [None] * len(moves)
        for healthy in (True, False):
            chosen = [i for i, (point, _) in enumerate(moves) if (point.equilibrium.kind == DISEASE_FREE) == healthy]
            if not chosen:
                continue
            goals, owners = np.unique([moves[index][1] for index in chosen], return_inverse=True)
            sets = Sets.of(self._values, {self._name: goals})
            free = ~local.infected if healthy else np.ones(local.size, bool)
            start = healthy_start(local, sets) if healthy else local.start(sets)
            surface = Surface.through(local, sets, start, free).take(owners)
            sets = sets.take(owners)
            states = solve_steady(local, sets, np.array([moves[i][0].equilibrium.state for i in chosen]), free, surface)
            # The infected were held at zero, which is no equilibrium where cases are imported.
            drift, gross = local.change(sets, 0.0, local.steady(states))
            exists = np.isfinite(states).all(axis=1) & (np.abs(drift) <= _ROUNDING * gross)[:, ~free].all(axis=1)
            described = describe(local, sets.take(exists), states[exists], surface.dimension[exists])
            for index, equilibrium in zip(np.compress(exists, chosen), described, strict=True):
                is_near = self._distance(equilibrium.state, np.zeros(local.size)) <= _FARTHEST
                if equilibrium.kind == moves[index][0].equilibrium.kind and is_near and self._is_allowed(equilibrium):
                    moved[index] = equilibrium
        return moved

    def _add(self, value: float, equilibrium: Equilibrium | None) -> Point | None:
        """The new point, or None if the equilibrium is known already."""
        if equilibrium is None or any(self._are_same(equilibrium, point.equilibrium) for point in self._points[value]):
            return None
        self._points[value].append(point := _judged(value, equilibrium))
        return point

    def _is_allowed(self, equilibrium: Equilibrium) -> bool:
        is_defined = equilibrium.roughness is not None or bool(np.isfinite(equilibrium.linear.drift).all())
        return is_defined and (equilibrium.nonnegative or not self._local.declared.nonnegative)

    def _are_same(self, one: Equilibrium, other: Equilibrium) -> bool:
        is_close = np.abs(one.state - other.state) <= _ROUNDING * np.maximum(self._heights, np.abs(one.state).max())
        return one.kind == other.kind and bool(is_close.all())

    def _distance(self, one: np.ndarray, other: np.ndarray) -> float:
        return float((np.abs(one - other) / self._heights).max())


def _judged(value: float, equilibrium: Equilibrium) -> Point:
    try:
        root = equilibrium.root
    except ComputationError:
        root = None
    is_known = root is not None and abs(root.real) > equilibrium.accuracy
    return Point(value, equilibrium, int(np.sign(root.real)) if root is not None and is_known else 0)


def _chains(links: list[tuple[Point, Point]]) -> list[list[Point]]:
    """Links that share a point, end to end."""
    chains: list[list[Point]] = []
    for start, end in sorted(links, key=lambda link: link[0].value):
        chain = next((chain for chain in chains if chain[-1] is start), None)
        if chain is None:
            chains.append(chain := [start])
        chain.append(end)
    return chains


def _changes_of_stability(branch: list[Point]) -> Iterator[Bifurcation]:
    """Where the rightmost root crosses the imaginary axis: as a complex pair, or as a real root at a branch point."""
    for before, after in itertools.pairwise(point for point in branch if point.sign):
        first, second = (complex(point.equilibrium.root or 0) for point in (before, after))
        jump = abs(second.real - first.real)
        rate = max(point.equilibrium.linear.rate for point in (before, after, branch[0], branch[-1]))
        if before.sign != after.sign and jump <= _ROOT_JUMP * rate:
            share = abs(first.real) / jump
            frequency = (second if after.sign > 0 else first).imag
            yield Bifurcation(
                HOPF if frequency > jump else BRANCH_POINT,
                before.value + share * (after.value - before.value),
                before.equilibrium.state + share * (after.equilibrium.state - before.equilibrium.state),
            )
