"""A simulation without noise, with an adaptive step.

The solve runs in calls of a bounded number of steps. Between them the host may lengthen the history, change to the
implicit solver, or give up.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.engine.arrays import State, count, unflatten
from jaxepi.engine.loops import adaptive
from jaxepi.engine.loops.adaptive import Integrator, Problem, Solve
from jaxepi.engine.observers.extremes import Reached
from jaxepi.engine.observers.following import Followed, Following
from jaxepi.engine.observers.negative import FLOORS, Crossing, is_negative
from jaxepi.engine.observers.passage import Condition
from jaxepi.engine.planner import limits, plans, steps
from jaxepi.engine.runs.ensemble import Summary
from jaxepi.engine.runs.jobs import wait
from jaxepi.engine.runs.solves import run_for
from jaxepi.engine.values import Columns, Sets, Values
from jaxepi.errors import ComputationError
from jaxepi.simulation.gauges import gauges_of
from jaxepi.simulation.negativity import explain
from jaxepi.simulation.pace import floors_of, pace_at, start_of
from jaxepi.simulation.request import Outcome, Request
from jaxepi.simulation.undefined import refuse_undefined, refuse_undefined_start
from jaxepi.theory.local import Local

MOST_STEPS = 20_000_000
_STEPS_A_CALL = 10_000
"""The steps between two looks by the host."""
_LARGEST_RING = 2**20
"""The most past steps that are kept for the delays."""
_RING_GROWTH = 16
"""A solve that needed more than it kept starts again with this many times as many. Each size is compiled anew."""
_TOLERANCE_OF_FLOORS = 1e-8
"""With a looser tolerance than this, the level that counts as negative falls in proportion."""
_BLOWN_UP_GROWTH = 1e6
"""A solve that stops after growing this much has blown up. One that stops earlier has failed."""
_SLOW_STEPS = 300_000
"""A solve that would need more steps than this is examined for stiffness."""
_CALLS_BEFORE_GIVING_UP = 10
"""A solve's pace is judged only after this many calls, since a hard start may be followed by long steps."""
_HOPELESS = 10
"""A solve gives up once its pace would need this many times the most steps."""


class _Given(NamedTuple):
    """The numbers of a solve: a single row of values, the saved times, and rtol and the longest step.

    They are few arrays, since handing each to a program takes as long as several steps.
    """

    values: Sets
    times: np.ndarray
    limits: np.ndarray

    def problem(self, integrator: Integrator) -> Problem:
        return Problem(integrator, self.values.named(), self.times, *self.limits)


@dataclass(frozen=True)
class _Marks:
    """Whether each compartment is negative, and then whether the condition of passage holds."""

    undershoot: float
    passage: Condition | None

    def __call__(self, t: Array, y: State, values: Values) -> Array:
        # The flows' totals come after the compartments, and have no floor.
        pairs = zip(y, values[FLOORS], strict=False)
        negative = [is_negative(part[..., None], floor, self.undershoot)[0] for part, floor in pairs]
        return jnp.array([*negative, jnp.any(self.passage(t, y, values)) if self.passage else False])


@functools.lru_cache(maxsize=2)
def _blank_solve(integrator: Integrator, columns: Columns, times: int) -> Solve:
    """Zeros in the shapes of a Solve, on the device. Few are kept, since a history can be large."""
    shapes = _shapes_of_solve(integrator, columns, times)
    return jax.device_put(jax.tree.map(lambda part: np.zeros(part.shape, part.dtype), shapes))


@functools.lru_cache(maxsize=64)
def _shapes_of_solve(integrator: Integrator, columns: Columns, times: int) -> Solve:
    row = np.zeros(count(tuple(shape for _, shape in columns)))
    like = _Given(Sets(columns, row), np.zeros(times), np.zeros(2))
    return jax.eval_shape(lambda given: given.problem(integrator).start(), like)


@functools.lru_cache(maxsize=64)
def _program(integrator: Integrator) -> Callable[..., tuple[Solve, tuple[Array, Array]]]:
    def go_on(now: Solve, fresh: Array, given: _Given) -> tuple[Solve, tuple[Array, Array]]:
        problem = given.problem(integrator)
        now = run_for(problem, lax.cond(fresh, problem.start, lambda: now), _STEPS_A_CALL)
        return now, problem.instants(now)

    return jax.jit(go_on)


@functools.partial(jax.jit, static_argnums=0)
def _gauged(integrator: Integrator, notes: Followed, given: _Given) -> tuple[State, Reached]:
    assert isinstance(integrator.follower, Following)
    problem = given.problem(integrator)
    return integrator.follower.shown(problem, notes), integrator.follower.reached(problem, notes)


def integrator_for(local: Local, sets: Sets, request: Request, solver: str) -> Integrator:
    """One integrator whose capacity and history serve each of these sets."""
    system = local.equations.stepped.system(noise=False, totals=request.totals)
    horizon = max(request.times[-1], request.planned_until) or 1.0
    overlap = bool(system.reads) and steps.adaptive_overlaps(local.lengths(sets).lags, horizon)
    rows = range(len(sets) if system.timing or local.declared.pulses else 1)
    capacity = plans.capacity_for(system, [(sets.values(row), horizon) for row in rows], landmarks=True)
    integrator = plans.adaptive_integrator(system, solver, plans.rounded_up(capacity), overlap=overlap)
    watch = request.watch
    follower = Following(gauges_of(local.equations, watch, request.totals), len(watch.signals)) if watch else None
    return replace(integrator, marks=_Marks(local.declared.axis.undershoot, request.passage), follower=follower)


def floors_for(local: Local, starts: np.ndarray, rtol: float) -> np.ndarray:
    """(..., compartments) The levels below which solves from these starts count as negative."""
    leeway = max(1, rtol / _TOLERANCE_OF_FLOORS) if local.declared.nonnegative else np.inf
    return leeway * floors_of(local, starts, "float64")


def run_adaptive(local: Local, sets: Sets, request: Request, solver: str) -> Outcome:
    """Unless the user named the solver, a model that proves stiff starts again with an implicit one."""
    integrator = integrator_for(local, sets, request, solver)
    system = integrator.system
    declared = local.declared
    times = request.times
    limits.check_saved(len(times), system.size)
    horizon = times[-1] or 1.0
    start = start_of(local, sets)
    floors = floors_for(local, start, request.rtol)
    longest = steps.longest_adaptive_step(system, horizon)
    given = _Given(Sets.of(sets.values(0) | {FLOORS: floors}).take(0), times, np.array([request.rtol, longest], float))
    integrator, end, (instants, states) = _solve(local, sets, integrator, given, request.scheme is None)

    sound = end.status == adaptive.DONE
    if (
        not sound
        and not np.nanmax(end.peak, initial=0) > _BLOWN_UP_GROWTH * np.abs(start).max()
        and not np.isinf(end.y).any()
    ):
        refuse_undefined_start(local, sets)
        refuse_undefined(local, sets, float(end.t), local.steady(end.y[: local.size]), f"at t = {end.t:.6g}")
        raise ComputationError(f"the solve failed at t = {end.t:.6g}: the rates are undefined or unbounded there")
    series = tuple(part[..., None] for part in unflatten(end.saved, system.shown))
    if (weights := system.cell_weights) is not None:
        series += tuple(weights.ravel() @ part.reshape(len(times), -1, 1) if part.ndim > 2 else part for part in series)
    shown, reached = jax.device_get(_gauged(integrator, end.notes, given)) if request.watch else ((), None)
    series += tuple(np.where(np.arange(len(times)) < end.saves, part.T, np.nan).T[..., None] for part in shown)
    alive = (np.arange(len(times)) < end.saves).astype(int)
    mean = tuple(part[..., 0] for part in series)
    summary = Summary(alive, mean, tuple(0 * np.abs(part) for part in mean), series, np.array([end.saves]), (reached,))
    summary = summary.with_gauged(len(shown))

    negative = np.isfinite(instants[:-1])
    negativity = {}
    for index in np.flatnonzero(negative).tolist() if request.explain else ():
        y = unflatten(states[index], system.shapes)
        lagged = unflatten(end.lagged[index], tuple(system.shapes[read.variable] for read in system.reads))
        crossing = jax.tree.map(lambda part: part[..., None], Crossing(instants[index], y, lagged, y, {}))
        found = explain(local, sets, index, crossing, floors[index], noise=False)
        negativity[declared.names[index]] = found
    settings = {"scheme": integrator.solver, "rtol": request.rtol, "steps": int(end.past.steps)}
    warnings = () if sound else (f"The solution blew up at t = {end.t:.6g}.",)
    passage = instants[-1:] if request.passage else None
    return Outcome(summary, negative[:, None], passage, settings, negativity, warnings)


def _solve(
    local: Local, sets: Sets, integrator: Integrator, given: _Given, may_switch: bool
) -> tuple[Integrator, Any, Any]:
    """The integrator that came to an end, its last Solve on the host, and the instants and states of its marks."""
    now = _blank_solve(integrator, given.values.columns, len(given.times))
    horizon = given.times[-1]
    for call in range(MOST_STEPS // _STEPS_A_CALL):
        now, instants = jax.tree.map(np.asarray, wait(_program(integrator)(now, call == 0, given)))
        forgot = now.status == adaptive.FORGOT
        if not forgot and now.status != adaptive.RUNNING:
            return integrator, now, instants
        if forgot and integrator.ring >= _LARGEST_RING:
            raise ComputationError(f"one delay spans more than {integrator.ring:,} steps. Raise --rtol, or give --dt")
        if may_switch and (forgot or (horizon - now.t) / now.h > _SLOW_STEPS):
            decay = pace_at(local, sets, now.t, now.y[None, : local.size]).decay[0]
            if solver := steps.stiff_solver(decay, now.h):
                return _solve(local, sets, replace(integrator, solver=solver), given, False)
        if forgot:
            return _solve(local, sets, replace(integrator, ring=_RING_GROWTH * integrator.ring), given, may_switch)
        if call >= _CALLS_BEFORE_GIVING_UP and horizon * call * _STEPS_A_CALL > _HOPELESS * MOST_STEPS * now.t:
            break
    raise ComputationError(
        f"the solve reached only t = {now.t:.6g}, and would need more than {MOST_STEPS:,} steps. Raise --rtol, lower "
        "--until, or give --dt"
    )
