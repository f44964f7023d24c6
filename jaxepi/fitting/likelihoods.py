"""How observations scatter around the model's predictions."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, xlog1py, xlogy

_LARGEST_POISSON_MEAN = 1e15
"""NumPy's sampler refuses a mean near the largest integer, and a double holds whole numbers only up to 9e15."""


@dataclass(frozen=True)
class Likelihood:
    """A distribution of one observation, with at most one parameter of its own.

    Attributes:
        name: What results call it.
        log_density: `(observed, mean, scale) -> log p`, entry by entry, with all constants. Pure JAX.
        variance: `(mean, scale) -> variance`. Pure JAX. It scales the residuals, and weighs the optimiser's steps.
        sample: `(rng, mean, scale) -> draws`, in NumPy, for the predictive band.
        scale: The name of its own parameter, which is positive, or None.
        counts: Whether the observations must be zero or more.
    """

    name: str
    log_density: Callable[[Array, Array, Array], Array]
    variance: Callable[[Any, Any], Array]
    sample: Callable[[np.random.Generator, np.ndarray, np.ndarray], np.ndarray]
    scale: str | None = None
    counts: bool = False


def _negbin(y: Array, mean: Array, size: Array) -> Array:
    """The negative binomial with this mean and the variance mean + mean² / size."""
    choose = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return choose + xlogy(y, mean / size) - xlog1py(y + size, mean / size)


GAUSSIAN = Likelihood(
    "gaussian",
    lambda y, mean, sd: -0.5 * ((y - mean) / sd) ** 2 - jnp.log(sd) - 0.5 * math.log(2 * math.pi),
    lambda mean, sd: sd**2 + 0 * mean,
    lambda rng, mean, sd: rng.normal(mean, sd),
    scale="sd",
)
POISSON = Likelihood(
    "poisson",
    lambda y, mean, _: xlogy(y, mean) - mean - gammaln(y + 1),
    lambda mean, _: mean,
    lambda rng, mean, _: rng.poisson(np.clip(mean, 0, _LARGEST_POISSON_MEAN)),
    counts=True,
)
NEGBIN = Likelihood(
    "negbin",
    _negbin,
    lambda mean, size: mean + mean**2 / size,
    lambda rng, mean, size: POISSON.sample(rng, mean * rng.gamma(size + 0 * mean) / size, size),
    scale="dispersion",
    counts=True,
)
LIKELIHOODS = {likelihood.name: likelihood for likelihood in (GAUSSIAN, POISSON, NEGBIN)}
