"""What the far tail of a noisy infection-free process does to the infection's exponents.

Each noisy variable x that a block's coefficients read is followed far out along a ray, with the others at rest beside
it. There it has a drift f and a noise g, and the block grows at a rate r.

- To stay near x for a time t has the chance exp(−t f² / 2g²), by Freidlin and Wentzell. So a moment is not finite if
  its rate of growth less f² / 2g² has no bound along the ray.
- The stationary density is g⁻² exp(∫ 2f / g² dx). If that gives r no variance, no average over paths has an interval.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxepi.exponents.base import Motion
from jaxepi.exponents.blocks import Block
from jaxepi.exponents.exponent import Exponent, not_finite
from jaxepi.theory.conservation import Surface
from jaxepi.theory.linear import frozen_growth
from jaxepi.theory.local import scale_of
from jaxepi.theory.newton import solve_steady

_RAY = np.geomspace(1, 1e12, 25)
"""How far out the ray is sampled, in units of the variable's size. A rate such as exp(x) overflows on the way."""
_FEWEST_POINTS = 4
"""A ray that overflows before this many points shows no trend, and is dropped."""
_UNBOUNDED = 1.5
"""What grows this many times from the middle of the ray to its end has no bound. A logarithm doubles."""
_OUTWEIGHS = 10
"""Where the rates change with time, growth must outweigh the cost this many times to be sure of it at every phase."""
_FINITE_VARIANCE = 2
"""A rate that grows like x^a has a variance only if the tail index of x exceeds this times a."""
_FLAT = 0.01
"""A rate that grows like a smaller power of x than this is bounded."""
_TRANSFER = 1e-9
"""A noise whose net effect is below this share of its size only moves people, and cannot take a count far out."""


class Ray(NamedTuple):
    """The process and a block along one ray. Each array has an entry for each point.

    Attributes:
        name: The variable.
        x: Its distance from zero.
        pull: Its drift, outwards.
        noise: (points, motions) Its noise, outwards.
        growth: The rate at which the block's drift grows.
        block_noise: (points, motions) If the block is one number, its noise. Otherwise zeros.
    """

    name: str
    x: np.ndarray
    pull: np.ndarray
    noise: np.ndarray
    growth: np.ndarray
    block_noise: np.ndarray

    def rate(self, power: float) -> np.ndarray:
        """The rate of the moment, divided by its power. For the power 0 that is the rate of a typical path."""
        return self.growth + (power - 1) / 2 * (self.block_noise**2).sum(axis=1)


def infinite_moment(block: Block, power: float) -> Exponent | None:
    """The exponent of a moment that grows faster than any exponential, or None if this one need not."""
    for ray in _rays(block):
        # The block's own noise tilts the Brownian motions that it shares with x.
        pull = ray.pull + power * (ray.noise * ray.block_noise).sum(axis=1)
        cost = pull**2 / (2 * (ray.noise**2).sum(axis=1))
        excess = power * ray.rate(power) - (_OUTWEIGHS if block.base.forcing.varies else 1) * cost
        if excess[-1] > _UNBOUNDED * max(excess[len(excess) // 2], 0):
            return not_finite(power, block.names, f"rare large values of {ray.name}")
    return None


def with_heavy_tail(block: Block, result: Exponent) -> Exponent:
    """An almost-sure exponent from an ensemble, whose interval is opened on any side where a heavy tail lies."""
    for ray in _rays(block):
        rate = ray.rate(0)
        variance = (ray.noise**2).sum(axis=1)
        span = np.log(ray.x[-1] / ray.x[-2])
        order = np.log(abs(rate[-1] / rate[-2])) / span
        tail_index = np.log(variance[-1] / variance[-2]) / span - 2 * ray.pull[-1] * ray.x[-1] / variance[-1] - 1
        if order > _FLAT and tail_index <= _FINITE_VARIANCE * order:
            low, high = result.interval
            caution = (
                f"{ray.name} has a heavy tail, of index {tail_index:.2g}, so the rate at which {block.names} grows has "
                f"no variance. An average over paths then bounds the almost-sure exponent only from "
                f"{'below' if rate[-1] > 0 else 'above'}."
            )
            interval = (low, math.inf) if rate[-1] > 0 else (-math.inf, high)
            result = replace(result, interval=interval, cautions=(*result.cautions, caution))
    return result


def _rays(block: Block) -> Iterator[Ray]:
    """A ray for each noisy variable that the block reads, in each direction that the variable can take."""
    local = block.local
    base = block.base
    if base.motion is not Motion.PROCESS or not base.noisy:
        return
    for variable in sorted(block.ancestors):
        if not block.coupling.terms(block.zero).noise[variable].zero:
            for sign in (1,) if local.declared.nonnegative else (1, -1):
                if (ray := _ray(block, variable, sign)) is not None:
                    yield ray


def _ray(block: Block, variable: int, sign: int) -> Ray | None:
    """The ray along which one variable goes to `sign` · ∞, or None if a boundary or an overflow ends it early."""
    local = block.local
    base = block.base
    entries = local.entries([variable])
    sets = base.sets.repeat(len(_RAY))
    x = _RAY * (np.abs(base.state[entries]).max() or scale_of(base.state)[0])
    points = np.tile(base.state, (len(_RAY), 1))
    points[:, entries] = sign * x[:, None]
    others = np.isin(np.arange(local.size), local.entries(sorted(block.ancestors - {variable})))
    rested = solve_steady(local, sets, points, others, Surface.unconstrained(points, local.delay_count))
    z = local.steady(np.where(np.isfinite(rested), rested, points))

    noise = local.noise(sets, base.settled, z)
    columns = noise.value[..., entries[0]]
    if local.declared.nonnegative:
        columns = columns * (np.abs(noise.value.sum(axis=2)) > _TRANSFER * np.abs(noise.value).sum(axis=2))
    pull = local.drift(sets, base.settled, z).value[:, entries[0]]
    if local.declared.calculus == "stratonovich":
        pull = pull + (columns * local.summed(noise.jacobian)[:, :, entries[0], entries].sum(axis=2)).sum(axis=1) / 2
    drift = local.by_delay(noise.drift)[..., block.index, :][..., block.index]
    scalar = len(block.index) == 1
    block_noise = noise.jacobian[:, :, block.index[0], block.index[0]] * scalar
    # The ray ends where the rates overflow, and where the noise vanishes or turns round, which is a boundary.
    sound = np.isfinite(drift.sum(axis=(1, 2, 3)) + pull**2 + (block_noise**2).sum(axis=1)) & (columns @ columns[0] > 0)
    number = int(np.cumprod(sound).sum())
    if number < _FEWEST_POINTS or (columns[number : number + 1] @ columns[0] <= 0).any():
        return None
    growth = frozen_growth(np.append(0, local.delays(base.sets)[0]), drift[:number])
    name = local.declared.names[variable]
    return Ray(name, x[:number], sign * pull[:number], sign * columns[:number], growth, block_noise[:number])


def grows_at_most_linearly(block: Block) -> bool:
    """Whether the noise on every variable that the block reads stays within a multiple of that variable."""
    local = block.local
    points = np.tile(block.base.state, (2, 1))
    far = _RAY[[len(_RAY) // 2, -1]]
    points[:, local.entries(sorted(block.ancestors))] = far[:, None] * scale_of(block.base.state)
    noise = local.noise(block.base.sets.repeat(2), 0.0, local.steady(points)).value
    near_size, far_size = np.abs(noise[..., local.entries(sorted(block.ancestors))]).max(axis=(1, 2), initial=0) / far
    return bool(far_size <= _UNBOUNDED * near_size)
