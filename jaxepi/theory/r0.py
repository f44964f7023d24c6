"""R0 for any kind of forcing, and its elasticities."""

import contextlib

import numpy as np

from jaxepi.engine.values import Sets, Values
from jaxepi.errors import ComputationError
from jaxepi.progress import track
from jaxepi.theory.equilibria import disease_free
from jaxepi.theory.floquet import infection_multiplier, reproduction_number
from jaxepi.theory.forcing import forcing_of
from jaxepi.theory.local import Local
from jaxepi.theory.periodic import is_reached, nearby_orbit, periodic_orbit
from jaxepi.theory.reproduction import reproduction_numbers
from jaxepi.theory.roots import rightmost_roots

_NUDGE = 1e-4
"""The step of the central differences, in log p. Their error is about its square."""
_DECIMALS = 7
"""An elasticity is rounded to the decimals that this leaves."""


def r0_of(local: Local, sets: Sets, *, close: bool = False) -> np.ndarray:
    """R0 for each set, or NaN. It is the periodic R0 under periodic forcing, and that of t = 0 under any other.

    If the sets are `close` to the first, as for a derivative, their orbits start from its orbit.
    """
    numbers = np.full(len(sets), np.nan)
    constant = np.ones(len(sets), bool)
    if not local.declared.new_infections:
        return numbers
    local.check_size()
    first = None
    for index in track(range(len(sets)), "R0") if local.declared.pulses or local.system.timed else ():
        one = sets.take([index])
        if (period := forcing_of(local, one).period) is None:
            continue
        constant[index] = False
        with contextlib.suppress(ComputationError):
            if close and first is not None:
                numbers[index] = reproduction_number(nearby_orbit(first, one, period), local.infected, numbers[0])
            elif is_reached(orbit := periodic_orbit(local, one, period)):
                orbit = infection_multiplier(orbit, local.infected).orbit
                numbers[index] = reproduction_number(orbit, local.infected)
                first = orbit if index == 0 and numbers[0] > 0 else first
    if constant.any():
        numbers[constant] = reproduction_numbers(local, sets.take(constant), disease_free(local, sets.take(constant)))
    return numbers


def growth_rates(local: Local, sets: Sets) -> np.ndarray:
    """For each set, the rate at which a small infection grows without noise, or NaN. It is taken where R0 is."""
    infected = np.flatnonzero(local.infected)
    rates = np.full(len(sets), np.nan)
    for row, point in enumerate(disease_free(local, sets)):
        one = sets.take([row])
        with contextlib.suppress(ComputationError):
            if (period := forcing_of(local, one).period) is not None:
                if is_reached(orbit := periodic_orbit(local, one, period)):
                    rates[row] = infection_multiplier(orbit, local.infected).log / period
            elif point is not None and point.has_slopes(infected):
                rates[row] = rightmost_roots(point.linear.block(infected))[0].real
    return rates


def elasticities(local: Local, values: Values, r0: float) -> dict[str, float]:
    """d log R0 / d log p for each parameter, by central differences. An array is scaled as a whole."""
    names = local.declared.parameters
    if not names or not r0 > 0:
        return {}
    factors = np.exp(_NUDGE * np.kron(np.eye(len(names)), [1, -1]))
    varied = {name: np.multiply.outer(row, values[name]) for name, row in zip(names, factors, strict=True)}
    up, down = np.log(r0_of(local, Sets.of(values, varied), close=True)).reshape(-1, 2).T
    # Adding zero turns −0 into 0.
    return dict(zip(names, np.round((up - down) / (2 * _NUDGE), _DECIMALS) + 0.0, strict=True))
