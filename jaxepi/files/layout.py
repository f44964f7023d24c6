"""Finds the header and the body among the rows of a file, and turns a wide table into a long one."""

import itertools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.errors import InputError
from jaxepi.files import dates, numbers, wide
from jaxepi.files.grid import UNSAVED, Cell, Grid
from jaxepi.files.words import hints_in, number_in

WIDE_TIME, WIDE_VALUE = "time", "value"
ROW_NAMES = "row"
TOTALS = ("total", "sum", "gesamt", "insgesamt", "totaal", "grand total")
_TIME = re.compile(
    r"(?i)(abs)?(t|times?|days?|weeks?|months?|years?|hours?|tag|zeit|woche|jour|d[ií]a|giorno)([ _(].*)?"
)
_TIME_ALONE = re.compile(r"(?i)kw|wk|tiempo|tempo|temps|tijd|(time[ _])?p[eé]riod[eo]?")
_EVIDENT_RUN = 5
"""So many numbers at equal steps are times, and not the whole parts of data."""
_IN_LONG_YEARS = (53, 366)
"""The week and the day that only some years have."""
_ROWS_BELOW = 20
"""How many rows show the width of a table, and what lies below a cell."""
_ROWS_FOR_VALUES = 50
"""How many show which columns hold numbers or dates."""


class Layout(NamedTuple):
    """The names of the columns, the rows of data with their numbers in the file, and what was set aside."""

    header: list[str]
    rows: list[list[Cell]]
    lines: list[int]
    remarks: list[str]


def text_of(cell: Cell) -> str:
    """A cell as it would be typed."""
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell).removesuffix(" 00:00:00")


def names_time(name: str) -> bool:
    """Whether a column's name says that it counts time. Most words of two letters, such as "se", say too little."""
    hints = hints_in([name])
    return bool(
        _TIME.fullmatch(name) or _TIME_ALONE.fullmatch(name) or (hints.unit and hints.only_time and len(name) > 2)
    )


def _kind(cell: Cell) -> str | None:
    return "number" if numbers.readings(cell) or cell == UNSAVED else "date" if dates.readings(cell) else None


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
    if at_top and any(all(_kinds_below(below, place, 3) or [None]) for place in words):
        return False
    for place, kind in enumerate(kinds):
        if kind == "number" and all(_kind_at(other, place) == kind for other in below[:2]):
            return True
        # In a line list dates are often left out, or given as NA. "X" means that too, but is more often a name.
        undated = not at_top and numbers.is_missing(row[place]) and str(row[place]).casefold() not in ("", "x")
        if (kind == "date" or undated) and set(_kinds_below(below, place, 2)) == {"date"}:
            return True
    return False


def _kinds_below(below: list[list[Cell]], place: int, count: int) -> list[str | None]:
    """The kinds of the first few cells of a column that hold anything."""
    cells = (row[place] for row in below if place < len(row) and not numbers.is_missing(row[place]))
    return list(map(_kind, itertools.islice(cells, count)))


def _header_row(rows: list[list[Cell]], grid: Grid) -> int:
    """The index of the header: the last of the fullest rows above the data. It is a comment only if no other fits."""
    for first, row in enumerate(rows):
        below = [other for other in rows[first + 1 : first + _ROWS_BELOW] if not _is_comment(other)]
        if _is_data(row, below or [row], first == 0):
            break
    else:
        raise InputError("found no rows of numbers in the table")
    if first == 0 and (len(rows) == 1 or _kind(row[0]) or not _ascending(row[1:])):
        raise InputError("the table has no header. Put a row with the names of the columns above it")
    width = max(len(row) for row in rows[first : first + _ROWS_BELOW] if not str(row[0]).startswith("#"))
    above = range(max(first, 1))
    uncommented = [index for index in above if not str(rows[index][0]).startswith("#")]
    # Over R's row names the header is one cell short, and between spaces a title has a cell for each word.
    if above[-1] in uncommented and grid.separator == " " and _filled(rows[above[-1]]) == width - 1:
        return above[-1]
    wide_enough = [index for index in uncommented if len(rows[index]) >= max(width - 1, min(width, 2))]
    return max(wide_enough or above, key=lambda index: (min(_filled(rows[index]), width), index))


def _ascending(cells: list[Cell]) -> bool:
    values = [numbers.readings(cell).get(".", math.nan) for cell in cells]
    return len(values) > 2 and all(a < b for a, b in itertools.pairwise(values))


def _is_footnote(row: list[Cell], first: list[Cell], valued: list[int], header: list[str]) -> bool:
    """`first` is the first row of data, and `valued` are the columns that hold numbers or dates."""
    timed = [place for place, name in enumerate(header) if place in valued or names_time(name)]
    if any(str(row[place]).casefold().startswith(TOTALS) for place in timed if place < len(row)):
        return True
    lead = str(row[0])
    # Under dates that begin with a word, words and a year may be a misspelt date, which is an error to report.
    misspelt = str(first[0])[:1].isalpha() and re.search(dates.YEAR, lead)
    prose = len(lead.split()) > 1 and not lead[0].isdigit() and not _kind(row[0]) and not misspelt
    return (0 in valued and prose) or not any(_kind_at(row, place) for place in valued)


def find_layout(grid: Grid, listed: bool = False, time: Sequence[str] = ()) -> Layout:
    """The table in a grid, whose `time` the user may have named.

    If it is `listed`, each row is a case, and may hold neither a number nor a date.
    """
    margin = min(next(place for place, cell in enumerate(row) if cell != "") for row in grid.rows)
    rows = [row[margin:] for row in grid.rows] if margin else grid.rows
    if grid.separator == " " and _are_split_dates(rows):
        rows = [[" ".join(map(text_of, row))] for row in rows]
    top = _header_row(rows, grid)
    header = [text_of(rows[top][0]).lstrip("# "), *map(text_of, rows[top][1:])]
    if grid.separator == " " and rows[top][0] == "#":
        header = header[1:]
    below = [index for index in range(top + 1, len(rows)) if rows[index] != rows[top]]
    body = _cases(rows, below) if listed else _numbered(rows, below, header)
    if not body:
        raise InputError("found no rows of numbers in the table")
    skipped = len(rows) - len(body) - 1
    remarks = [f"{skipped} line{'s' * (skipped > 1)} of titles, notes or totals set aside"] if skipped else []
    if _has_row_names(header, [rows[index] for index in body], grid):
        header = [ROW_NAMES, *header]
        remarks.append(f"the first column has no name, and is called {ROW_NAMES}")
    for index in body:
        if len(rows[index]) > len(header):
            hint = ". If each row begins with its name, name that column too" * (len(rows[body[0]]) == len(header) + 1)
            raise InputError(
                f"line {grid.lines[index]} has {len(rows[index])} cells, and the header has {len(header)}{hint}"
            )
    padded = [rows[index] + [""] * (len(header) - len(rows[index])) for index in body]
    return _lengthened(Layout(header, padded, [grid.lines[index] for index in body], remarks), time)


def _are_split_dates(rows: list[list[Cell]]) -> bool:
    """Whether a file has one column, of dates such as 1 March 2020, whose spaces were taken for separators."""
    lines = [" ".join(map(text_of, row)) for row in rows[1:][-_ROWS_BELOW:]]
    dated = [
        line for line in lines if re.search(dates.YEAR, line) and dates.ORDERS.keys() & dates.readings(line).keys()
    ]
    return len(dated) > len(lines) / 2


def _numbered(rows: list[list[Cell]], below: list[int], header: list[str]) -> list[int]:
    """The rows from the first that holds a number or a date to the last, without comments."""
    body = [index for index in below if not _is_comment(rows[index])]
    body = list(itertools.dropwhile(lambda index: not any(map(_kind, rows[index])), body))
    valued = [
        place
        for place in range(len(header) + 1)
        if any(_kind_at(rows[index], place) for index in body[:_ROWS_FOR_VALUES])
    ]
    while body and _is_footnote(rows[body[-1]], rows[body[0]], valued, header):
        body.pop()
    return body


def _cases(rows: list[list[Cell]], below: list[int]) -> list[int]:
    """Every row but comments, totals and sentences."""

    def is_note(row: list[Cell]) -> bool:
        lead = str(row[0]).casefold()
        return lead in TOTALS or (lead.startswith("#") and not lead[1:].isdigit()) or (" " in lead and _is_comment(row))

    return [index for index in below if not is_note(rows[index])]


def _has_row_names(header: list[str], body: list[list[Cell]], grid: Grid) -> bool:
    """Whether each row begins with a name of its own that the header leaves out, as R's write.table has it.

    A header that lacks its last name looks alike, and so do decimal commas between commas.
    """
    longer = [row for row in body if len(row) == len(header) + 1]
    if len(longer) <= len(body) / 2 or len({row[0] for row in body}) < len(body) or not grid.separator:
        return False
    second = [row[1] for row in longer]
    timed_first = names_time(header[0]) or "date" in hints_in(header[:1]).units
    if dates.readings(body[0][0]):
        return grid.quoted and not timed_first
    if grid.quoted or any(dates.readings(cell) for row in longer[:_ROWS_BELOW] for cell in row[1:]):
        return True
    if not numbers.readings(body[0][0]):
        return timed_first or grid.separator != ","
    if not all(str(row[0]).isdecimal() for row in body):
        return False
    # Only numbers are left. If the first name is that of the time, the second column must look like one.
    times = np.array([numbers.readings(cell).get(".", math.nan) for cell in second])
    steps = set(np.diff(times))
    if grid.separator != ",":
        return not timed_first or all(step > 0 for step in steps)
    return timed_first and len(steps) == 1 and min(steps) > 0 and (times[0] <= 1 or len(times) >= _EVIDENT_RUN)


def _lengthened(layout: Layout, time: Sequence[str]) -> Layout:
    """A table whose columns are times, with one row for each of its values.

    In a grid, such as years by months, they are one part of the `time`, which is then not the name of a column.
    """
    names = {name.casefold() for name in layout.header}
    for part in time if len(time) > 1 else ():
        if part.casefold() not in names and (timed := wide.columns_of_unit(layout.header, hints_in([part]).unit)):
            return _without_spare_cells(_by_columns(layout, timed, part))
    named = any(names_time(name) or "date" in hints_in([name]).units for name in layout.header)
    named |= any(part.casefold() in names for part in time)
    timed = wide.timed_columns(layout.header, has_time=named or "date" in map(_kind, layout.rows[0]))
    return _by_columns(layout, timed, WIDE_TIME) if timed else layout


def _by_columns(layout: Layout, timed: list[int], name: str) -> Layout:
    others = [place for place in range(len(layout.header)) if place not in timed]
    header = [*(layout.header[place] for place in others), name, WIDE_VALUE]
    times = {place: wide.without_r_prefix(layout.header[place]) for place in timed}
    labelled = [([row[place] for place in others], row) for row in layout.rows]
    rows = [[*labels, time, row[place]] for labels, row in labelled for place, time in times.items()]
    remark = f"wide: {len(layout.rows)} rows with {len(timed)} times as columns, whose numbers are called {WIDE_VALUE}"
    return Layout(header, rows, [line for line in layout.lines for _ in timed], [*layout.remarks, remark])


def _without_spare_cells(long: Layout) -> Layout:
    """A grid has a cell for week 53 in every year, and leaves it empty where there is no such week."""
    kept = [
        index
        for index, row in enumerate(long.rows)
        if not numbers.is_missing(row[-1]) or not any(number_in(text_of(cell)) in _IN_LONG_YEARS for cell in row)
    ]
    if not kept:
        raise InputError("found no rows of numbers in the table")
    return long._replace(rows=[long.rows[index] for index in kept], lines=[long.lines[index] for index in kept])
