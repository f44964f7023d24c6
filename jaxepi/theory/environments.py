"""The states of a model's environments, as the theory visits them: a few typical ones, or a grid with its generator."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.engine.drivers.environment import Environment, key_of
from jaxepi.engine.drivers.ornstein_uhlenbeck import OrnsteinUhlenbeck
from jaxepi.engine.drivers.poisson import PoissonClock
from jaxepi.engine.drivers.regime import Regime, generator_of, long_run_shares, reachable
from jaxepi.engine.system import System
from jaxepi.engine.values import Sets, Values

_TYPICAL = np.array([-2.5, 0.3, 2.5])
"""Where an Ornstein-Uhlenbeck process is looked at, in standard deviations. No symmetry hides a term from all three."""
_NO_RATE = 1e-12
"""An eigenvalue below this share of the largest is the zero of a stationary law."""


class Grid(NamedTuple):
    """Joint states of some environments.

    Attributes:
        columns: For each environment, by its key in the values, what it is in each state.
        generator: It gives the growth of E exp(∫ r dt) as the rightmost eigenvalue of its sum with diag(r).
    """

    columns: dict[str, np.ndarray]
    generator: np.ndarray


class Tempo(NamedTuple):
    """How often the environments change and the clocks fire.

    Attributes:
        changes: The fastest rate at which an environment changes.
        firings: The rate of the fastest clock.
        forgetting: The longest time that an environment takes to forget its state.
        rarest: The rate of the rarest event: a firing, or the entry into a regime.
    """

    changes: float = 0.0
    firings: float = 0.0
    forgetting: float = 0.0
    rarest: float = math.inf


def environments_of(system: System) -> list[Environment]:
    """The environments among a system's drivers."""
    return [driver for driver in system.chances if isinstance(driver, Environment)]


def regimes_of(regime: Regime, values: Values) -> tuple[np.ndarray, np.ndarray]:
    """The regimes that a path can be in, and the chain's generator on them."""
    rates = np.array(regime.rates(values), float)
    states = np.flatnonzero(reachable(rates, regime.first))
    return states, generator_of(rates)[np.ix_(states, states)]


def typical_states(system: System, values: Values) -> dict[str, np.ndarray]:
    """Every combination of a few values of each environment. Their number does not depend on the values."""

    def typical(environment: Environment) -> np.ndarray:
        if isinstance(environment, Regime):
            return np.resize(regimes_of(environment, values)[0], len(environment.rates(values)))
        assert isinstance(environment, OrnsteinUhlenbeck)
        given = environment.coefficients(values)
        return float(given.mean) + float(given.sd) * _TYPICAL

    return _combined({key_of(environment.name): typical(environment) for environment in environments_of(system)})


def in_typical_states(system: System, sets: Sets) -> tuple[Sets, int]:
    """Each set in each of the typical states, and the number of those."""
    if not environments_of(system) or not len(sets):
        return sets, 1
    rows, inverse = np.unique(sets.rows, axis=0, return_inverse=True)
    distinct = Sets(sets.columns, rows)
    each = [Sets.of(values, typical_states(system, values)) for values in map(distinct.values, range(len(rows)))]
    return Sets.joined([each[row] for row in inverse.ravel()]), len(each[0])


def grid_of(environments: Sequence[Environment], values: Values, points: int, shifts: Mapping[str, float]) -> Grid:
    """The joint states of independent environments, whose generator is the Kronecker sum of theirs.

    An Ornstein-Uhlenbeck process gets this many `points`, centred `shifts[name]` standard deviations from its mean.
    """
    columns = {}
    generator = np.zeros((1, 1))
    for environment in environments:
        if isinstance(environment, OrnsteinUhlenbeck):
            columns[key_of(environment.name)], part = _hermite_grid(
                environment, values, points, shifts.get(environment.name, 0)
            )
        else:
            assert isinstance(environment, Regime)
            columns[key_of(environment.name)], part = regimes_of(environment, values)
        generator = np.kron(generator, np.eye(len(part))) + np.kron(np.eye(len(generator)), part)
    return Grid(_combined(columns), generator)


def _hermite_grid(
    process: OrnsteinUhlenbeck, values: Values, points: int, shift: float
) -> tuple[np.ndarray, np.ndarray]:
    """The values and the generator of an Ornstein-Uhlenbeck process, on Gauss-Hermite nodes.

    The generator is diagonal in the Hermite polynomials, of which number k fades at k times the rate of reversion.
    Moving the mean by `shift` adds a diagonal term, by Girsanov's theorem.
    """
    given = process.coefficients(values)
    nodes, vectors = _hermite(points)
    generator = -(vectors.T * np.arange(points)) @ vectors - np.diag(shift * nodes / 2 + shift**2 / 4)
    return float(given.mean) + float(given.sd) * (nodes + shift), float(given.reversion) * generator


@functools.cache
def _hermite(points: int) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss-Hermite nodes and the polynomials' weighted values there, by the method of Golub and Welsch."""
    return np.linalg.eigh(np.diag(np.sqrt(np.arange(1, points)), -1))


def _combined(columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return dict(zip(columns, map(np.ravel, np.meshgrid(*columns.values(), indexing="ij")), strict=True))


def tempo_of(system: System, values: Values) -> Tempo:
    """The Tempo for one set of values."""
    changes = [0.0]
    fading = [math.inf]
    events = []
    for environment in environments_of(system):
        if isinstance(environment, OrnsteinUhlenbeck):
            changes.append(float(environment.coefficients(values).reversion))
            fading.append(changes[-1])
        elif isinstance(environment, Regime):
            generator = regimes_of(environment, values)[1]
            changes.append(-np.diag(generator).min())
            roots = -np.linalg.eigvals(generator).real
            fading += list(roots[roots > _NO_RATE * changes[-1]])
            events += list(-np.diag(generator) * long_run_shares(generator, None))
    firings = [float(clock.tilted_rate(values)) for clock in system.chances if isinstance(clock, PoissonClock)]
    fastest = max(changes + firings)
    rarest = min((rate for rate in events + firings if rate > _NO_RATE * fastest), default=math.inf)
    return Tempo(float(max(changes)), max(firings, default=0.0), float(1 / min(fading)), float(rarest))
