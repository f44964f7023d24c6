"""What chance does at some states: whether it vanishes there, and whether it has a derivative.

If it vanishes, an equilibrium without noise is one with noise too. If it has no derivative, as a square root has none
at zero, there is no linearisation and so no exponent.
"""

from typing import NamedTuple

import numpy as np

from jaxepi.engine.seeds import generator
from jaxepi.engine.values import Sets
from jaxepi.theory.environments import in_typical_states
from jaxepi.theory.linear import Linear
from jaxepi.theory.local import Local, scale_of
from jaxepi.theory.pointwise import Shocks

_ROUNDING = 1e-10
"""A change below this share of the terms that make it is none."""
_MIXTURES = 2
"""This many random mixtures of a clock's jumps have the links and the conserved totals of all of them."""
_LEAST_SIZE = 1e-3
"""A state counts as having at least this share of the start's size, so that an empty one can be nudged."""
_NUDGES = (1e-5, 1e-9)
"""The difference quotient of the noise is taken over these two shares of the state's size."""
_STEEPENING = 1.3
"""Between them that of x^a grows 10^(4 − 4a) times, so this factor finds every power up to 0.97."""
_QUOTIENT_ROUNDING = 1e-5
"""Rounding may add this share of the noise itself to the quotient over the smaller nudge."""


class Inspected(NamedTuple):
    """The linearisation at one state, and what chance does there.

    Attributes:
        linears: Itô's linearisation with the environments at their mean effect, and then in their typical states.
        jumps: Matrices that act as the linearised random pulses do.
        moves: Whether chance moves the state.
        obstacle: Why no exponent exists, if none does.
    """

    linears: list[Linear]
    jumps: list[np.ndarray]
    moves: bool = False
    obstacle: str | None = None


class _Pushes(NamedTuple):
    """(B, pushes, n) What each Brownian motion and each firing changes, and the sum of the sizes of its slopes."""

    value: np.ndarray
    slope: np.ndarray


def inspect(local: Local, sets: Sets, t: np.ndarray | float, z: np.ndarray, endemic: bool) -> list[Inspected]:
    """Looks at the points z. Unless they are `endemic`, chance must leave the infected at zero."""
    if not local.equations.random:
        return [Inspected([linear], []) for linear in local.linears(sets, t, z)]
    noise = local.noise(sets, t, z)
    found = [Inspected([linear], []) for linear in local.linears_from(sets, noise.jacobian, noise.drift)]
    size = np.maximum(scale_of(z), _LEAST_SIZE * scale_of(local.start(sets)))
    frozen, number = in_typical_states(local.equations.system(), sets)
    times, points, size = (np.repeat(part, number, axis=0) for part in (np.broadcast_to(t, len(z)), z, size))
    noise = noise if frozen is sets else local.noise(frozen, times, points)
    shocks = local.shocks(frozen, times, points)
    slopes = [np.abs(source.jacobian).sum(axis=3) for source in (noise, shocks)]
    pushes = _Pushes(_changes(noise.value, shocks), np.hstack(slopes))
    moves = (np.abs(pushes.value) > _ROUNDING * np.nan_to_num(pushes.slope, posinf=0) * size[..., None]).any(axis=1)
    if frozen is not sets:
        mean = local.drift(sets, t, z)
        held = local.drift(frozen, times, points)
        moves |= np.abs(held.value - mean.value.repeat(number, axis=0)) > _ROUNDING * held.gross
        for place, linear in enumerate(local.linears_from(frozen, noise.jacobian, noise.drift)):
            found[place // number].linears.append(linear)
    if local.firings:
        weights = generator(0).uniform(0.5, 1, (_MIXTURES, shocks.rates.shape[1])) * (shocks.rates > 0)[:, None]
        for place, mixtures in enumerate(np.einsum("bkm,bmij->bkij", weights, shocks.jacobian)):
            found[place // number].jumps.extend(mixtures)
    watched = local.infected if local.infected.any() and not endemic else np.ones(local.size, bool)
    nudge = local.steady(watched * np.linspace(1, 2, local.size)) * size
    rough = _rough(local, frozen, times, points, pushes, nudge) & watched & ~moves
    moves, rough = (part.reshape(len(z), number, -1).any(axis=1) for part in (moves, rough))
    seeded = moves & local.infected & (not endemic)
    return [
        seen._replace(moves=bool(moves[row].any()), obstacle=_obstacle(local, rough[row], seeded[row]))
        for row, seen in enumerate(found)
    ]


def _changes(amplitudes: np.ndarray, shocks: Shocks[np.ndarray]) -> np.ndarray:
    return np.hstack([amplitudes, shocks.value * (shocks.rates > 0)[..., None]])


def _rough(local: Local, sets: Sets, t: np.ndarray, z: np.ndarray, at_z: _Pushes, nudge: np.ndarray) -> np.ndarray:
    """The scalars on which the noise has no derivative: its difference quotient grows as the nudge shrinks."""

    def quotient(share: float) -> np.ndarray:
        at = sets, t, z + share * nudge
        return np.abs(_changes(local.amplitudes(*at), local.shocks(*at)) - at_z.value) / share

    near, nearer = map(quotient, _NUDGES)
    smooth = (nearer <= _STEEPENING * near + _QUOTIENT_ROUNDING * np.abs(at_z.value)) & np.isfinite(at_z.slope)
    return ~smooth.all(axis=1)


def _obstacle(local: Local, rough: np.ndarray, seeded: np.ndarray) -> str | None:
    names = local.declared.names
    if rough.any():
        return (
            f"No exponent exists: the noise on {names[rough.argmax() // local.cells]} has no derivative at this state, "
            "as with a square root. Such paths can reach zero in finite time; ask for the probability of extinction "
            "with --extinction LEVEL, or count whole people with --individuals."
        )
    if seeded.any():
        return (
            f"No exponent exists: the noise on {names[seeded.argmax() // local.cells]} does not vanish without "
            "infection, so no solution stays free of it. Try --at trajectory."
        )
    return None
