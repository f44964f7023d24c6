"""The random starts from which Newton's method searches for steady states. They are the same in every run."""

import numpy as np

from jaxepi.engine.values import Sets
from jaxepi.theory.conservation import Surface
from jaxepi.theory.local import EMPTY, Local, scale_of
from jaxepi.theory.newton import solve_steady

_DECADES_OF_A_GUESS = (-1.5, 2)
_DECADES_OF_A_COMPARTMENT = (-2.5, 0)
"""A guess is the population times a power of ten from the first range. Each compartment gets a further one from the
second, since the infected of an equilibrium are often few."""
_NEGATIVE_SHARE = 0.4
"""In every third guess this share of the compartments is negative, to find the equilibria outside the orthant too."""
_OTHER_SCALE = 3
"""If the sizes of the disease-free state and of the start differ by this factor, half the guesses take the former."""


def solve_from_many_starts(
    local: Local, sets: Sets, free: np.ndarray, surface: Surface, starts: int, healthy: np.ndarray
) -> np.ndarray:
    """(B, starts, n) Newton's results, from the start and from states 1e-4 to 100 times its size, some negative.

    Where the `healthy` state has another size, as when a population starts small, every second guess takes that.
    """
    factors = _factors(starts, len(local.declared.names))
    profiles = _profiles(local, surface, starts)
    guesses = (factors[None, :, :, None] * profiles[:, :, None, :]).reshape(len(sets), starts, local.size) * free
    ratio = np.where(healthy.any(axis=1, keepdims=True), scale_of(healthy) / scale_of(surface.start), 1)
    guesses[:, 1::2] *= np.where(np.abs(np.log(ratio)) > np.log(_OTHER_SCALE), ratio, 1)[..., None]
    guesses[:, 0] = surface.start
    owner = np.repeat(np.arange(len(sets)), starts)
    found = solve_steady(local, sets.take(owner), guesses.reshape(-1, local.size), free, surface.take(owner))
    return found.reshape(guesses.shape)


def _factors(starts: int, compartments: int) -> np.ndarray:
    """(starts, compartments) Each compartment of each guess, as a multiple of the population."""
    rng = np.random.default_rng(0)
    overall = rng.uniform(*_DECADES_OF_A_GUESS, (starts, 1))
    further = rng.uniform(*_DECADES_OF_A_COMPARTMENT, (starts, compartments))
    factors = 10 ** (overall + further * rng.random((starts, 1)))
    every_third = np.arange(starts)[:, None] % 3 == 2
    return factors * np.where(rng.random((starts, compartments)) < every_third * _NEGATIVE_SHARE, -1, 1)


def _profiles(local: Local, surface: Surface, starts: int) -> np.ndarray:
    """(B, starts, cells) The population of each guess, along the axis if there is one."""
    by_cell = len(surface.start), len(local.declared.names), local.cells
    # Over an axis, every guess has the profile of the whole initial population, or is flat if diffusion erases that.
    profile = np.abs(surface.start).reshape(by_cell).max(axis=1)
    profile = np.maximum(profile, local.declared.axis.diffuses * profile.max(axis=1, keepdims=True))
    profile = np.where(profile.any(axis=1, keepdims=True), profile, 1)
    # A cell that starts empty may have an equilibrium too, unless a conserved total keeps it empty.
    in_a_total = np.diagonal(surface.projector, axis1=1, axis2=2) > EMPTY
    kept = in_a_total.reshape(by_cell).any(axis=1)
    profiles = np.repeat(profile[:, None], starts, axis=1)
    profiles[:, 1::3] = np.where((profile > 0) | kept, profile, profile.max(axis=1, keepdims=True))[:, None]
    return profiles
