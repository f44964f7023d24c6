"""The exponents settling over time, the curve of moment exponents, and the stationary densities."""

from typing import Any

import numpy as np

from jaxepi.plots.figure import colour, legend, line_style, literal, panels, zero_line

_TITLES = {0.0: "almost-sure exponent", 2.0: "mean-square exponent"}
_MOST_DENSITIES = 10


def draw_stability(data: Any, words: dict[str, str], law: dict[str, Any] | None) -> Any:
    """Each running estimate with its sampling error, and at the right the final value with its whole interval.

    `words` replace verdicts in the legend.
    """
    shown = [name for name, density in law["density"].items() if density][:_MOST_DENSITIES] if law else []
    curve = data.sizes["power"] > 2
    figure, axes = panels(2 + curve + len(shown), data.attrs["model"])
    for one, (power, title) in zip(axes, _TITLES.items(), strict=False):
        own = data.sel(power=power)
        end = np.nan_to_num(own["history_time"].values).max() or 1.0
        for index, group in enumerate(own["of"].values):
            _draw_estimate(one, own.sel(of=group), end, index, words)
        zero_line(one)
        one.set(xlabel="time", ylabel=title)
        if one.get_legend_handles_labels()[0]:
            legend(one)
        else:
            one.text(0.5, 0.7, "no finite exponent exists", ha="center", transform=one.transAxes)
    if curve:
        _draw_moments(axes[2], data[["exponent", "low", "high"]].isel(power=slice(1, None)).where(np.isfinite))
    for one, name in zip(axes[2 + curve :], shown, strict=True):
        _draw_density(one, name, law or {})
    return figure


def _draw_density(axes: Any, name: str, law: dict[str, Any]) -> None:
    edges, values = law["density"][name]["edges"], law["density"][name]["values"]
    axes.stairs(values, edges, fill=True, color=colour(0), alpha=0.5, label="paths")
    if (linear := law.get("linear_noise")) and (variance := linear["variance"][name]) > 0:
        x = np.linspace(edges[0], edges[-1], 4 * len(edges))
        normal = np.exp(-((x - linear["mean"][name]) ** 2) / variance / 2) / np.sqrt(2 * np.pi * variance)
        axes.plot(x, normal, label="linear noise", **line_style(1))
    axes.set(
        xlabel=literal(name), ylabel="quasi-stationary density" if "time_to_extinction" in law else "stationary density"
    )
    legend(axes)


def _draw_moments(axes: Any, data: Any) -> None:
    powers = data["power"].values
    for index, group in enumerate(data["of"].values):
        value, low, high = (data[key].values[index] for key in ("exponent", "low", "high"))
        axes.plot([0, *powers], [0, *value], marker="o", markersize=3, label=group, **line_style(index))
        axes.fill_between(powers, low, high, color=colour(index), alpha=0.2, linewidth=0)
    zero_line(axes)
    axes.set(xlabel="power p", ylabel="exponent of the p-th moment")
    legend(axes)


def _draw_estimate(axes: Any, data: Any, end: float, index: int, words: dict[str, str]) -> None:
    value, low, high = (float(data[key]) for key in ("exponent", "low", "high"))
    if not np.isfinite(value):
        return
    group, verdict = data["of"].item(), data["verdict"].item()
    label = f"perturbations of {group}: {words.get(verdict, verdict)}" if words else f"{group}: {verdict}"
    time, running, half = (data[key].values for key in ("history_time", "history", "history_half_width"))
    if np.isnan(time).all():
        axes.plot([0, end], [value, value], label=f"{label} (exact)", **line_style(index))
    else:
        axes.plot(time, running, label=label, **line_style(index))
        axes.fill_between(time, running - half, running + half, color=colour(index), alpha=0.2, linewidth=0)
    reach = [[value - low], [high - value if np.isfinite(high) else 0]]
    axes.errorbar(end * (1.04 + 0.03 * index), value, reach, color=colour(index), marker="o", markersize=3, capsize=3)
