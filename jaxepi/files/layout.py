"""Finds the header and the body among the rows of a file, and turns a wide table into a long one."""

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
    return (
        "date" if dates.readings(cell) and not numbers.readings(cell) else "number" if numbers.readings(cell) else None
    )


def _filled(row: list[Cell]) -> int:
    return sum(cell != "" for cell in row)


def _is_comment(row: list[Cell]) -> bool:
    return str(row[0]).startswith("#") or (_filled(row) == 1 and not any(map(_kind, row)))


def _body_start(rows: list[list[Cell]]) -> int:
    """The first row whose numbers or dates stand above others of their kind."""
    for index, row in enumerate(rows):
        below = [later for later in rows[index + 1 : index + 4] if not _is_comment(later)] or [row]
        kinds = [(_kind(cell), place) for place, cell in enumerate(row)]
        if not _is_comment(row) and len(row) > 1 - (len(below[0]) == 1):
            alike = [
                all(place < len(r) and _kind(r[place]) == kind for r in below[:2]) for kind, place in kinds if kind
            ]
            if any(alike) and not any(
                kind is None
                and row[place] != ""
                and not numbers.is_missing(row[place])
                and all(place < len(r) and _kind(r[place]) for r in below)
                and index == 0
                for kind, place in kinds
            ):
                return index
    raise InputError("found no rows of numbers in the table")


def find_layout(grid: Grid) -> Layout:
    """The table in a grid."""
    rows, first = grid.rows, _body_start(grid.rows)
    labelled = len(rows) > 1 and not _kind(rows[0][0]) and _ascending(rows[0][1:])
    if first == 0 and not labelled:
        raise InputError("the table has no header. Put a row with the names of the columns above it")
    first = max(first, 1)
    width = max(map(len, rows[first : first + 20]))
    top = max(range(first), key=lambda index: (min(_filled(rows[index]), width), index))
    header = [text_of(cell).lstrip("# ") if place == 0 else text_of(cell) for place, cell in enumerate(rows[top])]

    body = [index for index in range(top + 1, len(rows)) if not _is_comment(rows[index]) and rows[index] != rows[top]]
    while body and not any(map(_kind, rows[body[0]])):
        body.pop(0)
    valued = [place for place in range(width) if any(place < len(rows[i]) and _kind(rows[i][place]) for i in body[:50])]

    def is_footnote(row: list[Cell]) -> bool:
        prose = 0 in valued and not _kind(row[0]) and len(str(row[0]).split()) > 1 and not str(row[0])[0].isdigit()
        return (
            prose
            or not any(_kind(row[place]) for place in valued if place < len(row))
            or (0 in valued and str(row[0]).casefold().startswith(_TOTALS))
        )

    while body and is_footnote(rows[body[-1]]):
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


def _ascending(cells: list[Cell]) -> bool:
    values = [numbers.readings(cell).get(".") for cell in cells]
    return len(values) > 2 and None not in values and all(a < b for a, b in zip(values, values[1:], strict=False))  # type: ignore[operator]


def _lengthened(layout: Layout) -> Layout:
    """A table whose columns are times, with one row for each of its values."""
    timed = [place for place, name in enumerate(layout.header) if _kind(name)]
    if len(timed) < 3 or len(timed) < len(layout.header) / 2:
        return layout
    others = [place for place in range(len(layout.header)) if place not in timed]
    header = [*(layout.header[place] for place in others), WIDE_TIME, WIDE_VALUE]
    rows = [
        [*(row[place] for place in others), layout.header[time], row[time]] for row in layout.rows for time in timed
    ]
    remark = f"wide: {len(layout.rows)} rows with {len(timed)} times as columns, whose numbers are called {WIDE_VALUE}"
    return Layout(header, rows, [line for line in layout.lines for _ in timed], [*layout.remarks, remark])
