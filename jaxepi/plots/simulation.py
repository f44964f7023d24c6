"""Fan charts, a compartment over an axis, the flows' totals, the time of passage, and the outcomes."""

from collections.abc import Callable, Collection
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.plots.figure import (
    BLUE,
    GREEN,
    GREY,
    MOST_LINES,
    fan,
    label_height,
    legend,
    line_style,
    literal,
    name_rows,
    panels,
    say,
    set_title,
    shared_legend,
    thin_lines,
    zero_line,
)
from jaxepi.plots.outcomes import draw_histogram

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from xarray import DataArray, Dataset

_MOST_COMPARTMENTS = 25
_MOST_KEPT_PATHS = 10
_FEWEST_UNMARKED = 12
"""With fewer saved times than this, each has a dot, since the line between them was not computed."""


def draw_simulation(data: "Dataset", shown: Collection[str] = ()) -> "Figure":
    """A panel for each series and one more over any axis, and one for all else that was asked for.

    Of very many compartments only the first are drawn, but never fewer of the `shown` series.
    """
    every = data["compartment"].values
    names = [name for place, name in enumerate(every) if place < _MOST_COMPARTMENTS or name in shown]
    series = [data.sel(compartment=name) for name in names]
    drawings: list[Callable[[Axes], None]] = [partial(_draw_series, data=one) for one in series]
    drawings += [partial(_draw_profile, profile=one["profile_mean"]) for one in series if _has_profile(one)]
    if "flow" in data.coords:
        drawings += [partial(_draw_total, data=data.sel(flow=flow)) for flow in data["flow"].values]
    if "passage" in data:
        drawings.append(partial(_draw_passage, data=data))
    if "outcomes" in data and data.sizes["path"] > 1:
        outcomes = zip(data["outcome"].values, data["outcomes"].values, strict=True)
        drawings += [partial(draw_histogram, values=paths, name=name, counted="paths") for name, paths in outcomes]
    elif "outcomes" in data:
        outcomes = zip(data["outcome"].values, data["outcomes"].values, strict=True)
        drawings.append(partial(say, text="\n".join(f"{name} = {value:.6g}" for name, (value,) in outcomes)))
    rest = f" (the first {_MOST_COMPARTMENTS} compartments)" if len(names) < len(every) else ""
    columns = len(names) if 2 <= len(names) <= 4 and any(map(_has_profile, series)) else 0
    figure, axes = panels(len(drawings), data.attrs["model"] + rest, (4.0, 2.9), columns)
    for draw, panel in zip(drawings, axes, strict=True):
        draw(panel)
    shared_legend(figure)
    return figure


def _has_profile(series: "Dataset") -> bool:
    """A shown series that is one number for the whole axis is stored as that number in every cell."""
    return "profile_mean" in series and not series["profile_mean"].broadcast_equals(series["mean"])


def _draw_mean(axes: "Axes", data: "Dataset", key: str, color: str, label: str) -> None:
    marker = "o" if data.sizes["time"] < _FEWEST_UNMARKED else ""
    axes.plot(data["time"], data[key], color=color, marker=marker, markersize=3, label=label)


def _draw_series(axes: "Axes", data: "Dataset") -> None:
    """The mean of one compartment, in bands of its quantiles, with the first of any paths that were kept."""
    time = data["time"].values
    quantiles = data["quantiles"].values
    is_random = data.sizes["path"] > 1
    _draw_mean(axes, data, "mean", BLUE, "mean" if is_random else "")
    if is_random:
        fan(axes, time, quantiles, BLUE, "paths")
    if is_random and "kept" in data and data["kept"].ndim == 2:
        thin_lines(axes, time, data["kept"].values[:, :_MOST_KEPT_PATHS], GREY, "kept")
    if (quantiles < 0).any():
        zero_line(axes)
    name = data["compartment"].item()
    axes.set_xlabel("time")
    label_height(axes, f"{name}, total" if _has_profile(data) else name)


def _draw_profile(axes: "Axes", profile: "DataArray") -> None:
    """The mean over an axis: a line for each of a few groups, and else a heat map. A plane is shown at the end."""
    name = profile["compartment"].item()
    if profile.sizes.get("group", np.inf) <= MOST_LINES:
        for index, group in enumerate(profile["group"].values):
            axes.plot(profile["time"], profile.isel(group=index), label=literal(group), **line_style(index))
        axes.set_xlabel("time")
        label_height(axes, f"{name}, by group")
        legend(axes)
        return
    if profile.ndim == 3:
        profile = profile.isel(time=-1)
        name += f" at t = {float(profile['time']):g}"
    across, up = profile.dims
    places = np.arange(profile.sizes[up]) if up == "group" else profile[up].values
    mesh = axes.pcolormesh(profile[across].values, places, profile.values.T, shading="nearest", rasterized=True)
    if up == "group":
        name_rows(axes, list(profile[up].values))
    axes.set(xlabel=across, ylabel=up)
    set_title(axes, name)
    axes.figure.colorbar(mesh, ax=axes)


def _draw_total(axes: "Axes", data: "Dataset") -> None:
    is_random = data.sizes["path"] > 1
    _draw_mean(axes, data, "total_mean", GREEN, "mean total" if is_random else "")
    if is_random:
        low, high = (data["total_mean"] + sign * data["total_sd"] for sign in (-1, 1))
        axes.fill_between(data["time"], low, high, color=GREEN, alpha=0.2, linewidth=0, label="± its sd")
    axes.set_xlabel("time")
    label_height(axes, f"total of {data['flow'].item()}")


def _draw_passage(axes: "Axes", data: "Dataset") -> None:
    """The empirical distribution function of the time at which the condition first held."""
    passage = np.sort(data["passage"].values)
    times = np.concatenate([[0], passage[np.isfinite(passage)], data["time"].values[-1:]])
    axes.step(times, np.searchsorted(passage, times, side="right") / len(passage), where="post", color="black")
    axes.set(xlabel="time", ylabel="share of paths on which\nthe condition has held", ylim=(-0.03, 1.03))
