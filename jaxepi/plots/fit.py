"""The data, the fit with its predictive band, the residuals, and what a filter found to drift."""

from collections.abc import Sequence
from datetime import datetime
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.plots.figure import BLUE, RED, literal, panels, zero_line
from jaxepi.plots.timeline import label_time, moments

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure


def draw_fit(data: "xarray.Dataset", start: datetime | None, states: Sequence[str]) -> "Figure":
    """Two panels for each observed column, and one for each of some filtered `states`."""
    columns = list(dict.fromkeys(data["column"].values))
    figure, axes = panels(2 * len(columns) + len(states), data.attrs["model"], columns=2)
    for column, curve, residual in zip(columns, axes[::2], axes[1::2], strict=False):
        own = data.isel(row=data["column"].values == column)
        time = moments(own["time"].values, start)
        band = own["band_low"], own["band_high"]
        was_observed = np.isfinite(own["observed"].values)
        curve.fill_between(time, *band, was_observed, color=BLUE, alpha=0.2, linewidth=0, label="95% predictive band")
        curve.plot(time, own["predicted"], color=BLUE, label="fit")
        curve.plot(time, own["observed"], "o", color="black", markersize=3, label="data")
        curve.set_ylabel(literal(column))
        residual.plot(time, own["residual"], "o", color="black", markersize=3)
        zero_line(residual)
        residual.set_ylabel("Pearson residual")
    for state, panel in zip(states, axes[2 * len(columns) :], strict=True):
        time = moments(data["filtered_time"].values, start)
        lowest, low, median, high, highest = data["filtered_quantiles"].sel(state=state).values
        panel.fill_between(time, lowest, highest, color=RED, alpha=0.15, linewidth=0)
        panel.fill_between(time, low, high, color=RED, alpha=0.25, linewidth=0)
        panel.plot(time, median, color=RED)
        panel.set_ylabel(literal(f"{state}, filtered"))
    for panel in axes:
        label_time(panel, start)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure
