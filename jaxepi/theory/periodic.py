"""The infection-free periodic orbit that the start leads to, under pulses or seasonal forcing."""

import contextlib
import functools
from dataclasses import replace

import numpy as np

from jaxepi.engine.values import Sets
from jaxepi.errors import ComputationError
from jaxepi.theory.conservation import null_space
from jaxepi.theory.coupling import is_affine_without_infection
from jaxepi.theory.equilibria import healthy_start
from jaxepi.theory.local import Local
from jaxepi.theory.orbit import Collocation, Orbit
from jaxepi.theory.settling import PHASES, late_periods

_NEAR = 0.02
"""A run has come to an orbit once each scalar is on average within this share of it."""
_LEFT_BEHIND = 0.01
"""A scalar that tends to zero is measured against this share of its start."""
_NEUTRAL = 1e-7
"""A log multiplier below this is no growth."""
_ROUNDING = 1e-7
"""A scalar that is always zero is measured against this share of the run's size."""


def periodic_orbit(local: Local, sets: Sets, period: float) -> Orbit:
    """The orbit for one set of values. Unless the uninfected follow a linear equation, the model is run there first.

    A model that names no infected is run there too.
    """
    start = healthy_start(local, sets)[0]
    problem = Collocation(local, sets, start, period)

    def constant(times: np.ndarray) -> np.ndarray:
        return np.tile(start, (*times.shape, 1))

    if is_affine_without_infection(local, sets):
        return problem.first_solution(constant)
    orbit = None
    gap = np.inf
    judged = ~local.unread
    for run in late_periods(local, sets, start, period):
        with contextlib.suppress(ComputationError):
            found = problem.first_solution(functools.partial(_between_phases, run, period))
            there = found.pieces.evaluate(found.states, period * PHASES, side=1)
            sizes = np.abs(there).mean(axis=0) + _LEFT_BEHIND * np.abs(start) + _ROUNDING * np.abs(run).max()
            earlier = gap
            gap = np.nan_to_num(np.abs(run - there).mean(axis=0) / sizes)[judged].max(initial=0)
            approaches = gap < earlier and _attracts(found, np.abs(run).max(axis=0) > 0)
            orbit = replace(found, reached=bool(approaches))
            if approaches and gap < _NEAR:
                break
    return orbit or problem.first_solution(constant)


def nearby_orbit(near: Orbit, sets: Sets, period: float) -> Orbit:
    """The orbit that continues another for values close to its own, cut as finely."""
    local = near.problem.local
    orbit = Collocation(local, sets, healthy_start(local, sets)[0], period).first_solution(near.at)
    for _ in range(near.halvings):
        orbit = orbit.refined
    return orbit


def is_reached(orbit: Orbit) -> bool:
    """Whether the start without infection leads to this orbit."""
    return _attracts(orbit, ~orbit.problem.local.infected) if orbit.reached is None else orbit.reached


def _attracts(orbit: Orbit, present: np.ndarray) -> bool:
    """Whether perturbations of some scalars stay small, apart from those of conserved totals."""
    index = np.flatnonzero(present & ~orbit.problem.local.infected)
    conserved = orbit.conserved[index]
    others = null_space(conserved.T, np.ones(len(index))) if conserved.size else np.eye(len(index))
    return not others.size or orbit.linear.block(index).within(others).log_multiplier() < _NEUTRAL


def _between_phases(run: np.ndarray, period: float, times: np.ndarray) -> np.ndarray:
    """A period that was sampled at PHASES, interpolated linearly at any times."""
    return np.stack([np.interp(times / period % 1, PHASES, column) for column in run.T], axis=-1)
