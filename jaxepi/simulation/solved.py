"""A simulation without noise, with an adaptive step."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.engine import adaptive
from jaxepi.engine.adaptive import Method, Problem, Solve
from jaxepi.engine.ensemble import Summary
from jaxepi.engine.events import pulse_counts
from jaxepi.engine.jobs import wait
from jaxepi.engine.mesh import check_events
from jaxepi.engine.stream import axis_totals
from jaxepi.engine.watches import is_negative
from jaxepi.errors import ComputationError
from jaxepi.model.sets import Sets
from jaxepi.model.system import Array, State, Values, unflatten
from jaxepi.simulation.negativity import explain
from jaxepi.simulation.pace import floors_of, pace_at, start_of
from jaxepi.simulation.request import Condition, Outcome, Request
from jaxepi.theory.local import Local

MOST_STEPS = 20_000_000
_STEPS_A_CALL = 10_000
_LARGEST_RING = 2**20


@dataclass(frozen=True)
class _Marks:
    """Whether each compartment is negative, and then whether the condition of passage holds."""

    undershoot: float
    passage: Condition | None

    def __call__(self, t: Array, y: State, values: Values, floors: Array) -> Array:
        # The flows' totals come after the compartments, and have no floor.
        pairs = zip(y, floors, strict=False)
        negative = [is_negative(part[..., None], floor, self.undershoot)[0] for part, floor in pairs]
        return jnp.array([*negative, jnp.any(self.passage(t, y, values)) if self.passage else False])


@functools.partial(jax.jit, static_argnums=0)
def _start(method: Method, given: tuple[Any, ...]) -> Solve:
    return Problem(method, *given).start()


@functools.lru_cache(maxsize=64)
def _program(method: Method) -> Any:
    def go_on(now: Solve, fresh: Array, given: tuple[Any, ...]) -> tuple[Solve, tuple[Array, Array]]:
        problem = Problem(method, *given)
        now = jax.tree.map(lambda first, later: jnp.where(fresh, first, later), problem.start(), now)
        now = adaptive.run_for(problem, now, _STEPS_A_CALL)
        return now, problem.instants(now)

    return jax.jit(go_on)


def run_adaptive(local: Local, sets: Sets, request: Request) -> Outcome:
    """Solves with Tsit5, and starts again with the implicit Kvaerno5 if the model proves stiff."""
    system, values, times = local.equations.system(noise=False, totals=request.totals), sets.values(0), request.times
    declared, delays, horizon = local.declared, local.delays(sets)[0], times[-1] or 1.0
    pulses = pulse_counts(system.schedules(values), horizon)
    check_events(len(delays), pulses, adaptive.kink_levels(len(delays)))
    overlap = bool((delays[delays > 0] < horizon / 20_000).any())
    solver, marks = str(request.scheme or "tsit5"), _Marks(declared.axis.undershoot, request.passage)
    method = Method(system, solver, 4096 if system.reads else 2, pulses, overlap, marks)
    start = start_of(local, sets)
    leeway = max(1, 100 * request.rtol / 1e-6) if declared.nonnegative else np.inf
    floors = leeway * floors_of(local, start, "float64")
    # The longest step is short enough not to pass over a brief change in the rates.
    longest = horizon / (1000 if local.equations.structure.timed else 10)
    given = values, times, np.float64(request.rtol), np.float64(longest), floors
    method, end, (instants, states) = _solve(local, sets, method, given, request.scheme is None)

    sound = end.status == adaptive.DONE
    if not sound and not np.nanmax(end.peak, initial=0) > 1e6 * np.abs(start).max() and not np.isinf(end.y).any():
        raise ComputationError(f"the solve failed at t = {end.t:.6g}: the rates are undefined or unbounded there")
    series = tuple(part[..., None] for part in unflatten(end.saved, system.shapes))
    totals = [axis_totals(declared.axis, state) for state in zip(*series, strict=True)]
    series += tuple(map(np.array, zip(*totals, strict=True)))
    alive, mean = (np.arange(len(times)) < end.saves).astype(int), tuple(part[..., 0] for part in series)
    summary = Summary(alive, mean, tuple(0 * np.abs(part) for part in mean), series, np.array([end.saves]), ())

    negative, negativity = np.isfinite(instants[:-1]), {}
    for index in np.flatnonzero(negative).tolist() if request.explain else ():
        state = states[index, None, : local.size]
        z = np.hstack([state, end.lagged[index, None]])
        found = explain(local, sets, index, instants[index, None], z, state, floors[index], noise=False)
        negativity[declared.names[index]] = found
    settings = {"scheme": method.solver, "rtol": request.rtol, "steps": int(end.steps)}
    warnings = () if sound else (f"The solution blew up at t = {end.t:.6g}.",)
    passage = instants[-1:] if request.passage else None
    return Outcome(summary, negative[:, None], passage, settings, negativity, warnings)


def _solve(
    local: Local, sets: Sets, method: Method, given: tuple[Any, ...], may_switch: bool
) -> tuple[Method, Any, Any]:
    shapes = _start.eval_shape(method, given)
    now, horizon = jax.tree.map(lambda part: np.zeros(part.shape, part.dtype), shapes), given[1][-1]
    for call in range(MOST_STEPS // _STEPS_A_CALL):
        now, instants = jax.device_get(wait(_program(method)(now, call == 0, given)))
        if now.status == adaptive.FORGOT:
            if method.ring >= _LARGEST_RING:
                raise ComputationError(f"one delay spans more than {method.ring:,} steps. Raise --rtol, or give --dt")
            if may_switch and _is_stiff(local, sets, now):
                return _solve(local, sets, replace(method, solver="kvaerno5"), given, False)
            return _solve(local, sets, replace(method, ring=16 * method.ring), given, may_switch)
        if now.status != adaptive.RUNNING:
            return method, now, instants
        if may_switch and (horizon - now.t) / now.h > 300_000 and _is_stiff(local, sets, now):
            return _solve(local, sets, replace(method, solver="kvaerno5"), given, False)
        if call >= 10 and now.t * MOST_STEPS < 0.1 * horizon * call * _STEPS_A_CALL:
            break
    raise ComputationError(
        f"the solve reached only t = {now.t:.6g}, and would need more than {MOST_STEPS:,} steps. If a rate jumps with "
        "the state, give --dt. Otherwise raise --rtol or lower --until"
    )


def _is_stiff(local: Local, sets: Sets, now: Solve) -> bool:
    """Whether the explicit step is held back by stability, not by accuracy."""
    return bool(pace_at(local, sets, now.t, now.y[None, : local.size]).decay[0] * now.h > 1)
