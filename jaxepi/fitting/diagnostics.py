"""What a fit leaves unexplained, and what should make its reader careful."""

import numpy as np

from jaxepi.fitting.estimate import Estimate
from jaxepi.fitting.problem import SMALLEST_MEAN
from jaxepi.fitting.slope import slope_at


def _scales(found: Estimate) -> np.ndarray:
    problem = found.problem
    return problem.split(problem.unknowns.values(found.u))[1][problem.observations.owner]


def residuals(found: Estimate) -> np.ndarray:
    """Pearson's residual of each row, or NaN where nothing was observed."""
    likelihood, predicted = found.problem.likelihood, found.predicted
    variance = np.asarray(
        likelihood.variance(np.maximum(predicted, SMALLEST_MEAN) if likelihood.counts else predicted, _scales(found))
    )
    return (found.problem.observations.observed - predicted) / np.sqrt(variance + found.spread**2)


def predictive_band(found: Estimate, seed: int) -> np.ndarray:
    """(2, rows) Where 95% of new observations would lie, with the estimates' uncertainty or the model's noise."""
    problem, rng = found.problem, np.random.default_rng(seed)
    means = found.predicted + found.spread * rng.normal(size=(64, len(found.predicted)))
    if not found.spread.any():
        draws = rng.multivariate_normal(found.u, np.nan_to_num(found.covariance), 64, check_valid="ignore")
        drawn = slope_at(problem, problem.unknowns.clipped(draws))
        # The normal approximation can stray far from a curved ridge, where the data rule its draws out.
        plausible = drawn.value > found.log_likelihood - 5 * len(found.u) - 5
        means = drawn.predicted[plausible] if plausible.any() else means
    means = np.repeat(np.maximum(means, 0) if problem.likelihood.counts else means, 32, axis=0)
    return np.quantile(problem.likelihood.sample(rng, np.nan_to_num(means), _scales(found)), [0.025, 0.975], axis=0)


def cautions(found: Estimate) -> list[str]:
    """Warnings, by name, of bounds, open intervals, impossible counts and residuals that follow each other."""
    unknowns, data, warnings = found.problem.unknowns, found.problem.observations, list(found.warnings)
    if not found.converged:
        warnings.append("The optimiser did not converge. Try other starts with --set, or more with --starts.")
    values, errors = unknowns.values(found.u), np.sqrt(np.diag(found.covariance))
    for name, value, u, error, ends, low, high in zip(
        unknowns.names, values, found.u, errors, found.intervals, unknowns.low, unknowns.high, strict=True
    ):
        bounded = (np.isfinite(low) or np.isfinite(high)) and (u < 0 or np.isfinite(high - low))
        if bounded and abs(u) > 7 and np.isinf(ends[int(u > 0)]) and (not error < 1):
            warnings.append(
                f"The optimum of {name} lies on its bound, {low if value - low < high - value else high:g}. Its "
                "standard error means little."
            )
        elif np.isinf(ends).all():
            warnings.append(f"The data do not determine {name}.")
        elif np.isinf(ends).any():
            warnings.append(f"The data limit {name} on one side only.")
    for place, column in enumerate(data.columns):
        own = data.known & (data.owner == place)
        if (
            found.problem.likelihood.counts
            and ((found.predicted[own] <= SMALLEST_MEAN) & (data.observed[own] > 0)).any()
        ):
            warnings.append(
                f"The model predicts no {column.name} in a row that has some, so the likelihood is really zero. "
                "Try an earlier --start."
            )
        elif len(errors := residuals(found)[own]) > 5 and (
            correlation := errors[1:] @ errors[:-1] / (errors @ errors)
        ) > max(0.5, 2.5 / np.sqrt(len(errors))):
            warnings.append(
                f"The residuals of {column.name} are strongly correlated ({correlation:.2f} from row to row), "
                "so the intervals are too narrow."
            )
    return warnings
