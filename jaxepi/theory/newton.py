"""Newton's method for steady states, from many starts at once.

The step is damped only by a cap on its length. Starts are many, and one that fails is simply dropped.
"""

import numpy as np

from jaxepi.engine.values import Sets
from jaxepi.theory.conservation import Surface
from jaxepi.theory.local import SMALLEST_SCALE, Local, scale_of

_ITERATIONS = 90
"""At a double root each iteration only halves the error. Over an axis, where they are costly, half as many are made."""
_FARTHEST = 1e12
"""An iterate that is this many times the start and the guess has run away."""
_TOLERANCE = 1e-11
"""Converged: the step is below this share of the state, and each residual below this share of its own terms."""
_LONGEST_STEP = 30
"""In units of the state's size. A nearly singular Jacobian would otherwise throw the iterate out of range."""
_ROUNDED_ZERO = 1e-14
"""A scalar below this share of the state's size is set to zero, so that an empty compartment is exactly empty."""
_TINY = 1e-300
"""Keeps a step of length zero from dividing by zero."""


def solve_steady(local: Local, sets: Sets, guess: np.ndarray, free: np.ndarray, surface: Surface) -> np.ndarray:
    """The steady state on `surface` that each guess leads to, moving only the `free` scalars. NaN if there is none.

    The drift has no part along a conserved total, so adding the totals' offsets to it makes a square system.
    `guess` and the result have the shape (B, n), and `free` is a mask of shape (n,).
    """
    x = guess.copy()
    found = np.full(guess.shape, np.nan)
    if not free.any():
        return x
    previous = x.copy()
    scale = scale_of(surface.start)
    largest = _FARTHEST * np.maximum(scale, scale_of(np.nan_to_num(guess)))
    running = np.arange(len(x))
    constrained = surface.projector.any()
    identity = np.eye(free.sum())
    for _ in range(_ITERATIONS if local.cells == 1 else _ITERATIONS // 2):
        here = x[running]
        chosen = sets.take(running)
        drift = local.drift(chosen, 0.0, local.steady(here))
        followed = ~surface.counters[running]
        residual = drift.value * followed
        jacobian = local.summed(drift.jacobian) * followed[..., None]
        size = np.maximum(np.abs(here).max(axis=1, keepdims=True), SMALLEST_SCALE * scale[running])
        if constrained:
            offset, offset_jacobian = surface.take(running).offset(local, chosen, here)
            # An offset is a number of people. Times the fastest rate, it has the units of the drift.
            rate = scale_of(np.nan_to_num(jacobian).reshape(len(here), -1))
            residual = residual + rate * offset
            jacobian = jacobian + rate[..., None] * offset_jacobian
        residual = residual[:, free]
        jacobian = jacobian[:, free][..., free]

        defined = np.isfinite(residual).all(axis=1) & np.isfinite(jacobian).all(axis=(1, 2))
        residual = np.where(defined[:, None], residual, 0)
        jacobian = np.where(defined[:, None, None], jacobian, identity)
        row_sums = np.abs(jacobian).sum(axis=2)
        step = -_solve(jacobian, residual, row_sums)
        balanced = (np.abs(residual) <= _TOLERANCE * (drift.gross[:, free] + row_sums * size)).all(axis=1)
        balanced |= ~residual.any(axis=1)
        length = np.abs(step).max(axis=1, keepdims=True)
        moved = here.copy()
        moved[:, free] += step * np.minimum(
            1, _LONGEST_STEP * np.maximum(size, scale[running]) / np.maximum(length, _TINY)
        )

        done = defined & balanced & (length <= _TOLERANCE * size)[:, 0]
        found[running[done]] = moved[done]
        # Where the equations are undefined, go half the way back.
        x[running] = np.where(defined[:, None], moved, (here + previous[running]) / 2)
        previous[running[defined]] = here[defined]
        running = running[~done & (size < largest[running])[:, 0]]
        if not len(running):
            break
    return np.where(
        np.abs(found) < _ROUNDED_ZERO * np.maximum(np.abs(found).max(axis=1, keepdims=True), scale), 0, found
    )


def _solve(matrices: np.ndarray, vectors: np.ndarray, row_sums: np.ndarray) -> np.ndarray:
    """Solves each system after scaling its rows. One that is singular gets the least-squares solution."""
    rows = np.where(row_sums > 0, row_sums, 1)
    matrices = matrices / rows[..., None]
    vectors = (vectors / rows)[..., None]
    try:
        return np.linalg.solve(matrices, vectors)[..., 0]
    except np.linalg.LinAlgError:
        regular = np.linalg.slogdet(matrices)[0] != 0
    solution = np.zeros_like(vectors)
    solution[regular] = np.linalg.solve(matrices[regular], vectors[regular])
    solution[~regular] = np.linalg.pinv(matrices[~regular]) @ vectors[~regular]
    return solution[..., 0]
