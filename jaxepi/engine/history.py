"""The past of a tile of paths, in a ring buffer that holds only the variables that are read with a delay.

A history splits its work in two. `look` finds where a step will read, from the mesh alone, and so runs for many steps
at once outside the inner loop. `read` then only fetches and weighs.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from jaxepi.engine.mesh import Mesh, Plan, at_most
from jaxepi.model.system import Array, State, System, Values

Ring = dict[int, Array]
"""For each delayed variable, an array whose first axis is the slot and whose last is the path."""


class Reading(NamedTuple):
    """The delayed values at one stage are `past + present · y`, with y the state at that stage."""

    past: State
    present: State | None = None


READ = "read from the ring"
"""The name under which a backward pass can keep what a step read, and so need not keep the whole ring."""


@jax.custom_jvp
def _slot(buffer: Array, slot: Array) -> Array:
    return lax.dynamic_index_in_dim(buffer, slot, keepdims=False, allow_negative_indices=False)


@_slot.defjvp
def _slot_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # A gather transposes to a scatter, which XLA adds in place. A slice would cost a pass over the ring at each step.
    return checkpoint_name(_slot(*primals), READ), tangents[0].at[primals[1][None]].get(mode="promise_in_bounds")[0]


def _store(buffer: Array, slot: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(buffer, value, slot, 0, allow_negative_indices=False)


@jax.custom_jvp
def _append(buffer: Array, slot: Array, value: Array) -> Array:
    """`_store`, where slots are written once each and in turn, from a first one that has no derivative."""
    return _store(buffer, slot, value)


@_append.defjvp
def _append_jvp(primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    # Each step clears the slot of the next. Then both directions write before they read, and XLA copies no ring.
    (buffer, slot, _), (change, _, new) = primals, tangents
    change = change.at[slot[None]].add(new[None], mode="promise_in_bounds")
    return _append(*primals), _store(change, (slot + 1) % len(buffer), jnp.zeros_like(new))


class History:
    """What both kinds of history hold."""

    def __init__(self, system: System, plan: Plan, mesh: Mesh, values: Values) -> None:
        self.system, self.plan, self.mesh, self.values = system, plan, mesh, values
        self.variables = sorted({read.variable for read in system.reads})


class LinearHistory(History):
    """The states at the multiples of dt, joined by straight lines.

    The line across a jump gives Euler's method the exact mean over the step, and so keeps the gradient in the delay.
    """

    def start(self, y: State) -> Ring:
        """The ring before the first step."""
        size = self.plan.ring
        past = jax.vmap(self.system.past, (0, None))((jnp.arange(size) - size) * self.mesh.dt, self.values)
        past = tuple(part.at[0].set(lax.stop_gradient(part[0])) for part in past)
        return {v: jnp.broadcast_to(past[v].astype(y[v].dtype)[..., None], (size, *y[v].shape)) for v in self.variables}

    def look(self, step: Array, t: Array, h: Array) -> Any:
        """The slot that a step writes, and for each stage and delay two slots and their weights."""
        mesh, size = self.mesh, self.plan.ring
        newest = -mesh.grid_below(-t) if mesh.size else step
        stages = {}
        for stage in (0, 1):
            when = t + stage * h - mesh.delays
            present = None
            if self.plan.overlap:
                ahead = (when > t) & (h > 0)
                present = jnp.where(mesh.delays == 0, 1, jnp.where(ahead, (when - t) / jnp.where(ahead, h, 1), 0))
                when = jnp.where(ahead, newest * mesh.dt, when)
            below = jnp.minimum(mesh.grid_below(when), newest - 1)
            upper = when / mesh.dt - below
            share = 1 if present is None else 1 - present
            stages[stage] = (below % size, (below + 1) % size, share * (1 - upper), share * upper, present)
        return newest % size, stages

    def write(self, ring: Ring, look: Any, y: State) -> Ring:
        """Stores the state at the start of a step."""
        store = _store if self.mesh.size else _append
        return {v: store(buffer, look[0], y[v]) for v, buffer in ring.items()}

    def read(self, ring: Ring, look: Any) -> dict[float, Reading]:
        """The delayed values at both ends of a step."""
        readings: dict[float, Reading] = {}
        for stage, (below, above, lower, upper, present) in look[1].items():
            past = tuple(
                lower[k].astype(ring[v].dtype) * _slot(ring[v], below[k])
                + upper[k].astype(ring[v].dtype) * _slot(ring[v], above[k])
                for k, v in self.system.reads
            )
            weights = None if present is None else tuple(present[k].astype(ring[v].dtype) for k, v in self.system.reads)
            readings[stage] = Reading(past, weights)
        return readings


class CubicHistory(History):
    """The cubic of every step, and the history function itself before t = 0."""

    def start(self, y: State) -> Ring:
        """The ring before the first step."""
        return {v: jnp.zeros((self.plan.ring, 4, *y[v].shape), y[v].dtype) for v in self.variables}

    def look(self, step: Array, t: Array, h: Array) -> Any:
        """The slot that a step writes, and for each stage and delay the slot and the fraction to read."""
        mesh, events = self.mesh, self.mesh.events
        stages = jnp.array([[0], [0.5], [1]])
        when = t + stages * h - mesh.delays
        arrived = events.arrived[:, mesh.passed(step)]
        # The node of each source, and then one that is never reached.
        pulses = mesh.nodes[at_most(events.sources[1:], 1 + jnp.arange(sum(self.plan.pulses)))]
        sources = jnp.concatenate([jnp.zeros(1, int), pulses, jnp.full(1, jnp.iinfo(jnp.int32).max)])
        # At a kink, each end of the step reads the side that faces the step's middle.
        inward = (1 - 2 * stages) * 3 * mesh.slack(t)
        newest = jnp.minimum(sources[arrived] - 1, step - (not self.plan.overlap))
        held = jnp.minimum(mesh.step_at(when + inward), newest)
        held = jnp.maximum(held, sources[jnp.maximum(arrived - 1, 0)])
        before = arrived == 0
        fraction = jnp.where(before, 0, mesh.fraction(held, when))
        return step % self.plan.ring, held % self.plan.ring, fraction, before, jnp.where(before, when, 0)

    def write(self, ring: Ring, look: Any, polynomial: tuple[State, ...]) -> Ring:
        """Stores the four coefficients of a step."""
        return {v: _store(buffer, look[0], jnp.stack([c[v] for c in polynomial])) for v, buffer in ring.items()}

    def read(self, ring: Ring, look: Any) -> dict[float, Reading]:
        """The delayed values at the start, the middle and the end of a step."""
        _, slots, fractions, before, when = look

        def value(row: int, k: int, v: int) -> Array:
            c, fraction = _slot(ring[v], slots[row, k]), fractions[row, k].astype(ring[v].dtype)
            given = self.system.past(when[row, k], self.values)[v].astype(c.dtype)[..., None]
            return jnp.where(before[k], given, c[0] + fraction * (c[1] + fraction * (c[2] + fraction * c[3])))

        return {row / 2: Reading(tuple(value(row, k, v) for k, v in self.system.reads)) for row in range(3)}
