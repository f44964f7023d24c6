"""The data, the fit with its predictive band, the residuals, what a filter found to drift, and the posterior."""

from collections.abc import Sequence
from datetime import datetime
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.plots.figure import (
    BLUE,
    GREEN,
    MOST_LINES,
    RED,
    label_height,
    literal,
    name_rows,
    panels,
    shared_legend,
    zero_line,
)
from jaxepi.plots.outcomes import draw_histogram
from jaxepi.plots.timeline import draw_band, draw_curve, draw_data, label_time, moments, stretches, usual_spacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from xarray import Dataset

_MOST_POSTERIORS = 16
_HEAT_MAPS = {"observed": "data", "predicted": "fit", "residual": "Pearson residual"}


def draw_fit(data: "Dataset", start: datetime | None = None, states: Sequence[str] = ()) -> "Figure":
    """Two panels for each observed column, or three heat maps for all. Then filtered `states` and posteriors."""
    columns = {name: data.isel(row=data["column"].values == name) for name in dict.fromkeys(data["column"].values)}
    sampled = data["quantity"].values if "samples" in data else np.array([])
    title = data.attrs["model"]
    if len(sampled) > _MOST_POSTERIORS:
        sampled = sampled[:_MOST_POSTERIORS]
        title += f" (the first {_MOST_POSTERIORS} posteriors)"
    has_many = len(columns) > MOST_LINES
    number = (len(_HEAT_MAPS) if has_many else 2 * len(columns)) + len(states) + len(sampled)
    across = 3 if has_many else 2 if number <= 8 else 4
    figure, axes = panels(number, title, (4.4, 3.2 if number <= 2 or has_many else 2.6), across)
    free = iter(axes)
    if has_many:
        for key in _HEAT_MAPS:
            _draw_heat_map(figure, next(free), data, columns, key, start)
    else:
        for name, rows in columns.items():
            _draw_column(next(free), next(free), rows, name, start)
    for state in states:
        _draw_state(next(free), data, state, start)
    for name in sampled:
        _draw_posterior(next(free), data, name)
    shared_legend(figure)
    return figure


def _draw_column(curve: "Axes", residuals: "Axes", rows: "Dataset", name: str, start: datetime | None) -> None:
    times = rows["time"].values
    when = moments(times, start)
    observed = stretches(times, np.isfinite(rows["observed"].values))
    draw_data(curve, when, rows["observed"].values, "data")
    draw_curve(
        curve, when, rows["predicted"].values, stretches(times, np.isfinite(rows["predicted"].values)), BLUE, "fit"
    )
    band = np.array([rows["band_low"].values, rows["band_high"].values])
    draw_band(curve, when, band, observed, BLUE, 0.2, "95% predictive band")
    draw_data(residuals, when, rows["residual"].values)
    zero_line(residuals)
    residuals.sharex(curve)
    for axes, label in ((curve, name), (residuals, "Pearson residual")):
        label_height(axes, label)
        label_time(axes, start)


def _draw_heat_map(
    figure: "Figure", axes: "Axes", data: "Dataset", columns: dict[str, "Dataset"], key: str, start: datetime | None
) -> None:
    """A row for each column, hatched where nothing was observed. The data and the fit share their colours."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import CenteredNorm, Normalize

    if key == "residual":
        norm: Normalize = CenteredNorm(halfrange=float(abs(data[key]).max()))
    else:
        both = data[["observed", "predicted"]].to_dataarray()
        norm = Normalize(float(both.min()), float(both.max()))
    colours = ScalarMappable(norm, "RdBu_r" if key == "residual" else "viridis")
    for place, rows in enumerate(columns.values()):
        times = rows["time"].values
        is_known = np.isfinite(rows["observed"].values)
        half = usual_spacing(times[is_known]) / 2
        for piece in stretches(times, is_known):
            centres = times[piece]
            edges = np.concatenate([centres[:1] - half, (centres[1:] + centres[:-1]) / 2, centres[-1:] + half])
            cells = moments(edges, start), [place - 0.5, place + 0.5], rows[key].values[None, piece]
            axes.pcolormesh(*cells, norm=norm, cmap=colours.cmap, rasterized=True)
    name_rows(axes, list(columns))
    axes.set_ylim(len(columns) - 0.5, -0.5)
    axes.patch.set(hatch="////", edgecolor="0.6")
    label_time(axes, start)
    axes.set_title(_HEAT_MAPS[key], fontsize="medium")
    figure.colorbar(colours, ax=axes)


def _draw_state(axes: "Axes", data: "Dataset", state: str, start: datetime | None) -> None:
    times = data["filtered_time"].values
    when = moments(times, start)
    pieces = stretches(times, np.isin(times, data["time"].values[np.isfinite(data["observed"].values)]))
    quantiles = data["filtered_quantiles"].sel(state=state).values
    draw_curve(axes, when, quantiles[2], pieces, RED, "filtered median")
    draw_band(axes, when, quantiles[[0, 4]], pieces, RED, 0.15, "95% of particles")
    draw_band(axes, when, quantiles[[1, 3]], pieces, RED, 0.3, "50% of particles")
    axes.set_ylabel(literal(f"{state}, filtered"))
    label_time(axes, start)


def _draw_posterior(axes: "Axes", data: "Dataset", name: str) -> None:
    draw_histogram(axes, data["samples"].sel(quantity=name).values.ravel(), name, "posterior draws", GREEN)
    if name in data["name"].values:
        axes.axvline(float(data["value"].sel(name=name)), color="black", linewidth=1, label="maximum likelihood")
