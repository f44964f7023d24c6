"""A linear delay equation as an ordinary one, in which each delay is a few more variables.

The history of a signal u obeys a transport equation, which is discretised spectrally. The result is a *delay line*: a
linear filter whose output approximates u(t − τ), the better the higher its order. A *tap* reads a line on the way.
"""

import functools
import math

import numpy as np

from jaxepi.theory.linear import Linear

_FEW_DELAYS = 4
"""Up to this many delays have a line each. More, as a distribution has, are taps along one line for each signal."""
_LEAST_ORDER = 3
"""The stretch from one tap to the next has this order, beside its share of the whole line's."""
_NEGLIGIBLE = 1e-13
"""A singular value below this share of the largest is zero. Taps closer than its square root are at one place."""


@functools.cache
def _delay_line(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """(A, b, c, d) with s' = A s + b u and u(t − 1) ≈ c s + d u: collocation at the Gauss points, in Legendre's basis.

    Its transfer function is the diagonal Padé approximant of exp(−z), so it passes every frequency at full strength.
    """
    degree = np.arange(order)
    right = np.sqrt(2 * degree + 1)
    left = right * (-1.0) ** degree
    through = (-1.0) ** order
    derivative = np.tril(2 * np.outer(right, right) * ((degree[:, None] - degree) % 2))
    out = right - through * left
    return derivative - np.outer(right, out), left - through * right, out, through


def _lines(linear: Linear) -> list[tuple[np.ndarray, np.ndarray]]:
    """The delays that share a line, from the shortest, and orthonormal rows that span what they read of x."""
    places = np.arange(1, len(linear.delays))
    groups = [places[np.argsort(linear.delays[1:])]] if len(places) > _FEW_DELAYS else places[:, None]
    lines = []
    for taps in groups:
        rows = np.concatenate([linear.drift[taps][None], linear.noise[:, taps]]).reshape(-1, linear.size)
        rows = rows[rows.any(axis=1)]
        _, weights, directions = np.linalg.svd(rows / np.abs(rows).max(axis=1, keepdims=True), full_matrices=False)
        lines.append((taps, directions[weights > _NEGLIGIBLE * weights.max(initial=0)]))
    return lines


def _stretches(delays: np.ndarray, order: int) -> list[tuple[float, int]]:
    """The length and the order of the stretch that leads to each tap. Two taps may lie at one place."""
    if len(delays) == 1:
        return [(delays[0], order)]
    lengths = np.diff(delays, prepend=0)
    shares = lengths / delays[-1]
    orders = (_LEAST_ORDER + math.ceil(order * share) if share > _NEGLIGIBLE**0.5 else 0 for share in shares)
    return list(zip(lengths, orders, strict=True))


def line_count(linear: Linear) -> int:
    """How many signals run through delay lines."""
    return sum(len(signals) for _, signals in _lines(linear))


def size_without_delays(linear: Linear, order: int) -> int:
    """The number of variables of the ordinary equation."""
    each = (
        len(rows) * sum(stretch_order for _, stretch_order in _stretches(linear.delays[taps], order))
        for taps, rows in _lines(linear)
    )
    return linear.size + sum(each)


def delay_lines(linear: Linear, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The drift (M, M) of the lines, whose first rows are left for x, and how to read (delays, size, M) x from them."""
    n = linear.size
    total = size_without_delays(linear, order)
    matrix = np.zeros((total, total))
    reads = np.zeros((len(linear.delays), n, total))
    reads[0, :, :n] = np.eye(n)
    start = n
    for taps, signals in _lines(linear):
        for row in signals:
            passing = np.pad(row, (0, total - n))
            for tap, (length, stretch_order) in zip(taps, _stretches(linear.delays[taps], order), strict=True):
                if stretch_order:
                    inner, entry, out, through = _delay_line(stretch_order)
                    line = slice(start, start := start + stretch_order)
                    matrix[line] = np.outer(entry, passing) / length
                    matrix[line, line] = inner / length
                    passing = through * passing
                    passing[line] = out
                reads[tap] += np.outer(row, passing)
    return matrix, reads


def without_delays(linear: Linear, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The drift (M, M) and the noise (motions, size, M) of an ordinary equation whose first components are x."""
    matrix, reads = delay_lines(linear, order)
    matrix[: linear.size] = (linear.drift @ reads).sum(axis=0)
    noise = np.tensordot(linear.noise[:, 1:], reads[1:], ((1, 3), (0, 1)))
    noise[..., : linear.size] += linear.noise[:, 0]
    return matrix, noise
