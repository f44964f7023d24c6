"""A periodic solution without infection, by Newton's method on the collocation equations.

The unknowns are the states at all nodes of one period. The equations are x' = f at the collocation nodes, and at each
edge, the end of the period included, that x goes on from the piece before, changed by any pulse.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxepi.engine.loops.events import affordable_levels, echoes
from jaxepi.engine.planner.calendar import switch_times
from jaxepi.engine.values import Sets
from jaxepi.errors import ComputationError, numerical
from jaxepi.theory.collocation import DEGREE, PeriodicLinear, Pieces
from jaxepi.theory.conservation import Surface
from jaxepi.theory.local import SMALLEST_SCALE, Local, scale_of
from jaxepi.theory.roughness import Roughness, roughness_at

_TIME_SCALES_A_PIECE = 2
"""A piece is at first this many of the fastest time scale long, within the limits below."""
_FEWEST_PIECES = 6
_FEWEST_PIECES_IF_TIMED = 24
_MOST_PIECES = 400
"""For a whole period. Rates that change with time get more, since their own variation is not measured."""
_MOST_PIECES_OF_A_WINDOW = 32
"""A short stretch of fast rates between two switches is cut by its own time scale, into at most so many."""
_ECHOES = 7
_ECHOED_EVENTS = 24
"""A kink is followed through about this many delays in all, and through fewer if a period has more events than this."""
_SAME_EDGE = 1e-9
"""Edges closer than this share of the period are one. A piece reads its last rate twice as far inside."""
_PHASES = 8
"""The fastest time scale is looked for at this many evenly spaced times."""
_ITERATIONS = 40
_CONVERGED = 1e-11
"""Newton's method ends once its step is below this share of the orbit's size."""
_ROUNDING = 1e-14
"""A scalar that stays below this share of the orbit's size is zero."""
_SAMPLES = 16
"""How many evenly spaced nodes `Orbit.samples` takes."""


@dataclass(frozen=True)
class Orbit:
    """The solution, and the linearisation along it. Its period starts just after a pulse.

    Attributes:
        problem: The equations that it solves.
        states: (pieces, nodes, n) The orbit.
        times: (pieces · DEGREE,) The time of each collocation node.
        points: (pieces · DEGREE, z) The state and the delayed values there.
        linear: The linearised drift and pulses.
        infection: The part of that drift which is new infections.
        fires: (pieces, pulses) Which pulses fire at the start of each piece.
        reached: Whether the start leads to it, or None if that is so exactly when it attracts.
        halvings: How often its first pieces have been halved.
    """

    problem: "Collocation"
    states: np.ndarray
    times: np.ndarray
    points: np.ndarray
    linear: PeriodicLinear
    infection: np.ndarray
    fires: np.ndarray
    reached: bool | None = None
    halvings: int = 0

    @property
    def pieces(self) -> Pieces:
        """How the period is cut."""
        return self.linear.pieces

    @property
    def conserved(self) -> np.ndarray:
        """Orthonormal columns w for which w · x stays constant without infection."""
        weights, directions = np.linalg.eigh(self.problem.surface.projector[0])
        # A projector's eigenvalues are 0 and 1.
        return directions[:, weights > 0.5]

    @cached_property
    def refined(self) -> "Orbit":
        """The same orbit, with every piece halved."""
        edges = self.pieces.edges
        halved = Pieces(np.interp(np.arange(2 * len(edges) - 1) / 2, np.arange(len(edges)), edges))
        fires = np.stack([self.fires, np.zeros_like(self.fires)], axis=1).reshape(len(halved.edges) - 1, -1)
        return replace(self.problem.solve(halved, fires, self.at), halvings=self.halvings + 1)

    def at(self, times: np.ndarray) -> np.ndarray:
        """The state at any times."""
        return self.pieces.evaluate(self.states, times)

    @cached_property
    def samples(self) -> np.ndarray:
        """Some of the nodes: spread over the period, and one from each piece that is cut short, as by a switch."""
        lengths = np.diff(self.pieces.edges)
        unlike = np.flatnonzero(~np.isclose(lengths, np.roll(lengths, 1)))
        return np.union1d(np.linspace(0, len(self.times) - 1, _SAMPLES).astype(int), unlike * DEGREE + DEGREE // 2)

    @cached_property
    def roughness(self) -> Roughness | None:
        """Why it has no linearisation, if it has none."""
        picked = self.samples
        sets = self.problem.sets.repeat(len(picked))
        return next(filter(None, roughness_at(self.problem.local, sets, self.times[picked], self.points[picked])), None)


class Collocation:
    """The periodic problem of one set of values, for the uninfected scalars, on the surface through `start`."""

    def __init__(self, local: Local, sets: Sets, start: np.ndarray, period: float) -> None:
        self.local = local
        self.sets = sets
        self.start = start
        self.period = period
        self.surface = Surface.through(local, sets, start[None], ~local.infected, period)
        if self.surface.delays.any():
            raise ComputationError("cannot place a periodic orbit in a family whose conserved total includes a delay")
        self.delays = np.concatenate([[0], local.delays(sets)[0]])

    def first_solution(self, guess: Callable[[np.ndarray], np.ndarray]) -> Orbit:
        """The orbit that Newton's method finds from a guess, which gives the state at any times."""
        return self.solve(*self._cut(guess), guess)

    def solve(self, pieces: Pieces, fires: np.ndarray, guess: Callable[[np.ndarray], np.ndarray]) -> Orbit:
        """The orbit that Newton's method finds on given pieces. `fires` is as in `Orbit`."""
        local = self.local
        count = len(fires)
        free = np.flatnonzero(~local.infected)
        followed = ~self.surface.counters[0]
        scale = scale_of(self.start)[0]
        nodes = pieces.times[:, 1:].ravel()
        times = pieces.times[:, 1:]
        if local.system.switched:
            # A piece that ends at a switch must read the rate before it.
            times[:, -1] -= np.minimum(2 * _SAME_EDGE * self.period, (times[:, -1] - times[:, -2]) / 2)
        times = times.ravel()
        states = guess(pieces.times)
        for _ in range(_ITERATIONS):
            size = max(np.abs(states).max(), SMALLEST_SCALE * scale)
            # Rounding must not decide on which side of a kink at zero an empty compartment lies.
            states[..., np.abs(states).max(axis=(0, 1)) < _ROUNDING * size] = 0
            lagged = np.array([pieces.evaluate(states, nodes - delay) for delay in self.delays])
            points = lagged[local.delay, :, local.origin].T
            drift = local.drift(self.sets.repeat(len(times)), times, points)
            before = np.roll(states[:, -1], 1, axis=0)
            change, jumps = local.jump(self.sets.repeat(count), pieces.edges[:-1], before, fires)
            slopes = local.by_delay(drift.jacobian).reshape(count, DEGREE, -1, local.size, local.size)
            linear = PeriodicLinear(pieces, self.delays, slopes * followed[:, None], jumps * followed[:, None])
            at_edges = states[:, 0] - before - change * followed
            at_nodes = pieces.derivative(states) - drift.value.reshape(count, DEGREE, -1) * followed
            residual = np.concatenate([at_edges[:, None], at_nodes], axis=1)
            residual[0, 0] += self.surface.projector[0] @ (states[0, 0] - self.start)
            step = self._newton_step(linear.block(free), residual[..., free], free)
            if not np.isfinite(step).all():
                break
            if np.abs(step).max(initial=0) <= _CONVERGED * size:
                if drift.value[:, local.infected].any() or change[:, local.infected].any():
                    raise ComputationError("there is no infection-free orbit: infection enters even when there is none")
                infection = local.by_delay(drift.infection).reshape(slopes.shape)
                return Orbit(self, states, times, points, linear, infection, fires)
            states[..., free] -= step
        raise ComputationError("Newton's method found no infection-free periodic orbit")

    def _newton_step(self, linear: PeriodicLinear, residual: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Newton's step, by sparse LU.

        Conserved totals make the equations singular. Adding their offsets to the first equations mends that.
        """
        from scipy.sparse import coo_array
        from scipy.sparse.linalg import splu

        if not len(free) or not np.isfinite(residual).all() or not residual.any():
            return residual
        anchor = coo_array(self.surface.projector[0][np.ix_(free, free)])
        anchor.resize((residual.size, residual.size))
        # The solution is periodic, so the matrices of all earlier periods act on the same unknowns.
        matrix = sum(linear.operator()) + anchor
        with numerical("the infection-free periodic orbit"):
            return splu(matrix.tocsc()).solve(residual.ravel()).reshape(residual.shape)

    def _cut(self, guess: Callable[[np.ndarray], np.ndarray]) -> tuple[Pieces, np.ndarray]:
        """Pieces with an edge at each pulse and switch and at their echoes, and which pulses fire at each edge.

        An echo is a time at which a delay brings an event back, as a kink that a polynomial could not follow.
        """
        local = self.local
        period = self.period
        values = self.sets.values(0)
        schedules = [(float(times[0]), float(every or period)) for times, every in local.system.schedules(values)]
        origin = schedules[0][0] if schedules else 0.0
        firings = [(first - origin + every * np.arange(round(period / every))) % period for first, every in schedules]
        switches = (switch_times(local.system, values, period, landmarks=True) - origin) % period
        events = np.concatenate([switches, *firings])
        # A delay with a density smooths a kink.
        lags = local.lengths(self.sets).lags[0]
        levels = max(2, _ECHOES // max(1, len(lags))) if len(switches) <= _ECHOED_EVENTS else 1
        shifts = echoes(len(lags), affordable_levels(len(lags), levels)) @ lags
        marks = np.sort(np.concatenate([[0, period], events, ((events[:, None] + shifts) % period).ravel()]))
        marks = marks[np.diff(marks, prepend=-period) > _SAME_EDGE * period]
        marks[-1] = period

        edges = self._edges_between(marks, origin, guess)
        fires = np.zeros((len(edges) - 1, len(schedules)), bool)
        for pulse, times in enumerate(firings):
            fires[np.abs(edges[:, None] - times).argmin(axis=0) % len(fires), pulse] = True
        return Pieces(origin + edges), fires

    def _edges_between(self, marks: np.ndarray, origin: float, guess: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Cuts each stretch between two marks into equal pieces, which are short beside the time scale of the rates."""
        local = self.local
        period = self.period
        lengths = np.diff(marks)
        times = origin + np.append(marks[:-1] + lengths / 2, np.arange(_PHASES) * period / _PHASES)
        linears = local.linears(self.sets.repeat(len(times)), times, local.steady(guess(times)))
        wanted = (
            np.array([linear.rate if np.isfinite(linear.drift).all() else 0 for linear in linears])
            / _TIME_SCALES_A_PIECE
        )
        fewest = _FEWEST_PIECES_IF_TIMED if local.system.timed else _FEWEST_PIECES
        density = np.clip(wanted[-_PHASES:].max() * period, fewest, _MOST_PIECES) / period
        numbers = np.maximum(density * lengths, np.minimum(wanted[:-_PHASES] * lengths, _MOST_PIECES_OF_A_WINDOW))
        spans = zip(itertools.pairwise(marks), np.maximum(1, np.ceil(numbers - _SAME_EDGE)), strict=True)
        return np.concatenate([*(np.linspace(*ends, int(number) + 1)[:-1] for ends, number in spans), [period]])
