"""The stationary law, as results give it: moments, quantiles and densities."""

import itertools
import math
from typing import Any

import numpy as np

from jaxepi.longrun.paths import LongRun
from jaxepi.simulation.request import LEVELS
from jaxepi.statistics import student

_GROUPS = 16
"""The paths are split into this many groups, whose spread gives the sampling error of a quantile."""
_BINS = 48
"""Those of a density."""
_SHOWN = (0.0005, 0.9995)
"""A density covers the values between these quantiles."""
_MOST_COMPARTMENTS_FOR_COVARIANCES = 16
"""A larger model gets only its variances, since each pair is an average of its own."""


def stationary_law(
    run: LongRun, equilibrium: dict[str, float] | None, linear: np.ndarray | None, rival: dict[str, float] | None
) -> dict[str, Any]:
    """The law of a long run, beside the equilibrium without noise, the `linear` covariance around it, and any rival."""
    names = run.local.declared.names
    series = dict(zip(names, np.moveaxis(run.samples, -1, 0), strict=True))
    means = {name: run.average(samples) for name, samples in series.items()}

    def covariance(one: str, other: str) -> dict[str, Any]:
        found = run.average((series[one] - means[one].value) * (series[other] - means[other].value))
        # A deviation from an estimated mean holds that mean's own error.
        doubt = means[one].half_width * means[other].half_width
        low, high = found.interval
        if math.isnan(doubt):
            return found.opened().to_json()
        return found._replace(interval=(max(0, low - doubt) if one == other else low - doubt, high + doubt)).to_json()

    covariances: dict[str, dict[str, Any]] = {name: {name: covariance(name, name)} for name in names}
    for one, other in itertools.combinations(names, 2) if len(names) <= _MOST_COMPARTMENTS_FOR_COVARIANCES else ():
        covariances[one][other] = covariances[other][one] = covariance(one, other)
    quantiles = {name: _quantiles(samples, run.settled) for name, samples in series.items()}
    return {
        "mean": {name: mean.to_json() for name, mean in means.items()},
        "variance": {name: covariances[name][name] for name in names},
        "covariance": covariances,
        "levels": LEVELS,
        "quantiles": {name: values for name, (values, _) in quantiles.items()},
        "quantile_intervals": {name: intervals for name, (_, intervals) in quantiles.items()},
        "density": {name: _density(samples[0]) for name, samples in series.items()},
        "linear_noise": None if linear is None else _linear_noise(names, equilibrium, linear),
        "died_out": [name for name, died in zip(names, run.died, strict=True) if died],
        "settled": run.settled,
        "rival": rival,
        "mixing_time": run.mixing_time,
        "failed": run.failed,
        "paths": run.states.shape[2],
        "until": run.trial.until,
        "dt": run.trial.dt,
    }


def _linear_noise(names: tuple[str, ...], equilibrium: dict[str, float] | None, linear: np.ndarray) -> dict[str, Any]:
    rows = {name: dict(zip(names, map(float, row), strict=True)) for name, row in zip(names, linear, strict=True)}
    return {"mean": equilibrium, "variance": {name: rows[name][name] for name in names}, "covariance": rows}


def _quantiles(samples: np.ndarray, settled: bool) -> tuple[np.ndarray, np.ndarray]:
    """The quantiles of (2 steps, times, paths) samples, and their intervals, which hold the step and the transient."""
    fine, coarse = samples
    value = np.quantile(fine, LEVELS)
    groups = np.array([np.quantile(part, LEVELS) for part in np.array_split(fine, min(_GROUPS, fine.shape[1]), axis=1)])
    sampling = student(len(groups) - 1) * groups.std(axis=0, ddof=1) / math.sqrt(len(groups))
    early, late = (np.quantile(half, LEVELS) for half in np.split(fine, 2))
    transient = np.maximum(0, np.abs(late - early) - 2 * sampling)
    half = sampling + np.abs(value - np.quantile(coarse, LEVELS)) + 2 * transient + (0 if settled else np.inf)
    return value, np.column_stack([value - half, value + half])


def _density(samples: np.ndarray) -> dict[str, np.ndarray] | None:
    """A histogram: the `edges` of its bins, and the mean density in each. None if the values hardly vary."""
    low, high = np.quantile(samples, _SHOWN)
    edges = np.linspace(low, high, _BINS + 1)
    if not (np.diff(edges) > np.finfo(np.float32).eps * np.abs(edges).max() + np.finfo(np.float32).tiny).all():
        return None
    return {"edges": edges, "values": np.histogram(samples, edges)[0] / samples.size / np.diff(edges)}
