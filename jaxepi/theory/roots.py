"""The roots of the characteristic equation det(z I − Σ A_k exp(−z τ_k)) = 0 of a linear delay equation.

Spectral collocation turns the equation into an ordinary one (see `delay_lines`), whose eigenvalues approximate the
roots. Newton's method on the determinant then refines each, and rejects those that belong only to the discretisation.
"""

import numpy as np

from jaxepi.errors import ComputationError, numerical
from jaxepi.theory.delay_lines import line_count, without_delays
from jaxepi.theory.linear import Linear, blocks

_LARGEST_MATRIX = 1600
"""The most unknowns of the delay lines, since the eigenvalues cost the cube of that."""
_LARGE_BLOCK = 40
"""A block of this many scalars is taken to be a grid over an axis."""
_MOST_RESOLVED = 40
"""The collocation is sized for at most this many roots."""
_REAL = 1e-9
"""A root is real if its imaginary part is below this share of its modulus."""

_BASE_ORDER = 10
_ORDER_A_ROOT = 3
_ORDER_A_RADIAN = 0.7
"""The order of a delay line is the base, plus so much for each root that is wanted, plus so much for each radian that
the fastest possible root turns through in one delay. Polynomials need more than 0.5 a radian to resolve a wave."""
_BASE_ORDER_OF_A_GRID = 8
_HIGHEST_ORDER_OF_A_GRID = 24
_LOWEST_ORDER = 6
"""This order is allowed however large the matrix becomes."""
_HIGHEST_FIRST_ORDER = 64
"""The first try is kept cheap, since a root far to the right lowers the order that is needed."""

_NEWTON_STEPS = 60
_FARTHEST_MOVE = 0.02
"""A guess that Newton's method moves by more than this share of its scale approximated no root."""
_CONVERGED = 1e-13
_CONVERGED_IF_MULTIPLE = 1e-6
"""The last step, as a share of the scale. Rounding limits a double root to about half the digits of a simple one."""


@numerical("the characteristic roots")
def rightmost_roots(linear: Linear, neutral: int = 0, number: int = 1) -> np.ndarray:
    """Up to `number` roots with no negative imaginary part, from the right, after `neutral` zeros are left out."""
    linear = linear.quiet()
    parts = [linear.block(index) for index in blocks(linear.links)]
    guesses = [(z, part) for part in parts for z in _collocated(part, min(number + neutral, _MOST_RESOLVED))]
    guesses = sorted(guesses, key=lambda guess: abs(guess[0]))[neutral:]
    roots: list[complex] = []
    for z, part in sorted(guesses, key=lambda guess: -guess[0].real):
        if z.imag >= -_REAL * abs(z) and (root := _refined(part, z)) is not None:
            roots.append(complex(root.real, abs(root.imag) if abs(root.imag) > _REAL * abs(root) else 0))
        if len(roots) == number:
            break
    if guesses and not roots:
        raise ComputationError("Newton's method confirmed none of the characteristic roots")
    return np.array(sorted(roots, key=lambda root: -root.real), complex)


def _collocated(linear: Linear, number: int) -> np.ndarray:
    """Approximate roots, with enough nodes to resolve every root that could lie to the right of those found."""
    if len(linear.delays) == 1:
        return np.linalg.eigvals(linear.drift[0]).astype(complex)
    longest = linear.delays.max()
    lines = line_count(linear)

    def needed(real_part: float) -> float:
        radians = linear.frequency(real_part) * longest
        if linear.size < _LARGE_BLOCK:
            return _BASE_ORDER + _ORDER_A_ROOT * number + _ORDER_A_RADIAN * radians
        # Over an axis the bound is set by the grid's own fast modes, which are heavily damped.
        return min(_BASE_ORDER_OF_A_GRID + _ORDER_A_RADIAN * radians, _HIGHEST_ORDER_OF_A_GRID)

    highest_order = max(_LOWEST_ORDER, _LARGEST_MATRIX // lines // (2 if lines >= _LARGE_BLOCK else 1))
    order = int(min(needed(0), _HIGHEST_FIRST_ORDER, highest_order))
    while True:
        roots = np.linalg.eigvals(without_delays(linear, order)[0]).astype(complex)
        rightmost = roots.real.max()
        at_its_best = order == highest_order and (
            linear.size >= _LARGE_BLOCK or needed(max(rightmost, 0)) <= highest_order
        )
        if needed(rightmost) < order + 1 or at_its_best:
            return roots
        if order == highest_order:
            raise ComputationError(f"the delay {longest:g} is too long beside the rates to resolve the rightmost root")
        order = int(min(needed(rightmost) + 1, 3 * order, highest_order))


def _refined(linear: Linear, guess: complex) -> complex | None:
    """The root next to `guess`, or None if there is none: the guess was an artefact of the collocation.

    With Δ the characteristic matrix, Jacobi's formula makes Newton's step on det Δ equal to 1 / tr(Δ⁻¹ Δ').
    """
    if len(linear.delays) == 1:
        return guess
    z = guess
    identity = np.eye(linear.size)
    scale = abs(guess) + min(1 / linear.delays.max(), linear.rate)
    for _ in range(_NEWTON_STEPS):
        terms = linear.drift * np.exp(-z * linear.delays)[:, None, None]
        try:
            slope = np.linalg.solve(z * identity - terms.sum(axis=0), identity + np.tensordot(linear.delays, terms, 1))
        except np.linalg.LinAlgError:
            return z  # The matrix is singular, which is what makes z a root.
        step = 1 / np.trace(slope)
        z -= step
        if not abs(z - guess) < _FARTHEST_MOVE * scale:
            return None
        if abs(step) < _CONVERGED * scale:
            return z
    return z if abs(step) < _CONVERGED_IF_MULTIPLE * scale else None
