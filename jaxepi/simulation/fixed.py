"""A simulation with a fixed step."""

import operator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxepi import cluster
from jaxepi.engine.layout import NARROWEST, Layout
from jaxepi.engine.observers.negative import FLOORS, Crossings, Negative
from jaxepi.engine.planner import steps
from jaxepi.engine.runs.ensemble import Summary, notes_of
from jaxepi.engine.runs.tile import TileInputs, TileProgram
from jaxepi.engine.values import Sets
from jaxepi.errors import ComputationError
from jaxepi.simulation.accuracy import RELATIVE, StepError
from jaxepi.simulation.negativity import explain
from jaxepi.simulation.orders import order_note
from jaxepi.simulation.pace import first_pace, pace_at, start_of, windows_of
from jaxepi.simulation.programs import FixedRuns
from jaxepi.simulation.request import PASSAGE, Negativity, Outcome, Request
from jaxepi.simulation.undefined import refuse_undefined_start
from jaxepi.theory.local import Local

_ATTEMPTS = 3
"""The most runs of the whole ensemble, when its paths turn out to decay faster than the step allows."""
_REFINEMENTS = 3
"""The most times that a pilot shortens the step. Each can divide it by up to eight."""
_SANE_GROWTH = 30
"""A mean that is this many times the start's total has blown up, and says nothing of the model's rates."""
_FEW_PATHS = 10
"""A mean rests on fewer than this many paths if its standard error exceeds 1 / √this of itself."""
_MANY_PATHS = 100
"""That is worth a warning only in a run of at least this many."""
_PACE_SAMPLES = 15
"""The states along the mean at which the fastest decay is measured."""
_PACE_SAMPLES_OVER_AN_AXIS = 3
"""Fewer, since each takes the eigenvalues of a larger Jacobian."""


def run_fixed(local: Local, sets: Sets, request: Request) -> Outcome:
    """Runs the ensemble. A step that was not given is refined on a pilot, and shortened if the paths outpace that."""
    runs = FixedRuns(local, sets, request)
    system = runs.system
    scheme = runs.scheme
    share = steps.simulation_share(scheme, ages=local.declared.axis.entry is not None)
    dt, error = (request.dt, None) if request.dt else _chosen_step(runs, share)
    for attempt in range(1, _ATTEMPTS + 1):
        summary = runs.whole(dt)
        decay = _fastest_decay(local, sets, request.times, summary)
        shorter = steps.shortened_step(dt, decay, share, survived=bool(summary.alive[-1]))
        if request.dt or request.store or attempt == _ATTEMPTS or shorter is None:
            break
        dt = shorter
        error = runs.step_error(dt)
    if not summary.alive[-1]:
        refuse_undefined_start(local, sets)

    warnings = []
    if error is not None and error.excess > 1:
        warnings.append(
            f"The step {dt:g} leaves an error of {error.excess:.2g} times the aim, which is {RELATIVE:.1%} or half the "
            "sampling error. A shorter one would take long; to have it, give --dt and --scheme."
        )
    if decay * dt > steps.stable_limit(scheme):
        remedy = "Leave out --dt" + ("" if system.random else " to solve adaptively, stiff models too")
        problem = f"the model is stiff: a rate of {decay:.3g} makes the step {dt:g} unstable. "
        problem += f"{remedy}, or set it below {1 / decay:.2g}"
        if not summary.alive[-1] and request.dt:
            raise ComputationError(problem)
        warnings.append(f"Do not trust this run, since {problem}.")

    if system.random and request.explain and (rare := _resting_on_few(local, summary)):
        warnings.append(
            f"At some times the mean and sd of {', '.join(rare)} rest on a few paths, and rarer ones could make them "
            "far larger. The quantiles are sound, and `stability` gives the growth of the moments."
        )

    negative = np.zeros((len(local.declared.names), len(summary.survived)), bool)
    if local.declared.nonnegative:
        negative = Negative.unpack(summary.notes[0], len(negative))
    settings: dict[str, Any] = {"scheme": scheme.name, "dt": dt}
    note = None
    if system.brownians and request.explain:
        settings["strong_order"], settings["weak_order"], note = order_note(local, sets, scheme, dt)
    negativity = (
        _causes(local, sets, *runs.prepared(dt), runs.layout, negative) if request.explain and negative.any() else {}
    )
    passage = summary.notes[-1] if request.passage else None
    bounds = None
    if error is not None:
        bounds = dict(zip(local.declared.names, map(float, error.bounds), strict=False))
        if error.passage is not None:
            bounds[PASSAGE] = error.passage
        bounds |= error.outcomes
    return Outcome(summary, negative, passage, settings, negativity, tuple(warnings), (note,) if note else (), bounds)


def _chosen_step(runs: FixedRuns, share: float) -> tuple[float, StepError]:
    """The step, and its error. A checkpoint goes on with its own, which in format 1 may be the first guess."""
    local = runs.local
    sets = runs.sets
    request = runs.request
    horizon = request.times[-1] or 1.0
    store = request.store
    dt = steps.simulation_step(runs.system, first_pace(local, sets), request.times, local.lengths(sets).lags[0], share)
    if store and (resumed := cluster.gather(store.load()[0] and (store.step or dt))[0]):
        return resumed, runs.step_error(resumed)
    dt = steps.for_windows(dt, windows_of(local, sets, horizon), share, horizon)
    shortest = steps.shortest_affordable(dt, horizon, request.paths * runs.system.size)
    for _ in range(_REFINEMENTS):
        error = runs.step_error(dt)
        if (finer := steps.refined_step(dt, error.excess, error.order, shortest)) is None:
            break
        dt = finer
    if store:
        store.step = dt
    return dt, runs.step_error(dt)


def _resting_on_few(local: Local, summary: Summary) -> list[str]:
    """The compartments whose mean a few paths carry at some time. Where both signs occur, it is small by balance."""
    first = len(summary.mean) // 2 if local.declared.axis.shape else 0
    series = zip(local.declared.names, summary.mean[first:], summary.sd[first:], summary.kept[first:], strict=False)
    found = []
    for name, mean, sd, kept in series:
        few = (summary.alive >= _MANY_PATHS) & (_FEW_PATHS * sd**2 > summary.alive * mean**2)
        one_sign = (kept[few] < 0).sum(axis=1) < _FEW_PATHS
        if one_sign.any():
            found.append(name)
    return found


def _fastest_decay(local: Local, sets: Sets, times: np.ndarray, summary: Summary) -> float:
    """The fastest decay at the start and along the mean, as long as the mean keeps the size of the start."""
    start = start_of(local, sets)
    means = np.hstack([mean.reshape(len(times), -1) for mean in summary.mean[: len(local.declared.names)]])
    usable = np.flatnonzero(np.abs(means).max(axis=1) <= _SANE_GROWTH * np.abs(start).sum())
    number = min(len(usable), _PACE_SAMPLES if local.cells == 1 else _PACE_SAMPLES_OVER_AN_AXIS)
    picked = usable[np.linspace(0, len(usable) - 1, number).astype(int)]
    states = np.concatenate([start[None], means[picked]])
    return float(pace_at(local, sets.repeat(len(states)), np.append(0, times[picked]), states).decay.max())


def _causes(
    local: Local, sets: Sets, program: TileProgram, inputs: TileInputs, layout: Layout, negative: np.ndarray
) -> dict[str, Negativity]:
    """Runs again a few of the paths that went negative, this time noting the step in which they did."""
    went_negative = tuple(map(int, np.flatnonzero(negative.any(axis=1))))
    tiling = layout.tiling(min(program.tiling.width, NARROWEST), 0)
    replay = replace(
        program, observers=(Crossings(went_negative, local.declared.axis.undershoot),), tiling=tiling, gauges=None
    )
    found = {}
    for place, index in enumerate(went_negative):
        pairs = np.resize(np.unique(np.flatnonzero(negative[index])[:NARROWEST] // 2), replay.pairs)
        (of_each,) = notes_of(replay, inputs, layout, pairs)
        crossing = jax.tree.map(operator.itemgetter(place), jax.tree.map(np.float64, of_each))
        if (seen := np.isfinite(crossing.time)).any():
            seen_paths = jax.tree.map(operator.itemgetter((..., seen)), crossing)
            floor = inputs.values.named()[FLOORS][index]
            cause = explain(local, sets, index, seen_paths, floor, program.system.random)
            found[local.declared.names[index]] = cause
    return found
