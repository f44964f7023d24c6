"""Paths with the two rates over them, the exponents settling over time, the moments' curve, and stationary laws."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxepi.exponents.assessment import ALMOST_SURE, MEAN_SQUARE
from jaxepi.exponents.exponent import INCONCLUSIVE
from jaxepi.exponents.sample_paths import Illustration, SamplePaths
from jaxepi.plots.figure import (
    BLUE,
    RED,
    colour,
    legend,
    line_style,
    literal,
    panels,
    say,
    set_title,
    thin_lines,
    zero_line,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from xarray import Dataset

_NAMES = {ALMOST_SURE: "almost-sure exponent", MEAN_SQUARE: "mean-square exponent"}
_MOST_DENSITIES = 10
_HEADROOM = 1e3
"""A rate's line is shown up to this factor beyond the paths."""
_FINAL_OFFSET = 0.04
"""Each final value stands this share of the horizon to the right of the one before."""


class Density(NamedTuple):
    """A histogram of one compartment under a `law`, and the mean and variance of the linear-noise approximation."""

    compartment: str
    law: str
    edges: np.ndarray
    values: np.ndarray
    linear_noise: tuple[float, float] | None


def draw_stability(
    data: "Dataset",
    verdict: str = "",
    words: Mapping[str, str] | None = None,
    paths: Illustration | None = None,
    densities: Sequence[Density] = (),
) -> "Figure":
    """The `verdict` joins the title, and `words` replace the exponents' verdicts in the legends."""
    drawings: list[Callable[[Axes], None]] = []
    if paths and paths.perturbed:
        drawings.append(partial(_draw_rates, data=data.sel(of=paths.perturbed.group), paths=paths.perturbed))
    if paths and paths.from_the_start:
        drawings.append(partial(_draw_from_the_start, paths=paths.from_the_start))
    if paths and paths.failure:
        drawings.append(partial(say, text=paths.failure))
    # An exponent that needed no sampling has no history, and the paths already show its value.
    if np.isfinite(data["history"]).any() or not (paths and paths.perturbed):
        drawings += [partial(_draw_estimates, data=data.sel(power=power), words=words or {}) for power in _NAMES]
    if data.sizes["power"] > len(_NAMES):
        drawings.append(partial(_draw_moments, data=data))
    drawings += [partial(_draw_density, density=density) for density in densities[:_MOST_DENSITIES]]
    title = ": ".join(filter(None, [data.attrs["model"], verdict]))
    figure, axes = panels(len(drawings), title, columns=2 if len(drawings) == 6 else 0)
    for draw, panel in zip(drawings, axes, strict=True):
        draw(panel)
    return figure


def _draw_paths(axes: "Axes", paths: SamplePaths) -> None:
    axes.set_yscale("log", nonpositive="mask")
    thin_lines(axes, paths.times, paths.sizes, "0.45", "of the full model")
    axes.set_xlabel("time")


def _draw_rates(axes: "Axes", data: "Dataset", paths: SamplePaths) -> None:
    """Typical paths run beside exp(λ t). The root of the mean square is exp(Λ t / 2), where Λ is its exponent."""
    _draw_paths(axes, paths)
    lowest, highest = np.log(axes.get_ylim()) + np.log([1 / _HEADROOM, _HEADROOM])
    typical, square = (float(data["exponent"].sel(power=power)) for power in _NAMES)
    rates = [(typical, f"almost-sure rate {_rate(data, ALMOST_SURE)}", BLUE, "-" if paths.sizes.shape[1] > 1 else ":")]
    if paths.sizes.shape[1] > 1 and np.isfinite(square):
        rates.append((square / 2, f"mean-square rate {_rate(data, MEAN_SQUARE)}, halved", RED, "--"))
    elif paths.sizes.shape[1] > 1:
        axes.plot([], [], " ", label="the mean square has no finite rate")
    for rate, label, color, dashes in rates:
        times = paths.times[(lowest <= rate * paths.times) & (rate * paths.times <= highest)]
        axes.plot(times, np.exp(rate * times), dashes, color=color, linewidth=2, label=label)
    is_infection = paths.group == "infected"
    axes.set_ylabel(f"{'infected' if is_infection else 'perturbation'}, relative to t = 0")
    set_title(axes, "from a few cases" if is_infection else "from a small perturbation")
    legend(axes)


def _rate(data: "Dataset", power: float) -> str:
    doubt = f" ({INCONCLUSIVE})" if data["verdict"].sel(power=power).item() == INCONCLUSIVE else ""
    return f"{float(data['exponent'].sel(power=power)):.4g}{doubt}"


def _draw_from_the_start(axes: "Axes", paths: SamplePaths) -> None:
    _draw_paths(axes, paths)
    axes.set_ylabel("infected")
    set_title(axes, "from the given start")
    legend(axes)


def _draw_estimates(axes: "Axes", data: "Dataset", words: Mapping[str, str]) -> None:
    """Each running estimate with its sampling error, and at the right the final value with its whole interval."""
    end = np.nan_to_num(data["history_time"].values).max() or 1.0
    for index, group in enumerate(data["of"].values):
        estimate = data.sel(of=group)
        value, low, high = (float(estimate[key]) for key in ("exponent", "low", "high"))
        if not np.isfinite(value):
            continue
        verdict = estimate["verdict"].item()
        label = f"perturbations of {group}: {words.get(verdict, verdict)}" if words else f"{group}: {verdict}"
        time, running, half = (estimate[key].values for key in ("history_time", "history", "history_half_width"))
        if np.isnan(time).all():
            axes.plot([0, end], [value, value], label=f"{label} (exact)", **line_style(index))
        else:
            axes.plot(time, running, label=label, **line_style(index))
            axes.fill_between(time, running - half, running + half, color=colour(index), alpha=0.2, linewidth=0)
        errors = [[value - low], [high - value if np.isfinite(high) else 0]]
        place = end * (1 + _FINAL_OFFSET * (index + 1))
        axes.errorbar(place, value, errors, color=colour(index), marker="o", markersize=3, capsize=3)
    name = _NAMES[float(data["power"])]
    if not np.isfinite(data["exponent"]).any():
        say(axes, f"No finite {name} exists.")
        return
    zero_line(axes)
    axes.set(xlabel="time", ylabel=name)
    set_title(axes, "the estimate so far")
    legend(axes)


def _draw_moments(axes: "Axes", data: "Dataset") -> None:
    moments = data[["exponent", "low", "high"]].drop_sel(power=ALMOST_SURE).where(np.isfinite)
    powers = moments["power"].values
    for index, group in enumerate(moments["of"].values):
        value, low, high = (moments[key].values[index] for key in ("exponent", "low", "high"))
        axes.plot([0, *powers], [0, *value], marker="o", markersize=3, label=group, **line_style(index))
        axes.fill_between(powers, low, high, color=colour(index), alpha=0.2, linewidth=0)
    zero_line(axes)
    axes.set(xlabel="power p", ylabel="exponent of the p-th moment")
    legend(axes)


def _draw_density(axes: "Axes", density: Density) -> None:
    from scipy.stats import norm

    axes.stairs(density.values, density.edges, fill=True, color=BLUE, alpha=0.5, label="paths")
    if density.linear_noise and density.linear_noise[1] > 0:
        mean, variance = density.linear_noise
        x = np.linspace(density.edges[0], density.edges[-1], 4 * len(density.edges))
        axes.plot(x, norm.pdf(x, mean, np.sqrt(variance)), label="linear noise", **line_style(1))
        legend(axes)
    axes.set(xlabel=literal(density.compartment), ylabel=f"{density.law} density")
