"""The data, the fit with its predictive band, and the residuals."""

from typing import Any

from jaxepi.plots.figure import BLUE, legend, literal, panels, zero_line


def draw_fit(data: Any) -> Any:
    """Two panels for each observed column."""
    columns = list(dict.fromkeys(data["column"].values))
    figure, axes = panels(2 * len(columns), data.attrs["model"], columns=2)
    for column, curve, residual in zip(columns, axes[::2], axes[1::2], strict=True):
        own = data.isel(row=data["column"].values == column)
        time, band = own["time"].values, (own["band_low"], own["band_high"])
        curve.fill_between(time, *band, color=BLUE, alpha=0.2, linewidth=0, label="95% predictive band")
        curve.plot(time, own["predicted"], color=BLUE, label="fit")
        curve.plot(time, own["observed"], "o", color="black", markersize=3, label="data")
        curve.set(xlabel="time", ylabel=literal(column))
        residual.plot(time, own["residual"], "o", color="black", markersize=3)
        zero_line(residual)
        residual.set(xlabel="time", ylabel="Pearson residual")
    legend(axes[0])
    return figure
