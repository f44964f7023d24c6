"""The exponents that need no sampling.

Without noise, that is the real part of the rightmost characteristic root, or log |Floquet multiplier| / period. With
noise and constant coefficients, the mean square follows a closed linear equation. A single infected compartment with
affine coefficients has its almost-sure exponent from Itô's formula.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxepi.engine.drivers.driver import SIZE
from jaxepi.engine.laws import ROUGH, Choice
from jaxepi.exponents.base import Motion
from jaxepi.exponents.blocks import Block
from jaxepi.exponents.excursions import excursions_of
from jaxepi.exponents.exponent import Exponent, known
from jaxepi.exponents.tails import grows_at_most_linearly
from jaxepi.theory.coupling import chances_in, variables_in
from jaxepi.theory.equilibria import neutral_in
from jaxepi.theory.floquet import settled_multiplier
from jaxepi.theory.linear import complement
from jaxepi.theory.orbit import Orbit
from jaxepi.theory.roots import rightmost_roots
from jaxepi.theory.second_moment import mean_square_exponent
from jaxepi.theory.switched_moment import Subsystem, switched_mean_square

_ACCURACY = 1e-7
"""A root or a multiplier is trusted to this share of the rates, which covers the error of the base."""


class Exact:
    """A sweep repeats many blocks, so each distinct one is solved once."""

    def __init__(self) -> None:
        self._solved: dict[Any, Any] = {}

    def rate(self, block: Block) -> Exponent | None:
        """The exponent of a block without noise, at an equilibrium or on an orbit. None if all is neutral."""

        def solve() -> Exponent | None:
            linear = block.linears[0]
            if block.base.orbit is not None:
                return _floquet(block, block.base.orbit)
            roots = rightmost_roots(linear, neutral_in(linear) if block.in_family else 0)
            return known(float(roots[0].real), _ACCURACY * linear.rate, "roots") if len(roots) else None

        return self._once("rate", block, solve)

    def mean_square(self, block: Block) -> float | None:
        """The mean-square exponent, if the block has constant coefficients."""

        def solve() -> float | None:
            if block.chances:
                return _under_chance(block)
            linear = block.linears[0]
            return mean_square_exponent(linear.within(complement(block.conserved)) if block.conserved.size else linear)

        return self._once("square", block, solve) if block.constant else None

    def _once(self, kind: str, block: Block, solve: Callable[[], Any]) -> Any:
        key = kind, (block.linears[0].key, block.in_family) if block.constant and not block.chances else block
        if key not in self._solved:
            self._solved[key] = solve()
        return self._solved[key]


def _under_chance(block: Block) -> float | None:
    """The mean-square exponent under environments and jumps. The past of an environment would make it no chain."""
    excursions = excursions_of(block, 2.0)
    if block.tangent.system.recalls or excursions.infinite or not excursions.resolved or _has_rough_sizes(block):
        return None
    basis = complement(block.conserved) if block.conserved.size else np.eye(len(block.index))
    part = Subsystem(block.local, block.base.sets, block.base.state, block.index, basis)
    return switched_mean_square(part, block.environments, excursions.shifts)


def _has_rough_sizes(block: Block) -> bool:
    """Whether a jump has a kink in a size with a density, which a few nodes do not resolve."""
    equations = block.local.equations
    return any(
        equations.structure.traits["amount", pulse].points.get(SIZE) == ROUGH and not isinstance(clock.size, Choice)
        for pulse, clock in equations.chances.clocks.items()
        if clock in block.chances
    )


def wiped_out(block: Block) -> Exponent | None:
    """The almost-sure exponent −∞, if some firing empties the block for good. None for other blocks."""
    if not block.chances or variables_in(block.slopes.jump[v] for v in block.variables):
        return None
    if any(len(linear.delays) > 1 for linear in block.linears):
        return None
    for clock, (rates, jumps) in block.shocks.items():
        left = np.abs(np.eye(len(block.index)) + jumps).max(axis=(1, 2))
        if rates[left <= np.finfo(float).eps].sum() > _ACCURACY * rates.sum():
            caution = (
                f"A firing of {clock} leaves nothing of {block.names}, so the almost-sure exponent is minus infinity."
            )
            return replace(known(-math.inf, 0, "tails"), cautions=(caution,))
    return None


def _floquet(block: Block, orbit: Orbit) -> Exponent | None:
    """log |multiplier| / period, for the largest Floquet multiplier that belongs to no conserved total."""
    multiplier = settled_multiplier(orbit, block.index, block.conserved)
    if multiplier is None:
        return None
    period = orbit.pieces.period
    error = multiplier.error / period
    floor = _ACCURACY * (max(linear.rate for linear in block.linears) + 1 / period)
    return replace(known(multiplier.log / period, error + floor, "floquet"), errors={"step": error})


def from_the_mean(block: Block) -> Exponent | None:
    """The almost-sure exponent of dI = a(X) I dt + b I dW, where a and the drift of the process X are both affine.

    It is a(E X) − b² / 2, and jumps j I add their rate times E log(1 + j). E X is the solution without noise,
    however heavy the tail of X. None for other blocks.
    """
    base = block.base
    declared = block.local.declared
    if base.motion is not Motion.PROCESS or base.mean is None or block.constant or declared.calculus != "ito":
        return None
    linear = block.linears[0]
    if (
        block.environments
        or _has_rough_sizes(block)
        or linear.size > 1
        or any(len(sample.delays) > 1 for sample in block.linears)
    ):
        return None
    (variable,) = block.variables
    slopes = block.slopes
    terms = block.coupling.terms(block.zero)
    affine = all(terms.drift[v].degree <= 1 and terms.jump[v].degree <= 1 for v in block.ancestors)
    if not affine or slopes.drift[variable].degree > 1 or variables_in([slopes.noise[variable], slopes.jump[variable]]):
        return None
    # A path of a signed process may grow while its mean is stable, unless the noise does not grow with it.
    signed = not declared.nonnegative and variables_in(
        [*(terms.noise[v] for v in block.ancestors), *(terms.jump[v] for v in block.ancestors if block.chances)]
    )
    if signed or not grows_at_most_linearly(block) or not _mean_is_forgotten(block):
        return None
    if base.mean.orbit is not None:
        return (
            _floquet(block, base.mean.orbit)
            if slopes.noise[variable].zero and not chances_in(slopes.of([variable]))
            else None
        )
    of_jumps = sum(rates @ np.log(1 + jumps[:, 0, 0]) for rates, jumps in block.shocks.values())
    if not math.isfinite(value := float(linear.drift.sum() - (linear.noise**2).sum() / 2 + of_jumps)):
        return None
    return known(value, _ACCURACY * (max(sample.rate for sample in block.linears) + linear.variance), "mean")


def _mean_is_forgotten(block: Block) -> bool:
    """Whether the mean of what the block reads tends to one value from every start. Otherwise a path may stray."""
    mean = block.base.mean
    assert mean is not None
    index = block.local.entries(sorted(block.ancestors))
    if mean.orbit is not None:
        return mean.orbit.linear.block(index).log_multiplier() < -_ACCURACY
    linear = block.local.linears(mean.sets, 0.0, block.local.steady(mean.state[None]))[0].block(index)
    return bool(rightmost_roots(linear)[0].real < -_ACCURACY * linear.rate)
