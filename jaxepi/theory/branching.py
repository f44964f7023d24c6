"""The chance of a major outbreak from one case, from the branching process at the disease-free state.

While cases are few, each acts by itself, at the slopes of the flows' rates. It may add a case, move to another infected
compartment, or leave them. A delay changes when a case is added and not whether, so it counts as the present.
"""

from typing import NamedTuple

import numpy as np

from jaxepi.engine.values import Sets
from jaxepi.model.groups import Groups
from jaxepi.theory.equilibria import Equilibrium
from jaxepi.theory.linear import blocks, reach
from jaxepi.theory.local import Local

_NEWTON_STEPS = 100
"""From above, each step at least halves the error, even on the threshold."""
_SOLVED = 1e-15
"""Newton's method ends once its step is at the rounding error of a probability: this much for each kind of case."""


class NoBranching(Exception):
    """The first cases are no branching process with constant rates. The text says why."""


class _Events(NamedTuple):
    """The rates at which a case of kind j adds one of kind k (j, k), turns into one (j, k), and ends (j,)."""

    adds: np.ndarray
    moves: np.ndarray
    ends: np.ndarray


def obstacle(local: Local) -> str | None:
    """Why a model has no such chance, whatever its values."""
    declared = local.declared
    if not declared.infected:
        return "the model names no infected compartments"
    if declared.axis.shape and not isinstance(declared.axis, Groups):
        return "over age or space a compartment is a density"
    if local.system.timed or declared.pulses or local.equations.system().chances:
        return "with seasons, switches, pulses or environments it depends on when the case comes"
    if any(callable(flow.noise) for flow in declared.flows.values()):
        return "white noise on a rate has no meaning for single cases"
    return None


def outbreak_chances(local: Local, one: Sets, healthy: Equilibrium | None) -> np.ndarray:
    """For each scalar of the state, the chance that one case there has descendants without end."""
    if why := obstacle(local):
        raise NoBranching(why)
    infected = np.flatnonzero(local.infected)
    if healthy is None or not healthy.has_slopes(infected):
        raise NoBranching("there is no disease-free state at which the rates have slopes")
    if np.abs(healthy.linear.drift[:, infected][..., ~local.infected]).max(initial=0) > healthy.accuracy:
        raise NoBranching("uninfected compartments give rise to infection")
    chances = np.zeros(local.size)
    chances[infected] = _survival(_events(local, one, healthy), healthy.accuracy)
    return chances


def _events(local: Local, one: Sets, healthy: Equilibrium) -> _Events:
    """Sorts each flow by its ends. Into the infected it adds a case, among them it moves one, and out it ends one."""
    infected = local.infected
    kind = np.cumsum(infected) - 1
    events = _Events(np.zeros((infected.sum(),) * 2), np.zeros((infected.sum(),) * 2), np.zeros(infected.sum()))
    slopes = local.slopes_of_flows(one, 0.0, local.steady(healthy.state[None]))[0]
    for flow, title, slope in zip(local.system.flows, local.declared.flow_titles, slopes, strict=True):
        source, target = (
            kind[local.entries([end])] if end is not None and local.infected_compartments[end] else None
            for end in flow.route.ends
        )
        if source is None and target is None:
            continue
        by_kind = local.summed(slope)[:, infected]
        if by_kind.min() < -healthy.accuracy:
            raise NoBranching(f"the rate of {title} is negative")
        if source is None:
            events.adds[:, target] += by_kind.T
            continue
        rate = slope[:, np.flatnonzero(infected)[source]].diagonal()
        if np.abs(slope[:, infected[local.origin]]).sum() - rate.sum() > healthy.accuracy:
            raise NoBranching(f"the rate of {title} is not in proportion to those who are there to leave")
        if target is None:
            events.ends[source] += rate
        else:
            events.moves[source, target] += rate
    return events


def _survival(events: _Events, accuracy: float) -> np.ndarray:
    """The largest root p of (1 − p) adds p + moves p − (all the rates of leaving) p, by Newton's method from 1.

    It is zero for the kinds that lead to no group of kinds that grows.
    """
    adds, moves, ends = events
    transfers = moves - np.diag(moves.sum(axis=1) + ends)
    mean = adds + transfers
    growing = [
        block for block in blocks(mean != 0) if np.linalg.eigvals(mean[np.ix_(block, block)]).real.max() > accuracy
    ]
    chances = np.zeros(len(ends))
    if not growing:
        return chances
    live = reach(mean != 0)[:, np.concatenate(growing)].any(axis=1)
    adds, transfers = (part[live][:, live] for part in (adds, transfers))
    p = np.ones(live.sum())
    for _ in range(_NEWTON_STEPS):
        slope = (1 - p)[:, None] * adds - np.diag(adds @ p) + transfers
        step = np.linalg.solve(slope, (1 - p) * (adds @ p) + transfers @ p)
        p = p - step
        if np.abs(step).max() < _SOLVED * len(p):
            break
    chances[live] = p
    return chances
