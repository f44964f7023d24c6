"""Paths of the full model at many points, and where they end."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxepi import runtime
from jaxepi.claims.points import Points
from jaxepi.engine import adaptive
from jaxepi.engine.batches import solve_sets, stream_sets
from jaxepi.engine.mesh import Plan
from jaxepi.engine.schemes import best_scheme
from jaxepi.engine.stream import Program
from jaxepi.model.sets import Sets
from jaxepi.simulation.pace import pace_at

_PULSES = 256
_FRACTIONS = np.concatenate([[0], np.geomspace(1e-5, 0.1, 255, endpoint=False), np.linspace(0.1, 1, 256)])
_FINENESSES = ((0,), (2, 1), (3, 2))
"""For each level, how fine its runs are."""
_DIVISORS = (1, 4, 8, 16)
_RING = 1024
_PATHS = 32


@dataclass(frozen=True)
class Runs:
    """The same points run once, or from level 1 on twice, with the coarser run last.

    Attributes:
        times: (points, times) The saved times, dense at first.
        states: For each run, (points, times, paths, compartments), with NaN after a path's end. Over an axis, totals.
        scale: (points,) The size of the start and of the disease-free state.
        peaks: For each run, (points, paths, compartments): the largest sizes reached, between saved times too.
        noisy: Whether the paths have noise.
    """

    times: np.ndarray
    states: tuple[np.ndarray, ...]
    scale: np.ndarray
    peaks: tuple[np.ndarray, ...]
    noisy: bool


def run_paths(points: Points) -> Runs:
    """Runs each point for a horizon of its own. Paths without noise are solved adaptively."""
    local, sets = points.local, points.sets
    system, start = local.equations.system(noise=points.claim.noise), local.start(sets)
    pairs = zip(start, points.equilibrium("disease_free"), strict=True)
    healthy = np.array([x if point is None else point.state for x, point in pairs])
    horizon, dt = _horizon_and_step(points, start, healthy)
    fixed = bool(system.brownians) or (system.spread is not None and local.cells > 1)
    times = (np.minimum(horizon, 2000 * 2**points.level * dt) if fixed else horizon)[:, None] * _FRACTIONS
    pulses = tuple(len(first) if every is None else _PULSES for first, every in system.schedules(points.model.values))
    places = {row.tobytes(): place for place, row in enumerate(sets.rows)}

    def compute(fineness: int, own: Sets) -> list[Any]:
        rows = [places[row.tobytes()] for row in own.rows]
        if fixed:
            return _streamed(points, own, times[rows], dt[rows] / _DIVISORS[fineness], pulses, fineness)
        return _solved(points, own, times[rows], pulses, fineness)

    runs = [
        points.memory.each(("paths", system, points.level, fineness), sets, functools.partial(compute, fineness))
        for fineness in _FINENESSES[points.level]
    ]
    states, peaks = (tuple(np.array([own[part] for own in run]) for run in runs) for part in (0, 1))
    scale = np.abs(totals(points, np.stack([start, healthy]))).max(axis=(0, 2))
    return Runs(times, states, np.where(scale > 0, scale, 1), peaks, bool(system.brownians))


def _horizon_and_step(points: Points, start: np.ndarray, healthy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Long enough for slow paths to come to rest, within what the steps, the ring and the pulses have room for."""
    local, sets, delays = points.local, points.sets, points.local.delays(points.sets)
    here, there = (pace_at(local, sets, 0.0, np.nan_to_num(state)) for state in (start, healthy))
    rate = np.maximum(here.fastest + 3 * here.variance, there.fastest + 3 * there.variance)
    slowest, longest = np.minimum(here.slowest, there.slowest), delays.max(axis=1, initial=0)
    horizon = np.maximum(np.clip(60 / slowest, 2000 / rate, 10_000 / rate), 60 * longest)
    # No adaptive step is longer than a delay.
    horizon = np.minimum(horizon, 5000 * np.where(delays > 0, delays, np.inf).min(axis=1, initial=np.inf))
    horizon = np.where(np.isfinite(horizon), horizon, 100) * 2**points.level
    dt = np.maximum(np.minimum(0.25 / rate, horizon / 500), longest * _DIVISORS[-1] / (_RING - 8))
    for row in range(points.size) if local.declared.pulses else ():
        for first, every in local.system.schedules(sets.values(row)):
            horizon[row] = min(horizon[row], np.inf if every is None else first[0] + (_PULSES - 1.5) * every)
    return horizon, dt


def totals(points: Points, states: np.ndarray) -> np.ndarray:
    """States whose last axis holds the n scalars, with each compartment summed over any axis of more than one cell."""
    local = points.local
    weights = local.declared.axis.weights.ravel() if local.cells > 1 else np.ones(1)
    return states.reshape(*states.shape[:-1], -1, local.cells) @ weights


def _solved(points: Points, sets: Sets, times: np.ndarray, pulses: tuple[int, ...], fineness: int) -> list[Any]:
    system = points.local.equations.system(noise=False)
    method = adaptive.Method(system, "tsit5", _RING if system.reads else 2, pulses, False)
    rtol, attempts = (1e-6, 1e-7, 1e-9, 1e-10)[fineness], (8000, 30_000, 60_000, 120_000)[fineness]
    saved, peaks = solve_sets(method, sets, times, rtol, attempts, runtime.devices(points.memory.devices))
    return list(zip(totals(points, saved)[:, :, None], totals(points, peaks)[:, None], strict=True))


def _streamed(
    points: Points, sets: Sets, times: np.ndarray, dt: np.ndarray, pulses: tuple[int, ...], fineness: int
) -> list[Any]:
    system = points.local.equations.system(noise=points.claim.noise)
    plan = Plan(best_scheme(system), _RING if system.reads else 0, pulses, overlap=True)
    program = Program(system, plan, points.local.declared.axis, (), _PATHS if system.brownians else 1, 8, True)
    states = stream_sets(program, sets, times, dt, points.seed + fineness, runtime.devices(points.memory.devices))
    series = np.stack(jax.tree.leaves(states)[-len(points.local.declared.names) :], axis=-1)
    return list(zip(series, np.where(np.isnan(series), np.inf, np.abs(series)).max(axis=1), strict=True))
