"""The size, the step and the horizon with which the ensemble of an exponent starts.

Every number here is a first guess from the rates of the linearisation. `intervals` measures the errors that it leaves,
and `sampling` repeats the run with more of what is lacking, within its budget. So these numbers mostly decide the cost.
The exception is the horizon: a transient far slower than the run cannot be seen in it.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxepi.engine.observers.growth import WINDOWS
from jaxepi.engine.planner import limits
from jaxepi.engine.planner.calendar import switch_times
from jaxepi.engine.planner.exponent_steps import exponent_scheme, exponent_step, resolved_stretch
from jaxepi.engine.planner.steps import with_chance
from jaxepi.engine.schemes import Scheme
from jaxepi.engine.values import Values
from jaxepi.exponents.blocks import Block
from jaxepi.exponents.excursions import excursions_of, log_squared
from jaxepi.theory.environments import tempo_of
from jaxepi.theory.linear import Linear
from jaxepi.theory.roots import rightmost_roots
from jaxepi.theory.timescales import slowest_rate

ISLANDS = 8
"""The islands in a lane. They are independent, and their scatter gives the sampling error."""
SHORTEST_SPAN = 16
"""The fewest steps between renormalisations, where the rates allow as many. Without resampling it is twice that."""
_MOST_GROWTH_IN_A_SPAN = 30
"""log |X| changes by no more than this, so that |X|² stays within the range of single precision."""
_MOST_VARIANCE_IN_A_SPAN = 3
"""The variance of the log-weights, beyond which a few paths would take over an island."""
_SMALL_ISLAND = 32
"""The paths of an island in a first attempt that is dear. Its measured errors show whether more are needed."""
_MOST_SWITCHES = 1024
"""Only this many switches are searched for the shortest stretch that the step must resolve."""
_FEWEST_EVENTS = 400
"""The horizon lets the paths together meet each kind of event about this often."""
_RAREST = 1e-4
"""An event whose rate is below this share of the block's lengthens the horizon no further."""
_MIXING_TIMES = 24
"""The horizon spans this many autocorrelation times of the base, and so the burn-in a third as many."""
_TIME_SCALES = 30
"""The horizon spans this many time scales: of the block, of its noise, and of the base's slowest motion."""
_DELAY_SPANS = 15
"""It spans the longest delay this many times, so that the burn-in forgets the history."""
_RELAXATION_TIMES = 9
"""It spans this many times 1 / (spectral gap). The burn-in then leaves e^-3 of the second mode."""
_WEAKEST_NOISE = 10
"""For the horizon, the variance of the noise counts as at least this many times the tolerance."""

# The half-width that an interval aims for. `Attempt.tolerance` combines these.
_RELATIVE_TOLERANCE = 0.02
"""Away from zero, this share of the exponent."""
_TOLERANCE_WITH_NOISE = 0.01
"""Near zero, this share of the block's rate plus its variance."""
_TOLERANCE_WITHOUT_NOISE = 0.0005
"""The same without noise, where there is little sampling error to pay for."""
_LOOSEST_NEAR_ZERO = 0.015
"""Neither exceeds this rate, in the model's own unit of time."""

_USUAL_ISLAND = 128
"""The paths of an island in any first attempt with noise that is not dear."""
_LARGE_SYSTEM = 8
"""A system of more scalars than this starts with small islands."""
_COST_OF_BOTH_STEPS = 1.5
"""Each path runs at dt, and again with half as many steps at 2 dt."""
_RATE_QUANTILE = 0.9
"""Along a moving base the rate is this quantile over the sampled states, so that no outlier sets the step."""
_WHOLE_UNITS = 1e-9
"""A window that exceeds a whole number of units by less than this does so by rounding."""


@dataclass(frozen=True)
class Effort:
    """What the user fixed, and how hard to try.

    Attributes:
        seed: The seed.
        paths: The number of paths, or None to choose it.
        until: The horizon, or None to choose it.
        dt: The step, or None to choose it.
        devices: How many devices to use, or None for all.
        verdicts_only: Whether to stop as soon as the verdict is known, however wide the interval.
        lanes: The lanes of the first attempt.
        budget: The most steps of single paths that one attempt at one exponent may take.
        dtype: The precision of the paths.
    """

    seed: int = 0
    paths: int | None = None
    until: float | None = None
    dt: float | None = None
    devices: int | None = None
    verdicts_only: bool = False
    lanes: int = 2
    budget: float = 3e8
    dtype: str = "float64"

    def for_verdicts(self, budget: float) -> "Effort":
        """The least effort that can give a verdict."""
        return replace(self, verdicts_only=True, lanes=1, budget=budget)


class Scales(NamedTuple):
    """How fast a block and its base move.

    Attributes:
        rate: A bound on the rates of the drift, and on the mean effect of the jumps.
        variance: What the white noise adds to the variance of log |X| in unit time.
        wander: What the environments and the jumps add to that over a long time.
        delays: The lags that are read.
        span: How far back most of what is read lies.
    """

    rate: float
    variance: float
    wander: float
    delays: np.ndarray
    span: float


@dataclass(frozen=True)
class Attempt:
    """One run of the ensemble for the moment `power` of a block, where 0 stands for the almost-sure exponent."""

    block: Block
    power: float
    scales: Scales
    scheme: Scheme
    dt: float
    until: float
    lanes: int
    size: int

    @property
    def values(self) -> Values:
        """The values with which it runs."""
        return {**self.block.values, **excursions_of(self.block, self.power).tilts}

    @property
    def paths(self) -> int:
        """The paths at each of the two steps."""
        return self.lanes * ISLANDS * self.size

    @property
    def window(self) -> float:
        """The length of a window: a whole number of periods, or of coarse steps."""
        unit = self.block.base.forcing.period or 2 * self.dt
        return unit * math.ceil(self.until / WINDOWS / unit - _WHOLE_UNITS)

    @property
    def cost(self) -> float:
        """The steps of single paths that it takes, with large systems counting for more."""
        return _COST_OF_BOTH_STEPS * self.paths * self.until / self.dt * max(1, self.block.tangent.system.size / 3)

    @property
    def span(self) -> int:
        """The fine steps between renormalisations. Each passes over the history, so a long one spaces them out."""
        rate, variance, _, delays, _ = self.scales
        wanted = max(SHORTEST_SPAN * (2 if self.power == 0 else 1), delays.max() / self.dt / 4)
        speed = max(rate / _MOST_GROWTH_IN_A_SPAN, self.power**2 * variance / _MOST_VARIANCE_IN_A_SPAN)
        if self.block.chances:
            speed = max(speed, self.power * rate / _MOST_VARIANCE_IN_A_SPAN)
        allowed = 1 / (speed * self.dt) if speed else math.inf
        return 2 * max(1, int(min(wanted, allowed) / 2))

    def tolerance(self, value: float) -> float:
        """The half-width to aim for. A slow model gets a tighter one, in proportion to its rates."""
        share = _TOLERANCE_WITH_NOISE if self.block.noisy else _TOLERANCE_WITHOUT_NOISE
        near_zero = min(_LOOSEST_NEAR_ZERO, share * (self.scales.rate + self.scales.variance)) * max(1, self.power / 2)
        return max(near_zero, _RELATIVE_TOLERANCE * abs(value))


def first_attempt(block: Block, power: float, effort: Effort, mixing_time: float = 0.0) -> Attempt:
    """Settings from the rates of the linearisation, and from the autocorrelation time of a noisy base."""
    tangent = block.tangent
    base = block.base
    moving = block.local.entries(tangent.moving)
    base_linears = [linear.block(moving) for linear in base.linears] if len(moving) else []
    linears = (block.linears[:1] if block.constant and not block.chances else block.linears) + base_linears
    rates = [linear.rate for linear in linears]
    excursions = excursions_of(block, power)
    tempo = tempo_of(tangent.system, {**block.values, **excursions.tilts})
    of_jumps = [(shares, np.abs(1 + np.linalg.eigvals(jumps))) for shares, jumps in block.shocks.values()]
    rate = float(np.quantile(rates, _RATE_QUANTILE)) if base_linears and not block.local.system.switched else max(rates)
    delays = np.unique(np.concatenate([linear.delays for linear in linears]))
    scales = Scales(
        rate=rate + sum(shares @ np.abs(factors - 1).max(axis=1) for shares, factors in of_jumps),
        variance=max(linear.variance for linear in linears),
        wander=rate**2 * tempo.forgetting + sum(shares @ log_squared(factors) for shares, factors in of_jumps),
        delays=delays,
        span=min(delays.max(), block.local.lengths(base.sets).spans.max(initial=0)),
    )
    speed = scales.rate + scales.variance or 1 / (base.forcing.period or 1)
    fastest = float(with_chance(max(scales.rate, excursions.rate), scales.variance, tempo.changes, tempo.firings))
    scheme = exponent_scheme(tangent.system, fastest, scales.variance, power)
    large = effort.verdicts_only or tangent.system.size > _LARGE_SYSTEM
    # Without noise, paths differ only in their starts, and a few of them will do.
    size = 4 if not block.noisy else _SMALL_ISLAND if large else _USUAL_ISLAND
    attempt = Attempt(block, power, scales, scheme, dt=1.0, until=1.0, lanes=effort.lanes, size=size)

    # The horizon is the longest of the times that any one cause of a transient needs.
    tolerance = attempt.tolerance(0) or speed
    horizons = [
        _TIME_SCALES / speed,
        _DELAY_SPANS * scales.span,
        WINDOWS * (base.forcing.period or 0),
        3 * base.settled,
    ]
    horizons.append(_MIXING_TIMES * max(mixing_time, tempo.forgetting))
    horizons.append(_FEWEST_EVENTS / (attempt.paths * max(tempo.rarest, _RAREST * speed)))
    if len(block.index) > 1:
        # Whatever relaxes more slowly than the tolerance cannot cause an error larger than the tolerance.
        horizons += [
            _RELAXATION_TIMES / max(_gap(block.linears[0]), 2 * tolerance),
            _TIME_SCALES / max(scales.variance, _WEAKEST_NOISE * tolerance),
        ]
    if base_linears and base.orbit is None:
        horizons.append(_TIME_SCALES / max(slowest_rate(base_linears[0]) or speed, tolerance))
    until = effort.until or max(horizons)
    if effort.dt and not effort.until:
        limits.check_given_step(until, effort.dt)

    period = base.forcing.period
    window = min(
        until / WINDOWS, resolved_stretch(_between_switches(block, 2 * period if period else until), scales.rate)
    )
    dt = effort.dt or exponent_step(scheme, fastest, scales.variance, power, window, period, scales.delays)
    limits.check_measurement(effort.paths, effort.until, dt)
    attempt = replace(attempt, dt=dt, until=until)
    if effort.paths is not None:
        # An island holds a multiple of four paths: pairs, and their mirror images.
        size = min(attempt.size, 4 * math.ceil(effort.paths / ISLANDS / 4))
        return replace(attempt, size=size, lanes=math.ceil(effort.paths / ISLANDS / size))
    # The first attempt should leave most of the budget to those that refine it.
    if attempt.cost > effort.budget / 4:
        attempt = replace(attempt, lanes=1)
    return replace(attempt, size=min(size, _SMALL_ISLAND)) if attempt.cost > effort.budget / 4 else attempt


def _between_switches(block: Block, until: float) -> np.ndarray:
    """The lengths of the stretches from one switch to the next."""
    switches = switch_times(block.local.system, block.base.sets.values(0), until, most=_MOST_SWITCHES)
    return np.diff(switches)


def _gap(linear: Linear) -> float:
    """The spectral gap: how far the second root lies left of the first, with or without Itô's drag on log |x|."""
    pairs = (rightmost_roots(variant, number=2) for variant in (linear, linear.dragged()))
    return min(roots[0].real - roots[-1].real if len(roots) > 1 else math.inf for roots in pairs)
