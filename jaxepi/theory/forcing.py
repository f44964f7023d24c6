"""How a model depends on time: not at all, periodically, or in some other way."""

import functools
import math
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.model.equations import Equations
from jaxepi.model.sets import Sets
from jaxepi.model.system import Array, State, Values
from jaxepi.theory.conservation import sample_states
from jaxepi.theory.local import Local


class Forcing(NamedTuple):
    """`period` is the common period of the pulses and rates, or None if they are constant or have none."""

    varies: bool
    period: float | None


def forcing_of(local: Local, sets: Sets) -> Forcing:
    """The forcing for one set of values."""
    values = sets.values(0)
    periods = [None if every is None else float(every) for _, every in local.system.schedules(values)]
    if local.equations.structure.timed:
        declared = local.declared.period_in(values)
        periods += [declared] if declared is not None else _period_of_rates(local, sets)
    if not periods or None in periods:
        return Forcing(bool(periods), None)
    return Forcing(True, common_multiple([period for period in periods if period is not None]))


def common_multiple(periods: list[float]) -> float | None:
    """The least common multiple of some periods, if it is at most a few hundred times the first."""
    ratios = [Fraction(period / periods[0]).limit_denominator(400) for period in periods]
    if not np.allclose([float(ratio) * periods[0] for ratio in ratios], periods, rtol=1e-9, atol=0):
        return None
    multiple = math.lcm(*(ratio.numerator for ratio in ratios))
    return periods[0] * multiple if multiple <= 400 else None


def _period_of_rates(local: Local, sets: Sets) -> list[float | None]:
    """[] if the rates turn out constant, [their period] if a search between 1e-3 and 1e5 finds one, else [None]."""
    equations, values = local.equations, sets.values(0)
    y, lagged = local.split(local.steady(sample_states(local, local.start(sets), np.ones(local.size, bool), 1)[0, 0]))
    program = _signal_program(equations)

    def signal(times: np.ndarray) -> np.ndarray:
        padded = np.resize(times.ravel(), (-(-times.size // 4096), 4096))
        rows = jax.device_get([program(row, y, lagged, values) for row in padded])
        return np.concatenate(rows)[: times.size].reshape(*times.shape, -1)

    rng = np.random.default_rng(0)
    probes = np.concatenate([[0.0], 10 ** rng.uniform(-3, 5, 4095)])
    base = signal(probes)
    spread = np.ptp(base, axis=0)
    moving = spread > 1e-13 * np.abs(base).max(axis=0)
    if not np.isfinite(base).all() or not moving.any():
        return [] if np.isfinite(base).all() else [None]

    def mismatch(periods: np.ndarray, number: int) -> np.ndarray:
        gaps = (signal(periods[:, None] + probes[:number]) - base[:number])[..., moving] / spread[moving]
        return np.abs(gaps).mean(axis=(1, 2))

    grid = np.geomspace(1e-3, 1e5, 6000)
    scan = mismatch(grid, 48)
    inner, highest_so_far = scan[1:-1], np.maximum.accumulate(scan)[1:-1]
    dips = np.flatnonzero((inner <= scan[:-2]) & (inner < scan[2:]) & (inner < 0.2 * highest_so_far))
    for dip in dips[:12]:
        low, high = grid[dip], grid[dip + 2]
        for _ in range(14):
            tried = np.linspace(low, high, 16)
            best = int(mismatch(tried, 1024).argmin())
            low, high = tried[max(best - 1, 0)], tried[min(best + 1, 15)]
        # A rate with jumps pins the period only roughly, so the simplest number that fits is preferred.
        for candidate in (*(float(f"{low:.{digits}g}") for digits in range(1, 7)), low):
            if mismatch(np.array([candidate]), 4096)[0] < 1e-9:
                return [float(candidate)]
    return [None]


@functools.lru_cache(maxsize=64)
def _signal_program(equations: Equations) -> Any:
    """Every function that reads the time, at many times and one state."""

    def signal(t: Array, y: State, lagged: State, values: Values) -> Array:
        timed = sorted(equations.structure.timed)
        return jnp.stack([equations.evaluate(key, t, y, lagged, values).sum() for key in timed])

    return jax.jit(jax.vmap(signal, (0, None, None, None)))
