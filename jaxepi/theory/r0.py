"""R0 for any kind of forcing, and its elasticities."""

import contextlib

import numpy as np

from jaxepi.errors import ComputationError
from jaxepi.model.sets import Sets
from jaxepi.model.system import Values
from jaxepi.progress import track
from jaxepi.theory.equilibria import disease_free
from jaxepi.theory.forcing import forcing_of
from jaxepi.theory.local import Local
from jaxepi.theory.periodic import periodic_orbit
from jaxepi.theory.reproduction import reproduction_numbers

_NUDGE = 1e-4


def r0_of(local: Local, sets: Sets, near: float | None = None) -> np.ndarray:
    """R0 for each set, or NaN. It is the periodic R0 under periodic forcing, and that of t = 0 under any other."""
    numbers, constant = np.full(len(sets), np.nan), np.ones(len(sets), bool)
    if not local.declared.new_infections:
        return numbers
    for index in track(range(len(sets)), "R0") if local.declared.pulses or local.equations.structure.timed else ():
        one = sets.take([index])
        if (period := forcing_of(local, one).period) is not None:
            constant[index] = False
            with contextlib.suppress(ComputationError):
                orbit = periodic_orbit(local, one, period)
                numbers[index] = orbit.reproduction_number(np.flatnonzero(local.infected), near)
    if constant.any():
        numbers[constant] = reproduction_numbers(local, sets.take(constant), disease_free(local, sets.take(constant)))
    return numbers


def elasticities(local: Local, values: Values, r0: float) -> dict[str, float]:
    """d log R0 / d log p for each parameter, by central differences. An array is scaled as a whole."""
    names = local.declared.parameters
    if not names or not r0 > 0:
        return {}
    factors = np.exp(_NUDGE * np.kron(np.eye(len(names)), [1, -1]))
    varied = {name: np.multiply.outer(row, values[name]) for name, row in zip(names, factors, strict=True)}
    up, down = np.log(r0_of(local, Sets.of(values, varied), r0)).reshape(-1, 2).T
    return dict(zip(names, np.round((up - down) / (2 * _NUDGE), 7) + 0.0, strict=True))
