"""Adaptive solves without noise: diffrax's Runge-Kutta pairs inside the method of steps.

Steps end at every event and saved time. Step sizes carry no gradient, but the times of events do, so derivatives in
the delays are right across jumps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.engine.events import find_events
from jaxepi.engine.stream import BLOWN_UP
from jaxepi.model.system import Array, State, System, Values, flatten, unflatten

SOLVERS = ("tsit5", "kvaerno5")
RUNNING, DONE, BLEW_UP, STUCK, FORGOT = range(5)
"""A solve is STUCK if its step has shrunk to nothing, and FORGOT if it needed more past steps than it kept."""

_NODES = ((1 - np.cos(np.pi * np.arange(5) / 4)) / 2).tolist()
_TO_POWERS = np.linalg.inv(np.vander(_NODES)).tolist()
_PASSES = 6


@dataclass(frozen=True)
class Method:
    """What a solve is compiled for.

    Attributes:
        system: The equations.
        solver: One of SOLVERS.
        ring: How many past steps are kept.
        pulses: How many firings of each pulse are foreseen.
        overlap: Whether steps may be longer than a delay, at the price of repeating each until it agrees with itself.
        marks: `(t, y, values, floors) -> booleans` whose first instants are wanted, or None.
    """

    system: System
    solver: str
    ring: int
    pulses: tuple[int, ...]
    overlap: bool
    marks: Callable[[Array, State, Values, Array], Array] | None = None


class Piece(NamedTuple):
    """One step, or many along a first axis: its start, its length, and its polynomial, highest power first."""

    start: Array
    length: Array
    powers: Array


class Solve(NamedTuple):
    """A solve under way.

    Attributes:
        t: The time.
        y: The state, in one vector.
        h: The step to try next.
        peak: The largest size that each entry has had.
        status: RUNNING, or why it is not.
        crawled: How many steps in a row were barely longer than rounding.
        steps: How many steps have been stored.
        passed: How many events have passed.
        ring: The last steps, with only the entries that are read with a delay.
        epochs: For each, how many sources of jumps had passed, or -1 for an empty slot.
        saves: How many times have been saved.
        saved: The states at the saved times.
        marked: The step in which each mark first held.
        lagged: The delayed values that those steps read.
    """

    t: Array
    y: Array
    h: Array
    peak: Array
    status: Array
    crawled: Array
    steps: Array
    passed: Array
    ring: Piece
    epochs: Array
    saves: Array
    saved: Array
    marked: Piece
    lagged: Array


def kink_levels(delays: int) -> int:
    """How many delays a kink is followed through. With many delays, the error control finds the later ones."""
    return 5 if delays < 3 else 2


class Problem:
    """One solve. Build it inside the traced function."""

    def __init__(self, method: Method, values: Values, times: Array, rtol: Array, longest: Array, floors: Array = None):
        self.method, self.system, self.values = method, method.system, values
        self.times, self.rtol, self.floors = times, rtol, floors
        system = self.system
        self.delays = jnp.array(system.delays(values), float)
        self.events = find_events(system, values, method.pulses, kink_levels(len(self.delays)))
        shortest = jnp.min(jnp.where(self.delays > 0, self.delays, jnp.inf), initial=jnp.inf)
        self.longest = lax.stop_gradient(longest if method.overlap else jnp.minimum(longest, shortest))
        self.places = unflatten(np.arange(system.size), system.shapes)
        self.kept = np.unique(np.concatenate([np.zeros(0, int), *(self.places[v].ravel() for _, v in system.reads)]))

    def start(self) -> Solve:
        """The solve at t = 0, before any pulse there."""
        y, zero, size = flatten(self.system.initial(self.values)), jnp.zeros((), int), self.method.ring
        held = self._marks(0.0, y)
        constant = jnp.zeros((len(held), 5, len(y))).at[:, -1].set(y)
        reads = sum(self.places[v].size for _, v in self.system.reads)
        return Solve(
            t=jnp.zeros(()),
            y=y,
            h=1e-4 * self.longest,
            peak=lax.stop_gradient(jnp.abs(y)),
            status=zero + RUNNING,
            crawled=zero,
            steps=zero,
            passed=zero,
            ring=Piece(jnp.zeros(size), jnp.ones(size), jnp.zeros((size, 5, len(self.kept)))),
            epochs=jnp.full(size, -1),
            saves=zero,
            saved=jnp.full((len(self.times), len(y)), jnp.nan),
            marked=Piece(jnp.where(held, 0.0, jnp.inf), jnp.zeros(len(held)), constant),
            lagged=jnp.zeros((len(held), reads)),
        )

    def advance(self, now: Solve) -> Solve:
        """Tries one step."""
        events, eps = self.events, jnp.finfo(now.y.dtype).eps
        event, save = jnp.append(events.times, jnp.inf)[now.passed], self.times[now.saves]
        event_first = event <= save * (1 + 64 * eps)
        stop = jnp.where(event_first, event, save)
        lands = stop - now.t <= now.h * (1 + 1e-9)
        h = jnp.where(lands, stop - now.t, now.h)
        y, error, piece, lagged, forgot = self._attempt(now, h)

        size = lax.stop_gradient(self._error_size(now, h, y, error))
        # A rate that jumps in time defeats any tolerance, so a step at the limit of rounding is taken as it is.
        forced = (size > 1) & (h <= 64 * eps * now.t)
        keep = (size <= 1) | forced
        grown = lax.stop_gradient(h) * jnp.clip(0.9 * size**-0.2, 0.2, 8)
        wanted = jnp.where(keep & lands, jnp.maximum(grown, now.h), grown)
        wanted = jnp.clip(wanted, 32 * eps * lax.stop_gradient(now.t), self.longest)

        arrives, saves = keep & lands & event_first, keep & lands & ~event_first
        t, y = jnp.where(keep, jnp.where(lands, stop, now.t + h), now.t), jnp.where(keep, y, now.y)
        if self.method.pulses:
            fires = events.fires[now.passed] & arrives
            y += flatten(self.system.jump(t, unflatten(y, self.system.shapes), self.values, fires))
        sound = (jnp.abs(y) < BLOWN_UP[str(y.dtype)]).all()
        count = jnp.where(wanted < 1e4 * eps * t, now.crawled + 1, 0)
        status = jnp.select(
            [forgot, ~sound, (count > 500) | (wanted <= 0), saves & (now.saves + 1 == len(self.times))],
            [FORGOT, BLEW_UP, STUCK, DONE],
            RUNNING,
        )

        # A step that is not kept is written too, to a slot that stays marked as empty.
        stored, slot = keep & (h > 64 * eps * now.t), now.steps % self.method.ring
        ring = jax.tree.map(lambda a, b: a.at[slot].set(b), now.ring, piece._replace(powers=piece.powers[:, self.kept]))
        marked, marked_lagged = self._marked(now, keep, piece, lagged, t, y)
        return Solve(
            t=t,
            y=y,
            h=wanted,
            peak=lax.stop_gradient(jnp.maximum(now.peak, jnp.abs(y))),
            status=status,
            crawled=count,
            steps=now.steps + stored,
            passed=now.passed + arrives,
            ring=ring,
            epochs=now.epochs.at[slot].set(jnp.where(stored, events.sources[now.passed], -1)),
            saves=now.saves + (saves & sound),
            saved=now.saved.at[now.saves].set(jnp.where(saves & sound, y, jnp.nan)),
            marked=marked,
            lagged=marked_lagged,
        )

    def instants(self, now: Solve) -> tuple[Array, Array]:
        """When each mark first held, by bisection in its step, and the state then, before any pulse."""

        def locate(index: Array, piece: Piece) -> tuple[Array, Array]:
            def holds(fraction: Array) -> Array:
                return self._marks(piece.start + fraction * piece.length, jnp.polyval(piece.powers, fraction))[index]

            def halve(_: Array, ends: Array) -> Array:
                return ends.at[holds(ends.mean()).astype(int)].set(ends.mean())

            high = jnp.where(jax.vmap(holds)(nodes := jnp.array(_NODES)), nodes, 1).min()
            fraction = lax.fori_loop(0, 40, halve, jnp.array([0, 1]) * high)[1]
            return piece.start + fraction * piece.length, jnp.polyval(piece.powers, fraction)

        return jax.vmap(locate)(jnp.arange(len(now.lagged)), now.marked)

    def _marks(self, t: Array, y: Array) -> Array:
        if self.method.marks is None:
            return jnp.zeros(0, bool)
        return self.method.marks(t, unflatten(y, self.system.shapes), self.values, self.floors)

    def _marked(self, now: Solve, keep: Array, piece: Piece, lagged: Array, t: Array, y: Array) -> tuple[Piece, Array]:
        """`marked` and `lagged` after a step that ended in y."""

        def at(fraction: Array) -> Array:
            return self._marks(piece.start + fraction * piece.length, jnp.polyval(piece.powers, fraction))

        holds = jax.vmap(at)(jnp.array(_NODES[1:])).any(axis=0) | self._marks(t, y)
        first = keep & holds & jnp.isinf(now.marked.start)
        new, old = (piece, lagged), (now.marked, now.lagged)
        return jax.tree.map(lambda a, b: jnp.where(first.reshape(-1, *[1] * a.ndim), a, b), new, old)

    def _error_size(self, now: Solve, h: Array, y: Array, error: Array) -> Array:
        """The error over its tolerance, which stays relative however far down: a trough decides the next wave.

        A variable that is only rounding has no relative accuracy, so that demand gives way to very short steps.
        """
        own, tiny = jnp.maximum(jnp.abs(now.y), jnp.abs(y)), jnp.finfo(y.dtype).tiny
        peaks = unflatten(now.peak, self.system.shapes)
        floor = flatten(tuple(jnp.full(p.shape, p.max() * (1e-3 if p.shape else 1e-9)) for p in peaks))
        allowed = self.rtol * (own + floor + 1e-12 * jnp.maximum(now.peak, own).max())
        if not any(self.system.shapes):
            strict = (h > 1e-4 * self.longest) & (jnp.abs(now.y) > 1e20 * tiny)
            allowed = jnp.where(strict, jnp.minimum(allowed, jnp.minimum(1e2 * self.rtol, 0.01) * own), allowed)
        size = jnp.max(jnp.abs(error) / jnp.maximum(allowed, tiny))
        return jnp.where(jnp.isfinite(size + y.sum()), size, jnp.inf)

    def _holding(self, now: Solve, epoch: Array, when: Array) -> Array:
        """How many steps back the one lies that holds `when`, on the side of the jumps that `epoch` says."""
        size = self.method.ring

        def newer(back: Array) -> Array:
            slot, before = (now.steps - 1 - back) % size, now.epochs[(now.steps - 2 - back) % size]
            later = (now.epochs[slot] > epoch) | (now.ring.start[slot] > when)
            return (back < jnp.minimum(now.steps, size - 1)) & later & (before >= epoch)

        def halve(bit: Array, back: Array) -> Array:
            stride = (1 << (size.bit_length() - 1)) >> bit
            return back + stride * newer(back + stride - 1)

        return lax.fori_loop(0, size.bit_length(), halve, jnp.zeros((), int))

    def _lagged(self, now: Solve, h: Array, guess: Array, t: Array, y: Array) -> tuple[State, Array]:
        """The delayed values at `t`, where `guess` is the polynomial of the step under way, and whether any is lost."""
        values, forgot, size = [], jnp.zeros((), bool), self.method.ring
        epochs = self.events.arrived[:, now.passed]
        backs = [self._holding(now, epoch, t - delay) for epoch, delay in zip(epochs, self.delays, strict=True)]
        for k, v in self.system.reads:
            when, epoch, place, slot = t - self.delays[k], epochs[k], self.places[v], (now.steps - 1 - backs[k]) % size
            forgot |= (epoch > 0) & (backs[k] >= size - 2)
            known = (epoch > 0) & (now.epochs[slot] >= epoch)
            fraction = jnp.where(known, (when - now.ring.start[slot]) / jnp.where(known, now.ring.length[slot], 1), 0)
            value = jnp.polyval(now.ring.powers[slot][:, np.searchsorted(self.kept, place)], fraction)
            ahead = ~known | (self.method.overlap & (when > now.t))
            within = jnp.where(ahead & (when > now.t) & (h > 0), (when - now.t) / jnp.where(h > 0, h, 1), 0)
            value = jnp.where(ahead, jnp.polyval(guess[:, place], within), value)
            given = self.system.past(jnp.where(epoch == 0, when, 0), self.values)[v]
            values.append(jnp.where(self.delays[k] == 0, y[place], jnp.where(epoch == 0, given, value)))
        return tuple(values), forgot

    def _attempt(self, now: Solve, h: Array) -> tuple[Array, Array, Piece, Array, Array]:
        """The state after h, its error, the step's piece, its delayed values, and whether any of those was lost."""
        import diffrax

        def change(fraction: Array, y: Array, guess: Array) -> Array:
            t = now.t + fraction * h
            lagged = self._lagged(now, h, guess, t, y)[0]
            return h * flatten(self.system.drift(t, unflatten(y, self.system.shapes), lagged, self.values))

        # The solver sees a step from 0 to 1, so that a step of no length needs no care.
        term, zero, one = diffrax.ODETerm(change), jnp.zeros(()), jnp.ones(())
        # Of diffrax's loops over the stages, only the bounded one can be differentiated in both modes.
        solver: Any = diffrax.Tsit5(scan_kind="bounded")
        if self.method.solver == "kvaerno5":
            tolerance: Any = lax.stop_gradient(self.rtol * (1e-6 * now.peak.max() + 1e-300))
            chord = diffrax.VeryChord(rtol=self.rtol, atol=tolerance)
            solver = diffrax.Kvaerno5(scan_kind="bounded", root_finder=chord)

        def once(guess: Array, _: None = None) -> tuple[Array, tuple[Array, Array]]:
            state = solver.init(term, zero, one, now.y, guess)
            y, error, dense, *_rest = solver.step(term, zero, one, now.y, guess, state, False)
            samples = jax.vmap(solver.interpolation_cls(t0=zero, t1=one, **dense).evaluate)(jnp.asarray(_NODES))
            return (jnp.asarray(_TO_POWERS) @ (samples - now.y)).at[-1].set(now.y), (y, error)

        constant = jnp.zeros((5, len(now.y))).at[-1].set(now.y)
        if self.method.overlap:
            powers, (ys, errors) = lax.scan(once, constant, length=_PASSES)
            y, error = ys[-1], jnp.abs(errors[-1]) + jnp.abs(ys[-1] - ys[-2])
        else:
            powers, (y, error) = once(constant)
        lagged, forgot = self._lagged(now, h, constant, now.t, now.y)
        return y, error, Piece(now.t, h, powers), flatten(lagged), forgot


def run_for(problem: Problem, now: Solve, attempts: int) -> Solve:
    """Goes on for at most `attempts` steps, in a loop that stops early but has no reverse-mode derivative."""

    def unfinished(carry: tuple[Array, Solve]) -> Array:
        return (carry[0] < attempts) & (carry[1].status == RUNNING)

    return lax.while_loop(unfinished, lambda carry: (carry[0] + 1, problem.advance(carry[1])), (0, now))[1]


def run_bounded(problem: Problem, attempts: int) -> Solve:
    """The whole solve, in loops that can be differentiated in both modes and that store about √attempts states."""

    def repeated(step: Callable[[Solve], Solve]) -> Callable[[Solve], Solve]:
        step = jax.checkpoint(step, prevent_cse=False)

        def body(now: Solve, _: None) -> tuple[Solve, None]:
            return lax.cond(now.status == RUNNING, step, lambda same: same, now), None

        return lambda now: lax.scan(body, now, length=int(np.ceil(np.sqrt(attempts))))[0]

    return repeated(repeated(problem.advance))(problem.start())
