"""A random walk with a drift, seen with a normal error. Kalman's filter gives all about it exactly."""

import numpy as np
import pandas as pd
from scipy.stats import norm

from tests.support import scalar

SD = 0.5


def walk(**values):
    return scalar("drift", "s", start=0, **({"drift": 0.2, "s": 0.5} | values))


def walked(rows, seed, drift=0.3, s=0.8):
    rng = np.random.default_rng(seed)
    x = np.cumsum(drift + s * rng.normal(size=rows))
    return pd.DataFrame({"t": np.arange(1, rows + 1), "x": x + SD * rng.normal(size=rows)})


def kalman(data, drift, s):
    """The log-likelihood, and the mean and the variance of x after each row."""
    mean, variance, total, path = 0.0, 0.0, 0.0, []
    for gap, y in zip(np.diff(data.t, prepend=0), data.x, strict=True):
        mean, variance = mean + drift * gap, variance + s**2 * gap
        if np.isfinite(y):
            total = total + norm.logpdf(y, mean, np.sqrt(variance + SD**2))
            gain = variance / (variance + SD**2)
            mean, variance = mean + gain * (y - mean), variance * (1 - gain)
        path.append((mean, variance))
    return total, *np.swapaxes(path, 0, 1)
