"""What the full model does, beside the local verdict: where its paths end, their stationary law, and extinction."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from jaxepi.engine.schemes import EULER, best_scheme
from jaxepi.errors import ComputationError
from jaxepi.exponents.base import Base, Motion
from jaxepi.exponents.intervals import Z
from jaxepi.exponents.settings import Effort
from jaxepi.model.sets import Sets
from jaxepi.model.system import unflatten
from jaxepi.simulation.fixed import by_path, run_fixed
from jaxepi.simulation.pace import default_horizon, default_step
from jaxepi.simulation.request import LEVELS, Condition, Outcome, Request
from jaxepi.theory.equilibria import DISEASE_FREE
from jaxepi.theory.local import Local

_MOST_STEPS = 20_000


def _request(
    local: Local, sets: Sets, effort: Effort, saves: int, paths: int, until: float | None, fine: float = 1
) -> Request:
    """A run of bounded cost: to `until`, or as far towards the default horizon as its step allows."""
    system, horizon = local.equations.system(), until or default_horizon(local, sets)
    scheme = best_scheme(system)
    dt = default_step(local, sets, np.array([horizon / saves, horizon]), (0.03 if scheme is EULER else 0.2) * fine)
    times = np.linspace(0, until or min(horizon, _MOST_STEPS * dt / fine), saves + 1)
    dt = times[1] / (2 * np.ceil(times[1] / dt / 2 - 1e-9))
    paths = max(64, paths // max(1, system.size // 8)) if system.brownians else 1
    return Request(times, True, paths, dt, scheme, seed=effort.seed, devices=effort.devices, keep=paths, explain=False)


def _from_base(local: Local, base: Base) -> Sets:
    state = unflatten(base.state, local.system.shapes)
    return Sets.of(base.sets.values(0) | dict(zip(local.declared.names, state, strict=True)))


def _totals(local: Local, outcome: Outcome) -> np.ndarray:
    """(compartments, times, paths)"""
    return np.array(outcome.summary.kept[-len(local.declared.names) :])


def full_model(local: Local, base: Base, effort: Effort) -> dict[str, Any]:
    """The shares of the full model's paths that came to the base from the given start, went negative, and blew up."""
    request = _request(local, base.sets, effort, 4, 512, None)
    outcome = run_fixed(local, base.sets, request)
    start = local.start(base.sets)[0]
    ends = by_path(tuple(part[-1] for part in outcome.summary.kept[: len(local.declared.names)]))
    # Where the uninfected have no one state to come to, only the infected are judged.
    one_state = base.motion is Motion.STILL and not (base.family and base.kind == DISEASE_FREE)
    judged = np.ones(local.size, bool) if one_state else local.infected
    converged = None
    if judged.any() and base.motion is not Motion.FREE:
        reach = np.maximum(np.abs(start - base.state)[judged].max(), 1e-6 * np.abs(start).max())
        converged = float((np.abs(ends - base.state)[:, judged].max(axis=1) <= 0.01 * reach).mean())
    return {
        "converged": converged,
        "went_negative": dict(zip(local.declared.names, outcome.negative.mean(axis=1), strict=True)),
        "failed": float((outcome.summary.survived < len(request.times)).mean()),
        "paths": request.paths,
        "until": request.times[-1],
        "dt": request.dt,
    }


def _two_steps(local: Local, sets: Sets, request: Request) -> list[Outcome]:
    assert request.dt is not None
    return [run_fixed(local, sets, replace(request, dt=dt)) for dt in (request.dt, 2 * request.dt)]


def stationary(local: Local, base: Base, effort: Effort) -> dict[str, Any]:
    """The mean, variance and quantiles of each compartment over the second half of paths that start at the base.

    Paths are independent, so the spread of their own averages gives the sampling error. The intervals also hold the
    change under a doubled step.
    """
    sets = _from_base(local, base)
    request = _request(local, sets, effort, 128, effort.paths or 4096, effort.until, fine=0.5)
    fine, coarse = (_totals(local, outcome)[:, 65:] for outcome in _two_steps(local, sets, request))
    sound = np.isfinite(fine).all(axis=(0, 1))
    if sound.sum() < 8:
        raise ComputationError("nearly all paths blew up, so there is no stationary distribution")
    fine, coarse = fine[..., sound], coarse[..., np.isfinite(coarse).all(axis=(0, 1))]
    found: dict[str, Any] = {"mean": {}, "variance": {}, "quantiles": {}, "levels": LEVELS, "settled": True}
    for name, own, other in zip(local.declared.names, fine, coarse, strict=True):
        for key, samples, rough in (("mean", own, other.mean()), ("variance", (own - own.mean()) ** 2, other.var())):
            value, error = samples.mean(), samples.mean(axis=0).std(ddof=1) / np.sqrt(sound.sum())
            half = Z * error + abs(value - rough)
            found[key][name] = {"value": value, "interval": [value - half, value + half]}
            early, late = (part.mean() for part in np.array_split(samples, 2))
            found["settled"] &= bool(abs(late - early) <= 8 * error + 1e-3 * abs(value))
        found["quantiles"][name] = np.quantile(own, LEVELS)
    return found | {"failed": 1 - sound.mean(), "paths": request.paths, "until": request.times[-1], "dt": request.dt}


@functools.lru_cache(maxsize=64)
def _below(local: Local, variables: tuple[int, ...]) -> Condition:
    return lambda t, y, values: sum(local.declared.axis.total(y[v]) for v in variables) <= values["@level"]


def extinction(local: Local, base: Base, variables: tuple[int, ...], level: float, effort: Effort) -> dict[str, Any]:
    """The chance that the total of some compartments falls to `level` before the horizon, and the mean time that takes.

    Paths start at the base if it holds infection, and otherwise at the given start. A step can miss a dip, which
    biases both by about √dt; the intervals hold that, as the change under a doubled step shows it.
    """
    start = base.sets if base.kind == DISEASE_FREE else _from_base(local, base)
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
