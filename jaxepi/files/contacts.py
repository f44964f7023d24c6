"""Reads a contact matrix from a table."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxepi.errors import InputError, located
from jaxepi.files import numbers
from jaxepi.files.grid import Cell, read_grid
from jaxepi.files.layout import text_of
from jaxepi.model.groups import Groups


def read_groups(path: str | os.PathLike[str], names: int | Sequence[str] | None = None) -> Groups:
    """The groups of a contact matrix in a CSV, TSV or xlsx file. Each row is that of a susceptible group.

    The file may name the groups in its first row, its first column, or both. Rows and columns are matched by those
    names, and put in the order of `names` if that is given.
    """
    with located(Path(path).name):
        grid = read_grid(Path(path))
        rows = [row for row in grid.rows if len(row) > 1] or grid.rows
        filled = {place for row in rows for place, cell in enumerate(row) if cell != ""}
        columns, sides, cells = _parts([[cell for place, cell in enumerate(row) if place in filled] for row in rows])
        matrix = _matrix(cells, grid.separator)
        if not sides or (names is not None and not isinstance(names, Sequence) and names != len(sides)):
            return Groups(len(matrix) if names is None else names, matrix)
        wanted = [str(name) for name in names] if isinstance(names, Sequence) else sides
        for found in (sides, columns):
            if sorted(found) != sorted(wanted):
                raise InputError(f"the contact matrix names the groups {', '.join(found)}, and not {', '.join(wanted)}")
        return Groups(wanted, matrix[np.ix_(list(map(sides.index, wanted)), list(map(columns.index, wanted)))])


def _parts(rows: list[list[Cell]]) -> tuple[list[str], list[str], list[list[Cell]]]:
    """The names of the columns, those of the rows, and the numbers. Names on one side serve for both."""
    top, corner = rows[0], bool(numbers.readings(rows[0][0]))
    counting = [text_of(cell) for cell in top] in ([str(first + i) for i in range(len(top))] for first in (0, 1))
    headed = not all(map(numbers.readings, top[1:])) or (len(rows) == len(top) + 1 and counting)
    headed = len(rows) > 1 and (headed or top[0] == "" or (not corner and bool(numbers.readings(rows[-1][0]))))
    body = rows[headed:]
    sided = not numbers.readings(body[-1][0]) or (headed and not corner and len(body[-1]) == len(body) + 1)
    columns = list(map(text_of, top[-len(body) :])) if headed else []
    sides = [text_of(row[0]) for row in body] if sided else []
    return columns or sides, sides or columns, [row[sided:] for row in body]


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
