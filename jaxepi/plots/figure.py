"""What all plots share. matplotlib is imported on first use, and pyplot never."""

import math
from pathlib import Path
from typing import Any

from jaxepi.files.text import atomically, check_writable

SUFFIXES = (".png", ".svg", ".pdf")
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
"""Okabe and Ito's palette, which colour-blind readers can tell apart."""
BLUE, RED = COLOURS[:2]


def literal(text: Any) -> str:
    """A user's text, which matplotlib must not read as mathematics or as a hidden label."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def colour(index: int) -> str:
    """The colour of a series."""
    return COLOURS[index % len(COLOURS)]


def line_style(index: int) -> dict[str, str]:
    """The colour and the dashes of a series, so that it can be told from the others in grey too."""
    return {"color": colour(index), "linestyle": ("-", "--", "-.", ":")[index % 4]}


def panels(number: int, title: str, size: tuple[float, float] = (4.4, 3.2), columns: int = 0) -> tuple[Any, list[Any]]:
    """A figure with a grid of `number` axes, each of about the given size in inches."""
    from matplotlib.figure import Figure

    columns = columns or (number if number <= 3 else math.ceil(math.sqrt(number)))
    rows = math.ceil(number / columns)
    figure = Figure((max(size[0] * columns, 6), size[1] * rows + 0.4), dpi=130, layout="constrained")
    figure.suptitle(literal(title))
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(number)]
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
    return figure, axes


def zero_line(axes: Any, level: float = 0.0) -> None:
    """Marks the level that separates growth from decay."""
    axes.axhline(level, color="0.3", linewidth=0.8, linestyle=":")


def legend(axes: Any) -> None:
    """A small legend."""
    axes.legend(frameon=False, fontsize="small")


def save_figure(figure: Any, path: Path) -> None:
    """Writes a figure, whole or not at all."""
    check_writable(path, SUFFIXES)
    with atomically(path) as scratch:
        figure.savefig(scratch)
