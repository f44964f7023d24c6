"""Paths of the full model at many points, and where they end."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxepi import runtime
from jaxepi.claims.points import Points
from jaxepi.engine import adaptive
from jaxepi.engine.batches import solve_sets, stream_sets
from jaxepi.engine.mesh import Plan
from jaxepi.engine.schemes import EULER, RK4, WEAK2
from jaxepi.engine.stream import Program
from jaxepi.model.sets import Sets
from jaxepi.model.system import count
from jaxepi.simulation.pace import pace_at

_PULSES = 256
_FRACTIONS = np.concatenate([[0], np.geomspace(1e-5, 0.1, 255, endpoint=False), np.linspace(0.1, 1, 256)])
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
    healthy = np.array(
        [
            x if point is None else point.state
            for x, point in zip(start, points.equilibrium("disease_free"), strict=True)
        ]
    )
    here, there = (pace_at(local, sets, 0.0, np.nan_to_num(state)) for state in (start, healthy))
    rate = np.maximum(np.maximum(here.fastest + 3 * here.variance, there.fastest + 3 * there.variance), 1e-12)
    delays = local.delays(sets)
    slow = np.clip(60 / np.minimum(here.slowest, there.slowest), 2000 / rate, 10_000 / rate)
    horizon = np.maximum(slow, 60 * delays.max(axis=1, initial=0))
    # No adaptive step is longer than a delay.
    horizon = np.minimum(horizon, 5000 * np.where(delays > 0, delays, np.inf).min(axis=1, initial=np.inf))
    horizon = np.where(np.isfinite(horizon) & (rate > 1e-12), horizon, 100) * 2**points.level
    fixed = bool(system.brownians) or (system.spread is not None and local.cells > 1)
    dt = (
        np.maximum(np.minimum(0.25 / rate, horizon / 500), delays.max(axis=1, initial=0) * 16 / (_RING - 8))
        if fixed
        else None
    )
    horizon = horizon if dt is None else np.minimum(horizon, 2000 * 2**points.level * dt)
    schedules = [system.schedules(sets.values(row)) for row in range(points.size)]
    room = [
        min((float(t[0] + (_PULSES - 1.5) * e) for t, e in own if e is not None), default=np.inf) for own in schedules
    ]
    times = np.minimum(horizon, room)[:, None] * _FRACTIONS
    pulses = tuple(len(first) if every is None else _PULSES for first, every in system.schedules(points.model.values))

    def run(fineness: int) -> Any:
        def compute(own: Sets) -> list[Any]:
            rows = [np.flatnonzero((sets.rows == row).all(axis=1))[0] for row in own.rows]
            if dt is None:
                return _solved(points, own, times[rows], pulses, fineness)
            return _streamed(points, own, times[rows], dt[rows] / (1, 4, 8, 16)[fineness], pulses, fineness)

        return map(
            np.array, zip(*points.memory.each(("paths", system, points.level, fineness), sets, compute), strict=True)
        )

    states, peaks = zip(*map(run, [(0,), (2, 1), (3, 2)][points.level]), strict=True)
    scale = np.abs(totals(points, np.stack([start, healthy]))).max(axis=(0, 2))
    return Runs(times, states, np.where(scale > 0, scale, 1), peaks, bool(system.brownians))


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
    scheme = RK4 if not system.brownians else WEAK2 if count(system.brownians) <= 4 else EULER
    plan = Plan(scheme, _RING if system.reads else 0, pulses, overlap=True)
    program = Program(system, plan, points.local.declared.axis, (), _PATHS if system.brownians else 1, 8, True)
    states = stream_sets(program, sets, times, dt, points.seed + fineness, runtime.devices(points.memory.devices))
    series = np.stack(jax.tree.leaves(states)[-len(points.local.declared.names) :], axis=-1)
    return list(zip(series, np.where(np.isnan(series), np.inf, np.abs(series)).max(axis=1), strict=True))
