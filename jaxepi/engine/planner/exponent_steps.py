"""The schemes and steps of exponents and of long runs.

The first step is coarse, since its error is measured, and it is refined where that matters.
"""

import math

import numpy as np

from jaxepi.engine.planner.round_steps import aligned, dividing
from jaxepi.engine.planner.steps import NO_RATE, Pace, Windows, stochastic_scheme
from jaxepi.engine.schemes import EULER, SMALL_NOISE, Scheme
from jaxepi.engine.system import System

_RATE_A_STEP = 0.15
"""The step as a share of the fastest time scale. At order 2 that leaves an error of about 0.4% of the rate."""
_VARIANCE_A_STEP = 0.04
"""The variance that one step may add to log |X|, or for a moment p to (p / 2) log |X|."""
_SMALL_VARIANCE_A_STEP = 0.002
"""The same under SMALL_NOISE. Its errors of order 1 and 2 could cancel between two steps, and so hide from their
comparison. This keeps the one of order 1 to a thousandth of the variance, which is below the sampling error."""
_EULER_ALLOWANCE = 4
"""A scheme of order 1 starts with a step this many times shorter."""
_COST_OF_SMALL_NOISE = 2
"""A step of SMALL_NOISE costs at most this many of Euler's."""
_STEPS_A_WINDOW = 4
_STEPS_A_PERIOD = 32
"""The fewest steps in a window, and in a period of the forcing."""
_IDLE_STRETCH = 0.02
"""One step across a stretch of this share of the fastest time scale is off by about 1e-6."""


def exponent_scheme(system: System, rate: float, variance: float, power: float) -> Scheme:
    """The usual scheme. Where many Brownian motions make that Euler's, small noise allows a longer step with Heun's."""
    usual = stochastic_scheme(system)
    if usual is not EULER:
        return usual
    steps = [_accurate_step(scheme, rate, variance, power) for scheme in (SMALL_NOISE, EULER)]
    return SMALL_NOISE if steps[0] > _COST_OF_SMALL_NOISE * steps[1] else EULER


def _accurate_step(scheme: Scheme, rate: float, variance: float, power: float) -> float:
    for_rate = _RATE_A_STEP / max(rate, NO_RATE)
    variance = max(variance * max(1, power**2 / 4), NO_RATE)
    if scheme is SMALL_NOISE:
        return min(for_rate, _SMALL_VARIANCE_A_STEP / variance)
    return min(for_rate, _VARIANCE_A_STEP / variance) / (_EULER_ALLOWANCE if scheme.weak_order < 2 else 1)


def exponent_step(
    scheme: Scheme, rate: float, variance: float, power: float, window: float, period: float | None, lags: np.ndarray
) -> float:
    """The finer of the two steps at which an exponent is first measured. The coarser divides the delays if it can."""
    dt = _accurate_step(scheme, rate, variance, power)
    dt = min(dt, window / _STEPS_A_WINDOW, (period or math.inf) / _STEPS_A_PERIOD)
    return aligned(2 * dt, [*lags, period or 0]) / 2


def resolved_stretch(lengths: np.ndarray, rate: float) -> float:
    """The briefest of the stretches between switches in which anything can happen.

    A stretch of one or two steps is cut alike at dt and at 2 dt, and so hides its error from their comparison.
    """
    return float(lengths[lengths * rate > _IDLE_STRETCH].min(initial=math.inf))


def finer_exponent_step(dt: float, excess: float = 1) -> float:
    """The next step, where the error of this one is `excess` times what it may be."""
    return dt / (4 if excess > 2 else 2)


def long_run_step(
    scheme: Scheme,
    pace: Pace,
    windows: Windows | None,
    spacing: float,
    period: float | None,
    phases: int,
    lags: np.ndarray,
) -> float:
    """The finer of the two steps of a first long run. The coarser divides each of the `phases` of a period."""
    rate = max(pace.fastest.max(), 0 if windows is None else windows.rates.max(initial=0))
    briefest = math.inf if windows is None else windows.lengths.min(initial=math.inf)
    dt = exponent_step(scheme, rate, pace.variance.max(), 0, min(spacing, 2 * briefest), None, lags)
    return dividing(period / phases, 2 * dt) / 2 if period else dt
