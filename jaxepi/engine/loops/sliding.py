"""An adaptive solve at thresholds in the state, by Filippov's rule.

Each threshold keeps its side for a whole step, so the step is smooth, and the step is cut where a threshold is met. If
the drift on both sides then points towards it, the solution slides along it: the drift is the mixture of the two sides
that keeps the gap constant, until that takes a share below 0 or above 1.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.engine.arrays import State, product
from jaxepi.engine.loops.pieces import NODES, Piece, first_fraction, through
from jaxepi.engine.structure.thresholds import Thresholds

FREE, CROSSED, MET, SLIDING = range(4)
"""A threshold is on the side that the state says; has just been crossed; has just been met; or is slid along."""

_SAMPLES = 16
"""A step is searched for a crossing at this many fractions."""
_CHECKS = (0.32, 0.93)
"""At these fractions, between the nodes, a gap is held against the polynomial that stands for it."""
_CLEARANCE = 0.02
"""Away from its threshold, a gap's polynomial may be off by this share of the least distance."""
_ROUNDING_ULPS = 64
"""A gap within this many units in the last place of its operands has not crossed."""
_LEAST_FRACTION = 1e-3
"""A step that meets again a threshold that was just crossed goes at least this far, so that it cannot stand still."""
_RIDGE = 1e-12
"""Two thresholds may be one surface written in two ways. This much damping shares the mixture between them."""

Arguments = Callable[[Array, Array], tuple[Array, State, State]]
"""`(t, y) -> (t, y, lagged)`, as the drift takes them."""


class Sides(NamedTuple):
    """For each threshold: its side, as the sign of its gap, and FREE, CROSSED, MET or SLIDING."""

    signs: Array
    modes: Array

    @staticmethod
    def free(number: int) -> "Sides":
        """Thresholds that all follow the state."""
        return Sides(jnp.zeros(number), jnp.full(number, FREE))


class Change(NamedTuple):
    """The first change of a side within a step.

    Attributes:
        found: Whether a threshold is met or left.
        fraction: After what fraction of the step, or 1.
        sides: The sides from then on.
        misfit: How far the gaps stray from their polynomials, over what they may. Above 1 the step is too long.
    """

    found: Array
    fraction: Array
    sides: Sides
    misfit: Array


class _Point(NamedTuple):
    """A time and a state, and what the drift takes there."""

    t: Array
    y: Array
    given: tuple[Array, State, State]


class Mixture(NamedTuple):
    """The drift, the share of the upper side at each threshold that is slid along, and whether that attracts."""

    drift: Array
    shares: Array
    attracts: Array


@dataclass(frozen=True)
class Sliding:
    """The thresholds during one step, for all of which their `sides` hold."""

    thresholds: Thresholds
    arguments: Arguments
    sides: Sides

    @staticmethod
    def starting(thresholds: Thresholds, arguments: Arguments, t: Array, y: Array, before: Sides) -> "Sliding":
        """For a step from (t, y). A threshold that was just met is either slid along or crossed."""
        trial = Sliding(thresholds, arguments, before)
        at = _Point(t, y, arguments(t, y))
        signs = thresholds.evaluate(*at.given, before.signs, before.modes != FREE).sides
        candidates = before.modes >= MET
        found = lax.stop_gradient(trial._mixture(at, signs, candidates))
        slides = candidates & found.attracts & (found.shares > 0) & (found.shares < 1)
        released = (before.modes == SLIDING) & ~slides
        signs = lax.stop_gradient(jnp.where(released, jnp.where(found.shares >= 1, 1, -1), signs))
        return replace(trial, sides=Sides(signs, jnp.where(slides, SLIDING, jnp.minimum(before.modes, CROSSED))))

    @property
    def slides(self) -> Array:
        """Which thresholds the solution slides along."""
        return self.sides.modes == SLIDING

    def drift(self, t: Array, y: Array) -> Array:
        """The drift at a stage. Where a side's formula is undefined beyond its threshold, the other's is taken."""
        at = _Point(t, y, self.arguments(t, y))
        held = self._mixture(at, self.sides.signs, self.slides).drift
        free = self.thresholds.evaluate(*at.given, self.sides.signs, jnp.zeros_like(self.slides)).drift
        return jnp.where(jnp.isfinite(held).all(), held, free)

    def first_change(self, piece: Piece, rtol: Array) -> Change:
        """Searches a step. A gap need not be as smooth as the state, as with abs(I - 100) < 2."""
        signs, modes = self.sides

        def watched(fraction: Array) -> tuple[Array, Array]:
            t, y = piece.at(fraction)
            at = _Point(t, y, self.arguments(t, y))
            found = self.thresholds.evaluate(*at.given, signs, jnp.ones_like(self.slides))
            shares = self._mixture(at, signs, self.slides).shares
            return jnp.where(self.slides, shares, found.gaps), jnp.where(self.slides, 1, found.sizes)

        samples, sizes = lax.map(watched, jnp.array([*NODES, *_CHECKS]))
        powers = through(samples[: len(NODES)], samples[0])
        # What lies outside at the start, by the error of the last crossing, may stay as far out.
        start, sizes, steady = lax.stop_gradient((samples[0], sizes, powers))
        slack = _ROUNDING_ULPS * jnp.finfo(start.dtype).eps * sizes.max(axis=0)
        low = jnp.minimum(jnp.where(self.slides | (signs >= 0), 0, -jnp.inf), start) - slack
        high = jnp.maximum(jnp.where(self.slides, 1, jnp.where(signs <= 0, 0, jnp.inf)), start) + slack

        def outside(fraction: Array) -> Array:
            value = jnp.polyval(steady, fraction)
            return (value > high).astype(int) - (value < low)

        grid = jnp.arange(1, _SAMPLES + 1) / _SAMPLES
        seen = jax.vmap(outside)(grid).any(axis=1)
        first = grid[seen.argmax()]
        fraction = lax.cond(
            seen.any(), lambda: first_fraction(lambda at: outside(at).any(), first - grid[0], first), lambda: grid[-1]
        )
        way = outside(fraction) * seen.any()
        fraction = jnp.where(((way != 0) & (modes == CROSSED)).any(), jnp.maximum(fraction, _LEAST_FRACTION), fraction)
        # By the implicit function theorem, the crossing moves as the gap does, over the gap's slope.
        which = jnp.abs(way).argmax()
        value, slope = jax.jvp(lambda at: jnp.polyval(powers[:, which], at), (fraction,), (jnp.ones(()),))
        slope = lax.stop_gradient(slope)
        moves = seen.any() & (slope != 0)
        fraction -= jnp.where(moves, value - lax.stop_gradient(value), 0) / jnp.where(moves, slope, 1)
        changed = jnp.where(way == 0, modes, jnp.where(self.slides, CROSSED, MET))
        settled = jnp.where(self.slides, SLIDING, FREE)
        sides = Sides(jnp.where(way == 0, signs, way), jnp.where(seen.any(), changed, settled))
        return Change(
            seen.any(), fraction, sides, _misfit(lax.stop_gradient(samples), steady, rtol * sizes, self.slides)
        )

    def _mixture(self, at: _Point, signs: Array, slides: Array) -> Mixture:
        """With the shares λ, the drift is f⁻ + Σ λ_i (f_i⁺ − f⁻), and λ makes each of the gaps stand still."""
        held = jnp.ones_like(slides)
        lower = jnp.where(slides, -1, signs)
        evaluate = self.thresholds.evaluate
        below = evaluate(*at.given, lower, held).drift

        def mixed() -> Mixture:
            def rate_of_gaps(clock: Array, drift: Array) -> Array:
                return jax.jvp(lambda t, y: evaluate(*self.arguments(t, y), lower, held).gaps, at[:2], (clock, drift))[
                    1
                ]

            uppers = jnp.where(jnp.eye(len(signs), dtype=bool) & slides, 1, lower)
            changes = jax.vmap(lambda upper: evaluate(*at.given, upper, held).drift)(uppers) - below
            rates = jax.vmap(rate_of_gaps)(jnp.zeros(1 + len(signs)).at[0].set(1), jnp.vstack([below, changes]))
            on_itself = jnp.diagonal(rates[1:])
            attracts = slides & (on_itself < 0)
            scaled = jnp.where(attracts, rates / jnp.where(attracts, on_itself, 1), 0)
            matrix = jnp.where(attracts[:, None], scaled[1:], 0)
            normal = product(matrix, matrix.T) + jnp.diag(jnp.where(attracts, _RIDGE, 1))
            shares = -jnp.linalg.solve(normal, product(matrix, scaled[0]))
            return Mixture(below + product(shares, changes), shares, attracts)

        return lax.cond(slides.any(), mixed, lambda: Mixture(below, jnp.zeros_like(signs), slides))


def _misfit(samples: Array, powers: Array, tolerances: Array, slides: Array) -> Array:
    """The largest error of a gap's polynomial at the checks, over its tolerance or its clearance."""
    errors = jnp.abs(jnp.polyval(powers, jnp.array(_CHECKS)[:, None]) - samples[len(NODES) :]).max(axis=0)
    clearance = jnp.maximum(jnp.maximum(samples.min(axis=0), -samples.max(axis=0)), 0)
    allowed = tolerances.max(axis=0) + _CLEARANCE * clearance
    # A gap that is undefined, or zero throughout, has nothing to locate.
    return jnp.where(~slides & jnp.isfinite(errors) & (allowed > 0), errors / allowed, 0).max()
