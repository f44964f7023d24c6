"""Fan charts, and pictures of a compartment over an axis."""

from typing import Any

import numpy as np

from jaxepi.plots.figure import BLUE, legend, literal, panels, zero_line

_MOST_PANELS = 25


def draw_simulation(data: Any) -> Any:
    """One panel for each compartment, and over an axis one more."""
    names, spread = data["compartment"].values[:_MOST_PANELS], "profile_mean" in data
    rest = f" (the first {len(names)} compartments)" if len(names) < data.sizes["compartment"] else ""
    figure, axes = panels(len(names) * (1 + spread), data.attrs["model"] + rest)
    for index, name in enumerate(names):
        draw_fan(axes[index], data.sel(compartment=name), f"total {name}" if spread else name)
        if spread:
            _draw_profile(figure, axes[len(names) + index], data["profile_mean"].sel(compartment=name), name)
    if data.sizes["path"] > 1:
        legend(axes[0])
    return figure


def draw_fan(axes: Any, data: Any, label: str) -> None:
    """The mean of one compartment, in bands of its quantiles."""
    time, bands = data["time"].values, data["quantiles"].values
    if data.sizes["path"] > 1:
        axes.fill_between(time, bands[0], bands[4], color=BLUE, alpha=0.18, linewidth=0, label="95% of paths")
        axes.fill_between(time, bands[1], bands[3], color=BLUE, alpha=0.3, linewidth=0, label="50% of paths")
    axes.plot(time, data["mean"].values, color=BLUE, label="mean", marker="o" if len(time) < 12 else None)
    if (bands < 0).any():
        zero_line(axes)
    axes.set(xlabel="time", ylabel=literal(label))


def _draw_profile(figure: Any, axes: Any, profile: Any, name: str) -> None:
    if profile.ndim == 3:
        profile = profile.isel(time=-1)
        axes.set_title(f"t = {float(profile['time']):g}", fontsize="medium")
    across, up = profile.dims
    named = profile[up].dtype.kind not in "fi"
    places = np.arange(profile.sizes[up]) if named else profile[up].values
    mesh = axes.pcolormesh(profile[across].values, places, profile.values.T, shading="nearest", rasterized=True)
    if named:
        shown = places[:: max(1, len(places) // 16)]
        axes.set_yticks(shown, [literal(label) for label in profile[up].values[shown]], fontsize="small")
    axes.set(xlabel=across, ylabel=up)
    figure.colorbar(mesh, ax=axes, label=literal(name))
