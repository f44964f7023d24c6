"""The exponents of groups of compartments, each block by the best method that applies to it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from jaxepi.engine.drivers.regime import Regime, has_one_fate
from jaxepi.errors import ComputationError
from jaxepi.exponents.base import Base, Found, Motion
from jaxepi.exponents.blocks import Block, blocks_of
from jaxepi.exponents.exact import Exact, from_the_mean, wiped_out
from jaxepi.exponents.excursions import excursions_of, with_unseen_states
from jaxepi.exponents.exponent import Exponent, known, largest, not_finite
from jaxepi.exponents.mixing import mixing_of, open_above, unless_unsettled, with_saddles
from jaxepi.exponents.runaways import runaway, with_runaway_tail
from jaxepi.exponents.sampling import sample
from jaxepi.exponents.settings import Effort, first_attempt
from jaxepi.exponents.tails import infinite_moment, with_heavy_tail
from jaxepi.progress import track
from jaxepi.theory.local import Local

ALMOST_SURE, MEAN_SQUARE = 0.0, 2.0
"""Exponents are keyed by the power of their moment, and 0 stands for the almost-sure one."""

Assessment = dict[str, dict[float, Exponent] | None]
"""For each group its exponents by power, or None where it has none."""

_SECOND_MOMENT_ACCURACY = 1e-5
"""The exponent from the second-moment equation is trusted to this share of the rates."""
_AT_A_SADDLE = "rare paths that linger at an unstable equilibrium"
_DISAGREEMENT = 1.5
"""An ensemble contradicts the exact mean square if it misses by this many half-widths, or three standard errors."""


def assess(
    local: Local, bases: Sequence[Found], groups: Mapping[str, Sequence[int]], powers: Sequence[float], effort: Effort
) -> list[Assessment | ComputationError]:
    """For each base, the exponents of each group of variables, or the error that prevented them."""
    exact = Exact()
    exponents: dict[tuple[Block, float], Exponent | None] = {}
    wanted: list[tuple[Block, float]] = []
    feeding: list[dict[str, list[Block]] | ComputationError] = []
    found: dict[str, list[Block]] | ComputationError
    for base in track(bases, "linear theory"):
        try:
            found = _feeding(local, base, groups)
            for block in dict.fromkeys(block for parts in found.values() for block in parts):
                for power in powers:
                    try:
                        exponents[block, power] = _without_sampling(exact, block, power, effort)
                    except _NeedsSampling:
                        wanted.append((block, power if block.noisy else ALMOST_SURE))
        except ComputationError as error:
            found = error
        feeding.append(found)

    # What is left is sampled all at once, so that like blocks share a compiled program.
    wanted = list(dict.fromkeys(wanted))
    mixing = mixing_of(local, [block for block, _ in wanted], effort)
    times = {block: of_base.time for block, of_base in mixing.items() if of_base.settled}
    lingering = with_saddles(local, [block for block, power in wanted if power != ALMOST_SURE])
    attempts = [first_attempt(block, power, effort, times.get(block, 0)) for block, power in wanted]
    sampled = dict(zip(wanted, sample(attempts, effort), strict=True))

    def exponent(block: Block, power: float) -> Exponent | None:
        if (block, power) in exponents:
            return exponents[block, power]
        result = sampled[block, power if block.noisy else ALMOST_SURE]
        if not math.isfinite(result.value) and power != ALMOST_SURE and (block, ALMOST_SURE) in exponents | sampled:
            typical = exponent(block, ALMOST_SURE)
            return typical and _at_least(typical, power, block)
        if not math.isfinite(result.value):
            raise ComputationError(
                f"the paths blew up while {block.names} was measured. If the model is stiff, lower --dt"
            )
        if not block.noisy:
            return _scaled(result, power)
        if power == ALMOST_SURE:
            result = with_runaway_tail(block, with_heavy_tail(block, with_unseen_states(block, result)))
            return unless_unsettled(result, block, mixing.get(block))
        unseen = _AT_A_SADDLE if block in lingering else excursions_of(block, power).unseen
        result = unless_unsettled(open_above(result, block, unseen) if unseen else result, block, mixing.get(block))
        return _beside_exact(result, exact.mean_square(block), block) if power == MEAN_SQUARE else result

    results: list[Assessment | ComputationError] = []
    for found in feeding:
        try:
            if isinstance(found, ComputationError):
                raise found
            results.append({group: _of_group(parts, powers, exponent) for group, parts in found.items()})
        except ComputationError as error:
            results.append(error)
    return results


def _at_least(typical: Exponent, power: float, block: Block) -> Exponent:
    """For a moment that could not be measured, Jensen's bound: p times the almost-sure exponent."""
    caution = (
        f"The step cannot follow the paths of the moment {power:g} of {block.names}, which has only a bound below."
    )
    bound = _scaled(typical, power)
    return replace(bound, interval=(bound.interval[0], math.inf), exact=None, cautions=(*typical.cautions, caution))


def _feeding(local: Local, base: Found, groups: Mapping[str, Sequence[int]]) -> dict[str, list[Block]]:
    """For each group, the blocks that act on it. It has none if one of them has no derivative at the base."""
    if isinstance(base, ComputationError):
        raise base
    blocks = [] if base.obstacle else blocks_of(local, base)
    rough = base.roughness.rows if base.roughness else np.zeros(local.size, bool)
    feeding: dict[str, list[Block]] = {group: [] for group in groups}
    for group, variables in groups.items():
        if _measurable(local, base, variables):
            upstream = [block for block in blocks if block.feeds[list(variables)].any()]
            feeding[group] = [] if any(rough[block.index].any() for block in upstream) else upstream
    return feeding


def _measurable(local: Local, base: Base, variables: Sequence[int]) -> bool:
    return base.motion is not Motion.PROCESS or bool(local.infected[local.entries(variables)].all())


def _of_group(
    blocks: list[Block], powers: Sequence[float], exponent: Callable[[Block, float], Exponent | None]
) -> dict[float, Exponent] | None:
    """A group's exponent for each power, which is the largest among the blocks that feed it."""
    found = {power: largest([part for block in blocks if (part := exponent(block, power))]) for power in powers}
    return {power: result for power, result in found.items() if result} or None


def _scaled(result: Exponent, power: float) -> Exponent:
    """Without noise, the moment p grows at p times the rate of the path."""
    factor = power or 1
    low, high = result.interval
    return replace(
        result,
        value=factor * result.value,
        interval=(factor * low, factor * high),
        errors={name: factor * error for name, error in result.errors.items()},
        history=None if result.history is None else result.history * [1, factor, factor],
        exact=2 * result.value if power == MEAN_SQUARE and result.method != "ensemble" else None,
    )


def _beside_exact(result: Exponent, exact: float | None, block: Block) -> Exponent:
    """A sampled mean square with the exact value beside it, and a caution if the two disagree."""
    if exact is None or abs(result.value - exact) <= _DISAGREEMENT * result.half_width:
        return replace(result, exact=exact)
    caution = (
        f"The ensemble's mean-square exponent of {block.names}, {result.value:.4g} ± {result.half_width:.2g}, "
        f"disagrees with the exact {exact:.4g}. Trust the exact one."
    )
    return replace(result, exact=exact, cautions=(*result.cautions, caution))


class _NeedsSampling(Exception):
    """No exact method applies to this block and power."""


def _without_sampling(exact: Exact, block: Block, power: float, effort: Effort) -> Exponent | None:
    """The exponent by the first exact method that applies. None if the block has only neutral directions."""
    if block.conserved.shape[1] == len(block.index):
        return None
    if not block.noisy and (block.constant or block.base.orbit is not None):
        rate = exact.rate(block)
        return rate and _scaled(rate, power)
    _refuse_several_fates(block)
    if power == ALMOST_SURE and block.noisy and (found := wiped_out(block) or from_the_mean(block)):
        return found
    if power != ALMOST_SURE and block.noisy:
        if cause := excursions_of(block, power).infinite or runaway(block):
            return not_finite(power, block.names, cause)
        if found := infinite_moment(block, power):
            return found
    if power == MEAN_SQUARE and effort.verdicts_only and (value := exact.mean_square(block)) is not None:
        linear = block.linears[0]
        scale = linear.rate + linear.variance + abs(value)
        return known(value, _SECOND_MOMENT_ACCURACY * scale, "second moment", square=True)
    raise _NeedsSampling


def _refuse_several_fates(block: Block) -> None:
    values = block.base.sets.values(0)
    for regime in block.environments:
        if isinstance(regime, Regime) and not has_one_fate(np.array(regime.rates(values), float), regime.first):
            raise ComputationError(
                f"paths of {regime.name} end in regimes that never lead to each other, so they do not share one "
                "exponent. Give a start among each of those in turn"
            )
