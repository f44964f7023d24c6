"""The outcomes of a run on each path, their distributions, and what to say about them."""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

from jaxepi.engine.observers.extremes import Reached, reached_in
from jaxepi.engine.runs.ensemble import Summary
from jaxepi.engine.values import Sets, Values
from jaxepi.machine import cores
from jaxepi.simulation.request import LEVELS
from jaxepi.simulation.watch import Watch

_SORTED_AT_ONCE = 2**16
"""The numbers in one piece of a sort. Its copy stays in the cache, and takes no fresh memory."""


class Distributions(NamedTuple):
    """The outcomes' distributions over the paths, for each set along a first axis.

    Attributes:
        mean: (outcomes,) Over the paths on which the outcome is defined.
        sd: (outcomes,) The sample standard deviation over those.
        quantiles: (outcomes, LEVELS).
        defined: (outcomes,) How many such paths there are.
        unfinished: (signals,) The share of paths whose highest value is the last.
    """

    mean: np.ndarray
    sd: np.ndarray
    quantiles: np.ndarray
    defined: np.ndarray
    unfinished: np.ndarray


def reached_by(summary: Summary) -> Reached:
    """What each path of a run reached, with NaN where it failed before the horizon."""
    reached = reached_in(summary.notes) or Reached.nothing(len(summary.survived))
    return jax.tree.map(lambda part: np.where(summary.survived < len(summary.alive), np.nan, part), reached)


def outcomes_of(
    watch: Watch, summary: Summary, times: np.ndarray, values: Values, r0: float
) -> tuple[dict[str, np.ndarray], tuple[str, ...]]:
    """For one run: each outcome on each path, and the warnings about these and about the series."""
    reached = reached_by(summary)
    one = jax.tree.map(lambda part: part[:, None], reached)
    found = distributions_of(watch, one, Sets.of(values).named(), np.array([r0]))
    warnings = doubts_of(watch, found, len(summary.survived), times[-1])
    means = [mean for mean in summary.gauged.mean if mean.ndim == 1] if summary.gauged else []
    for (name, _), mean in zip(watch.shows, means, strict=True):
        if (undefined := ~np.isfinite(mean) & (summary.alive > 0)).any():
            warnings += (
                f"The series {name} is not a finite number{' on some paths' * (len(summary.survived) > 1)} at "
                f"{undefined.sum():,} of the saved times, the first t = {times[undefined][0]:g}, so it has no mean.",
            )
    return dict(zip(watch.names, watch.evaluated(reached, values, r0), strict=True)), warnings


def distributions_of(watch: Watch, reached: Reached, values: Values, r0: np.ndarray) -> Distributions:
    """From arrays of the shape (..., sets, paths). The values and R0 have a first axis over the sets."""
    each = watch.evaluated(reached, {name: column[:, None] for name, column in values.items()}, r0[:, None])
    mean, sd, quantiles, defined = described(each.swapaxes(0, 1))
    return Distributions(mean, sd, np.moveaxis(quantiles, 0, -1), defined, watch.unfinished(reached).mean(axis=-1).T)


def described(paths: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Along the last axis and without the NaN: the mean, the standard deviation, the quantiles and the count."""
    known = ~np.isnan(paths)
    number = known.sum(axis=-1)
    mean = np.where(known, paths, 0).sum(axis=-1) / number
    squares = np.where(known, (paths - mean[..., None]) ** 2, 0).sum(axis=-1)
    return mean, np.where(number, np.sqrt(squares / np.maximum(number - 1, 1)), np.nan), quantiles_of(paths), number


def quantiles_of(paths: np.ndarray) -> np.ndarray:
    """As `np.nanquantile` along the last axis, but sorting is ten times as fast. Large arrays take every core."""
    if paths.shape[-1] == 1:
        return np.where(np.isfinite(paths), paths, np.nan)[None, ..., 0].repeat(len(LEVELS), axis=0)
    rows = paths.reshape(-1, paths.shape[-1])
    if rows.size <= _SORTED_AT_ONCE:
        found = [_quantiles_of_rows(rows)]
    else:
        with ThreadPoolExecutor(cores()) as pool:
            found = list(pool.map(_quantiles_of_rows, np.array_split(rows, math.ceil(rows.size / _SORTED_AT_ONCE))))
    return np.hstack(found).reshape(len(LEVELS), *paths.shape[:-1])


@np.errstate(invalid="ignore")
def _quantiles_of_rows(rows: np.ndarray) -> np.ndarray:
    ordered = np.sort(rows, axis=1)
    places = np.outer(LEVELS, np.maximum(np.isfinite(ordered).sum(axis=1) - 1, 0))
    below, above = (ordered[np.arange(len(ordered)), rounded(places).astype(int)] for rounded in (np.floor, np.ceil))
    return below + places % 1 * (above - below)


def doubts_of(watch: Watch, found: Distributions, paths: int, until: float) -> tuple[str, ...]:
    """Warnings of outcomes that are undefined, and of peaks that may lie beyond the horizon."""

    def where(shares: np.ndarray) -> str:
        among = [f"in {np.count_nonzero(shares):,} of {len(shares):,} sets"] if len(shares) > 1 else []
        of_paths = f"on {'up to ' * len(among)}{round(shares.max() * paths):,} of {paths:,} paths"
        return "".join(f" {part}" for part in among + [of_paths] * (paths > 1))

    warnings = []
    for name, defined in zip(watch.names, found.defined.T, strict=True):
        if (defined < paths).any():
            warnings.append(
                f"The outcome {name} is not a finite number{where(1 - defined / paths)}, since the path failed or the "
                f"expression is undefined on it, as 0 / 0 is.{' Its summaries describe the other paths.' * (paths > 1)}"
            )
    for signal, shares in zip(watch.signals, found.unfinished.T, strict=True):
        if shares.any():
            warnings.append(
                f"At the horizon t = {until:g}, {signal.text} is at its highest so far{where(shares)}. It may level "
                "off there, or peak later."
            )
    return tuple(warnings)
