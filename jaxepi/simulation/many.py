"""The outcomes of many sets of values.

A few sets, the probes, are run as `simulate` would run them, and the shortest step that any needs serves all. Adaptive
solves run many to a call, and ensembles one set at a time.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.layout import Layout, host_layout
from jaxepi.engine.loops import adaptive
from jaxepi.engine.observers.extremes import Reached
from jaxepi.engine.observers.following import Following
from jaxepi.engine.observers.negative import FLOORS, Negative
from jaxepi.engine.planner import steps
from jaxepi.engine.planner.round_steps import rounded_down
from jaxepi.engine.runs.jobs import Store, accumulate
from jaxepi.engine.runs.rows import RowProgram
from jaxepi.engine.runs.solves import run_for
from jaxepi.engine.schemes import COUNTING_SCHEMES, LEAP
from jaxepi.engine.values import Sets
from jaxepi.errors import ComputationError, located
from jaxepi.model.model import Model, check_values, equations_of, finer
from jaxepi.progress import track
from jaxepi.simulation.individuals import refuse_faults
from jaxepi.simulation.outcomes import Distributions, distributions_of, reached_by
from jaxepi.simulation.pace import pace_at
from jaxepi.simulation.programs import FixedRuns
from jaxepi.simulation.quadrature import run_resolved
from jaxepi.simulation.request import Outcome, Request
from jaxepi.simulation.run import run_simulation
from jaxepi.simulation.solved import floors_for, integrator_for
from jaxepi.theory.local import Local, local_of
from jaxepi.theory.r0 import r0_of

_MOST_PROBES = 12
"""Each costs a whole run with its pilots."""
_SOLVES_A_PIECE = 2048
_ENSEMBLES_A_PIECE = 32
"""A checkpoint is written after each piece."""
_SOLVES_A_CALL = 64
_ATTEMPTS = 20_000
"""A solve that needs more steps is made again by itself, where it may turn to the implicit solver."""
_SHORTENINGS = 100, 50, 20, 10, 5, 2
"""What a default horizon may be divided by. The first that leaves the outcomes as they are is taken."""
_SETTLED = 1e-5
"""A horizon is long enough if, at half of it, the outcomes are within this share of those at the default."""
_LABEL = "sweep"
_NEGATIVE = "A compartment went negative. `simulate` gives the cause."
_FAILED = "Paths blew up or became undefined."


class Measured(NamedTuple):
    """For each set, the distributions of its outcomes, and any remark."""

    outcomes: Distributions
    remarks: np.ndarray


@dataclass(frozen=True)
class Runner:
    """How every set is run.

    Attributes:
        model: The model, with as many states for its distributed delays as any probe needed.
        request: With a fixed step, it has the shortest that any probe needed.
        solver: The adaptive solver, or None.
        step_error: If the step was chosen, for each outcome the largest bound on its error at any probe.
        warnings: Those of the probes.
    """

    model: Model
    request: Request
    solver: str | None
    step_error: dict[str, float] | None = None
    warnings: tuple[str, ...] = field(default=())


def runner_for(model: Model, sets: Sets, varied: Sequence[str], request: Request) -> Runner:
    """Chooses the step as `simulate` would, at the fastest set and at both ends of each varied name: the probes."""
    assert request.watch is not None
    equations = equations_of(model)
    declared = equations.declared
    if equations.delayed.delays or declared.delays or declared.pulses or equations.chances.drivers:
        for row in range(len(sets)):
            with located(_place(sets, row, varied)):
                check_values(model, sets.values(row))
    system = equations.stepped.system(noise=request.noise)
    fixed = request.individuals or request.dt is not None or request.dtype != "float64"
    solver = None if request.individuals else steps.solver_for(system, request.scheme, fixed=fixed)
    if not request.watch.finals or (solver and finer(model) is None):
        return Runner(model, request, solver)
    rows = _probes(local_of(equations), sets, varied)
    found = _probed(model, sets, varied, rows, request)
    schemes = {run.settings["scheme"] for _, run in found}
    if request.individuals and len(schemes) > 1:
        found = _probed(model, sets, varied, rows, replace(request, scheme=LEAP))
    runs = [run for _, run in found]
    model = max((refined for refined, _ in found), key=lambda refined: equations_of(refined).declared.order)
    warnings = tuple(dict.fromkeys(warning for run in runs for warning in run.warnings[:1]))[:1]
    if solver:
        return Runner(model, request, solver, None, warnings)
    chosen = replace(
        request, dt=min(run.settings["dt"] for run in runs), scheme=request.scheme or runs[0].settings["scheme"]
    )
    if request.individuals:
        events = max(run.settings["expected_events"] for run in runs)
        chosen = replace(chosen, scheme=COUNTING_SCHEMES[runs[0].settings["scheme"]], events=events)
    bounds = [run.step_error for run in runs if run.step_error]
    errors = {
        name: np.fmax.reduce([bound.get(name, np.nan) for bound in bounds]) for name in request.watch.names if bounds
    }
    return Runner(
        model, chosen, None, {name: float(error) for name, error in errors.items() if error >= 0} or None, warnings
    )


def _probes(local: Local, sets: Sets, varied: Sequence[str]) -> list[int]:
    """The rows of the fastest set, of the last one, and of both ends of each varied name."""
    named = sets.named()
    ends = [int(end(named[name])) for name in varied for end in (np.argmax, np.argmin)]
    some = np.unique([*ends, *np.linspace(0, len(sets) - 1, _SOLVES_A_CALL).astype(int)])
    pace = pace_at(local, sets.take(some), 0.0, np.nan_to_num(local.start(sets.take(some))))
    return list(dict.fromkeys([int(some[steps.claim_rate([pace]).argmax()]), len(sets) - 1, *ends]))[:_MOST_PROBES]


def _probed(
    model: Model, sets: Sets, varied: Sequence[str], rows: Sequence[int], request: Request
) -> list[tuple[Model, Outcome]]:
    """A probe that fails says nothing of the step. Its set is run again with the others, and gets a remark."""
    found = []
    for row in rows:
        try:
            with located(_place(sets, row, varied)):
                found.append(run_resolved(model.set(**{name: sets.values(row)[name] for name in varied}), request)[:2])
        except ComputationError:
            if not found and row == rows[-1]:
                raise
    return found


def _place(sets: Sets, row: int, varied: Sequence[str]) -> str:
    return "with " + ", ".join(f"{name} = {sets.values(row)[name]:g}" for name in varied)


def run_sets(
    runner: Runner, plain: Local, sets: Sets, varied: Sequence[str], seeds: np.ndarray, store: Store | None
) -> Measured:
    """Runs each set with its seed. R0 is that of the `plain` model, which watches nothing."""
    request = runner.request
    watch = request.watch
    assert watch is not None
    local = local_of(equations_of(runner.model))
    length = _SOLVES_A_PIECE if runner.solver or not watch.finals else _ENSEMBLES_A_PIECE
    integrator = integrator_for(local, sets, request, runner.solver) if runner.solver and watch.finals else None

    def measured(piece: Sets, reached: Reached, remarks: Sequence[str]) -> Measured:
        r0 = r0_of(plain, piece) if watch.reads_r0 else np.full(len(piece), np.nan)
        return Measured(distributions_of(watch, reached, piece.named(), r0), np.array(remarks, object))

    def alone(row: int) -> Measured:
        with located(_place(sets, row, varied)):
            reached, remark = _run_one(local, sets.take([row]), replace(request, seed=int(seeds[row])))
        return measured(sets.take([row]), jax.tree.map(lambda part: part[:, None], reached), [remark])

    def run(first: int) -> Measured:
        rows = range(first, min(first + length, len(sets)))
        piece = sets.take(rows)
        if not watch.finals:
            return measured(piece, Reached.nothing(len(piece), request.paths), [""] * len(piece))
        if integrator is None or integrator.is_implicit:
            return _joined([alone(row) for row in track(rows, _LABEL)])
        reached, done, negative = _solve_together(local, integrator, piece, request)
        found = measured(piece, reached, [_NEGATIVE * went_negative for went_negative in negative.tolist()])
        for place in track(np.flatnonzero(~done).tolist(), _LABEL):
            for whole, part in zip(*map(jax.tree.leaves, (found, alone(first + place))), strict=True):
                whole[place] = part[0]
        return found

    def like() -> Measured:
        return Measured(Distributions(*np.zeros((len(Distributions._fields), 1))), np.zeros(1))

    return accumulate(run, range(0, len(sets), length), _joined, _LABEL, store, like)


def with_shorter_horizon(runner: Runner, plain: Local, sets: Sets, varied: Sequence[str]) -> Runner:
    """A default horizon is generous. For adaptive solves it is cut to where it no longer matters to the first sets."""
    request = runner.request
    local = local_of(equations_of(runner.model))
    if runner.solver is None or local.system.timed or local.declared.pulses:
        return runner
    some = sets.take(slice(_SOLVES_A_CALL))

    def until(horizon: float) -> Runner:
        return replace(runner, request=replace(request, times=np.linspace(0, horizon, len(request.times))))

    def means(trial: Runner) -> np.ndarray:
        return run_sets(trial, plain, some, varied, np.zeros(len(some)), None).outcomes.mean

    whole = means(runner)
    for divisor in _SHORTENINGS:
        horizon = rounded_down(request.times[-1] / divisor)
        if (np.abs(means(until(horizon / 2)) - whole) <= _SETTLED * np.abs(whole).max(axis=0)).all():
            return until(horizon)
    return runner


def _joined(parts: Sequence[Measured]) -> Measured:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def _run_one(local: Local, one: Sets, request: Request) -> tuple[Reached, str]:
    """What the paths of one set reach, and any remark."""
    watch = request.watch
    assert watch is not None
    if request.dt is None:
        try:
            run = run_simulation(local, one, request)
        except ComputationError as error:
            shapes = (len(watch.signals), 1), (len(watch.finals), 1)
            return Reached.undefined(*shapes), f"{str(error)[0].upper()}{str(error)[1:]}."
        summary = run.summary
        negative = bool(run.negative.any())
    else:
        summary = FixedRuns(local, one, request).whole(request.dt)
        if request.individuals:
            refuse_faults(local, summary.notes[0])
        watched = local.declared.nonnegative and not request.individuals
        negative = watched and bool(Negative.unpack(summary.notes[0], len(local.declared.names)).any())
    return reached_by(summary), _FAILED if summary.alive[-1] < request.paths else _NEGATIVE * negative


def _solve_together(
    local: Local, integrator: adaptive.Integrator, sets: Sets, request: Request
) -> tuple[Reached, np.ndarray, np.ndarray]:
    """What each solve reached, as (..., sets, 1), whether it came to its end, and whether it went negative."""
    rows = Sets.of({}, sets.named() | {FLOORS: floors_for(local, local.start(sets), request.rtol)})
    longest = steps.longest_adaptive_step(integrator.system, request.times[-1])
    shared = request.times[-1:], np.float64(request.rtol), np.float64(longest)
    reached, done, negative = _solver(integrator, host_layout(request.devices))(rows, shared, _SOLVES_A_CALL)
    return jax.tree.map(lambda part: part.swapaxes(0, 1), reached), done, negative


@functools.lru_cache(maxsize=64)
def _solver(integrator: adaptive.Integrator, layout: Layout) -> RowProgram:
    return RowProgram(functools.partial(_solve_one, integrator), layout, remember=True)


def _solve_one(
    integrator: adaptive.Integrator, one: Sets, shared: tuple[Array, Array, Array]
) -> tuple[Reached, Array, Array]:
    assert isinstance(integrator.follower, Following)
    problem = adaptive.Problem(integrator, one.named(), *shared)
    end = run_for(problem, problem.start(), _ATTEMPTS)
    return (
        integrator.follower.reached(problem, end.notes),
        end.status == adaptive.DONE,
        jnp.isfinite(end.marked.start).any(),
    )
