"""Floquet multipliers along a periodic orbit, as logarithms, and the periodic R0."""

import functools
from typing import NamedTuple

import numpy as np

from jaxepi.errors import ComputationError, numerical
from jaxepi.theory.collocation import PeriodicLinear
from jaxepi.theory.linear import blocks
from jaxepi.theory.orbit import Orbit

_TOLERANCE = 1e-8
"""The default for the change of log |μ| when the pieces are halved. It is relative where |log μ| is above 1."""
_REFINEMENTS = 4
"""The most halvings. The change at the last is then reported as the error."""
_FINEST_TOLERANCE = 1e-11
"""The orbit itself is known no better."""
_LOG_R0_TOLERANCE = _FINEST_TOLERANCE / 10
_FIRST_STRIDE = 0.1
_STRIDE_FROM_A_GUESS = 1e-3
"""The first stride in log R0, without a guess and with one. Strides double until the root is bracketed."""
_LONGEST_STRIDE = 30
"""If this one does not bracket it, there is none."""
_SMALLEST_R0 = 1e-12
_BEYOND_ANY_MULTIPLIER = 1e300
"""These two stand for 0 and infinity, so that the search has finite numbers to work with."""


class Multiplier(NamedTuple):
    """log |μ| for the dominant multiplier μ, its change at half the resolution, and the orbit of that resolution."""

    log: float
    error: float
    orbit: Orbit


def settled_multiplier(
    orbit: Orbit, index: np.ndarray, conserved: np.ndarray | None = None, rtol: float = _TOLERANCE
) -> Multiplier | None:
    """The dominant multiplier of some scalars, with the others held on the orbit. Pieces are halved until it settles.

    Directions along the `conserved` columns are left out. None if that leaves none.
    """
    if orbit.roughness is not None and orbit.roughness.rows[index].any():
        raise ComputationError(orbit.roughness.sentence.removesuffix("."))
    if conserved is not None and conserved.shape[1] == len(index):
        return None
    coarse = orbit.linear.block(index).without(conserved).log_multiplier()
    for refinement in range(1, _REFINEMENTS + 1):
        fine = orbit.refined.linear.block(index).without(conserved).log_multiplier()
        error = 0.0 if fine == coarse else abs(fine - coarse)
        if error <= max(rtol, _FINEST_TOLERANCE) * max(1, abs(fine)) or refinement == _REFINEMENTS:
            break
        orbit = orbit.refined
        coarse = fine
    return Multiplier(fine, error, orbit)


def infection_multiplier(orbit: Orbit, infected: np.ndarray, rtol: float = _TOLERANCE) -> Multiplier:
    """The dominant multiplier of the `infected` scalars, or if there are none, of all but the conserved totals."""
    if infected.any():
        found = settled_multiplier(orbit, np.flatnonzero(infected), None, rtol)
    else:
        found = settled_multiplier(orbit, np.arange(len(infected)), orbit.conserved, rtol)
    return found or Multiplier(-np.inf, 0.0, orbit)


def reproduction_number(orbit: Orbit, infected: np.ndarray, guess: float | None = None) -> float:
    """The periodic R0: the number by which new infections must be divided for the multiplier to be 1, or NaN."""
    index = np.flatnonzero(infected)
    whole = orbit.linear.block(index)
    new = orbit.infection[..., index, :][..., index]
    # A part with no new infections of its own has the same multiplier whatever the divisor.
    parts = [part for part in blocks(whole.links) if new[..., part, :][..., part].any()]
    return float(np.max([0, *(_divisor(whole.block(part), new[..., part, :][..., part], guess) for part in parts)]))


def _divisor(linear: PeriodicLinear, new: np.ndarray, guess: float | None) -> float:
    """That number for one block, by Brent's method on its logarithm, after doubling strides have bracketed it."""
    from scipy.optimize import brentq

    transfers = linear.drift - new

    @functools.cache
    def growth(log_divisor: float) -> float:
        divided = linear._replace(drift=transfers + new * np.exp(-log_divisor))
        return max(divided.log_multiplier(), -_BEYOND_ANY_MULTIPLIER)

    with numerical("the periodic R0"):
        # Start from the ratio of the means, so that the rates stay in the range that the pieces resolve.
        lengths = np.diff(linear.pieces.edges)[:, None, None]
        made, lost = ((part.sum(axis=2).mean(axis=1) * lengths).sum(axis=0) for part in (new, -transfers))
        near = np.log(guess or max(np.abs(np.linalg.eigvals(np.linalg.lstsq(lost, made)[0])).max(), _SMALLEST_R0))
        sign = 1 if growth(near) > 0 else -1
        stride = sign * (_STRIDE_FROM_A_GUESS if guess else _FIRST_STRIDE)
        while sign * growth(near + stride) > 0:
            near += stride
            stride *= 2
            if abs(stride) > _LONGEST_STRIDE:
                return np.nan if sign > 0 else 0.0
        return float(np.exp(brentq(growth, *sorted((near, near + stride)), xtol=_LOG_R0_TOLERANCE)))
