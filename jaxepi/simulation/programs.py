"""The fixed-step runs that one request may need: the whole ensemble, and the pilots that measure its step."""

import functools
import operator
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxepi.engine.drivers.normals import fast_normals, precise_normals
from jaxepi.engine.layout import Spacing, Tiling, chosen_layout
from jaxepi.engine.loops.plan import Plan
from jaxepi.engine.observers.extremes import Extremes, Reached, reached_in
from jaxepi.engine.observers.faults import Faults
from jaxepi.engine.observers.negative import FLOORS, Negative
from jaxepi.engine.observers.observer import Observer
from jaxepi.engine.observers.passage import Passage
from jaxepi.engine.planner import plans, steps
from jaxepi.engine.runs.ensemble import Summary, run_ensemble
from jaxepi.engine.runs.pilot import run_pilot
from jaxepi.engine.runs.tile import TileInputs, TileProgram
from jaxepi.engine.schemes import Counts, Scheme
from jaxepi.engine.values import Sets
from jaxepi.model.individuals import counted
from jaxepi.simulation.accuracy import MISSED_ORDER, StepError, step_error
from jaxepi.simulation.gauges import gauges_of
from jaxepi.simulation.orders import order_note
from jaxepi.simulation.pace import floors_of, start_of
from jaxepi.simulation.request import Request
from jaxepi.simulation.watch import Watch
from jaxepi.theory.local import Local
from jaxepi.theory.r0 import r0_of

_PILOT_PATHS = 512
"""Both steps share their Brownian paths, so a few hundred measure the difference well."""
_PILOT_PATHS_FOR_A_PASSAGE = 2048
"""The error of a passage comes from the few paths whose dip a longer step misses."""
_PILOT_TIMES = 128
"""The most saved times at which a pilot compares them."""
_PILOT_REFINEMENT = 8
"""A pilot's program has the history for a step this many times shorter, so that the next pilot can share it."""
_INCIDENTAL_GAP = 100
"""Incidental runs are all planned for this many steps between saved times, so that they share a program."""
_GAP_OF_ANY_HORIZON = 10
"""The same for a run with a default horizon and its previews. A short gap wastes few normals, whatever the real one."""


class FixedRuns:
    """The ensemble and the pilots of one request, by their step. Each is run once, however often it is asked for."""

    def __init__(self, local: Local, sets: Sets, request: Request) -> None:
        self.local = local
        self.sets = sets
        self.request = request
        counts = request.scheme.counts if isinstance(request.scheme, Scheme) else None
        if counts is None:
            self.system = system = local.equations.stepped.system(noise=request.noise, totals=request.totals)
        else:
            self.system = system = counted(local.equations, request.totals, at_mean=counts is Counts.MEANS)
        self.random = system.random and counts is not Counts.MEANS
        self.scheme = steps.scheme_for(system, request.scheme, step_given=request.dt is not None)
        self.layout = chosen_layout(request.devices)
        if request.incidental or not self.random:
            self.layout = self.layout.for_small_work(request.paths * system.size)
        self.gauges = request.watch and gauges_of(local.equations, request.watch, request.totals)
        self.whole = functools.cache(self._whole)
        self.step_error = functools.cache(self._step_error)
        self._pilot_plan: tuple[float, Plan] | None = None

    def prepared(self, dt: float) -> tuple[TileProgram, TileInputs]:
        """The program of the whole ensemble, and its inputs."""
        request = self.request
        declared = self.local.declared
        times = request.times
        spacing = Spacing(len(times), _INCIDENTAL_GAP) if request.incidental else plans.spacing_of(times, dt)
        plan = self.plan([dt], spacing)
        tiling = plans.tiling_for(self.system, plan, self.layout, request.paths, len(times), request.keep)
        observers: tuple[Observer[Any], ...] = ()
        if self.system.counting:
            observers += (Faults(),)
        elif declared.nonnegative:
            observers += (Negative(declared.axis.undershoot),)
        shows = self.gauges if self.gauges and self.gauges.shapes else None
        inside = plans.inside_steps(times, self.scheme, dt)
        program = TileProgram(self.system, plan, tiling, observers + self._watchers(), inside, shows)
        floors = floors_of(self.local, start_of(self.local, self.sets), request.dtype)
        row = Sets.of(self.sets.values(0) | {FLOORS: floors}).take(0)
        return program, TileInputs(row, np.float64(dt), times, np.uint32(request.seed), np.int64(request.paths))

    def _watchers(self) -> tuple[Observer[Any], ...]:
        """The observers of the outcomes and of the passage, which a pilot has too."""
        observers: tuple[Observer[Any], ...] = ()
        if self.gauges and (watch := self.gauges.watch).finals:
            observers += (Extremes(self.gauges, len(watch.signals), len(watch.finals)),)
        return (*observers, Passage(self.request.passage)) if self.request.passage else observers

    def order(self, dt: float) -> float:
        """The order at which the error of a mean is sure to fall. Diffusion is split off at order 2."""
        if self.system.random and not self.system.counting:
            return order_note(self.local, self.sets, self.scheme, 2 * dt)[1]
        return min(self.scheme.weak_order, 1 if self.system.kinked else 2 if self.system.diffuse else np.inf)

    def _whole(self, dt: float) -> Summary:
        request = self.request
        program, inputs = self.prepared(dt)
        for scheme in steps.schemes_in_turn(self.system, self.scheme) if request.incidental else [self.scheme]:
            with_scheme = replace(program, plan=replace(program.plan, scheme=scheme))
            summary = run_ensemble(with_scheme, inputs, self.layout, request.keep, request.store)
            if summary.alive[-1] == request.paths:
                break
        return summary

    def _step_error(self, dt: float) -> StepError:
        """The error of the step dt, against 2 dt. Without noise the pilot is the run itself."""
        request = self.request
        series: Sequence[np.ndarray]
        if self.random:
            series, notes = self.pilot(dt)
        else:
            runs = [self.whole(step) for step in (dt, 2 * dt)]
            pairs = zip(*(run.mean for run in runs), strict=True)
            series = tuple(np.array(pair)[..., None] for pair in pairs if pair[0].ndim == 1)
            notes = jax.tree.map(lambda *parts: np.array(parts), *(run.notes for run in runs))
        error = self._of_series(series, dt)
        if self.random and request.passage:
            error = error.with_passage(notes[-1], request.times[-1], request.paths, loose=bool(self.system.counting))
        if request.watch and (reached := reached_in(notes)):
            alive = np.isfinite(series[0][:, -1]).all(axis=0)
            error = self._with_outcomes(error, request.watch, jax.tree.map(lambda part: part[..., alive], reached), dt)
        return error

    def _with_outcomes(self, error: StepError, watch: Watch, reached: Reached, dt: float) -> StepError:
        """A peak that falls between nodes is missed by about √dt, unless the bridge or the events supply it."""
        order = self.order(dt)
        if watch.signals and self.random:
            missed = watch.rough or self.scheme.counts is Counts.LEAPS
            order = MISSED_ORDER if missed else min(order, 1)
        r0 = r0_of(self.local, self.sets)[0] if watch.reads_r0 else np.nan
        both = [jax.tree.map(operator.itemgetter(run), reached) for run in range(2)]
        outcomes = np.array([watch.evaluated(at_step, self.sets.values(0), r0) for at_step in both])
        error = error.with_outcomes(dict(zip(watch.names, outcomes.swapaxes(0, 1), strict=True)), order)
        return error.with_peaks(np.asarray(reached.peaks.value), order, self.request.paths)

    def _of_series(self, series: Sequence[np.ndarray], dt: float) -> StepError:
        pilot = np.array(series[-len(self.system.shown) :], float)
        return step_error(pilot, self.order(dt), self.request.paths, loose=bool(self.system.counting))

    def pilot(self, dt: float) -> tuple[Sequence[np.ndarray], Sequence[np.ndarray]]:
        """The series (2, times, paths) at the step and at twice the step, and the notes of each observer.

        It looks at the even nodes nearest to some saved times, since a time inside a step is only interpolated.
        """
        request = self.request
        times = request.times[np.unique(np.linspace(0, len(request.times) - 1, _PILOT_TIMES).astype(int))]
        if self._pilot_plan is None or dt < self._pilot_plan[0]:
            shortest = dt / _PILOT_REFINEMENT
            self._pilot_plan = shortest, self.plan([shortest, 2 * dt], plans.spacing_of(times, dt))
        plan = self._pilot_plan[1]
        paths = min(_PILOT_PATHS_FOR_A_PASSAGE if request.passage else _PILOT_PATHS, request.paths)
        width = plans.tiling_for(self.system, plan, self.layout.on_first(1), paths, len(times), paths).width
        program = TileProgram(self.system, plan, Tiling(width, width), self._watchers(), inside_steps=False)
        nodes = 2 * dt * np.maximum(np.round(times / (2 * dt)), times > 0)
        inputs = TileInputs(self.sets.take(0), np.float64(dt), nodes, np.uint32(request.seed), np.int64(width))
        found = run_pilot(program, inputs, self.layout.on_first(2))
        series = len(found) - len(program.observers)
        return found[:series], found[series:]

    def plan(self, dts: list[float], spacing: Spacing) -> Plan:
        """A plan that serves each of these steps."""
        request = self.request
        runs = [plans.Run(self.sets.values(0), dt, max(request.times[-1], request.planned_until)) for dt in dts]
        spacing = Spacing(spacing.stops, _GAP_OF_ANY_HORIZON) if request.planned_until else spacing
        plan = plans.make_plan(self.system, self.scheme, runs, self.layout, spacing, rounded=request.incidental)
        if self.scheme.counts is Counts.EVENTS:
            cadence = self.layout.with_events(plan.cadence, request.events * dts[0] / (request.times[-1] or 1))
            signals = self.gauges.signals if self.gauges and self.gauges.watch.signals else None
            plan = replace(plan, cadence=cadence, marks=request.passage, signals=signals)
        return replace(plan, dtype=request.dtype, sampler=precise_normals if request.precise_noise else fast_normals)
