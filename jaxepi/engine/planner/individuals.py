"""Chooses between exact events and leaps, and the step that exact events need."""

import math

import numpy as np

from jaxepi.engine.drivers.driver import Driver
from jaxepi.engine.planner.round_steps import GAP_DECIMALS, aligned
from jaxepi.engine.planner.steps import longest_with_memory
from jaxepi.engine.schemes import COUNTING_SCHEMES, EXACT, LEAP, Scheme
from jaxepi.engine.system import System
from jaxepi.errors import InputError

LEAP_SHARE = 0.1
"""The first step, as a share of the fastest time scale."""
LEAP_COST = 8
"""A leap takes about this many times as long as a step of the diffusion."""
_EVENTS_A_LEAP = 12
"""For each flow, a leap costs about as much as three exact events, and its step is usually cut to a quarter."""
_CHEAP_EVENTS = 5e8
"""So many events of single scalars, over all paths, take a few seconds. Up to that, exactness is worth the wait."""
_EVENTS_A_STEP = 1e6
"""A step of exact events is expected to hold no more, so that a path far above that has exploded."""


def scheme_named(asked: str | Scheme | None) -> Scheme | None:
    """The scheme that the user asked for, if any."""
    if isinstance(asked, Scheme) and asked.counts is not None:
        return asked
    if asked is not None and asked not in COUNTING_SCHEMES:
        raise InputError(f"individuals take the scheme exact or leap, and not {getattr(asked, 'name', asked)}")
    return None if asked is None else COUNTING_SCHEMES[str(asked)]


def is_driven(system: System) -> bool:
    """Whether a rate can change between events. If not, exact events are exact at any step."""
    by_chance = any(type(driver) is not Driver for driver in system.drivers)
    return system.timed or system.keeps_history or bool(system.memories) or by_chance


def has_step_error(system: System, scheme: Scheme) -> bool:
    """Whether the law of a run depends on its step."""
    return scheme is not EXACT or is_driven(system)


def scheme_for(system: System, events: float, leaps: float, paths: int) -> Scheme:
    """For paths that are expected to have this many events, or else would first take this many leaps."""
    cells = math.prod(system.shapes[0])
    cheap = events * paths * cells <= _CHEAP_EVENTS
    return EXACT if cheap or events <= _EVENTS_A_LEAP * len(system.flows) * leaps else LEAP


def check_step(dt: float, memory: float) -> None:
    """Refuses a step at which a memory with this rate would swing, since rates that read it are kept above zero."""
    if dt > (longest := longest_with_memory(memory)):
        raise InputError(f"a step of {dt:g} cannot follow the distributed delays. Lower dt to {longest / 2:.2g}")


def step_between_stops(times: np.ndarray, events: float) -> float:
    """The step of exact events that nothing drives. The paths wait for each other at its end, so it is long."""
    horizon = times[-1] or 1.0
    gaps = np.diff(times, prepend=0)
    longest = min(horizon / max(1, int(np.count_nonzero(gaps))), horizon * _EVENTS_A_STEP / max(events, 1))
    return aligned(longest * (1 + np.finfo(float).eps ** 0.5), np.unique(gaps.round(GAP_DECIMALS))[-3:])
