"""From the growth of islands at two steps to an exponent with an honest interval."""

from dataclasses import replace

import numpy as np

from jaxepi.engine.population import WINDOWS
from jaxepi.exponents.exponent import Exponent

BURN_IN = WINDOWS // 3
Z = 1.959964
"""The half-width of a normal 95% interval, in standard deviations."""


def summarise(fine: np.ndarray, coarse: np.ndarray, window: float, moment: bool, floor: float) -> Exponent:
    """The exponent from the growth in each (window, island), at the step dt and at 2 dt on the same Brownian paths.

    The half-width is the sum of four parts.
    - sampling: Student's t across the independent islands.
    - step: with d = fine − coarse, the bias is d at order 1 and d / 3 at order 2. The value moves by 2d / 3, and the
      interval allows that much again on each side.
    - transient: how far the summed growth strays from a straight line, or twice the drift between its halves.
    - population: the log of an unbiased mean is too low by half its variance. That is added back, and allowed for.
    """
    rates, duration = fine[BURN_IN:] / window, (WINDOWS - BURN_IN) * window
    plain = rates.mean(axis=0)
    correction = 2 / 3 * (plain - coarse[BURN_IN:].mean(axis=0) / window)
    student = _student(len(plain) - 1)

    series = rates.mean(axis=1)
    stray = np.ptp(np.cumsum(series - series.mean())) / len(series)
    drift = rates[len(rates) // 2 :].mean(axis=0) - rates[: len(rates) // 2].mean(axis=0)
    errors = {
        "sampling": student * _error(plain + correction) + floor,
        "step": abs(correction.mean()),
        "transient": max(stray, 2 * (abs(drift.mean()) - student * _error(drift))),
        "population": duration * plain.var(ddof=1) / 2 if moment else 0.0,
    }
    value, half = float((plain + correction).mean() + errors["population"]), float(sum(errors.values()))

    # The history is the estimate as it would have stood at each time, with the same share of burn-in.
    so_far = np.array([fine[end // 3 : end].mean(axis=0) / window for end in range(1, WINDOWS + 1)]) + correction
    history = np.column_stack([window * np.arange(1, WINDOWS + 1), so_far.mean(axis=1), student * _error(so_far)])
    errors = {name: float(error) for name, error in errors.items()}
    return Exponent(value, (value - half, value + half), "ensemble", errors=errors, history=history)


def without_luck(result: Exponent, patches: int, variance: float, until: float) -> Exponent:
    """Allows for the lead of the luckiest among patches that do not all act on each other.

    By the time t it is at most √(2 variance t log patches), which fades too slowly for the drift to show it.
    """
    if patches == 1:
        return result
    start = BURN_IN / WINDOWS * until
    most = float(np.sqrt(2 * variance * np.log(patches)) * (np.sqrt(until) - np.sqrt(start)) / (until - start))
    (low, high), errors = result.interval, {**result.errors, "transient": result.errors["transient"] + most / 2}
    return replace(result, value=result.value - most / 2, interval=(low - most, high), errors=errors)


def _student(freedom: int) -> float:
    """Student's 97.5% point by Fisher's expansion, good to 0.001 from 7 degrees on. SciPy takes 0.2 s to import."""
    return float(np.polyval([1.590, 2.556, 2.8225, 2.37227, Z], 1 / freedom))


def _error(samples: np.ndarray) -> np.ndarray:
    return samples.std(axis=-1, ddof=1) / np.sqrt(samples.shape[-1])
