"""A model's environments and random pulses, as drivers for the engine, and the checks on their numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxepi.engine.drivers.environment import Environment
from jaxepi.engine.drivers.ornstein_uhlenbeck import Coefficients, OrnsteinUhlenbeck
from jaxepi.engine.drivers.poisson import PoissonClock
from jaxepi.engine.drivers.regime import Regime, has_one_fate
from jaxepi.engine.laws import SIZES, Size
from jaxepi.engine.values import Values
from jaxepi.errors import InputError, choose, finite, located, positive
from jaxepi.model.declaration import Declaration
from jaxepi.model.formulas import Scope, tree_of
from jaxepi.model.parts import OU, Markov

_SAME_NUMBER = 1e-9
"""Two numbers that should be the same may differ by this share."""


@dataclass(frozen=True)
class Chances:
    """The sources of chance beside the Brownian motions.

    Attributes:
        environments: Each environment, by its name in the model.
        clocks: For each pulse that fires at random, its clock. Some pulses share one.
    """

    environments: dict[str, Environment]
    clocks: dict[str, PoissonClock]

    @staticmethod
    def of(declared: Declaration) -> "Chances":
        """Those of a declaration."""
        environments = {name: _environment(declared, name, given) for name, given in declared.environment.items()}
        clocks: dict[str, PoissonClock] = {}
        for title, pulses in declared.clocks.items():
            rate = next(declared.shocks[name].rate for name in pulses if declared.shocks[name].rate is not None)
            size = next(filter(None, (_size(declared, name) for name in pulses)), None)
            clocks |= dict.fromkeys(pulses, PoissonClock(name=title, rate=declared.settled(rate), size=size))
        return Chances(environments, clocks)

    @property
    def drivers(self) -> tuple[Environment | PoissonClock, ...]:
        """Each of them, once."""
        return *self.environments.values(), *dict.fromkeys(self.clocks.values())

    def numbers(self, values: Values) -> list[object]:
        """All that decides their laws."""
        found: list[object] = [
            driver.rates(values) if isinstance(driver, Regime) else driver.coefficients(values)
            for driver in self.environments.values()
            if isinstance(driver, Regime | OrnsteinUhlenbeck)
        ]
        return found + [
            (clock.rate(values), clock.size and clock.size.numbers(values)) for clock in self.clocks.values()
        ]


def _environment(declared: Declaration, name: str, given: Markov | OU) -> Environment:
    if isinstance(given, Markov):
        return Regime(name=name, rates=declared.settled(given.rates), first=given.start)
    numbers = declared.settled([given.mean, given.reversion, given.noise, given.start])
    return OrnsteinUhlenbeck(name=name, coefficients=lambda values: Coefficients(*numbers(values)))


def _size(declared: Declaration, pulse: str) -> Size | None:
    text = declared.shocks[pulse].size
    if text is None:
        return None
    with located(f"pulse {pulse!r}: size"):
        tree = tree_of(text)
        if tree.kind != "call":
            raise InputError(f'it must be a distribution, such as "uniform(-0.4, 0.1)", not {text!r}')
        kind = SIZES[choose("distribution", tree.text, SIZES)]
        if kind.arguments is not None and len(tree.parts) != len(kind.arguments):
            raise InputError(f"write it as {tree.text}({', '.join(kind.arguments)})")
        scope = Scope((), declared.parameters, declared.axis)
        return kind(declared.settled([scope.setting(part) for part in tree.parts]))


def check_chances(declared: Declaration, chances: Chances, values: Values) -> None:
    """Refuses numbers that make no chain, process, clock or distribution."""
    for name, driver in chances.environments.items():
        with located(f"environment {name!r}"):
            if isinstance(driver, Regime):
                _check_rates(driver.rates(values), driver.first)
            elif isinstance(driver, OrnsteinUhlenbeck):
                _check_coefficients(driver.coefficients(values))
    for name, clock in chances.clocks.items():
        with located(f"pulse {name!r}"):
            _check_clock(declared, name, clock, values)


def _check_rates(rates: object, first: int | None) -> None:
    rows = [_listed(row) for row in _listed(rates) or ()]
    if not rows or any(row is None or len(row) != len(rows) for row in rows):
        raise InputError('rates must be a square matrix, with a row for each regime, such as [[0, "q12"], ["q21", 0]]')
    matrix = np.array([[finite("each entry of rates", entry) for entry in row or ()] for row in rows])
    between = matrix - np.diag(np.diag(matrix))
    for origin, target in np.argwhere(between < 0):
        raise InputError(
            f"rates cannot be negative, and that from regime {origin} to {target} is {matrix[origin, target]:g}"
        )
    for origin, (diagonal, leaving) in enumerate(zip(np.diag(matrix), between.sum(axis=1), strict=True)):
        if diagonal and abs(diagonal + leaving) > _SAME_NUMBER * leaving:
            raise InputError(
                f"rates has {diagonal:g} from regime {origin} to itself. Write 0 there, or minus the sum of the "
                "row's other rates. The entries are rates, and not the probabilities of a step"
            )
    if first is not None and first >= len(matrix):
        raise InputError(f"start must be a regime from 0 to {len(matrix) - 1}, not {first}")
    if first is None and not has_one_fate(matrix, None):
        raise InputError("with these rates some regimes never lead to each other, so it needs a start")


def _listed(given: Any) -> list[object] | None:
    return list(given) if isinstance(given, list | tuple) or np.ndim(given) else None


def _check_coefficients(given: Coefficients) -> None:
    finite("mean", given.mean)
    positive("reversion", float(finite("reversion", given.reversion)))
    if finite("noise", given.noise) < 0:
        raise InputError(f"noise must be zero or more, not {float(given.noise):g}")
    if given.start is not None:
        finite("start", given.start)


def _check_clock(declared: Declaration, name: str, clock: PoissonClock, values: Values) -> None:
    """The pulse's own rate and size, which must be those of its clock."""
    given = declared.shocks[name].rate
    if given is not None:
        if (rate := finite("rate", declared.settled(given)(values))) < 0:
            raise InputError(f"rate must be zero or more, not {rate:g}")
        if not _same([rate], [clock.rate(values)]):
            raise InputError(f"its rate is {rate:g}, and another pulse of {clock.name} has {clock.rate(values):g}")
    if (size := _size(declared, name)) is not None:
        numbers = [finite("each number of size", number) for number in size.numbers(values)]
        if objection := size.objection(*numbers):
            raise InputError(f"size is no distribution, since {objection}")
        if type(size) is not type(clock.size) or not _same(numbers, clock.size.numbers(values)):
            raise InputError(f"its size differs from that of another pulse of {clock.name}, and they must share one")


def _same(numbers: Sequence[float], others: Sequence[ArrayLike]) -> bool:
    return len(numbers) == len(others) and np.allclose(numbers, np.asarray(others), rtol=_SAME_NUMBER, atol=0)
