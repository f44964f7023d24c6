"""Whether the disease dies out or persists, in words. An exponent speaks only of a few cases, so paths count too."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxepi.errors import ComputationError
from jaxepi.exponents.base import Base
from jaxepi.exponents.blocks import links_of
from jaxepi.exponents.exponent import INCONCLUSIVE, STABLE, UNSTABLE, Exponent
from jaxepi.exponents.fate import Survey
from jaxepi.longrun.paths import LongRun
from jaxepi.theory.conservation import conserved
from jaxepi.theory.coupling import is_affine_without_infection
from jaxepi.theory.linear import reach
from jaxepi.theory.local import Local

DIES_OUT, PERSISTS = "dies out", "persists"
_MOST_PATHS = 0.9
"""The infection is on its way out once this share of the survey's paths has gone."""
_GONE = 1e-6
"""A path's infection has gone once it is below this share of its start, and is not rising."""
_MOST_FAILED = 0.01
"""If more than this share of the full model's paths blow up, there is no verdict."""
_ROUGH = 0.02
"""A rate that is known no better than to this share of itself is given with its error."""


class Verdict(NamedTuple):
    """DIES_OUT, PERSISTS or INCONCLUSIVE, and a sentence that says why."""

    word: str
    reason: str


def verdict_on(
    local: Local,
    base: Base,
    growth: Exponent | None,
    survey: Survey | None,
    from_the_start: Callable[[], LongRun | ComputationError],
) -> Verdict:
    """From the almost-sure `growth` at the disease-free `base`, and the full model's paths from the given start.

    The long run is made only where the theory and the short `survey` leave the question open.
    """
    if growth is None:
        return Verdict(INCONCLUSIVE, "The infection has no exponent at the disease-free state.")
    if growth.verdict == INCONCLUSIVE:
        return Verdict(INCONCLUSIVE, "The almost-sure exponent of a few cases cannot be told from zero.")
    rate = f"{growth.value:.4g}"
    if growth.half_width > _ROUGH * abs(growth.value):
        rate = f"{growth.value:.2g} ± {growth.half_width:.1g}"
    few = f"A few cases {'fade' if growth.verdict == STABLE else 'grow'} at the almost-sure rate {rate}"
    if survey is None or survey.summary["failed"] > _MOST_FAILED:
        return Verdict(INCONCLUSIVE, f"{few}, but paths of the full model blow up.")
    if growth.verdict == STABLE and _on_its_way_out(survey):
        return Verdict(DIES_OUT, f"{few}, and the infection fades from the given start too.")
    used_up = _outbreaks_move_the_base(local, base)
    seeded = _start_reaches_all_infected(local, base)
    if growth.verdict == UNSTABLE and seeded and not used_up and is_affine_without_infection(local, base.sets):
        return Verdict(PERSISTS, f"{few}, and without infection the population always returns to where they do.")

    run = from_the_start()
    if isinstance(run, ComputationError) or run.failed > _MOST_FAILED:
        return Verdict(INCONCLUSIVE, f"{few}, but long paths of the full model blow up.")
    if run.died[local.infected_compartments].all():
        if growth.verdict == STABLE:
            return Verdict(DIES_OUT, f"{few}, and the infection fades from the given start too.")
        if not seeded:
            ending = "the cases at the given start do not reach every strain or group, and they die out"
            return Verdict(DIES_OUT, f"{few}, but {ending}.")
        return Verdict(DIES_OUT, f"{few}, so there is an outbreak, but from the given start it burns itself out.")
    if not run.settled:
        return Verdict(INCONCLUSIVE, f"{few}. From the given start, {run.doubt}.")
    if growth.verdict == STABLE:
        outlook = "The noise may end it much later." if run.system.random else "Its fate depends on the start."
        return Verdict(INCONCLUSIVE, f"{few}, but from the given start the infection stays. {outlook}")
    return Verdict(PERSISTS, f"{few}, and from the given start the infection stays.")


def _on_its_way_out(survey: Survey) -> bool:
    """Whether most paths have fallen far below their start, and are still falling."""
    start, *_, before, last = survey.infected
    gone = (last <= _GONE * start) & (last <= before)
    return bool(start.any() and gone.mean() >= _MOST_PATHS)


def _start_reaches_all_infected(local: Local, base: Base) -> bool:
    """Whether the cases at the start lead to every strain and group. A start with none is given a few of each."""
    infected = np.flatnonzero(local.infected)
    links = links_of(base.linears, base.jumps)[np.ix_(infected, infected)]
    present = local.start(base.sets)[0, infected] != 0
    return bool(not present.any() or reach(links)[:, present].any(axis=1).all())


def _outbreaks_move_the_base(local: Local, base: Base) -> bool:
    """Whether the infection changes a total that is conserved without it, as it uses up a closed SIR's susceptibles."""
    if not base.family:
        return False
    everything = np.ones(local.size, bool)
    projector = conserved(local, base.sets, base.state[None], everything, base.forcing.period or 0.0)[0]
    return base.family > math.floor(np.trace(projector) + 1 / 2)
