"""The law of whole individuals given that the infection has not died out, and the mean time until it does.

The method is a Fleming-Viot particle system: in each island of paths, those that die are replaced by copies of those
that live. The first half of a run is left out, and the run is lengthened until the two halves of the rest agree. The
chance of survival then falls at a constant rate, whose inverse is the mean time.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxepi.engine.drivers.normals import MOST_STEPS_OF_EVENTS
from jaxepi.engine.layout import Spacing, power_above
from jaxepi.engine.observers.survivors import Census
from jaxepi.engine.planner import individuals as planner
from jaxepi.engine.runs.islands import Islands, Rhythm, run_islands
from jaxepi.engine.seeds import split
from jaxepi.engine.values import Sets
from jaxepi.errors import ComputationError
from jaxepi.longrun.extinction import below, with_level
from jaxepi.model.individuals import counted
from jaxepi.model.parts import Flow, Pulse
from jaxepi.simulation.individuals import choose, refuse_faults
from jaxepi.simulation.pace import default_horizon, start_of
from jaxepi.simulation.programs import FixedRuns
from jaxepi.simulation.request import LEVELS, Request
from jaxepi.simulation.undefined import rates_at
from jaxepi.statistics import Z, student
from jaxepi.theory.conservation import sample_states
from jaxepi.theory.equilibria import ENDEMIC, all_equilibria
from jaxepi.theory.local import EMPTY, Local, starting_from

_ISLANDS = 16
"""Islands are independent, so their differences give the sampling error."""
_NARROWEST = 128
"""The fewest paths of an island. Its bias falls as one over their number."""
_WINDOWS = 64
"""A run is recorded at this many times."""
_LEAST_SHARE = 0.25
"""If fewer of an island's paths live from one stop to the next, it needs more stops."""
_MORE_STOPS = 4
"""The stops in a window are then multiplied by this."""
_MOST_STOPS = 4**5
"""An infection that needs more in a window dies out too fast to have a law worth giving."""
_LENGTHENINGS = 3
"""How often a run that has not settled is doubled."""
_DRIFTING = 4
"""The halves differ if a mean moves between them by this many standard errors."""
_STEP_BIAS = 4 / 3
"""At order 1 the step's bias is the change under a doubled step. A third more allows for the chance in that."""
_MOST_BINS = 48
"""Those of a density. Each holds a whole number of counts."""
_SAMPLED_STATES = 2
"""At this many random states without infection, the rates are checked for bringing it back."""


class NoLaw(Exception):
    """The model has no quasi-stationary law that a run could find. The text says why."""


class _Run(NamedTuple):
    """The later half of a run.

    Attributes:
        totals: (islands, windows, compartments, paths) The survivors.
        log_survival: (islands, windows + 1) The chance of living to the start of the half, and to each window's end.
        deaths: How many paths died in it.
        length: Its length.
    """

    totals: np.ndarray
    log_survival: np.ndarray
    deaths: int
    length: float

    @staticmethod
    def of(census: Census, until: float) -> "_Run":
        half = _WINDOWS // 2
        survival = np.cumsum(census.log_share, axis=1)[:, half - 1 :]
        return _Run(np.asarray(census.totals)[:, half:], survival, int(census.deaths[:, half:].sum()), until / 2)

    @property
    def weights(self) -> np.ndarray:
        """(islands, windows) Each island counts by its survival, which takes out most of the bias of its small size."""
        weights = np.exp(self.log_survival - self.log_survival.max(axis=0))[:, 1:]
        return weights / weights.sum(axis=0) / weights.shape[1]

    def average(self, samples: np.ndarray) -> tuple[float, float]:
        """The mean of (islands, windows, paths) samples, and its half-width."""
        means = samples.mean(axis=-1)
        return float((self.weights * means).sum()), _half_width(means.mean(axis=1))

    def decay(self) -> tuple[float, float]:
        """The rate at which survival falls, and its half-width, which is no less than that of a Poisson count."""
        first, last = np.logaddexp.reduce(self.log_survival[:, [0, -1]], axis=0)
        each = (self.log_survival[:, 0] - self.log_survival[:, -1]) / self.length
        exposure = self.length * self.totals[:, 0, 0].size
        of_a_count = (Z * math.sqrt(self.deaths + Z**2 / 4) + Z**2 / 2) / exposure
        return float(first - last) / self.length, max(_half_width(each), of_a_count)

    def has_settled(self, variables: np.ndarray) -> bool:
        """Whether the mean and the spread of some compartments are the same early and late."""
        totals = self.totals[:, :, variables]
        moments = np.concatenate([totals.mean(axis=-1), totals.std(axis=-1)], axis=-1)
        early, late = (half.mean(axis=1) for half in np.split(moments, 2, axis=1))
        change = late - early
        return bool((np.abs(change.mean(axis=0)) <= _DRIFTING * change.std(axis=0, ddof=1) / len(change) ** 0.5).all())


def _half_width(of_islands: np.ndarray) -> float:
    return student(len(of_islands) - 1) * float(of_islands.std(ddof=1)) / math.sqrt(len(of_islands))


def quasi_stationary_law(local: Local, one: Sets, variables: tuple[int, ...], request: Request) -> dict[str, Any]:
    """The law given that the total of some compartments is not zero. The request's times are not used."""
    _refuse_without_law(local, one, variables)
    sets = with_level(_near_the_law(local, one, variables), 0)
    until = default_horizon(local, sets)
    request = replace(request, times=np.linspace(0, until, _WINDOWS + 1)[1:])
    scheme, dt, events, _ = choose(local, sets, request)
    stepped = planner.has_step_error(counted(local.equations), scheme)
    runs = FixedRuns(local, sets, replace(request, scheme=scheme, events=events))
    width = power_above(max(_NARROWEST, request.paths / _ISLANDS))
    plan = runs.plan([dt], Spacing(_WINDOWS, math.ceil(until / _WINDOWS / dt)))
    islands = Islands(runs.system, plan, below(local, variables), width, _WINDOWS)
    seeds = split(request.seed, 2 * _ISLANDS).reshape(2, -1)

    def census(until: float, stops: int, coarse: bool) -> tuple[Census, float]:
        gap = until / _WINDOWS / stops
        steps = 2 * math.ceil(gap / dt / 2) // (1 + coarse) if stepped else math.ceil(gap / dt)
        if steps * stops * _WINDOWS > MOST_STEPS_OF_EVENTS:
            raise ComputationError(f"a run to t = {until:g} has too many steps")
        found, faults = run_islands(islands, runs.layout, sets, Rhythm(gap / steps, steps, stops), seeds[int(coarse)])
        refuse_faults(local, faults)
        return found, gap / steps

    stops = 1
    for turn in range(_LENGTHENINGS + 1):
        found, step = census(until, stops, False)
        while found.least.min() < _LEAST_SHARE:
            if (stops := stops * _MORE_STOPS) > _MOST_STOPS:
                raise ComputationError("the infection dies out too fast for its survivors to be followed")
            found, step = census(until, stops, False)
        fine = _Run.of(found, until)
        if fine.has_settled(_shown(local)) or turn == _LENGTHENINGS:
            break
        until *= 2
        stops *= 2
    coarse = _Run.of(census(until, stops, True)[0], until) if stepped else fine
    method = {"paths": _ISLANDS * width, "until": until, "dt": step, "scheme": scheme.name}
    return _law(local, variables, fine, coarse) | method


def _refuse_without_law(local: Local, one: Sets, variables: tuple[int, ...]) -> None:
    declared = local.declared
    system = counted(local.equations)
    if system.timed or declared.pulses:
        raise NoLaw("the model changes with time")
    if system.keeps_history or system.memories:
        raise NoLaw("the rates read the past, so an infection that is gone may return")
    moves: list[Flow | Pulse] = [*declared.flows.values(), *declared.shocks.values()]
    for name, unread in zip(declared.names, local.unread[:: local.cells], strict=True):
        if not unread and any(move.source == name for move in moves) and all(move.target != name for move in moves):
            raise NoLaw(f"nothing refills {name}, so the infection burns out")
    states = sample_states(local, start_of(local, one)[None], np.ones(local.size, bool), _SAMPLED_STATES)[0]
    states[:, local.entries(variables)] = 0
    rates = rates_at(local, one.repeat(len(states)), np.zeros(len(states)), local.steady(states))
    for place, flow in enumerate(local.system.flows):
        if flow.route.target in variables and (rates[:, place] > 0).any():
            raise NoLaw(f"the {declared.flow_titles[place]} brings the infection back")


def _near_the_law(local: Local, one: Sets, variables: tuple[int, ...]) -> Sets:
    """The values with a stable endemic state for their start, if the given start can lead to one."""
    watched = local.entries(variables)
    given = start_of(local, one)
    beyond_reach = ~_fillable(local, one, given)
    endemic = [point for point in all_equilibria(local, one)[0] if point.kind == ENDEMIC and point.nonnegative]
    stable = [point.state for point in endemic if (point.root or 0).real <= 0]
    # The stepper rounds each group's counts at random, so a count of 1 is sure to be kept.
    states = [x for x in stable if x[watched].max() >= 1 and (x[beyond_reach] <= EMPTY * x.max()).all()]
    start = max(states, key=lambda state: state[watched].sum(), default=given)
    if start[watched].max() < 1:
        raise NoLaw("there is no case at the start")
    return starting_from(local, one, start)


def _fillable(local: Local, one: Sets, start: np.ndarray) -> np.ndarray:
    """The scalars that some chain of events can fill from the start. A strain or a group without a case may stay so."""
    filled = start > 0
    while True:
        rates = rates_at(local, one, np.zeros(1), local.steady(np.maximum(start, filled)[None]))[0]
        wider = filled.copy()
        for flow, rate in zip(local.system.flows, rates, strict=True):
            if flow.route.target is not None:
                wider[local.entries([flow.route.target])] |= np.ravel(rate) > 0
        if (wider == filled).all():
            return filled
        filled = wider


def _shown(local: Local) -> np.ndarray:
    """Compartments that no rate reads may grow for ever, and are left out."""
    return np.flatnonzero(~local.unread[:: local.cells])


def _law(local: Local, variables: tuple[int, ...], fine: _Run, coarse: _Run) -> dict[str, Any]:
    shown = _shown(local)
    settled = fine.has_settled(shown)

    def measured(estimate: Callable[[_Run], tuple[float, float]]) -> dict[str, Any]:
        value, half = estimate(fine)
        half += _STEP_BIAS * abs(value - estimate(coarse)[0]) if settled else math.inf
        return {"value": value, "interval": [max(0.0, value - half), value + half]}

    def of_compartment(place: int) -> dict[str, Any]:
        mean = measured(lambda run: run.average(run.totals[:, :, place]))
        variance = measured(lambda run: run.average((run.totals[:, :, place] - mean["value"]) ** 2))
        samples = fine.totals[:, :, place]
        weights = np.broadcast_to(fine.weights[..., None], samples.shape)
        size = math.ceil((np.ptp(samples) + 1) / _MOST_BINS)
        edges = np.arange(samples.min() - 0.5, samples.max() + size, size)
        return {
            "mean": mean,
            "variance": variance,
            "quantiles": np.quantile(samples, LEVELS, weights=weights, method="inverted_cdf"),
            "density": {"edges": edges, "values": np.histogram(samples, edges, weights=weights, density=True)[0]},
        }

    each = {local.declared.names[variable]: of_compartment(variable) for variable in shown}
    decay = measured(_Run.decay)
    value, *ends = (1 / rate if rate > 0 else math.inf for rate in (decay["value"], *decay["interval"][::-1]))
    return {
        **{key: {name: law[key] for name, law in each.items()} for key in ("mean", "variance", "quantiles", "density")},
        "levels": LEVELS,
        "total": measured(lambda run: run.average(run.totals[:, :, variables].sum(axis=2))),
        "time_to_extinction": {"value": value, "interval": ends},
        "settled": settled,
    }
