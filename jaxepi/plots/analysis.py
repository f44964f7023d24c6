"""The spectrum, the periodic orbit, steady profiles, the dispersion relation and the front."""

from functools import partial
from typing import Any

import numpy as np

from jaxepi.plots.figure import BLUE, colour, legend, line_style, literal, panels, zero_line


def draw_analysis(data: Any) -> Any:
    """One panel for each thing that the analysis found."""
    orbit = partial(_curves, key="orbit", title="infection-free orbit")
    kinds = {"root_real": _spectrum, "wave_growth": _dispersion, "orbit": orbit, "front": _front}
    drawings: list[Any] = [draw for key, draw in kinds.items() if key in data]
    if "profile" in data:
        drawings += [partial(_profile, equilibrium=name) for name in data["equilibrium"].values[:4]]
    if data["elasticity"].any():
        drawings.append(_elasticities)
    figure, axes = panels(max(1, len(drawings)), data.attrs["model"])
    for draw, one in zip(drawings, axes, strict=False):
        draw(one, data)
    if not drawings:
        axes[0].text(0.5, 0.5, "no equilibrium was found", ha="center")
    return figure


def _spectrum(axes: Any, data: Any) -> None:
    for index, name in enumerate(data["equilibrium"].values):
        real, imaginary = data["root_real"].values[index], data["root_imag"].values[index]
        marker = "osD^v"[index % 5]
        axes.plot([*real, *real], [*imaginary, *-imaginary], marker, color=colour(index), fillstyle="none", label=name)
    axes.axvline(0, color="0.3", linewidth=0.8, linestyle=":")
    axes.set(xlabel="real part", ylabel="imaginary part", title="characteristic roots")
    legend(axes)


def _dispersion(axes: Any, data: Any) -> None:
    for index, name in enumerate(data["equilibrium"].values):
        numbers, growth = data["wave_number"].values[index], data["wave_growth"].values[index]
        axes.plot(numbers, growth, label=name, **line_style(index))
    zero_line(axes)
    axes.set(xlabel="wave number", ylabel="growth rate", title="dispersion relation")
    legend(axes)


def _curves(axes: Any, data: Any, key: str, title: str) -> None:
    along = data[key].dims[1]
    places = data[along].values if data[along].dtype.kind in "fi" else list(map(literal, data[along].values))
    for index, name in enumerate(data["compartment"].values):
        axes.plot(places, data[key].values[index], label=literal(name), **line_style(index))
    axes.set(xlabel=along, ylabel="value", title=title)
    if along == "group":
        axes.tick_params("x", labelrotation=90, labelsize="small")
    legend(axes)


def _front(axes: Any, data: Any) -> None:
    steepness = np.abs(np.diff(data["front"].values)).sum(axis=0)
    steep = np.flatnonzero(steepness >= 0.01 * steepness.max())
    steep = steep[steep > steep[-1] - 600]
    _curves(axes, data.isel(position=slice(max(0, steep[0] - 40), steep[-1] + 40)), "front", "the front")


def _profile(axes: Any, data: Any, equilibrium: str) -> None:
    own = data.sel(equilibrium=equilibrium)
    if "y" in own.dims:
        own, equilibrium = own.isel(y=own.sizes["y"] // 2), f"{equilibrium}, along the middle"
    _curves(axes, own, "profile", equilibrium)


def _elasticities(axes: Any, data: Any) -> None:
    values = np.nan_to_num(data["elasticity"].values)
    order = [index for index in np.argsort(np.abs(values))[-12:] if values[index]]
    axes.barh([literal(name) for name in data["parameter"].values[order]], values[order], color=BLUE)
    axes.set(xlabel="d log R0 / d log parameter", title=f"elasticities of R0 = {float(data['r0']):.4g}")
