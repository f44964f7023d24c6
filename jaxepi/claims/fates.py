"""Where paths end. A path that is merely slow has no known fate, and so can refute nothing.

Each test here has a gap between what counts as holding and what counts as failing. A path in the gap is undecided.
Unless it is said otherwise, a tolerance is a share of the population.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.claims import quantities
from jaxepi.claims.bounds import Bounds
from jaxepi.claims.points import Points
from jaxepi.claims.runs import Runs, totals
from jaxepi.errors import ComputationError
from jaxepi.exponents.assessment import ALMOST_SURE
from jaxepi.theory.equilibria import DISEASE_FREE, Equilibrium
from jaxepi.theory.roots import rightmost_roots

SURE_PATHS = 3
"""With noise, what fewer paths than this show is not counted."""
_LAST = slice(-64, None)
_BEFORE = slice(-128, -64)
"""The last two stretches of the saved times, each a little under a quarter of the run."""
_FAR = 300
"""A path has escaped once it is this many times the population and every equilibrium."""
_FAR_WITH_IT = 0.1
"""A compartment has escaped with it if it came this share of the way."""
_STILL = 1e-8
"""A compartment is at rest if it moves by less than this share of itself, or is falling below it of the population."""

_NEAR_ITS_VALUE = 0.01
"""A path has arrived at an equilibrium once each compartment is within this share of its value there."""
_VISIBLE = 1e-3
"""A larger distance or swing is no error of the solver. For a value of zero, it takes the place of the share above."""
_INVISIBLE = 1e-5
"""A smaller distance need not go on shrinking, since the solver's error may keep it up."""
_SAME_STATE = 1e-7
"""A state of rest that is this near to the goal is the goal."""

_LAST_SWINGS = slice(-128, None)
_SWINGS_BEFORE = slice(-256, -128)
"""The two stretches whose swings are compared."""
_FEWEST_TURNS = 6
_LEAST_SWING = 1e-2
_SWING_KEPT = 0.999
"""An oscillation lasts if it turns so often in the last stretch, is so large, and keeps this share of its swing."""
_SPIRAL_GONE = 60
"""An equilibrium's own spiral has died away once the run spans this many of its time scales."""

_MOST_OF_THE_WAY = 0.02
"""A path is near its goal once its distance is below this share of the largest that it had."""
_NO_NEARER = 0.99
"""A path that keeps this share of its distance from one stretch to the next is not approaching."""
_REPELLED_SHARE = 0.25
"""An unstable goal repels if more than this share of the paths is not approaching."""
_WEIGHT_OF_NEGATIVES = 10
"""In the margin, which only steers the search, a negative value counts this many times as much as a distance."""


class Fates(NamedTuple):
    """What became of the paths of each point.

    Attributes:
        rest: (points, compartments) The stable equilibrium that the path came to, or NaN.
        cycles: (points,) Whether it oscillates for good.
        escapes: (points, compartments) What ran away.
    """

    rest: np.ndarray
    cycles: np.ndarray
    escapes: np.ndarray


def fates_of(points: Points, runs: Runs, run: int) -> Fates:
    """The fates in one of the runs. With noise only escapes are judged."""
    states = runs.states[run]
    places = [points.equilibria(place) for place in ("disease_free", "endemic")]
    rest = np.full((points.size, states.shape[-1]), np.nan)
    cycles = np.zeros(points.size, bool)
    escapes = np.zeros(rest.shape, bool)
    for row, (path, peaks, healthy, endemic) in enumerate(zip(states, runs.peaks[run], *places, strict=True)):
        levels = [(np.abs(totals(points, point.state)).max(), point.nonnegative) for point in healthy + endemic]
        scale = max([runs.scale[row], *(level for level, nonnegative in levels if nonnegative)])
        # A path may be on its way to a large equilibrium with a negative part, which is no escape either.
        far_out = _FAR * max([scale, *(level for level, _ in levels)])
        # What is far out must also have stayed out: a path that ended early, or one that is largest at its end.
        ended = np.isnan(path[-1]).any(axis=1)
        sizes = np.abs(path).max(axis=2)
        gone = (peaks.max(axis=1) > far_out) & (ended | (sizes[_LAST].max(axis=0) >= sizes.max(axis=0)))
        far = gone[:, None] & (peaks > _FAR_WITH_IT * far_out)
        escapes[row] = far.sum(axis=0) >= (SURE_PATHS if runs.noisy else 1)
        if runs.noisy or ended.any() or points.local.declared.pulses or points.local.equations.structure.timed:
            continue
        for point in healthy + endemic:
            goal = totals(points, point.state)
            # Of a family without infection, an outbreak ends at another member than the start's own.
            alone = not point.family or point.kind != DISEASE_FREE
            if alone and _arrives(path[:, 0], goal, scale) and (point.root or 0).real < -point.accuracy:
                rest[row] = goal
        if np.isnan(rest[row]).all() and points.local.cells == 1:
            rest[row] = _standstill(points, row, path[:, 0], scale)
        cycles[row] = np.isnan(rest[row]).all() and _oscillates(
            path[:, 0], runs.times[row, -1], healthy + endemic, scale
        )
    return Fates(rest, cycles, escapes)


def rests(points: Points, runs: Runs) -> np.ndarray:
    """(points, compartments) Where each path came to rest in every run, or NaN."""
    first, last = (fates_of(points, runs, run).rest for run in (0, len(runs.states) - 1))
    same = np.abs(first - last).max(axis=1) <= points.accuracy * runs.scale
    return np.where(same[:, None], first, np.nan)


def _standstill(points: Points, row: int, path: np.ndarray, scale: float) -> np.ndarray:
    """Where a path stands still, if nothing can grow there. It finds the states that only a path can, or gives NaN."""
    local = points.local
    last, before = (np.abs(path[part]).max(axis=0) for part in (_LAST, _BEFORE))
    gone = (before <= _STILL * scale) & ((last <= before / 2) | (last <= _STILL**2 * scale))
    still = np.ptp(path[_BEFORE.start :], axis=0) <= _STILL * last
    if not (gone | still).all():
        return np.full(len(last), np.nan)
    state = np.where(gone, 0, path[-1])
    (linear,) = local.linears(points.sets.take([row]), 0.0, local.steady(state[None]))
    try:
        repels = not np.isfinite(linear.drift).all() or rightmost_roots(linear)[0].real > _STILL * linear.rate
    except ComputationError:
        repels = True
    return np.full(len(last), np.nan) if repels else state


def _arrives(path: np.ndarray, goal: np.ndarray, scale: float) -> bool:
    """Whether a (times, compartments) path ends near a goal, and is not moving away from it."""
    last, before = (np.abs(path[part] - goal).max(axis=0) for part in (_LAST, _BEFORE))
    near = last <= np.where(goal != 0, _NEAR_ITS_VALUE * np.abs(goal), _VISIBLE * scale)
    return bool(near.all() and last.max() <= max(before.max(), _INVISIBLE * scale))


def _oscillates(path: np.ndarray, horizon: float, points: list[Equilibrium], scale: float) -> bool:
    """A swing that does not shrink, long after any equilibrium's own spiral would have died away."""
    before, last = (np.ptp(path[part], axis=0) for part in (_SWINGS_BEFORE, _LAST_SWINGS))
    turns = np.count_nonzero(np.diff(np.sign(np.diff(path[_LAST_SWINGS, last.argmax()]))))
    lasting = turns >= _FEWEST_TURNS and last.max() > _LEAST_SWING * scale and last.max() >= _SWING_KEPT * before.max()
    return bool(lasting and not any(-_SPIRAL_GONE < (point.root or 0).real * horizon <= 0 for point in points))


def converges(points: Points, runs: Runs, place: str, names: Sequence[str]) -> Bounds:
    """Whether some compartments, by default all, tend to their values at a place."""
    goal = _goal(points, runs, place, names)
    holds, fails, margins = zip(*(_approach(points, runs, run, goal) for run in range(len(runs.states))), strict=True)
    return Bounds.truth(np.all(holds, axis=0) & ~np.any(fails, axis=0), np.all(fails, axis=0), margins[0])


class _Goal(NamedTuple):
    """The compartments that are judged, the values that they should reach, and how fast a small distance grows."""

    judged: list[int]
    values: np.ndarray
    growth: Bounds


def _goal(points: Points, runs: Runs, place: str, names: Sequence[str]) -> _Goal:
    local = points.local
    found = points.equilibrium(place)
    healthy = place == "disease_free"
    periodic = healthy and bool(local.declared.pulses or local.equations.structure.timed)
    # Along an orbit or a family of states, only the infected have a fixed goal.
    if not names and (periodic or (healthy and any(point and point.family for point in found))):
        names = local.declared.infected
    judged = points.variables(names or local.declared.names)
    states = np.array([np.full(local.size, np.nan) if point is None else point.state for point in found])
    values = totals(points, states)[:, judged]
    if periodic:
        values = np.where(local.infected_compartments[judged], np.zeros_like(values), np.nan)
        growth = quantities.number(points, "floquet").map(np.log)
    elif not runs.noisy:
        growth = quantities.root(points, place, names)
    elif healthy:
        growth = quantities.exponent(points, ALMOST_SURE, place, names or local.declared.names)
    else:
        growth = Bounds.around(np.full(points.size, np.nan))
    return _Goal(judged, values, growth)


def _approach(points: Points, runs: Runs, run: int, goal: _Goal) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In one of the runs: where the paths reach the goal, where they never will, and the margin."""
    fates = fates_of(points, runs, run)
    states = runs.states[run]
    scale = runs.scale
    distance = np.abs(states[..., goal.judged] - goal.values[:, None, None]).max(axis=3)
    last, before, most = (distance[:, part].max(axis=1) for part in (_LAST, _BEFORE, slice(None)))
    apart = np.abs(fates.rest[:, goal.judged] - goal.values).max(axis=1)

    tiny = _INVISIBLE * scale[:, None]
    near = (last <= np.maximum(_MOST_OF_THE_WAY * most, tiny)) & ((last <= np.maximum(before, tiny)) | runs.noisy)
    # A path that is close, and on its way out again, was only in a trough.
    leaving = ((last > 2 * before) & (before > 0)).all(axis=1)
    attracted = (goal.growth.low[1] <= 0) | ((last <= tiny).all(axis=1) & ~leaving)
    holds = (apart <= _SAME_STATE * scale) | (near.all(axis=1) & attracted)

    # A path that ends early counts as repelled only if it had been moving away.
    had_left = np.fmax.reduce(distance, axis=1) > 2 * distance[:, 0]
    away = np.where(np.isnan(last), had_left, ~near & (last >= _NO_NEARER * before))
    repelled = (goal.growth.low[1] > 0) & (away.mean(axis=1) > _REPELLED_SHARE)
    swinging = fates.cycles & (np.ptp(states[:, _LAST][..., goal.judged], axis=1).max(axis=(1, 2)) > _VISIBLE * scale)
    escaped = fates.escapes[:, goal.judged].any(axis=1) & np.isfinite(goal.values).all(axis=1)
    fails = repelled | (apart > _VISIBLE * scale) | swinging | escaped

    # A root near zero points towards a violation, and so does a path that strays far or leaves the orthant.
    strayed = np.nan_to_num(distance.mean(axis=(1, 2)) / scale) + np.tanh(np.nan_to_num(goal.growth.middle))
    if points.local.declared.nonnegative:
        strayed += _WEIGHT_OF_NEGATIVES * np.fmin.reduce(states, axis=(1, 2, 3), initial=0) / -scale
    return holds, fails, np.where(fails, -1 - np.isnan(last).mean(axis=1), -strayed / (1 + np.abs(strayed)))
