"""Lyapunov exponents by Benettin's renormalisation, and moment exponents by a cloning (Feynman-Kac) estimator.

The paths of a linearisation run in islands. At each stop every perturbation is scaled back to the norm 1, and the log
of its norm is added up. The mean of that over time is the almost-sure exponent.

Rare paths carry E|X|^p, and a plain average misses them. Two methods bring them in, and both leave the mean unbiased:
chance is tilted towards growth, and each island is resampled by the weight that remains. Brownian motions are tilted
here (Girsanov), and environments and clocks by their own drivers.

Where a noisy base has no bound, some path always meets a decay too fast for the step. The scheme turns that decay into
growth, which resampling would reward. So such an outpaced path gets no weight, and is counted.
"""

import functools
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.engine.arrays import State, Vector, across, flatten, product, row_sums, sum_by_path, take_paths, unflatten
from jaxepi.engine.delays.history import Ring
from jaxepi.engine.loops.stepper import Paths, Stepper, Tick
from jaxepi.engine.observers.observer import Observer, Step, Stop
from jaxepi.engine.observers.resampling import systematic_parents
from jaxepi.engine.structure.timing import held_within
from jaxepi.engine.values import Values

WINDOWS = 24
"""Growth is reported for each of this many equal parts of the run."""
_BELOW_ONE = 0.999999
"""Takes a single-precision uniform number from (0, 1] into (0, 1)."""
_OUTPACING = 1.0
"""Beyond this product of a decay rate and the step, a faster decay leaves more of a perturbation, and not less."""


class Growth(NamedTuple, Generic[Vector]):
    """What a lane measured.

    Attributes:
        gained: (WINDOWS, islands) What each window added to the mean of log |X|, or to the log of the mean of |X|^p.
        lost: How many paths blew up and were replaced.
        outpaced: How many paths of a moment got no weight, because the step was too long for them.
        diversity: The lowest effective sample size of the islands, as a share of their size.
    """

    gained: Vector
    lost: Vector
    outpaced: Vector
    diversity: Vector


class GrowthNotes(NamedTuple):
    """For each path, since the last stop.

    Attributes:
        remembered: Its history's part of |X|² at that stop.
        log_ratio: The log-likelihood ratio of its tilt.
        decay: The most that one of its steps has met, as a rate times the step's length.
        growth: What the lane has measured so far.
    """

    remembered: Array
    log_ratio: Array
    decay: Array
    growth: Growth[Array]


@dataclass(frozen=True)
class Renormalising(Observer[GrowthNotes]):
    """Tilts every step, and at every stop scales the perturbations back to the norm 1 and resamples them.

    Attributes:
        first: The first variable that is a perturbation. Those before it are the base's.
        power: The moment p, or 0 for the almost-sure exponent, which needs no tilt and no weights.
        history_weight: What the mean square of the history counts for in |X|², beside the present.
        fading: The rate at which the weight in that mean falls with age.
        conserved: Orthonormal columns, padded with zeros, along which perturbations are removed.
        islands: A number for each island, which gives it its own resampling.
        rounds: The stops in a window.
    """

    first: int
    power: Array
    history_weight: Array
    fading: Array
    conserved: Array
    islands: Array
    rounds: Array

    def start(self, stepper: Stepper, paths: Paths) -> GrowthNotes:
        none = jnp.zeros((), int)
        nothing = Growth(jnp.zeros((WINDOWS, len(self.islands))), none, none, jnp.ones(()))
        remembered = self._remembered(stepper, paths.ring, none)
        return GrowthNotes(remembered, jnp.zeros_like(remembered), jnp.zeros_like(remembered), nothing)

    def steer(
        self, notes: GrowthNotes, stepper: Stepper, paths: Paths, tick: Tick, dw: State
    ) -> tuple[GrowthNotes, State]:
        """Gives each Brownian motion the drift u = p X·g(X) / |X|², which follows the gradient of |X|^p.

        The likelihood ratio of that change is exp(−u ΔW − u² h / 2). No step is shifted by more than its own sd.
        """
        if not stepper.system.random:
            return notes, dw
        t = held_within(tick.t.astype(tick.root.dtype), tick.between)

        def slopes(y: State, lagged: State, environment: Values) -> State:
            def pushed(dw: State) -> Array:
                change = stepper.system.noise(t, y, lagged, stepper.values | environment, dw)
                return jnp.asarray(sum(map(jnp.sum, map(jnp.multiply, y[self.first :], change[self.first :]))))

            return jax.grad(pushed)(tuple(jnp.zeros(shape, t.dtype) for shape in stepper.system.brownians))

        state = paths.y, stepper.lagged(paths, tick), stepper.environment(paths)

        def tilts() -> State:
            # XLA stores a quotient where it would repeat other work for each reader, so the division comes last.
            square = self._present(paths.y) + notes.remembered
            most = square / tick.root
            pushes = (self.power.astype(t.dtype) * part for part in across(slopes)(*state))
            return tuple(jnp.where(jnp.abs(push) > most, jnp.copysign(most, push), push) / square for push in pushes)

        if dw and stepper.plan.cadence.turn is None:
            drifts = lax.cond(self.power == 0, lambda: tuple(map(jnp.zeros_like, dw)), tilts)
        else:
            drifts = tilts() if dw else ()
        h = tick.root**2
        pairs = list(zip(drifts, dw, strict=True))
        log_ratio = notes.log_ratio - sum(sum_by_path(u * (increment + u * h / 2)) for u, increment in pairs)
        if self.first or any(not driver.takes_uniforms for driver in stepper.system.chances):
            decay = h * across(functools.partial(self._fastest_decay, stepper, t))(*state)
            notes = notes._replace(decay=jnp.fmax(notes.decay, decay))
        return notes._replace(log_ratio=log_ratio), tuple(increment + u * h for u, increment in pairs)

    def after_step(self, notes: GrowthNotes, stepper: Stepper, step: Step) -> GrowthNotes:
        if step.record.log_ratio is None:
            return notes
        return notes._replace(log_ratio=notes.log_ratio + step.record.log_ratio.astype(notes.log_ratio.dtype))

    def _fastest_decay(self, stepper: Stepper, t: Array, y: State, lagged: State, environment: Values) -> Array:
        """How fast a perturbation of one variable damps itself. Unlike a norm, that is the same in any units."""
        system = stepper.system
        pairs = zip(lagged, system.reads, strict=True)
        unperturbed = tuple(part if read.variable < self.first else jnp.zeros_like(part) for part, read in pairs)
        rates = []
        for v in range(self.first, len(y)):
            alone = tuple(jnp.full_like(y[other], other == v) for other in range(self.first, len(y)))
            slopes = system.drift(t, y[: self.first] + alone, unperturbed, stepper.values | environment)
            rates.append(jnp.max(-slopes[v]))
        return functools.reduce(jnp.maximum, rates)

    def at_stop(self, notes: GrowthNotes, stepper: Stepper, paths: Paths, stop: Stop) -> tuple[GrowthNotes, Paths]:
        paths, log_norm, remembered = self.renormalised(stepper, paths, stop.node)
        typical = self.power == 0
        gain = jnp.where(typical, log_norm, self.power * log_norm + notes.log_ratio)
        sound = jnp.isfinite(gain + sum(sum_by_path(part**2) for part in paths.y[: self.first]))
        outpaced = (~typical & (notes.decay > _OUTPACING)).reshape(len(self.islands), -1)
        sound = sound.reshape(outpaced.shape) & ~outpaced
        # A pulse may leave nothing of a perturbation. To a moment that path adds zero.
        counted = sound | outpaced | (~typical & (log_norm == -jnp.inf)).reshape(sound.shape)
        gain = jnp.where(sound, gain.reshape(sound.shape), 0)

        top = jnp.where(sound, gain, -jnp.inf).max(axis=1)
        weights = jnp.where(sound, jnp.where(typical, 1, jnp.exp(gain - top[:, None])), 0)
        size = sound.shape[1]
        gains, total, squares, n_sound, n_counted, n_outpaced = row_sums(
            gain, weights, weights**2, sound, counted, outpaced
        )
        gained = jnp.where(typical, gains / total, top + jnp.log(total / n_counted))
        this_window = jnp.arange(WINDOWS)[:, None] == stop.number // self.rounds
        growth = Growth(
            notes.growth.gained + jnp.where(this_window, gained, 0),
            notes.growth.lost + (size - n_counted).sum().astype(int),
            notes.growth.outpaced + n_outpaced.sum().astype(int),
            jnp.minimum(notes.growth.diversity, (total**2 / squares).mean() / size),
        )

        def resampled(items: tuple[Paths, Array]) -> tuple[Paths, Array]:
            offsets = _BELOW_ONE * stepper.normals.offsets(self.islands, stop.node)
            return take_paths(items, systematic_parents(weights, offsets))

        unequal = ~typical | (n_sound < size).any()
        paths, remembered = lax.cond(unequal, resampled, lambda items: items, (paths, remembered))
        return GrowthNotes(remembered, jnp.zeros_like(notes.log_ratio), jnp.zeros_like(notes.decay), growth), paths

    def renormalised(self, stepper: Stepper, paths: Paths, node: Array) -> tuple[Paths, Array, Array]:
        """The paths with perturbations of norm 1, the log of the norm that they had, and the history's share of it."""
        base = paths.y[: self.first]
        perturbations = paths.y[self.first :]
        if self.conserved.shape[-1]:
            conserved = self.conserved.astype(stepper.plan.dtype)
            vectors = across(flatten)(perturbations)
            vectors -= product(conserved, product(conserved.T, vectors))
            perturbations = across(lambda vector: unflatten(vector, stepper.system.shapes[self.first :]))(vectors)
        remembered = self._remembered(stepper, paths.ring, node)
        square = self._present(base + perturbations) + remembered
        factor = jnp.sqrt(1 / square)  # In double precision, XLA's rsqrt does not use the vector units.
        y = base + tuple(part * factor for part in perturbations)
        ring = {
            v: replace(tape, rows=tape.rows * factor) if v >= self.first else tape for v, tape in paths.ring.items()
        }
        return paths._replace(y=y, ring=ring), jnp.log(square).astype(float) / 2, remembered / square

    def _present(self, y: State) -> Array:
        return jnp.asarray(sum(sum_by_path(part**2) for part in y[self.first :]))

    def _remembered(self, stepper: Stepper, ring: Ring, node: Array) -> Array:
        mesh = stepper.mesh
        size = stepper.plan.ring
        ages = (-mesh.grid_below(-mesh.time(node)) - 1 - jnp.arange(size)) % max(size, 1) * mesh.dt
        weights = jnp.exp(-self.fading * ages).astype(stepper.plan.dtype)
        tapes = (tape.rows for v, tape in ring.items() if v >= self.first)
        squares = (
            product(weights, (rows**2).reshape(size, -1, rows.shape[-1]).sum(1)) / weights.sum() for rows in tapes
        )
        nothing = jnp.zeros(stepper.normals.width, stepper.plan.dtype)
        return self.history_weight.astype(nothing.dtype) * sum(squares, nothing)
