"""A delay that is read at the nodes of a quadrature rule."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from jaxepi.engine.delays.delay import Delay
from jaxepi.engine.delays.distributions import Distribution
from jaxepi.engine.delays.point import PointDelay
from jaxepi.engine.values import Values


@dataclass(frozen=True)
class DistributedDelay(Delay):
    """A fixed delay, if any, plus one from each of some distributions. The last one's node changes fastest."""

    fixed: PointDelay | None
    distributions: tuple[Distribution, ...]

    @property
    def points(self) -> int:
        return math.prod(distribution.points for distribution in self.distributions)

    def lags(self, values: Values) -> list[Array]:
        total: Any = np.zeros(()) if self.fixed is None else self.fixed.length(values)
        for distribution in self.distributions:
            total = (total[..., None] if np.ndim(total) else total) + distribution.rule(values).lags
        return list(total.ravel())

    def span(self, values: Values) -> Array:
        spans = [delay.span(values) for delay in (self.fixed, *self.distributions) if delay is not None]
        return sum(spans[1:], spans[0])
