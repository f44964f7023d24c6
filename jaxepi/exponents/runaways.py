"""Where environments or jumps can take the uninfected far out, and what that does to the infection's exponents.

Let the equations of what a block reads be linear, and let the block's rate of growth have no bound in them.

- If they grow in some frozen environment, or at some firing, then a stay or a burst whose chance falls exponentially
  with its length makes that rate exponentially large. No moment is finite.
- If their own mean square grows, that rate has no variance, and no average over paths has an interval.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxepi.engine.drivers.environment import key_of
from jaxepi.engine.drivers.ornstein_uhlenbeck import OrnsteinUhlenbeck
from jaxepi.engine.drivers.regime import Regime
from jaxepi.engine.values import Sets
from jaxepi.exponents.base import Motion
from jaxepi.exponents.blocks import Block
from jaxepi.exponents.excursions import RAY, frozen, rested
from jaxepi.exponents.exponent import Exponent
from jaxepi.theory.environments import regimes_of
from jaxepi.theory.local import scale_of
from jaxepi.theory.switched_moment import Subsystem, switched_mean_square

_FAR = np.array([1e6, 1e12])
"""The two multiples of the population at which the block's rate of growth is compared."""
_UNBOUNDED = 1.5
"""A rate that grows by this factor between the two multiples of the population has no bound. A logarithm doubles."""
_GROWS = 1e-9
"""An eigenvalue above this share of the matrix is no rounding."""
_FARTHEST = 100
"""An Ornstein-Uhlenbeck process is followed for this many standard deviations."""


def runaway(block: Block) -> str | None:
    """What makes every moment of the block grow faster than any exponential, or None if nothing here does."""
    if not _reads_a_linear_process(block):
        return None
    return next((cause for cause, direction in _growing_directions(block) if _trend(block, direction) > 0), None)


def with_runaway_tail(block: Block, result: Exponent) -> Exponent:
    """An almost-sure exponent from an ensemble, whose interval is opened on any side where a heavy tail lies."""
    if not _reads_a_linear_process(block):
        return result
    trends = {_trend(block, direction): cause for cause, direction in _growing_directions(block)}
    if not trends.keys() - {0}:
        return result
    index = block.local.entries(sorted(block.ancestors))
    part = Subsystem(block.local, block.base.sets, block.base.state, index, np.eye(len(index)))
    square = switched_mean_square(part, block.environments_of_ancestors, {})
    if square is not None and square <= _GROWS * block.base.linears[0].rate:
        return result
    low, high = result.interval
    caution = (
        f"What {block.names} depends on has a heavy tail, through {trends.get(1) or trends[-1]}. So its rate of "
        "growth may have no variance, and an average over paths bounds the almost-sure exponent only on one side."
    )
    interval = -math.inf if -1 in trends else low, math.inf if 1 in trends else high
    return replace(result, interval=interval, cautions=(*result.cautions, caution))


def _reads_a_linear_process(block: Block) -> bool:
    if block.base.motion is not Motion.PROCESS or not block.chances or not block.reads:
        return False
    return all(term.degree <= 1 for term in block.coupling.terms(block.zero).of(block.ancestors))


def _growing_directions(block: Block) -> Iterator[tuple[str, np.ndarray]]:
    """Each cause of growth in what the block reads, with the direction of that growth."""
    local = block.local
    base = block.base
    index = local.entries(sorted(block.ancestors))
    values = base.sets.values(0)
    z = local.steady(base.state[None])

    def leading(matrix: np.ndarray, least: float) -> Iterator[np.ndarray]:
        """The eigenvector of the rightmost eigenvalue, if that exceeds the share `least` of the matrix."""
        submatrix = matrix[np.ix_(index, index)]
        if np.isfinite(submatrix).all():
            roots, vectors = np.linalg.eig(submatrix)
            if roots.real.max() > least * np.abs(submatrix).max():
                yield np.abs(vectors[:, roots.real.argmax()])

    shocks = local.shocks(base.sets, base.settled, z)
    for clock, nodes in local.firings.items():
        for jump in shocks.jacobian[0, nodes][shocks.rates[0, nodes] > 0]:
            yield from ((f"bursts of firings of {clock}", direction) for direction in leading(jump, _GROWS))
    if base.forcing.varies:
        return
    if local.firings:
        slope = local.summed(local.noise(base.sets, 0.0, z).drift)[0]
        yield from (("long calms between firings", direction) for direction in leading(slope, _GROWS))
    for environment in block.environments_of_ancestors:
        if isinstance(environment, OrnsteinUhlenbeck):
            given = environment.coefficients(values)
            states = float(given.mean) + float(given.sd) * RAY[np.abs(RAY) <= _FARTHEST]
        else:
            assert isinstance(environment, Regime)
            states = regimes_of(environment, values)[0]
        sets = Sets.of(values, {key_of(environment.name): states})
        slopes = local.summed(local.noise(sets, 0.0, z.repeat(len(sets), axis=0)).drift)
        # What gains and never loses in some regime grows along a straight line, and has no state of rest.
        restless = np.isnan(rested(block, sets)).any(axis=1) & isinstance(environment, Regime)
        for slope, drifts in zip(slopes, restless, strict=True):
            directions = leading(slope + drifts * np.eye(len(slope)) * 2 * _GROWS * (np.abs(slope).max() or 1), _GROWS)
            yield from ((f"long stays of {environment.name}", direction) for direction in directions)


def _trend(block: Block, direction: np.ndarray) -> int:
    """1 if the block's rate of growth rises without bound along a direction, -1 if it falls so, and else 0."""
    states = np.tile(block.base.state, (len(_FAR), 1))
    states[:, block.local.entries(sorted(block.ancestors))] += np.outer(_FAR, direction) * scale_of(block.base.state)
    near, far = frozen(block, 1, {}, states).growth
    return int(np.sign(far)) if abs(far) > _UNBOUNDED * abs(near) else 0
