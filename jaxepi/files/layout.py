"""Finds the header and the body among the rows of a file, and turns a wide table into a long one."""

import itertools
import math
from typing import NamedTuple

from jaxepi.errors import InputError
from jaxepi.files import dates, numbers
from jaxepi.files.grid import Cell, Grid

WIDE_TIME, WIDE_VALUE = "time", "value"
_TOTALS = ("total", "sum", "gesamt", "grand total")


class Layout(NamedTuple):
    """The names of the columns, the rows of data with their numbers in the file, and what was set aside."""

    header: list[str]
    rows: list[list[Cell]]
    lines: list[int]
    remarks: list[str]


def text_of(cell: Cell) -> str:
    """A cell as it would be typed."""
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell).removesuffix(" 00:00:00")


def _kind(cell: Cell) -> str | None:
    return "number" if numbers.readings(cell) else "date" if dates.readings(cell) else None


def _filled(row: list[Cell]) -> int:
    return sum(cell != "" for cell in row)


def _is_comment(row: list[Cell]) -> bool:
    return str(row[0]).startswith("#") or (_filled(row) == 1 and not any(map(_kind, row)))


def _kind_at(row: list[Cell], place: int) -> str | None:
    return _kind(row[place]) if place < len(row) else None


def _is_data(row: list[Cell], below: list[list[Cell]], at_top: bool) -> bool:
    """Whether a row has a number or a date above others of its kind. At the top, text above numbers makes a header."""
    if _is_comment(row) or len(row) == 1 < len(below[0]):
        return False
    kinds = list(map(_kind, row))
    words = [place for place, cell in enumerate(row) if not kinds[place] and not numbers.is_missing(cell)]
    if at_top and any(all(_kind_at(other, place) for other in below) for place in words):
        return False
    return any(kind and all(_kind_at(other, place) == kind for other in below[:2]) for place, kind in enumerate(kinds))


def _header_row(rows: list[list[Cell]]) -> int:
    """The fullest row above the data, and of equally full ones the last."""
    for first, row in enumerate(rows):
        below = [other for other in rows[first + 1 : first + 4] if not _is_comment(other)]
        if _is_data(row, below or [row], first == 0):
            break
    else:
        raise InputError("found no rows of numbers in the table")
    if first == 0 and (len(rows) == 1 or _kind(row[0]) or not _ascending(row[1:])):
        raise InputError("the table has no header. Put a row with the names of the columns above it")
    width = max(map(len, rows[first : first + 20]))
    return max(range(max(first, 1)), key=lambda index: (min(_filled(rows[index]), width), index))


def _ascending(cells: list[Cell]) -> bool:
    values = [numbers.readings(cell).get(".", math.nan) for cell in cells]
    return len(values) > 2 and all(a < b for a, b in itertools.pairwise(values))


def _is_footnote(row: list[Cell], valued: list[int]) -> bool:
    """`valued` are the columns that hold numbers or dates."""
    lead = str(row[0])
    prose = len(lead.split()) > 1 and not lead[0].isdigit()
    if 0 in valued and not _kind(row[0]) and (prose or lead.casefold().startswith(_TOTALS)):
        return True
    return not any(_kind_at(row, place) for place in valued)


def find_layout(grid: Grid) -> Layout:
    """The table in a grid."""
    rows, top = grid.rows, _header_row(grid.rows)
    header = [text_of(rows[top][0]).lstrip("# "), *map(text_of, rows[top][1:])]
    body = [index for index in range(top + 1, len(rows)) if not _is_comment(rows[index]) and rows[index] != rows[top]]
    body = list(itertools.dropwhile(lambda index: not any(map(_kind, rows[index])), body))
    valued = [place for place in range(len(header)) if any(_kind_at(rows[index], place) for index in body[:50])]
    while body and _is_footnote(rows[body[-1]], valued):
        body.pop()
    if not body:
        raise InputError("found no rows of numbers in the table")
    for index in body:
        if len(rows[index]) > len(header):
            raise InputError(f"line {grid.lines[index]} has {len(rows[index])} cells, and the header has {len(header)}")
    skipped = len(rows) - len(body) - 1
    remarks = [f"{skipped} line{'s' * (skipped > 1)} of titles, notes or totals set aside"] if skipped else []
    padded = [rows[index] + [""] * (len(header) - len(rows[index])) for index in body]
    return _lengthened(Layout(header, padded, [grid.lines[index] for index in body], remarks))


def _lengthened(layout: Layout) -> Layout:
    """A table whose columns are times, with one row for each of its values."""
    timed = [place for place, name in enumerate(layout.header) if _kind(name)]
    if len(timed) < 3 or len(timed) < len(layout.header) / 2:
        return layout
    others = [place for place in range(len(layout.header)) if place not in timed]
    header = [*(layout.header[place] for place in others), WIDE_TIME, WIDE_VALUE]
    labelled = [([row[place] for place in others], row) for row in layout.rows]
    rows = [[*labels, layout.header[time], row[time]] for labels, row in labelled for time in timed]
    remark = f"wide: {len(layout.rows)} rows with {len(timed)} times as columns, whose numbers are called {WIDE_VALUE}"
    return Layout(header, rows, [line for line in layout.lines for _ in timed], [*layout.remarks, remark])
