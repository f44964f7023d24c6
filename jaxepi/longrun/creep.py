"""A slow, steady drift, as of a population that each case makes a little smaller. However slow, it has no end."""

import numpy as np

_STRETCHES = 8
"""By chance, the means of this many stretches lie in order once in 20,000 runs."""
_ROUNDING = 1e-9
"""A change below this share of the compartments' sizes may be rounding."""
_LEAST_VARIANCE = np.finfo(float).tiny ** 0.25
"""Keeps the discriminant finite where nothing varies, with room to square it."""


def creeps(samples: np.ndarray) -> bool:
    """Whether some total of (times, paths, compartments) samples moves one way throughout, and hardly slows.

    Noise may hide that in each compartment. So it is also sought in the total whose mean change is largest beside the
    spread of its changes, which is Fisher's discriminant.
    """
    sizes = np.abs(samples).mean(axis=(0, 1))
    scaled = samples[..., sizes > 0] / sizes[sizes > 0]
    if not (number := scaled.shape[-1]):
        return False
    changes = np.diff(scaled, axis=0).reshape(-1, number)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(changes.T)))
    least = np.finfo(float).eps * variances.max() + _LEAST_VARIANCE
    weights = axes @ (changes.mean(axis=0) @ axes / np.maximum(variances, least))
    totals = np.column_stack([np.eye(number), weights / (np.abs(weights).max() or 1)])
    moves = np.diff(scaled.mean(axis=1).reshape(_STRETCHES, -1, number).mean(axis=1) @ totals, axis=0)
    moves *= np.sign(moves[0])
    return bool(((moves > 0).all(axis=0) & (moves[-1] > moves[0] / 2) & (moves.sum(axis=0) > _ROUNDING)).any())
