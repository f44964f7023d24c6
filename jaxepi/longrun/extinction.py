"""The chance and the time of falling to a level, from the first passages of paths."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxepi.engine.observers.passage import Condition
from jaxepi.engine.planner.individuals import has_step_error
from jaxepi.engine.schemes import COUNTING_SCHEMES
from jaxepi.engine.values import Sets
from jaxepi.model.individuals import counted
from jaxepi.simulation.individuals import run_individuals
from jaxepi.simulation.request import Outcome, Request
from jaxepi.statistics import Z
from jaxepi.theory.local import Local

_LEVEL = "@level"
"""The level's name among the values."""


@functools.lru_cache(maxsize=64)
def below(local: Local, variables: tuple[int, ...]) -> Condition:
    """The condition that the total of some compartments is at most the level of `with_level`."""
    return lambda t, y, values: sum(local.declared.axis.total(y[v]) for v in variables) <= values[_LEVEL]


def with_level(one: Sets, level: float) -> Sets:
    """The values, and the level among them, so that every level shares a program."""
    return Sets.of(one.values(0) | {_LEVEL: level})


def of_individuals(
    local: Local, one: Sets, variables: tuple[int, ...], level: float, request: Request
) -> dict[str, Any]:
    """`chance_and_time` for whole individuals, with the share of all paths that fell to the level and `returned`."""
    request = replace(request, passage=below(local, variables), keep=request.paths)
    sets = with_level(one, level)
    fine = coarse = run_individuals(local, sets, request)
    scheme = fine.settings["scheme"]
    dt = fine.settings["dt"]
    stepped = has_step_error(counted(local.equations), COUNTING_SCHEMES[scheme])
    if stepped:
        coarse = run_individuals(local, sets, replace(request, scheme=scheme, dt=2 * dt))
    found = chance_and_time(local, variables, level, (fine, coarse), request.times[-1], dt * stepped, order=1)
    last = sum(fine.summary.kept[v][-1].reshape(-1, request.paths).sum(axis=0) for v in variables)
    returned = np.isfinite(np.asarray(fine.passage)) & (last > level)
    return found | {"dt": dt, "scheme": scheme, "returned": float(returned.mean())}


def chance_and_time(
    local: Local, variables: Sequence[int], level: float, runs: Sequence[Outcome], until: float, dt: float, order: float
) -> dict[str, Any]:
    """The chance of falling to the level by `until`, with Wilson's interval, and the mean time of the paths that do.

    The two runs have the steps dt and 2 dt. The intervals hold the step's bias, which falls at this `order`.
    """
    fine, coarse = (np.asarray(outcome.passage) for outcome in runs)
    hit = fine[np.isfinite(fine)]
    paths = len(fine)

    def widened(value: float, centre: float, half: float, at_twice_the_step: float, top: float) -> dict[str, Any]:
        gap = abs(value - at_twice_the_step) if np.isfinite(at_twice_the_step) else 0
        # A gap that stands out of the sampling error is extrapolated. One that does not is added as it is.
        half += gap * (1 / (2**order - 1) if gap > half else 1)
        return {"value": value, "interval": [max(0, centre - half), min(top, centre + half)]}

    share = len(hit) / paths
    # A single path has no noise, and so no sampling error.
    shrinkage = Z**2 / paths * (paths > 1)
    half_of_chance = np.sqrt(shrinkage * share * (1 - share) + shrinkage**2 / 4) / (1 + shrinkage)
    time = None
    if len(hit) > 1 or len(hit) == paths:
        half = Z * hit.std() / np.sqrt(max(1, len(hit) - 1)) + dt
        coarse_hit = coarse[np.isfinite(coarse)]
        time = widened(hit.mean(), hit.mean(), half, coarse_hit.mean() if len(coarse_hit) else np.nan, np.inf)
        time["median"] = np.median(hit)
    return {
        "level": level,
        "of": [local.declared.names[variable] for variable in variables],
        "probability": widened(
            share, (share + shrinkage / 2) / (1 + shrinkage), half_of_chance, np.isfinite(coarse).mean(), 1
        ),
        "time": time,
        "failed": float(((runs[0].summary.survived < len(runs[0].summary.alive)) & np.isinf(fine)).mean()),
        "paths": paths,
        "until": until,
        "dt": dt,
    }
