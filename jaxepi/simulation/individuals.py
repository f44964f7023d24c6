"""A simulation of whole individuals: what it needs of the model, its scheme and its step, and its faults."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxepi.engine.individuals.counting import Fault
from jaxepi.engine.loops.gillespie import MOST_EVENTS
from jaxepi.engine.observers.faults import FirstFault
from jaxepi.engine.observers.passage import Condition
from jaxepi.engine.planner import individuals as planner
from jaxepi.engine.planner import steps
from jaxepi.engine.schemes import MEAN_LEAP, Counts, Scheme
from jaxepi.engine.structure.graph import Graph
from jaxepi.engine.system import System
from jaxepi.engine.values import Sets
from jaxepi.errors import InputError
from jaxepi.model.groups import Groups
from jaxepi.model.individuals import counted, culprits
from jaxepi.simulation.accuracy import RELATIVE, StepError
from jaxepi.simulation.pace import first_pace, start_of, windows_of
from jaxepi.simulation.programs import FixedRuns
from jaxepi.simulation.request import PASSAGE, Outcome, Request
from jaxepi.simulation.undefined import rates_at
from jaxepi.theory.conservation import sample_states
from jaxepi.theory.local import Local

_WHOLE = 1e-9
"""A start may miss a whole number by this share of the population, as 0.07 * 100 does by rounding."""
_LARGEST_MISS = 0.01
"""But never by more than this part of one individual."""
_LARGEST_COUNT = 2.0**53
"""Beyond this, a double cannot hold every whole number."""
_SAMPLES = 128
"""The expected path is looked at this many times."""
_REFINEMENTS = 3
"""The most times that a pilot shortens the step."""
_OF_A_MEMORY = (
    "A distributed delay is followed by a filter, which may dip below zero after a single case. A rate that reads it "
    "is then taken as zero. A gamma delay with a whole shape has no such dip."
)
_ANY_TIMES = (0.3, 7.1)
"""A noise is looked for at these times. They are not round, so that a seasonal one is unlikely to vanish at both."""


class Choice(NamedTuple):
    """How the individuals are run, the expected events of a path, and the error of a step that was chosen."""

    scheme: Scheme
    dt: float
    events: float
    error: StepError | None


def check_individuals(local: Local, one: Sets) -> None:
    """Refuses a model, or one set of its values, that has no meaning as whole individuals."""
    declared = local.declared
    if declared.axis.shape and not isinstance(declared.axis, Groups):
        raise InputError("over age or space a compartment is a density, and has no whole individuals. Use groups")
    for name, pulse in declared.shocks.items():
        if pulse.compensated:
            raise InputError(f"pulse {name!r}: compensation is no event, and so has no meaning for individuals")
    start = start_of(local, one)
    allowed = min(_WHOLE * np.abs(start).max(), _LARGEST_MISS)
    odd = (np.abs(start - np.round(start)) > allowed) | (start < 0) | (start > _LARGEST_COUNT)
    if odd.any():
        raise InputError(
            f"{declared.names[odd.argmax() // local.cells]} starts at {start[odd.argmax()]:g}, and individuals need a "
            "whole number from 0 to 9e15. Write the model in numbers of people, and not in shares"
        )
    noisy = [place for place, flow in enumerate(declared.flows.values()) if callable(flow.noise)]
    if noisy:
        states = sample_states(local, start[None], np.ones(local.size, bool), 2)[0]
        amplitudes = rates_at(local, one.repeat(2), np.array(_ANY_TIMES), local.steady(states), of_noise=True)
        for place in (place for place in noisy if amplitudes[:, place].any()):
            raise InputError(
                f"{declared.flow_titles[place]} has white noise, which would make its rate negative, and so has no "
                "meaning for individuals. Let the rate read an Ornstein-Uhlenbeck environment, as in exp(x), or leave "
                "the noise out with --no-noise"
            )


def expected_path(local: Local, sets: Sets, request: Request) -> tuple[FixedRuns, float]:
    """The runs of the leap with every count at its mean, and the first step to try."""
    system = counted(local.equations)
    horizon = request.times[-1] or 1.0
    pace = first_pace(local, sets)
    lags = local.lengths(sets).lags[0]
    dt = steps.simulation_step(system, pace, request.times, lags, planner.LEAP_SHARE)
    dt = steps.for_windows(dt, windows_of(local, sets, horizon), planner.LEAP_SHARE, horizon)
    grid = 2 * dt * np.unique(np.ceil(np.linspace(0, horizon, _SAMPLES) / (2 * dt)))
    grid = np.append(grid, np.repeat(grid[-1], _SAMPLES - len(grid)))
    means = Request(grid, scheme=MEAN_LEAP, individuals=True, incidental=True, planned_until=request.planned_until)
    return FixedRuns(local, sets, means), dt


def choose(local: Local, sets: Sets, request: Request) -> Choice:
    """The scheme and the step. Both are chosen from the expected path, and the step is then refined on pilots."""
    system = counted(local.equations)
    horizon = request.times[-1] or 1.0
    asked = planner.scheme_named(request.scheme)
    expected, dt = expected_path(local, sets, request)
    events = _expected_events(local, sets, expected.request.times, expected, dt)
    driven = planner.is_driven(system)
    timed_passage = not driven and _reads_the_time(system, sets, request.passage)
    scheme = asked or planner.scheme_for(system, events, horizon / (request.dt or dt), request.paths)
    if scheme.counts is Counts.EVENTS and events > MOST_EVENTS:
        raise InputError(f"a path is expected to have {events:.3g} events. Use --scheme leap, or lower --until")
    if request.dt:
        planner.check_step(request.dt, local.lengths(sets).memory[0])
        return Choice(scheme, request.dt, events, None)
    if scheme.counts is Counts.EVENTS and not (driven or timed_passage):
        return Choice(scheme, planner.step_between_stops(request.times, events), events, None)
    pilots = [expected, FixedRuns(local, sets, replace(request, scheme=scheme))][: 1 + (scheme.counts is Counts.LEAPS)]
    shortest = steps.shortest_affordable(dt, horizon, planner.LEAP_COST * request.paths * system.size)
    for turn in range(_REFINEMENTS + 1):
        errors = [pilot.step_error(dt) for pilot in pilots]
        worst = max(errors, key=lambda error: error.excess)
        if turn == _REFINEMENTS or (finer := steps.refined_step(dt, worst.excess, worst.order, shortest)) is None:
            break
        dt = finer
    bounds = np.max([error.bounds[: len(local.declared.names)] for error in errors], axis=0)
    # Between events, a condition on the time is seen only at the next node.
    passage = dt if timed_passage and scheme.counts is Counts.EVENTS else errors[-1].passage
    return Choice(scheme, dt, events, worst._replace(bounds=bounds, passage=passage, outcomes=errors[-1].outcomes))


def _reads_the_time(system: System, sets: Sets, condition: Condition | None) -> bool:
    if condition is None:
        return False
    graph = Graph.of(lambda t: condition(t, tuple(map(jnp.zeros, system.shown)), sets.values(0)), np.zeros(()))
    return graph.depends_on(graph.inputs)


def _expected_events(local: Local, sets: Sets, times: np.ndarray, expected: FixedRuns, dt: float) -> float:
    """The integral of all rates along the expected path, for as long as that exists."""
    means = expected.whole(dt).mean[: len(local.declared.names)]
    states = np.hstack([mean.reshape(len(times), -1) for mean in means])
    rates = rates_at(local, sets.repeat(len(times)), times, local.steady(states)) if local.system.flows else 0 * states
    return float(np.trapezoid(np.nan_to_num(np.abs(rates)).reshape(len(times), -1).sum(axis=1), times))


def run_individuals(local: Local, sets: Sets, request: Request) -> Outcome:
    """Runs the ensemble. A fault on any path is an error, since it is the model's."""
    check_individuals(local, sets)
    scheme, dt, events, error = choose(local, sets, request)
    summary = FixedRuns(local, sets, replace(request, scheme=scheme, events=events)).whole(dt)
    refuse_faults(local, summary.notes[0])
    warnings = []
    bounds = None
    if error is not None:
        bounds = dict(zip(local.declared.names, map(float, error.bounds), strict=True))
        bounds |= {} if error.passage is None else {PASSAGE: error.passage}
        bounds |= error.outcomes
        if error.excess > 1:
            warnings.append(
                f"The step {dt:g} leaves an error of {error.excess:.2g} times the aim, which is {RELATIVE:.1%} or half "
                "the sampling error. A shorter one would take long; to have it, give --dt."
            )
    negative = np.zeros((len(local.declared.names), len(summary.survived)), bool)
    settings = {"scheme": scheme.name, "dt": dt, "expected_events": events}
    passage = summary.notes[-1] if request.passage else None
    notes = (_OF_A_MEMORY,) * bool(counted(local.equations).memories)
    return Outcome(summary, negative, passage, settings, warnings=tuple(warnings), notes=notes, step_error=bounds)


def refuse_faults(local: Local, faults: FirstFault) -> None:
    """Raises the error of the earliest fault on any path."""
    codes, times = (np.ravel(part) for part in faults)
    if not codes.any():
        return
    first = np.where(codes > 0, times, np.inf).argmin()
    fault, number = Fault.of(int(codes[first]))
    title, source = culprits(local.equations)[number]
    problems = {
        Fault.NEGATIVE_RATE: f"the rate of {title} is negative, and an event cannot run backwards. Write each "
        "direction as a flow of its own, or guard the rate as in max(rate, 0)",
        Fault.UNDEFINED_RATE: f"the rate of {title} is undefined, as I / N is once no one is left. Guard it, as in "
        "I / max(N, 1)",
        Fault.EMPTY_SOURCE: f"the {title} would take from {source} what is not there. Let it vanish with {source}, as "
        f"by a factor ({source} > 0) in a rate, or by min(amount, {source}) in a pulse",
        Fault.TOO_FAST: f"the {title} has more than {MOST_EVENTS:.0e} events in a step. Unless the model "
        "explodes, use --scheme leap",
    }
    raise InputError(f"on some path, by t = {times[first]:.6g}, {problems[fault]}")
