"""Chooses the step and the horizon with which an ensemble starts. The measured errors then refine them."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxepi.engine.population import BLOCK, WINDOWS
from jaxepi.engine.schemes import EULER, Scheme, stochastic_scheme
from jaxepi.exponents.blocks import Block
from jaxepi.theory.linear import Linear
from jaxepi.theory.roots import rightmost_roots
from jaxepi.theory.timescales import aligned, slowest_rate

ISLANDS = 8
"""The islands in a lane. They are independent, and their spread gives the sampling error."""


@dataclass(frozen=True)
class Effort:
    """What the user fixed, and how hard to try.

    Attributes:
        seed: The seed.
        paths: The number of paths, or None to choose it.
        until: The horizon, or None to choose it.
        dt: The step, or None to choose it.
        devices: How many devices to use, or None for all.
        verdicts_only: Whether to stop as soon as the verdict is known, however wide the interval.
        lanes: The lanes of the first attempt.
        budget: The most steps of single paths that one attempt at one exponent may take.
    """

    seed: int = 0
    paths: int | None = None
    until: float | None = None
    dt: float | None = None
    devices: int | None = None
    verdicts_only: bool = False
    lanes: int = 2
    budget: float = 3e8

    def for_verdicts(self, budget: float) -> "Effort":
        """The least effort that can give a verdict."""
        return replace(self, verdicts_only=True, lanes=1, budget=budget)


class Scales(NamedTuple):
    """How fast a block and its base move, and how much variance their noise adds."""

    rate: float
    variance: float
    delays: np.ndarray


@dataclass(frozen=True)
class Attempt:
    """One run of the ensemble for the moment `power` of a block, where 0 stands for the almost-sure exponent."""

    block: Block
    power: float
    scales: Scales
    scheme: Scheme
    dt: float
    until: float
    lanes: int
    size: int

    @property
    def paths(self) -> int:
        """The paths at each of the two steps."""
        return self.lanes * ISLANDS * self.size

    @property
    def window(self) -> float:
        """The length of a window: a whole number of periods, or of coarse steps."""
        unit = self.block.base.forcing.period or 2 * self.dt
        return unit * math.ceil(self.until / WINDOWS / unit - 1e-9)

    @property
    def cost(self) -> float:
        """The steps of single paths that it takes, with large systems counting for more."""
        return 1.5 * self.paths * self.until / self.dt * max(1, self.block.tangent.system.size / 3)

    @property
    def span(self) -> int:
        """The fine steps between renormalisations. Each passes over the history, so a long one spaces them out."""
        rate, variance, delays = self.scales
        wanted = max(4 * BLOCK if self.power == 0 else 2 * BLOCK, delays.max() / self.dt / 4)
        allowed = min(30 / max(rate, 1e-300), 3 / max(self.power**2 * variance, 1e-300)) / self.dt
        return 2 * max(1, int(min(wanted, allowed) / 2))

    def tolerance(self, value: float) -> float:
        """The half-width to aim for. A slow model gets a tighter one, in proportion to its rates."""
        share = 0.01 if self.block.noisy else 0.0005
        near_zero = min(0.015, share * (self.scales.rate + self.scales.variance)) * max(1, self.power / 2)
        return max(near_zero, 0.02 * abs(value))


def first_attempt(block: Block, power: float, effort: Effort) -> Attempt:
    """Settings from the rates of the linearisation."""
    tangent, base = block.tangent, block.base
    moving = block.local.entries(tangent.moving)
    around = [linear.block(moving) for linear in base.linears] if len(moving) else []
    linears = (block.linears[:1] if block.constant else block.linears) + around
    rates = [linear.rate for linear in linears]
    scales = Scales(
        rate=float(np.quantile(rates, 0.9)) if around else max(rates),
        variance=max(linear.variance for linear in linears),
        delays=np.unique(np.concatenate([linear.delays for linear in linears])),
    )
    speed = scales.rate + scales.variance or 1 / (base.forcing.period or 1)
    scheme = stochastic_scheme(tangent.system)
    large = effort.verdicts_only or tangent.system.size > 8
    # Without noise, paths differ only in their starts, and a few of them will do.
    size = 4 if not block.noisy else 32 if large else 128
    attempt = Attempt(block, power, scales, scheme, dt=1.0, until=1.0, lanes=effort.lanes, size=size)

    unresolved = attempt.tolerance(0) or speed
    waits = [30 / speed, 15 * scales.delays.max(), WINDOWS * (base.forcing.period or 0), 3 * base.settled]
    if len(block.index) > 1:
        # Whatever relaxes more slowly than the tolerance cannot cause an error larger than the tolerance.
        waits += [9 / max(_gap(block.linears[0]), 2 * unresolved), 30 / max(scales.variance, 10 * unresolved)]
    if around and base.orbit is None:
        waits.append(30 / max(slowest_rate(around[0]) or speed, unresolved))
    until = effort.until or max(waits)

    dt = min(0.15 / max(scales.rate, 1e-300), 0.04 / max(scales.variance * max(1, power**2 / 4), 1e-300))
    dt = min(dt / (4 if scheme is EULER else 1), until / (WINDOWS * 4), (base.forcing.period or math.inf) / 32)
    dt = effort.dt or aligned(2 * dt, [*scales.delays, base.forcing.period or 0]) / 2
    attempt = replace(attempt, dt=dt, until=until)
    if effort.paths is not None:
        size = min(attempt.size, 4 * math.ceil(effort.paths / ISLANDS / 4))
        return replace(attempt, size=size, lanes=math.ceil(effort.paths / ISLANDS / size))
    return replace(attempt, lanes=1) if attempt.cost > effort.budget / 4 else attempt


def _gap(linear: Linear) -> float:
    """How far the second root lies to the left of the first, with and without the noise's drag on log |x|."""
    drag = np.zeros_like(linear.drift)
    drag[0] = sum(g @ g for g in linear.noise[:, 0]) / 2
    pairs = (rightmost_roots(replace(linear, drift=drift), number=2) for drift in (linear.drift, linear.drift - drag))
    return min(roots[0].real - roots[-1].real if len(roots) > 1 else math.inf for roots in pairs)
