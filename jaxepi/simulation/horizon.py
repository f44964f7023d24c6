"""The default horizon of `simulate`: long enough for the epidemic, and short enough for the saved times to show it.

The rates at the start give only a bound, `pace.default_horizon`, which is often a thousand times too long. So the model
is previewed over horizons that grow fourfold, until its course is plain. A preview calls a program that the run itself
needs, with other times, and so compiles nothing of its own.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxepi.engine.planner import steps
from jaxepi.engine.values import Sets
from jaxepi.errors import ComputationError, InputError
from jaxepi.simulation.individuals import check_individuals, expected_path
from jaxepi.simulation.pace import first_pace, windows_of
from jaxepi.simulation.programs import FixedRuns
from jaxepi.simulation.request import Request
from jaxepi.simulation.run import run_simulation
from jaxepi.theory.forcing import forcing_of, last_switch
from jaxepi.theory.local import Local

_GROWTH = 4
"""Each preview is this many times as long as the last."""
_FIRST_PREVIEW = 10
"""The first preview spans at least this many of the fastest time scale."""
_BEYOND = 4**2
"""Previews may go this many times beyond the bound."""
_FAR_BEYOND = 4**6
"""The same for adaptive steps that can grow with the horizon, where a longer preview costs little more."""
_PREVIEW_PATHS = 4096
"""These fill the widest tiles of two cores, so that a larger ensemble has the same program."""
_UNBOUNDED = 1e6
"""A solution that has grown to this many times its start is not going to settle."""

_VISIBLE = 0.01
"""A plot does not show a change of less than this share of a compartment's range."""
_FINAL = 1e-8
"""An outcome is final once less than this share of each range is to come. It is the default tolerance of a solve."""
_CONSTANT = 1e-7
"""A compartment whose range is below this share of its size has moved only by the error of the solve."""
_STANDARD_ERRORS = 4
"""Some hundreds of means are compared, and chance should move none of them this far."""
_LATE = 0.75
"""The level at which a path ends is its mean from this share of the preview on."""
_CONFIRMED = 2
"""A model counts as settled at a time if it stays so until this multiple of that time."""
_MARGIN = 1.2
"""The horizon lies this factor beyond the last thing that it shows."""
_MARGIN_WITH_NOISE = 1.5
"""Larger, since the run has more paths than a preview, and so shows smaller changes and later paths."""
_MOST_SWINGS = 16
"""A horizon shows at most this many half cycles, which leaves a dozen saved times to each cycle."""
_MOST_WIDTHS = 20
"""And at most this many widths of an outbreak, which leaves five saved times to its upper half."""
_HIGH_PEAK = 0.75
"""A peak counts if it reaches this share of the range of the infected."""
_FEWEST_PERIODS = 3
"""A horizon shows this many periods of any forcing, if the model does not settle."""
_MOST_PERIODS = 10
"""The bound holds this many."""
_ROUND_NUMBERS = (1, 1.5, 2, 3, 4, 5, 6, 8, 10)
"""A horizon is one of these times a power of ten."""
_WHOLE_DECIMALS = 6
"""A number of steps that is whole to this many decimals is not rounded up."""


class Horizon(NamedTuple):
    """The horizon, the sentence that explains it, and the `Request.planned_until` of its previews."""

    until: float
    note: str
    planned_until: float


class _Course(NamedTuple):
    """What the previews have shown.

    Attributes:
        times: (times,) They are closest together near the start.
        paths: (series, times, paths) The compartments and then the totals of flows, each summed over any axis.
        last_passage: The latest time at which the condition of passage first held on a path, or 0.
    """

    times: np.ndarray
    paths: np.ndarray
    last_passage: float

    def continued(self, longer: "_Course") -> "_Course":
        """These times, and then the later ones of a longer preview."""
        later = longer.times > self.times[-1]
        paths = np.concatenate([self.paths, longer.paths[:, later]], axis=1)
        return _Course(np.append(self.times, longer.times[later]), paths, longer.last_passage)


def chosen_horizon(local: Local, sets: Sets, request: Request) -> Horizon:
    """The horizon for a request whose own times end at `default_horizon`. Outcomes and passages must be final by it."""
    if request.individuals:
        check_individuals(local, sets)
    search = _Search(local, sets, request)
    until, reason = search.showing()
    if request.passage or (request.watch and request.watch.outcomes):
        until, reason = search.final(until)
    if request.noise and request.dt:
        # Saved times inside the steps would take another program than the previews'.
        unit = request.dt * (len(request.times) - 1)
        until = float(f"{unit * math.ceil(round(until / unit, _WHOLE_DECIMALS)):.12g}")
    note = f"No horizon was given, so it is t = {until:g}{reason}. --until sets another."
    return Horizon(until, note, max(search.bound, until))


class _Search:
    """Previews one request, and reads a horizon from them. A reason continues the sentence that gives the horizon."""

    def __init__(self, local: Local, sets: Sets, request: Request) -> None:
        self.local = local
        self.sets = sets
        self.request = request
        self.period = forcing_of(local, sets).period or 0.0
        self.bound = max(float(request.times[-1]), self.period and steps.rounded_down(_MOST_PERIODS * self.period))
        self.pace = first_pace(local, sets)
        self.margin = _MARGIN_WITH_NOISE if request.noise else _MARGIN
        system = local.equations.stepped.system(noise=request.noise)
        fixed = request.dt is not None or request.dtype != "float64"
        self.adaptive = not request.individuals and bool(steps.solver_for(system, request.scheme, fixed=fixed))
        self.has_long_steps = self.adaptive and not (system.timed or system.reads or local.declared.pulses)
        schedules = local.system.schedules(sets.values(0))
        switch = last_switch(local, sets.values(0))
        self.recurs = any(every is not None for _, every in schedules) or (system.has_switches(False) and not switch)
        """Whether pulses or switches never stop, so that a horizon beyond the bound takes another program."""
        # A pulse that recurs counts by its first firing.
        self.last_event = max([switch, *(float(max(times)) for times, _ in schedules)])
        self.shortest = _CONFIRMED * (self.last_event + local.lengths(sets).spans[0].max(initial=0))
        self.infected = np.flatnonzero(local.infected_compartments)
        # A count of deaths grows for ever, and adds nothing to what the other compartments show.
        self.read = np.flatnonzero(~local.unread[:: local.cells] | local.unread.all())
        self.seen: _Course | None = None

    def showing(self) -> tuple[float, str]:
        """The time by which the model has settled, or an earlier one beyond which its waves could not be seen."""
        first = self.bound
        while first * self.pace.fastest[0] >= _GROWTH * _FIRST_PREVIEW:
            first /= _GROWTH
        for horizon in _growing(first, self.bound * (_FAR_BEYOND if self.has_long_steps else _BEYOND)):
            if (course := self._preview(horizon)) is None:
                return min(_rounded_up(horizon), self.bound), ", from the rates at the start"
            if horizon < self.shortest:
                continue
            sides = _sides(course.times, course.paths[self.read], _VISIBLE)
            settled = _end_of(course.times, np.count_nonzero(sides, axis=0) > 0)
            crowded = self._crowded(course, sides)
            if settled and _CONFIRMED * settled <= horizon and not self._may_wake(course, horizon):
                until = max(self.margin * settled, _MARGIN * self.last_event)
                if until <= _CONFIRMED * crowded and (crowded < np.inf or not self._creeps(course)):
                    return _rounded_up(until), ", by when the model has settled, or changes only slowly"
            if crowded <= horizon and _CONFIRMED * settled > min(horizon, crowded):
                until = max(crowded, _FEWEST_PERIODS * self.period, _CONFIRMED * self.last_event)
                return _rounded_up(until), ", which shows the first waves. The model goes on changing after that"
            if horizon >= self.bound and not (settled and self._worth_going_on(course)):
                break
        return self.bound, ", from the rates at the start"

    def final(self, showing: float) -> tuple[float, str]:
        """The time by which every path has come to rest, or else the bound, if that is later than `showing`."""
        longest = max(self.bound, showing if self.recurs else _rounded_up(_GROWTH * showing))
        for horizon in _growing(min(_GROWTH * showing, longest), longest):
            if (course := self._preview(horizon)) is None:
                break
            ranges = np.nanmax(course.paths, axis=(1, 2)) - np.nanmin(course.paths, axis=(1, 2))
            to_come = np.abs(course.paths - course.paths[:, -1:])
            if self.request.individuals:
                # Where the expected path rests with some infected, whole individuals go on, and may yet die out.
                rows = self.infected if len(self.infected) else slice(None)
                to_come[rows] = np.abs(course.paths[rows])
            rested = _end_of(course.times, (to_come > _FINAL * ranges[:, None, None]).any(axis=(0, 2)))
            if rested and _CONFIRMED * rested <= course.times[-1] and not self._may_wake(course, course.times[-1]):
                until = _rounded_up(self.margin * max(rested, course.last_passage))
                if self.request.passage is None or course.last_passage or horizon == longest:
                    return max(until, showing), ", by when the model has come to rest"
        return longest, ". The model is not at rest by then, so what is measured up to it may depend on it"

    def _crowded(self, course: _Course, sides: np.ndarray) -> float:
        """The horizon beyond which the saved times are too few for the cycles, or for the outbreak. Or infinity."""
        found = [np.inf]
        for row in sides:
            moved = np.flatnonzero(row)
            swings = moved[1:][np.diff(row[moved]) != 0]
            found += list(course.times[swings[_MOST_SWINGS - 1 : _MOST_SWINGS]])
        after = course.times >= self.last_event
        if outbreak := _outbreak(course.times[after], course.paths[self.infected][:, after]):
            start, end = outbreak
            found.append(max(_MOST_WIDTHS * (end - start), _CONFIRMED * end))
        return float(min(found))

    def _creeps(self, course: _Course) -> bool:
        """Whether anything still moves at all. After a quick transient, a slow motion may be the one to show."""
        late = course.times >= course.times[-1] / _CONFIRMED
        return course.times[-1] < self.bound and bool(_sides(course.times, course.paths[self.read], 0)[:, late].any())

    def _may_wake(self, course: _Course, horizon: float) -> bool:
        """Whether a model that seems settled has rates that may yet change, or infected that are doubling unseen."""
        if self.local.system.timed and horizon < self.bound:
            return True
        late = np.nanmean(course.paths[self.infected][:, course.times >= horizon / _CONFIRMED], axis=2)
        return bool(((np.diff(late) > 0).all(axis=1) & (late[:, -1] > 2 * np.abs(late[:, 0]))).any())

    def _worth_going_on(self, course: _Course) -> bool:
        """Beyond the bound, previews that cost much or need another program follow only an outbreak under way."""
        sizes = np.nanmax(np.abs(course.paths[self.read]), axis=(0, 2))
        if sizes[-1] > _UNBOUNDED * (sizes[0] or np.inf):
            return False
        high = _upper_half(np.nanmean(course.paths[self.infected], axis=2).sum(axis=0))
        under_way = high[course.times >= course.times[-1] / _CONFIRMED].any() and not high[0]
        return bool(under_way or (self.adaptive and not self.recurs))

    def _preview(self, horizon: float) -> _Course | None:
        """All that is seen once a preview has gone this far. None if most paths fail, which the run then reports."""
        if self.seen is None or self.seen.times[-1] < horizon:
            try:
                course = self._run(horizon)
            except ComputationError:
                return None
            except InputError:
                # Beyond the bound a preview may meet a limit that the run itself would not.
                if horizon <= self.bound:
                    raise
                return None
            if np.isfinite(course.paths[:, -1]).all(axis=0).mean() <= 0.5:
                return None
            self.seen = course if self.seen is None else self.seen.continued(course)
        return self.seen

    def _run(self, horizon: float) -> _Course:
        local = self.local
        times = np.linspace(0, horizon, len(self.request.times))
        request = replace(self.request, times=times, planned_until=max(self.bound, horizon), explain=False)
        request = replace(request, paths=min(request.paths, _PREVIEW_PATHS))
        series: Sequence[np.ndarray]
        passages = None
        if self.adaptive:
            outcome = run_simulation(local, self.sets, request)
            series, passages = outcome.summary.kept, outcome.passage
        elif request.individuals:
            runs, dt = expected_path(local, self.sets, request)
            times = runs.request.times
            series = tuple(mean[..., None] for mean in runs.whole(dt).mean)
        else:
            series, passages = self._with_fixed_step(request)
        # Over an axis, the totals follow the arrays that they sum.
        number = len(local.declared.names) + (0 if request.individuals else len(request.totals))
        last_passage = 0.0 if passages is None else float(passages[np.isfinite(passages)].max(initial=0))
        return _Course(times, np.array(series[-number:], float), last_passage)

    def _with_fixed_step(self, request: Request) -> tuple[Sequence[np.ndarray], np.ndarray | None]:
        """With the step that the run would try first. If that is to be refined on a pilot, the pilot is the preview."""
        local = self.local
        dt = request.dt
        if dt and request.noise:
            request = replace(request, times=dt * np.ceil(request.times / dt))
        runs = FixedRuns(local, self.sets, request)
        if dt is None:
            share = steps.simulation_share(runs.scheme, ages=local.declared.axis.entry is not None)
            dt = steps.simulation_step(runs.system, self.pace, request.times, local.lengths(self.sets).lags[0], share)
            dt = steps.for_windows(dt, windows_of(local, self.sets, request.times[-1]), share, request.times[-1])
        if runs.random and request.dt is None:
            series, notes = runs.pilot(dt)
            return [at_both_steps[0] for at_both_steps in series], notes[-1][0] if request.passage else None
        summary = runs.whole(dt)
        return summary.kept, summary.notes[-1] if request.passage else None


def _sides(times: np.ndarray, paths: np.ndarray, share: float) -> np.ndarray:
    """(statistics, times) 1 or -1 where a statistic is above or below its late level by a `share` of its range.

    The statistics are each series' mean, and its mean distance from the median, which shows the paths spreading. The
    late level of a path is its mean over the last quarter of the time. Pairing it with the path's own values gives the
    standard error of the difference.
    """
    paths = paths[..., np.isfinite(paths).all(axis=(0, 1))]
    samples = np.concatenate([paths, np.abs(paths - np.median(paths, axis=2, keepdims=True))])
    differences = samples - samples[:, times >= _LATE * times[-1]].mean(axis=1, keepdims=True)
    ranges = np.ptp(samples.mean(axis=2), axis=1).reshape(2, -1).max(axis=0)
    least = np.maximum(share * ranges, _CONSTANT * np.abs(paths).max(axis=(1, 2)))
    allowed = np.tile(least, 2)[:, None] + _STANDARD_ERRORS * differences.std(axis=2) / math.sqrt(paths.shape[2])
    mean = differences.mean(axis=2)
    return np.sign(mean) * (np.abs(mean) > allowed)


def _outbreak(times: np.ndarray, infected: np.ndarray) -> tuple[float, float] | None:
    """When the mean of all the infected passes half its range on its way to its first high peak, and on its way back.

    None if it has no such peak, or if one compartment has risen and stays high, as a strain does that takes over.
    """
    means = np.nanmean(infected, axis=2)
    late = times >= _LATE * times[-1]
    if any(high[late].all() and not high[0] for high in map(_upper_half, means)):
        return None
    total = means.sum(axis=0)
    peak = int(np.argmax(total >= total.max() - (1 - _HIGH_PEAK) * np.ptp(total)))
    low = ~_upper_half(total)
    error = np.nanstd(infected.sum(axis=0)[peak]) / math.sqrt(infected.shape[2])
    if not (low[:peak].any() and low[peak:].any()) or np.ptp(total) / 2 <= _STANDARD_ERRORS * error:
        return None
    return times[np.flatnonzero(low[:peak])[-1] + 1], times[peak + low[peak:].argmax()]


def _end_of(times: np.ndarray, moving: np.ndarray) -> float:
    """The time that follows the last one that is `moving`. It is 0 if none is, and infinity if the last one is."""
    return float(np.append(times[1:], np.inf)[moving].max(initial=0))


def _upper_half(series: np.ndarray) -> np.ndarray:
    return series > (series.min() + series.max()) / 2


def _growing(first: float, last: float) -> Iterator[float]:
    while first < last:
        yield first
        first *= _GROWTH
    yield last


def _rounded_up(time: float) -> float:
    power = math.floor(math.log10(time))
    return min(number for digits in _ROUND_NUMBERS if (number := float(f"{digits}e{power}")) >= time)
