"""Fan charts, and pictures of a compartment over an axis."""

from collections.abc import Collection
from typing import Any

import numpy as np

from jaxepi.plots.figure import BLUE, legend, literal, panels, zero_line
from jaxepi.plots.outcomes import draw_histogram

_MOST_PANELS = 25


def draw_simulation(data: Any, spread: Collection[str]) -> Any:
    """One panel for each series, one more for each that is `spread` over an axis, and one for each random outcome."""
    names = data["compartment"].values[:_MOST_PANELS]
    rest = f" (the first {len(names)} compartments)" if len(names) < data.sizes["compartment"] else ""
    profiles = [name for name in names if name in spread]
    outcomes = data["outcome"].values[:_MOST_PANELS] if "outcomes" in data and data.sizes["path"] > 1 else ()
    figure, axes = panels(len(names) + len(profiles) + len(outcomes), data.attrs["model"] + rest)
    free = iter(axes)
    for name in names:
        draw_fan(next(free), data.sel(compartment=name), f"{name}, over the whole axis" if name in spread else name)
    for name in profiles:
        _draw_profile(figure, next(free), data["profile_mean"].sel(compartment=name), name)
    for name in outcomes:
        draw_histogram(next(free), data["outcomes"].sel(outcome=name).values, name)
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
