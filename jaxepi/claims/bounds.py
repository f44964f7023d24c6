"""Interval arithmetic and three-valued logic, on numbers that are known only within bounds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

_ROUNDING = 4e-16
"""The relative error of one operation, about two units in the last place. It widens the outer interval."""


@dataclass(frozen=True)
class Bounds:
    """Two nested intervals, along a first axis, for each point. NaN stands for a value that is unknown.

    The inner one is the estimate's own interval. The outer adds every allowance, and only it can refute. A condition is
    a number between 0 and 1: it holds where `low` is 1, fails where `high` is 0, and is undecided otherwise.

    Attributes:
        low: (2, ...) The lower ends, inner first.
        high: The upper ends.
        margin: For a condition, a number that falls as it comes nearer to failing.
    """

    low: np.ndarray
    high: np.ndarray
    margin: np.ndarray | None = None

    @staticmethod
    def around(value: ArrayLike, slack: ArrayLike = 0.0, error: ArrayLike = 0.0) -> "Bounds":
        """`value` ± `error`, and on the outside ± `slack` more."""
        centre, outer, inner = np.broadcast_arrays(np.asarray(value, float), slack, error)
        radius = np.where(np.isinf(centre), 0, np.stack([inner, inner + outer]))
        return Bounds(centre - radius, centre + radius)

    @staticmethod
    def truth(holds: np.ndarray, fails: np.ndarray, margin: np.ndarray | float = 0.0) -> "Bounds":
        """A condition that is known to hold, known to fail, or neither."""
        return Bounds(1.0 * _both(holds), 1.0 - _both(fails), margin + np.zeros(np.shape(holds)))

    @staticmethod
    def joined(parts: Sequence["Bounds"]) -> "Bounds":
        """Those of several batches of points, end to end."""
        low = np.concatenate([part.low for part in parts], axis=1)
        high = np.concatenate([part.high for part in parts], axis=1)
        margins = [part.margin for part in parts if part.margin is not None]
        return Bounds(low, high, np.concatenate(margins) if margins else None)

    def take(self, which: np.ndarray) -> "Bounds":
        """Those of some points."""
        return Bounds(self.low[:, which], self.high[:, which], None if self.margin is None else self.margin[which])

    @property
    def middle(self) -> np.ndarray:
        """The estimate."""
        low = self.low[0]
        high = self.high[0]
        return np.where(np.isinf(high), low, np.where(np.isinf(low), high, (low + high) / 2))

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Bounds":
        """The bounds of a function that never decreases, or that only rearranges."""
        return Bounds(function(self.low), function(self.high))

    def hull(self, other: "Bounds") -> "Bounds":
        """Bounds from two resolutions: both estimates inside, and their distance again outside."""
        low = np.minimum(self.low, other.low)
        high = np.maximum(self.high, other.high)
        if self.margin is None:
            distance = np.nan_to_num(np.abs(self.middle - other.middle), posinf=0)
            low[1] -= distance
            high[1] += distance
        return replace(self, low=low, high=high)


def _both(ends: np.ndarray) -> np.ndarray:
    """The same ends for the inner and the outer interval."""
    return np.stack([ends, ends])


def _rounded(low: np.ndarray, high: np.ndarray) -> Bounds:
    """The result of an operation, with its rounding added to the outer interval."""
    low = np.array(low)
    high = np.array(high)
    low[1] -= _ROUNDING * np.nan_to_num(np.abs(low[1]), posinf=0)
    high[1] += _ROUNDING * np.nan_to_num(np.abs(high[1]), posinf=0)
    return Bounds(low, high)


def _corners(function: np.ufunc, a: Bounds, b: Bounds) -> Bounds:
    """The bounds of a function that is monotone in each argument, which takes its extremes at the corners."""
    corners = [function(x, y) for x in (a.low, a.high) for y in (b.low, b.high)]
    return _rounded(reduce(np.minimum, corners), reduce(np.maximum, corners))


def _unless(undefined: np.ndarray, a: Bounds) -> Bounds:
    return a.map(lambda end: np.where(undefined, np.nan, end))


def _absolute(a: Bounds) -> Bounds:
    return Bounds(np.maximum(np.maximum(a.low, -a.high), 0), np.maximum(-a.low, a.high))


def _power(a: Bounds, b: Bounds) -> Bounds:
    across = (a.low <= 0) & (a.high >= 0)
    result = _corners(np.power, a, b)
    low = np.where(across & (b.low > 0), np.minimum(result.low, 0), result.low)
    return _unless(across & (b.low < 0), Bounds(low, result.high))


def _wave(function: np.ufunc) -> Callable[[Bounds], Bounds]:
    """Bounds for a sine or a cosine, whose slope is at most 1."""

    def bounded(a: Bounds) -> Bounds:
        centre = function((a.low + a.high) / 2)
        radius = (a.high - a.low) / 2
        return _rounded(centre - radius, centre + radius)

    return bounded


def condition(a: Bounds) -> Bounds:
    """A number as a condition, which holds where it is not zero."""
    if a.margin is not None:
        return a
    return Bounds.truth((a.low[1] > 0) | (a.high[1] < 0), (a.low[1] == 0) & (a.high[1] == 0))


def _allowance(a: Bounds) -> np.ndarray:
    """How far the outer interval reaches beyond the inner."""
    return np.nan_to_num(np.maximum(a.low[0] - a.low[1], a.high[1] - a.high[0]), posinf=0)


def _less(a: Bounds, b: Bounds) -> Bounds:
    return Bounds(1.0 * (a.high < b.low), 1.0 - _both(a.low[1] >= b.high[1]), b.middle - a.middle)


def _at_most(a: Bounds, b: Bounds) -> Bounds:
    """It holds within the error wherever `==` would."""
    near = (a.high[0] <= b.low[0] + _allowance(a) + _allowance(b)) | (_equal(a, b).low[0] == 1)
    holds = [near, a.high[1] <= b.low[1]]
    return Bounds(1.0 * np.stack(holds), 1.0 - _both(a.low[1] > b.high[1]), b.middle - a.middle)


def _is_open(a: Bounds) -> np.ndarray:
    """Where an estimate is bounded on one side only."""
    return np.isinf(a.high[1] - a.low[1]) & np.isfinite(a.middle)


def _equal(a: Bounds, b: Bounds) -> Bounds:
    """Two values agree if their bounds overlap. They are certainly equal only if both are exact."""
    agree = (a.low[1] <= b.high[1]) & (b.low[1] <= a.high[1])
    # An estimate that is bounded on one side only does not agree with all that lies on the other.
    agree &= ~(_is_open(a) | _is_open(b))
    exact = (a.high[1] <= b.low[1]) & (b.high[1] <= a.low[1])
    apart = (a.low[1] > b.high[1]) | (b.low[1] > a.high[1])
    return Bounds(1.0 * np.stack([agree, exact]), 1.0 - _both(apart), -np.abs(a.middle - b.middle))


def _not(a: Bounds) -> Bounds:
    a = condition(a)
    return Bounds(1 - a.high, 1 - _both(a.low[1]), -np.asarray(a.margin))


def _logic(pick: np.ufunc, pick_margin: np.ufunc) -> Callable[[Bounds, Bounds], Bounds]:
    """Kleene's `and` from the minimum, or `or` from the maximum."""

    def joined(a: Bounds, b: Bounds) -> Bounds:
        a = condition(a)
        b = condition(b)
        return Bounds(pick(a.low, b.low), pick(a.high, b.high), pick_margin(a.margin, b.margin))

    return joined


def _where(test: Bounds, a: Bounds, b: Bounds) -> Bounds:
    test = condition(test)
    ends = ((a.low, b.low, np.minimum), (a.high, b.high, np.maximum))
    return Bounds(*(np.where(test.low == 1, x, np.where(test.high == 0, y, either(x, y))) for x, y, either in ends))


_PAIRWISE: dict[str, Callable[[Bounds, Bounds], Bounds]] = {
    "+": lambda a, b: _rounded(a.low + b.low, a.high + b.high),
    "*": lambda a, b: _corners(np.multiply, a, b),
    "/": lambda a, b: _unless((b.low <= 0) & (b.high >= 0), _corners(np.divide, a, b)),
    "^": _power,
    "min": lambda a, b: Bounds(np.minimum(a.low, b.low), np.minimum(a.high, b.high)),
    "max": lambda a, b: Bounds(np.maximum(a.low, b.low), np.maximum(a.high, b.high)),
    "<": _less,
    ">": lambda a, b: _less(b, a),
    "<=": _at_most,
    ">=": lambda a, b: _at_most(b, a),
    "==": _equal,
    "!=": lambda a, b: _not(_equal(a, b)),
    "and": _logic(np.minimum, np.fmin),
    "or": _logic(np.maximum, np.fmax),
}
_OTHERS: dict[str, Callable[..., Bounds]] = {
    "neg": lambda a: Bounds(-a.high, -a.low),
    "not": _not,
    "abs": _absolute,
    "where": _where,
    "sin": _wave(np.sin),
    "cos": _wave(np.cos),
}


def apply(name: str, parts: list[Bounds]) -> Bounds:
    """An operator or a function of the expression language."""
    if name in _PAIRWISE:
        return reduce(_PAIRWISE[name], parts)
    if name in _OTHERS:
        return _OTHERS[name](*parts)
    # What is left, such as exp, log and sqrt, never decreases.
    return _rounded(*(getattr(np, name)(end) for end in (parts[0].low, parts[0].high)))
