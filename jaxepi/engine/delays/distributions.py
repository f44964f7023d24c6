"""The distributions that a delay can have."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from jaxepi.engine.delays.gauss import Rules, gauss_rule, recurrence_of
from jaxepi.engine.values import Values

_NARROWEST = 1e-3
_WIDEST = 10.0
"""The standard deviation of a gamma or lognormal delay lies between these multiples of its mean."""
_SPAN = 2
"""Most of a delay lies within this many standard deviations above its mean."""
_SHARPEST = 0.75
"""A memory of n states follows a narrow distribution best at the rate of this times n, over the mean."""
_GAMMA_REACH_SDS = 9
_GAMMA_REACH_SCALES = 40
_GAMMA_REACH_POINTS = 16
"""A gamma rule of this many nodes ends so many standard deviations, and so many times mean / shape, beyond the mean."""
_CONTOUR = (-8, 8, 129)
"""The ends and the number of the trapezoidal nodes of a lognormal's transform, in standard deviations of its log."""
_LOGNORMAL_RATE = 1.6
_LOGNORMAL_RATE_POWER = -1.4
"""A memory follows a lognormal delay best at that rate times (sd / mean) to this power, over the mean."""
_LOWEST_CUT = 6
_HIGHEST_CUT = 3.1
_CUT_A_DOUBLING = 0.44
"""In standard deviations of its log, a lognormal is cut at −`_LOWEST_CUT`, and at `_HIGHEST_CUT` plus this for each
doubling of the nodes."""


class Rule(NamedTuple):
    """The nodes of a quadrature rule, and their weights, which sum to 1."""

    lags: Any
    weights: Any


@dataclass(frozen=True)
class Distribution(ABC):
    """The distribution of a delay.

    Attributes:
        numbers: `values ->` its numbers, in the order of `arguments`.
        points: The nodes of its rule.
    """

    numbers: Callable[[Values], Sequence[Any]]
    points: int

    arguments: ClassVar[tuple[str, str]]

    @abstractmethod
    def rule(self, values: Values) -> Rule:
        """Its quadrature rule. On the host that compiles nothing."""

    @abstractmethod
    def span(self, values: Values) -> Any:
        """How far back most of it lies."""

    @abstractmethod
    def objection(self, values: Values) -> str | None:
        """Why its finite numbers make no distribution, if they do not."""


class Tabulated(Distribution):
    """Some times, each with a weight. The weights are divided by their sum."""

    arguments = ("times", "weights")

    def rule(self, values: Values) -> Rule:
        times, weights = (_library(given).asarray(given, float) for given in self.numbers(values))
        return Rule(times, weights / weights.sum())

    def span(self, values: Values) -> Any:
        return self.rule(values).lags.max()

    def objection(self, values: Values) -> str | None:
        times, weights = (np.array(given, float) for given in self.numbers(values))
        if times.min() < 0:
            return f"times must be zero or more, and one is {times.min():g}"
        if weights.min() < 0:
            return f"weights cannot be negative, and one is {weights.min():g}"
        return None if weights.any() else "weights cannot all be zero"


class Density(Distribution):
    """A distribution with a density. The loops follow it with a `Memory`, and the theory with its Gauss rule."""

    @abstractmethod
    def transform(self, frequencies: Array, values: Values) -> Array:
        """The mean of exp(−i ω delay), for each ω above zero."""

    @abstractmethod
    def rate(self, order: int, values: Values) -> Array:
        """The rate at which a memory of `order` states follows it best."""

    def longest(self, values: Values) -> Any:
        """The longest delay that has any weight."""
        return self.rule(values).lags[-1]


class Gamma(Density):
    """With a whole shape n, it is the time through a chain of n compartments."""

    arguments = ("mean", "shape")

    def rule(self, values: Values) -> Rule:
        mean, shape = numbers = self.numbers(values)
        library = _library(numbers)
        nodes, weights = _laguerre_rules(self.points).at(shape**-0.5, library)
        # The last nodes have weights below 1e-16, and would only make the history longer.
        reach = (
            1
            + (_GAMMA_REACH_SDS * shape**0.5 + _GAMMA_REACH_SCALES)
            * math.sqrt(self.points / _GAMMA_REACH_POINTS)
            / shape
        )
        return Rule(mean * library.minimum(nodes, reach), weights)

    def span(self, values: Values) -> Any:
        mean, shape = self.numbers(values)
        return mean * (1 + _SPAN * shape**-0.5)

    def transform(self, frequencies: Array, values: Values) -> Array:
        mean, shape = self.numbers(values)
        x = frequencies * mean / shape
        return jnp.exp(-shape * (jnp.log1p(x**2) / 2 + 1j * jnp.arctan(x)))

    def rate(self, order: int, values: Values) -> Array:
        """With a whole shape up to the order, that of the chain. The memory is then exact."""
        mean, shape = self.numbers(values)
        return jnp.minimum(jnp.maximum(shape, shape**0.5), order) / mean

    def objection(self, values: Values) -> str | None:
        mean, shape = map(float, self.numbers(values))
        if mean <= 0:
            return f"mean must be above zero, not {mean:g}"
        if not _WIDEST**-2 <= shape <= _NARROWEST**-2:
            return f"shape must lie between {_WIDEST**-2:g} and {_NARROWEST**-2:g}, not {shape:g}"
        return None


class Lognormal(Density):
    """Its numbers are the mean and the standard deviation of the delay itself, and not of its logarithm."""

    arguments = ("mean", "sd")

    def rule(self, values: Values) -> Rule:
        mean, sd = numbers = self.numbers(values)
        nodes, weights = _lognormal_rules(self.points).at(sd / mean, _library(numbers))
        return Rule(mean * nodes, weights)

    def span(self, values: Values) -> Any:
        mean, sd = self.numbers(values)
        return mean + _SPAN * sd

    def transform(self, frequencies: Array, values: Values) -> Array:
        """By the trapezoidal rule in the normal number, moved off the real line to where the waves are damped."""
        mean, sd = self.numbers(values)
        width = jnp.sqrt(jnp.log1p((sd / mean) ** 2))
        z = np.linspace(*_CONTOUR)[:, None] - 1j * jnp.minimum(math.pi / 2 / width, 2)
        density = jnp.exp(-(z**2) / 2)
        return (density * jnp.exp(-1j * frequencies * mean * jnp.exp(width * z - width**2 / 2))).sum(0) / density.sum()

    def rate(self, order: int, values: Values) -> Array:
        """The power law is fitted to the best rates for an sd from 0.4 to 2 times the mean."""
        mean, sd = self.numbers(values)
        return jnp.minimum(_LOGNORMAL_RATE * (sd / mean) ** _LOGNORMAL_RATE_POWER, _SHARPEST * order) / mean

    def objection(self, values: Values) -> str | None:
        mean, sd = map(float, self.numbers(values))
        if mean <= 0:
            return f"mean must be above zero, not {mean:g}"
        if not _NARROWEST <= sd / mean <= _WIDEST:
            return f"sd must lie between {_NARROWEST:g} and {_WIDEST:g} times the mean, not at {sd:g}"
        return None


class Uniform(Density):
    """Every delay between two ends is as likely. The loops read it best as a fixed delay and one from zero on."""

    arguments = ("low", "high")

    def rule(self, values: Values) -> Rule:
        low, high = self.numbers(values)
        nodes, weights = legendre.leggauss(self.points)
        return Rule(low + (high - low) * (nodes + 1) / 2, weights / 2)

    def span(self, values: Values) -> Any:
        return self.numbers(values)[1]

    def longest(self, values: Values) -> Any:
        return self.span(values)

    def transform(self, frequencies: Array, values: Values) -> Array:
        low, high = self.numbers(values)
        return jnp.exp(-0.5j * frequencies * (low + high)) * jnp.sinc(frequencies * (high - low) / (2 * math.pi))

    def rate(self, order: int, values: Values) -> Array:
        """The memory then reaches twice as far back as the delay."""
        return jnp.asarray(order / self.span(values))

    def objection(self, values: Values) -> str | None:
        low, high = map(float, self.numbers(values))
        if low < 0:
            return f"low must be zero or more, not {low:g}"
        return None if high > low else f"high must lie above low, and they are {high:g} and {low:g}"


DISTRIBUTIONS: dict[str, type[Distribution]] = {
    "gamma": Gamma,
    "lognormal": Lognormal,
    "uniform": Uniform,
    "table": Tabulated,
}


def _library(numbers: Any) -> Any:
    return jnp if any(isinstance(number, jax.Array) for number in jax.tree.leaves(numbers)) else np


@functools.cache
def _laguerre_rules(points: int) -> Rules:
    """For a gamma distribution with the mean 1, by its standard deviation."""

    def rule(sd: float) -> tuple[np.ndarray, np.ndarray]:
        shape = sd**-2
        degree = np.arange(points)
        nodes, weights = gauss_rule((2.0 * degree, np.sqrt(degree * (degree + shape - 1))[1:]))
        return 1 + nodes / shape, weights

    return Rules.of(rule, _NARROWEST, _WIDEST)


@functools.cache
def _lognormal_rules(points: int) -> Rules:
    """For a lognormal distribution with the mean 1, by its standard deviation.

    Gauss's rule for the whole of it puts most nodes far out in the tail. So the tail is cut, at a mass of 6e-7 for 16
    nodes and a tenth of that for twice as many, and the rule is that of the delay's square root.
    """
    last = _HIGHEST_CUT + _CUT_A_DOUBLING * math.log2(points)
    x, masses = legendre.leggauss(4 * points)
    z = (x + 1) / 2 * (last + _LOWEST_CUT) - _LOWEST_CUT

    def rule(sd: float) -> tuple[np.ndarray, np.ndarray]:
        width = math.sqrt(math.log1p(sd**2))
        nodes, weights = gauss_rule(recurrence_of(np.expm1(width * z / 2), masses * np.exp(-(z**2) / 2), points))
        return (1 + nodes) ** 2 * math.exp(-(width**2) / 2), weights

    return Rules.of(rule, _NARROWEST, _WIDEST)
