"""Importance sampling for moments: the tilts that make common the rare stays and bursts which carry E|X|^p.

Each environment is frozen in turn, with the others at their mean, and the block then has a rate r for its moment.

- A chain is tilted by the top eigenvector of its generator plus diag(r).
- To hold an Ornstein-Uhlenbeck process z standard deviations from its mean has the chance exp(−t reversion z² / 4). It
  is shifted to where r exceeds that cost by most. If the excess has no bound, the moment is not finite.
- A clock fires sooner by what a firing multiplies the moment with.

A tilt only steers. The estimate is unbiased whatever it is.
"""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from jaxepi.engine.drivers.environment import key_of
from jaxepi.engine.drivers.ornstein_uhlenbeck import OrnsteinUhlenbeck
from jaxepi.engine.drivers.poisson import BANDS, PoissonClock
from jaxepi.engine.drivers.regime import Regime, long_run_shares
from jaxepi.engine.laws import SMOOTH, Choice, normal_grid
from jaxepi.engine.values import Sets
from jaxepi.exponents.base import Motion
from jaxepi.exponents.blocks import Block
from jaxepi.exponents.exponent import Exponent, widened
from jaxepi.theory.conservation import Surface
from jaxepi.theory.environments import regimes_of
from jaxepi.theory.forcing import regimes
from jaxepi.theory.linear import frozen_growth
from jaxepi.theory.newton import solve_steady

_OUTWARDS = np.append(np.arange(0.25, 6, 0.25), np.geomspace(6, 1e7, 64))
RAY = np.concatenate([-_OUTWARDS[::-1], [0], _OUTWARDS])
"""Where an Ornstein-Uhlenbeck process is frozen, in standard deviations from its mean."""
_STEEPEST = 1e10
"""The ray ends where the coefficients are this many times those at the mean, since rounding then spoils a root."""
_QUADRATIC = (1.9, 2.1)
"""A rate that grows like a power of z between these is quadratic, and is compared with the cost."""
_VISITED = 3
"""Paths stay within this many standard deviations of where they are shifted to."""
_SHIFTS_A_GAP = 8
"""The best shift is sought among this many points from each point of the ray to the next."""
_PHASES = 4
"""Under periodic forcing, a frozen rate is the mean over this many phases, and over the stretches between switches."""
_LEAST_TILT = 1e-8
"""No regime is made rarer than by this factor."""
_FIRING_TILTS = (0.05, 1e3)
"""No firing is made rarer or commoner than by these factors."""
_DRAWN = 4.5
"""A run hardly ever draws a size beyond this many standard deviations."""
_UNSEEN = 0.01
"""Such sizes may carry this share of a moment. If they carry more, it has only a bound below."""
_BEYOND_THE_NODES = 1e-6
"""The outermost node of a size may carry this share of a moment, for that to count as exact."""
_FEWEST_VISITS = 30
"""A run measures a state of an environment only if its paths together enter it this often."""
_RESOLVED = 0.6
"""It also needs a step of at most this share of that state's time scale."""
_NEGLIGIBLE = 1e-8
"""A rate of growth below this share of the coefficients is rounding."""


@dataclass
class Excursions:
    """What chance does to one moment of one block.

    Attributes:
        tilts: What each driver finds in the values.
        shifts: How many standard deviations each Ornstein-Uhlenbeck process is moved.
        rate: The fastest rate of the block where the tilted paths go.
        infinite: What makes the moment grow faster than any exponential, if anything does.
        unseen: What may carry the moment and is too rare for any run, if anything is.
        resolved: Whether the nodes of the sizes hold all that matters to the moment.
    """

    tilts: dict[str, np.ndarray] = field(default_factory=dict)
    shifts: dict[str, float] = field(default_factory=dict)
    rate: float = 0.0
    infinite: str | None = None
    unseen: str | None = None
    resolved: bool = True


class Frozen(NamedTuple):
    """In each of some states of the environments: the rate of the moment, and the size of the coefficients.

    Both are NaN where a state has no linearisation.
    """

    growth: np.ndarray
    size: np.ndarray


@functools.lru_cache(maxsize=256)
def excursions_of(block: Block, power: float) -> Excursions:
    """For the power 0, which is the almost-sure exponent's, every tilt is neutral."""
    found = Excursions()
    for driver in block.chances:
        if isinstance(driver, Regime):
            _of_regime(found, block, power, driver)
        elif isinstance(driver, OrnsteinUhlenbeck):
            _of_process(found, block, power, driver)
        elif isinstance(driver, PoissonClock):
            _of_clock(found, block, power, driver)
    return found


def rested(block: Block, sets: Sets) -> np.ndarray:
    """The base's state for each set of frozen environments, with what the block reads at its equilibrium, or NaN."""
    local = block.local
    base = block.base
    states = np.tile(base.state, (len(sets), 1))
    if base.motion is not Motion.PROCESS or base.forcing.varies or not block.environments_of_ancestors:
        return states
    free = np.isin(np.arange(local.size), local.entries(sorted(block.ancestors)))
    return solve_steady(local, sets, states, free, Surface.through(local, sets, states, free))


def frozen(block: Block, power: float, columns: Mapping[str, np.ndarray], states: np.ndarray | None = None) -> Frozen:
    """The block's rate for the moment p, with the environments held at the values in `columns`.

    That is p (λ + (p − 1) σ² / 2), for the growth λ of the drift and, in a block of one scalar, the variance σ² of its
    noise. It is taken at `states`, or else where the base would rest. Under periodic forcing it is a mean over some
    times.
    """
    local = block.local
    base = block.base
    index = block.index
    values = base.sets.values(0)
    sets = Sets.of(values, columns) if columns else base.sets.repeat(1 if states is None else len(states))
    z = local.steady(rested(block, sets) if states is None else states)
    times = [base.settled]
    if period := base.forcing.period:
        times = [*(np.arange(_PHASES) + 0.5) * period / _PHASES, *regimes(local, values, period, _PHASES)]
    growth = np.zeros(len(sets))
    size = np.zeros(len(sets))
    for time in times:
        noise = local.noise(sets, time, z)
        drift = local.by_delay(noise.drift)[..., index, :][..., index]
        variance = (noise.jacobian[:, :, index[0], index[0]] ** 2).sum(axis=1) * (len(index) == 1)
        size = np.maximum(size, np.abs(drift).sum(axis=(1, 3)).max(axis=1) + variance)
        sound = np.isfinite(size)
        rate = frozen_growth(np.append(0, local.delays(base.sets)[0]), np.where(sound[:, None, None, None], drift, 0))
        growth += power * (rate + (power - 1) / 2 * variance) / len(times)
    sound = np.isfinite(size + z.sum(axis=1))
    return Frozen(np.where(sound, growth, np.nan), np.where(sound, size, np.nan))


def with_unseen_states(block: Block, result: Exponent) -> Exponent:
    """An almost-sure exponent, which allows for what its run met too seldom, or passed too fast, to measure."""
    values = block.base.sets.values(0)
    exposure = result.run["paths"] * result.run["until"]
    unseen = {}
    for driver in block.chances:
        if isinstance(driver, PoissonClock):
            rates, jumps = block.shocks[driver.name]
            effect = rates @ np.sqrt(log_squared(np.abs(1 + np.linalg.eigvals(jumps))))
            unseen[driver.name] = effect * (rates.sum() * exposure < _FEWEST_VISITS)
            continue
        if isinstance(driver, Regime):
            states, generator = regimes_of(driver, values)
            shares = long_run_shares(generator, None)
            visits = exposure * shares * np.where(np.diag(generator), -np.diag(generator), np.inf)
        else:
            assert isinstance(driver, OrnsteinUhlenbeck)
            given = driver.coefficients(values)
            z, shares = normal_grid(len(RAY))
            states = float(given.mean) + float(given.sd) * z
            visits = exposure * float(given.reversion) * np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
        size = np.nan_to_num(frozen(block, 1, {key_of(driver.name): states}).size)
        unseen[driver.name] = shares * size @ ((visits < _FEWEST_VISITS) | (size * result.run["dt"] > _RESOLVED))
    if not (error := float(sum(unseen.values()))):
        return result
    if error > result.half_width:
        caution = (
            f"Most of the error in the almost-sure exponent of {block.names} comes from "
            f"{max(unseen, key=unseen.__getitem__)}, whose rarest states the run could not measure. Raise --paths and "
            "--until, and lower --dt."
        )
        result = replace(result, cautions=(*result.cautions, caution))
    return widened(result, "unseen", error)


def log_squared(factors: np.ndarray) -> np.ndarray:
    """For each jump, the most that it adds to the variance of log |X|. One that leaves nothing counts as large."""
    return (np.log(np.maximum(factors, np.finfo(np.float32).eps)) ** 2).max(axis=1)


def _of_regime(found: Excursions, block: Block, power: float, regime: Regime) -> None:
    """Doob's transform of a chain, by the top eigenvector of its generator plus the frozen rates."""
    values = block.base.sets.values(0)
    found.tilts[regime.tilt_key] = tilt = np.ones(len(regime.rates(values)))
    states, generator = regimes_of(regime, values)
    if power and np.isfinite(growth := frozen(block, power, {key_of(regime.name): states}).growth).all():
        roots, vectors = np.linalg.eig(generator + np.diag(growth))
        top = np.abs(vectors[:, roots.real.argmax()])
        tilt[states] = np.maximum(top / top.max(), _LEAST_TILT)


def _of_process(found: Excursions, block: Block, power: float, process: OrnsteinUhlenbeck) -> None:
    """Shifts an Ornstein-Uhlenbeck process to the z that maximises the frozen rate less reversion · z² / 4."""
    given = process.coefficients(block.base.sets.values(0))
    found.tilts[process.tilt_key] = np.zeros(())
    if not power or not (sd := float(given.sd)):
        return
    growth, size = frozen(block, power, {key_of(process.name): float(given.mean) + sd * RAY})
    near = np.abs(RAY) <= _VISITED
    sound = size <= _STEEPEST * np.nanmax(size[near], initial=0)
    if not sound[near].all():
        return
    middle = len(RAY) // 2
    kept = slice(middle + 1 - np.cumprod(sound[middle::-1]).sum(), middle + np.cumprod(sound[middle:]).sum())
    z, growth, size = RAY[kept], growth[kept], size[kept]
    cost = float(given.reversion) / 4
    if any(_outgrows(z[ends], growth[ends], size[ends], cost) for ends in ([1, 0], [-2, -1])):
        cause = f"rare large values of {process.name}"
        frozen_is_true = block.base.motion is not Motion.FREE or not block.reads
        found.infinite, found.unseen = (cause, found.unseen) if frozen_is_true else (found.infinite, cause)
        return
    shifts = np.interp(np.arange(_SHIFTS_A_GAP * (len(z) - 1) + 1) / _SHIFTS_A_GAP, np.arange(len(z)), z)
    nodes, weights = normal_grid(SMOOTH)
    shift = shifts[(np.interp(shifts[:, None] + nodes, z, growth) @ weights - cost * shifts**2).argmax()]
    found.shifts[process.name] = float(shift)
    found.tilts[process.tilt_key] = np.array(shift / (2 * sd))
    found.rate = max(found.rate, np.interp([shift - _VISITED, shift + _VISITED], z, size).max())


def _outgrows(z: np.ndarray, growth: np.ndarray, size: np.ndarray, cost: float) -> bool:
    """From the last two points of a ray: whether the rate grows faster than cost · z²."""
    if not (growth > _NEGLIGIBLE * size).all():
        return False
    order = np.log(growth[1] / growth[0]) / np.log(z[1] / z[0])
    return bool(order > _QUADRATIC[1] or (order > _QUADRATIC[0] and growth[1] > cost * z[1] ** 2))


def _of_clock(found: Excursions, block: Block, power: float, clock: PoissonClock) -> None:
    """Multiplies the rate of each band of sizes by |1 + jump|^p, which is what such a firing does to the moment."""
    found.tilts[clock.tilt_key] = np.ones(len(BANDS) - 1)
    rates, jumps = block.shocks[clock.name]
    if not power or not rates.any():
        return
    shares = rates / rates.sum()
    gains = shares * np.abs(1 + np.linalg.eigvals(jumps)).max(axis=1) ** power
    by_band = np.diff(np.interp(BANDS, np.append(0, np.cumsum(shares)), np.append(0, np.cumsum(gains)))) / np.diff(
        BANDS
    )
    found.tilts[clock.tilt_key] = np.clip(np.nan_to_num(by_band, nan=1), *_FIRING_TILTS)
    cause = f"rare large firings of {clock.name}"
    if gains.sum() > _FIRING_TILTS[1]:
        found.unseen = cause
    if clock.size is None or isinstance(clock.size, Choice):
        return
    found.resolved &= bool(gains[[0, -1]].max() <= _BEYOND_THE_NODES * gains.sum())
    if (gains[[0, -1]] > np.maximum(gains[[1, -2]], _UNSEEN * gains.sum())).any() and not block.reads:
        found.infinite = cause
    elif not gains[np.abs(normal_grid(len(gains))[0]) > _DRAWN].sum() <= _UNSEEN * gains.sum():
        found.unseen = cause
