"""The bifurcation diagram along one parameter."""

import itertools
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.plots.figure import BLUE, GREY, RED, label_height, legend, literal, set_title, upright_line
from jaxepi.theory.branches import BRANCH_POINT, FOLD, HOPF
from jaxepi.theory.thresholds import scan

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

_LINES = {"stable": (BLUE, "-"), "unstable": (RED, "--"), "inconclusive": (GREY, ":")}
_MARKERS = {FOLD: "o", BRANCH_POINT: "s", HOPF: "D"}
_ROUNDED_ZERO = 1e-10
"""A value below this share of the range is zero but for rounding."""
_MOST_NAMED_POINTS = 6
"""With more bifurcations than this, the legend gives their kinds and not each one's value."""


def draw_diagram(axes: "Axes", data: "Dataset", name: str) -> None:
    """The branches along the parameter `name`. A line joins only neighbours on a branch that have the same verdict."""
    points = data.isel(point=data["branch_parameter"].values == name)
    runs = zip(points["branch"].values, points["branch_verdict"].values, strict=True)
    start = 0
    for (_, verdict), run in itertools.groupby(runs):
        piece = points.isel(point=slice(start, start := start + len(list(run))))
        color, dashes = _LINES[verdict]
        if piece.sizes["point"] > 1:
            heights = _height(piece, "branch_state")
            # Branches that differ only in the uninfected lie on each other. A stable one must not be hidden there.
            axes.plot(piece["branch_value"], heights, dashes, color=color, label=verdict, zorder=2 + (dashes == "-"))
    low, high, given = data["varied_range"].sel(varied=name).values
    _mark_bifurcations(axes, data.isel(bifurcation=data["bifurcation_parameter"].values == name), name, high - low)
    if low <= given <= high:
        upright_line(axes, given, "the model's value")
    axes.set_xscale("linear" if np.isclose(scan(low, high, 3)[1], (low + high) / 2) else "log")
    axes.set(xlim=(low, high), xlabel=literal(name))
    label_height(axes, _label(data))
    if not _height(points, "branch_state").any():
        axes.set_yticks([0])
    set_title(axes, data["branch"].attrs["of"] if points.sizes["point"] else "no branch was found")
    legend(axes)


def _mark_bifurcations(axes: "Axes", data: "Dataset", name: str, span: float) -> None:
    marks = zip(data["bifurcation_kind"].values, data["bifurcation_value"].values, strict=True)
    for (kind, value), height in zip(marks, _height(data, "bifurcation_state"), strict=True):
        shown = 0 if abs(value) < _ROUNDED_ZERO * span else value
        label = f"{kind}, {literal(name)} = {shown:.4g}" if data.sizes["bifurcation"] <= _MOST_NAMED_POINTS else kind
        marker = _MARKERS.get(kind, "o")
        axes.plot(value, height, marker, color="black", markerfacecolor="white", markersize=5, label=label, zorder=4)


def _height(data: "Dataset", key: str) -> np.ndarray:
    return data[key].values[:, data["drawn"].values].sum(axis=1)


def _label(data: "Dataset") -> str:
    names = data["compartment"].values[data["drawn"].values]
    return " + ".join(names) if len(names) <= 4 else "all the infected"
