"""The fixed-step runs that one request may need: the whole ensemble, and the pilots that measure its step."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxepi.engine.drivers.normals import fast_normals, precise_normals
from jaxepi.engine.layout import Spacing, Tiling, chosen_layout
from jaxepi.engine.loops.plan import Plan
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
from jaxepi.simulation.accuracy import StepError, step_error
from jaxepi.simulation.orders import order_note
from jaxepi.simulation.pace import floors_of, start_of
from jaxepi.simulation.request import Request
from jaxepi.theory.local import Local

_PILOT_PATHS = 512
_PILOT_PATHS_FOR_A_PASSAGE = 2048
"""The error of a passage comes from the few paths whose dip a longer step misses."""
_PILOT_TIMES = 128
_PILOT_ROOM = 8
"""A pilot's program has the history for a step this many times shorter, so that the next pilot can share it."""
_INCIDENTAL_GAP = 100
"""Incidental runs are all planned for this many steps between saved times, so that they share a program."""


class FixedRuns:
    """Each run is made once, however often it is asked for."""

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
        if request.passage:
            observers += (Passage(request.passage),)
        program = TileProgram(self.system, plan, tiling, observers, plans.inside_steps(times, self.scheme, dt))
        floors = floors_of(self.local, start_of(self.local, self.sets), request.dtype)
        row = Sets.of(self.sets.values(0) | {FLOORS: floors}).take(0)
        return program, TileInputs(row, np.float64(dt), times, np.uint32(request.seed), np.int64(request.paths))

    def order(self, dt: float) -> float:
        """The order at which the error of a mean is sure to fall. Diffusion is split off at order 2."""
        if self.system.random and not self.system.counting:
            return order_note(self.local, self.sets, self.scheme, 2 * dt)[1]
        return min(self.scheme.weak_order, 1 if self.system.kinked else 2 if self.system.spread else np.inf)

    def _whole(self, dt: float) -> Summary:
        request = self.request
        program, inputs = self.prepared(dt)
        for scheme in steps.schemes_in_turn(self.system, self.scheme) if request.incidental else [self.scheme]:
            own = replace(program, plan=replace(program.plan, scheme=scheme))
            summary = run_ensemble(own, inputs, self.layout, request.keep, request.store)
            if summary.alive[-1] == request.paths:
                break
        return summary

    def _step_error(self, dt: float) -> StepError:
        """Without noise the pilot is the run itself."""
        series: Sequence[np.ndarray]
        if self.random:
            series = self._pilot(dt)
            if self.request.passage:
                *series, passages = series
                run = self.request.times[-1], self.request.paths
                return self._of_series(series, dt).with_passage(passages, *run, loose=bool(self.system.counting))
        else:
            runs = (self.whole(own).mean for own in (dt, 2 * dt))
            series = tuple(np.array(pair)[..., None] for pair in zip(*runs, strict=True) if pair[0].ndim == 1)
        return self._of_series(series, dt)

    def _of_series(self, series: Sequence[np.ndarray], dt: float) -> StepError:
        pilot = np.array(series[-len(self.system.shown) :], float)
        return step_error(pilot, self.order(dt), self.request.paths, loose=bool(self.system.counting))

    def _pilot(self, dt: float) -> tuple[np.ndarray, ...]:
        """It looks at the even nodes nearest to some saved times, since a time inside a step is only interpolated."""
        request = self.request
        times = request.times[np.unique(np.linspace(0, len(request.times) - 1, _PILOT_TIMES).astype(int))]
        if self._pilot_plan is None or dt < self._pilot_plan[0]:
            room = dt / _PILOT_ROOM
            self._pilot_plan = room, self.plan([room, 2 * dt], plans.spacing_of(times, dt))
        plan = self._pilot_plan[1]
        paths = min(_PILOT_PATHS_FOR_A_PASSAGE if request.passage else _PILOT_PATHS, request.paths)
        width = plans.tiling_for(self.system, plan, self.layout.on_first(1), paths, len(times), paths).width
        observers = (Passage(request.passage),) if request.passage else ()
        program = TileProgram(self.system, plan, Tiling(width, width), observers, inside_steps=False)
        nodes = 2 * dt * np.maximum(np.round(times / (2 * dt)), times > 0)
        inputs = TileInputs(self.sets.take(0), np.float64(dt), nodes, np.uint32(request.seed), np.int64(width))
        return run_pilot(program, inputs, self.layout.on_first(2))

    def plan(self, dts: list[float], spacing: Spacing) -> Plan:
        """A plan that serves each of these steps."""
        request = self.request
        runs = [plans.Run(self.sets.values(0), dt, request.times[-1]) for dt in dts]
        plan = plans.make_plan(self.system, self.scheme, runs, self.layout, spacing, rounded=request.incidental)
        if self.scheme.counts is Counts.EVENTS:
            cadence = self.layout.with_events(plan.cadence, request.events * dts[0] / (request.times[-1] or 1))
            plan = replace(plan, cadence=cadence, marks=request.passage)
        return replace(plan, dtype=request.dtype, sampler=precise_normals if request.precise_noise else fast_normals)
