"""The data with the fitted curve, and each scenario's median and bands beyond them."""

from collections.abc import Mapping
from datetime import datetime
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.fitting.fitted import Fitted
from jaxepi.fitting.forecasting.rows import last_time
from jaxepi.plots.figure import GREY, label_height, line_style, literal, panels, shared_legend, upright_line
from jaxepi.plots.timeline import draw_band, draw_curve, draw_data, label_time, moments, stretches

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PAST = 12
"""The data are shown for up to this many times the length of the forecast, which would otherwise be a sliver."""
_FEWEST_ROWS = 60
"""But at least so many rows are shown."""


def draw_forecast(
    title: str, fitted: Fitted, times: np.ndarray, quantiles: Mapping[str, Mapping[str, np.ndarray]]
) -> "Figure":
    """A panel for each column. `quantiles` has an array with shape (5, times) for each scenario and column."""
    size = (6.4, 3.4) if len(fitted.columns) == 1 else (4.4, 3.0)
    figure, axes = panels(len(fitted.columns), title, size)
    last = last_time(fitted.columns)
    lengths = [len(series.times) for _, series in fitted.columns.values()]
    curves = np.split(fitted.predicted, np.cumsum(lengths)[:-1])
    for (column, (_, series)), curve, panel in zip(fitted.columns.items(), curves, axes, strict=True):
        shown = series.times >= min(last - _MOST_PAST * (times[-1] - last), series.times[-_FEWEST_ROWS:][0])
        when = moments(series.times, fitted.start)
        draw_data(panel, when[shown], series.values[shown], "data")
        draw_curve(panel, when, curve, stretches(series.times, shown & np.isfinite(curve)), GREY, "fit")
        upright_line(panel, moments(np.array([last]), fitted.start)[0], "the forecast starts")
        for index, (name, columns) in enumerate(quantiles.items()):
            _draw_scenario(panel, times, fitted.start, columns[column], name, index)
        label_height(panel, column)
        label_time(panel, fitted.start)
    for share, alpha in (("95%", 0.15), ("50%", 0.4)):
        axes[0].fill_between([], [], color=GREY, alpha=alpha, linewidth=0, label=f"{share} interval")
    shared_legend(figure)
    return figure


def _draw_scenario(
    axes: "Axes", times: np.ndarray, start: datetime | None, quantiles: np.ndarray, name: str, index: int
) -> None:
    when = moments(times, start)
    pieces = stretches(times, ~np.isnan(quantiles[0]))
    style = line_style(index)
    draw_band(axes, when, quantiles[[0, 4]], pieces, style["color"], 0.15)
    draw_band(axes, when, quantiles[[1, 3]], pieces, style["color"], 0.25)
    draw_curve(axes, when, quantiles[2], pieces, style["color"], literal(f"{name}, median"), style["linestyle"])
