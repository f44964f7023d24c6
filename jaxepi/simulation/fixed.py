"""A simulation with a fixed step."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxepi import runtime
from jaxepi.engine.ensemble import Summary, notes_of, run_ensemble
from jaxepi.engine.layout import NARROWEST, build_program
from jaxepi.engine.mesh import make_plan
from jaxepi.engine.noise import fast_normals, precise_normals
from jaxepi.engine.schemes import EULER, SCHEMES, Scheme, best_scheme
from jaxepi.engine.stream import Program, Shared
from jaxepi.engine.watches import Crossings, Negative, Passage
from jaxepi.errors import ComputationError
from jaxepi.model.sets import Sets
from jaxepi.model.system import State
from jaxepi.simulation.negativity import explain
from jaxepi.simulation.orders import order_note
from jaxepi.simulation.pace import default_step, floors_of, pace_at, start_of
from jaxepi.simulation.request import Negativity, Outcome, Request
from jaxepi.theory.local import Local


def run_fixed(local: Local, sets: Sets, request: Request) -> Outcome:
    """Runs the ensemble. A step that was not given is chosen, and shortened if the paths outpace their start."""
    system = local.equations.system(noise=request.noise, totals=request.totals)
    scheme = SCHEMES[request.scheme] if isinstance(request.scheme, str) else request.scheme
    if scheme is None:
        scheme = EULER if request.dt and system.brownians else best_scheme(system)
    share = 0.01 if scheme.weak_order < 2 else 0.1
    if local.declared.axis.entry is not None:
        share *= 5  # The fastest rates are the grid's own, and need only be stable.
    dt = request.dt or default_step(local, sets, request.times, share)
    for last in (False, False, True):
        program, shared = _prepare(local, sets, request, scheme, dt)
        summary = run_ensemble(program, shared, runtime.devices(request.devices), request.keep, request.store)
        decay = _fastest_decay(local, sets, request.times, summary)
        if request.dt or request.store or last or decay * dt < (5 * share if summary.alive[-1] else 1.9):
            break
        dt /= min(16, 2 ** np.ceil(np.log2(decay * dt / share / 2)))

    warnings = []
    if decay * dt > (2.7 if scheme.dense else 1.9):
        remedy = "Leave out --dt" + ("" if system.brownians else " to solve adaptively, stiff models too")
        problem = f"the model is stiff: a rate of {decay:.3g} makes the step {dt:g} unstable. "
        problem += f"{remedy}, or set it below {1 / decay:.2g}"
        if not summary.alive[-1] and request.dt:
            raise ComputationError(problem)
        warnings.append(f"Do not trust this run, since {problem}.")

    negative = np.zeros((len(local.declared.names), len(summary.survived)), bool)
    if local.declared.nonnegative:
        negative = Negative.unpack(summary.notes[0], len(negative))
    settings: dict[str, Any] = {"scheme": scheme.name, "dt": dt}
    note = None
    if system.brownians and request.explain:
        settings["strong_order"], settings["weak_order"], note = order_note(local, sets, scheme, dt)
    negativity = _causes(local, sets, program, shared, negative) if request.explain and negative.any() else {}
    passage = summary.notes[-1] if request.passage else None
    return Outcome(summary, negative, passage, settings, negativity, tuple(warnings), (note,) if note else ())


def _prepare(local: Local, sets: Sets, request: Request, scheme: Scheme, dt: float) -> tuple[Program, Shared]:
    system = local.equations.system(noise=request.noise, totals=request.totals)
    values, axis = sets.values(0), local.declared.axis
    plan = make_plan(system, scheme, [(values, dt, request.times[-1])])
    plan = replace(plan, dtype=request.dtype, normals=precise_normals if request.precise_noise else fast_normals)
    floors = floors_of(local, start_of(local, sets), request.dtype)
    shared = Shared(values, np.float64(dt), request.times, np.uint32(request.seed), np.int64(request.paths), floors)
    watches: tuple[Any, ...] = (Negative(axis.undershoot),) if local.declared.nonnegative else ()
    watches += (Passage(request.passage),) if request.passage else ()
    return build_program(system, plan, axis, watches, shared, runtime.devices(request.devices)), shared


def _fastest_decay(local: Local, sets: Sets, times: np.ndarray, summary: Summary) -> float:
    """The fastest decay at the start and along the mean, as long as the mean keeps the size of the start."""
    start = start_of(local, sets)
    means = np.hstack([mean.reshape(len(times), -1) for mean in summary.mean[: len(local.declared.names)]])
    usable = np.flatnonzero(np.abs(means).max(axis=1) <= 30 * np.abs(start).sum())
    number = min(len(usable), 15 if local.cells == 1 else 3)
    picked = usable[np.linspace(0, len(usable) - 1, number).astype(int)]
    states = np.concatenate([start[None], means[picked]])
    return float(pace_at(local, sets.repeat(len(states)), np.append(0, times[picked]), states).decay.max())


def _causes(local: Local, sets: Sets, program: Program, shared: Shared, negative: np.ndarray) -> dict[str, Negativity]:
    """Runs again a few of the paths that went negative, this time noting the step in which they did."""
    guilty, noisy = tuple(map(int, np.flatnonzero(negative.any(axis=1)))), bool(program.system.brownians)
    watch = Crossings(guilty, program.axis.undershoot)
    replay = replace(program, watches=(watch,), width=min(program.width, NARROWEST))
    size, found = len(local.declared.names), {}
    for place, index in enumerate(guilty):
        pairs = np.resize(np.unique(np.flatnonzero(negative[index])[:64] // 2), max(1, replay.width // 2))
        crossing = jax.tree.map(lambda part: np.asarray(part, float), notes_of(replay, shared, pairs)[0][place])
        if (seen := np.isfinite(crossing.time)).any():
            z, ends = by_path(crossing.y[:size] + crossing.lagged)[seen], by_path(crossing.end[:size])[seen]
            floor, name = shared.floors[index], local.declared.names[index]
            found[name] = explain(local, sets, index, crossing.time[seen], z, ends, floor, noisy)
    return found


def by_path(state: State) -> np.ndarray:
    """(paths, n) The scalars of a state whose arrays have the path as their last axis."""
    return np.vstack([part.reshape(-1, part.shape[-1]) for part in state]).T
