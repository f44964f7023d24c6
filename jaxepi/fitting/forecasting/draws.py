"""Draws of the unknowns, which carry the uncertainty of a fit into its forecast.

Without a posterior they follow the likelihood, with a prior that is nearly flat in the transformed unknowns.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxepi.engine.layout import host_layout
from jaxepi.engine.runs.rows import RowProgram
from jaxepi.fitting import sampling
from jaxepi.fitting.fitted import Fitted
from jaxepi.fitting.problem import Problem

_PRIOR_SD = 3.0
"""The prior's sd around the estimate, in u or in standard errors if those are larger. It only holds a value that the
data leave open to within a factor of several hundred."""
_SMALLEST_POPULATION = 500
"""Tempering estimates a covariance from its own points, so it takes this many even for fewer draws."""
_POINTS_A_CALL = 64
"""The batch of the compiled likelihood. It has no effect on the draws."""


class Draws(NamedTuple):
    """Rows of the unknowns' values.

    Attributes:
        natural: The values.
        log_weights: If a filter is still to weigh them, the log of the prior over the density that drew them.
        complete: Whether the sampler reached its target.
    """

    natural: np.ndarray
    log_weights: np.ndarray | None = None
    complete: bool = True


def likelihood_without_noise(problem: Problem) -> Callable[[np.ndarray], np.ndarray]:
    """The log-likelihood at each row of u."""
    program = RowProgram(lambda natural, _: problem.log_likelihood(natural), host_layout(problem.devices))
    return lambda u: program(problem.unknowns.values(problem.unknowns.clipped(u)), (), _POINTS_A_CALL)


def left_open(fitted: Fitted) -> list[str]:
    """A warning if the draws of any of the model's values rest on this prior."""
    rows = zip(fitted.entries, fitted.intervals, strict=False)
    names = ", ".join(entry.name for entry, ends in rows if np.isinf(ends).any())
    if not names or fitted.posterior is not None:
        return []
    return [
        f"The data leave the interval of {names} open. Where that matters ahead, the forecast's range rests on a prior "
        "of jaxepi's own choice. Fit with --prior to say what you know, or fix the value."
    ]


def draws_of(
    fitted: Fitted, likelihood: Callable[[np.ndarray], np.ndarray] | None, number: int, rng: np.random.Generator
) -> Draws:
    """From the posterior, if there is one. Else by tempering to a `likelihood`, or without one as proposals."""
    unknowns = fitted.unknowns
    if not len(fitted.u):
        return Draws(np.zeros((number, 0)))
    if fitted.posterior is not None:
        return Draws(fitted.posterior[np.resize(rng.permutation(len(fitted.posterior)), number)])
    errors = np.sqrt(np.diag(fitted.covariance))
    widths = _PRIOR_SD * np.where(unknowns.bounded, 1, np.fmax(errors, 1))
    # An estimate on a bound lies arbitrarily far out in u, and all that the data allow lies near the closed end.
    low, high = fitted.intervals.T
    centre = np.where(np.isinf(low) & np.isfinite(high), np.maximum(fitted.u, high - widths), fitted.u)
    centre = np.where(np.isinf(high) & np.isfinite(low), np.minimum(fitted.u, low + widths), centre)

    def log_prior(u: np.ndarray) -> np.ndarray:
        return -(((u - centre) / widths) ** 2).sum(axis=1) / 2

    first = sampling.Proposal.around(centre, fitted.covariance, unknowns.bounded)
    if likelihood is None:
        u = first.draw(number, rng)
        return Draws(unknowns.values(unknowns.clipped(u)), log_prior(u) - first.log_density(u))
    size = max(number, _SMALLEST_POPULATION)
    population, complete = sampling.tempered(lambda u: log_prior(u) + likelihood(u), first, size, rng)
    return Draws(unknowns.values(unknowns.clipped(rng.permutation(population.u)[:number])), None, complete)
