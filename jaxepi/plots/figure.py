"""What all plots share. matplotlib is imported on first use, and pyplot never."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict

import numpy as np

from jaxepi.files.text import atomically, check_writable

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SUFFIXES = (".png", ".svg", ".pdf")
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
"""Okabe and Ito's palette, which colour-blind readers can tell apart."""
BLUE, RED, GREEN = COLOURS[:3]
GREY = "0.3"
MOST_LINES = len(COLOURS)
"""More groups than there are colours are drawn as a heat map."""

_DASHES = "-", "--", "-.", ":"
_NARROWEST_FIGURE = 6.0
_TITLE_HEIGHT = 0.4
_LEGEND_ROW_HEIGHT = 0.2
"""These three are in inches."""
_BELOW_THE_LABEL = 34
"""The points from the foot of a panel to the top of its legend, which leave space for the ticks and the label."""
_LETTERS_AN_INCH = 13
"""So many letters of small type fit into an inch."""
_HANDLE_LETTERS = 6
"""A legend's sample of a line, with the gaps about it, is as wide as so many letters."""
_LABEL_LETTERS = 32
_MOST_TICK_LABELS = 16
_PRINT_DPI = 200
_TRUETYPE = 42
"""Journals refuse the Type 3 fonts that matplotlib would put into a PDF file."""


class LineStyle(TypedDict):
    """Arguments of `Axes.plot`."""

    color: str
    linestyle: str


def literal(text: object) -> str:
    """A user's text, which matplotlib must not read as mathematics or as a hidden label."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def wrapped(text: object, letters: int) -> str:
    """The same, in lines of at most so many letters."""
    return literal("\n".join(textwrap.fill(line, letters) for line in str(text).splitlines())).replace("\xa0", " ")


def colour(index: int) -> str:
    """The colour of a series."""
    return COLOURS[index % len(COLOURS)]


def line_style(index: int) -> LineStyle:
    """The colour and the dashes of a series, so that it can be told from the others in grey too."""
    return {"color": colour(index), "linestyle": _DASHES[(index + index // len(COLOURS)) % len(_DASHES)]}


def panels(
    number: int, title: str, size: tuple[float, float] = (4.4, 3.2), columns: int = 0
) -> tuple["Figure", list["Axes"]]:
    """A figure with a grid of `number` axes, each of about the given size in inches."""
    from matplotlib.figure import Figure

    columns = columns or (number if number <= 3 else math.ceil(math.sqrt(number)))
    rows = math.ceil(number / columns)
    width = max(size[0] * columns, _NARROWEST_FIGURE)
    figure = Figure((width, size[1] * rows + _TITLE_HEIGHT), dpi=130, layout="constrained")
    figure.suptitle(wrapped(title, int(0.8 * _LETTERS_AN_INCH * width)))
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(number)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def set_title(axes: "Axes", title: object) -> None:
    """A panel's title, which may be a user's text."""
    axes.set_title(wrapped(title, int(0.8 * _letters_across(axes))), fontsize="medium")


def label_height(axes: "Axes", text: object) -> None:
    """Labels the vertical axis with a user's text. A very short one stands upright, since I on its side is a dash."""
    axes.set_ylabel(wrapped(text, _LABEL_LETTERS))
    if len(str(text)) <= 2:
        axes.yaxis.label.set(rotation=0, horizontalalignment="right", verticalalignment="center")


def zero_line(axes: "Axes", level: float = 0.0) -> None:
    """Marks the level that separates growth from decay."""
    axes.axhline(level, color=GREY, linewidth=0.8, linestyle=":")


def upright_line(axes: "Axes", place: float, label: str = "") -> None:
    """Marks one place along the horizontal axis."""
    axes.axvline(place, color=GREY, linewidth=0.8, linestyle=":", label=label)


def say(axes: "Axes", text: str) -> None:
    """Words in place of a plot."""
    axes.set_axis_off()
    axes.text(0.5, 0.5, wrapped(text, int(0.8 * _letters_across(axes))), ha="center", va="center")


def thin_lines(axes: "Axes", times: np.ndarray, paths: np.ndarray, color: str, remark: str) -> None:
    """Single paths, with shape (times, paths). The legend gives their number and the remark."""
    number = paths.shape[1]
    lines = axes.plot(times, paths, color=color, linewidth=1.5 if number == 1 else 0.5, alpha=1 if number == 1 else 0.6)
    lines[0].set_label(f"the path {remark}" if number == 1 else f"{number} paths {remark}")


def fan(axes: "Axes", x: np.ndarray, quantiles: np.ndarray, color: str, of: str = "") -> None:
    """The central 95% and 50% of (5, x) quantiles. They enter the legend if it is said what they are `of`."""
    lowest, low, _, high, highest = quantiles
    axes.fill_between(x, lowest, highest, color=color, alpha=0.18, linewidth=0, label=of and f"95% of {of}")
    axes.fill_between(x, low, high, color=color, alpha=0.3, linewidth=0, label=of and f"50% of {of}")


def name_rows(axes: "Axes", names: Sequence[object]) -> None:
    """Labels the rows 0, 1, ... of a heat map, or as many of them as can be read."""
    shown = range(0, len(names), math.ceil(len(names) / _MOST_TICK_LABELS))
    axes.set_yticks(shown, [literal(names[row]) for row in shown], fontsize="small")


def scale_for(values: np.ndarray) -> str:
    """The scale on which some values are evenly spaced: "log" if they are so in the logarithm, and else "linear"."""
    values = np.unique(values)
    if len(values) < 3 or values[0] <= 0 or values[-1] < 10 * values[0]:
        return "linear"
    return "log" if np.allclose(values[1:] / values[:-1], values[1] / values[0]) else "linear"


def legend(axes: "Axes") -> None:
    """A legend beneath one panel, where it can cover no data. The figure grows to hold it."""
    from matplotlib.transforms import offset_copy

    if not (entries := _entries([axes])):
        return
    figure = axes.get_figure(root=True)
    assert figure is not None
    letters = _letters_across(axes)
    labels = [textwrap.fill(label, letters - _HANDLE_LETTERS) for label in entries]
    columns = _columns(labels, letters)
    beneath = offset_copy(axes.transAxes, figure, y=-_BELOW_THE_LABEL, units="points")
    axes.legend(
        entries.values(),
        labels,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=beneath,
        ncols=columns,
        columnspacing=1,
        frameon=False,
        fontsize="small",
    )
    # The panels of a figure share the height that is added for the first of their legends, and for any that is long.
    is_first = sum(panel.get_legend() is not None for panel in figure.axes) == 1
    rows = math.ceil(len(labels) / columns)
    figure.set_figheight(figure.get_figheight() + _LEGEND_ROW_HEIGHT * max(0, rows - 2 + 3 * is_first))


def shared_legend(figure: "Figure", more: Iterable["Artist"] = ()) -> None:
    """One legend beneath the figure, for all the panels that have none of their own."""
    entries = _entries(axes for axes in figure.axes if axes.get_legend() is None) | {
        str(handle.get_label()): handle for handle in more
    }
    if not entries:
        return
    letters = int(_LETTERS_AN_INCH * figure.get_figwidth())
    labels = [textwrap.fill(label, letters - _HANDLE_LETTERS) for label in entries]
    columns = _columns(labels, letters)
    figure.legend(entries.values(), labels, loc="outside lower center", ncols=columns, frameon=False, fontsize="small")
    figure.set_figheight(figure.get_figheight() + _LEGEND_ROW_HEIGHT * math.ceil(len(labels) / columns))


def save_figure(figure: "Figure", path: Path) -> None:
    """Writes a figure, whole or not at all."""
    from matplotlib import rc_context

    check_writable(path, SUFFIXES)
    with atomically(path) as scratch, rc_context({"pdf.fonttype": _TRUETYPE}):
        figure.savefig(scratch, dpi=_PRINT_DPI)


def _entries(axes: Iterable["Axes"]) -> dict[str, "Artist"]:
    """The first artist with each label."""
    entries: dict[str, Artist] = {}
    for panel in axes:
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    return entries


def _letters_across(axes: "Axes") -> int:
    """How many letters of small type fit across a panel."""
    figure = axes.get_figure(root=True)
    grid = axes.get_gridspec()
    assert figure is not None
    assert grid is not None
    return int(_LETTERS_AN_INCH * figure.get_figwidth() / grid.ncols) - _HANDLE_LETTERS


def _columns(labels: Sequence[str], letters: int) -> int:
    """The most columns in which the labels fit into a width. matplotlib fills one column after another."""
    widths = [_HANDLE_LETTERS + max(map(len, label.split("\n"))) for label in labels]
    for columns in range(len(labels), 1, -1):
        if sum(column.max() for column in np.array_split(widths, columns)) <= letters:
            return math.ceil(len(labels) / math.ceil(len(labels) / columns))
    return 1
