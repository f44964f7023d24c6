"""Adaptive solves without noise: embedded Runge-Kutta pairs inside the method of steps.

Steps end at every event, saved time and threshold. Step sizes carry no gradient, but those times do, so derivatives
are right across jumps.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxepi.engine.arrays import State, count, flatten, unflatten, weighted
from jaxepi.engine.delays.pieces import Past, PiecewiseHistory
from jaxepi.engine.loops.control import allowed_error, next_step
from jaxepi.engine.loops.events import Capacity, affordable_levels, find_events
from jaxepi.engine.loops.pairs import Embedded, kvaerno5, tsit5, tsit5_written_out
from jaxepi.engine.loops.pieces import COEFFICIENTS, NODES, Piece, first_fraction
from jaxepi.engine.loops.sliding import Sides, Sliding
from jaxepi.engine.observers.saving import BLOWN_UP
from jaxepi.engine.structure.thresholds import Thresholds
from jaxepi.engine.structure.timing import held_within
from jaxepi.engine.system import System
from jaxepi.engine.values import Values

EXPLICIT = "tsit5"
IMPLICIT = "kvaerno5"
SOLVERS = EXPLICIT, IMPLICIT
RUNNING, DONE, BLEW_UP, STUCK, FORGOT = range(5)
"""A solve is STUCK if its step has shrunk to nothing, and FORGOT if it needed more past steps than it kept."""

_PASSES = 6
"""A step that reads its own polynomial is repeated. From a constant first guess, each pass gains one order."""
_FIRST_STEP = 1e-4
"""The first step, as a share of the longest."""
_LANDING_STRETCH = 1e-9
"""A step grows by up to this share to land on an event, so that no sliver is left."""

# Steps near the rounding of the time, in units of its last place.
_ROUNDING_ULPS = 64
"""A step this short has no length: it is neither refused nor stored, and times this close are the same."""
_CRAWLING_ULPS = 1e4
_MOST_CRAWLING_STEPS = 500
"""A solve is stuck after this many crawling steps in a row."""

_NEWTON_FLOOR = 1e-6
"""The absolute tolerance of the implicit solver's iteration is rtol times this share of the largest size so far."""
_NEWTON_ULPS = 1000
"""Its rtol is at least this many roundings. It ends at a hundredth of its tolerance, which must lie clear of them."""

_MOST_WRITTEN_OUT = 8
"""Each variable and stage that is written out is a kernel to compile."""

_KINK_LEVELS = 5
"""A jump is one of the fifth derivative this many delays later, and then no longer harms a pair of order 5."""


class Follower(ABC):
    """Keeps the `notes` of a solve: any tree of arrays whose shapes never change. It must be hashable."""

    @abstractmethod
    def start(self, problem: "Problem") -> Any:
        """The notes at t = 0."""

    @abstractmethod
    def after_step(self, problem: "Problem", now: "Solve", piece: Piece, keep: Array, saved: Array, y: Array) -> Any:
        """The notes after a step from `now` to y was tried. It may be one to `keep`, and y may have been `saved`."""


@dataclass(frozen=True)
class Integrator:
    """An adaptive solver for one system, with all that is fixed at compilation. It keys the compiled programs.

    Attributes:
        system: The equations.
        solver: One of SOLVERS.
        ring: How many past steps are kept.
        capacity: How many pulses and switches are foreseen.
        overlap: Whether steps may be longer than a delay, at the price of repeating each until it agrees with itself.
        marks: `(t, y, values) -> booleans` whose first instants are wanted, or None.
        encloses: Whether bounds on the solution between the saved times are wanted.
        follower: What else follows the steps, or None.
    """

    system: System
    solver: str
    ring: int
    capacity: Capacity
    overlap: bool
    marks: Callable[[Array, State, Values], Array] | None = None
    encloses: bool = False
    follower: Follower | None = None

    @property
    def is_implicit(self) -> bool:
        """Whether each stage solves an equation."""
        return self.solver == IMPLICIT

    @property
    def may_write_out(self) -> bool:
        """Whether a step gains by having each stage compiled by itself. With a delay, reading it takes the time."""
        system = self.system
        simple = not (self.is_implicit or system.has_thresholds or system.reads)
        return simple and len(system.shapes) <= _MOST_WRITTEN_OUT


class Solve(NamedTuple):
    """A solve under way.

    Attributes:
        t: The time.
        y: The state, in one vector.
        h: The step to try next.
        peak: The largest size that each entry has had.
        status: RUNNING, or why it is not.
        crawled: How many steps in a row were barely longer than rounding.
        passed: How many events have passed.
        past: The stored steps.
        sides: Where each threshold stands.
        saves: How many times have been saved.
        saved: The states at the saved times, without any memories.
        bounds: (times, 2, n) If wanted, bounds below and above on the way to each of those.
        marked: The step in which each mark first held.
        lagged: The delayed values that those steps read.
        notes: Those of the follower, if there is one.
    """

    t: Array
    y: Array
    h: Array
    peak: Array
    status: Array
    crawled: Array
    passed: Array
    past: Past
    sides: Sides
    saves: Array
    saved: Array
    bounds: Array
    marked: Piece
    lagged: Array
    notes: Any


class Attempt(NamedTuple):
    """A step that was tried: its end, its error, its piece, and the delayed values at its start."""

    y: Array
    error: Array
    piece: Piece
    lagged: Array


def kink_levels(delays: int) -> int:
    """How many delays a kink is followed through. With many delays, the error control finds the later ones."""
    return affordable_levels(delays, _KINK_LEVELS if delays < 3 else 2)


class Problem:
    """One solve. Build it inside the traced function."""

    def __init__(
        self, integrator: Integrator, values: Values, times: ArrayLike, rtol: ArrayLike, longest: ArrayLike
    ) -> None:
        self.integrator = integrator
        self.system = system = integrator.system
        self.values = values = system.with_coefficients(values)
        self.shown = count(system.shown)
        self.times = jnp.asarray(times)
        self.rtol = jnp.asarray(rtol)
        self.history = PiecewiseHistory(system, values, integrator.ring, integrator.overlap)
        self._read = jax.jit(self.history.read)
        delays = self.history.delays
        self.events = find_events(system, values, integrator.capacity, kink_levels(len(delays)), landmarks=True)
        shortest = jnp.min(jnp.where(delays > 0, delays, jnp.inf), initial=jnp.inf)
        self.longest = lax.stop_gradient(jnp.minimum(longest, jnp.inf if integrator.overlap else shortest))
        self.thresholds = None
        if system.has_thresholds:
            y = tuple(map(jnp.zeros, system.shapes))
            lagged = system.steady_reads(y)
            self.thresholds = Thresholds(lambda t, y, lagged: system.drift(t, y, lagged, values), y, lagged)

    def start(self) -> Solve:
        """The solve at t = 0, before any pulse there."""
        system = self.system
        y = flatten(system.initial(self.values))
        zero = jnp.zeros((), int)
        held = self._marks(jnp.zeros(()), y)
        constant = jnp.zeros((len(held), COEFFICIENTS, len(y))).at[:, -1].set(y)
        nothing_seen = jnp.array([[jnp.inf], [-jnp.inf]])
        return Solve(
            t=jnp.zeros(()),
            y=y,
            h=_FIRST_STEP * self.longest,
            peak=lax.stop_gradient(jnp.abs(y)),
            status=zero + RUNNING,
            crawled=zero,
            passed=zero,
            past=self.history.start(),
            sides=Sides.free(self.thresholds.size if self.thresholds else 0),
            saves=zero,
            saved=jnp.full((len(self.times), self.shown), jnp.nan),
            bounds=jnp.broadcast_to(nothing_seen, (len(self.times) * self.integrator.encloses, 2, self.shown)),
            marked=Piece(jnp.where(held, 0.0, jnp.inf), jnp.zeros(len(held)), constant),
            lagged=jnp.zeros((len(held), count(tuple(system.shapes[read.variable] for read in system.reads)))),
            notes=self.integrator.follower and self.integrator.follower.start(self),
        )

    def advance(self, now: Solve, among_many: bool = False) -> Solve:
        """Tries one step. `among_many` says that enough solves run under one `vmap` to fill the vector units."""
        events = self.events
        eps = jnp.finfo(now.y.dtype).eps
        rounding = _ROUNDING_ULPS * eps * lax.stop_gradient(now.t)
        event = jnp.append(events.times, jnp.inf)[now.passed]
        save = self.times[now.saves]
        event_first = event <= save * (1 + _ROUNDING_ULPS * eps)
        stop = jnp.where(event_first, event, save)
        lands = stop - now.t <= now.h * (1 + _LANDING_STRETCH)
        h = jnp.where(lands, stop - now.t, now.h)

        past, forgot = self.history.caught_up(now.past, events.arrived[:, now.passed], now.t)
        now = now._replace(past=past)
        constant = Piece(now.t, h, jnp.zeros((COEFFICIENTS, len(now.y))).at[-1].set(now.y))
        sliding = self._sliding(now, constant, now.sides) if self.thresholds else None
        y, error, piece, lagged = self._attempt(now, constant, sliding, among_many)
        size = lax.stop_gradient(self._error_size(now, h, y, error, sliding))
        change = None if sliding is None else sliding.first_change(piece, self.rtol)
        size = size if change is None else jnp.maximum(size, change.misfit)
        # A jump that no guard describes defeats any tolerance, so a step at the limit of rounding is taken as it is.
        keep = (size <= 1) | (h <= rounding)
        wanted = jnp.where(keep & lands, jnp.maximum(next_step(h, size), now.h), next_step(h, size))
        wanted = jnp.clip(wanted, rounding / 2, self.longest)
        gained = wanted
        sides = now.sides
        if change is not None:
            cut, fraction, sides, _ = change
            piece = piece.cut(fraction)
            y = jnp.where(cut, piece.powers.sum(axis=0), y)
            lands &= ~cut
            gained = jnp.where(cut & keep, lax.stop_gradient(piece.length), wanted)
            # An event may move any gap, so after one each threshold goes by the state again.
            sides = _either(lands & event_first, Sides.free(len(sides.signs)), sides)
            sides = _either(keep, sides, now.sides)

        arrives = keep & lands & event_first
        saves = keep & lands & ~event_first
        t = jnp.where(keep, jnp.where(lands, stop, now.t + piece.length), now.t)
        y = jnp.where(keep, y, now.y)
        if self.integrator.capacity.pulses:
            fires = events.fires[now.passed] & arrives
            y += flatten(self.system.jump(t, unflatten(y, self.system.shapes), self.values, fires))

        sound = (jnp.abs(y) < BLOWN_UP[str(y.dtype)]).all()
        crawled = jnp.where(gained < _CRAWLING_ULPS * eps * t, now.crawled + 1, 0)
        stuck = (crawled > _MOST_CRAWLING_STEPS + len(sides.signs)) | (wanted <= 0)
        status = jnp.select(
            [forgot, ~sound, stuck, saves & (now.saves + 1 == len(self.times))],
            [FORGOT, BLEW_UP, STUCK, DONE],
            RUNNING,
        )
        marked, marked_lagged = self._marked(now, keep, piece, lagged, t, y)
        return Solve(
            t=t,
            y=y,
            h=wanted,
            peak=lax.stop_gradient(jnp.fmax(now.peak, jnp.abs(y))),
            status=status,
            crawled=crawled,
            passed=now.passed + arrives,
            past=self.history.write(now.past, piece, events.sources[now.passed], keep & (piece.length > rounding)),
            sides=sides,
            saves=now.saves + (saves & sound),
            saved=now.saved.at[now.saves].set(jnp.where(saves & sound, y[: self.shown], jnp.nan)),
            bounds=self._widened(now, keep, piece),
            marked=marked,
            lagged=marked_lagged,
            notes=self.integrator.follower
            and self.integrator.follower.after_step(self, now, piece, keep, saves & sound, y),
        )

    def instants(self, now: Solve) -> tuple[Array, Array]:
        """When each mark first held, by bisection in its step, and the state then, before any pulse."""

        def locate(index: Array, piece: Piece) -> tuple[Array, Array]:
            def holds(fraction: Array) -> Array:
                return self._marks(*piece.at(fraction))[index]

            high = jnp.where(jax.vmap(holds)(nodes := jnp.array(NODES)), nodes, 1).min()
            return piece.at(first_fraction(holds, 0 * high, high))

        def located() -> tuple[Array, Array]:
            return jax.vmap(locate)(jnp.arange(len(now.lagged)), now.marked)

        marked = now.marked
        return lax.cond(jnp.isfinite(marked.start).any(), located, lambda: (marked.start, marked.powers[:, -1]))

    def _marks(self, t: Array, y: Array) -> Array:
        if self.integrator.marks is None:
            return jnp.zeros(0, bool)
        return self.integrator.marks(t, unflatten(y, self.system.shapes), self.values)

    def _marked(self, now: Solve, keep: Array, piece: Piece, lagged: Array, t: Array, y: Array) -> tuple[Piece, Array]:
        """`marked` and `lagged` after a step that ended in y."""
        holds = jax.vmap(lambda at: self._marks(*piece.at(at)))(jnp.array(NODES[1:])).any(axis=0) | self._marks(t, y)
        first = keep & holds & jnp.isinf(now.marked.start)
        known = now.marked, now.lagged
        return jax.tree.map(
            lambda new, old: jnp.where(first.reshape(-1, *[1] * new.ndim), new, old), (piece, lagged), known
        )

    def _widened(self, now: Solve, keep: Array, piece: Piece) -> Array:
        if not self.integrator.encloses:
            return now.bounds
        known = now.bounds[now.saves]
        low, high = jnp.where(keep, piece.bounds()[:, : self.shown], known)
        return now.bounds.at[now.saves].set(jnp.stack([jnp.minimum(known[0], low), jnp.maximum(known[1], high)]))

    def _error_size(self, now: Solve, h: Array, y: Array, error: Array, sliding: Sliding | None) -> Array:
        """The error over its tolerance.

        A variable that is only rounding has no relative accuracy, so that demand gives way to very short steps, and
        to sliding. Nor can a step be more exact than its time: a variable that starts from zero has no other scale.
        """
        strict = (h > _FIRST_STEP * self.longest) & (sliding is None or ~sliding.slides.any())
        allowed = allowed_error(self.system, self.rtol, now.y, y, now.peak, strict)
        blur = jnp.finfo(y.dtype).eps * now.t + jnp.abs(self._time(now, now.t) - now.t)
        allowed += jnp.abs(y - now.y) * blur / jnp.maximum(h, blur + jnp.finfo(y.dtype).tiny)
        size = jnp.max(jnp.abs(error) / jnp.maximum(allowed, jnp.finfo(y.dtype).tiny))
        return jnp.where(jnp.isfinite(size + y.sum()), size, jnp.inf)

    def _time(self, now: Solve, t: Array) -> Array:
        return held_within(t, self.events.stretch(now.passed, self.longest, now.y.dtype))

    def arguments(self, now: Solve, step: Piece, t: Array, y: Array) -> tuple[Array, State, State]:
        """What the drift takes at (t, y), where `step` is what is known of the step under way."""
        t = self._time(now, t)
        lagged = self._read(now.past, self.events.arrived[:, now.passed], step, t, y)
        return t, unflatten(y, self.system.shapes), lagged

    def _sliding(self, now: Solve, step: Piece, sides: Sides) -> Sliding:
        assert self.thresholds is not None
        return Sliding.starting(self.thresholds, functools.partial(self.arguments, now, step), now.t, now.y, sides)

    def _attempt(self, now: Solve, constant: Piece, sliding: Sliding | None, among_many: bool) -> Attempt:
        written_out = among_many and self.integrator.may_write_out

        def step(guess: Array) -> Embedded:
            """The step, where a delay that ends inside it reads the polynomial `guess`."""
            arguments = functools.partial(self.arguments, now, constant._replace(powers=guess))

            def change(fraction: Array, y: Array) -> Array:
                t = now.t + fraction * constant.length
                if sliding is not None:
                    return constant.length * replace(sliding, arguments=arguments).drift(t, y)
                return constant.length * flatten(self.system.drift(*arguments(t, y), self.values))

            def each_change(fraction: Array, y: State) -> State:
                t, _, lagged = arguments(now.t + fraction * constant.length, flatten(y))
                return weighted((constant.length, self.system.drift(t, y, lagged, self.values)))

            if written_out:
                return tsit5_written_out(each_change, unflatten(now.y, self.system.shapes))
            if not self.integrator.is_implicit:
                return tsit5(change, now.y)
            floor = lax.stop_gradient(_NEWTON_FLOOR * now.peak.max())
            precision = jnp.finfo(floor.dtype)
            rtol = jnp.maximum(self.rtol, _NEWTON_ULPS * precision.eps)
            return kvaerno5(change, now.y, rtol, rtol * floor + precision.tiny)

        def again(guess: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            y, error, powers = step(guess)
            return powers, (y, error)

        if self.integrator.overlap:
            powers, (ys, errors) = lax.scan(again, constant.powers, length=_PASSES)
            y = ys[-1]
            error = jnp.abs(errors[-1]) + jnp.abs(ys[-1] - ys[-2])
        else:
            y, error, powers = step(constant.powers)
        lagged = self._read(now.past, self.events.arrived[:, now.passed], constant, now.t, now.y)
        return Attempt(y, error, constant._replace(powers=powers), flatten(lagged))


def _either(condition: Array, one: Sides, other: Sides) -> Sides:
    return jax.tree.map(functools.partial(jnp.where, condition), one, other)
