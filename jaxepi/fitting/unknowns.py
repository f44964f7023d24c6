"""The values that a fit estimates, and the transforms that keep each within its bounds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from jaxepi.engine.arrays import Vector
from jaxepi.errors import InputError

REACH = 30.0
"""A transformed value goes no further than this from zero, or from its start if it has no second bound."""
_OFF_THE_BOUND = 0.01
"""A start on a bound would have an infinite u. It moves inside by this share of the range, or of its own size."""
_LARGEST_EXPONENT = 700
"""An infinite u is replaced by this, whose exponential is still finite."""
_VANISHED = 1e-250
"""What is left of exp(−700) times a unit, where the bound is zero."""
_START_SCATTER = (0.3, 1.5)
"""Each scattered start has an sd in u from this range, so that some stay near and some go far."""


@dataclass(frozen=True)
class Unknowns:
    """Each value is a function of a free number u: a logistic between two bounds, an exponential beyond one, or a line.

    Attributes:
        names: The model's values, and then the likelihood's own.
        low: The lower bounds, which may be infinite.
        high: The upper bounds.
        unit: The distance of the start from the one bound, or its size if there is none.
        start: The u to start from.
    """

    names: tuple[str, ...]
    low: np.ndarray
    high: np.ndarray
    unit: np.ndarray
    start: np.ndarray

    @staticmethod
    def of(starts: Mapping[str, float], bounds: Mapping[str, Sequence[float]]) -> "Unknowns":
        """Without bounds, a value that starts above zero stays so, and any other is free."""
        columns = []
        for name, start in starts.items():
            low, high = bounds.get(name, (0 if start > 0 else -np.inf, np.inf))
            if not low <= start <= high:
                raise InputError(
                    f"{name} starts at {start:g}, outside its bounds {low:g} to {high:g}. Move it with --set"
                )
            if np.isfinite(high - low):
                share = (
                    _OFF_THE_BOUND
                    if start == low
                    else 1 - _OFF_THE_BOUND
                    if start == high
                    else (start - low) / (high - low)
                )
                columns.append((low, high, high - low, np.log(share / (1 - share))))
            elif np.isfinite(low) or np.isfinite(high):
                columns.append((low, high, min(start - low, high - start) or _OFF_THE_BOUND * (abs(start) or 1), 0))
            else:
                columns.append((low, high, abs(start) or 1, np.sign(start)))
        return Unknowns(tuple(starts), *np.array(columns, float).reshape(-1, 4).T)

    @property
    def bounded(self) -> np.ndarray:
        """Which have a bound, and so a u that is a logarithm or a logit."""
        return np.isfinite(self.low) | np.isfinite(self.high)

    def values(self, u: Vector, library: ModuleType = np) -> Vector:
        """The values at u, along the last axis."""
        below = np.isfinite(self.low)
        above = np.isfinite(self.high)
        edge = np.where(below, self.low, np.where(above, self.high, 0))
        grown = library.exp(library.where(below | above, u, 0))
        one_sided = library.where(below, grown, library.where(above, -grown, u))
        return edge + self.unit * library.where(below & above, grown / (1 + grown), one_sided)

    def intervals(self, of_u: np.ndarray) -> np.ndarray:
        """(unknowns, 2) The values at the ends of intervals in u. An infinite end is the bound."""
        ends = np.sort(self.values(np.clip(of_u.T, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)), axis=0)
        unbounded = np.isinf(of_u.T) & (np.abs(ends) > (_LARGEST_EXPONENT - 1) * self.unit)
        return np.select([unbounded, np.abs(ends) < _VANISHED], [np.copysign(np.inf, ends), 0], ends).T

    def slopes(self, u: np.ndarray) -> np.ndarray:
        """The size of d value / du."""
        below = np.isfinite(self.low)
        above = np.isfinite(self.high)
        return self.unit * np.where(below & above, 1 / (2 + 2 * np.cosh(u)), np.where(below | above, np.exp(u), 1))

    def clipped(self, u: np.ndarray) -> np.ndarray:
        """u, kept where the transforms still have digits."""
        return np.where(self.bounded, np.clip(u, -REACH, REACH), u)

    def scattered(self, number: int, rng: np.random.Generator) -> np.ndarray:
        """Starts around the given one. Between two bounds, half of them lie anywhere."""
        near = self.start + rng.normal(size=(number, len(self.names))) * rng.uniform(*_START_SCATTER, (number, 1))
        anywhere = np.isfinite(self.high - self.low) & (rng.random((number, 1)) < 0.5)
        return np.where(anywhere, rng.logistic(size=near.shape), near)
