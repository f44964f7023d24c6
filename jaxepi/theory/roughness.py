"""Where a model has no linearisation: a flow that jumps, or whose slope is infinite or differs on two sides.

Each rate, and its derivative along one fixed direction, is compared with those at nearby points, approached at two
distances. A difference that does not shrink on the way is a jump or a kink, and a slope that grows is infinite.
"""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxepi.engine.seeds import generator
from jaxepi.engine.structure.kinks import one_sided_jvp
from jaxepi.engine.values import Sets, Values
from jaxepi.theory.local import Local, scale_of

_APPROACHES = 3
"""The state is approached along this many random directions, and along the opposite of each."""
_ASIDE = 1e-9
"""An entry that is not zero moves by about this share: clear of rounding, and too little to change a smooth slope."""
_DEPTHS = (1e-50, 1e-100)
"""An entry that is zero moves by these shares of the state. What differs less at the second is only of higher order."""
_DECADES_APART = 3
"""Those entries differ by up to this many powers of ten, so that each is the larger of two along some approach."""
_SAME_SLOPE = 1e-5
"""Slopes agree within this share of themselves, which is well above what `_ASIDE` does to a smooth one."""
_NEGLIGIBLE_SLOPE = 1e-7
"""So do slopes that differ by less than this share of the steepest flow's."""
_FADING = 0.9
"""A difference vanishes in the limit if at the second depth it is below this share of that at the first."""


class Roughness(NamedTuple):
    """The scalars whose equations have no derivative at a state, and a sentence that says why."""

    rows: np.ndarray
    sentence: str


def roughness_at(local: Local, sets: Sets, t: np.ndarray | float, z: np.ndarray) -> list[Roughness | None]:
    """For each point, its Roughness, or None if the slopes around it are those of `Local.drift`."""
    if not local.system.kinked or not len(z) or not local.system.flows:
        return [None] * len(z)
    rng = generator(0)
    size = np.where(z != 0, np.abs(z), scale_of(z))
    # Nobody can be added to a group or a cell in which nobody lives.
    inhabited = np.logical_or(z[:, : local.size].reshape(len(z), -1, local.cells).any(axis=1), local.cells == 1)
    size *= inhabited[:, local.origin % local.cells]
    direction = size * rng.uniform(0.5, 1, z.shape[1])
    rate, slope = local.map(_rates_and_slopes, sets, t, z, direction)
    either_sign = ~local.infected[local.origin] & (not local.declared.nonnegative)
    jumps = np.zeros(rate.shape, bool)
    bends = ~np.isfinite(slope)
    steep = bends.copy()
    approaches = rng.uniform(-1, 1, (_APPROACHES, z.shape[1]))
    for approach in (*approaches, *-approaches):
        from_zero = size * 10 ** (_DECADES_APART * approach) * np.where(either_sign, np.sign(approach), 1)
        points = (np.where(z != 0, z + _ASIDE * size * approach, depth * from_zero) for depth in _DEPTHS)
        (near_rate, near), (nearer_rate, nearer) = (local.map(_rates_and_slopes, sets, t, p, direction) for p in points)
        floor = _NEGLIGIBLE_SLOPE * np.abs(np.nan_to_num(slope)).max(axis=(1, 2), keepdims=True)
        allowed = _SAME_SLOPE * (np.abs(slope) + np.abs(rate)) + floor
        differs = np.abs(nearer - slope) > np.maximum(allowed, _FADING * np.abs(near - slope))
        jumps |= np.abs(nearer_rate - rate) > np.maximum(allowed, _FADING * np.abs(near_rate - rate))
        steep |= differs & (_FADING * np.abs(nearer) > np.abs(near))
        bends |= differs
    by_flow = (part.any(axis=2) for part in (jumps, steep, bends))
    return [_described(local, *at_point) for at_point in zip(*by_flow, strict=True)]


def _rates_and_slopes(local: Local, values: Values, t: Array, z: Array, direction: Array) -> tuple[Array, Array]:
    """(flows, cells) Each rate, and its one-sided derivative along a direction."""
    return one_sided_jvp(functools.partial(local.rates, values, t), local.split(z), local.split(direction))


def _described(local: Local, jumps: np.ndarray, steep: np.ndarray, bends: np.ndarray) -> Roughness | None:
    rough = np.flatnonzero(jumps | bends)
    if not len(rough):
        return None
    routes = [local.system.flows[place].route for place in rough]
    ends = {end for route in routes for end in (route.source, route.target) if end is not None}
    first = rough[0]
    reason = "has different slopes on different sides of this state"
    if steep[first]:
        reason = "has an infinite slope at this state, as I^0.9 has at I = 0"
    elif jumps[first]:
        reason = "jumps at this state"
    names = ", ".join(local.declared.names[end] for end in sorted(ends))
    sentence = (
        f"The rate of {local.declared.flow_titles[first]} {reason}, so the equations of {names} have no "
        "derivative there. Whatever depends on them has no R0, root or exponent. `simulate` shows what happens."
    )
    return Roughness(np.isin(np.arange(local.size), local.entries(ends)), sentence)
