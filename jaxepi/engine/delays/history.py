"""The past of a tile of paths, in a ring buffer that holds only the variables that are read with a delay.

A history splits its work in two. `look` finds where a step will read, from the mesh alone, and so runs for many steps
at once outside the inner loop. `read` then only fetches and weighs.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.engine.arrays import State
from jaxepi.engine.loops.mesh import Mesh, at_most
from jaxepi.engine.loops.plan import Plan
from jaxepi.engine.loops.tape import Tape
from jaxepi.engine.structure.timing import held_within
from jaxepi.engine.system import System
from jaxepi.engine.values import Values

Ring = dict[int, Tape]
"""For each delayed variable, a tape whose first axis is the slot and whose last is the path.

The environments that are read with a delay come after the variables, and are counted from the end: -1, -2, ...
"""

_CUBIC_STAGES = (0, 0.5, 1)
_INWARD_SLACKS = 3
"""A read this many slacks inside a step is clear of the slack with which the mesh rounds."""


class Reading(NamedTuple):
    """The delayed values at one stage are `past + present · y`, with y the state at that stage."""

    past: State
    present: State | None = None


class LinearLook(NamedTuple):
    """Where one stage reads. Each array has an entry for each lag.

    Attributes:
        below: The slot before the instant that is read.
        above: The slot after it.
        lower: The weight of the first.
        upper: The weight of the second.
        present: The weight of the stage's own state, or None if no lag is shorter than the step.
    """

    below: Array
    above: Array
    lower: Array
    upper: Array
    present: Array | None


class CubicLook(NamedTuple):
    """Where a step reads. Arrays have the shape (stages, lags).

    Attributes:
        slots: The step that holds the instant.
        fractions: How far through that step it lies.
        before: (lags,) Whether it lies before t = 0.
        times: If so, when.
    """

    slots: Array
    fractions: Array
    before: Array
    times: Array


class Look(NamedTuple):
    """The slot that a step writes, and where it reads: at its two ends if linear, or at its three stages if cubic."""

    slot: Array
    ends: tuple[LinearLook, ...] = ()
    cubic: CubicLook | None = None


class _History:
    def __init__(self, system: System, plan: Plan, mesh: Mesh, values: Values) -> None:
        self.system = system
        self.plan = plan
        self.mesh = mesh
        self.values = values

    def _tape(self, rows: Array) -> Tape:
        return Tape(rows, defers=self.plan.cadence.defers_writes, reads_held=self.plan.reads_own_turn)


class LinearHistory(_History):
    """The states at the multiples of dt, joined by straight lines.

    The line across a jump gives Euler's method the exact mean over the step, and so keeps the gradient in the delay.
    """

    @property
    def environments(self) -> dict[str, int]:
        """The place in the ring of each environment that it keeps."""
        names = sorted({recall.environment for recall in self.system.recalls})
        return {name: place - len(names) for place, name in enumerate(names)}

    def start(self, y: State) -> Ring:
        """The ring before the first step. An environment has always been what it is in that step."""
        size = self.plan.ring
        past = jax.vmap(self.system.past, (0, None))((jnp.arange(size) - size) * self.mesh.dt, self.values)
        # The first slot is overwritten before it is read. `Tape.put` relies on its having no derivative.
        past = tuple(part.at[0].set(lax.stop_gradient(part[0])) for part in past)
        rows = {v: past[v].astype(y[v].dtype)[..., None] for v in self.system.delayed}
        rows |= {v: y[v] for v in self.environments.values()}
        return {v: self._tape(jnp.broadcast_to(part, (size, *y[v].shape))) for v, part in rows.items()}

    def look(self, step: Array, t: Array, h: Array) -> Look:
        """Where the step from t to t + h writes and reads."""
        mesh = self.mesh
        size = self.plan.ring
        newest = -mesh.grid_below(-t) if mesh.size else step
        ends = []
        for stage in (0, 1):
            when = t + stage * h - mesh.lags
            present = None
            if self.plan.overlap:
                ahead = (when > t) & (h > 0)
                present = jnp.where(mesh.lags == 0, 1, jnp.where(ahead, (when - t) / jnp.where(ahead, h, 1), 0))
                when = jnp.where(ahead, newest * mesh.dt, when)
            below = jnp.minimum(mesh.grid_below(when), newest - 1)
            upper = when / mesh.dt - below
            stored = 1 if present is None else 1 - present
            ends.append(LinearLook(below % size, (below + 1) % size, stored * (1 - upper), stored * upper, present))
        return Look(newest % size, ends=tuple(ends))

    def write(self, ring: Ring, look: Look, y: State) -> Ring:
        """Stores the state at the start of a step."""
        return {v: tape.put(look.slot, y[v], in_turn=not self.mesh.size) for v, tape in ring.items()}

    def read(self, ring: Ring, look: Look) -> dict[float, Reading]:
        """The delayed values at both ends of a step."""
        dtype = self.plan.dtype
        reads = self.system.reads
        readings: dict[float, Reading] = {}
        for stage, at in enumerate(look.ends):
            past = tuple(
                at.lower[k].astype(dtype) * ring[v].get(at.below[k])
                + at.upper[k].astype(dtype) * ring[v].get(at.above[k])
                for k, v in reads
            )
            present = None if at.present is None else tuple(at.present[k].astype(dtype) for k, _ in reads)
            readings[stage] = Reading(past, present)
        return readings

    def recalled(self, ring: Ring, look: Look) -> dict[str, Array]:
        """The past of the environments: what each was in the step that starts nearest to one lag before this one."""
        at = look.ends[0]
        slots = jnp.where(at.upper >= at.lower, at.above, at.below)
        return {key: ring[self.environments[name]].get(slots[k]) for k, name, key in self.system.recalls}


class CubicHistory(_History):
    """The cubic of every step, and the history function itself before t = 0."""

    def start(self, y: State) -> Ring:
        """The ring before the first step."""
        return {v: self._tape(jnp.zeros((self.plan.ring, 4, *y[v].shape), y[v].dtype)) for v in self.system.delayed}

    def look(self, step: Array, t: Array, h: Array) -> Look:
        """Where the step from t to t + h writes and reads."""
        mesh = self.mesh
        stages = jnp.array(_CUBIC_STAGES)[:, None]
        when = t + stages * h - mesh.lags
        arrived = mesh.events.arrived[:, mesh.passed(step)]
        # The node of each source, and then one that is never reached.
        pulses = mesh.nodes[at_most(mesh.events.sources[1:], 1 + jnp.arange(sum(self.plan.capacity.pulses)))]
        sources = jnp.concatenate([jnp.zeros(1, int), pulses, jnp.full(1, jnp.iinfo(jnp.int32).max)])
        # At a kink, each end of the step reads the side that faces the step's middle.
        inward = (1 - 2 * stages) * _INWARD_SLACKS * mesh.slack(t)
        newest = jnp.minimum(sources[arrived] - 1, step - (not self.plan.overlap))
        held = jnp.minimum(mesh.step_at(when + inward), newest)
        held = jnp.maximum(held, sources[jnp.maximum(arrived - 1, 0)])
        before = arrived == 0
        fractions = jnp.where(before, 0, mesh.fraction(held, when))
        clear = held_within(t + stages * h, mesh.stretch(step)) - mesh.lags
        cubic = CubicLook(held % self.plan.ring, fractions, before, jnp.where(before, clear, 0))
        return Look(step % self.plan.ring, cubic=cubic)

    def write(self, ring: Ring, look: Look, polynomial: tuple[State, ...], trial: bool = False) -> Ring:
        """Stores the four coefficients of a step. A `trial` is only held, to be read and then thrown away."""
        rows = {v: jnp.stack([c[v] for c in polynomial]) for v in ring}
        if trial:
            return {v: replace(tape, reads_held=True).holding(look.slot, rows[v]) for v, tape in ring.items()}
        return {v: tape.put(look.slot, rows[v]) for v, tape in ring.items()}

    def read(self, ring: Ring, look: Look) -> dict[float, Reading]:
        """The delayed values at the start, the middle and the end of a step."""
        at = look.cubic
        assert at is not None

        def value(row: int, k: int, v: int) -> Array:
            c = ring[v].get(at.slots[row, k])
            fraction = at.fractions[row, k].astype(c.dtype)
            given = self.system.past(at.times[row, k], self.values)[v].astype(c.dtype)[..., None]
            return jnp.where(at.before[k], given, c[0] + fraction * (c[1] + fraction * (c[2] + fraction * c[3])))

        return {
            stage: Reading(tuple(value(row, k, v) for k, v in self.system.reads))
            for row, stage in enumerate(_CUBIC_STAGES)
        }
