"""Lays arrays over time and an axis out as the columns of a tidy table."""

from collections.abc import Mapping

import numpy as np

from jaxepi.simulation.request import LEVELS

QUANTILE_COLUMNS = tuple(f"q{100 * level:g}" for level in LEVELS)
MOST_PRINTED_SETS = 64
"""Of a larger sweep only a summary is printed."""


def varied_values(axes: Mapping[str, np.ndarray], shape: tuple[int, ...]) -> list[np.ndarray]:
    """Each varied name's value in each set of a sweep. With one dimension, the sets are the rows of a table."""
    return list((cells_of(axes) if len(shape) > 1 else axes).values())


def cells_of(labels: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """For each dimension, its label in every cell, in the order in which an array over them is ravelled."""
    grids = np.meshgrid(*labels.values(), indexing="ij")
    return {name: grid.ravel() for name, grid in zip(labels, grids, strict=True)}


def series_table(
    name: str,
    times: np.ndarray,
    labels: Mapping[str, np.ndarray],
    mean: np.ndarray,
    sd: np.ndarray,
    quantiles: np.ndarray | None,
) -> dict[str, np.ndarray]:
    """A row for each time and cell. `mean` and `sd` are (times, *axis), and `quantiles` has the levels before those."""
    cells = cells_of({"time": times, **labels})
    columns = {"time": cells.pop("time"), "variable": np.full(mean.size, name), **cells}
    columns |= {"mean": mean.ravel(), "sd": sd.ravel()}
    rows = np.full((len(LEVELS), mean.size), np.nan) if quantiles is None else quantiles.reshape(len(LEVELS), -1)
    return columns | dict(zip(QUANTILE_COLUMNS, rows, strict=True))
