"""The steps of a run: the grid of multiples of dt, with one more node at each event."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxepi.engine.loops.events import event_count, find_events
from jaxepi.engine.loops.plan import Plan, kink_levels
from jaxepi.engine.structure.timing import Stretch
from jaxepi.engine.system import System
from jaxepi.engine.values import Values

MOST_STEPS = 2**31 - 2**20
"""Steps are counted in 32 bits, with room left for the nodes of events."""
ON_GRID = 1e-9
"""A time within this share of a step from a node lies on that node."""
_ROUNDING_ULPS = 4
"""A time that is a sum of a few terms may be off by this many units in its last place."""
_FEW = 64
"""Comparing with up to this many numbers at once is faster than a binary search."""


class Mesh:
    """Numbers the nodes of a run. Step n runs from node n to node n + 1, and may have no length.

    Nothing here grows with the number of steps, and nothing depends on the times that are saved. What gives an index
    has no derivative, and saying so early spares JAX the tracing of one.
    """

    def __init__(self, system: System, plan: Plan, values: Values, dt: ArrayLike) -> None:
        self.dt = jnp.asarray(dt, float)
        self.dtype = plan.dtype
        self.lags = jnp.array(system.lags(values), float)
        levels = kink_levels(plan.scheme, len(self.lags))
        self.size = event_count(len(self.lags), plan.capacity, levels)
        if self.size:
            self.events = find_events(system, values, plan.capacity, levels)
            self.nodes = self.grid_below(self.events.times) + 1 + jnp.arange(self.size)

    def slack(self, time: Array) -> Array:
        """A time too short to matter, and longer than the rounding at `time`."""
        rounding = _ROUNDING_ULPS * jnp.finfo(self.dt.dtype).eps * jnp.abs(lax.stop_gradient(time))
        return jnp.maximum(ON_GRID * self.dt, rounding)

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

    def stretch(self, step: Array) -> Stretch | None:
        """The times whose rates a step reads, in the precision of the state. None without switches."""
        return self.events.stretch(self.passed(step), self.dt, self.dtype) if self.size else None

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
    return jnp.searchsorted(ordered, value, side="right", method="compare_all" if len(ordered) <= _FEW else "scan")
