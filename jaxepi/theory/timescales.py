"""The time scale from which an exponent takes its default horizon."""

import numpy as np

from jaxepi.theory.linear import Linear

_NO_RATE = 1e-8
"""An eigenvalue below this share of the fastest rate is a rounded zero."""


def slowest_rate(linear: Linear) -> float | None:
    """The slowest rate of decay or growth with the delays ignored, apart from zeros. None if nothing moves."""
    rates = np.abs(np.linalg.eigvals(linear.drift.sum(axis=0)))
    moving = rates[rates > _NO_RATE * linear.rate]
    return float(moving.min()) if len(moving) else None
