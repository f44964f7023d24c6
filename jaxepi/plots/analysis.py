"""Bifurcation diagrams, the spectrum, the periodic orbit, steady profiles, the dispersion relation and the front."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.plots.bifurcation import draw_diagram
from jaxepi.plots.figure import (
    BLUE,
    colour,
    legend,
    line_style,
    literal,
    name_rows,
    panels,
    say,
    set_title,
    upright_line,
    zero_line,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from xarray import Dataset

_MARKERS = "osD^v"
_MOST_PROFILES = 4
_MOST_ELASTICITIES = 12
_FEWEST_BARS = 5
"""The panel has space for so many, so that a single bar does not fill it."""
_STEEP = 0.01
"""The front is where the profile has at least this share of its largest slope."""
_WIDEST_FRONT = 600
_BESIDE_THE_FRONT = 40
"""These two are in cells. What is steep further back than the first is another front."""


def draw_analysis(data: "Dataset") -> "Figure":
    """One panel for each thing that the analysis found."""
    drawings: list[Callable[[Axes, Dataset], None]] = []
    if "varied" in data.coords:
        drawings += [partial(draw_diagram, name=name) for name in data["varied"].values]
    kinds = {"root_real": _spectrum, "wave_growth": _dispersion, "orbit": _orbit, "front": _front}
    drawings += [draw for key, draw in kinds.items() if key in data]
    if "profile" in data:
        drawings += [partial(_profile, equilibrium=name) for name in data["equilibrium"].values[:_MOST_PROFILES]]
    if data["elasticity"].fillna(0).any():
        drawings.append(_elasticities)
    figure, axes = panels(max(1, len(drawings)), data.attrs["model"])
    for draw, panel in zip(drawings, axes, strict=False):
        draw(panel, data)
    if not drawings:
        say(axes[0], "No equilibrium was found.")
    return figure


def _spectrum(axes: "Axes", data: "Dataset") -> None:
    for index, name in enumerate(data["equilibrium"].values):
        real = data["root_real"].values[index]
        imaginary = data["root_imag"].values[index]
        marker = _MARKERS[index % len(_MARKERS)]
        axes.plot([*real, *real], [*imaginary, *-imaginary], marker, color=colour(index), fillstyle="none", label=name)
    upright_line(axes, 0)
    axes.set(xlabel="real part", ylabel="imaginary part")
    set_title(axes, "characteristic roots")
    legend(axes)


def _dispersion(axes: "Axes", data: "Dataset") -> None:
    for index, name in enumerate(data["equilibrium"].values):
        axes.plot(data["wave_number"].values[index], data["wave_growth"].values[index], label=name, **line_style(index))
    zero_line(axes)
    axes.set(xlabel="wave number", ylabel="growth rate")
    set_title(axes, "dispersion relation")
    legend(axes)


def _curves(axes: "Axes", data: "Dataset", key: str, title: str) -> None:
    """Each compartment along the second dimension of a variable. Groups have no order, so no line joins them."""
    along = str(data[key].dims[1])
    places = data[along].values
    for index, (name, values) in enumerate(zip(data["compartment"].values, data[key].values, strict=True)):
        if along == "group":
            marker = _MARKERS[index % len(_MARKERS)]
            axes.plot(values, range(len(places)), marker, color=colour(index), fillstyle="none", label=literal(name))
        else:
            axes.plot(places, values, label=literal(name), **line_style(index))
    if along == "group":
        name_rows(axes, list(places))
        axes.set(xlabel="value", ylabel=along, ylim=(len(places) - 0.5, -0.5))
    else:
        axes.set(xlabel=along, ylabel="value")
    set_title(axes, title)
    legend(axes)


def _orbit(axes: "Axes", data: "Dataset") -> None:
    _curves(axes, data, "orbit", "infection-free orbit")


def _front(axes: "Axes", data: "Dataset") -> None:
    slope = np.abs(np.diff(data["front"].values)).sum(axis=0)
    steep = np.flatnonzero(slope >= _STEEP * slope.max())
    steep = steep[steep > steep[-1] - _WIDEST_FRONT]
    shown = slice(max(0, steep[0] - _BESIDE_THE_FRONT), steep[-1] + _BESIDE_THE_FRONT)
    _curves(axes, data.isel(position=shown), "front", "the front")


def _profile(axes: "Axes", data: "Dataset", equilibrium: str) -> None:
    state = data.sel(equilibrium=equilibrium)
    if "y" in state.dims:
        _curves(axes, state.isel(y=state.sizes["y"] // 2), "profile", f"{equilibrium}, along the middle")
    else:
        _curves(axes, state, "profile", equilibrium)


def _elasticities(axes: "Axes", data: "Dataset") -> None:
    values = np.nan_to_num(data["elasticity"].values)
    order = [index for index in np.argsort(np.abs(values))[-_MOST_ELASTICITIES:] if values[index]]
    axes.barh([literal(name) for name in data["parameter"].values[order]], values[order], color=BLUE)
    upright_line(axes, 0)
    margin = max(_FEWEST_BARS - len(order), 0) / 2 + 0.6
    axes.set(xlabel="d log R0 / d log parameter", ylim=(-margin, len(order) - 1 + margin))
    set_title(axes, f"elasticities of R0 = {float(data['r0']):.4g}")
