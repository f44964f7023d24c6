"""What a fit leaves unexplained, and what should make its reader careful."""

import numpy as np

from jaxepi.engine.seeds import generator
from jaxepi.fitting.estimate import Estimate
from jaxepi.fitting.problem import SMALLEST_MEAN
from jaxepi.fitting.slope import slope_at
from jaxepi.statistics import CENTRAL

_DRAWS_OF_THE_MEAN = 64
_DRAWS_AROUND_EACH = 32
"""The predictive band is the quantiles of so many predictions, with so many observations scattered around each."""
_IMPLAUSIBLE_FALL = 5
"""A draw is ruled out if its log-likelihood falls by this much for each unknown and once more. A half is typical."""
_ON_THE_BOUND = 7
"""Beyond this in u, a value is a thousand times nearer to its bound than its start or its range would put it."""
_STRONG_CORRELATION = 0.5
_STANDARD_ERRORS = 2.5
"""The residuals' correlation from row to row gets a warning if it is above this, and so many standard errors."""
_FEWEST_ROWS = 5
"""It is judged only in a column with more rows than this."""


def _scales(found: Estimate) -> np.ndarray:
    """The likelihood's own parameter for each row."""
    problem = found.problem
    return problem.split(problem.unknowns.values(found.u))[1][problem.observations.owner]


def residuals(found: Estimate) -> np.ndarray:
    """Pearson's residual of each row, or NaN where nothing was observed."""
    likelihood = found.problem.likelihood
    predicted = found.predicted
    mean = np.maximum(predicted, SMALLEST_MEAN) if likelihood.counts else predicted
    variance = np.asarray(likelihood.variance(mean, _scales(found)))
    return (found.problem.observations.observed - predicted) / np.sqrt(variance + found.process_sd**2)


def predictive_band(found: Estimate, seed: int) -> np.ndarray:
    """(2, rows) Where 95% of new observations would lie, with the estimates' uncertainty or the model's noise."""
    problem = found.problem
    rng = generator(seed)
    means = found.predicted + found.process_sd * rng.normal(size=(_DRAWS_OF_THE_MEAN, len(found.predicted)))
    if len(found.u) and not found.process_sd.any():
        draws = rng.multivariate_normal(
            found.u, np.nan_to_num(found.covariance), _DRAWS_OF_THE_MEAN, check_valid="ignore"
        )
        drawn = slope_at(problem, problem.unknowns.clipped(draws))
        # The normal approximation can stray far from a curved ridge, where the data rule its draws out.
        plausible = drawn.value > found.log_likelihood - _IMPLAUSIBLE_FALL * len(found.u) - _IMPLAUSIBLE_FALL
        means = drawn.predicted[plausible] if plausible.any() else means
    means = np.repeat(np.maximum(means, 0) if problem.likelihood.counts else means, _DRAWS_AROUND_EACH, axis=0)
    return np.quantile(problem.likelihood.sample(rng, np.nan_to_num(means), _scales(found)), CENTRAL, axis=0)


def cautions(found: Estimate) -> list[str]:
    """Warnings, by name, of bounds, open intervals, impossible counts and residuals that follow each other."""
    warnings: list[str | None] = list(found.warnings)
    if not found.converged:
        warnings.append("The optimiser did not converge. Try other starts with --set, or more with --starts.")
    warnings += [_about_unknown(found, place) for place in range(len(found.u))]
    warnings += [_about_column(found, place) for place in range(len(found.problem.observations.columns))]
    return list(filter(None, warnings))


def _about_unknown(found: Estimate, place: int) -> str | None:
    unknowns = found.problem.unknowns
    u = found.u[place]
    open_ends = np.isinf(found.intervals[place])
    name = unknowns.names[place]
    low = unknowns.low[place]
    high = unknowns.high[place]
    equations = found.problem.observations.equations
    if (
        equations.declared.axis.diffuses
        and not found.noisy
        and name in equations.structure.in_thresholds - set(equations.declared.names)
    ):
        return (
            f"{name} sets a threshold in the state, which a fit's fixed step does not locate. Its estimate and its "
            "interval are not to be trusted: smooth the threshold, as with tanh, or fix it."
        )
    towards_a_bound = (np.isfinite(low) or np.isfinite(high)) and (u < 0 or np.isfinite(high - low))
    if towards_a_bound and abs(u) > _ON_THE_BOUND and open_ends[int(u > 0)] and not found.covariance[place, place] < 1:
        value = unknowns.values(found.u)[place]
        bound = low if value - low < high - value else high
        return f"The optimum of {name} lies on its bound, {bound:g}. Its standard error means little."
    if open_ends.all():
        return f"The data do not determine {name}."
    return f"The data limit {name} on one side only." if open_ends.any() else None


def _about_column(found: Estimate, place: int) -> str | None:
    data = found.problem.observations
    name = data.columns[place].name
    rows = data.known & (data.owner == place)
    impossible = (found.predicted[rows] <= SMALLEST_MEAN) & (data.observed[rows] > 0)
    if found.problem.likelihood.counts and impossible.any():
        return (
            f"The model predicts no {name} in a row that has some, so the likelihood is really zero. "
            "Try an earlier --start."
        )
    errors = residuals(found)[rows]
    correlation = errors[1:] @ errors[:-1] / (errors @ errors)
    if len(errors) > _FEWEST_ROWS and correlation > max(_STRONG_CORRELATION, _STANDARD_ERRORS / np.sqrt(len(errors))):
        return (
            f"The residuals of {name} are strongly correlated ({correlation:.2f} from row to row), "
            "so the intervals are too narrow."
        )
    return None
