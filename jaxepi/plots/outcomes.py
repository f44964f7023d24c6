"""Outcomes: their distribution, their map, and their sensitivity."""

import itertools
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.plots.figure import BLUE, GREY, colour, fan, literal, panels, say, set_title, shared_legend, upright_line
from jaxepi.plots.grids import ROWS, cell_edges, label_parameters, slices, varying

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from xarray import Dataset

_MOST_SLICES = 4
_BINS = 40
_BAR = 0.35
_INDICES = {"first": "first-order index", "total": "total index", "prcc": "partial rank correlation"}


def draw_histogram(axes: "Axes", values: np.ndarray, name: str, counted: str, color: str = BLUE) -> None:
    """The distribution of one number over the paths or draws that are `counted`, with its central 95%."""
    known = values[np.isfinite(values)]
    if not len(known):
        say(axes, f"{name} is defined on none of the {counted}.")
        return
    # Rounding alone leaves too narrow a range for the bins.
    known = known.astype(np.float32).astype(float)
    width = np.ceil((np.ptp(known) + 1) / _BINS)
    # Unless each bin holds as many whole numbers as the next, counts get a comb that is not in them.
    is_count = np.ptp(known) > 0 and not (known % 1).any()
    bins = list(np.arange(known.min() - 0.5, known.max() + width, width)) if is_count else _BINS
    axes.hist(known, bins, color=color, alpha=0.6)
    for end in np.quantile(known, [0.025, 0.975]):
        upright_line(axes, end, "2.5% and 97.5%")
    axes.set(xlabel=literal(name), ylabel=counted)
    if len(known) < len(values):
        set_title(axes, f"defined on {len(known):,} of {len(values):,}")


def draw_outcome_map(data: "Dataset", noisy: bool) -> "Figure":
    """Each outcome along one parameter, or its mean over two. A third and later ones give more panels."""
    data, varied = varying(data, "remark")
    shown = slices(data, varied, _MOST_SLICES)
    pairs = list(itertools.product(data["outcome"].values, shown))
    figure, axes = panels(len(pairs), data.attrs["model"], columns=len(shown) if len(shown) > 1 else 0)
    for panel, (name, sets) in zip(axes, pairs, strict=True):
        outcome = sets.sel(outcome=name)
        if len(varied) == 1:
            _draw_along(panel, outcome, varied[0], noisy)
            panel.set_ylabel(literal(name))
        else:
            mesh = panel.pcolormesh(*cell_edges(outcome, varied), outcome["mean"].values.T, rasterized=True)
            figure.colorbar(mesh, ax=panel, label=literal(f"mean of {name}" if noisy else name))
        label_parameters(panel, outcome, varied)
    shared_legend(figure)
    return figure


def _draw_along(axes: "Axes", data: "Dataset", along: str, noisy: bool) -> None:
    x = data[along].values
    quantiles = data["quantiles"].values.T
    axes.plot(x, data["mean"], "o" if along == ROWS else "o-", markersize=3, color=BLUE, label="mean" if noisy else "")
    if noisy and along == ROWS:
        axes.vlines(x, quantiles[0], quantiles[4], color=BLUE, alpha=0.18, linewidth=3, label="95% of paths")
        axes.vlines(x, quantiles[1], quantiles[3], color=BLUE, alpha=0.3, linewidth=3, label="50% of paths")
    elif noisy:
        fan(axes, x, quantiles, BLUE, "paths")


def draw_sensitivity(data: "Dataset") -> "Figure":
    """For each outcome, the Sobol indices beside the partial rank correlations, with their 95% intervals."""
    names = data["parameter"].values
    places = np.arange(len(names))
    size = 4.4, max(2.4, 0.45 * len(names) + 1)
    figure, axes = panels(2 * data.sizes["outcome"], data.attrs["model"], size, columns=2)
    for outcome, left, right in zip(data["outcome"].values, axes[::2], axes[1::2], strict=True):
        bars = (left, "first", -_BAR / 2), (left, "total", _BAR / 2), (right, "prcc", 0)
        for index, (panel, kind, shift) in enumerate(bars):
            value, low, high = (data[key].sel(outcome=outcome, index=kind).values for key in ("value", "low", "high"))
            errors = np.abs([value - low, high - value])
            panel.barh(places + shift, value, _BAR, xerr=errors, color=colour(index), label=_INDICES[kind])
        for panel, label in ((left, "Sobol index of"), (right, "partial rank correlation with")):
            panel.set_yticks(places, list(map(literal, names)))
            panel.set(xlabel=f"{label} {literal(outcome)}", ylim=(len(names) - 0.5, -0.5))
            panel.axvline(0, color=GREY, linewidth=0.8)
        right.set_xlim(-1.05, 1.05)
    shared_legend(figure)
    return figure
