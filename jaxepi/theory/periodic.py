"""The infection-free periodic orbit under pulses or seasonal forcing, its Floquet multipliers, and the periodic R0."""

import functools
import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxepi.engine.events import echoes
from jaxepi.errors import ComputationError
from jaxepi.model.sets import Sets
from jaxepi.theory.collocation import DEGREE, Pieces, dominant_multiplier
from jaxepi.theory.conservation import Surface
from jaxepi.theory.equilibria import disease_free, healthy_start
from jaxepi.theory.local import Local, scale_of

_MOST_PIECES = 400


@dataclass(frozen=True)
class Orbit:
    """A periodic solution without infection, and the linearisation along it. Its period starts just after a pulse.

    Attributes:
        pieces: How the period is cut.
        states: (pieces, nodes, n) The orbit.
        points: (pieces · DEGREE, z) The state and the delayed values at each collocation node.
        delays: The delays, with 0 first.
        drift: (pieces, DEGREE, delays, n, n) The linearised drift.
        infection: Its part that is new infections.
        jumps: (pieces, n, n) The linearised pulses at the start of each piece.
        conserved: (n, n) The projector onto the totals that stay constant without infection.
    """

    pieces: Pieces
    states: np.ndarray
    points: np.ndarray
    delays: np.ndarray
    drift: np.ndarray
    infection: np.ndarray
    jumps: np.ndarray
    conserved: np.ndarray

    def multiplier(self, index: np.ndarray, neutral: int = 0) -> complex | None:
        """The dominant Floquet multiplier of some scalars, with the others held on the orbit."""
        operator = self.pieces.operator(self.delays, _within(self.drift, index), _within(self.jumps, index))
        return dominant_multiplier(operator, neutral)

    def reproduction_number(self, infected: np.ndarray, guess: float | None = None) -> float:
        """The number by which new infections must be divided for the multiplier to be 1. NaN if there is none."""
        from scipy.optimize import brentq

        new = _within(self.infection, infected)
        if not new.any():
            return 0.0
        transfers = _within(self.drift, infected) - new
        births = self.pieces.operator(self.delays, new, None)
        rest = self.pieces.operator(self.delays, transfers, _within(self.jumps, infected))

        @functools.cache
        def growth(log_divisor: float) -> float:
            operator = [a + b * np.exp(-log_divisor) for a, b in zip(rest, births, strict=True)]
            return log_size(dominant_multiplier(operator))

        # Start from the ratio of the means, so that the rates stay in the range that the pieces resolve.
        lengths = np.diff(self.pieces.edges)[:, None, None]
        made, lost = ((part.sum(axis=2).mean(axis=1) * lengths).sum(axis=0) for part in (new, -transfers))
        near = np.log(max(np.abs(np.linalg.eigvals(np.linalg.lstsq(lost, made)[0])).max(), 1e-12))
        near = np.log(guess) if guess else near
        stride = (1e-3 if guess else 0.1) * (sign := 1 if growth(near) > 0 else -1)
        while sign * growth(near + stride) > 0:
            near, stride = near + stride, 2 * stride
            if abs(stride) > 30:
                return np.nan if sign > 0 else 0.0
        return float(np.exp(brentq(growth, *sorted((near, near + stride)), xtol=1e-12)))


def log_size(multiplier: complex | None) -> float:
    """log |multiplier|, kept finite."""
    return float(np.log(np.clip(abs(multiplier or 0), 1e-300, 1e300)))


def _within(matrices: np.ndarray, index: np.ndarray) -> np.ndarray:
    return matrices[..., index, :][..., index]


def periodic_orbit(local: Local, sets: Sets, period: float, refinement: int = 1) -> Orbit:
    """The orbit for one set of values, by Newton's method on the collocation equations."""
    from scipy.sparse import coo_array
    from scipy.sparse.linalg import spsolve

    free, start, (steady,) = ~local.infected, healthy_start(local, sets), disease_free(local, sets)
    surface = Surface.through(local, sets, start, free, period)
    if surface.delays.any():
        raise ComputationError("cannot place a periodic orbit in a family whose conserved total includes a delay")
    guess = start if steady is None else steady.state[None]
    delays = np.concatenate([[0], local.delays(sets)[0]])
    phases = np.arange(8) * period / 8
    rate = max(linear.rate for linear in local.linears(sets.repeat(8), phases, local.steady(guess.repeat(8, 0))))
    pieces, fires = _cut(local, sets, period, delays[1:], rate, refinement)

    count, n, index = len(fires), local.size, np.flatnonzero(free)
    times, states = pieces.times[:, 1:].ravel(), np.tile(guess, (count, DEGREE + 1, 1))
    projector, scale = _within(surface.projector[0], index), scale_of(start)[0, 0]
    for iteration in range(41):
        points = np.array([pieces.evaluate(states, times - delay) for delay in delays])[local.delay, :, local.origin].T
        drift = local.drift(sets.repeat(len(times)), times, points)
        before = np.roll(states[:, -1], 1, axis=0)
        change, jumps = local.jump(sets.repeat(count), pieces.edges[:-1], before, fires)
        coefficients = local.by_delay(drift.jacobian).reshape(count, DEGREE, -1, n, n)
        at_edges = states[:, 0] - before - change
        at_nodes = pieces.derivative(states) - drift.value.reshape(count, DEGREE, n)
        residual = np.concatenate([at_edges[:, None], at_nodes], axis=1)
        residual[0, 0, index] += projector @ (states[0, 0] - start[0])[index]
        step = np.zeros(0)
        if len(index):
            matrix: Any = sum(pieces.operator(delays, _within(coefficients, index), _within(jumps, index)))
            anchor = coo_array(projector)
            anchor.resize(matrix.shape)
            step = spsolve((matrix + anchor).tocsc(), residual[..., index].ravel())
        if iteration == 40 or not np.isfinite(step).all():
            raise ComputationError("Newton's method found no infection-free periodic orbit")
        if np.abs(step).max(initial=0) <= 1e-11 * max(np.abs(states).max(), 1e-3 * scale):
            break
        states[..., index] -= step.reshape(count, DEGREE + 1, -1)
    if np.abs(residual[..., local.infected]).max(initial=0) > 1e-11 * scale * max(rate, 1 / period):
        raise ComputationError("there is no infection-free orbit: infection enters even when there is none")
    infection = local.by_delay(drift.infection).reshape(coefficients.shape)
    return Orbit(pieces, states, points, delays, coefficients, infection, jumps, surface.projector[0])


def _cut(
    local: Local, sets: Sets, period: float, delays: np.ndarray, rate: float, refinement: int
) -> tuple[Pieces, np.ndarray]:
    """Pieces with an edge at each pulse and at its echoes through the delays, and which pulses fire at each edge."""
    given = local.system.schedules(sets.values(0))
    schedules = [(float(times[0]), float(every)) for times, every in given if every is not None]
    origin = schedules[0][0] if schedules else 0.0
    firings = [(first - origin + every * np.arange(round(period / every))) % period for first, every in schedules]
    pulses = np.concatenate([np.zeros(0), *firings])
    shifts = echoes(len(delays), max(2, 7 // max(1, len(delays)))) @ delays
    marks = np.sort(np.concatenate([[0, period], pulses, ((pulses[:, None] + shifts) % period).ravel()]))
    marks = marks[np.diff(marks, prepend=-period) > 1e-9 * period]
    marks[-1] = period
    fewest = 24 if local.equations.structure.timed else 6
    density = refinement * np.clip(rate * period / 2, fewest, _MOST_PIECES) / period
    parts = (np.linspace(a, b, int(np.ceil((b - a) * density - 1e-9)) + 1)[:-1] for a, b in itertools.pairwise(marks))
    edges = np.concatenate([*parts, [period]])
    fires = np.zeros((len(edges) - 1, len(schedules)), bool)
    for pulse, times in enumerate(firings):
        fires[np.abs(edges[:, None] - times).argmin(axis=0) % len(fires), pulse] = True
    return Pieces(origin + edges), fires
