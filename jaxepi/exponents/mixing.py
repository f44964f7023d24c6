"""Two checks on a noisy base: its mixing time, and the saddles at which its rare paths may linger.

The mixing time is the autocorrelation time of a long run. Near a threshold it is far longer than the rates suggest.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxepi.engine.values import Sets
from jaxepi.exponents.base import Base, Motion
from jaxepi.exponents.blocks import Block
from jaxepi.exponents.exponent import Exponent
from jaxepi.exponents.settings import Effort
from jaxepi.longrun.paths import LongRun
from jaxepi.longrun.refining import Aim, long_runs
from jaxepi.theory.coupling import is_affine_without_infection
from jaxepi.theory.equilibria import Equilibrium, all_equilibria
from jaxepi.theory.local import EMPTY, Local, starting_from

_BUDGET = 2e8
"""The most steps of single paths in a run that looks for the mixing time."""


class Mixing(NamedTuple):
    """The base's autocorrelation time. If it had not `settled`, that is only a bound below."""

    time: float
    settled: bool


def mixing_of(local: Local, blocks: Sequence[Block], effort: Effort) -> dict[Block, Mixing]:
    """For each block that reads a noisy base whose equations are not linear. A linear one mixes at its own rates."""
    if effort.verdicts_only or effort.until is not None:
        return {}
    wanted = [block for block in blocks if block.base.noisy and block.reads and not _is_linear(local, block.base)]
    bases = list({id(block.base): block.base for block in wanted}.values())
    if not bases:
        return {}
    sets = Sets.joined([starting_from(local, base.sets, base.state) for base in bases])
    visited = np.array([base.state for base in bases])[:, None]
    runs = long_runs(local, sets, visited, True, Aim.rough(effort.seed, effort.devices)._replace(budget=_BUDGET))
    found = {id(base): run for base, run in zip(bases, runs, strict=True) if isinstance(run, LongRun)}
    known = ((block, found.get(id(block.base))) for block in wanted)
    return {block: Mixing(run.mixing_time, run.settled) for block, run in known if run is not None}


def unless_unsettled(result: Exponent, block: Block, mixing: Mixing | None) -> Exponent:
    """The exponent, with no bounds if it was measured along a base that had not settled."""
    if mixing is None or mixing.settled:
        return result
    caution = (
        f"The paths along which {block.names} was measured had not settled, so its exponent has no interval. The model "
        "may be close to a threshold. With --until, the exponent is measured over the horizon that you give."
    )
    return replace(result, interval=(-math.inf, math.inf), cautions=(*result.cautions, caution))


def with_saddles(local: Local, blocks: Sequence[Block]) -> set[Block]:
    """The blocks along a free, noisy base whose equations have an unstable equilibrium within the noise's reach.

    Paths linger at one with the chance exp(−λ t), however weak the noise, and their perturbations grow like exp(λ t).
    So they can carry a moment, and are far too rare to be sampled.
    """
    wanted = [block for block in blocks if block.base.motion is Motion.FREE and block.base.noisy and block.reads]
    bases = list({id(block.base): block.base for block in wanted if not block.base.forcing.varies}.values())
    found = all_equilibria(local, Sets.joined([base.sets for base in bases])) if bases else []

    def is_saddle(point: Equilibrium, base: Base) -> bool:
        inside = not local.declared.nonnegative or (point.state > EMPTY * np.abs(base.state))[base.state > 0].all()
        return bool(inside and (point.root or 0).real > point.accuracy)

    lingering = {id(base) for base, points in zip(bases, found, strict=True) if any(is_saddle(p, base) for p in points)}
    return {block for block in wanted if id(block.base) in lingering}


def open_above(result: Exponent, block: Block, cause: str) -> Exponent:
    """The exponent of a moment with no upper bound, since paths too rare for any run may carry it."""
    caution = f"{cause[0].upper()}{cause[1:]} may carry the moments of {block.names}, so these have only bounds below."
    return replace(result, interval=(result.interval[0], math.inf), cautions=(*result.cautions, caution))


def _is_linear(local: Local, base: Base) -> bool:
    return base.motion is Motion.PROCESS and is_affine_without_infection(local, base.sets)
