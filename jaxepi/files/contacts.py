"""Reads a contact matrix from a table."""

import os
import re
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxepi.errors import InputError, located
from jaxepi.files import numbers
from jaxepi.files.bands import matched_bands
from jaxepi.files.contact_pairs import as_matrix
from jaxepi.files.grid import Cell, Grid, SeveralSheets, check_saved, read_grid
from jaxepi.files.layout import TOTALS, text_of
from jaxepi.files.words import plain
from jaxepi.model.groups import Groups

_PLACEHOLDER = re.compile(r"(?i)(?:[vx]|var|col|column|row|unnamed:|\.\.\.)?[ _.]?(\d+)")
"""What R, pandas and spreadsheets call a row or column that has no name."""


class _Parts(NamedTuple):
    """The cells of the matrix, the names over its columns, and each column of names beside its rows."""

    cells: list[list[Cell]]
    columns: list[str]
    sides: list[list[str]]


def read_groups(
    path: str | os.PathLike[str], names: int | Sequence[str] | None = None, *, sheet: str | None = None
) -> Groups:
    """The groups of a contact matrix in a CSV, TSV or xlsx file. Each row is that of a susceptible group.

    The file may name the groups in its first row, in a column, or both. Rows and columns are matched by those names,
    and put in the order of `names` if that is given. Placeholders such as V1, V2 or 1, 2 are taken in their order.
    It may also have a row for each pair of groups. `sheet` chooses among the sheets of a workbook.
    """
    with located(Path(path).name):
        try:
            grid = read_grid(Path(path), sheet)
        except SeveralSheets as error:
            remedy = f'with sheet = "{error.titles[0]}", under [groups] or in read_groups'
            raise SeveralSheets(error.titles, remedy) from None
        wanted = [str(name) for name in names] if isinstance(names, Sequence) else None
        for row, line in zip(grid.rows, grid.lines, strict=True):
            check_saved(row, [line] * len(row))
        written = _table_rows(grid, wanted)
        parts = _parts(as_matrix(written) or written, wanted)
        labels = [side for side in (*parts.sides, parts.columns) if side]
        if any(side[-1].casefold() in TOTALS for side in labels):
            raise InputError("the contact matrix ends in totals, which are no group. Remove them")
        matrix = _matrix(parts.cells, grid.separator)
        if not labels or (names is not None and len(wanted or ()) != len(matrix) != names):
            return Groups(len(matrix) if names is None else names, matrix)
        wanted = wanted or _own_names(parts)
        rows = _places(parts.sides, wanted)
        columns = _places([parts.columns] if parts.columns else [], wanted)
        # Names on one side serve for both.
        unnamed = list(range(len(matrix)))
        return Groups(wanted, matrix[np.ix_(rows or columns or unnamed, columns or rows or unnamed)])


def _table_rows(grid: Grid, wanted: list[str] | None) -> list[list[Cell]]:
    """The rows without titles, notes and comments, and without empty columns."""
    rows = [row for row in grid.rows if sum(cell != "" for cell in row) > 1] or grid.rows
    rows = [kept for row in rows if (kept := _uncommented(row, wanted))] or rows
    counts = [sum(bool(numbers.readings(cell)) for cell in row) for row in rows]
    size = min(max(counts), counts.count(max(counts)))

    def is_note(row: list[Cell]) -> bool:
        filled = [cell for cell in row if cell != ""]
        return len(filled) < size and not numbers.readings(filled[0])

    numeric = [index for index, row in enumerate(rows) if counts[index] and not is_note(row)]
    if numeric:
        headed = numeric[0] > 0 and not is_note(rows[numeric[0] - 1])
        rows = rows[numeric[0] - headed : numeric[-1] + 1]
    places = {place for row in rows for place, cell in enumerate(row) if cell != ""}
    return [[cell for place, cell in enumerate(row) if place in places] for row in rows]


def _uncommented(row: list[Cell], wanted: list[str] | None) -> list[Cell] | None:
    """A row, or None for a comment. NumPy writes its header as one, so a comment that names the groups is kept."""
    if not str(row[0]).startswith("#"):
        return row
    texts = list(filter(None, [str(row[0]).lstrip("# "), *map(text_of, row[1:])]))
    return [*texts] if wanted and _matched(texts[-len(wanted) :], wanted) else None


def _is_header(rows: list[list[Cell]], wanted: list[str] | None) -> bool:
    """Whether the first row names the columns, in words, or in numbers such as the lower ends of age bands."""
    top = rows[0]
    last = rows[-1]
    over_numbers = [above for above, below in zip(top[::-1], last[::-1], strict=False) if numbers.readings(below)]
    if any(not numbers.readings(cell) and not numbers.is_missing(cell) for cell in over_numbers):
        return True
    if len(rows) <= len(over_numbers) and top[0] != "":
        return False
    texts = list(map(text_of, top[1 - len(rows) :]))
    return (
        top[0] == "" or _are_ordinals(texts) or texts == wanted or set(texts) == {text_of(row[0]) for row in rows[1:]}
    )


def _parts(rows: list[list[Cell]], wanted: list[str] | None) -> _Parts:
    """The matrix is square, so whatever else there is must be names."""
    top = rows[0]
    headed = len(rows) > 1 and _is_header(rows, wanted)
    body = rows[headed:]
    width = max(map(len, body))
    header = [""] * (width - len(top)) + list(map(text_of, top))[-width:] if headed else []
    named = _name_columns(body, width, header)
    return _Parts(
        cells=[[cell for place, cell in enumerate(row) if place not in named] for row in body],
        columns=[name for place, name in enumerate(header) if place not in named],
        sides=[[text_of(row[place]) if place < len(row) else "" for row in body] for place in named],
    )


def _name_columns(body: list[list[Cell]], width: int, header: list[str]) -> list[int]:
    """The columns that hold no contacts: those of text, and a first one of numbers if there is one too many."""
    columns = [[row[place] if place < len(row) else "" for row in body] for place in range(width)]
    named = [
        place for place, cells in enumerate(columns) if all(cell != "" and not numbers.readings(cell) for cell in cells)
    ]
    if width - len(named) != len(body) + 1:
        return named
    extra, *others = (place for place in range(width) if place not in named)
    texts = list(map(text_of, columns[extra]))
    over_others = [header[place] for place in others] if header else []
    under_corner = bool(header) and (
        not header[extra]
        or bool(_matched(texts, over_others))
        or (_are_placeholders(over_others) and not _PLACEHOLDER.fullmatch(header[extra]))
    )
    if under_corner or _are_ordinals(texts) or not numbers.readings(texts[-1]):
        return sorted([*named, extra])
    return named


def _are_ordinals(texts: list[str]) -> bool:
    """Whether some texts count from 1, or are whole numbers that rise from 0 as ages do."""
    if not all(text.isdecimal() for text in texts):
        return False
    values = list(map(int, texts))
    return values == list(range(1, len(values) + 1)) or (values[0] == 0 and values == sorted(set(values)))


def _are_placeholders(names: list[str]) -> bool:
    matches = [_PLACEHOLDER.fullmatch(name) for name in names]
    counted = [int(match[1]) for match in matches if match]
    return any(counted == list(range(first, first + len(names))) for first in (0, 1))


def _tell_rows_apart(names: list[str]) -> bool:
    """A column that names one country in every row does not."""
    return len(set(names)) > 1 or len(names) == 1


def _own_names(parts: _Parts) -> list[str]:
    """The file's best names for the groups: real ones before placeholders, and the rows' before the columns'."""
    labels = [side for side in (*parts.sides, parts.columns) if side and _tell_rows_apart(side)]

    def rank(names: list[str]) -> tuple[bool, bool]:
        # Rows 1, 2 under columns 2, 1 are names. Under bands that begin at 1 and 2 they are not.
        as_in_columns = set(names) == set(parts.columns) if _are_placeholders(names) else _matched(parts.columns, names)
        unnamed = _are_placeholders(parts.columns if as_in_columns else names)
        return unnamed, not (unnamed or as_in_columns)

    return min(labels, key=rank, default=[str(index + 1) for index in range(len(parts.cells))])


def _places(labels: list[list[str]], wanted: list[str]) -> list[int] | None:
    """Where each wanted group is on one side of the matrix, or None if that side has no real names."""
    real = [side for side in labels if (_tell_rows_apart(side) or side[0] in wanted) and not _are_placeholders(side)]
    for side in real or [side for side in labels if set(side) == set(wanted)]:
        if places := _matched(side, wanted):
            return places
    if real:
        raise InputError(f"the contact matrix names the groups {', '.join(real[0])}, and not {', '.join(wanted)}")
    return None


def _loosely(name: str) -> Hashable:
    """The words and numbers of a name. R turns 0-4 into X0.4."""
    pieces = re.findall(r"\d+|[^\W\d_]+", re.sub(r"^x(?=[\d.])", "", plain(name)))
    return tuple(piece.lstrip("0") for piece in pieces)


def _matched(found: list[str], wanted: list[str]) -> list[int] | None:
    """The place of each wanted name, by the strictest comparison under which they pair off."""
    keys: list[Callable[[str], Hashable]] = [str, plain, _loosely]
    for key in keys:
        place_of = {key(name): place for place, name in enumerate(found)}
        if len(place_of) == len(found) == len(wanted) and place_of.keys() == set(map(key, wanted)):
            return [place_of[key(name)] for name in wanted]
    return matched_bands(found, wanted)


def _matrix(cells: list[list[Cell]], separator: str) -> np.ndarray:
    mark = numbers.decimal_mark([cell for row in cells for cell in row], set(), separator)
    for number, row in enumerate(cells, 1):
        if len(row) != len(cells):
            raise InputError(
                f"the contact matrix must be square. It has {len(cells)} rows, and row {number} has {len(row)} numbers"
            )
        for cell in row:
            if mark not in numbers.readings(cell):
                raise InputError(f"{text_of(cell)!r} in row {number} of the contact matrix is not a number")
    return np.array([[numbers.readings(cell)[mark] for cell in row] for row in cells])
