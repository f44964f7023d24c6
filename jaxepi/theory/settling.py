"""Runs a model without infection towards its attractor. Newton's method then only polishes what the start leads to."""

from collections.abc import Iterator

import numpy as np

from jaxepi.engine.loops.events import Capacity
from jaxepi.engine.planner import plans, steps
from jaxepi.engine.runs.batches import Batch, solve_sets
from jaxepi.engine.values import Sets
from jaxepi.theory.conservation import sample_states
from jaxepi.theory.local import Local, scale_of, starting_from

_GAMMA = 1 + np.sqrt(0.5)
"""With this, the Rosenbrock method ROS2 is L-stable and never takes a decaying variable below zero."""
_TOLERANCE = 3e-3
"""A step's error, as a share of each variable. It is loose, since the run need only end in the right basin."""
_FLOOR = 1e-9
"""The absolute tolerance, as a share of the largest that the variable has been."""
_SAFETY = 0.8
"""The next step is this share of the one that would just meet the tolerance, so that few are rejected."""
_STEP_FACTORS = (0.2, 5)
"""It lies between these multiples of the last."""
_FIRST_STEP = 0.01
"""As a share of the fastest time scale."""
_GROWTH_A_STEP = 0.25
"""An implicit step would damp a mode that grows, and so come to rest on a saddle. Its exponent is held below this."""
_AT_REST = 1e10
"""A step of this many of the fastest time scale is one of Newton's."""
_MOST_STEPS = 1000
"""A run that has not come to rest by then is taken where it is, as one that oscillates must be."""

PHASES = np.linspace(0, 1, 257)
"""Where a late period is sampled."""
_PERIODS_A_ROUND = 32
_ROUNDS = 16
"""A periodic model is run in rounds of so many periods, until it is near an orbit or the rounds are used up."""
_RUN_TOLERANCE = 1e-6
_ATTEMPTS_A_ROUND = 200_000
"""The tolerance and the most steps of the adaptive solver. A run need only find the basin, so it can be rough."""
_DELAYS_TO_COMMIT = 40
"""After this many of the longest delay, and of the slowest time scale, a run is within the basin of its attractor."""
_MOST_DELAYS = 2000
"""No adaptive step is longer than a delay, so a run spans at most this many."""
_NO_RATE = 1e-9
"""An eigenvalue below this share of the largest is a rounded zero."""
_SWITCHES = 16
"""The switches that such a run has room for."""


def past_the_delays(local: Local, sets: Sets, start: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Each start, or where the `free` scalars read their own past, the mean of a late stretch of the true run from it.

    The history and the delays can decide which attractor a start leads to, and `run_to_rest` knows neither.
    """
    if not local.delay_count or local.system.timed or local.declared.pulses or local.system.diffuse is not None:
        return start
    anywhere = sample_states(local, start, free, 1)[:, 0]
    slopes = np.nan_to_num(local.by_delay(local.drift(sets, 0.0, local.steady(anywhere)).jacobian))
    slopes = slopes[..., free, :][..., free]
    delays = (local.delays(sets) * slopes[:, 1:].any(axis=(2, 3))).max(axis=1)
    delays = np.minimum(delays, local.lengths(sets).spans.max(axis=1))
    if not len(rows := np.flatnonzero(delays)):
        return start
    rates = np.abs(np.linalg.eigvals(slopes[rows, 0]))
    slowest = np.where(rates > _NO_RATE * rates.max(axis=1, keepdims=True), rates, np.inf).min(axis=1)
    horizons = np.minimum(_DELAYS_TO_COMMIT * (delays[rows] + 1 / slowest), _MOST_DELAYS * delays[rows])
    system = local.equations.without_past_infection.stepped.system(noise=False)
    capacity = Capacity((), _SWITCHES * (system.timing is not None))
    integrator = plans.adaptive_integrator(system, steps.adaptive_solver(), capacity)
    values = Sets.joined([starting_from(local, sets.take([row]), start[row]) for row in rows])
    batch = Batch(values, horizons[:, None] * (1 + PHASES) / 2, steps.longest_claim_steps(horizons))
    means = solve_sets(integrator, batch, _RUN_TOLERANCE, _ATTEMPTS_A_ROUND, None).states.mean(axis=1)
    later = start.copy()
    later[rows] = np.where(np.isfinite(means).all(axis=1, keepdims=True) & free, means, start[rows])
    return later


def run_to_rest(local: Local, sets: Sets, start: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Where the `free` scalars go from each start, by ROS2 (Verwer and others, 1999). Delays are taken as zero.

    The method is implicit, so it crosses time scales that lie far apart in a few hundred steps.
    """
    states = start.copy()
    peak = np.abs(start[:, free])
    h = np.full(len(sets), np.nan)
    running = np.arange(len(sets))
    for _ in range(_MOST_STEPS):
        drift = local.drift(sets.take(running), 0.0, local.steady(states[running]))
        change = drift.value[:, free]
        slope = local.summed(drift.jacobian)[:, free][..., free]
        present = (states[running][:, free] != 0) | (change != 0)
        slope = slope * present[:, None] * present[..., None]
        moving = np.isfinite(change).all(axis=1) & np.isfinite(slope).all(axis=(1, 2)) & change.any(axis=1)
        running = running[moving]
        change = change[moving]
        slope = slope[moving]
        if not len(running):
            break
        here = states[running][:, free]
        roots = np.linalg.eigvals(slope)
        rate = np.maximum(np.abs(roots).max(axis=1), np.abs(change).max(axis=1) / scale_of(here)[:, 0])
        step = np.where(np.isnan(h[running]), _FIRST_STEP / rate, h[running])
        step = np.minimum(step, _GROWTH_A_STEP / np.maximum(roots.real.max(axis=1), rate / _AT_REST**2))
        there, error = _ros2(local, sets.take(running), states[running], free, change, slope, step)
        # A variable that starts from zero has no size of its own yet.
        floor = _FLOOR * np.where(peak[running] > 0, peak[running], scale_of(here))
        scaled_error = np.abs(error) / (_TOLERANCE * np.maximum(np.abs(here), np.abs(there)) + floor)
        scaled_error = np.nan_to_num(scaled_error.max(axis=1), nan=np.inf)
        taken = running[scaled_error <= 1]
        states[np.ix_(taken, free)] = there[scaled_error <= 1]
        peak[taken] = np.maximum(peak[taken], np.abs(there[scaled_error <= 1]))
        h[running] = step * np.clip(_SAFETY / np.sqrt(scaled_error), *_STEP_FACTORS)
        running = running[step * rate < _AT_REST]
    return states


def _ros2(
    local: Local, sets: Sets, x: np.ndarray, free: np.ndarray, change: np.ndarray, slope: np.ndarray, h: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The free scalars after a step of ROS2, and their distance from a step of order 1.

    With W = I − _GAMMA h J, the stages are W k₁ = h f(x) and W k₂ = h f(x + k₁) − 2 k₁.
    The step ends at x + 3/2 k₁ + 1/2 k₂.
    """
    inverse = np.linalg.inv(np.eye(slope.shape[-1]) - _GAMMA * h[:, None, None] * slope)
    first = h[:, None] * np.einsum("bij,bj->bi", inverse, change)
    ahead = x.copy()
    ahead[:, free] += first
    later = local.change(sets, 0.0, local.steady(ahead))[0][:, free]
    second = np.einsum("bij,bj->bi", inverse, h[:, None] * later - 2 * first)
    return x[:, free] + 1.5 * first + 0.5 * second, (first + second) / 2


def late_periods(local: Local, sets: Sets, start: np.ndarray, period: float) -> Iterator[np.ndarray]:
    """(PHASES, n) Ever later periods of the run from one start, for as long as the solver gets there."""
    values = sets.values(0)
    before_pulses = max((float(times[0]) for times, _ in local.system.schedules(values)), default=0)
    times = period * (before_pulses // period + _PERIODS_A_ROUND + PHASES)
    longest = np.array([steps.longest_adaptive_step(local.system, times[-1])])
    # Only the first round starts from the declared history.
    for equations in (local.equations.without_past_infection, *[local.equations.without_history] * (_ROUNDS - 1)):
        system = equations.stepped.system(noise=False)
        capacity = plans.rounded_up(plans.capacity_for(system, [(values, times[-1])], landmarks=True))
        integrator = plans.adaptive_integrator(system, steps.adaptive_solver(), capacity)
        batch = Batch(starting_from(local, sets, start), times[None], longest)
        (states,) = solve_sets(integrator, batch, _RUN_TOLERANCE, _ATTEMPTS_A_ROUND, 1).states
        if not np.isfinite(states).all():
            return
        yield states
        start = states[-1]
