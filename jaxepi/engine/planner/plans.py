"""Sizes the mesh, the history and the tiles of a run whose step is known, and refuses what cannot fit."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxepi.engine.arrays import count
from jaxepi.engine.delays.pieces import row_length
from jaxepi.engine.drivers.normals import MOST_STEPS_OF_EVENTS
from jaxepi.engine.layout import NARROWEST, Layout, Spacing, Tiling, power_above, power_below
from jaxepi.engine.loops import adaptive
from jaxepi.engine.loops.events import Capacity, event_count, pulse_counts
from jaxepi.engine.loops.mesh import MOST_STEPS, ON_GRID
from jaxepi.engine.loops.plan import Cadence, Plan, kink_levels
from jaxepi.engine.planner.calendar import MOST_EVENTS, switch_times
from jaxepi.engine.planner.limits import check_ensemble, check_memory
from jaxepi.engine.schemes import TRIALS, Counts, Scheme
from jaxepi.engine.system import System
from jaxepi.engine.values import Values
from jaxepi.errors import InputError

_RING_SPARE = 2
"""Beyond the delay itself, a read needs the slot on its far side and the slot that is being written."""
_SMALLEST_RING_UNIT = 3
"""Rings are multiples of 2 to this power, and of a quarter of their size, so nearby delays share a program."""
_STEP_ROUNDING = 1e-6
"""A delay or a horizon that falls short of a whole number of steps by this share of one is taken to reach it."""
_BYTES_A_SCALAR = 16
"""A double, and the copy that the compiler may make of it."""
_WORKING_STATES = 16
"""The stages and intermediate results of a step, counted in states."""
_DERIVATIVE_WEIGHT = 3
"""A step with its derivative has about this many times the operations."""
_HOLDING_BACK_WEIGHT = 24
"""Holding flows back counts as this many evaluations. Each of its passes reads the last many times, so the time and the
memory to compile it grow exponentially with the steps in a turn."""
_FIRING_WEIGHT = 1
"""A clock's pulses are evaluated before the step and after it, and touch far fewer arrays than the drift."""
_COUNTING_BLOCK = 8
"""The most steps of whole individuals in a block."""
_COUNTING_WEIGHT = 1000
"""Such a step counts as more evaluations than any turn may hold."""
_FIRST_ADAPTIVE_RING = 4096
"""The past steps that an adaptive solve keeps at first."""
_MOST_ROUNDED = 2**16
"""More events than this are not rounded up, which could take a run over the limit."""
_SPARE_SWITCHES = 2
"""Each parameter that moves a switch may bring this many into the run from beyond its end, as a window does."""


class Run(NamedTuple):
    """One of the runs that a plan must serve."""

    values: Values
    dt: float
    until: float


def make_plan(
    system: System, scheme: Scheme, runs: Sequence[Run], layout: Layout, spacing: Spacing, *, rounded: bool = False
) -> Plan:
    """A plan that serves every one of `runs`.

    If `rounded`, its capacity is `rounded_up`.
    """
    if scheme.dense and system.random:
        raise InputError(f"the scheme {scheme.name} cannot take noise. Choose another, or switch the noise off")
    steps = max(run.until / run.dt for run in runs)
    if steps > (most := MOST_STEPS_OF_EVENTS if scheme.counts else MOST_STEPS):
        raise InputError(f"the run needs {steps:.3g} steps, and the limit is {most:.3g}. Raise dt or lower until")
    for run, driver in itertools.product(runs, system.chances):
        if run.dt > (longest := float(driver.longest_step(run.values))):
            raise InputError(f"{driver.name} fires too often for a step of {run.dt:g}. Lower dt to {longest / 5:.2g}")
    lags = np.array([[float(lag) / run.dt for lag in system.lags(run.values)] for run in runs])
    capacity = capacity_for(system, [(run.values, run.until + run.dt) for run in runs])
    capacity = rounded_up(capacity) if rounded else capacity
    events = _checked_events(lags.shape[-1], capacity, kink_levels(scheme, lags.shape[-1]))
    reach = min(lags.max(initial=0), steps) + events if scheme.dense else lags.max(initial=0)
    unit = 2 ** max(_SMALLEST_RING_UNIT, int(reach).bit_length() - 2)
    ring = unit * math.ceil((reach + _RING_SPARE + 1) / unit) if system.keeps_history else 0
    # An event adds a step, and a spacing counts the steps of one length.
    even = spacing.even and not events and len({run.dt for run in runs}) == 1
    cadence = _cadence(system, scheme, layout, spacing._replace(even=even))
    shortest = lags.min(initial=math.inf)
    reads_own_turn = cadence.turn is None or shortest < cadence.turn + _RING_SPARE
    return Plan(scheme, cadence, ring, capacity, overlap=bool(shortest < 1), reads_own_turn=bool(reads_own_turn))


def open_plan(system: System, scheme: Scheme, ring: int, capacity: Capacity, layout: Layout, spacing: Spacing) -> Plan:
    """A plan for any delay from zero to `ring` steps, where the steps are chosen to fit it."""
    return Plan(
        scheme, _cadence(system, scheme, layout, spacing), ring if system.keeps_history else 0, capacity, overlap=True
    )


def with_history(system: System, plan: Plan, ring: int, overlap: bool = False) -> Plan:
    """The plan for values that will move. Delays may go from one step, or with `overlap` from zero, up to `ring`."""
    capacity = with_spare_switches(system, plan.capacity)
    return replace(plan, ring=ring, capacity=capacity, overlap=overlap, reads_own_turn=True)


def with_spare_switches(system: System, capacity: Capacity) -> Capacity:
    """The capacity for values that will move."""
    movers = system.timing.movers if system.timing and capacity.switches else ()
    return capacity._replace(switches=capacity.switches + _SPARE_SWITCHES * len(movers))


def _cadence(system: System, scheme: Scheme, layout: Layout, spacing: Spacing) -> Cadence:
    """A scheme evaluates the drift once for each order, and beyond Euler's the noise three more times a motion."""
    if scheme.counts is not None:
        # Such a step is large, and gains nothing from being written out beside another.
        blocks = math.ceil(spacing.gap / _COUNTING_BLOCK)
        short = spacing._replace(stops=spacing.stops * blocks, gap=math.ceil(spacing.gap / blocks), even=False)
        cadence = layout.cadence(short, _COUNTING_WEIGHT)
        return replace(cadence, turn=cadence.turn and 1)
    motions = len(system.brownians)
    of_noise = min(motions, 1) + (3 * motions if scheme.strong_order >= 1 else 0)
    holding_back = _HOLDING_BACK_WEIGHT if scheme in TRIALS and system.boundaries else 0
    weight = (
        max(1, math.ceil(scheme.weak_order)) + of_noise + holding_back + _FIRING_WEIGHT * len(system.shocks)
    ) * len(system.shapes)
    return layout.cadence(spacing, weight * (_DERIVATIVE_WEIGHT if spacing.differentiated else 1))


def spacing_of(times: np.ndarray, dt: float) -> Spacing:
    """The spacing of stops at these times."""
    gaps = np.diff(times, prepend=0) if len(times) == 1 else np.diff(times)
    gap = max(1, math.ceil(np.median(gaps) / dt - ON_GRID))
    off_the_gaps = np.abs(times / dt - gap * np.round(times / (gap * dt)))
    return Spacing(len(times), gap, even=bool((off_the_gaps < ON_GRID / 2).all()))


def steps_to(time: float, dt: float) -> int:
    """How many steps of length dt reach beyond a time."""
    return math.floor(time / dt + _STEP_ROUNDING) + 1


def inside_steps(times: np.ndarray, scheme: Scheme, dt: float) -> bool:
    """Whether any of these times may fall inside a step."""
    steps = times / dt
    return scheme.dense or bool(np.any(np.abs(steps - np.round(steps)) > ON_GRID))


def capacity_for(system: System, runs: Sequence[tuple[Values, float]], landmarks: bool = False) -> Capacity:
    """The pulses and switches that cover all these runs, each given as (values, until)."""
    pulses = np.max([pulse_counts(system.schedules(values), until) for values, until in runs], axis=0)
    switches = 0
    if system.has_switches(landmarks):
        # A switch at t = 0 is no event, and with room for one the first step still reads its own side of it.
        switches = max(1, *(len(switch_times(system, *run, landmarks=landmarks)) for run in runs))
    return Capacity(tuple(map(int, pulses)), switches)


def rounded_up(capacity: Capacity) -> Capacity:
    """Room for a power of two of each kind of event, so that other horizons share the program."""

    def padded(number: int) -> int:
        return number if number > _MOST_ROUNDED else power_above(number)

    return Capacity(tuple(map(padded, capacity.pulses)), capacity.switches and padded(capacity.switches))


def _checked_events(lags: int, capacity: Capacity, levels: int) -> int:
    events = event_count(lags, capacity, levels)
    if events > MOST_EVENTS:
        raise InputError(
            f"the run has {events:,} pulses, switches and kinks, and the limit is {MOST_EVENTS:,}. Lower until"
        )
    return events


def adaptive_integrator(
    system: System, solver: str, capacity: Capacity, ring: int = _FIRST_ADAPTIVE_RING, overlap: bool = False
) -> adaptive.Integrator:
    """The integrator of a system. Its switches include the landmarks, and without delays it keeps no past."""
    lags = sum(delay.points for delay in system.delays)
    _checked_events(lags, capacity, adaptive.kink_levels(lags))
    return adaptive.Integrator(system, solver, ring if system.reads else _RING_SPARE, capacity, overlap)


def solve_bytes(integrator: adaptive.Integrator, times: int) -> int:
    """The memory of one adaptive solve: its history, its work, and its saved states."""
    system = integrator.system
    history = integrator.ring * row_length(count(tuple(system.shapes[v] for v in system.delayed)))
    return _BYTES_A_SCALAR * (history + (_WORKING_STATES + times) * system.size)


def path_bytes(system: System, plan: Plan, times: int) -> int:
    """The memory of one path: its history, its normals, its work, and its saved states before and after summarising."""
    history = plan.ring * count(tuple(system.shapes[v] for v in system.delayed)) * (4 if plan.scheme.dense else 1)
    normals = plan.cadence.block * plan.cadence.leg * count(tuple(driver.shape for driver in system.drivers))
    return _BYTES_A_SCALAR * (history + normals + 2 * times * count(system.shown) + _WORKING_STATES * system.size)


def tiling_for(system: System, plan: Plan, layout: Layout, paths: int, times: int, kept: int) -> Tiling:
    """Tiles that suit the devices and fit their memory, and are no wider than the paths need."""
    check_ensemble(paths)
    each = path_bytes(system, plan, times)
    if 2 * each > layout.memory:
        raise InputError(
            f"one path needs {each / 1e9:.3g} GB for its history and saved times. Raise dt, or save fewer times"
        )
    widest = power_below(min(layout.widest_tile(system.size), layout.memory // each))
    needed = power_above(max(NARROWEST, paths / len(layout.devices)))
    return layout.tiling(min(widest, needed) if system.random and plan.scheme.counts is not Counts.MEANS else 1, kept)


def gradient_width(system: System, plan: Plan, layout: Layout, times: int, steps: int) -> int:
    """The most paths in a tile whose backward pass keeps about √steps copies of its state and its history."""
    each = path_bytes(system, plan, times) + math.isqrt(steps) * path_bytes(system, plan, 0)
    return max(2, min(layout.gradient_paths, max(NARROWEST, power_below(layout.memory // each))))


def rows_a_call(system: System, plan: Plan, layout: Layout, rows: int, width: int, times: int = 0) -> int:
    """How many of `rows` independent tiles, each of `width` paths, a device takes in one call."""
    each = width * path_bytes(system, plan, times)
    check_memory(each, f"the history and the states of {width:,} paths", "Raise --dt", layout.whole_memory)
    return layout.rows_a_call(rows, each, width * system.size)


def serves(system: System, plan: Plan, values: Values, dt: ArrayLike, until: float) -> Array:
    """Inside a traced function: whether a plan has room for the delays, the pulses and the switches of these values."""
    lags = jnp.array(system.lags(values), float)
    valid = foresees(system, plan.capacity, values, until)
    for driver in system.chances:
        valid &= dt <= driver.longest_step(values)
    if system.keeps_history:
        events = event_count(len(lags), plan.capacity, kink_levels(plan.scheme, len(lags)))
        reach = jnp.minimum(lags, until) / dt + events if plan.scheme.dense else lags / dt
        valid &= ((reach <= plan.ring - _RING_SPARE) & (plan.overlap | (lags / dt >= 1 - _STEP_ROUNDING))).all()
    return valid


def foresees(system: System, capacity: Capacity, values: Values, until: float, landmarks: bool = False) -> Array:
    """Inside a traced function: whether no delay is negative, and the capacity covers the run."""
    valid = (jnp.array(system.lags(values), float) >= 0).all()
    for (times, every), number in zip(system.schedules(values), capacity.pulses, strict=True):
        valid &= every is None or times[0] + number * every > until
    if system.timing is not None and capacity.switches:
        valid &= system.timing.switches(values, capacity.switches + 1, landmarks)[-1] >= until
    return valid
