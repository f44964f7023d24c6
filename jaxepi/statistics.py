"""The factors of a 95% interval."""

import numpy as np

Z = 1.959964
"""The half-width of a normal 95% interval, in standard deviations."""
CENTRAL = (0.025, 0.975)
"""The levels of its two ends."""
EXTRAPOLATION = 2 / 3
"""With d = fine − coarse, the step's bias is d at order 1 and d / 3 at order 2. A value moves by this share of d,
and its interval allows as much again."""


def student(freedom: int) -> float:
    """Student's 97.5% point by Fisher's expansion, good to 0.001 from 7 degrees on. SciPy takes 0.2 s to import."""
    return float(np.polyval([1.590, 2.556, 2.8225, 2.37227, Z], 1 / freedom))
