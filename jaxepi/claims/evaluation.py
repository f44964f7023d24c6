"""Gives the expressions of a claim their bounds, at many points at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxepi.claims import fates, quantities
from jaxepi.claims.bounds import Bounds, apply, condition
from jaxepi.claims.language import ALONG_PATHS, CALLS, EXPONENTS, LOCAL, PLACES
from jaxepi.claims.points import Points
from jaxepi.claims.runs import Runs, run_paths, totals
from jaxepi.model.expressions import Node
from jaxepi.model.sets import unpack
from jaxepi.theory.equilibria import Equilibrium
from jaxepi.theory.local import scale_of


@dataclass(frozen=True)
class _Frame:
    """What the compartments stand for.

    Attributes:
        values: (points, ..., compartments) Their values, or over an axis their totals.
        slack: The allowance on those.
        states: (points, n) The whole state, unless the frame is that of paths.
        t: The times of paths.
    """

    values: np.ndarray
    slack: Any
    states: np.ndarray | None = None
    t: np.ndarray | None = None


class Evaluation:
    """Evaluates expressions at some points, and computes each quantity once."""

    def __init__(self, points: Points) -> None:
        self.points = points
        self.known: dict[Node, Bounds] = {}

    def __call__(self, tree: Node) -> Bounds:
        """The bounds of an expression in which compartments stand for their initial values."""
        return self._value(tree, None)

    @cached_property
    def runs(self) -> Runs:
        """The paths."""
        return run_paths(self.points)

    @cached_property
    def _start(self) -> _Frame:
        states = self.points.local.start(self.points.sets)
        return _Frame(totals(self.points, states), 0.0, states)

    @cached_property
    def _rough(self) -> "Evaluation":
        return Evaluation(replace(self.points, rough=True))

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
            return Bounds.around(frame.t)
        given = (
            points.columns.get(name, points.claim.model.values.get(name, np.pi)) if node.kind == "name" else float(name)
        )
        return spread(
            Bounds.around(np.full(points.size, given if name in points.columns or not np.ndim(given) else np.nan))
        )

    def _definition(self, name: str, frame: _Frame) -> Bounds:
        sets, extra = self.points.sets, (1,) * (frame.values.ndim - 2)
        values = {key: part.reshape(-1, *extra) for key, part in unpack(sets.columns, sets.rows).items()}
        y, t = tuple(np.moveaxis(frame.values, -1, 0)), 0.0 if frame.t is None else frame.t
        value = np.asarray(self.points.local.equations.observe(lambda x, p: x[name], t, y, values)) + 0 * y[0]
        return Bounds.around(
            value, 1e-12 * np.abs(value) + np.broadcast_to(frame.slack, frame.values.shape).sum(axis=-1)
        )

    def _local(self, node: Node, frame: _Frame) -> Bounds:
        points, local = self.points, self.points.local
        assert frame.states is not None
        exists, states = np.isfinite(frame.states).all(axis=1), np.nan_to_num(frame.states)
        if node.text == "is_root":
            linears = [
                linear if there else None
                for linear, there in zip(local.linears(points.sets, 0.0, local.steady(states)), exists, strict=True)
            ]
            return quantities.is_root(points, linears, self._value(node.parts[0], frame).middle)
        first = local.entries([local.declared.index(node.parts[0].text)])
        if node.text == "at_age":
            axis: Any = local.declared.axis
            ages = self._value(node.parts[1], frame).middle
            value = np.array([axis.at(x[first], age) for x, age in zip(frame.states, ages[:, None], strict=True)])[:, 0]
            return Bounds.around(value, points.accuracy * np.abs(frame.states[:, first]).max(axis=1))
        drift = local.drift(points.sets, 0.0, local.steady(states))
        value, size = drift.value[:, first].sum(axis=1), drift.gross[:, first].sum(axis=1)
        if node.text == "slope":
            slopes = local.summed(drift.jacobian)[:, first]
            value = (
                slopes[..., local.entries([local.declared.index(node.parts[1].text)])].sum(axis=(1, 2)) / local.cells
            )
            size = np.abs(slopes).max(axis=(1, 2))
        return Bounds.around(np.where(exists, value, np.nan), (1e-7 if np.any(frame.slack) else 1e-11) * size)

    def quantity(self, node: Node) -> Bounds:
        """The bounds of a quantity. Over an axis a confirmation also takes them at half the resolution."""
        if node not in self.known:
            found, points = self._computed(node), self.points
            if points.level and not points.rough and points.local.cells > 1:
                found = found.hull(self._rough.quantity(node))
            self.known[node] = found
        return self.known[node]

    def _computed(self, node: Node) -> Bounds:
        points, name, words = self.points, node.text, [part.text for part in node.parts]
        if node.kind == "name":
            return quantities.number(points, name)
        if name in EXPONENTS:
            return quantities.exponent(points, name, words)
        if name in ("root", "frequency"):
            return quantities.root(points, words[0], words[1:], imaginary=name == "frequency")
        if name == "converges":
            return fates.converges(points, self.runs, words[0], words[1:])
        if name == "count":
            return self._count(points.equilibria(words[0]), node.parts[1:])
        if name in ALONG_PATHS:
            return self._along_paths(name, node.parts[0])
        if name in PLACES:
            return self._at([point.state if point else None for point in points.equilibrium(name)], node.parts[0])
        return self._at([orbit.states[0, 0] if orbit else None for orbit in quantities.orbits(points)], node.parts[0])

    def _at(self, found: Sequence[np.ndarray | None], tree: Node) -> Bounds:
        states = np.array([np.full(self.points.local.size, np.nan) if state is None else state for state in found])
        values = totals(self.points, states)
        return self._value(
            tree, _Frame(values, self.points.accuracy * (np.abs(values) + 1e-3 * scale_of(values)), states)
        )

    def _count(self, found: list[list[Equilibrium]], tests: Sequence[Node]) -> Bounds:
        """Near a bifurcation two equilibria cannot be told from one or none, and the count is unknown."""
        low, high = np.zeros((2, self.points.size)), np.zeros((2, self.points.size))
        for rank in range(max(map(len, found))):
            own = [points[rank] if rank < len(points) else None for points in found]
            there = np.array([point is not None for point in own])
            meets = np.array(
                [bool(point and (point.nonnegative or not self.points.local.declared.nonnegative)) for point in own]
            )
            test = (
                condition(self._at([point.state if point else None for point in own], tests[0]))
                if tests
                else Bounds.truth(meets, ~meets)
            )
            low, high = low + there * test.low[1], high + there * test.high[1]
        healthy = self.points.equilibria("disease_free")
        singular = [any(_is_singular(point) for point in a + b) for a, b in zip(found, healthy, strict=True)]
        return Bounds(low, high).map(lambda end: np.where(singular, np.nan, end))

    def _along_paths(self, name: str, tree: Node) -> Bounds:
        runs, sign = self.runs, (lambda b: apply("neg", [b])) if name in ("highest", "limsup") else (lambda b: b)

        def lowest(states: np.ndarray, times: np.ndarray) -> Bounds:
            size = np.fmax(np.abs(states).max(axis=3, keepdims=True), runs.scale[:, None, None, None])
            slack = (1e-8 if self.points.level else 1e-6) * size
            found = sign(self._value(tree, _Frame(states, slack, t=times[..., None])))
            ended = np.isnan(states).any(axis=3)
            each = found.map(lambda end: np.fmin.reduce(np.where(ended, np.nan, end), axis=2))
            return each.map(lambda end: np.sort(end, axis=2)[..., fates.SURE_PATHS - 1 if runs.noisy else 0])

        found = []
        for run, states in enumerate(runs.states):
            if name in ("lowest", "highest"):
                # A path that ended early is known only up to then, which both runs must have reached.
                shared = np.isnan(runs.states[0] + runs.states[-1]) & (not runs.noisy)
                found.append(lowest(np.where(shared, np.nan, states), runs.times))
            else:
                found.append(self._limit(lowest, run))
        return sign(found[0].hull(found[-1]))

    def _limit(self, lowest: Callable[[np.ndarray, np.ndarray], Bounds], run: int) -> Bounds:
        """The lowest value in the long run: at the equilibrium that a path came to, or over a lasting oscillation."""
        runs = self.runs
        if runs.noisy:
            return Bounds.around(np.full(self.points.size, np.nan))
        fate, states = fates.fates_of(self.points, runs, run), runs.states[run]
        at_rest = lowest(fate.rest[:, None, None], runs.times[:, -1:])
        swinging = lowest(states[:, -128:], runs.times[:, -128:]).hull(
            lowest(states[:, -256:-128], runs.times[:, -256:-128])
        )
        # A value that runs away with the path is known only to have no bound in that direction.
        first, whole = lowest(states[:, :1], runs.times[:, :1]), lowest(states, runs.times)
        unbounded = fate.escapes.any(axis=1) & (whole.high[1] < -30 * (np.abs(first.middle) + runs.scale))
        ends = ((at_rest.low, swinging.low, -np.inf), (at_rest.high, swinging.high, whole.high / 3))
        return Bounds(*(np.where(unbounded, far, np.where(fate.cycles, cycle, rest)) for rest, cycle, far in ends))


def _is_singular(point: Equilibrium) -> bool:
    sizes = np.sort(np.abs(np.linalg.eigvals(point.linear.drift.sum(axis=0))))[point.family :]
    return bool(len(sizes) and sizes[0] < 1e-6 * sizes[-1])
