"""How a model depends on time: not at all, periodically, or in some other way."""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxepi.engine.planner.calendar import on_host, stretches, switch_times
from jaxepi.engine.seeds import generator
from jaxepi.engine.structure.timing import NEVER, Timing
from jaxepi.engine.values import Sets, Values
from jaxepi.theory.local import Local

_MOST_MULTIPLES = 400
"""A period may be up to this many times a cycle of the rates, as that of floor(t) % 365 is."""
_MOST_DIVISORS = 12
"""It may also be a cycle divided by up to this, as that of sin² t is."""
_SAME_PERIOD = 1e-9
"""Two periods are commensurate if their ratio is a simple fraction within this share."""
_PERIOD_DIGITS = 13
"""A cycle is rounded to these digits, so that 2π / (2π / 365) is 365."""
_PROBES = 128
_PROBED_SWITCHES = 127
"""A signal is sampled at this many random times, and between this many of its first switches."""
_PROBED_PERIODS = 1000
"""A period is confirmed this many periods out. Much later, the rounding of the time would hide a mismatch."""
_PROBED_DECADES = 12
"""A signal is tested for being constant at times from 10⁻¹² to 10¹², since the unit of time is not known."""
_CONSTANT = 1e-13
"""A signal that varies by less than this share of its size is constant."""
_REPEATS = 1e-8
"""A signal repeats if it comes back within this share of its range."""
_MOST_STRETCHES = 512
"""The most switches that are looked up. A table may have the square of this."""


class Forcing(NamedTuple):
    """`period` is the common period of the pulses and rates, or None if they are constant or have none."""

    varies: bool
    period: float | None
    notes: tuple[str, ...] = ()


def forcing_of(local: Local, sets: Sets) -> Forcing:
    """The forcing for one set of values."""
    values = sets.values(0)
    periods = [None if every is None else float(every) for _, every in local.system.schedules(values)]
    notes: tuple[str, ...] = ()
    if local.system.timed:
        declared = local.declared.period_in(values)
        periods += (of_rates := _period_of_rates(local, values, declared))
        if declared is not None and of_rates != [declared]:
            notes = (f"The rates do not repeat with the declared period {declared:g}, so it was not used.",)
    if not periods or None in periods:
        return Forcing(bool(periods), None, notes)
    return Forcing(True, common_multiple([period for period in periods if period is not None]), notes)


def regimes(local: Local, values: Values, until: float, most: int = _MOST_STRETCHES) -> np.ndarray:
    """A time inside each stretch from one switch or landmark to the next.

    A sample of times that holds these misses no brief change of the rates.
    """
    switches = switch_times(local.system, values, until, landmarks=True, most=most)
    if not len(switches):
        return switches
    return stretches(switches, min(until, 2 * switches[-1]))[0]


def last_switch(local: Local, values: Values) -> float:
    """When the rates switch for the last time, or 0 if they never do, or never stop."""
    most = _MOST_STRETCHES**2 if local.declared.tables else _MOST_STRETCHES
    switches = switch_times(local.system, values, NEVER, landmarks=True, most=most)
    return float(switches[-1]) if 0 < len(switches) < most else 0.0


def common_multiple(periods: list[float]) -> float | None:
    """The least common multiple of some periods, if it is at most a few hundred times the first."""
    ratios = [Fraction(period / periods[0]).limit_denominator(_MOST_MULTIPLES) for period in periods]
    if not np.allclose([float(ratio) * periods[0] for ratio in ratios], periods, rtol=_SAME_PERIOD, atol=0):
        return None
    multiple = math.lcm(*(ratio.numerator for ratio in ratios))
    return periods[0] * multiple if multiple <= _MOST_MULTIPLES else None


def _period_of_rates(local: Local, values: Values, declared: float | None) -> list[float | None]:
    """[] if the rates turn out constant, [their period], or [None].

    Only a sine, a remainder or a rounding makes a function repeat, so the candidates are read from those. Samples
    confirm one, and they hold a time inside every brief window.
    """
    timing = local.system.timing
    assert timing is not None
    row = Sets.of(timing.relevant(values)).take(0)

    def signal(times: np.ndarray) -> np.ndarray:
        padded = np.resize(times, (-(-len(times) // _PROBES), _PROBES))
        return np.concatenate([on_host(_signals, timing)(row, batch) for batch in padded])[: len(times)]

    windows = regimes(local, values, NEVER, _PROBED_SWITCHES)
    rng = generator(0)
    exponents = rng.uniform(-1, 1, _PROBES)

    def repeats(period: float) -> bool:
        probes = np.append(period * _PROBED_PERIODS**exponents, windows)
        seen = signal(probes)
        allowed = _REPEATS * np.ptp(seen, axis=0) + _CONSTANT * np.abs(seen).max(axis=0)
        return all((np.abs(signal(times) - seen) <= allowed).all() for times in (probes % period, probes + period))

    if declared is not None and repeats(declared):
        return [declared]
    seen = signal(np.append(10 ** (_PROBED_DECADES * exponents), windows))
    if np.isfinite(seen).all() and (np.ptp(seen, axis=0) <= _CONSTANT * np.abs(seen).max(axis=0)).all():
        return []
    found = next(filter(repeats, _candidates(on_host(_cycles, timing)(row))), None)
    if found is None:
        return [None]
    return [next(filter(repeats, (found / divisor for divisor in range(_MOST_DIVISORS, 1, -1))), found)]


def _candidates(cycles: np.ndarray) -> Iterator[float]:
    """Possible periods, the likeliest first: the cycles' common multiple, each cycle, and further multiples."""
    periods = sorted({float(f"{cycle:.{_PERIOD_DIGITS}g}") for cycle in cycles[np.isfinite(cycles)]}, reverse=True)
    if not periods:
        return
    common = common_multiple(periods) or periods[0]
    yield from (common, *periods)
    yield from (common * multiple for multiple in range(2, _MOST_MULTIPLES + 1))


def _signals(timing: Timing, row: Sets, times: Array) -> Array:
    return jax.vmap(timing.signal, (0, None))(times, row.named())


def _cycles(timing: Timing, row: Sets) -> Array:
    return timing.cycles(row.named())
