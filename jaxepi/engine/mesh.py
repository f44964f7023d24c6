"""The steps of a run: the grid of multiples of dt, with one more node at each event."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.engine.events import event_count, find_events, pulse_counts
from jaxepi.engine.noise import Normals, fast_normals
from jaxepi.engine.schemes import Scheme
from jaxepi.errors import InputError
from jaxepi.model.system import Array, System, Values

MOST_STEPS = 2**31 - 2**20
MOST_EVENTS = 2_000_000
_KINK_LEVELS = 3
"""A jump is a jump of the third derivative three delays later, and after that no longer harms order 4."""


@dataclass(frozen=True)
class Plan:
    """What a program is compiled for. Runs that share a plan differ only in numbers.

    Attributes:
        scheme: How a step is taken.
        ring: How many steps of the past are kept.
        pulses: How many firings of each pulse the mesh holds.
        overlap: Whether a delay may be shorter than the step.
        dtype: The precision of the state. Time and totals always have the widest that JAX allows.
        normals: The source of noise.
    """

    scheme: Scheme
    ring: int
    pulses: tuple[int, ...]
    overlap: bool
    dtype: str = "float64"
    normals: Normals = fast_normals

    @property
    def levels(self) -> int:
        """How many delays a kink is followed through."""
        return _KINK_LEVELS if self.scheme.dense else 0


def make_plan(system: System, scheme: Scheme, runs: Sequence[tuple[Values, float, float]]) -> Plan:
    """A plan that serves every one of `runs`, each given as (values, dt, until)."""
    delays = np.array([[float(delay) / dt for delay in system.delays(values)] for values, dt, _ in runs])
    counts = np.max([pulse_counts(system.schedules(values), until + dt) for values, dt, until in runs], axis=0)
    return plan_for(system, scheme, delays, tuple(map(int, counts)), max(until / dt for _, dt, until in runs))


def plan_for(system: System, scheme: Scheme, delays: np.ndarray, pulses: tuple[int, ...], steps: float) -> Plan:
    """A plan for delays of these numbers of steps, with a last axis over the system's delays."""
    if scheme.dense and system.brownians:
        raise InputError(f"the scheme {scheme.name} cannot take noise. Choose another, or switch the noise off")
    if steps > MOST_STEPS:
        raise InputError(f"the run needs {steps:.3g} steps, and the limit is {MOST_STEPS:.3g}. Raise dt or lower until")
    events = check_events(delays.shape[-1], pulses, _KINK_LEVELS if scheme.dense else 0)
    reach = min(delays.max(initial=0), steps) + events if scheme.dense else delays.max(initial=0)
    # Sizes are rounded up, so that a nearby delay needs no new program.
    unit = 2 ** max(3, int(reach).bit_length() - 2)
    ring = unit * math.ceil((reach + 3) / unit) if system.reads else 0
    return Plan(scheme, ring, pulses, overlap=bool(delays.min(initial=1) < 1))


def check_events(delays: int, pulses: Sequence[int], levels: int) -> int:
    """The number of events in a run, if that is within the limit."""
    events = event_count(delays, pulses, levels)
    if events > MOST_EVENTS:
        raise InputError(f"the run has {events:,} pulses and kinks, and the limit is {MOST_EVENTS:,}. Lower until")
    return events


class Mesh:
    """Numbers the nodes of a run. Step n runs from node n to node n + 1, and may have no length.

    Nothing here grows with the number of steps, and nothing depends on the times that are saved. What gives an index
    has no derivative, and saying so early spares JAX the tracing of one.
    """

    def __init__(self, system: System, plan: Plan, values: Values, dt: Array) -> None:
        self.dt = jnp.asarray(dt, float)
        self.delays = jnp.array(system.delays(values), float)
        self.size = event_count(len(self.delays), plan.pulses, plan.levels)
        if self.size:
            self.events = find_events(system, values, plan.pulses, plan.levels)
            self.nodes = self.grid_below(self.events.times) + 1 + jnp.arange(self.size)

    def slack(self, time: Array) -> Array:
        """A time too short to matter, and longer than the rounding at `time`."""
        return jnp.maximum(1e-9 * self.dt, 4 * jnp.finfo(self.dt.dtype).eps * jnp.abs(lax.stop_gradient(time)))

    def grid_below(self, time: Array) -> Array:
        """The last multiple of dt at or before `time`, as an index."""
        time = lax.stop_gradient(time)
        return jnp.clip(jnp.floor((time + self.slack(time)) / self.dt), -MOST_STEPS, MOST_STEPS).astype(int)

    def passed(self, node: Array) -> Array:
        """How many events lie at or before a node."""
        return at_most(self.nodes, node) if self.size else jnp.zeros_like(node)

    def time(self, node: Array) -> Array:
        """The time of a node."""
        if not self.size:
            return node * self.dt
        passed = self.passed(node)
        last = self.events.times.take(passed - 1, mode="clip")
        return jnp.where(self._is_event(node, passed), last, (node - passed) * self.dt)

    def fires(self, node: Array) -> Array:
        """Which pulses fire on reaching a node."""
        passed = self.passed(node)
        return self.events.fires[passed - 1] & self._is_event(node, passed)

    def step_at(self, time: Array) -> Array:
        """The step that holds `time`. At a pulse, it is the step after."""
        below = self.grid_below(time)
        return below + at_most(self.events.times, time + self.slack(time)) if self.size else below

    def fraction(self, step: Array, time: Array) -> Array:
        """How far through a step `time` lies."""
        start = self.time(step)
        length = self.time(step + 1) - start
        real = length > self.slack(start)
        return jnp.where(real, (time - start) / jnp.where(real, length, 1), 0)

    def _is_event(self, node: Array, passed: Array) -> Array:
        return (passed > 0) & (self.nodes.take(passed - 1, mode="clip") == node)


def at_most(ordered: Array, value: Array) -> Array:
    """How many of some ordered numbers are at most `value`. A few are compared without a loop."""
    ordered, value = lax.stop_gradient((ordered, value))
    return jnp.searchsorted(ordered, value, side="right", method="compare_all" if len(ordered) <= 64 else "scan")
