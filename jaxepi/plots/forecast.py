"""The data, and each scenario's median and bands beyond them."""

from collections.abc import Mapping
from datetime import datetime
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.model.series import Series
from jaxepi.plots.figure import colour, line_style, literal, panels
from jaxepi.plots.timeline import label_time, moments

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_forecast(
    title: str,
    data: Mapping[str, Series],
    start: datetime | None,
    times: np.ndarray,
    scenarios: Mapping[str, Mapping[str, Mapping[str, Any]]],
) -> "Figure":
    """A panel for each column. The bands hold 50% and 95%, and a dotted line marks the last row of the data."""
    figure, axes = panels(len(data), title, size=(5.6, 3.4))
    last = np.array([max(series.times[-1] for series in data.values())])
    for (column, series), panel in zip(data.items(), axes, strict=True):
        panel.plot(moments(series.times, start), series.values, "o", color="black", markersize=3, label="data")
        panel.axvline(moments(last, start)[0], color="0.3", linewidth=0.8, linestyle=":")
        for index, (name, columns) in enumerate(scenarios.items()):
            quantiles = columns[column]["quantiles"]
            has_row = ~np.isnan(quantiles[0])
            when = moments(times[has_row], start)
            lowest, low, median, high, highest = quantiles[:, has_row]
            panel.fill_between(when, lowest, highest, color=colour(index), alpha=0.15, linewidth=0)
            panel.fill_between(when, low, high, color=colour(index), alpha=0.25, linewidth=0)
            panel.plot(when, median, **line_style(index), marker="." if len(when) < 3 else "", label=literal(name))
        panel.set_ylabel(literal(column))
        label_time(panel, start)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure
