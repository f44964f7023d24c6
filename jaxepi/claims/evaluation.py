"""Gives the expressions of a claim their bounds, at many points at once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxepi.claims import extremes, fates, quantities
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
        values = {key: part.reshape(-1, *extra) for key, part in unpack(sets.columns, sets.rows).items()}
        y, t = tuple(np.moveaxis(frame.values, -1, 0)), 0.0 if frame.t is None else frame.t
        value = np.asarray(self.points.local.equations.observe(lambda x, p: x[name], t, y, values)) + 0 * y[0]
        slack = np.broadcast_to(frame.slack, frame.values.shape).sum(axis=-1)
        return Bounds.around(value, 1e-12 * np.abs(value) + slack)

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
        slack = self.points.accuracy * (np.abs(values) + 1e-3 * scale_of(values))
        return self._value(tree, _Frame(values, slack, states))

    def _count(self, found: list[list[Equilibrium]], tests: Sequence[Node]) -> Bounds:
        """Near a bifurcation two equilibria cannot be told from one or none, and the count is unknown."""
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
        healthy = self.points.equilibria("disease_free")
        singular = [any(_is_singular(point) for point in a + b) for a, b in zip(found, healthy, strict=True)]
        return Bounds(low, high).map(lambda end: np.where(singular, np.nan, end))

    def _along_paths(self, name: str, tree: Node) -> Bounds:
        """A highest value is minus the lowest of the negative."""

        def signed(bounds: Bounds) -> Bounds:
            return apply("neg", [bounds]) if name in ("highest", "limsup") else bounds

        def expression(states: np.ndarray, slack: np.ndarray, times: np.ndarray) -> Bounds:
            return signed(self._value(tree, _Frame(states, slack, t=times)))

        least = extremes.lowest if name in ("lowest", "highest") else extremes.lower_limit
        return signed(least(self.points, self.runs, expression))


def _is_singular(point: Equilibrium) -> bool:
    sizes = np.sort(np.abs(np.linalg.eigvals(point.linear.drift.sum(axis=0))))[point.family :]
    return bool(len(sizes) and sizes[0] < 1e-6 * sizes[-1])
