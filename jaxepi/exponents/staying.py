"""The long runs that `stability` makes beside the exponents."""

import math
from collections.abc import Iterator
from typing import Any

from jaxepi.errors import ComputationError
from jaxepi.exponents.base import Base
from jaxepi.exponents.settings import Effort
from jaxepi.longrun.law import stationary_law
from jaxepi.longrun.linear_noise import linear_noise_covariance
from jaxepi.longrun.paths import LongRun
from jaxepi.longrun.refining import Aim, long_runs
from jaxepi.longrun.rivals import rival_sentence, unvisited_rival
from jaxepi.theory.equilibria import all_equilibria
from jaxepi.theory.local import Local, scale_of, starting_from, totals_of

_FIRST_CASES = 1e-4
"""A start without infection is given this share of the population as cases."""


def from_the_start(local: Local, base: Base, effort: Effort) -> LongRun | ComputationError:
    """A rough long run from the given start."""
    start = local.start(base.sets)[0]
    if not start[local.infected].any():
        start = start + _FIRST_CASES * scale_of(start) * local.infected
    sets = starting_from(local, base.sets, start)
    (run,) = long_runs(local, sets, base.state[None, None], True, Aim.rough(effort.seed, effort.devices))
    return run


def law_around(local: Local, base: Base, effort: Effort, dying: bool) -> dict[str, Any] | None:
    """The stationary law of the paths that start at the base, or None if the infection dies out on them.

    If it is `dying` from the given start, only a rough run looks for a law that it may have from here.
    """
    sets = starting_from(local, base.sets, base.state)
    infected = local.infected_compartments

    def run_with(aim: Aim) -> LongRun:
        (run,) = long_runs(local, sets, base.state[None, None], True, aim)
        if isinstance(run, ComputationError):
            raise run
        return run

    if dying:
        rough = run_with(Aim.rough(effort.seed, effort.devices))
        if not rough.settled or rough.died[infected].all():
            return None
    run = run_with(Aim(effort.seed, effort.devices, paths=effort.paths, until=effort.until, dt=effort.dt))
    if infected.any() and run.died[infected].all():
        return None
    rival = None if base.forcing.varies else unvisited_rival(run, all_equilibria(local, base.sets)[0])
    if base.mean is None or base.forcing.varies:
        return stationary_law(run, None, None, rival)
    linear = linear_noise_covariance(local, base.sets, base.state)
    return stationary_law(run, totals_of(local, base.state), linear, rival)


def doubts_about(law: dict[str, Any]) -> Iterator[str]:
    """What a reader of a stationary law should be warned of."""
    if law["rival"]:
        yield (
            f"The stationary law is that of one basin alone: {rival_sentence(law['rival'])}. If that state is free of "
            "infection, no endemic law lasts for ever."
        )
    if law["failed"]:
        yield f"{law['failed']:.2%} of the long paths blew up, so the stationary moments have no intervals."
    elif not law["settled"]:
        yield (
            f"The paths had not settled by t = {law['until']:.4g}, so the stationary moments have no intervals. There "
            "may be no stationary distribution, or the model is close to a threshold. Raise --until."
        )
    elif heavy := [name for name, variance in law["variance"].items() if math.isinf(variance["interval"][1])]:
        yield f"The law of {', '.join(heavy)} has a heavy tail, and its moments may not be finite."
