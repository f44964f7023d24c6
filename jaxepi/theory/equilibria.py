"""Finds the disease-free equilibrium, and searches for all the others by Newton's method from many starts."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxepi.engine.values import Sets
from jaxepi.model.declaration import Declaration
from jaxepi.theory.conservation import Surface, null_space
from jaxepi.theory.coupling import is_affine_without_infection
from jaxepi.theory.linear import Linear, blocks, reach
from jaxepi.theory.local import EMPTY, SMALLEST_SCALE, Local, scale_of
from jaxepi.theory.multistart import solve_from_many_starts
from jaxepi.theory.newton import solve_steady
from jaxepi.theory.roots import rightmost_roots
from jaxepi.theory.roughness import Roughness, roughness_at
from jaxepi.theory.settling import past_the_delays, run_to_rest

DISEASE_FREE = "disease-free"
ENDEMIC = "endemic"
OTHER = "other"
_ROOT_ACCURACY = 1e-9
"""A real part below this share of the fastest rate cannot be told from zero."""
_ROUNDED_ZERO = 1e-10
"""Newton's method may leave an empty compartment below zero by this share of the state's size."""
_ARRIVED = 1e-3
"""A run has come to a steady state if it ends within this share of the state's size."""
_BALANCED = 1e-11
"""The drift of a compartment is zero if it is below this share of the flows that make it."""
_SAME_STATE = 1e-7
"""Results closer than this share of their size are one equilibrium. A double root is known to about 1e-8."""
_STARTS = 192
_MOST_STARTS_OVER_AN_AXIS = 12
_STARTS_WITHOUT_INFECTION = 16
"""The starts of Newton's method for each set. More find more equilibria, at a cost in proportion."""


@dataclass(frozen=True)
class Equilibrium:
    """A steady state of the equations without noise.

    Attributes:
        kind: Disease-free, endemic, or other in a model that names no infected.
        state: Its n scalars.
        linear: The linearisation there.
        family: The number of directions in which it has other equilibria for neighbours.
        nonnegative: Whether no compartment is below zero.
        roughness: Where the linearisation does not exist, if anywhere.
        reached: For the disease-free one, whether the start without infection leads to it, with delays taken as zero.
    """

    kind: str
    state: np.ndarray
    linear: Linear
    family: int
    nonnegative: bool
    roughness: Roughness | None = None
    reached: bool = True

    @cached_property
    def root(self) -> complex | None:
        """The rightmost characteristic root, with the family's zeros left out. None if that leaves no root."""
        if self.roughness is not None:
            return None
        roots = rightmost_roots(self.linear, self.family)
        return complex(roots[0]) if len(roots) else None

    def has_slopes(self, index: np.ndarray) -> bool:
        """Whether some scalars, and all that act on them, have a linearisation."""
        return self.roughness is None or not (reach(self.linear.links)[index] & self.roughness.rows).any()

    @property
    def accuracy(self) -> float:
        """A real part smaller than this cannot be told from zero."""
        return _ROOT_ACCURACY * self.linear.rate


def describe(local: Local, sets: Sets, states: np.ndarray, families: np.ndarray) -> list[Equilibrium]:
    """The Equilibrium at each of `states`."""
    sizes = np.maximum(scale_of(states), SMALLEST_SCALE * scale_of(local.start(sets)))[:, 0]
    linears = local.linears(sets, 0.0, local.steady(states))
    found = []
    rough = roughness_at(local, sets, 0.0, local.steady(states))
    for x, size, family, linear, roughness in zip(states, sizes, families, linears, rough, strict=True):
        has_infection = np.abs(x[local.infected]).max(initial=0) > EMPTY * size
        kind = ENDEMIC if has_infection else DISEASE_FREE if local.infected.any() else OTHER
        found.append(Equilibrium(kind, x, linear, int(family), bool(x.min() >= _floor(local) * size), roughness))
    return found


def neutral_in(linear: Linear) -> int:
    """The number of independent constant solutions of a linear equation."""
    return sum(
        null_space(part.drift.sum(axis=0), np.abs(part.drift).sum(axis=0).max(axis=0)).shape[1]
        for part in map(linear.block, blocks(linear.links))
    )


def source_of(declared: Declaration, compartment: str) -> str | None:
    """The uninfected compartment from which an infected one is fed, by the shortest chain of flows."""
    ordered = sorted(declared.flows, key=lambda name: name not in declared.new_infections)
    reached = [compartment]
    for target in reached:
        for flow in (declared.flows[name] for name in ordered):
            if flow.target == target and flow.source is not None and flow.source not in reached:
                if flow.source not in declared.infected:
                    return flow.source
                reached.append(flow.source)
    return None


def healthy_start(local: Local, sets: Sets) -> np.ndarray:
    """The initial state, with the infected put back where infection draws them from."""
    declared = local.declared
    start = local.start(sets)
    for name in declared.infected:
        if (source := source_of(declared, name)) is not None:
            start[:, local.entries([declared.index(source)])] += start[:, local.entries([declared.index(name)])]
    return start * ~local.infected


def disease_free(local: Local, sets: Sets) -> list[Equilibrium | None]:
    """For each set, the equilibrium without infection that the healthy start leads to, or None.

    If it leads to none, as where the uninfected oscillate, one that Newton's method finds is given as not `reached`.
    A model that names no infected gets the equilibrium that Newton's method finds from its initial state.
    """
    local.check_size()
    free = ~local.infected
    start = healthy_start(local, sets)
    surface = Surface.through(local, sets, start, free)
    if local.infected.any() and (free & ~local.unread).any() and len(sets):
        states, reached = _attractor_without_infection(local, sets, start, surface)
    else:
        states = solve_steady(local, sets, start, free, surface)
        reached = np.ones(len(sets), bool)
    exists = _stays_free_of_infection(local, sets, states, start)
    described = iter(describe(local, sets.take(exists), states[exists], surface.dimension[exists]))
    return [
        replace(next(described), reached=bool(is_reached)) if there else None
        for there, is_reached in zip(exists, reached, strict=True)
    ]


def _attractor_without_infection(
    local: Local, sets: Sets, start: np.ndarray, surface: Surface
) -> tuple[np.ndarray, np.ndarray]:
    """(B, n) A steady state of the uninfected, and (B,) whether the start leads to it.

    Unless the uninfected follow a linear equation there may be several, so the model is run, and Newton's method only
    polishes where it ends. Where that fails, the stable state nearest to the start is taken.
    """
    free = ~local.infected
    moving = free & ~local.unread
    must_run = not is_affine_without_infection(local, sets)
    ends = run_to_rest(local, sets, past_the_delays(local, sets, start, moving), moving) if must_run else start
    states = solve_steady(local, sets, ends, free, surface)

    gaps = np.abs(states - ends)[:, ~local.unread].max(axis=1)
    arrived = (gaps <= _ARRIVED * np.maximum(scale_of(states), scale_of(start))[:, 0]) | (not must_run)
    # What is absent from a run stays absent, whether or not it could invade.
    stable = _stable(local, sets, states, free & ((ends != 0) | (not must_run)))
    stays = np.isclose(states, start, rtol=_ROOT_ACCURACY, atol=0).all(axis=1)
    reached = stays | (stable & arrived)

    doubtful = np.flatnonzero(~reached)
    if must_run and len(doubtful):
        states[doubtful] = solve_steady(local, sets.take(doubtful), start[doubtful], free, surface.take(doubtful))
    others = solve_from_many_starts(
        local, sets.take(doubtful), free, surface.take(doubtful), _STARTS_WITHOUT_INFECTION, start[doubtful]
    )
    for index, candidates in zip(doubtful, others, strict=True):
        repeated = sets.take(np.full(len(candidates), index))
        good = candidates[_stable(local, repeated, candidates, free) & _allowed(local, candidates)]
        if len(good):
            states[index] = good[np.abs(good - start[index]).sum(axis=1).argmin()]
    return states, reached


def _stays_free_of_infection(local: Local, sets: Sets, states: np.ndarray, start: np.ndarray) -> np.ndarray:
    """(B,) Whether states that were found with the infected held at zero are steady states of the whole model."""
    drift = local.drift(sets, 0.0, local.steady(states))
    closed = np.abs(drift.value) <= _BALANCED * drift.gross
    exists = np.isfinite(states).all(axis=1) & closed[:, local.infected].all(axis=1)
    exists &= np.isfinite(drift.jacobian).all(axis=(1, 2))
    if (emptied := ~states.any(axis=1) & start.any(axis=1)).any():
        # Where cases are imported, holding the infected at zero drains everyone, and the empty state is an artefact.
        exists &= ~(emptied & (local.drift(sets, 0.0, local.steady(start)).value[:, local.infected] > 0).any(axis=1))
    return exists


def _stable(local: Local, sets: Sets, states: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Whether no perturbation of the `free` scalars grows, with delays taken as zero. Each set may have its own."""
    slope = local.summed(local.drift(sets, 0.0, local.steady(states)).jacobian)
    slope = np.where(free[..., None] & free[..., None, :], slope, 0)[:, ~local.infected][..., ~local.infected]
    defined = np.isfinite(slope).all(axis=(1, 2)) & np.isfinite(states).all(axis=1)
    roots = np.linalg.eigvals(np.where(defined[:, None, None], slope, 0))
    return defined & (roots.real.max(axis=1, initial=-np.inf) <= _ROOT_ACCURACY * np.abs(roots).max(axis=1, initial=0))


def _allowed(local: Local, states: np.ndarray) -> np.ndarray:
    return (states >= _floor(local) * scale_of(states)).all(axis=1) | (not local.declared.nonnegative)


def _floor(local: Local) -> float:
    """The share of a steady state's size below which a scalar counts as negative."""
    return -max(_ROUNDED_ZERO, local.declared.axis.steady_undershoot)


def all_equilibria(local: Local, sets: Sets, starts: int = _STARTS) -> list[list[Equilibrium]]:
    """For each set, the distinct equilibria that a search finds: the disease-free first, then by their infected total.

    Of a family, only the member that keeps the totals of the initial state is listed.
    """
    local.check_size()
    everything = np.ones(local.size, bool)
    start = local.start(sets)
    surface = Surface.through(local, sets, start, everything)
    healthy = disease_free(local, sets)
    sizes = np.array([x if point is None else point.state for x, point in zip(start, healthy, strict=True)])
    starts = starts if local.cells == 1 else min(starts, _MOST_STARTS_OVER_AN_AXIS)
    results = solve_from_many_starts(local, sets, everything, surface, starts, sizes)
    distinct = [_distinct(local, *of_set) for of_set in zip(results, start, healthy, strict=True)]
    owners = np.repeat(np.arange(len(sets)), list(map(len, distinct)))
    states = np.reshape(list(itertools.chain(*distinct)), (-1, local.size))
    described = iter(describe(local, sets.take(owners), states, surface.dimension[owners]))

    def order(equilibrium: Equilibrium) -> tuple[bool, bool, float]:
        counted = equilibrium.state[local.infected] if equilibrium.kind == ENDEMIC else equilibrium.state
        return equilibrium.kind == ENDEMIC, not equilibrium.nonnegative, counted.sum()

    def is_defined(equilibrium: Equilibrium) -> bool:
        """Newton's method can end where the rates are not, as with S I / N at N = 0."""
        return equilibrium.roughness is not None or bool(np.isfinite(equilibrium.linear.drift).all())

    others = [sorted(filter(is_defined, itertools.islice(described, len(of_set))), key=order) for of_set in distinct]
    return [rest if first is None else [first, *rest] for first, rest in zip(healthy, others, strict=True)]


def _distinct(local: Local, found: np.ndarray, start: np.ndarray, healthy: Equilibrium | None) -> list[np.ndarray]:
    """One of each steady state among Newton's results, but for the disease-free one and its family."""
    found = found[np.isfinite(found).all(axis=1)]
    sizes = np.maximum(scale_of(found), SMALLEST_SCALE * scale_of(start))

    def apart_from(state: np.ndarray) -> np.ndarray:
        return (np.abs(found - state) > _SAME_STATE * sizes).any(axis=1)

    new = np.ones(len(found), bool) if healthy is None else apart_from(healthy.state)
    states = []
    if healthy is not None and healthy.family and local.infected.any():
        new &= (np.abs(found[:, local.infected]) > EMPTY * sizes).any(axis=1)
    while new.any():
        states.append(found[new.argmax()])
        new &= apart_from(states[-1])
    return states
