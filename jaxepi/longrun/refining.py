"""Runs long paths, and again with a longer horizon, a finer step or more paths until their averages are known."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxepi.engine.layout import Spacing, Tiling, chosen_layout
from jaxepi.engine.planner import plans, steps
from jaxepi.engine.planner.exponent_steps import finer_exponent_step, long_run_step
from jaxepi.engine.runs.tile import TileProgram
from jaxepi.engine.runs.visits import HALF, SAMPLES, Stint, run_stints
from jaxepi.engine.system import System
from jaxepi.engine.values import Sets
from jaxepi.errors import ComputationError
from jaxepi.longrun.averages import MIXED
from jaxepi.longrun.paths import LongRun, Trial
from jaxepi.simulation.pace import pace_at, windows_of
from jaxepi.theory.forcing import forcing_of, last_switch
from jaxepi.theory.local import Local

_ROUNDS = 10
"""The most trials for one set of values."""
_RELAXATIONS = 8
"""The first burn-in is this many times the slowest time scale, any delay or period, and the time of a last switch."""
_FIRST_SHARE = 1 / 16
"""The first trial takes at most this share of the budget, as does one that tries to save paths that failed."""
_LENGTHENING = (2, 4)
"""The least and the most by which a run that has not settled is lengthened."""
_MARGIN_FOR_MIXING = 1.5
"""It aims at this multiple of the length that its mixing time asks for, since a short run underestimates that time."""
_WORTH_LENGTHENING = 1.5
"""If the budget allows less than this factor, the run is not repeated."""
_MOST_MORE_PATHS = 8
"""The paths grow by at most this factor from a trial to the next."""
_MOST_TILES = 64
"""They grow up to this many tiles, whose samples are all held in memory."""
_FEWEST_SOUND = 8
"""If fewer paths stay finite, the run has failed."""
_TYPICAL_GAP = 64
"""Every trial is planned for this many steps between samples, so that all share a program."""
_OFFSETS = 16
"""Without noise, one path is sampled on this many interleaved grids, which take the place of independent paths."""
_NO_SPREAD = 1e-6
"""A standard deviation below this share of the mean is not worth refining."""
_LEAST_WIDTH = 16
"""A step of fewer paths costs as much as one of this many."""
_BOTH_STEPS = 1.5
"""The run at twice the step adds half to the cost."""


class Aim(NamedTuple):
    """How well the averages are to be known, and what the user fixed.

    Attributes:
        seed: The seed.
        devices: How many devices to use, or None for all.
        share: The half-width to aim for, as a share of each compartment's size.
        width: The paths in a tile.
        tiles: The tiles of the first trial.
        budget: The most steps of single paths that one trial may take.
        paths: The number of paths, or None to choose it. Likewise `until` and `dt`.
    """

    seed: int
    devices: int | None
    share: float = 0.015
    width: int = 256
    tiles: int = 2
    budget: float = 2e9
    paths: int | None = None
    until: float | None = None
    dt: float | None = None

    @staticmethod
    def rough(seed: int, devices: int | None) -> "Aim":
        """Enough to see what stays, and how fast it mixes."""
        return Aim(seed, devices, share=0.5, width=64, tiles=1, budget=5e7)


def long_runs(local: Local, sets: Sets, visited: np.ndarray, noise: bool, aim: Aim) -> list[LongRun | ComputationError]:
    """The long run from the start of each set. `visited` has (sets, states, n) states that paths may come near."""
    system = local.equations.stepped.system(noise=noise)
    aim = aim if system.random else aim._replace(width=1, paths=_OFFSETS)
    pending = {row: _first_trial(local, system, sets.take([row]), visited[row], aim) for row in range(len(sets))}
    found: dict[int, LongRun | ComputationError] = {}
    first_tile = 0
    for _ in range(_ROUNDS):
        # Every repeat takes fresh paths, so that the decision to repeat does not bias the estimate.
        found |= dict(zip(pending, _run(local, system, list(pending.values()), first_tile, aim), strict=True))
        first_tile += max(trial.tiles for trial in pending.values())
        improved = {row: _improved(system, trial, found[row], aim) for row, trial in pending.items()}
        if not (pending := {row: trial for row, trial in improved.items() if trial is not None}):
            break
    return [found[row] for row in range(len(sets))]


def _cost(system: System, trial: Trial, aim: Aim) -> float:
    """The steps of single paths at both steps, with large systems counting for more."""
    return _BOTH_STEPS * trial.tiles * max(aim.width, _LEAST_WIDTH) * trial.until / trial.dt * max(1, system.size / 3)


def _first_trial(local: Local, system: System, one: Sets, visited: np.ndarray, aim: Aim) -> Trial:
    states = np.concatenate([local.start(one), visited[np.isfinite(visited).all(axis=1)]])
    pace = pace_at(local, one.repeat(len(states)), 0.0, states)
    pace = pace if system.random else pace._replace(variance=0 * pace.variance)
    period = forcing_of(local, one).period
    lags, spans, _ = (part[0] for part in local.lengths(one))
    # The last state is the one nearest to where the paths will stay.
    slowest = float(pace.slowest[-1] if np.isfinite(pace.slowest[-1]) else pace.variance.max() or 1 / (period or 1))
    last = 0.0 if period else last_switch(local, one.values(0))
    burn_in = _RELAXATIONS * max(1 / slowest, last, period or 0, *spans)
    windows = windows_of(local, one, period or 2 * last) if period or last else None
    dt = aim.dt or long_run_step(steps.scheme_for(system), pace, windows, burn_in / HALF, period, HALF, lags)
    tiles = aim.tiles if aim.paths is None else math.ceil(aim.paths / aim.width)
    trial = Trial(one, dt, burn_in / HALF, tiles, slowest, period)
    affordable = trial.spacing * min(1, _FIRST_SHARE * aim.budget / _cost(system, trial, aim))
    return _spaced(trial, aim.until / SAMPLES if aim.until else max(affordable, 2 * last / HALF))


def _spaced(trial: Trial, spacing: float) -> Trial:
    """With a spacing of about this length. Each half then samples every one of HALF phases of a period once."""
    if trial.period is not None:
        phase = trial.period / HALF
        spacing = phase * (2 * math.floor(spacing / phase / 2) + 1)
    return replace(trial, spacing=2 * trial.dt * max(1, round(spacing / (2 * trial.dt))))


def _improved(system: System, trial: Trial, run: LongRun | ComputationError, aim: Aim) -> Trial | None:
    """The next trial, or None if this one will do or no better one can be afforded."""
    finer = replace(trial, dt=finer_exponent_step(trial.dt))
    if isinstance(run, ComputationError) or run.failed:
        return finer if aim.dt is None and _cost(system, finer, aim) <= _FIRST_SHARE * aim.budget else None
    if not run.settled:
        wanted = np.clip(_MARGIN_FOR_MIXING * MIXED * run.mixing_time / (2 * HALF * trial.spacing), *_LENGTHENING)
        factor = min(wanted, aim.budget / _cost(system, trial, aim))
        return _spaced(trial, factor * trial.spacing) if aim.until is None and factor >= _WORTH_LENGTHENING else None

    excess = _excess(run, aim.share)
    best = trial
    changes = [
        (excess["step"], aim.dt, lambda old: replace(old, dt=finer.dt)),
        (excess["transient"], aim.until, lambda old: _spaced(old, 2 * old.spacing)),
        (excess["sampling"], aim.paths, lambda old: replace(old, tiles=min(_MOST_TILES, _more(excess) * old.tiles))),
    ]
    for share, fixed, change in sorted(changes, key=lambda entry: -entry[0]) if sum(excess.values()) > 1 else ():
        if fixed is None and share > 1 / len(changes) and _cost(system, change(best), aim) <= aim.budget:
            best = change(best)
    return None if (best.dt, best.spacing, best.tiles) == (trial.dt, trial.spacing, trial.tiles) else best


def _more(excess: dict[str, float]) -> int:
    """How many times as many paths would leave half the aim to the other errors."""
    return math.ceil(min(_MOST_MORE_PATHS, max(2, (2 * excess["sampling"]) ** 2)))


def _excess(run: LongRun, share: float) -> dict[str, float]:
    """For each kind of error, its largest ratio to the aim in any compartment's mean or variance.

    The step is also judged without controls, which cannot mend the quantiles and the densities.
    """
    excess = dict.fromkeys(("sampling", "step", "transient"), 0.0)
    for variable in np.flatnonzero(run.moving):
        samples = run.states[..., variable]
        mean = run.average(samples)
        size = run.sizes[variable]
        plain = run.means[variable].errors
        excess["step"] = max(excess["step"], (plain["step"] - plain["sampling"]) / (share * size))
        judged = [(mean, size)]
        if run.system.random:
            variance = run.average((samples - mean.value) ** 2)
            judged.append((variance, max(variance.value, (_NO_SPREAD * size) ** 2)))
        for estimate, unit in judged:
            for kind in excess if estimate.errors.get("tail") == 0 or estimate is mean else ():
                excess[kind] = max(excess[kind], np.nan_to_num(estimate.errors.get(kind, 0) / (share * unit), posinf=0))
    return excess


def _run(
    local: Local, system: System, trials: Sequence[Trial], first_tile: int, aim: Aim
) -> list[LongRun | ComputationError]:
    """Runs every trial at its step and at twice that, all in one batch."""
    layout = chosen_layout(aim.devices)
    runs = [plans.Run(trial.sets.values(0), dt, trial.until) for trial in trials for dt in (trial.dt, 2 * trial.dt)]
    scheme = steps.scheme_for(system)
    plan = plans.make_plan(system, scheme, runs, layout, Spacing(SAMPLES, _TYPICAL_GAP), rounded=True)
    program = TileProgram(system, plan, Tiling(aim.width, aim.width), (), inside_steps=scheme.dense)
    stints = [
        Stint(
            trial.sets.take(0),
            trial.dt,
            trial.spacing,
            0.0 if system.random else tile / trial.tiles,
            multiple,
            (first_tile + tile) * program.pairs,
        )
        for trial in trials
        for multiple in (1.0, 2.0)
        for tile in range(trial.tiles)
    ]
    visits = run_stints(program, stints, aim.seed, layout)
    ends = np.cumsum([2 * trial.tiles for trial in trials])[:-1]
    parts = zip(trials, *(np.split(part, ends) for part in visits), strict=True)
    return [_long_run(local, system, *part) for part in parts]


def _long_run(
    local: Local, system: System, trial: Trial, states: np.ndarray, drifts: np.ndarray, depths: np.ndarray
) -> LongRun | ComputationError:
    """Joins a trial's tiles, and sets aside the paths that blew up at either step."""

    def by_step(part: np.ndarray) -> np.ndarray:
        return np.stack([np.concatenate(list(tiles), axis=1) for tiles in np.split(part, 2)])

    states = by_step(states)
    drifts = by_step(drifts)
    sound = np.isfinite(states).all(axis=(0, 1, 3))
    if sound.sum() < min(_FEWEST_SOUND, len(sound)):
        return ComputationError("nearly all paths blew up")
    states, drifts, depths = (part[:, :, sound] for part in (states, drifts, by_step(depths)))
    return LongRun(local, system, trial, states, drifts, depths, float(1 - sound.mean()))
