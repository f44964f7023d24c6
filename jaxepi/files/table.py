"""A table of data in time, and the series in it."""

from collections.abc import Mapping
from datetime import date
from typing import Any

import numpy as np

from jaxepi.errors import InputError, choose, located
from jaxepi.files import numbers
from jaxepi.files.columns import Columns, name_of
from jaxepi.files.dates import ORDERS
from jaxepi.files.layout import WIDE_VALUE
from jaxepi.files.times import read_times
from jaxepi.model.series import Series


class Table:
    """A CSV, TSV or xlsx file, or a DataFrame, as people really save them. Printing it says what was read.

    Args:
        data: A path or a pandas DataFrame.
        time: The column of dates or times, or "YEAR,WEEK" for two. By default the one that holds them.
        start: The date of t = 0. By default that of the first row.
        where: Keeps only the rows in which each of these columns has this value.
        dates: "dmy", "mdy" or "ymd", where the dates do not show their order.
        decimal: "." or ",", where the numbers do not show their decimal mark.
        sheet: The sheet of a workbook that has several.
    """

    def __init__(
        self,
        data: Any,
        *,
        time: str | None = None,
        start: str | date | None = None,
        where: Mapping[str, Any] | None = None,
        dates: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
    ) -> None:
        order = dates and choose("order of dates", dates, ORDERS)
        mark = decimal and choose("decimal mark", decimal, ".,")
        self._name = name_of(data)
        with located(self._name):
            self._table = Columns(data, sheet, mark)
            for column, value in (where or {}).items():
                self._table.keep(column, value)
            self._times = read_times(self._table, time, start, order)

    @property
    def columns(self) -> list[str]:
        """The names of the columns."""
        return list(self._table.header)

    def series(self, column: str) -> Series:
        """The numbers of a column in order of time. In a wide or long table, the label of some rows also names one."""
        times = self._times.values
        with located(self._name):
            rows, place = self._rows_of(column)
            rows = rows[np.argsort(times[rows], kind="stable")]
            with located(f"column {column!r}"):
                values = self._table.numbers(place, rows)
                if np.isnan(values).all():
                    raise InputError("it holds no numbers")
            if len(again := np.flatnonzero(np.diff(times[rows]) == 0)):
                raise self._same_time(rows[again[0]], rows[again[0] + 1])
        return Series(times[rows], values)

    def __str__(self) -> str:
        remarks = "; ".join([self._times.remark, *self._table.remarks])
        return f"Read {self._name} ({self._table.form}): {len(self._table.rows):,} rows; {remarks}."

    def _rows_of(self, column: str) -> tuple[np.ndarray, int]:
        """The rows and the column of a series."""
        table = self._table
        labelled = [] if table.has(column) else [index for index, row in enumerate(table.rows) if column in row]
        if labelled and WIDE_VALUE in table.header:
            return np.array(labelled), table.header.index(WIDE_VALUE)
        others = [place for place in range(len(table.header)) if place not in self._times.places]
        valued = [place for place in others if any(numbers.readings(table.rows[row][place]) for row in labelled)]
        if len(valued) == 1:
            return np.array(labelled), valued[0]
        return np.arange(len(table.rows)), table.place(column)

    def _same_time(self, one: int, other: int) -> InputError:
        table = self._table
        cells = zip(table.header, table.rows[one], table.rows[other], strict=True)
        labels = [f"--where '{name}={a}'" for name, a, b in cells if a != b and not numbers.readings(a)]
        advice = f"Choose one series, as with {labels[0]}" if labels else "Keep one row for each time"
        return InputError(f"lines {table.lines[one]} and {table.lines[other]} have the same time. {advice}")
