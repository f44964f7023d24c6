"""Paths of the full model at many points, and where they end."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxepi.claims.points import Points
from jaxepi.engine.layout import Spacing, chosen_layout
from jaxepi.engine.logarithms import UNIT, Logarithms
from jaxepi.engine.loops.events import Capacity
from jaxepi.engine.planner import plans, steps
from jaxepi.engine.planner.calendar import switch_times
from jaxepi.engine.runs.batches import Batch, Solved, solve_sets, stream_sets
from jaxepi.engine.seeds import split
from jaxepi.engine.system import System
from jaxepi.engine.values import Sets
from jaxepi.simulation.pace import pace_at, windows_of
from jaxepi.theory.coupling import coupling_of, infected_variables
from jaxepi.theory.forcing import last_switch
from jaxepi.theory.linear import Linear

_PULSES = 256
"""A program has room for this many firings of a repeating pulse."""
_PULSES_IN_A_RUN = _PULSES - 1.5
"""The horizon ends halfway between two firings, before that room is used up."""
_SWITCHES = (16, 256, 4096)
"""A program has room for one of these numbers of switches. The horizon ends before any more."""
_FRACTIONS = np.concatenate([[0], np.geomspace(1e-5, 0.1, 255, endpoint=False), np.linspace(0.1, 1, 256)])
"""The saved times, as shares of the horizon. The first half is geometric, to catch an outbreak that is soon over."""
_FINENESSES = ((0,), (2, 1), (3, 2))
"""For each level, how fine its runs are."""
_PATHS = 32
"""The paths of each point, with noise."""
_STEPS = 2000
"""The coarsest steps in a run with a fixed step, when screening."""
_SETTLING = 60
"""The horizon spans this many of the slowest time scale, and of the longest delay."""
_FASTEST_SCALES = 2000, 10_000
"""Delays aside, it spans between so many of the fastest."""
_MOST_DELAYS = 5000
"""No adaptive step is longer than a delay, so the horizon spans at most this many of the shortest."""
_HORIZON_AT_REST = 100
"""Where nothing moves there is no time scale, and any horizon will do."""
_AFTER_THE_LAST_CHANGE = 4
"""The horizon is at least this multiple of the time of the last switch or pulse."""
_PERIODS = 10
"""It also spans at least this many periods."""
_NO_RATE = 1e-10
"""An eigenvalue below this share of the fastest rate is a rounded zero."""
_SLOW_RENEWAL = 600
"""A population is slow if it renews itself this many times more slowly than the infection moves."""
_SPACING = Spacing(len(_FRACTIONS), gap=8)
"""That of the later saved times, at the coarsest step."""


_Path = tuple[np.ndarray, ...]
"""The states, the peaks and the bounds of one point, as in `Runs`."""


@dataclass(frozen=True)
class Runs:
    """The same points run once, or on a closer look twice, with the coarser run last.

    Attributes:
        times: (points, times) The saved times, dense at first.
        states: For each run, (points, times, paths, compartments), with NaN after a path's end. Over an axis, totals.
        scale: (points,) The size of the start and of the disease-free state.
        peaks: For each run, (points, paths, compartments): the largest sizes reached, between saved times too.
        noisy: Whether the paths have noise.
        bounds: For each adaptive run, (points, times, 2, compartments): bounds below and above on the way to each time.
        solve_again: For adaptive runs, `(run, some points, their times) -> (states, bounds)`. Otherwise None.
    """

    times: np.ndarray
    states: tuple[np.ndarray, ...]
    scale: np.ndarray
    peaks: tuple[np.ndarray, ...]
    noisy: bool
    bounds: tuple[np.ndarray, ...]
    solve_again: Callable[[int, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]] | None


def slow_points(points: Points) -> np.ndarray:
    """Where births are so slow that the usual horizon ends before the waves do, and a patient run is possible."""
    local = points.local
    equations = local.equations
    infected = infected_variables(local)
    plain = local.cells == 1 and not (local.delay_count or local.system.timed or local.declared.pulses)
    if not plain or (points.claim.noise and equations.random) or not infected or local.infected.all():
        return np.zeros(points.size, bool)
    positive = infected <= {boundary.variable for boundary in equations.boundaries}
    if not positive or coupling_of(local, points.sets, noise=False).staying_zero(infected, frozenset()) != infected:
        return np.zeros(points.size, bool)
    renewal, fastest = _renewal(points)
    return _SLOW_RENEWAL * renewal < fastest


def _renewal(points: Points) -> tuple[np.ndarray, np.ndarray]:
    """At the disease-free state: the slowest rate of the uninfected that is not zero, and the fastest of all."""
    others = np.flatnonzero(~points.local.infected)

    def rates(linear: Linear) -> tuple[float, float]:
        of_others = np.abs(np.linalg.eigvals(linear.block(others).drift[0]))
        slowest = of_others[of_others > _NO_RATE * linear.rate].min(initial=np.inf)
        return slowest, max(linear.rate, np.abs(np.diag(linear.drift[0])).max())

    renewal, fastest = np.array(
        [
            rates(point.linear) if point and np.isfinite(point.linear.drift).all() else (np.inf, 0)
            for point in points.equilibrium("disease_free")
        ]
    ).T
    return renewal, fastest


def run_paths(points: Points, patient: bool = False) -> Runs:
    """Runs each point for a horizon of its own. Paths without noise are solved adaptively.

    A `patient` run is for slow points. It lasts many lifetimes, and follows the infected into any trough.
    """
    local = points.local
    sets = points.sets
    system = local.equations.stepped.system(noise=points.claim.noise)
    start = local.start(sets)
    pairs = zip(start, points.equilibrium("disease_free"), strict=True)
    healthy = np.array([x if point is None else point.state for x, point in pairs])
    horizon, dt = _horizon_and_step(points, start, healthy)
    # On a single cell nothing diffuses.
    solver = steps.solver_for(system if local.cells > 1 else replace(system, diffuse=None))
    horizon = horizon if solver else np.minimum(horizon, _STEPS * 2**points.level * dt[0])
    horizon, capacity = _within_capacity(points, system, horizon, landmarks=solver is not None)
    if patient:
        horizon = _SETTLING / _renewal(points)[0] * 2**points.level
    times = horizon[:, None] * _FRACTIONS
    scale = np.abs(totals(points, np.stack([start, healthy]))).max(axis=(0, 2))
    scale = np.where(scale > 0, scale, 1)
    places = {row.tobytes(): place for place, row in enumerate(sets.rows)}
    finenesses = _FINENESSES[points.level]

    def solved(
        run: int, rows: np.ndarray | list[int], saved_times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        assert solver is not None
        batch = Batch(sets.take(rows), saved_times, steps.longest_claim_steps(horizon[rows]))
        limits = steps.claim_tolerance(finenesses[run], patient)
        if patient:
            found = _solved_patiently(points, batch, scale[rows], limits)
        else:
            integrator = replace(plans.adaptive_integrator(system, solver, capacity, steps.CLAIM_RING), encloses=True)
            found = solve_sets(integrator, batch, *limits, points.memory.devices)
        return (
            totals(points, found.states)[:, :, None],
            totals(points, found.peaks)[:, None],
            totals(points, found.bounds),
        )

    def compute(run: int, new: Sets) -> list[_Path]:
        rows = [places[row.tobytes()] for row in new.rows]
        if solver is None:
            return _streamed(points, Batch(new, times[rows], dt[finenesses[run], rows]), capacity, finenesses[run])
        return list(zip(*solved(run, rows, times[rows]), strict=True))

    runs = [
        points.memory.each(("paths", system, points.level, run, patient), sets, functools.partial(compute, run))
        for run in range(len(finenesses))
    ]
    states, peaks, bounds = (tuple(np.array([path[part] for path in run]) for run in runs) for part in range(3))
    again = None if solver is None else lambda *given: solved(*given)[::2]
    return Runs(times, states, scale, peaks, system.random, bounds, again)


def _solved_patiently(points: Points, batch: Batch, scale: np.ndarray, limits: tuple[float, int]) -> Solved:
    """Solves for the logarithms of the infected, whose troughs would otherwise fall below the solver's tolerance.

    The implicit solver takes over where the explicit one runs out of steps.
    """
    logarithms = Logarithms(points.local.system, tuple(sorted(infected_variables(points.local))))
    batch = batch._replace(values=Sets.of({}, batch.values.named() | {UNIT: scale}))

    def solved(batch: Batch, stiff: bool) -> Solved:
        integrator = plans.adaptive_integrator(logarithms.system, steps.adaptive_solver(stiff=stiff), Capacity((), 0))
        return solve_sets(replace(integrator, encloses=True), batch, *limits, points.memory.devices)

    found = solved(batch, stiff=False)
    if len(unfinished := np.flatnonzero(np.isnan(found.states[:, -1]).any(axis=1))):
        again = solved(jax.tree.map(lambda part: part[unfinished], batch), stiff=True)
        for whole, part in zip(found, again, strict=True):
            whole[unfinished] = part
    states, bounds = (logarithms.restored(part, scale) for part in (found.states, found.bounds))
    return Solved(states, np.abs(np.where(np.isfinite(bounds), bounds, 0)).max(axis=(1, 2)), bounds)


def _horizon_and_step(points: Points, start: np.ndarray, healthy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A horizon in which slow paths come to rest, as far as the steps allow, and each fineness's step."""
    local = points.local
    sets = points.sets
    delays, spans, _ = local.lengths(sets)
    paces = [pace_at(local, sets, 0.0, np.nan_to_num(state)) for state in (start, healthy)]
    rate = steps.claim_rate(paces)
    slowest = np.minimum(*(pace.slowest for pace in paces))
    longest = delays.max(axis=1, initial=0)
    horizon = np.clip(_SETTLING / slowest, *(scales / rate for scales in _FASTEST_SCALES))
    horizon = np.maximum(horizon, _SETTLING * spans.max(axis=1, initial=0))
    horizon = np.minimum(horizon, _MOST_DELAYS * np.where(delays > 0, delays, np.inf).min(axis=1, initial=np.inf))
    horizon = np.where(np.isfinite(horizon), horizon, _HORIZON_AT_REST) * 2**points.level
    for row, forcing in enumerate(points.forcings if local.system.timed or local.declared.pulses else ()):
        values = sets.values(row)
        once = [float(time) for times, every in local.system.schedules(values) for time in times if every is None]
        last = max([last_switch(local, values), *once])
        horizon[row] = max(horizon[row], _AFTER_THE_LAST_CHANGE * last, _PERIODS * (forcing.period or 0))
        if local.system.switched and points.claim.noise and local.equations.random:
            windows = windows_of(local, sets.take([row]), forcing.period or 2 * last)
            rate[row] = windows.rates.max(initial=rate[row])
    return horizon, steps.claim_steps(rate, horizon, longest)


def _within_capacity(
    points: Points, system: System, horizon: np.ndarray, landmarks: bool
) -> tuple[np.ndarray, Capacity]:
    """The horizons, cut to what one program has room for, and that program's capacity."""
    horizon = horizon.copy()
    needed = 0
    for row in range(points.size) if system.timing or points.local.declared.pulses else ():
        values = points.sets.values(row)
        for first, every in system.schedules(values):
            horizon[row] = min(horizon[row], np.inf if every is None else first[0] + _PULSES_IN_A_RUN * every)
        switches = switch_times(system, values, horizon[row], landmarks=landmarks, most=_SWITCHES[-1])
        horizon[row] = switches[-2] if len(switches) == _SWITCHES[-1] else horizon[row]
        needed = max(needed, len(switches))
    pulses = tuple(len(first) if every is None else _PULSES for first, every in system.schedules(points.model.values))
    switch_slots = min(size for size in _SWITCHES if size >= needed)
    return horizon, Capacity(pulses, switch_slots if system.has_switches(landmarks) else 0)


def totals(points: Points, states: np.ndarray) -> np.ndarray:
    """States whose last axis holds the n scalars, with each compartment summed over any axis of more than one cell."""
    local = points.local
    weights = local.declared.axis.weights.ravel() if local.cells > 1 else np.ones(1)
    return states.reshape(*states.shape[:-1], -1, local.cells) @ weights


def _streamed(points: Points, batch: Batch, capacity: Capacity, fineness: int) -> list[_Path]:
    """The paths at a fixed step, which gives no bounds between the saved times."""
    system = points.local.equations.stepped.system(noise=points.claim.noise)
    layout = chosen_layout(points.memory.devices)
    plan = plans.open_plan(system, steps.scheme_for(system), steps.CLAIM_RING, capacity, layout, _SPACING)
    seed = split(points.seed, 1, fineness)[0] if fineness else points.seed
    states = stream_sets(system, plan, batch, _PATHS if system.random else 1, seed, layout)
    series = np.stack(jax.tree.leaves(states)[-len(points.local.declared.names) :], axis=-1)
    peaks = np.where(np.isnan(series), np.inf, np.abs(series)).max(axis=1)
    return [(path, peak, np.zeros(0)) for path, peak in zip(series, peaks, strict=True)]
