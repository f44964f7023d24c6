"""Outcomes: their distribution, their map, and their sensitivity."""

import itertools
from typing import Any

import numpy as np

from jaxepi.plots.figure import BLUE, colour, legend, literal, panels

_MOST_SLICES = 4
_BINS = 40
_BAR = 0.35


def draw_histogram(axes: Any, paths: np.ndarray, name: str) -> None:
    """The distribution of one outcome over the paths."""
    known = paths[np.isfinite(paths)]
    # Rounding alone leaves too narrow a range for the bins.
    axes.hist(known.astype(np.float32).astype(float), _BINS, color=BLUE)
    axes.set(xlabel=literal(name), ylabel="paths")


def draw_outcome_map(data: Any, noisy: bool) -> Any:
    """Each outcome along one parameter, or its mean over two. A third and later ones give more panels."""
    dimensions = data["remark"].dims
    varied = [name for name in dimensions if data.sizes[name] > 1] or list(dimensions[:1])
    data = data.squeeze([name for name in dimensions if name not in varied])
    data = data if varied == ["set"] else data.sortby(varied)
    slices = list(np.ndindex(*(data.sizes[name] for name in varied[2:])))
    shown = [slices[index] for index in np.unique(np.linspace(0, len(slices) - 1, _MOST_SLICES).astype(int))]
    pairs = list(itertools.product(data["outcome"].values, shown))
    figure, axes = panels(len(pairs), data.attrs["model"], columns=len(shown) if len(shown) > 1 else 0)
    for one, (name, where) in zip(axes, pairs, strict=True):
        own = data.sel(outcome=name).isel(dict(zip(varied[2:], where, strict=True)))
        x = own[varied[0]].values
        if len(varied) == 1:
            _draw_along(one, x, own, noisy, joined=varied != ["set"])
            one.set(xlabel=literal(varied[0]), ylabel=literal(name))
            continue
        mesh = one.pcolormesh(x, own[varied[1]].values, own["mean"].values.T, shading="nearest", rasterized=True)
        figure.colorbar(mesh, ax=one, label=literal(f"{'mean of ' * noisy}{name}"))
        one.set(xlabel=literal(varied[0]), ylabel=literal(varied[1]))
        one.set_title(literal(", ".join(f"{key} = {float(own[key]):g}" for key in varied[2:])), fontsize="medium")
    if noisy and len(varied) == 1:
        legend(axes[0])
    return figure


def _draw_along(axes: Any, x: np.ndarray, data: Any, noisy: bool, joined: bool) -> None:
    bands = data["quantiles"].values.T
    for low, high, alpha, label in ((0, 4, 0.18, "95% of paths"), (1, 3, 0.3, "50% of paths")) * noisy:
        draw, width = (axes.fill_between, 0) if joined else (axes.vlines, 3)
        draw(x, bands[low], bands[high], color=BLUE, alpha=alpha, linewidth=width, label=label)
    axes.plot(x, data["mean"].values, "o" + "-" * joined, markersize=3, color=BLUE, label="mean")


def draw_sensitivity(data: Any) -> Any:
    """For each outcome, the Sobol indices beside the partial rank correlations."""
    names = data["parameter"].values
    places = np.arange(len(names))
    size = 4.4, max(2.4, 0.45 * len(names) + 1)
    figure, axes = panels(2 * data.sizes["outcome"], data.attrs["model"], size, columns=2)
    for outcome, left, right in zip(data["outcome"].values, axes[::2], axes[1::2], strict=True):
        bars = (left, "first", -_BAR / 2), (left, "total", _BAR / 2), (right, "prcc", 0)
        for index, (one, kind, shift) in enumerate(bars):
            value, low, high = (data[key].sel(outcome=outcome, index=kind).values for key in ("value", "low", "high"))
            one.barh(
                places + shift, value, _BAR, xerr=np.abs([value - low, high - value]), color=colour(index), label=kind
            )
        for one, label in ((left, "Sobol index of"), (right, "partial rank correlation with")):
            one.set_yticks(places, list(map(literal, names)))
            one.set(xlabel=f"{label} {literal(outcome)}", ylim=(len(names) - 0.5, -0.5))
            one.axvline(0, color="0.3", linewidth=0.8)
        right.set_xlim(-1.05, 1.05)
    legend(axes[0])
    return figure
