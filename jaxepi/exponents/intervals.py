"""From the growth of islands at two steps to an exponent with its 95% interval.

The islands are independent replicates, and the two steps give a Richardson extrapolation.
"""

from dataclasses import replace

import numpy as np

from jaxepi.engine.observers.growth import WINDOWS
from jaxepi.exponents.exponent import Exponent
from jaxepi.statistics import EXTRAPOLATION, student

BURN_IN = WINDOWS // 3
"""The first windows, which are left out while the perturbations turn towards the fastest direction."""


def summarise(fine: np.ndarray, coarse: np.ndarray, window: float, moment: bool, floor: float) -> Exponent:
    """The exponent from the growth in each (window, island), at the step dt and at 2 dt on the same Brownian paths.

    The half-width is the sum of four parts.
    - sampling: Student's t across the independent islands.
    - step: the value moves by EXTRAPOLATION times the change between the two steps, and as much is allowed for.
    - transient: how far the summed growth strays from a straight line, or twice the drift between its halves.
    - population: the log of an unbiased mean is too low by half its variance. That is added back, and allowed for.
    """
    rates = fine[BURN_IN:] / window
    duration = (WINDOWS - BURN_IN) * window
    plain = rates.mean(axis=0)
    correction = EXTRAPOLATION * (plain - coarse[BURN_IN:].mean(axis=0) / window)
    t = student(len(plain) - 1)

    series = rates.mean(axis=1)
    stray = np.ptp(np.cumsum(series - series.mean())) / len(series)
    drift = rates[len(rates) // 2 :].mean(axis=0) - rates[: len(rates) // 2].mean(axis=0)
    errors = {
        "sampling": t * _standard_error(plain + correction) + floor,
        "step": abs(correction.mean()),
        "transient": max(stray, 2 * (abs(drift.mean()) - t * _standard_error(drift))),
        "population": duration * plain.var(ddof=1) / 2 if moment else 0.0,
    }
    value = float((plain + correction).mean() + errors["population"])
    half = float(sum(errors.values()))

    # The history is the estimate as it would have stood at each time, with the same share of burn-in.
    ends = np.arange(1, WINDOWS + 1)
    starts = ends * BURN_IN // WINDOWS
    sums = np.cumsum([np.zeros_like(plain), *fine], axis=0)
    so_far = (sums[ends] - sums[starts]) / (window * (ends - starts)[:, None]) + correction
    history = np.column_stack([window * ends, so_far.mean(axis=1), t * _standard_error(so_far)])
    errors = {name: float(error) for name, error in errors.items()}
    return Exponent(value, (value - half, value + half), "ensemble", errors=errors, history=history)


def without_patch_bias(result: Exponent, patches: int, variance: float, until: float) -> Exponent:
    """Allows for the upward bias of a norm over several patches that do not all act on each other.

    The norm follows the largest patch. The maximum of n random walks leads their mean by at most √(2 variance t log n)
    at the time t, which fades too slowly for the transient error to show it. The value is lowered by half of what that
    adds to the rate, and the interval's lower end by all of it.
    """
    if patches == 1:
        return result
    start = BURN_IN / WINDOWS * until
    bias = float(np.sqrt(2 * variance * np.log(patches)) * (np.sqrt(until) - np.sqrt(start)) / (until - start))
    low, high = result.interval
    errors = {**result.errors, "transient": result.errors["transient"] + bias / 2}
    return replace(result, value=result.value - bias / 2, interval=(low - bias, high), errors=errors)


def with_outpaced(result: Exponent, rate: float) -> Exponent:
    """Allows for the paths that got no weight, at this `rate` a path. A shorter step loses fewer."""
    low, high = result.interval
    return replace(result, interval=(low, high + rate), errors={**result.errors, "step": result.errors["step"] + rate})


def rounding_error(single: np.ndarray, double: np.ndarray, window: float) -> float:
    """A bound on what single precision does to an exponent, from one island's growth in each window in both precisions.

    Rounding that accumulates is alike on all islands. The bound is twice the difference, to allow for that it is not.
    """
    gap = abs((single - double)[BURN_IN:].mean()) / window
    return 2 * float(gap) if np.isfinite(gap) else np.inf


def with_rounding(result: Exponent, error: float, names: str) -> Exponent:
    """The exponent, with the error of single precision in its interval."""
    low, high = result.interval
    cautions = result.cautions
    if error > result.half_width:
        cautions += (f"Single precision makes most of the error in an exponent of {names}. Leave out --float32.",)
    errors = {**result.errors, "precision": error}
    return replace(result, interval=(low - error, high + error), errors=errors, cautions=cautions)


def _standard_error(samples: np.ndarray) -> np.ndarray:
    return samples.std(axis=-1, ddof=1) / np.sqrt(samples.shape[-1])
