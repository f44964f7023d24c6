"""The quantities of a disease that stays: long-run averages, and persistence."""

from collections.abc import Sequence

import numpy as np

from jaxepi.claims.bounds import Bounds
from jaxepi.claims.extremes import Expression
from jaxepi.claims.points import Points
from jaxepi.claims.quantities import growth_rate
from jaxepi.errors import ComputationError
from jaxepi.longrun.paths import LongRun
from jaxepi.longrun.refining import Aim, long_runs
from jaxepi.longrun.rivals import rival_sentence, unvisited_rival

_SHARES = (0.05, 0.015, 0.01)
"""For each level, the half-width that an average aims for, as a share of its size."""
_TILES = (1, 4, 8)
"""The tiles of paths in the first trial."""
_BUDGETS = (2e7, 2e8, 4e8)
"""The most steps of single paths in one trial."""
_ROUNDING = 1e-10
"""The allowance on a state, as a share of the population."""

LongRuns = Sequence[LongRun | str]
"""For each point its long run, or why that cannot speak for all time."""


def long_runs_at(points: Points) -> LongRuns:
    """The long run from each point's start. Unless the claim asks for an average, it need only settle."""
    local = points.local
    level = points.level
    aim = Aim.rough(points.seed, points.memory.devices)
    share = _SHARES[level] if points.claim.asks_for("average") else aim.share
    aim = aim._replace(share=share, tiles=_TILES[level], budget=_BUDGETS[level])
    places = zip(points.equilibrium("disease_free"), points.equilibrium("endemic"), strict=True)
    nowhere = np.full(local.size, np.nan)
    visited = np.array([[point.state if point and point.nonnegative else nowhere for point in pair] for pair in places])
    found = long_runs(local, points.sets, visited, points.claim.noise, aim)
    return [_trusted(points.take([row]), run) for row, run in enumerate(found)]


def _trusted(point: Points, run: LongRun | ComputationError) -> LongRun | str:
    if isinstance(run, ComputationError) or run.failed:
        return "paths blew up. Narrow the ranges, or use `simulate` to see why."
    if run.system.random and (rival := _rival(point, run)):
        return f"{rival}. Leave out the values with two attractors, or set noise = false."
    return run


def _rival(point: Points, run: LongRun) -> str | None:
    """What may take noisy paths away for good. With seasons or pulses only the disease-free orbit is known."""
    local = point.local
    if not point.forcings[0].varies:
        rival = unvisited_rival(run, point.equilibria("disease_free")[0] + point.equilibria("endemic")[0])
        return rival_sentence(rival) if rival else None
    stays = run.settled and not run.died[local.infected_compartments].all()
    if stays and point.seasonal[0] and growth_rate(point).high[1, 0] < 0:
        return "a few cases fade, so the noise may end the infection after a time that no run reaches"
    return None


def why_unknown(run: LongRun | str) -> str:
    """Why an average, or persistence, is not known at one point."""
    if isinstance(run, str):
        return run
    if run.settled:
        return "the law has so heavy a tail that the average may not be finite. Average something that is bounded."
    return f"{run.doubt}. Keep the ranges further from any threshold and from very slow rates, or judge an exponent."


def average(run: LongRun | str, expression: Expression) -> Bounds:
    """At one point. The outer bounds are twice as wide as the 95% interval."""
    if isinstance(run, str):
        return Bounds.around([np.nan])
    states = run.samples.reshape(1, -1, *run.samples.shape[2:])
    values = expression.bounds(states, _ROUNDING * run.scale, np.tile(run.trial.times, 2)[None, :, None], 0.0)
    shape = run.samples.shape[:3]
    low, high = run.average(np.broadcast_to(values.middle, states.shape[:3]).reshape(shape)).interval
    if np.isinf(low) and np.isinf(high):
        return Bounds.around([np.nan])
    rounding = np.nan_to_num(np.median(values.high[1] - values.low[1]), posinf=0) / 2
    beyond = np.nan_to_num(high - low, posinf=0) / 2 + rounding
    return Bounds(np.array([[low], [low - beyond]]), np.array([[high], [high + beyond]]))


def persists(run: LongRun | str, variables: list[int]) -> Bounds:
    """At one point: whether the total of some compartments has a long-run average above zero."""
    if isinstance(run, str):
        return Bounds.truth(np.array([False]), np.array([False]), np.nan)
    died = np.array([run.died[variables].all()])
    return Bounds.truth(run.settled & ~died, died, np.where(died, -1, run.sizes[variables].sum() / run.scale))
