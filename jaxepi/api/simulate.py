"""`jaxepi.simulate`."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxepi import cluster, runtime
from jaxepi.api import checks
from jaxepi.api.record import announced, beyond_tables, doubts_about_the_mean, run_record, unread_switches
from jaxepi.engine.layout import memory_of
from jaxepi.engine.observers.passage import Condition
from jaxepi.engine.schemes import Scheme
from jaxepi.engine.values import Sets
from jaxepi.errors import InputError, located, numerical, whole
from jaxepi.files.models import ModelLike, load
from jaxepi.model.equations import Equations
from jaxepi.model.formulas import Scope
from jaxepi.model.model import Model, coarser, equations_of, without_noise
from jaxepi.model.parts import Rate
from jaxepi.results.simulation import Simulation, summarised
from jaxepi.simulation.horizon import chosen_horizon
from jaxepi.simulation.outcomes import outcomes_of, reached_by
from jaxepi.simulation.pace import default_horizon
from jaxepi.simulation.quadrature import run_resolved
from jaxepi.simulation.questions import watch_of
from jaxepi.simulation.request import Outcome, Request
from jaxepi.simulation.run import run_simulation, warnings_of
from jaxepi.theory.local import Local, local_of
from jaxepi.theory.r0 import r0_of

_USUAL_PATHS = 4096
_FEWEST_USUAL_PATHS = 64
_SMALL_STATE = 64
"""A state of more scalars than this has fewer paths by default, in proportion."""
_BAND_PATHS = 4096
_FEWEST_BAND_PATHS = 32
_BAND_BYTES = 200_000_000
"""The quantiles come from whole paths: as many as fit in this memory, between the two numbers above."""
_BYTES_A_NUMBER = 8
_COPIES_OF_A_PATH = 3
_NUMBERS_A_PATH = 5
"""What is held for every path, with its copies, and as much again for each part of an outcome."""


@runtime.own_settings()
@numerical("the simulation")
def simulate(
    model: ModelLike,
    *,
    until: float | None = None,
    times: Sequence[float] | None = None,
    paths: int | None = None,
    dt: float | None = None,
    scheme: str | Scheme | None = None,
    noise: bool = True,
    individuals: bool = False,
    rtol: float = 1e-8,
    totals: str | Iterable[str] = (),
    passage: str | Rate | None = None,
    show: Mapping[str, str | Rate] | Sequence[str] | None = None,
    outcome: Mapping[str, str] | Sequence[str] | None = None,
    keep: int = 0,
    float32: bool = False,
    precise_noise: bool = False,
    seed: int = 0,
    devices: int | None = None,
    checkpoint: checks.PathLike | None = None,
    resume: bool = False,
) -> Simulation:
    """Runs a model over an ensemble of Brownian paths, or solves it without noise.

    Args:
        model: A model, a catalog name, a path, or the result of a fit.
        until: The horizon, with 101 evenly spaced saved times. By default it is one that shows the epidemic.
        times: The saved times, in place of those.
        paths: The number of paths, by default 4,096. Without noise there is one.
        dt: The step. By default it is refined until its measured error is small, and without noise it adapts.
        scheme: "euler", "milstein", "weak2", "rk4", the adaptive "tsit5" or "kvaerno5", or a `pure.Scheme`.
            For individuals, "exact" or "leap". By default the expected number of events decides.
        noise: False switches the noise off. Individuals then keep only the chance of their own events.
        individuals: Counts whole individuals, with each flow as a kind of event.
        rtol: The tolerance of an adaptive solve.
        totals: The flows whose running totals are wanted.
        passage: A condition such as "I < 1", or a function of (x, p). Each path reports when it first holds.
        show: More series, by name: expressions that may use `new(FLOW)`, `total(FLOW)`, `rate(FLOW)` and `rt`, or
            functions of (x, p).
        outcome: Numbers for each path, by name: expressions in `highest`, `lowest`, `final`, `time_of_highest`,
            `total(FLOW)` and `r0`.
        keep: How many whole paths to keep, counted from the first.
        float32: Computes the state in single precision. Time and totals stay in double.
        precise_noise: Draws the noise in double precision, which reaches 8.2 standard deviations and not 6.66.
        seed: With its index, it decides a path.
        devices: How many devices to use, by default all.
        checkpoint: A file in which to keep the work done so far.
        resume: Goes on from that file.
    """
    model = load(model)
    effort = checks.effort(seed, paths, until, dt, devices, float32)
    checks.scheme(scheme, individuals, float32)
    model = without_noise(model) if individuals and not noise else model
    equations = equations_of(model)
    sets = Sets.of(model.values)
    noisy = individuals or (noise and equations.random)
    local = local_of(equations)
    with located("passage"):
        condition = None if passage is None else _condition(equations, passage)
    flows = checks.names("flow", totals, equations.declared.flows)
    kept = whole("keep", keep, 0)
    saved = None if times is None else checks.times(times)
    if saved is not None and effort.until is not None and saved[-1] > effort.until:
        raise InputError(f"the time {saved[-1]:g} lies beyond until, which is {effort.until:g}")
    shows = checks.expressions("show", show, functions=True)
    outcomes = checks.expressions("outcome", outcome)
    watched, watch = watch_of(model, shows, outcomes) if shows or outcomes else (model, None)
    if saved is None:
        saved = np.linspace(0, effort.until or default_horizon(local, sets), checks.USUAL_TIMES)
    elif outcomes and effort.until:
        saved = np.union1d(saved, [effort.until])
    usual_paths = max(_FEWEST_USUAL_PATHS, _USUAL_PATHS // max(1, local.size // _SMALL_STATE))
    request = Request(
        times=saved,
        noise=noisy,
        paths=(effort.paths or usual_paths) if noisy else 1,
        dt=effort.dt,
        scheme=scheme,
        rtol=checks.tolerance(rtol),
        seed=effort.seed,
        devices=devices,
        totals=tuple(dict.fromkeys([*flows, *(watch.flows if watch else ())])),
        passage=condition,
        dtype=effort.dtype,
        precise_noise=precise_noise,
        individuals=individuals,
        watch=watch,
    )
    request = replace(request, keep=_paths_to_keep(local, request, kept))
    settings: dict[str, Any] = {"paths": request.paths, "dt": dt, "noise": noisy}
    settings |= {"scheme": getattr(scheme, "name", scheme), "totals": flows, "keep": kept, "seed": effort.seed}
    settings |= {"passage": getattr(passage, "__name__", passage), "float32": float32, "precise_noise": precise_noise}
    settings |= {"individuals": True} if individuals else {}
    settings |= (
        {"show": {name: getattr(shown, "__name__", str(shown)) for name, shown in shows.items()}} if shows else {}
    )
    settings |= {"outcome": outcomes} if outcomes else {}

    def with_checkpoint(request: Request) -> Request:
        identity = {"command": "simulate", "times": request.times.tolist(), **settings}
        store = checks.checkpoint(checkpoint, resume, model, identity, [passage, *shows.values()])
        return replace(request, store=store)

    notes: tuple[str, ...] = ()
    if times is None and effort.until is None:
        request, notes = _with_default_horizon(watched, request, with_checkpoint, resume)
    else:
        request = with_checkpoint(request)
    settings = {"times": request.times, **settings}

    resolved, found, quadrature_error = run_resolved(watched, request)
    found = replace(found, notes=notes + found.notes)
    run = run_record("simulate", model, devices, **settings | found.settings, until=request.times[-1])
    warnings = warnings_of(local, request, found) + beyond_tables(model, request.times[-1]) + unread_switches(watched)
    warnings += doubts_about_the_mean(model) if not noise or (watch and watch.reads_r0) else ()
    if not noisy and (paths or 1) > 1:
        found = replace(found, notes=(*found.notes, "Without noise all paths are the same, so one was run."))
    r0 = r0_of(local, sets)[0] if watch and watch.reads_r0 else np.nan
    by_path: dict[str, np.ndarray] = {}
    if watch:
        by_path, doubts = outcomes_of(watch, found.summary, request.times, model.values, r0)
        found = replace(found, notes=found.notes + watch.notes)
        warnings += doubts
    errors = _axis_error(resolved, request, found, r0), quadrature_error
    return announced(summarised(equations.declared, request, found, by_path, errors, run, warnings))


def _paths_to_keep(local: Local, request: Request, asked: int) -> int:
    """Those that were asked for, and at least enough for the quantiles. Refuses a result that would not fit."""
    watch = request.watch
    series = len(request.totals) + (len(watch.shows) if watch else 0)
    path_bytes = _BYTES_A_NUMBER * len(request.times) * (local.size + local.cells * series)
    numbers = _NUMBERS_A_PATH * (1 + (len(watch.finals) + len(watch.outcomes) if watch else 0))
    needed = _COPIES_OF_A_PATH * min(asked, request.paths) * path_bytes + _BYTES_A_NUMBER * numbers * request.paths
    if needed > memory_of(runtime.host_devices()[0]):
        raise InputError("the result would not fit in memory. Lower keep or paths, or save fewer times")
    return max(asked, min(_BAND_PATHS, max(_FEWEST_BAND_PATHS, _BAND_BYTES // path_bytes)))


def _with_default_horizon(
    model: Model, bounded: Request, with_checkpoint: Callable[[Request], Request], resume: bool
) -> tuple[Request, tuple[str, ...]]:
    """The request with the horizon that shows the epidemic, and a note on it. The `bounded` one ends at the bound."""
    if resume:
        # The first release ran to the bound, and its checkpoints go on to there.
        with contextlib.suppress(InputError):
            if (earlier := with_checkpoint(bounded)).store and cluster.gather(earlier.store.load()[0])[0]:
                return earlier, ()
    horizon = chosen_horizon(local_of(equations_of(model)), Sets.of(model.values), bounded)
    times = np.linspace(0, horizon.until, len(bounded.times))
    return with_checkpoint(replace(bounded, times=times, planned_until=horizon.planned_until)), (horizon.note,)


@functools.lru_cache(maxsize=64)
def _condition(equations: Equations, passage: str | Rate) -> Condition:
    declared = equations.declared
    scope = Scope(declared.readable, declared.parameters, declared.axis)
    function = passage if callable(passage) else scope.of_present(passage)
    equations.refuse_past(function)
    return lambda t, y, values: equations.observe(function, t, y, values)


def _axis_error(model: Model, request: Request, found: Outcome, r0: float) -> dict[str, float] | None:
    """How far the totals and the outcomes move, without noise, at half the resolution and twice the step."""
    rough = coarser(model)
    if rough is None:
        return None
    watch = replace(request.watch, shows=()) if request.watch and request.watch.outcomes else None
    quiet = replace(request, noise=False, passage=None, explain=False, store=None, watch=watch)
    if request.noise:
        quiet = replace(quiet, scheme=None, dt=None)
        found = run_simulation(local_of(equations_of(model)), Sets.of(model.values), quiet)
    doubled = replace(quiet, dt=2 * found.settings["dt"]) if "dt" in found.settings else quiet
    other = run_simulation(local_of(equations_of(rough)), Sets.of(rough.values), doubled)

    def numbers(run: Outcome) -> dict[str, np.ndarray]:
        totals = dict(zip(model.compartments, run.summary.mean[len(run.summary.mean) // 2 :], strict=False))
        if watch is None:
            return totals
        return totals | dict(zip(watch.names, watch.evaluated(reached_by(run.summary), model.values, r0), strict=True))

    fine = numbers(found)
    coarse = numbers(other)
    return {name: float(np.abs(fine[name] - coarse[name]).max()) for name in fine}
