"""A column of data that rates can read."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.model.views import Parameters, StateView


@dataclass(frozen=True, eq=False)
class Series:
    """Values at increasing times, with NaN for gaps. As a definition it joins them by lines, and holds the two ends."""

    times: np.ndarray
    values: np.ndarray

    def __call__(self, x: StateView, p: Parameters) -> Array:
        known = np.isfinite(self.values)
        return jnp.interp(x.t, self.times[known], self.values[known])

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last time that have a value."""
        known = self.times[np.isfinite(self.values)]
        return float(known[0]), float(known[-1])
