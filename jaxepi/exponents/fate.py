"""What the full model does, beside the local verdict: where its paths end, and when they die out."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxepi.engine.arrays import by_path
from jaxepi.engine.observers.passage import Condition
from jaxepi.engine.planner.steps import survey_steps
from jaxepi.engine.values import Sets
from jaxepi.exponents.base import Base, Motion
from jaxepi.exponents.settings import Effort
from jaxepi.simulation.fixed import run_fixed
from jaxepi.simulation.pace import default_horizon, first_pace, windows_of
from jaxepi.simulation.request import Outcome, Request
from jaxepi.statistics import Z
from jaxepi.theory.equilibria import DISEASE_FREE
from jaxepi.theory.local import Local, starting_from


def _request(
    local: Local, sets: Sets, effort: Effort, saves: int, paths: int, until: float | None, fine: float = 1
) -> Request:
    """A run of bounded cost: to `until`, or as far towards the default horizon as its step allows."""
    system = local.equations.stepped.system()
    horizon = until or default_horizon(local, sets)
    pace = first_pace(local, sets)
    windows = windows_of(local, sets, horizon)
    scheme, times, dt = survey_steps(
        system, pace, windows, local.lengths(sets).lags[0], horizon, saves, fine, until is not None
    )
    paths = max(64, paths // max(1, system.size // 8)) if system.random else 1
    return Request(times, True, paths, dt, scheme, seed=effort.seed, devices=effort.devices, keep=paths, explain=False)


class Survey(NamedTuple):
    """A short run of the full model from the given start.

    Attributes:
        summary: The shares of its paths that came to the base, went negative, and blew up.
        infected: (times, paths) The size of the infection.
    """

    summary: dict[str, Any]
    infected: np.ndarray


def survey_request(local: Local, base: Base, effort: Effort) -> Request:
    """The run of the full model that stands beside the exponents."""
    return replace(_request(local, base.sets, effort, 4, 512, None), incidental=True)


def full_model(local: Local, base: Base, request: Request) -> Survey:
    """Runs the survey."""
    start = local.start(base.sets)[0]
    # With every compartment among the values, a run from any other start shares the program.
    outcome = run_fixed(local, starting_from(local, base.sets, start), request)
    ends = by_path(tuple(part[-1] for part in outcome.summary.kept[: len(local.declared.names)]))
    # Where the uninfected have no one state to come to, only the infected are judged.
    one_state = base.motion is Motion.STILL and not (base.family and base.kind == DISEASE_FREE)
    judged = ~local.unread if one_state else local.infected
    converged = None
    if judged.any() and base.motion is not Motion.FREE:
        reach = np.maximum(np.abs(start - base.state)[judged].max(), 1e-6 * np.abs(start).max())
        converged = float((np.abs(ends - base.state)[:, judged].max(axis=1) <= 0.01 * reach).mean())
    summary = {
        "converged": converged,
        "went_negative": dict(zip(local.declared.names, outcome.negative.mean(axis=1), strict=True)),
        "failed": float((outcome.summary.survived < len(request.times)).mean()),
        "paths": request.paths,
        "until": request.times[-1],
        "dt": request.dt,
    }
    totals = np.array(outcome.summary.kept[-len(local.declared.names) :])
    return Survey(summary, np.abs(totals[local.infected_compartments]).sum(axis=0))


def _two_steps(local: Local, sets: Sets, request: Request) -> list[Outcome]:
    assert request.dt is not None
    return [run_fixed(local, sets, replace(request, dt=dt)) for dt in (request.dt, 2 * request.dt)]


@functools.lru_cache(maxsize=64)
def _below(local: Local, variables: tuple[int, ...]) -> Condition:
    return lambda t, y, values: sum(local.declared.axis.total(y[v]) for v in variables) <= values["@level"]


def extinction(local: Local, base: Base, variables: tuple[int, ...], level: float, effort: Effort) -> dict[str, Any]:
    """The chance that the total of some compartments falls to `level` before the horizon, and the mean time that takes.

    Paths start at the base if it holds infection, and otherwise at the given start. A step can miss a dip, which
    biases both by about √dt; the intervals hold that, as the change under a doubled step shows it.
    """
    start = base.sets if base.kind == DISEASE_FREE else starting_from(local, base.sets, base.state)
    sets = Sets.of(start.values(0) | {"@level": level})
    request = _request(local, sets, effort, 1, effort.paths or 8192, effort.until, fine=0.25)
    request = replace(request, passage=_below(local, variables), keep=0, dt=effort.dt or request.dt)
    outcomes = _two_steps(local, sets, request)
    fine, coarse = (np.asarray(outcome.passage) for outcome in outcomes)
    hit, paths = fine[np.isfinite(fine)], len(fine)

    def widened(value: float, centre: float, half: float, rough: float, top: float) -> dict[str, Any]:
        gap = abs(value - rough) if np.isfinite(rough) else 0
        half += gap * (1 / (np.sqrt(2) - 1) if gap > half else 1)
        return {"value": value, "interval": [max(0, centre - half), min(top, centre + half)]}

    share, pull = len(hit) / paths, Z**2 / paths * (paths > 1)
    wilson = np.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    time = None
    if len(hit) > 1 or len(hit) == paths:
        half = Z * hit.std() / np.sqrt(max(1, len(hit) - 1)) + float(request.dt or 0)
        rough = coarse[np.isfinite(coarse)]
        time = widened(hit.mean(), hit.mean(), half, rough.mean() if len(rough) else np.nan, np.inf)
        time["median"] = np.median(hit)
    return {
        "level": level,
        "of": [local.declared.names[variable] for variable in variables],
        "probability": widened(share, (share + pull / 2) / (1 + pull), wilson, np.isfinite(coarse).mean(), 1),
        "time": time,
        "failed": float(((outcomes[0].summary.survived < 2) & np.isinf(fine)).mean()),
        "paths": paths,
        "until": request.times[-1],
        "dt": request.dt,
    }
