"""A picture of each counterexample: its paths, and the claim along the values that matter to it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.claims.counterexample import Picture
from jaxepi.plots.cuts import Cut, Evidence
from jaxepi.plots.figure import GREY, RED, legend, line_style, literal, panels, say, set_title, zero_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LONGEST_LABEL = 100


def draw_counterexamples(found: Mapping[str, Evidence], title: str = "") -> "Figure":
    """A row of panels for each, titled by its key."""
    columns = max((bool(evidence.paths) + len(evidence.cuts) for evidence in found.values()), default=1)
    figure, axes = panels(max(1, len(found)) * columns, title, (4.2, 3.0), columns)
    if not found:
        say(axes[0], "There is no counterexample to show.")
    for row, (name, evidence) in enumerate(found.items()):
        free = iter(axes[row * columns : (row + 1) * columns])
        if evidence.paths:
            _draw_paths(next(free), evidence.paths, name)
        for cut in evidence.cuts:
            _draw_cut(next(free), cut, name)
        for unused in free:
            unused.remove()
    return figure


def _label(text: str) -> str:
    return literal(text if len(text) <= _LONGEST_LABEL else f"{text[:_LONGEST_LABEL]}...")


def _draw_paths(axes: "Axes", paths: Picture, title: str) -> None:
    for index, (name, curves) in enumerate(paths.curves.items()):
        lines = axes.plot(paths.times, curves, linewidth=1.5 / np.sqrt(curves.shape[1]), **line_style(index))
        lines[0].set_label(_label(name))
    zero_line(axes)
    axes.set(xlabel="time", ylabel="value")
    set_title(axes, ": ".join(filter(None, [title, "its paths"])))
    legend(axes)


def _draw_cut(axes: "Axes", cut: Cut, title: str) -> None:
    for index, (name, values) in enumerate(cut.sides.items()):
        # The second colour is kept for the violation.
        style = line_style(index + bool(index))
        axes.plot(cut.values, values, label=_label(name), marker=".", markersize=3, **style)
    at_the_point = [values[cut.values == cut.given].item() for values in cut.sides.values()]
    axes.plot([cut.given] * len(at_the_point), at_the_point, "o", color="black", markersize=5, label="counterexample")
    edges = np.concatenate([cut.values[:1], (cut.values[1:] + cut.values[:-1]) / 2, cut.values[-1:]])
    for where, color, label in ((cut.violated, RED, "claim fails"), (~cut.assumed, GREY, "not assumed")):
        runs = np.flatnonzero(np.diff(where, prepend=False, append=False)).reshape(-1, 2)
        for low, high in edges[runs]:
            axes.axvspan(low, high, color=color, alpha=0.15, linewidth=0, label=label)
    axes.set(xlabel=literal(cut.name), ylabel="value")
    axes.locator_params("x", nbins=5)
    set_title(axes, ": ".join(filter(None, [title, f"{cut.name} = {cut.given:.4g}"])))
    legend(axes)
