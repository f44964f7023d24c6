"""Gives the expressions of a claim their bounds, at many points at once.

An expression is evaluated from its leaves up, in interval arithmetic. Inside a call such as `endemic(...)` or
`lowest(...)`, a `Frame` says what the compartments stand for. The quantities themselves are computed elsewhere.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxepi.claims import extremes, fates, frames, quantities, staying
from jaxepi.claims.bounds import Bounds, apply, condition
from jaxepi.claims.frames import ROUNDING, Frame
from jaxepi.claims.language import ALONG_PATHS, CALLS, EXPONENTS, LOCAL, PLACES
from jaxepi.claims.points import SCREENING, Points
from jaxepi.claims.runs import Runs, run_paths, slow_points, totals
from jaxepi.model.expressions import Node
from jaxepi.theory.equilibria import Equilibrium
from jaxepi.theory.local import SMALLEST_SCALE, scale_of

_OF_CONSTANT_RATES = ("root", "frequency", "count", "endemic")
"""These quantities do not exist where the rates have seasons."""
_SINGULAR = 1e-6
"""An equilibrium is about to meet another if an eigenvalue is below this share of the largest."""


class Evaluation:
    """Evaluates expressions at some points, and computes each quantity once."""

    def __init__(self, points: Points) -> None:
        self.points = points
        self.known: dict[Node, Bounds] = {}
        self._parts: dict[bytes, Evaluation] = {}

    def __call__(self, tree: Node) -> Bounds:
        """The bounds of an expression in which compartments stand for their initial values."""
        return self._value(tree, None)

    @cached_property
    def runs(self) -> Runs:
        """The paths."""
        return run_paths(self.points, patient=bool(self._slow.all()))

    @cached_property
    def _slow(self) -> np.ndarray:
        return slow_points(self.points)

    @cached_property
    def long_runs(self) -> staying.LongRuns:
        """The paths behind averages and persistence."""
        return staying.long_runs_at(self.points)

    def _of(self, which: np.ndarray) -> "Evaluation":
        """The evaluation at some of the points."""
        key = which.tobytes()
        if key not in self._parts:
            self._parts[key] = self if len(which) == self.points.size else Evaluation(self.points.take(which))
        return self._parts[key]

    def _by_kind(self, kinds: np.ndarray, compute: Callable[["Evaluation", Any], Bounds]) -> Bounds:
        """`compute(evaluation, kind)` on the points of each kind apart."""
        groups = {kind: np.flatnonzero(kinds == kind) for kind in np.unique(kinds)}
        found = Bounds.joined([compute(self._of(which), kind) for kind, which in groups.items()])
        return found.take(np.argsort(np.concatenate(list(groups.values()))))

    @cached_property
    def _start(self) -> Frame:
        states = self.points.local.start(self.points.sets)
        return Frame(totals(self.points, states), 0.0, states)

    @cached_property
    def _rough(self) -> "Evaluation":
        return Evaluation(replace(self.points, rough=True))

    @cached_property
    def _fine(self) -> "Evaluation":
        return Evaluation(replace(self.points, fine=True))

    def _value(self, node: Node, frame: Frame | None) -> Bounds:
        """The bounds of one node. Without a frame, compartments stand for their initial values."""
        points = self.points
        name = node.text
        extra = (1,) * (frame.values.ndim - 2 if frame else 0)

        def in_shape_of_frame(bounds: Bounds) -> Bounds:
            margin = None if bounds.margin is None else bounds.margin.reshape(-1, *extra)
            return replace(bounds.map(lambda end: end.reshape(2, -1, *extra)), margin=margin)

        if node.kind == "call" and name == "start":
            return in_shape_of_frame(self._value(node.parts[0], None))
        if node.kind == "call" and name in LOCAL:
            return frames.local_function(points, node, frame or self._start, self._value)
        if points.claim.vocabulary.is_quantity(node):
            return in_shape_of_frame(self.quantity(node))
        if node.kind in ("operator", "call") and name not in CALLS:
            return apply(name, [self._value(part, frame) for part in node.parts])
        declared = points.claim.vocabulary.declared
        if name in declared.names and (frame or name not in points.columns or declared.axis.shape):
            frame = frame or self._start
            place = declared.index(name)
            return Bounds.around(frame.values[..., place], np.broadcast_to(frame.slack, frame.values.shape)[..., place])
        if name in declared.definitions:
            return frames.definition(points, name, frame or self._start)
        if name == "t" and frame and frame.t is not None:
            return Bounds.around(frame.t, frame.t_slack)
        return in_shape_of_frame(Bounds.around(np.full(points.size, self._number(node))))

    def _number(self, node: Node) -> np.ndarray | float:
        """A literal, pi or a value of the model. One that is an array, and not varied, is no single number."""
        if node.kind != "name":
            return float(node.text)
        if node.text in self.points.columns:
            return self.points.columns[node.text]
        given = self.points.claim.model.values.get(node.text, np.pi)
        return np.nan if np.ndim(given) else given

    def quantity(self, node: Node) -> Bounds:
        """The bounds of a quantity. A closer look also takes them with a coarser axis, and with finer delays."""
        if node not in self.known:
            found = self._computed(node)
            points = self.points
            second_opinion = points.level > SCREENING and not (points.rough or points.fine)
            if second_opinion and points.local.cells > 1:
                found = found.hull(self._rough.quantity(node))
            if second_opinion and points.local.equations.remembering:
                found = _extrapolated(found, self._fine.quantity(node))
            if node.text in _OF_CONSTANT_RATES and points.local.system.timed:
                found = found.map(lambda end: np.where(points.seasonal, np.nan, end))
            self.known[node] = found
        return self.known[node]

    def _computed(self, node: Node) -> Bounds:
        points = self.points
        name = node.text
        words = [part.text for part in node.parts]
        if node.kind == "name":
            return quantities.number(points, name)
        if name in EXPONENTS:
            return self._exponent(node)
        if name in ("root", "frequency"):
            return quantities.root(points, words[0], words[1:], imaginary=name == "frequency")
        if name in ("average", "persists"):
            return self._staying(node)
        if name == "converges" or name in ALONG_PATHS:
            return self._by_kind(self._slow, lambda part, _: part._along_paths(node))
        if name == "outbreak":
            return quantities.outbreak(points, words[0])
        if name == "count":
            return self._count(points.equilibria(words[0]), node.parts[1:])
        if name in PLACES:
            return self._at([point.state if point else None for point in points.equilibrium(name)], node.parts[0])
        assert name == "orbit"
        states = [
            multiplier.orbit.states[0, 0] if multiplier else None for multiplier in quantities.multipliers(points)
        ]
        return self._at(states, node.parts[0])

    def _at(self, found: Sequence[np.ndarray | None], tree: Node) -> Bounds:
        """An expression at one state for each point, or NaN where there is none."""
        states = np.array([np.full(self.points.local.size, np.nan) if state is None else state for state in found])
        values = totals(self.points, states)
        return self._value(tree, Frame(values, self._slack(values), states))

    def _count(self, found: list[list[Equilibrium]], tests: Sequence[Node]) -> Bounds:
        """Near a bifurcation two equilibria cannot be told from one or none, and the count is unknown.

        States at rest on a threshold are not found, so where there may be any the count is only a bound below.
        """
        low = np.zeros((2, self.points.size))
        high = np.zeros((2, self.points.size))
        signed = not self.points.local.declared.nonnegative
        for rank in range(max(map(len, found))):
            of_rank = [points[rank] if rank < len(points) else None for points in found]
            there = np.array([point is not None for point in of_rank])
            if tests:
                test = condition(self._at([point.state if point else None for point in of_rank], tests[0]))
            else:
                meets = np.array([bool(point and (point.nonnegative or signed)) for point in of_rank])
                test = Bounds.truth(meets, ~meets)
            low = low + there * test.low[1]
            high = high + there * test.high[1]
        if self.points.local.equations.structure.can_slide:
            high = high + np.inf
        healthy = self.points.equilibria("disease_free")
        singular = [any(_is_singular(point) for point in a + b) for a, b in zip(found, healthy, strict=True)]
        return Bounds(low, high).map(lambda end: np.where(singular, np.nan, end))

    def _exponent(self, node: Node) -> Bounds:
        power, place, names = self.points.claim.vocabulary.subject(node)
        if power is None:
            return quantities.exponent(self.points, quantities.POWERS[node.text], place, names, node.text == "invasion")

        def of_moment(part: Evaluation, p: float) -> Bounds:
            if p > 0:
                return quantities.exponent(part.points, p, place, names)
            return Bounds.around(np.full(part.points.size, np.nan))

        return self._by_kind(np.nan_to_num(self(power).middle), of_moment)

    def _expression(self, tree: Node, sign: int = 1) -> extremes.Expression:
        """An expression along paths, or its negative."""

        def bounds(
            states: np.ndarray, slack: np.ndarray | float, times: np.ndarray, t_slack: np.ndarray | float
        ) -> Bounds:
            found = self._value(tree, Frame(states, slack, t=times, t_slack=t_slack))
            return found if sign > 0 else apply("neg", [found])

        local = self.points.local
        words = {node.text for node in tree.walk()}
        timed = "t" in words or (local.system.timed and bool(words & set(local.declared.definitions)))
        return extremes.Expression(bounds, timed)

    def _along_paths(self, node: Node) -> Bounds:
        """A highest value is minus the lowest of the negative."""
        name = node.text
        if name == "converges":
            return fates.converges(self.points, self.runs, node.parts[0].text, [part.text for part in node.parts[1:]])
        sign = -1 if name in ("highest", "limsup") else 1
        least = extremes.lowest if name in ("lowest", "highest") else extremes.lower_limit
        found = least(self.points, self.runs, self._expression(node.parts[0], sign))
        return found if sign > 0 else apply("neg", [found])

    def _staying(self, node: Node) -> Bounds:
        """A path without noise that comes to rest needs no long run."""
        local = self.points.local
        timed = node.text == "average" and self._expression(node.parts[0]).timed
        if (self.points.claim.noise and local.equations.random) or local.system.timed or local.declared.pulses or timed:
            return self._from_long_runs(node)

        def at_rest(group: Evaluation, _: bool) -> Bounds:
            rests = fates.rests(group.points, group.runs)
            known = np.isfinite(rests).all(axis=1)

            def of_kind(part: Evaluation, resting: bool) -> Bounds:
                return part._at_rest(node, rests[known]) if resting else part._from_long_runs(node)

            return group._by_kind(known, of_kind)

        return self._by_kind(self._slow, at_rest)

    def _at_rest(self, node: Node, rests: np.ndarray) -> Bounds:
        """An average, or persistence, for paths that came to these states of rest."""
        if node.text == "average":
            return self._value(node.parts[0], Frame(rests, self._slack(rests)))
        share = np.abs(rests[:, self._variables(node)]).sum(axis=1) / scale_of(rests)[:, 0]
        return Bounds.truth(share > ROUNDING, share <= ROUNDING, share)

    def _from_long_runs(self, node: Node) -> Bounds:
        if node.text == "persists":
            return Bounds.joined([staying.persists(run, self._variables(node)) for run in self.long_runs])
        expressions = (self._of(np.array([row]))._expression(node.parts[0]) for row in range(self.points.size))
        return Bounds.joined(list(map(staying.average, self.long_runs, expressions)))

    def _variables(self, node: Node) -> list[int]:
        return self.points.variables([part.text for part in node.parts])

    def _slack(self, values: np.ndarray) -> np.ndarray:
        """The allowance on an equilibrium."""
        return self.points.accuracy * (np.abs(values) + SMALLEST_SCALE * scale_of(values))


def _extrapolated(coarse: Bounds, fine: Bounds) -> Bounds:
    """Bounds that hold both, and as much again beyond the finer. That covers an error that falls like 1 / nodes."""
    both = coarse.hull(fine)
    if coarse.margin is not None:
        return both
    change = np.nan_to_num(fine.middle - coarse.middle, posinf=0, neginf=0)
    outer = np.array([[0], [1]])
    return Bounds(both.low + outer * np.minimum(change, 0), both.high + outer * np.maximum(change, 0))


def _is_singular(point: Equilibrium) -> bool:
    sizes = np.sort(np.abs(np.linalg.eigvals(point.linear.drift.sum(axis=0))))[point.family :]
    return bool(len(sizes) and sizes[0] < _SINGULAR * sizes[-1])
