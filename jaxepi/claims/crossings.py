"""Where a function changes sign along each of many lines."""

from collections.abc import Callable

import numpy as np

_MOST_STEPS = 40
_SMALL_GAP = 1e-12
"""A zero is found once the gap has fallen to this share of the smaller of its first two values."""
_SAME_POINT = 1e-14
"""The search also ends where the bracket is within this share of the point, as at a jump."""


def crossings(gap: Callable[[np.ndarray], np.ndarray], a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """A zero of `gap` between each row of a and of b that differ in its sign, by the Illinois method.

    That is false position, in which the value at an end that stays is halved, so that both ends close in.
    """
    if not len(a):
        return b
    at_a = gap(a)
    at_b = gap(b)
    a, b, at_a, at_b = (part[at_a * at_b < 0] for part in (a, b, at_a, at_b))
    goal = _SMALL_GAP * np.minimum(np.abs(at_a), np.abs(at_b))
    for _ in range(_MOST_STEPS):
        apart = (np.abs(a - b) > _SAME_POINT * np.abs(b)).any(axis=1)
        busy = np.flatnonzero(apart & (np.abs(at_b) > goal))
        if not len(busy):
            break
        share = at_b[busy] / (at_b[busy] - at_a[busy])
        new = b[busy] - (b[busy] - a[busy]) * share[:, None]
        at_new = gap(new)
        crossed = at_new * at_b[busy] < 0
        a[busy] = np.where(crossed[:, None], b[busy], a[busy])
        at_a[busy] = np.where(crossed, at_b[busy], at_a[busy] / 2)
        b[busy] = new
        at_b[busy] = at_new
    return b
