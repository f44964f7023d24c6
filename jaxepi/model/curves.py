"""Curves through given values, such as a transmission rate that changes with the time."""

import itertools
from collections.abc import Sequence
from types import ModuleType

import numpy as np
from jax.typing import ArrayLike

from jaxepi.errors import InputError
from jaxepi.model.expressions import Node

USAGE = {
    "piecewise": "piecewise(t, first value, time, next value, time, next value, ...)",
    "spline": "spline(t, time, value, time, value, ...), with two or more times that are plain numbers",
}


def check(call: Node) -> None:
    """Refuses a call whose arguments make no curve."""
    is_spline = call.text == "spline"
    knots = [_plain_number(part) for part in call.parts[1 if is_spline else 2 :: 2]]
    if is_spline:
        well_formed = len(call.parts) % 2 == 1 and len(knots) >= 2 and None not in knots
    else:
        well_formed = len(call.parts) % 2 == 0 and len(knots) >= 1
    if not well_formed:
        raise InputError(f"write it as {USAGE[call.text]}")
    for earlier, later in itertools.pairwise(knot for knot in knots if knot is not None):
        if not earlier < later:
            raise InputError(f"the times of {call.text} must rise, and {later:g} follows {earlier:g}")


def _plain_number(node: Node) -> float | None:
    if node.kind == "operator" and node.text == "neg":
        size = _plain_number(node.parts[0])
        return None if size is None else -size
    return float(node.text) if node.kind == "number" else None


def piecewise(arguments: Sequence[ArrayLike], library: ModuleType) -> ArrayLike:
    """A step function. Each value holds from its time on."""
    t, value, *rest = arguments
    for knot, following in zip(rest[::2], rest[1::2], strict=True):
        value = library.where(library.less(t, knot), value, following)
    return value


def spline(arguments: Sequence[ArrayLike], library: ModuleType) -> ArrayLike:
    """The natural cubic spline through some points, held level before the first and after the last.

    It is the first value, plus what each piece has added by the time t. The coefficients are linear in the values.
    """
    from scipy.interpolate import CubicSpline

    t, *rest = arguments
    knots, values = np.array(rest[::2], float), rest[1::2]
    weights = CubicSpline(knots, np.eye(len(knots)), bc_type="natural").c
    total = values[0]
    for piece, (start, end) in enumerate(itertools.pairwise(knots.tolist())):
        within = library.minimum(library.maximum(t, start), end) - start
        added = 0.0
        for of_power in weights[:3, piece].tolist():
            coefficient = sum(weight * value for weight, value in zip(of_power, values, strict=True))
            added = (added + coefficient) * within
        total = total + added
    return total
