"""What a fit leaves unexplained, and what should make its reader careful."""

import numpy as np

from jaxepi.engine.seeds import generator
from jaxepi.fitting.estimate import Estimate
from jaxepi.fitting.problem import SMALLEST_MEAN
from jaxepi.fitting.slope import slope_at


def _scales(found: Estimate) -> np.ndarray:
    problem = found.problem
    return problem.split(problem.unknowns.values(found.u))[1][problem.observations.owner]


def residuals(found: Estimate) -> np.ndarray:
    """Pearson's residual of each row, or NaN where nothing was observed."""
    likelihood, predicted = found.problem.likelihood, found.predicted
    mean = np.maximum(predicted, SMALLEST_MEAN) if likelihood.counts else predicted
    variance = np.asarray(likelihood.variance(mean, _scales(found)))
    return (found.problem.observations.observed - predicted) / np.sqrt(variance + found.spread**2)


def predictive_band(found: Estimate, seed: int) -> np.ndarray:
    """(2, rows) Where 95% of new observations would lie, with the estimates' uncertainty or the model's noise."""
    problem, rng = found.problem, generator(seed)
    means = found.predicted + found.spread * rng.normal(size=(64, len(found.predicted)))
    if len(found.u) and not found.spread.any():
        draws = rng.multivariate_normal(found.u, np.nan_to_num(found.covariance), 64, check_valid="ignore")
        drawn = slope_at(problem, problem.unknowns.clipped(draws))
        # The normal approximation can stray far from a curved ridge, where the data rule its draws out.
        plausible = drawn.value > found.log_likelihood - 5 * len(found.u) - 5
        means = drawn.predicted[plausible] if plausible.any() else means
    means = np.repeat(np.maximum(means, 0) if problem.likelihood.counts else means, 32, axis=0)
    return np.quantile(problem.likelihood.sample(rng, np.nan_to_num(means), _scales(found)), [0.025, 0.975], axis=0)


def cautions(found: Estimate) -> list[str]:
    """Warnings, by name, of bounds, open intervals, impossible counts and residuals that follow each other."""
    warnings: list[str | None] = list(found.warnings)
    if not found.converged:
        warnings.append("The optimiser did not converge. Try other starts with --set, or more with --starts.")
    warnings += [_about_unknown(found, place) for place in range(len(found.u))]
    warnings += [_about_column(found, place) for place in range(len(found.problem.observations.columns))]
    return list(filter(None, warnings))


def _about_unknown(found: Estimate, place: int) -> str | None:
    unknowns, u, open_ends = found.problem.unknowns, found.u[place], np.isinf(found.intervals[place])
    name, low, high = unknowns.names[place], unknowns.low[place], unknowns.high[place]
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
    if towards_a_bound and abs(u) > 7 and open_ends[int(u > 0)] and not found.covariance[place, place] < 1:
        value = unknowns.values(found.u)[place]
        bound = low if value - low < high - value else high
        return f"The optimum of {name} lies on its bound, {bound:g}. Its standard error means little."
    if open_ends.all():
        return f"The data do not determine {name}."
    return f"The data limit {name} on one side only." if open_ends.any() else None


def _about_column(found: Estimate, place: int) -> str | None:
    data = found.problem.observations
    name, own = data.columns[place].name, data.known & (data.owner == place)
    impossible = (found.predicted[own] <= SMALLEST_MEAN) & (data.observed[own] > 0)
    if found.problem.likelihood.counts and impossible.any():
        return (
            f"The model predicts no {name} in a row that has some, so the likelihood is really zero. "
            "Try an earlier --start."
        )
    errors = residuals(found)[own]
    correlation = errors[1:] @ errors[:-1] / (errors @ errors)
    if len(errors) > 5 and correlation > max(0.5, 2.5 / np.sqrt(len(errors))):
        return (
            f"The residuals of {name} are strongly correlated ({correlation:.2f} from row to row), "
            "so the intervals are too narrow."
        )
    return None
