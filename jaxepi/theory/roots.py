"""The roots of det(z I − Σ A_k exp(−z τ_k)), by collocation refined with Newton's method."""

import numpy as np

from jaxepi.errors import ComputationError, numerical
from jaxepi.theory.delay_lines import line_count, without_delays
from jaxepi.theory.linear import Linear, blocks

_LARGEST_MATRIX = 1600
_LARGE_BLOCK = 40


@numerical("the characteristic roots")
def rightmost_roots(linear: Linear, neutral: int = 0, number: int = 1) -> np.ndarray:
    """Up to `number` roots with no negative imaginary part, from the right, after `neutral` zeros are left out."""
    linear = linear.quiet()
    parts = [linear.block(index) for index in blocks(linear.links)]
    guesses = [(z, part) for part in parts for z in _collocated(part, min(number + neutral, 40))]
    guesses = sorted(guesses, key=lambda guess: abs(guess[0]))[neutral:]
    roots: list[complex] = []
    for z, part in sorted(guesses, key=lambda guess: -guess[0].real):
        if z.imag >= -1e-9 * abs(z) and (root := _refined(part, z)) is not None:
            roots.append(complex(root.real, abs(root.imag) if abs(root.imag) > 1e-9 * abs(root) else 0))
        if len(roots) == number:
            break
    if guesses and not roots:
        raise ComputationError("Newton's method confirmed none of the characteristic roots")
    return np.array(sorted(roots, key=lambda root: -root.real), complex)


def _collocated(linear: Linear, number: int) -> np.ndarray:
    """Approximate roots, with enough nodes to resolve every root that could lie to the right of those found."""
    if len(linear.delays) == 1:
        return np.linalg.eigvals(linear.drift[0]).astype(complex)
    longest, lines = linear.delays.max(), line_count(linear)

    def needed(real_part: float) -> float:
        # Over an axis the bound is set by the grid's own fast modes, which are heavily damped.
        waves = linear.frequency(real_part) * longest
        return 10 + 3 * number + 0.7 * waves if linear.size < _LARGE_BLOCK else min(8 + 0.7 * waves, 24)

    most = max(6, _LARGEST_MATRIX // lines // (2 if lines >= _LARGE_BLOCK else 1))
    order = int(min(needed(0), 64, most))
    while True:
        roots = np.linalg.eigvals(without_delays(linear, order)[0]).astype(complex)
        edge = roots.real.max()
        at_its_best = order == most and (linear.size >= _LARGE_BLOCK or needed(max(edge, 0)) <= most)
        if needed(edge) < order + 1 or at_its_best:
            return roots
        if order == most:
            raise ComputationError(f"the delay {longest:g} is too long beside the rates to resolve the rightmost root")
        order = int(min(needed(edge) + 1, 3 * order, most))


def _refined(linear: Linear, guess: complex) -> complex | None:
    """The root next to `guess`, or None if there is none: the guess was an artefact of the collocation."""
    if len(linear.delays) == 1:
        return guess
    z, identity = guess, np.eye(linear.size)
    scale = abs(guess) + min(1 / linear.delays.max(), linear.rate)
    for _ in range(60):
        terms = linear.drift * np.exp(-z * linear.delays)[:, None, None]
        try:
            slope = np.linalg.solve(z * identity - terms.sum(axis=0), identity + np.tensordot(linear.delays, terms, 1))
        except np.linalg.LinAlgError:
            return z  # The matrix is singular, which is what makes z a root.
        step = 1 / np.trace(slope)
        z -= step
        if not abs(z - guess) < 0.02 * scale:
            return None
        if abs(step) < 1e-13 * scale:
            return z
    return z if abs(step) < 1e-6 * scale else None
