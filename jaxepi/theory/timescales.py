"""Time scales of a model, from which runs take their default step and horizon."""

import math
from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from jaxepi.theory.linear import Linear


def slowest_rate(linear: Linear) -> float | None:
    """The slowest rate of decay or growth with the delays ignored, apart from zeros. None if nothing moves."""
    rates = np.abs(np.linalg.eigvals(linear.drift.sum(axis=0)))
    moving = rates[rates > 1e-8 * linear.rate]
    return float(moving.min()) if len(moving) else None


def aligned(dt: float, lengths: Iterable[float]) -> float:
    """The longest step up to `dt` that divides as many of `lengths` as it can without falling below dt / 4."""
    unit = 0.0
    for length in sorted((length for length in lengths if length > 0), reverse=True):
        ratio = Fraction(length / unit).limit_denominator(1000) if unit else Fraction(1)
        common = unit / ratio.denominator if unit else length
        if common >= dt / 4 and math.isclose(common * ratio.numerator, length, rel_tol=1e-10):
            unit = common
    return unit / math.ceil(unit / dt - 1e-9) if unit else dt


def rounded_down(value: float) -> float:
    """The largest of 1, 2 and 5 times a power of ten that does not exceed `value`."""
    power = math.floor(math.log10(value) + 1e-12)
    return max(step for digit in (1, 2, 5) if (step := float(f"{digit}e{power}")) <= value * (1 + 1e-9))
