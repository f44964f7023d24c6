"""Numbers, tables and paragraphs for a terminal."""

import io
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

_WIDTH = 116
_UNWRAPPED = 10_000
"""A width that no table of numbers reaches."""


def number(value: object, digits: int = 6) -> str:
    """A cell's text. A number that does not exist is a dash."""
    if isinstance(value, complex):
        return number(value.real, digits) + (f" ± {number(abs(value.imag), digits)}i" if value.imag else "")
    if isinstance(value, float):
        return "-" if math.isnan(value) else f"{value + 0.0:.{digits}g}"
    return "-" if value is None else str(value)


def interval(ends: Sequence[float] | np.ndarray | None, digits: int = 4) -> str:
    """[low, high]."""
    return "-" if ends is None else f"[{number(ends[0], digits)}, {number(ends[1], digits)}]"


def assignments(values: Mapping[str, object]) -> str:
    """a = 1, b = 2, with spaces at which `paragraph` does not break a line."""
    return ", ".join(f"{name}\xa0=\xa0{number(value)}" for name, value in values.items())


def bounds(errors: Mapping[str, float]) -> str:
    """a 0.01, b 2e-05."""
    return ", ".join(f"{name} {number(error, 2)}" for name, error in errors.items())


def share(fraction: float) -> str:
    """A percentage that is 0 or 100 only if it is exactly so."""
    return ">99.9%" if 0.999 < fraction < 1 else f"{100 * fraction:.3g}%"


def paragraph(text: str) -> str:
    """Text, wrapped."""
    return textwrap.fill(text, _WIDTH, break_on_hyphens=False, break_long_words=False).replace("\xa0", " ")


def table(header: Sequence[str], rows: Iterable[Sequence[object]], wrap: bool = False) -> str:
    """A table in which no text is taken for markup, and no number is cut."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name in header:
        grid.add_column(Text(name), overflow="fold")
    for row in rows:
        grid.add_row(*(Text(number(cell)) for cell in row))
    out = io.StringIO()
    # Left to itself, rich would display the table in a notebook, and shape it to suit a terminal that it detects.
    width = _WIDTH if wrap else _UNWRAPPED
    console = Console(
        file=out, width=width, color_system=None, force_jupyter=False, force_terminal=False, legacy_windows=False
    )
    console.print(grid)
    return "\n".join(line.rstrip().replace("\xa0", " ") for line in out.getvalue().splitlines())
