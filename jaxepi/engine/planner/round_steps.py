"""Steps that are round numbers, or that divide the delays and the saved times."""

import math
from collections.abc import Iterable
from fractions import Fraction

from jaxepi.engine.loops.mesh import ON_GRID

GAP_DECIMALS = 12
"""Gaps between saved times that agree to this many decimals are one gap."""
_LARGEST_DENOMINATOR = 1000
_SAME_RATIO = 1e-10
"""Two lengths have a common unit if their ratio is this close to a fraction with no larger denominator."""


def aligned(dt: float, lengths: Iterable[float]) -> float:
    """The longest step up to `dt` that divides as many of `lengths` as it can without falling below dt / 4."""
    unit = 0.0
    for length in sorted((length for length in lengths if length > 0), reverse=True):
        ratio = Fraction(length / unit).limit_denominator(_LARGEST_DENOMINATOR) if unit else Fraction(1)
        common = unit / ratio.denominator if unit else length
        if common >= dt / 4 and math.isclose(common * ratio.numerator, length, rel_tol=_SAME_RATIO):
            unit = common
    return dividing(unit, dt) if unit else dt


def rounded_down(value: float) -> float:
    """The largest of 1, 2 and 5 times a power of ten that does not exceed `value`, but for rounding."""
    value *= 1 + ON_GRID
    power = math.floor(math.log10(value))
    return max(step for digit in (1, 2, 5) if (step := float(f"{digit}e{power}")) <= value)


def dividing(length: float, dt: float) -> float:
    """The longest step up to `dt` that divides a length."""
    return length / math.ceil(length / dt - ON_GRID)
