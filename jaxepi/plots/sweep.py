"""The stability map."""

from typing import TYPE_CHECKING

import numpy as np

from jaxepi.exponents.sweeping import REGIONS
from jaxepi.plots.figure import BLUE, RED, colour, panels, shared_legend, zero_line
from jaxepi.plots.grids import ROWS, cell_edges, label_parameters, slices, varying

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from xarray import Dataset

_FILLS = (BLUE, "#A6D4F2", RED, "#E5E5E5")
"""The colour of each of the REGIONS."""
_MOST_SLICES = 9
_FATES = {
    "extinction_probability": "chance of extinction",
    "extinction_time": "mean time, where it happens",
    "quasi_stationary_mean": "quasi-stationary mean",
    "quasi_stationary_time_to_extinction": "mean time from that law",
}


def draw_sweep(data: "Dataset") -> "Figure":
    """Regions over two parameters, or the exponents along one. A third parameter and later ones give more panels."""
    from matplotlib.patches import Patch

    data, varied = varying(data, "r0")
    if "extinction_probability" in data and len(varied) <= 2:
        return _draw_fates(data, varied)
    if len(varied) == 1:
        return _draw_line(data, varied)
    shown = slices(data, varied, _MOST_SLICES)
    figure, axes = panels(len(shown), data.attrs["model"], (7, 4.6) if len(shown) == 1 else (4.4, 3.4))
    for panel, sets in zip(axes, shown, strict=True):
        _draw_map(panel, sets, varied)
    shared_legend(figure, [Patch(color=fill, label=region) for fill, region in zip(_FILLS, REGIONS, strict=True)])
    return figure


def _draw_map(axes: "Axes", data: "Dataset", varied: list[str]) -> None:
    from matplotlib.colors import ListedColormap, NoNorm

    regions = np.vectorize(REGIONS.index)(data["region"].values).T
    axes.pcolormesh(*cell_edges(data, varied), regions, cmap=ListedColormap(_FILLS), norm=NoNorm(), rasterized=True)
    r0 = data["r0"].values.T
    if (r0 < 1).any() and (r0 > 1).any():
        axes.contour(data[varied[0]], data[varied[1]], r0, [1], colors="black", linewidths=1.5)
        axes.plot([], [], color="black", label="R0 = 1")
    label_parameters(axes, data, varied)


def _with_errors(data: "Dataset", name: str) -> tuple[np.ndarray, np.ndarray]:
    """A variable's finite values, and how far its interval reaches below and above each."""
    value, low, high = (data[key].where(np.isfinite).values for key in (name, f"{name}_low", f"{name}_high"))
    return value, np.abs([value - low, high - value])


def _draw_line(data: "Dataset", varied: list[str]) -> "Figure":
    figure, (left, right) = panels(2, data.attrs["model"])
    x = data[varied[0]].values
    line = "" if varied == [ROWS] else "-"
    for index, (kind, marker) in enumerate((("almost_sure", "o"), ("mean_square", "s"))):
        label = kind.replace("_", " ")
        left.errorbar(x, *_with_errors(data, kind), fmt=marker + line, markersize=3, color=colour(index), label=label)
    right.plot(x, data["r0"].values, "o" + line, markersize=3, color="black")
    for axes, label, level in ((left, "exponent", 0), (right, "R0", 1)):
        zero_line(axes, level)
        label_parameters(axes, data, varied)
        axes.set_ylabel(label)
    shared_legend(figure)
    return figure


def _draw_fates(data: "Dataset", varied: list[str]) -> "Figure":
    """For whole individuals: the chance of extinction, and the times that it takes."""
    shown = [name for name in _FATES if np.isfinite(data[name]).any()]
    figure, axes = panels(len(shown), data.attrs["model"])
    for panel, name in zip(axes, shown, strict=True):
        value, errors = _with_errors(data, name)
        scale = "log" if name == "quasi_stationary_time_to_extinction" else "linear"
        if len(varied) == 1:
            panel.errorbar(data[varied[0]].values, value, errors, fmt="o", markersize=3, color=BLUE)
            panel.set(ylabel=_FATES[name], yscale=scale)
        else:
            mesh = panel.pcolormesh(*cell_edges(data, varied), value.T, norm=scale, rasterized=True)
            figure.colorbar(mesh, label=_FATES[name])
        label_parameters(panel, data, varied)
    return figure
