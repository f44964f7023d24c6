"""The stability map."""

from typing import Any

import numpy as np

from jaxepi.exponents.sweeping import REGIONS
from jaxepi.plots.figure import BLUE, RED, colour, legend, literal, panels, zero_line

_FILLS = (BLUE, "#A6D4F2", RED, "#E5E5E5")
_FATES = {
    "extinction": "chance of extinction",
    "extinction_time": "mean time, where it happens",
    "quasi_stationary_mean": "quasi-stationary mean",
    "quasi_stationary_time": "mean time from that law",
}


def draw_sweep(data: Any) -> Any:
    """Regions over two parameters, or the exponents along one. A third parameter and later ones give more panels."""
    varied = [name for name in data["r0"].dims if data.sizes[name] > 1] or list(data["r0"].dims[:1])
    data = data.squeeze([name for name in data["r0"].dims if name not in varied])
    if "extinction" in data and len(varied) <= 2:
        return _draw_fates(data, varied)
    if len(varied) == 1:
        return _draw_line(data, varied[0])
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    slices = list(np.ndindex(*(data.sizes[name] for name in varied[2:])))
    shown = [slices[index] for index in np.unique(np.linspace(0, len(slices) - 1, 9).astype(int))]
    figure, axes = panels(len(shown), data.attrs["model"], (7, 4.6) if len(shown) == 1 else (4.4, 3.4))
    for one, where in zip(axes, shown, strict=True):
        own = data.isel(dict(zip(varied[2:], where, strict=True))).sortby(varied[:2])
        _draw_map(one, own, *varied[:2])
        one.set_title(literal(", ".join(f"{name} = {float(own[name]):g}" for name in varied[2:])), fontsize="medium")
    handles: list[Any] = [Patch(color=fill, label=region) for fill, region in zip(_FILLS, REGIONS, strict=True)]
    handles += [Line2D([], [], color="black", label="R0 = 1")]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _draw_map(axes: Any, data: Any, across: str, up: str) -> None:
    from matplotlib.colors import ListedColormap

    x, y, r0 = data[across].values, data[up].values, data["r0"].values.T
    regions = np.vectorize(REGIONS.index)(data["region"].values).T
    axes.pcolormesh(x, y, regions, cmap=ListedColormap(_FILLS), vmin=-0.5, vmax=3.5, shading="nearest", rasterized=True)
    if (r0 < 1).any() and (r0 > 1).any():
        axes.contour(x, y, r0, [1], colors="black", linewidths=1.5)
    axes.set(xlabel=literal(across), ylabel=literal(up))


def _draw_line(data: Any, along: str) -> Any:
    figure, (left, right) = panels(2, data.attrs["model"])
    x, line = data[along].values, "" if along == "set" else "-"
    for index, kind in enumerate(("almost_sure", "mean_square")):
        value, low, high = (data[key].where(np.isfinite).values for key in (kind, f"{kind}_low", f"{kind}_high"))
        reach, label = [value - low, high - value], kind.replace("_", " ")
        left.errorbar(x, value, reach, fmt="os"[index] + line, markersize=3, color=colour(index), label=label)
    right.plot(x, data["r0"].values, "o" + line, markersize=3, color="black")
    for axes, label, level in ((left, "exponent", 0), (right, "R0", 1)):
        zero_line(axes, level)
        axes.set(xlabel=literal(along), ylabel=label)
    legend(left)
    return figure


def _draw_fates(data: Any, varied: list[str]) -> Any:
    """For whole individuals: the chance of extinction, and the times that it takes."""
    shown = [name for name in _FATES if np.isfinite(data[name]).any()]
    figure, axes = panels(len(shown), data.attrs["model"])
    data = data.sortby(varied) if varied != ["set"] else data
    x = data[varied[0]].values
    for one, name in zip(axes, shown, strict=True):
        value, low, high = (data[key].where(np.isfinite).values for key in (name, f"{name}_low", f"{name}_high"))
        scale = "log" if name == "quasi_stationary_time" else "linear"
        if len(varied) == 1:
            one.errorbar(x, value, np.abs([value - low, high - value]), fmt="o", markersize=3, color=colour(0))
            one.set(xlabel=literal(varied[0]), ylabel=_FATES[name], yscale=scale)
        else:
            mesh = one.pcolormesh(x, data[varied[1]].values, value.T, norm=scale, shading="nearest", rasterized=True)
            figure.colorbar(mesh, label=_FATES[name])
            one.set(xlabel=literal(varied[0]), ylabel=literal(varied[1]))
    return figure
