"""Chooses the scheme and the step, for every command. The callers measure the model, and the choice is made here."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxepi.engine.arrays import count
from jaxepi.engine.loops.adaptive import EXPLICIT, IMPLICIT, SOLVERS
from jaxepi.engine.loops.mesh import ON_GRID
from jaxepi.engine.planner.round_steps import GAP_DECIMALS, aligned, dividing, rounded_down
from jaxepi.engine.schemes import EULER, POSITIVE_EULER, POSITIVE_WEAK2, RK4, SCHEMES, TRIALS, WEAK2, Scheme
from jaxepi.engine.system import System
from jaxepi.errors import InputError, choose

NO_RATE = 1e-300
"""Stands for a rate of zero in a divisor."""


class Pace(NamedTuple):
    """How fast a model moves. Each array has an entry for each of some states.

    Attributes:
        fastest: A bound on the rates of the linearised drift.
        slowest: The slowest of them that is not zero.
        decay: The fastest decay, which limits a stable step.
        variance: The variance that the noise adds to log |x| in unit time.
    """

    fastest: np.ndarray
    slowest: np.ndarray
    decay: np.ndarray
    variance: np.ndarray


class Windows(NamedTuple):
    """The stretches from one switch or landmark to the next: the length of each, and the fastest rate in it."""

    lengths: np.ndarray
    rates: np.ndarray


_FELT_CHANGES = 4
"""An environment that changes more than this many times as fast as the model moves is felt mostly through its mean."""


def with_chance(rate: Any, variance: Any, changes: Any, firings: Any) -> Any:
    """The rate that a step must resolve, where environments change and clocks fire at these rates."""
    return np.maximum(np.maximum(rate, firings), np.minimum(changes, _FELT_CHANGES * (rate + variance)))


_MEMORY_DECAY = 4
"""The filters of a memory pass an error on with gain, so a stable step is that of a decay this many times as fast."""


def with_memory(pace: Pace, rate: np.ndarray) -> Pace:
    """The pace where memories have this rate."""
    return pace._replace(fastest=np.maximum(pace.fastest, rate), decay=np.maximum(pace.decay, _MEMORY_DECAY * rate))


def longest_with_memory(rate: float) -> float:
    """The longest step that is stable on memories with this rate."""
    return stable_limit(EULER) / (_MEMORY_DECAY * rate) if rate else math.inf


# Schemes

_MOST_MOTIONS_FOR_WEAK2 = 4
"""The weak scheme evaluates the noise twice for each Brownian motion, so with more of them short steps cost less."""
_STABLE_WITH_RK4 = 2.7
_STABLE_WITH_EULER = 1.9
"""Just inside the stability intervals on the negative axis: 2.78 for RK4, and 2 for Euler's and Heun's methods."""


def scheme_for(system: System, asked: str | Scheme | None = None, *, step_given: bool = False) -> Scheme:
    """The scheme that was asked for, or else the one that reaches an error soonest. A given step gets Euler's."""
    if asked is not None:
        return asked if isinstance(asked, Scheme) else SCHEMES[choose("scheme", asked, SCHEMES)]
    if not system.random:
        return RK4
    return EULER if step_given else stochastic_scheme(system)


def stochastic_scheme(system: System) -> Scheme:
    """The fastest way to an error in expectations, among the schemes whose history is a line between nodes."""
    if count(system.brownians) <= _MOST_MOTIONS_FOR_WEAK2:
        return POSITIVE_WEAK2 if system.boundaries else WEAK2
    return POSITIVE_EULER if system.boundaries else EULER


def schemes_in_turn(system: System, scheme: Scheme) -> list[Scheme]:
    """For a run that costs less than its compilation: the next scheme is needed only if a path fails under the last.

    Where zero cannot be reached, most such runs never hold a flow back.
    """
    seldom_held_back = scheme in TRIALS and not any(boundary.attainable for boundary in system.boundaries)
    return [TRIALS[scheme], scheme] if seldom_held_back else [scheme]


def solver_for(system: System, asked: str | Scheme | None = None, *, fixed: bool = False) -> str | None:
    """The adaptive solver, or None if the run takes a fixed step. `fixed` says that the user's settings need one."""
    if fixed or system.random or system.diffuse is not None:
        if asked in SOLVERS:
            raise InputError(f"{asked} is adaptive. It goes with no noise, no dt, no diffusion and float64")
        return None
    return adaptive_solver() if asked is None else str(asked) if asked in SOLVERS else None


def adaptive_solver(*, stiff: bool = False) -> str:
    """The solver with which an adaptive solve starts."""
    return IMPLICIT if stiff else EXPLICIT


def stiff_solver(decay: float, step: float) -> str | None:
    """The solver to change to, if stability and not accuracy holds an explicit step back."""
    return IMPLICIT if decay * step > 1 else None


def stable_limit(scheme: Scheme) -> float:
    """The largest product of a decay rate and a step that is safely stable."""
    return _STABLE_WITH_RK4 if scheme.dense else _STABLE_WITH_EULER


# Simulations

_SHARE_AT_ORDER_1 = 0.01
_SHARE_AT_ORDER_2 = 0.1
"""The step as a share of the fastest time scale. Either makes a relative error of about a hundredth or less."""
_AGEING_ALLOWANCE = 5
"""Along an age axis the fastest rates are the grid's own, and need only be stable."""
_VARIANCE_WEIGHT = 3
"""Noise counts as a rate of this many times its variance, so that a step seldom moves a path by its own size."""
_FEWEST_STEPS = 10
_FEWEST_STEPS_IF_TIMED = 100
"""The horizon spans at least this many time scales. A rate that changes with time may do so quickly."""
_OUTPACED = 5
"""A step is chosen again if the paths prove this many times as fast as their start."""
_MOST_SHORTENING = 16
"""It is then divided by at most this."""


def simulation_share(scheme: Scheme, ages: bool) -> float:
    """The step of `simulate`, as a share of the fastest time scale."""
    return (_SHARE_AT_ORDER_1 if scheme.weak_order < 2 else _SHARE_AT_ORDER_2) * (_AGEING_ALLOWANCE if ages else 1)


def simulation_step(system: System, pace: Pace, times: np.ndarray, lags: np.ndarray, share: float) -> float:
    """A step that is `share` of the fastest time scale, and divides the saved times and the delays where it can.

    The first entry of the pace is that of the start.
    """
    variance = max(pace.variance[0], np.median(pace.variance))
    rate = max(pace.fastest[0], np.median(pace.fastest), _VARIANCE_WEIGHT * variance, NO_RATE)
    scales = _FEWEST_STEPS_IF_TIMED if system.timed else _FEWEST_STEPS
    dt = min(share / rate, share * (times[-1] or 1.0) / scales)
    longest_gaps = np.unique(np.diff(times, prepend=0).round(GAP_DECIMALS))[-3:]
    return aligned(rounded_down(dt), [*longest_gaps, *lags])


_MOST_STEPS_FOR_A_WINDOW = 200_000
"""A brief window shortens the step only until the run has this many."""
_LARGEST_REFINEMENT = 8
"""One pilot divides the step by at most this, since a large error says little of its own order."""
_WORK = 3e10
"""Refining stops once the run would take this many steps of single scalars."""
_ALWAYS_AFFORDABLE = 4
"""Whatever the work, the first step may be divided by this."""


def for_windows(
    dt: float, windows: Windows, share: float, horizon: float, most: float = _MOST_STEPS_FOR_A_WINDOW
) -> float:
    """The step, halved until it resolves the rates in every window, and lies twice in the shortest.

    A window that is one step at dt and at 2 dt alike would hide its error from a comparison of the two.
    """
    needed = np.minimum(share / np.maximum(windows.rates, NO_RATE), windows.lengths / 2).min(initial=dt)
    return dt / 2 ** max(0, math.ceil(math.log2(dt / max(needed, 2 * horizon / most)) - ON_GRID))


def shortest_affordable(dt: float, horizon: float, scalars: int) -> float:
    """How far a first step may be refined, in a run that advances this many scalars."""
    return min(dt / _ALWAYS_AFFORDABLE, horizon * scalars / _WORK)


def refined_step(dt: float, excess: float, order: float, shortest: float) -> float | None:
    """The next step, where the error of this one is `excess` times what it may be. None if there is to be none."""
    if excess <= 1 or dt < 2 * shortest * (1 - ON_GRID):
        return None
    halvings = math.ceil(math.log2(min(excess ** (1 / order), _LARGEST_REFINEMENT)))
    return dt / 2 ** min(halvings, math.floor(math.log2(dt / shortest) + ON_GRID))


def shortened_step(dt: float, decay: float, share: float, survived: bool) -> float | None:
    """A shorter step, if the paths met a decay too fast for this one. Where all failed, only instability counts."""
    if decay * dt < (_OUTPACED * share if survived else stable_limit(EULER)):
        return None
    return dt / min(_MOST_SHORTENING, 2 ** np.ceil(np.log2(decay * dt / share / 2)))


_SURVEY_SHARE_AT_ORDER_1 = 0.03
_SURVEY_SHARE_AT_ORDER_2 = 0.2
"""The step of a survey as a share of the fastest time scale. It is coarse, since only the paths' fates are read."""
MOST_SURVEY_STEPS = 20_000
"""A survey's horizon is cut to this many steps."""


def survey_steps(
    system: System,
    pace: Pace,
    windows: Windows,
    lags: np.ndarray,
    horizon: float,
    saves: int,
    fineness: float,
    exact_horizon: bool,
) -> tuple[Scheme, np.ndarray, float]:
    """The scheme, the saved times and the step for the full model's paths beside an exponent.

    The step divides the saved times twice over, so that they suit a doubled step too. Unless the horizon is `exact`, it
    is cut to bound the cost.
    """
    scheme = scheme_for(system)
    share = fineness * (_SURVEY_SHARE_AT_ORDER_1 if scheme.weak_order < 2 else _SURVEY_SHARE_AT_ORDER_2)
    dt = simulation_step(system, pace, np.array([horizon / saves, horizon]), lags, share)
    dt = for_windows(dt, windows, share, horizon, _MOST_STEPS_FOR_A_WINDOW / 2)
    times = np.linspace(0, horizon if exact_horizon else min(horizon, MOST_SURVEY_STEPS * dt / fineness), saves + 1)
    return scheme, times, dividing(times[1], 2 * dt) / 2


_FRONT_SHARE = 0.3
"""The step of a front, as a share of the fastest time scale."""


def front_step(rate: float, interval: float) -> float:
    """The step with which a front is followed. It divides the interval between saved times."""
    return interval / np.ceil(interval * rate / _FRONT_SHARE)


# Claims. Each point has its own step, and all share one program.

CLAIM_RING = 1024
"""The steps of history that the program has room for."""
_CLAIM_RING_SPARE = 8
_CLAIM_SHARE = 0.25
"""The coarsest step, as a share of the fastest time scale."""
_FEWEST_CLAIM_STEPS = 500
_CLAIM_DIVISORS = (1, 4, 8, 16)
"""For each fineness, what the step is divided by."""
_CLAIM_TOLERANCES = (1e-6, 1e-7, 1e-9, 1e-10)
_CLAIM_ATTEMPTS = (8000, 30_000, 60_000, 120_000)
"""For each fineness, the tolerance of an adaptive solve, and the most steps that it may try."""
_PATIENCE = 8
"""A patient solve may try this many times as many."""


def claim_rate(paces: Sequence[Pace]) -> np.ndarray:
    """For each point, the fastest rate at any of some states."""
    return np.max([pace.fastest + _VARIANCE_WEIGHT * pace.variance for pace in paces], axis=0)


def claim_steps(rate: np.ndarray, horizon: np.ndarray, longest_lag: np.ndarray) -> np.ndarray:
    """(finenesses, points) The steps. Even at the finest, the longest delay fits the ring."""
    fitting_the_ring = longest_lag * _CLAIM_DIVISORS[-1] / (CLAIM_RING - _CLAIM_RING_SPARE)
    coarsest = np.maximum(np.minimum(_CLAIM_SHARE / rate, horizon / _FEWEST_CLAIM_STEPS), fitting_the_ring)
    return coarsest / np.array(_CLAIM_DIVISORS)[:, None]


def claim_tolerance(fineness: int, patient: bool) -> tuple[float, int]:
    """The tolerance of an adaptive solve, and the most steps that it may try."""
    return _CLAIM_TOLERANCES[fineness], _CLAIM_ATTEMPTS[fineness] * (_PATIENCE if patient else 1)


# Fits

_FIT_SHARE = 0.25
"""The first step of a fit, as a share of the fastest time scale."""
_MOST_FIT_STEPS = 50_000
_FEWEST_FIT_STEPS = 64
_STEPS_A_DELAY = 4
_MOST_STEPS_A_ROW_FOR_A_DELAY = 8
"""A delay far shorter than the rows' spacing is read within the step, and does not shorten it further."""
_FIT_DELAY_MARGIN = 3
"""A delay shorter than this many steps may come to lie within one."""
_FIT_TOLERANCE = 1e-9
"""The rtol of an adaptive fit at its usual step."""
_SPARE_FIT_ATTEMPTS = 2000


def fit_step(pace: Pace, times: np.ndarray, lags: np.ndarray, asked: float | None) -> float:
    """The step asked for, or one that resolves the rates, the delays and the rows, and divides their spacing."""
    spacing = np.median(np.diff(times, prepend=0)[int(times[0] == 0) :])
    for_rates = _FIT_SHARE / max(pace.fastest[0], np.median(pace.fastest), NO_RATE)
    for_delays = np.maximum(lags / _STEPS_A_DELAY, spacing / _MOST_STEPS_A_ROW_FOR_A_DELAY)
    step = asked or min(for_rates, spacing / 2, times[-1] / _FEWEST_FIT_STEPS, *for_delays)
    if times[-1] / step > _MOST_FIT_STEPS:
        raise InputError(
            f"the data end at t = {times[-1]:g}, which is more than {_MOST_FIT_STEPS:,} steps of {step:.3g}. Times are "
            "used as they are, from t = 0: check their origin and unit against the model's rates, or raise --dt"
        )
    return asked or aligned(step, [spacing])


def finer_fit_step(dt: float, excess: float) -> float:
    """The next step, where the error of this one is `excess` times what it may be. It aims at half of that."""
    return dt / np.clip(np.ceil((2 * excess) ** (1 / RK4.weak_order)), 2, 4)


def adaptive_fit(multiple: Any, fixed_steps: int, rows: int) -> tuple[Any, int]:
    """The tolerance that stands for a `multiple` of the step in an adaptive fit, and the most steps to try."""
    return _FIT_TOLERANCE * multiple**RK4.weak_order, _SPARE_FIT_ATTEMPTS + rows + 4 * fixed_steps


def filter_step(dt: float, asked: float | None) -> float:
    """The step of a particle filter, whose scheme has a lower order than the fit without noise that took `dt`."""
    return asked or dt / 2


def fit_overlaps(lags: np.ndarray, dt: float) -> bool:
    """Whether a fit must allow for a delay shorter than its step, as it moves the delay and doubles the step."""
    return bool((lags < _FIT_DELAY_MARGIN * dt).any())


# Adaptive solves

_ADAPTIVE_STEPS = 10
_ADAPTIVE_STEPS_IF_TIMED = 1000
_BOUNDED_STEPS_IF_TIMED = 200
_CLAIM_ADAPTIVE_STEPS = 100
"""The fewest steps to the horizon. The error control cannot see a change in the rates that a step passes over."""
_MOST_STEPS_FOR_A_DELAY = 20_000
"""Steps stay below the shortest delay, unless that would take more than this many."""


def longest_adaptive_step(system: System, horizon: float, *, bounded: bool = False) -> float:
    """Short enough not to pass over a brief change in the rates. A solve with a `bounded` number of steps has fewer."""
    if not system.timed:
        return horizon / _ADAPTIVE_STEPS
    return horizon / (_BOUNDED_STEPS_IF_TIMED if bounded else _ADAPTIVE_STEPS_IF_TIMED)


def longest_claim_steps(horizons: np.ndarray) -> np.ndarray:
    """The same for the points of a claim."""
    return horizons / _CLAIM_ADAPTIVE_STEPS


def adaptive_overlaps(lags: np.ndarray, horizon: float) -> bool:
    """Whether steps may pass over a delay, because staying below the shortest would take too many."""
    return bool((lags[lags > 0] < horizon / _MOST_STEPS_FOR_A_DELAY).any())


def bounded_solve_overlaps(lags: np.ndarray, horizon: float, attempts: int) -> bool:
    """The same for a solve with so many attempts, where the (sets, lags) lags may lie anywhere between those given.

    Staying below the shortest may take half of the attempts.
    """
    return bool(((lags.min(axis=0) < 2 * horizon / attempts) & (lags.max(axis=0) > 0)).any())
