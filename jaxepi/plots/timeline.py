"""An axis of time, which shows calendar dates where the data had them, and keeps the gaps that the data have."""

from datetime import datetime
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SECONDS_A_DAY = 86_400
# The formats where ticks are years, months, days, hours, minutes or seconds apart.
_TICKS = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"]
_ROUND_TICKS = ["%Y", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]
_CORNER = ["", "%Y", "%Y", "%Y", "%d %b %Y", "%d %b %Y"]
_GAP = 1.5
"""Rows that lie more than this many usual spacings apart have a row missing between them. Months differ by less."""


def moments(times: np.ndarray, start: datetime | None) -> np.ndarray:
    """Times as they are drawn: as they are, or as the dates that many days after `start`."""
    if start is None:
        return times
    return np.datetime64(start.replace(tzinfo=None)) + np.round(times * _SECONDS_A_DAY).astype("timedelta64[s]")


def label_time(axes: "Axes", start: datetime | None) -> None:
    """Labels an axis whose points came from `moments`."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    if start is None:
        axes.set_xlabel("time")
        return
    locator = AutoDateLocator(minticks=3, maxticks=6)
    formatter = ConciseDateFormatter(locator, formats=_TICKS, offset_formats=_CORNER, zero_formats=_ROUND_TICKS)
    axes.xaxis.set(major_locator=locator, major_formatter=formatter)
    axes.set_xlabel("date")


def usual_spacing(times: np.ndarray) -> float:
    """The median distance between rising times, or 1 if there is none."""
    return float(np.quantile(np.diff(times), 0.5, method="lower")) if len(times) > 1 else 1.0


def stretches(times: np.ndarray, is_known: np.ndarray) -> list[np.ndarray]:
    """The places of the known rows, split wherever a row is missing at their own usual spacing."""
    places = np.flatnonzero(is_known)
    gaps = np.diff(times[places]) > _GAP * usual_spacing(times[places])
    return np.split(places, np.flatnonzero(gaps) + 1) if len(places) else []


def draw_band(
    axes: "Axes",
    when: np.ndarray,
    ends: np.ndarray,
    pieces: list[np.ndarray],
    color: str,
    alpha: float,
    label: str = "",
) -> None:
    """A band between the (2, rows) `ends` over each piece of the rows, and a bar for a row that stands alone."""
    for piece in pieces:
        if len(piece) > 1:
            axes.fill_between(when[piece], *ends[:, piece], color=color, alpha=alpha, linewidth=0, label=label)
    if alone := [piece[0] for piece in pieces if len(piece) == 1]:
        axes.vlines(when[alone], *ends[:, alone], color=color, alpha=alpha, linewidth=4, label=label)


def draw_curve(
    axes: "Axes",
    when: np.ndarray,
    values: np.ndarray,
    pieces: list[np.ndarray],
    color: str,
    label: str = "",
    dashes: str = "-",
) -> None:
    """A line over each piece of the rows, and a dash for a row that stands alone."""
    for piece in pieces:
        marker = "_" if len(piece) == 1 else ""
        axes.plot(when[piece], values[piece], color=color, linestyle=dashes, marker=marker, label=label)


def draw_data(axes: "Axes", when: np.ndarray, values: np.ndarray, label: str = "") -> None:
    """Dots, which are smaller where there are many."""
    axes.plot(when, values, "o", color="black", markersize=np.clip(30 / np.sqrt(len(when)), 1, 3), label=label)
