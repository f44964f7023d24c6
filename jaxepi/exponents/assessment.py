"""The exponents of groups of compartments, each block by the best method that applies to it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxepi.errors import ComputationError
from jaxepi.exponents.base import Base, Found, Motion, outgrows_exponentials
from jaxepi.exponents.blocks import Block, blocks_of
from jaxepi.exponents.exponent import Exponent, known, largest
from jaxepi.exponents.sampling import sample
from jaxepi.exponents.settings import Effort, first_attempt
from jaxepi.progress import track
from jaxepi.theory.equilibria import neutral_in
from jaxepi.theory.local import Local
from jaxepi.theory.periodic import log_size
from jaxepi.theory.roots import rightmost_roots
from jaxepi.theory.second_moment import mean_square_exponent

ALMOST_SURE, MEAN_SQUARE = 0.0, 2.0
"""Exponents are keyed by the power of their moment, and 0 stands for the almost-sure one."""

Assessment = dict[str, dict[float, Exponent] | None]
"""For each group its exponents by power, or None where it has none."""

_ACCURACY = 1e-7


def assess(
    local: Local, bases: Sequence[Found], groups: Mapping[str, Sequence[int]], powers: Sequence[float], effort: Effort
) -> list[Assessment | ComputationError]:
    """For each base, the exponents of each group of variables, or the error that prevented them."""
    exact = _Exact()
    exponents: dict[tuple[Block, float], Exponent | None] = {}
    wanted: list[tuple[Block, float]] = []
    feeding: list[Any] = []
    for base in track(bases, "linear theory"):
        try:
            found: Any = _feeding(local, base, groups)
            for block in dict.fromkeys(block for parts in found.values() for block in parts):
                for power in powers:
                    try:
                        exponents[block, power] = exact.exponent(block, power, effort)
                    except _NeedsSampling:
                        wanted.append((block, power if block.noisy else ALMOST_SURE))
        except ComputationError as error:
            found = error
        feeding.append(found)

    wanted = list(dict.fromkeys(wanted))
    sampled = dict(zip(wanted, sample([first_attempt(*key, effort) for key in wanted], effort), strict=True))

    def exponent(block: Block, power: float) -> Exponent | None:
        if (block, power) in exponents:
            return exponents[block, power]
        result = sampled[block, power if block.noisy else ALMOST_SURE]
        if not math.isfinite(result.value):
            raise ComputationError(
                f"the paths blew up while {block.names} was measured. If the model is stiff, lower --dt"
            )
        if not block.noisy:
            return _scaled(result, power)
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


def _feeding(local: Local, base: Found, groups: Mapping[str, Sequence[int]]) -> dict[str, list[Block]]:
    if isinstance(base, ComputationError):
        raise base
    blocks = [] if base.obstacle else blocks_of(local, base)
    feeding: dict[str, list[Block]] = {group: [] for group in groups}
    for group, variables in groups.items():
        if _measurable(local, base, variables):
            feeding[group] = [block for block in blocks if block.feeds[list(variables)].any()]
    return feeding


def _measurable(local: Local, base: Base, variables: Sequence[int]) -> bool:
    return base.motion is not Motion.PROCESS or bool(local.infected[local.entries(variables)].all())


def _of_group(blocks: list[Block], powers: Sequence[float], exponent: Any) -> dict[float, Exponent] | None:
    found = {power: largest([part for block in blocks if (part := exponent(block, power))]) for power in powers}
    return {power: result for power, result in found.items() if result} or None


def _scaled(result: Exponent, power: float) -> Exponent:
    """Without noise, the moment p grows at p times the rate of the path."""
    factor, (low, high) = power or 1, result.interval
    return replace(
        result,
        value=factor * result.value,
        interval=(factor * low, factor * high),
        errors={name: factor * error for name, error in result.errors.items()},
        history=None if result.history is None else result.history * [1, factor, factor],
        exact=2 * result.value if power == MEAN_SQUARE and result.method != "ensemble" else None,
    )


def _beside_exact(result: Exponent, exact: float | None, block: Block) -> Exponent:
    if exact is None or abs(result.value - exact) <= 1.5 * result.half_width:
        return replace(result, exact=exact)
    caution = (
        f"The ensemble's mean-square exponent of {block.names}, {result.value:.4g} ± {result.half_width:.2g}, "
        f"disagrees with the exact {exact:.4g}. Trust the exact one."
    )
    return replace(result, exact=exact, cautions=(*result.cautions, caution))


class _NeedsSampling(Exception):
    pass


class _Exact:
    """Exponents from the theory. A sweep repeats many blocks, so each distinct one is solved once."""

    def __init__(self) -> None:
        self._solved: dict[Any, Any] = {}

    def exponent(self, block: Block, power: float, effort: Effort) -> Exponent | None:
        """None if the block has only neutral directions."""
        if block.conserved.shape[1] == len(block.index):
            return None
        if not block.noisy and (block.constant or block.base.orbit is not None):
            rate = self._once("rate", block, self._rate)
            return rate and _scaled(rate, power)
        if power > 0 and outgrows_exponentials(block.local, block.base, block.index):
            caution = (
                f"The mean-square exponent of {block.names} is not finite: its rate of growth has no bound along the "
                "infection-free process, whose rare large values outweigh any exponential."
            )
            return Exponent(math.inf, (math.inf, math.inf), "tails", cautions=(caution,))
        if power == MEAN_SQUARE and effort.verdicts_only and (value := self.mean_square(block)) is not None:
            linear = block.linears[0]
            return known(value, 1e-5 * (linear.rate + linear.variance), "second moment", square=True)
        raise _NeedsSampling

    def mean_square(self, block: Block) -> float | None:
        """The exact mean-square exponent of a block with constant coefficients."""

        def solve(block: Block) -> float | None:
            linear, complement = block.linears[0], np.linalg.svd(block.conserved)[0][:, block.conserved.shape[1] :]
            return mean_square_exponent(linear.within(complement) if block.conserved.size else linear)

        return self._once("square", block, solve) if block.constant else None

    def _once(self, kind: str, block: Block, solve: Any) -> Any:
        key = kind, (block.linears[0].key, block.in_family) if block.constant else block
        if key not in self._solved:
            self._solved[key] = solve(block)
        return self._solved[key]

    @staticmethod
    def _rate(block: Block) -> Exponent | None:
        linear, orbit = block.linears[0], block.base.orbit
        if orbit is None:
            roots = rightmost_roots(linear, neutral_in(linear) if block.in_family else 0)
            return known(float(roots[0].real), _ACCURACY * linear.rate, "roots") if len(roots) else None
        multiplier = orbit.multiplier(block.index, block.conserved.shape[1])
        if multiplier is None:
            return None
        period = orbit.pieces.period
        accuracy = _ACCURACY * (max(linear.rate for linear in block.linears) + 1 / period)
        return known(log_size(multiplier) / period, accuracy, "floquet")
