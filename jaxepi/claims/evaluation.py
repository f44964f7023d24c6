"""Gives the expressions of a claim their bounds, at many points at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxepi.claims import extremes, fates, quantities, staying
from jaxepi.claims.bounds import Bounds, apply, condition
from jaxepi.claims.language import ALONG_PATHS, CALLS, EXPONENTS, LOCAL, PLACES
from jaxepi.claims.points import Points
from jaxepi.claims.runs import Runs, run_paths, slow_points, totals
from jaxepi.model.expressions import Node
from jaxepi.theory.equilibria import Equilibrium
from jaxepi.theory.local import scale_of

_ROUNDING = 1e-12
_OF_CONSTANT_RATES = ("root", "frequency", "count", "endemic")
"""These quantities do not exist where the rates have seasons."""


@dataclass(frozen=True)
class _Frame:
    """What the compartments stand for.

    Attributes:
        values: (points, ..., compartments) Their values, or over an axis their totals.
        slack: The allowance on those.
        states: (points, n) The whole state, unless the frame is that of paths.
        t: The times of paths.
        t_slack: The allowance on those.
    """

    values: np.ndarray
    slack: Any
    states: np.ndarray | None = None
    t: np.ndarray | None = None
    t_slack: Any = 0.0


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
    def _start(self) -> _Frame:
        states = self.points.local.start(self.points.sets)
        return _Frame(totals(self.points, states), 0.0, states)

    @cached_property
    def _rough(self) -> "Evaluation":
        return Evaluation(replace(self.points, rough=True))

    @cached_property
    def _fine(self) -> "Evaluation":
        return Evaluation(replace(self.points, fine=True))

    def _value(self, node: Node, frame: _Frame | None) -> Bounds:
        points, name = self.points, node.text
        extra = (1,) * (frame.values.ndim - 2 if frame else 0)

        def spread(bounds: Bounds) -> Bounds:
            margin = None if bounds.margin is None else bounds.margin.reshape(-1, *extra)
            return replace(bounds.map(lambda end: end.reshape(2, -1, *extra)), margin=margin)

        if node.kind == "call" and name == "start":
            return spread(self._value(node.parts[0], None))
        if node.kind == "call" and name in LOCAL:
            return self._local(node, frame or self._start)
        if points.claim.vocabulary.is_quantity(node):
            return spread(self.quantity(node))
        if node.kind in ("operator", "call") and name not in CALLS:
            return apply(name, [self._value(part, frame) for part in node.parts])
        declared = points.claim.vocabulary.declared
        if name in declared.names and (frame or name not in points.columns or declared.axis.shape):
            frame, place = frame or self._start, declared.index(name)
            return Bounds.around(frame.values[..., place], np.broadcast_to(frame.slack, frame.values.shape)[..., place])
        if name in declared.definitions:
            return self._definition(name, frame or self._start)
        if name == "t" and frame:
            return Bounds.around(frame.t, frame.t_slack)
        return spread(Bounds.around(np.full(points.size, self._number(node))))

    def _number(self, node: Node) -> Any:
        """A literal, pi or a value of the model. One that is an array, and not varied, is no single number."""
        if node.kind != "name":
            return float(node.text)
        if node.text in self.points.columns:
            return self.points.columns[node.text]
        given = self.points.claim.model.values.get(node.text, np.pi)
        return np.nan if np.ndim(given) else given

    def _definition(self, name: str, frame: _Frame) -> Bounds:
        sets, extra = self.points.sets, (1,) * (frame.values.ndim - 2)
        values = {key: part.reshape(-1, *extra) for key, part in sets.named().items()}
        t = 0.0 if frame.t is None else frame.t

        def at(t: Any, states: np.ndarray) -> np.ndarray:
            y = tuple(np.moveaxis(states, -1, 0))
            return np.asarray(self.points.local.equations.observe(lambda x, p: x[name], t, y, values)) + 0 * y[0]

        value = at(t, frame.values)
        # The allowance is what each compartment, and the time, can do within its own.
        shifts = [(0.0, frame.slack * unit) for unit in np.eye(frame.values.shape[-1]) if np.any(frame.slack)]
        if np.any(frame.t_slack):
            shifts.append((frame.t_slack, 0.0))
        slack = _ROUNDING * np.abs(value)
        for later, more in shifts:
            moves = (np.abs(at(t + sign * later, frame.values + sign * more) - value) for sign in (1, -1))
            slack = slack + np.fmax(*moves)
        return Bounds.around(value, slack)

    def _local(self, node: Node, frame: _Frame) -> Bounds:
        points, local = self.points, self.points.local
        assert frame.states is not None
        exists = np.isfinite(frame.states).all(axis=1)
        steady = local.steady(np.nan_to_num(frame.states))

        def entries(argument: int) -> np.ndarray:
            return local.entries([local.declared.index(node.parts[argument].text)])

        if node.text == "is_root":
            linears = local.linears(points.sets, 0.0, steady)
            known = [linear if there else None for linear, there in zip(linears, exists, strict=True)]
            return quantities.is_root(points, known, self._value(node.parts[0], frame).middle)
        if node.text == "at_age":
            axis: Any = local.declared.axis
            profiles, ages = frame.states[:, entries(0)], self._value(node.parts[1], frame).middle
            value = np.array([axis.at(x, age)[0] for x, age in zip(profiles, ages[:, None], strict=True)])
            return Bounds.around(value, points.accuracy * np.abs(profiles).max(axis=1))
        drift = local.drift(points.sets, 0.0, steady)
        if node.text == "slope":
            slopes = local.summed(drift.jacobian)[:, entries(0)]
            value, size = slopes[..., entries(1)].sum(axis=(1, 2)) / local.cells, np.abs(slopes).max(axis=(1, 2))
        else:
            value, size = drift.value[:, entries(0)].sum(axis=1), drift.gross[:, entries(0)].sum(axis=1)
        return Bounds.around(np.where(exists, value, np.nan), (1e-7 if np.any(frame.slack) else 1e-11) * size)

    def quantity(self, node: Node) -> Bounds:
        """The bounds of a quantity. A confirmation also takes them with a coarser axis, and with finer delays."""
        if node not in self.known:
            found, points = self._computed(node), self.points
            if points.level and not (points.rough or points.fine) and points.local.cells > 1:
                found = found.hull(self._rough.quantity(node))
            if points.level and not (points.rough or points.fine) and points.local.equations.remembering:
                found = _extrapolated(found, self._fine.quantity(node))
            if node.text in _OF_CONSTANT_RATES and points.local.system.timed:
                found = found.map(lambda end: np.where(points.seasonal, np.nan, end))
            self.known[node] = found
        return self.known[node]

    def _computed(self, node: Node) -> Bounds:
        points, name, words = self.points, node.text, [part.text for part in node.parts]
        if node.kind == "name":
            return quantities.number(points, name)
        if name in EXPONENTS:
            return self._exponent(node)
        if name in ("root", "frequency"):
            return quantities.root(points, words[0], words[1:], imaginary=name == "frequency")
        if name in ("average", "persists"):
            return self._staying(node)
        if name == "converges" or name in ALONG_PATHS:
            return self._by_kind(self._slow, lambda own, _: own._along_paths(node))
        if name == "outbreak":
            return quantities.outbreak(points, words[0])
        if name == "count":
            return self._count(points.equilibria(words[0]), node.parts[1:])
        if name in PLACES:
            return self._at([point.state if point else None for point in points.equilibrium(name)], node.parts[0])
        return self._at(
            [own.orbit.states[0, 0] if own else None for own in quantities.multipliers(points)], node.parts[0]
        )

    def _at(self, found: Sequence[np.ndarray | None], tree: Node) -> Bounds:
        states = np.array([np.full(self.points.local.size, np.nan) if state is None else state for state in found])
        values = totals(self.points, states)
        return self._value(tree, _Frame(values, self._slack(values), states))

    def _count(self, found: list[list[Equilibrium]], tests: Sequence[Node]) -> Bounds:
        """Near a bifurcation two equilibria cannot be told from one or none, and the count is unknown.

        States at rest on a threshold are not found, so where there may be any the count is only a bound below.
        """
        low, high = np.zeros((2, self.points.size)), np.zeros((2, self.points.size))
        signed = not self.points.local.declared.nonnegative
        for rank in range(max(map(len, found))):
            own = [points[rank] if rank < len(points) else None for points in found]
            there = np.array([point is not None for point in own])
            if tests:
                test = condition(self._at([point.state if point else None for point in own], tests[0]))
            else:
                meets = np.array([bool(point and (point.nonnegative or signed)) for point in own])
                test = Bounds.truth(meets, ~meets)
            low, high = low + there * test.low[1], high + there * test.high[1]
        if self.points.local.equations.structure.can_slide:
            high = high + np.inf
        healthy = self.points.equilibria("disease_free")
        singular = [any(_is_singular(point) for point in a + b) for a, b in zip(found, healthy, strict=True)]
        return Bounds(low, high).map(lambda end: np.where(singular, np.nan, end))

    def _exponent(self, node: Node) -> Bounds:
        power, place, names = self.points.claim.vocabulary.subject(node)
        if power is None:
            return quantities.exponent(self.points, quantities.POWERS[node.text], place, names, node.text == "invasion")

        def of_moment(own: Evaluation, p: float) -> Bounds:
            if p > 0:
                return quantities.exponent(own.points, p, place, names)
            return Bounds.around(np.full(own.points.size, np.nan))

        return self._by_kind(np.nan_to_num(self(power).middle), of_moment)

    def _expression(self, tree: Node, sign: int = 1) -> extremes.Expression:
        """An expression along paths, or its negative."""

        def bounds(states: np.ndarray, slack: Any, times: np.ndarray, t_slack: Any) -> Bounds:
            found = self._value(tree, _Frame(states, slack, t=times, t_slack=t_slack))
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

        def at_rest(own: Evaluation, _: bool) -> Bounds:
            rests = fates.rests(own.points, own.runs)
            known = np.isfinite(rests).all(axis=1)

            def of_kind(part: Evaluation, resting: bool) -> Bounds:
                return part._at_rest(node, rests[known]) if resting else part._from_long_runs(node)

            return own._by_kind(known, of_kind)

        return self._by_kind(self._slow, at_rest)

    def _at_rest(self, node: Node, rests: np.ndarray) -> Bounds:
        if node.text == "average":
            return self._value(node.parts[0], _Frame(rests, self._slack(rests)))
        share = np.abs(rests[:, self._variables(node)]).sum(axis=1) / scale_of(rests)[:, 0]
        return Bounds.truth(share > _ROUNDING, share <= _ROUNDING, share)

    def _from_long_runs(self, node: Node) -> Bounds:
        if node.text == "persists":
            return Bounds.joined([staying.persists(run, self._variables(node)) for run in self.long_runs])
        expressions = (self._of(np.array([row]))._expression(node.parts[0]) for row in range(self.points.size))
        return Bounds.joined(list(map(staying.average, self.long_runs, expressions)))

    def _variables(self, node: Node) -> list[int]:
        return self.points.variables([part.text for part in node.parts])

    def _slack(self, values: np.ndarray) -> np.ndarray:
        """The allowance on an equilibrium."""
        return self.points.accuracy * (np.abs(values) + 1e-3 * scale_of(values))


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
    return bool(len(sizes) and sizes[0] < 1e-6 * sizes[-1])
