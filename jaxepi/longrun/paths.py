"""Long paths of one set of values, and what they show: what has died out, and whether the rest has mixed."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxepi.engine.loops.control import CLEAR_OF_UNDERFLOW
from jaxepi.engine.runs.visits import HALF, SAMPLES, VANISHED
from jaxepi.engine.system import System
from jaxepi.engine.values import Sets
from jaxepi.longrun.averages import MIXED, Average, Setting, autocorrelation_share, average
from jaxepi.longrun.creep import creeps
from jaxepi.theory.local import Local

_MOST_SURVIVORS = 0.01
"""A compartment has died out if it has VANISHED on all but this share of the paths, and is not on its way back."""
_UNDERFLOW = CLEAR_OF_UNDERFLOW * np.finfo(float).tiny
"""A decay stalls above zero once its change in a step underflows. Below this size a path shows no trend of its own."""
_AT_REST = 1e-7
"""A compartment whose spread across the paths is below this share of its size has nothing left to mix."""
_DRIFTING = 0.02
"""A mean that may still move by this share of its size has not settled."""


@dataclass(frozen=True)
class Trial:
    """The settings of a run.

    Attributes:
        sets: One set of values, with the start among them.
        dt: The finer step.
        spacing: The time between samples.
        tiles: How many tiles of paths run at each step.
        slowest: The slowest rate of the equations without noise.
        period: The period of the rates and pulses, if they have one.
    """

    sets: Sets
    dt: float
    spacing: float
    tiles: int
    slowest: float
    period: float | None

    @property
    def until(self) -> float:
        """The horizon."""
        return SAMPLES * self.spacing

    @property
    def times(self) -> np.ndarray:
        """The times of the samples after the burn-in."""
        return self.spacing * np.arange(HALF + 1, SAMPLES + 1)


@dataclass(frozen=True)
class LongRun:
    """The paths of a trial that stayed finite.

    Attributes:
        local: The model.
        system: Its equations, with the noise or without.
        trial: The settings.
        states: (2 steps, times, paths, compartments) The samples after the burn-in. Over an axis, totals.
        drifts: (2 steps, 2 halves, paths, drifts) Averages that are zero in the long run.
        depths: (2 steps, times, paths, compartments) Over an axis, the mean logarithm of the entries.
        failed: The share of paths that blew up.
    """

    local: Local
    system: System
    trial: Trial
    states: np.ndarray
    drifts: np.ndarray
    depths: np.ndarray
    failed: float

    @cached_property
    def sizes(self) -> np.ndarray:
        """The typical size of each compartment."""
        return np.abs(self.states[0]).mean(axis=(0, 1))

    @cached_property
    def scale(self) -> float:
        """The size of the population."""
        start = self.local.start(self.trial.sets)[0].reshape(-1, self.local.cells)
        return float(max(np.abs(start @ self.local.declared.axis.weights.ravel()).max(), self.sizes[self.read].max()))

    @cached_property
    def died(self) -> np.ndarray:
        """Which compartments have died out."""
        late = np.abs(self.states[0, HALF:])
        gone = (late.max(axis=0) > VANISHED * self.scale).mean(axis=0) <= _MOST_SURVIVORS
        return gone & ~self._may_return(gone) if gone.any() else gone

    @cached_property
    def samples(self) -> np.ndarray:
        """The states, with what has died out at its limit of zero."""
        return np.where(self.died, 0, self.states) if self.died.any() else self.states

    @cached_property
    def moving(self) -> np.ndarray:
        """Which compartments are read by some rate, and have not come to rest at zero."""
        return self.read & ~self.died & (self.sizes > _AT_REST * self.scale * self._signed)

    @cached_property
    def mixing_time(self) -> float:
        """The longest integrated autocorrelation time of a compartment, its square or its logarithm."""
        return 2 * HALF * self.trial.spacing * max(map(autocorrelation_share, self._watched()), default=0)

    @cached_property
    def means(self) -> list[Average]:
        """The mean of each compartment, with no controls and whether or not the paths have settled."""
        return [average(samples, self._setting(controlled=False)) for samples in np.moveaxis(self.states, -1, 0)]

    @cached_property
    def doubt(self) -> str | None:
        """Why the paths cannot be said to have forgotten their start, or None if they can."""
        drifts = np.array([mean.errors.get("transient", math.inf) for mean in self.means])
        drifting = (drifts > _DRIFTING * self.sizes + _AT_REST * self.scale) & self.read
        by_then = f"by t = {self.trial.until:.4g}"
        if ((self.sizes <= VANISHED * self.scale) & self.moving).any():
            return f"{by_then} a compartment had all but vanished, and could still return"
        if drifting.any() or creeps(self.states[0][..., self.moving]):
            return f"{by_then} the paths were still drifting"
        if MIXED * self.mixing_time > 2 * HALF * self.trial.spacing:
            return f"{by_then} the paths had not mixed, as happens near a threshold"
        return None

    @property
    def settled(self) -> bool:
        """Whether the paths have forgotten their start."""
        return self.doubt is None

    def average(self, samples: np.ndarray) -> Average:
        """The average of a function, from its values at the `samples`. It has no bounds unless they have settled."""
        found = average(samples, self._setting(controlled=self.settled))
        # A count that nothing reads may grow for ever while all else is at rest.
        grows = found.errors.get("transient", 0) > np.abs(samples[0]).mean() / 2 > _AT_REST * self.scale
        return found if self.settled and not self.failed and not grows else found.opened()

    @property
    def read(self) -> np.ndarray:
        """Which compartments some rate reads. If none is read, all count."""
        unread = self.local.unread[:: self.local.cells]
        return ~unread | unread.all()

    def _setting(self, controlled: bool) -> Setting:
        trial = self.trial
        return Setting(
            controls=self.drifts if controlled else self.drifts[..., :0],
            relaxations=trial.slowest * HALF * trial.spacing,
            in_phase=trial.period is not None,
            random=self.system.random,
        )

    def _watched(self) -> Iterator[np.ndarray]:
        """The (times, paths) series whose mixing is judged. A logarithm shows slow excursions towards zero."""
        for variable in np.flatnonzero(self.moving):
            samples = self.states[0, ..., variable]
            if samples[HALF:].std(axis=1).mean() > _AT_REST * self.sizes[variable]:
                yield from (samples, (samples - samples.mean()) ** 2)
            if self.local.declared.nonnegative and (samples >= 0).all() and samples.std(axis=1).any():
                logarithms = np.log(np.maximum(samples, np.finfo(float).tiny))
                if logarithms[HALF:].std(axis=1).mean() > _AT_REST:
                    yield logarithms
            if self.local.declared.nonnegative and self.local.cells > 1:
                depths = self.depths[0, ..., variable]
                if depths[HALF:].std(axis=1).mean() > _AT_REST:
                    yield depths

    @property
    def _signed(self) -> bool:
        """Whether zero is a value like any other, so that a small compartment is simply at rest."""
        return not self.local.declared.nonnegative

    def _may_return(self, gone: np.ndarray) -> np.ndarray:
        """Which of the compartments that have vanished are only in a deep trough.

        Their logarithm shows it. Where a trough is too deep for a double, their linearisation has to.
        """
        sizes = np.abs(self.states[0])
        lost = (sizes[-1] < _UNDERFLOW).mean(axis=0) > 1 / 2
        logarithms = np.log(np.maximum(sizes, np.finfo(float).tiny))
        rising = logarithms[-HALF // 2 :].mean(axis=(0, 1)) >= logarithms[-HALF : -HALF // 2].mean(axis=(0, 1))
        start = self.local.start(self.trial.sets)[0].reshape(-1, self.local.cells).any(axis=1)
        if not (gone & lost & start).any() or self.local.cells > 1:
            return rising & ~lost
        state = np.where(gone, 0, self.states[0, HALF:].mean(axis=(0, 1)))
        times = np.linspace(0, self.trial.period or 0, HALF, endpoint=False) + self.trial.until
        points = self.local.steady(np.tile(state, (HALF, 1)))
        linears = self.local.linears(self.trial.sets.repeat(HALF), times, points, noise=self.system.random)
        blocks = [linear.block(np.flatnonzero(gone)) for linear in linears]
        typical = np.mean([block.dragged().drift.sum(axis=0) for block in blocks], axis=0)
        if self.system.shocks:
            shocks = self.local.shocks(self.trial.sets, times[0], points[:1])
            kept = np.abs(1 + np.diagonal(shocks.jacobian[0], axis1=1, axis2=2)[:, gone])
            typical += np.diag(shocks.rates[0] @ np.log(kept))
        grows = np.isfinite(typical).all() and np.linalg.eigvals(typical).real.max() > 0
        return np.where(lost, grows, rising)
