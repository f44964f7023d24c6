"""Reads a contact matrix from a table."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxepi.errors import InputError, located
from jaxepi.files import numbers
from jaxepi.files.grid import read_grid
from jaxepi.files.layout import text_of
from jaxepi.model.groups import Groups


def read_groups(path: str | os.PathLike[str], names: int | Sequence[str] | None = None) -> Groups:
    """The groups of a contact matrix in a CSV, TSV or xlsx file. Each row is that of a susceptible group.

    The file may name the groups in its first row, its first column, or both. Rows and columns are matched by those
    names, and put in the order of `names` if that is given.
    """
    with located(Path(path).name):
        grid = read_grid(Path(path))
        rows = [row for row in grid.rows if len(row) > 1 or len(grid.rows) == 1]
        if not rows:
            raise InputError("the contact matrix needs a row and a column for each group")
        headed = not all(map(numbers.readings, rows[0][1:])) or rows[0][0] == "" or len(rows) == len(rows[-1]) + 1
        headed |= not numbers.readings(rows[0][0]) and bool(numbers.readings(rows[-1][0]))
        body = rows[headed:] or rows
        sided = not numbers.readings(body[-1][0]) or (
            headed and len(body[-1]) == len(body) + 1 and not numbers.readings(rows[0][0])
        )
        cells = [row[sided:] for row in body]
        mark = numbers.decimal_mark([cell for row in cells for cell in row], set(), grid.separator)
        for number, row in enumerate(cells, 1):
            if len(row) != len(cells):
                raise InputError(
                    f"the contact matrix must be square, but it has {len(cells)} rows and row {number} has "
                    f"{len(row)} numbers"
                )
            for cell in row:
                if mark not in numbers.readings(cell):
                    raise InputError(f"{text_of(cell)!r} in row {number} of the contact matrix is not a number")
        matrix = np.array([[numbers.readings(cell)[mark] for cell in row] for row in cells])

        columns = list(map(text_of, rows[0][-len(cells) :])) if headed else []
        sides = [text_of(row[0]) for row in body] if sided else columns
        wanted = [str(name) for name in names] if isinstance(names, Sequence) else sides
        if not sides or len(wanted) != len(sides):
            return Groups(len(matrix) if names is None else names, matrix)
        for found in (sides, columns or sides):
            if sorted(found) != sorted(wanted):
                raise InputError(
                    f"the contact matrix names the groups {', '.join(found)}, where {', '.join(wanted)} are expected"
                )
        order = np.ix_([sides.index(name) for name in wanted], [(columns or sides).index(name) for name in wanted])
        return (
            Groups(wanted, matrix[order])
            if not isinstance(names, int) or names == len(wanted)
            else Groups(names, matrix)
        )
