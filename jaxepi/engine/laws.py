"""The distributions of a pulse's size and of an environment, and means over them."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxepi.engine.arrays import polynomial_at
from jaxepi.engine.values import Values

AFFINE, SMOOTH, ROUGH = 1, 40, 1024
"""The nodes of a mean, for a function that is affine in the random number, smooth in it, or has a kink or a jump.

The first mean is exact, and the second good to about 1e-10 for exponentials and powers. The third is off by at most
0.3% of a jump, and by 1e-5 of what a kink changes over one standard deviation.
"""
_REACH = 8
"""The nodes cover this many standard deviations of a normal number."""
_WRITTEN_OUT = 8
"""A mean over up to this many nodes is a plain sum, in which the structure of each term can still be read."""
_INSIDE = 2.0**-24
"""A uniform number in single precision is held this far from 0 and 1, where a quantile may be infinite."""

Nodes = tuple[Array, Array]
"""Values of a random number, and their probabilities."""

_SERIES_GRID = (0.001, 5.4, 400)
"""The normal quantile is fitted from the first z to the second, which lies beyond `_INSIDE`, at so many points."""
_SERIES_DEGREE = 10


class Law(ABC):
    """The distribution of one random number."""

    @abstractmethod
    def nodes(self, values: Values, points: int) -> Nodes:
        """A quadrature rule with about this many nodes. A law with finitely many values may give them all."""


@dataclass(frozen=True)
class Size(Law):
    """A family of distributions, whose `numbers` are functions of the values."""

    numbers: Callable[[Values], Sequence[ArrayLike]]
    arguments: ClassVar[tuple[str, ...] | None]
    """What its numbers are called, or None if it takes any number of them."""

    @abstractmethod
    def quantile(self, share: Array, values: Values) -> Array:
        """The value below which this share of the distribution lies."""

    def objection(self, *numbers: float) -> str | None:
        """Why these numbers make no distribution, if they do not."""
        return None


class _Scaled(Size):
    """location + scale · X. The rule is the midpoint rule in the normal number that has the same quantile as X."""

    mean: ClassVar[float]

    def nodes(self, values: Values, points: int) -> Nodes:
        z, weights = normal_grid(points)
        location, scale = self.placed(*map(jnp.asarray, self.numbers(values)))
        standard = np.full(1, self.mean) if points == AFFINE else self.of_normal(z)
        return jnp.add(location, scale * standard), jnp.asarray(weights)

    def quantile(self, share: Array, values: Values) -> Array:
        location, scale = self.placed(*map(jnp.asarray, self.numbers(values)))
        standard = self.of_uniform(jnp.clip(share.astype(jnp.float32), _INSIDE, 1 - _INSIDE))
        return jnp.asarray(location, jnp.float32) + scale.astype(jnp.float32) * standard

    @abstractmethod
    def placed(self, *numbers: Array) -> tuple[ArrayLike, Array]:
        """The location and the scale."""

    @abstractmethod
    def of_normal(self, z: np.ndarray) -> np.ndarray:
        """X at the quantile of a standard normal."""

    @abstractmethod
    def of_uniform(self, share: Array) -> Array:
        """X at a quantile."""


class Uniform(_Scaled):
    """Every value between two ends is as likely."""

    arguments = ("low", "high")
    mean = 0.5

    def placed(self, *numbers: Array) -> tuple[ArrayLike, Array]:
        low, high = numbers
        return low, high - low

    def of_normal(self, z: np.ndarray) -> np.ndarray:
        return _share_above(-z)

    def of_uniform(self, share: Array) -> Array:
        return share

    def objection(self, *numbers: float) -> str | None:
        return "its low end lies above its high end" if numbers[0] > numbers[1] else None


class Normal(_Scaled):
    """Gauss's distribution."""

    arguments = ("mean", "sd")
    mean = 0.0

    def placed(self, *numbers: Array) -> tuple[ArrayLike, Array]:
        return numbers[0], numbers[1]

    def of_normal(self, z: np.ndarray) -> np.ndarray:
        return z

    def of_uniform(self, share: Array) -> Array:
        depth = jnp.sqrt(-jnp.log(4 * share * (1 - share)))
        return (2 * share - 1) * polynomial_at(_normal_series()[::-1], depth - 2)

    def objection(self, *numbers: float) -> str | None:
        return "its sd is negative" if numbers[1] < 0 else None


class Exponential(_Scaled):
    """The exponential distribution, whose mean is one over its rate."""

    arguments = ("rate",)
    mean = 1.0

    def placed(self, *numbers: Array) -> tuple[ArrayLike, Array]:
        return 0.0, 1 / numbers[0]

    def of_normal(self, z: np.ndarray) -> np.ndarray:
        return -np.log(_share_above(z))

    def of_uniform(self, share: Array) -> Array:
        return -jnp.log(1 - share)

    def objection(self, *numbers: float) -> str | None:
        return "its rate must be above zero" if numbers[0] <= 0 else None


class Choice(Size):
    """One of some values, each as likely."""

    arguments = None

    def nodes(self, values: Values, points: int) -> Nodes:
        options = jnp.asarray(self.numbers(values))
        return options, jnp.full(len(options), 1 / len(options))

    def quantile(self, share: Array, values: Values) -> Array:
        options = self.numbers(values)
        chosen = jnp.full(share.shape, options[0], float)
        for place, option in enumerate(options[1:], 1):
            chosen = jnp.where(share > place / len(options), option, chosen)
        return chosen


SIZES: dict[str, type[Size]] = {"uniform": Uniform, "normal": Normal, "exponential": Exponential, "choice": Choice}


def normal_grid(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced values of a standard normal, and their weights. For a smooth function the error is spectral."""
    z = _REACH * (2 * np.arange(points) + 1 - points) / points
    density = np.exp(-(z**2) / 2)
    return z, density / density.sum()


@functools.cache
def _normal_series() -> list[float]:
    """The normal quantile of u is (2u − 1) times this polynomial in √−log 4u(1 − u) − 2, to 5e-5.

    That costs half as much as the inverse error function, which would be the dearest part of a step.
    """
    z = np.linspace(*_SERIES_GRID)
    above = _share_above(z)
    return np.polyfit(np.sqrt(-np.log(4 * above * (1 - above))) - 2, z / (1 - 2 * above), _SERIES_DEGREE).tolist()


def _share_above(z: np.ndarray) -> np.ndarray:
    return np.array([math.erfc(point / math.sqrt(2)) / 2 for point in z])


def mean_over(laws: Mapping[str, tuple[Law, int]], function: Callable[[Values], Array], values: Values) -> Array:
    """The mean of a function of the values, where each key of `laws` is independent, with that law and that rule."""
    if not laws:
        return function(values)
    (key, (law, points)), *others = laws.items()
    nodes, weights = (part.astype(jnp.result_type(float, *values.values())) for part in law.nodes(values, points))

    def at(node: Array) -> Array:
        return mean_over(dict(others), function, {**values, key: node})

    if len(nodes) <= _WRITTEN_OUT:
        return functools.reduce(jnp.add, (weights[place] * at(nodes[place]) for place in range(len(nodes))))
    terms = jax.vmap(at, out_axes=-1)(nodes)
    return (terms * weights).sum(axis=-1)
