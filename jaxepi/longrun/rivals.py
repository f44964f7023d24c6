"""Metastability: noise can carry paths from one attractor to another, after a time that no run reaches."""

from collections.abc import Sequence

import numpy as np

from jaxepi.errors import ComputationError, InputError
from jaxepi.longrun.paths import LongRun
from jaxepi.theory.equilibria import Equilibrium
from jaxepi.theory.local import EMPTY, scale_of, totals_of
from jaxepi.theory.roots import rightmost_roots

_FEWEST_VISITORS = 8
"""Once this many paths have come to an attractor, the mixing time shows whether the run is long enough."""


def unvisited_rival(run: LongRun, equilibria: Sequence[Equilibrium]) -> dict[str, float] | None:
    """An equilibrium that attracts too, which the noise may reach, and to which these paths did not come.

    A path has come to the equilibrium that it is nearest to. What has died out stays out, so no rival can hold it.
    """
    local = run.local
    points = [point for point in equilibria if point.nonnegative or not local.declared.nonnegative]
    if not run.system.random or len(points) < 2:
        return None
    totals = np.array([list(totals_of(local, point.state).values()) for point in points])
    empty = np.abs(totals) <= EMPTY * scale_of(totals)
    attracting = [place for place, point in enumerate(points) if _attracts(run, point)]
    units = np.where(run.read & ~empty.all(axis=0), np.abs(totals).max(axis=0), np.inf)
    nearest = np.argmin([(((run.states[0] - total) / units) ** 2).sum(axis=-1) for total in totals], axis=0)
    for place in attracting:
        absorbs = (empty[place] & run.moving).any()
        reachable = empty[place][run.died & run.read].all()
        visitors = (nearest == place).any(axis=0).sum()
        if reachable and (absorbs or len(attracting) > 1) and visitors < _FEWEST_VISITORS:
            return totals_of(local, points[place].state)
    return None


def _attracts(run: LongRun, point: Equilibrium) -> bool:
    """Whether it does without noise, or once the noise's drag on the logarithm of what is empty there is counted.

    Where that cannot be computed, it is taken to attract.
    """
    local = run.local
    empty = np.flatnonzero(np.abs(point.state) <= EMPTY * scale_of(point.state))
    try:
        if (point.root or 0).real < 0:
            return True
        if not (local.declared.nonnegative and len(empty)):
            return False
        # An equilibrium's own linearisation leaves the noise out.
        (linear,) = local.linears(run.trial.sets, 0.0, local.steady(point.state[None]), noise=True)
        block = linear.block(empty)
        if not (block.noise.size and np.isfinite(block.noise).all()):
            return False
        return bool(rightmost_roots(block.dragged())[0].real < 0)
    except (ComputationError, InputError):
        return True


def rival_sentence(rival: dict[str, float]) -> str:
    """What such a rival means for a long run."""
    place = ", ".join(f"{name} = {value:.4g}" for name, value in rival.items())
    return f"the state {place} attracts too, and the noise may carry the paths there after a time that no run reaches"
