"""What the full model does, beside the local verdict: where its paths end, and when they die out."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxepi.engine.arrays import by_path
from jaxepi.engine.planner.steps import survey_steps
from jaxepi.engine.values import Sets
from jaxepi.exponents.base import Base, Motion
from jaxepi.exponents.settings import Effort
from jaxepi.longrun.extinction import below, chance_and_time, with_level
from jaxepi.simulation.fixed import run_fixed
from jaxepi.simulation.pace import default_horizon, first_pace, windows_of
from jaxepi.simulation.request import Request
from jaxepi.theory.equilibria import DISEASE_FREE
from jaxepi.theory.local import Local, starting_from

_SURVEY_PATHS = 512
"""The survey reports shares of its paths, and this many give each to about 2%."""
_SURVEY_SAVES = 4
"""Its saved times after the start. The verdict compares the last two."""
_EXTINCTION_PATHS = 8192
"""This many give the chance of extinction to about half a percent."""
_EXTINCTION_FINENESS = 0.25
"""Its step as a share of the survey's, since the error of a passage falls only like √dt."""
_SMALL_SYSTEM = 8
"""A system with k times this many scalars gets 1 / k of the paths, which bounds the cost."""
_FEWEST_PATHS = 64
_CONVERGED = 0.01
"""A path has come to the base once this share of its first distance is left."""
_LEAST_DISTANCE = 1e-6
"""That distance counts as at least this share of the start's size, since a path may start at the base."""


def _request(
    local: Local, sets: Sets, effort: Effort, saves: int, paths: int, until: float | None, fineness: float = 1
) -> Request:
    """A run of bounded cost: to `until`, or as far towards the default horizon as its step allows."""
    system = local.equations.stepped.system()
    horizon = until or default_horizon(local, sets)
    pace = first_pace(local, sets)
    windows = windows_of(local, sets, horizon)
    scheme, times, dt = survey_steps(
        system, pace, windows, local.lengths(sets).lags[0], horizon, saves, fineness, until is not None
    )
    paths = max(_FEWEST_PATHS, paths // max(1, system.size // _SMALL_SYSTEM)) if system.random else 1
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
    return replace(_request(local, base.sets, effort, _SURVEY_SAVES, _SURVEY_PATHS, None), incidental=True)


def full_model(local: Local, base: Base, request: Request) -> Survey:
    """Runs the full model from the given start, and counts the paths that converge, go negative or blow up."""
    start = local.start(base.sets)[0]
    # With every compartment among the values, a run from any other start shares the program.
    outcome = run_fixed(local, starting_from(local, base.sets, start), request)
    ends = by_path(tuple(part[-1] for part in outcome.summary.kept[: len(local.declared.names)]))
    # Where the uninfected have no one state to come to, only the infected are judged.
    one_state = base.motion is Motion.STILL and not (base.family and base.kind == DISEASE_FREE)
    judged = ~local.unread if one_state else local.infected
    converged = None
    if judged.any() and base.motion is not Motion.FREE:
        first_distance = np.maximum(np.abs(start - base.state)[judged].max(), _LEAST_DISTANCE * np.abs(start).max())
        converged = float((np.abs(ends - base.state)[:, judged].max(axis=1) <= _CONVERGED * first_distance).mean())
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


def extinction(local: Local, base: Base, variables: tuple[int, ...], level: float, effort: Effort) -> dict[str, Any]:
    """The chance that the total of some compartments falls to `level` before the horizon, and the mean time that takes.

    Paths start at the base if it holds infection, and otherwise at the given start. A step can miss a dip, which
    biases both by about √dt; the intervals hold that, as the change under a doubled step shows it.
    """
    start = base.sets if base.kind == DISEASE_FREE else starting_from(local, base.sets, base.state)
    sets = with_level(start, level)
    request = _request(
        local, sets, effort, 1, effort.paths or _EXTINCTION_PATHS, effort.until, fineness=_EXTINCTION_FINENESS
    )
    dt = effort.dt or request.dt
    assert dt is not None
    request = replace(request, passage=below(local, variables), keep=0)
    runs = [run_fixed(local, sets, replace(request, dt=step)) for step in (dt, 2 * dt)]
    return chance_and_time(local, variables, level, runs, request.times[-1], dt, order=1 / 2)
