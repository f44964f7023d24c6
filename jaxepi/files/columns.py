"""The named columns of a table: finding one, keeping some rows, and reading numbers."""

import os
import unicodedata
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from jaxepi.errors import InputError, located, unknown
from jaxepi.files import numbers
from jaxepi.files.grid import Cell, Grid, SeveralSheets, grid_of, read_grid
from jaxepi.files.layout import WIDE_VALUE, find_layout, text_of

if TYPE_CHECKING:
    import pandas

Data: TypeAlias = "str | os.PathLike[str] | pandas.DataFrame | pandas.Series"
"""Where a table comes from."""
_ROWS_FOR_THE_MARK = 5000
"""The decimal mark of the other columns is looked for in this many rows."""


class Columns:
    """A file or a DataFrame, with its header found.

    Attributes:
        form: How it was read.
        header: The names of the columns.
        rows: The rows that are kept.
        lines: Their numbers in the file.
        all_rows: Every row. Those that are not kept still show how numbers and dates are written.
        remarks: What was set aside.
    """

    def __init__(
        self,
        data: Data,
        sheet: str | None = None,
        decimal: str | None = None,
        listed: bool = False,
        time: str | None = None,
    ) -> None:
        grid = read_grid(Path(data), sheet) if isinstance(data, str | os.PathLike) else _frame_grid(data)
        self.header, self.rows, self.lines, self.remarks = find_layout(grid, listed, time.split(",") if time else ())
        self.all_rows = self.rows
        self.form = grid.form
        self.separator = grid.separator
        self._decimal = decimal

    def has(self, name: str) -> bool:
        """Whether a column has this name, whatever its case and spacing."""
        return _folded(name) in map(_folded, self.header)

    def place(self, name: str) -> int:
        """The index of the column with this name."""
        exact = [place for place, heading in enumerate(self.header) if heading == name]
        places = exact or [place for place, heading in enumerate(self.header) if _folded(heading) == _folded(name)]
        if len(places) > 1:
            raise InputError(f"{len(places)} columns are called {name!r}")
        if not places:
            raise unknown("column", name, self.header)
        return places[0]

    def cells(self, place: int) -> list[Cell]:
        """The cells of a column."""
        return [row[place] for row in self.rows]

    def texts(self, name: str) -> list[str]:
        """The cells of a column, as they would be typed."""
        return list(map(text_of, self.cells(self.place(name))))

    def labels(self, name: str) -> list[str]:
        """The distinct texts of a column, each in the case and spacing in which it first appears."""
        first: dict[str, str] = {}
        for text in dict.fromkeys(self.texts(name)):
            first.setdefault(_folded(text), text)
        return list(first.values())

    def matching(self, name: str, value: object) -> list[int]:
        """The rows in which a column has this value. Case and spacing do not count."""
        wanted = text_of(value) if isinstance(value, float) else str(value)
        texts = self.texts(name)
        distinct = dict.fromkeys(texts)
        fitting = {text for text in distinct if _folded(text) == _folded(wanted)}
        if not fitting:
            raise unknown(f"value of {name}", wanted, distinct)
        return [index for index, text in enumerate(texts) if text in fitting]

    def keep(self, name: str, value: object) -> None:
        """Keeps only the rows in which a column has this value."""
        self.keep_rows(self.matching(name, value))
        self.remarks.append(f"where {name} is {str(value)!r}")

    def keep_rows(self, kept: list[int]) -> None:
        """Keeps only the rows with these indices."""
        self.rows = [self.rows[index] for index in kept]
        self.lines = [self.lines[index] for index in kept]

    def numbers(self, place: int, rows: Iterable[int] | None = None) -> np.ndarray:
        """The values of a column in some rows, by default all, with NaN for those that are missing."""
        whole = [row[place] for row in self.all_rows]
        mark = self._decimal or numbers.decimal_mark(whole, self._marks, self.separator)
        rows = list(range(len(self.rows)) if rows is None else rows)
        return numbers.read_numbers([self.rows[row][place] for row in rows], [self.lines[row] for row in rows], mark)

    @cached_property
    def _marks(self) -> set[str]:
        return numbers.evident_marks(cell for row in self.all_rows[:_ROWS_FOR_THE_MARK] for cell in row)


def name_of(data: Data) -> str:
    """What messages call a table."""
    return Path(data).name if isinstance(data, str | os.PathLike) else "the DataFrame"


def read_columns(data: Data) -> dict[str, np.ndarray]:
    """Every column of a table that has no time and holds only numbers."""
    with located(name_of(data)):
        try:
            table = Columns(data)
        except SeveralSheets as error:
            raise SeveralSheets(error.titles, "and save it in a file of its own") from None
        if len(set(table.header)) < len(table.header):
            raise InputError("two columns have the same name")
        mark = numbers.decimal_mark([cell for row in table.rows for cell in row], set(), table.separator)
        return {
            name: numbers.read_numbers(table.cells(place), table.lines, mark) for place, name in enumerate(table.header)
        }


def _folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _frame_grid(frame: "pandas.DataFrame | pandas.Series") -> Grid:
    if hasattr(frame, "to_frame") and hasattr(frame, "reset_index"):
        frame = frame.to_frame(WIDE_VALUE if frame.name is None else frame.name)
    if not hasattr(frame, "reset_index") or not hasattr(frame, "columns"):
        raise InputError(f"expected a path or a pandas DataFrame, not a {type(frame).__name__}")
    frame = _with_index(frame)
    rows = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    # As text, a pandas Period would no longer say whether it is a week or a month.
    for place in [place for place, dtype in enumerate(frame.dtypes) if str(dtype).startswith("period")]:
        for row in rows:
            row[place] = row[place] and row[place].start_time
    header = [str(getattr(name, "start_time", name)) for name in frame.columns]
    return grid_of(enumerate([header, *rows]), ",", "in memory")


def _with_index(frame: "pandas.DataFrame") -> "pandas.DataFrame":
    """A DataFrame with each level of its index as a column, if it has a name or dates and is no column already."""
    whole = frame.reset_index(drop=True)
    for level in reversed(range(frame.index.nlevels)):
        labels = frame.index.get_level_values(level)
        values = labels.to_series().reset_index(drop=True)
        dated = labels.inferred_type in ("datetime64", "datetime", "date", "period")
        copies = (frame.iloc[:, place] for place, name in enumerate(frame.columns) if name == labels.name)
        if (labels.name is not None or dated) and not any(
            copy.reset_index(drop=True).equals(values) for copy in copies
        ):
            whole.insert(0, "index" if labels.name is None else labels.name, labels, allow_duplicates=True)
    return whole
