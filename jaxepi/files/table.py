"""A table of data in time, and the series in it."""

from collections.abc import Mapping
from datetime import date, datetime

import numpy as np

from jaxepi.errors import InputError, choose, located, whole
from jaxepi.files import numbers
from jaxepi.files.columns import Columns, Data, name_of
from jaxepi.files.dates import YEARS
from jaxepi.files.layout import WIDE_VALUE, text_of
from jaxepi.files.line_list import COUNT, INTERVALS, count_cases
from jaxepi.files.seasons import check_no_year_is_ignored
from jaxepi.files.spacing import DAY, full_grid, last_days, spacing_of
from jaxepi.files.time_columns import COUNTING, finer_advice, grid_advice, guessed_columns, named_columns
from jaxepi.files.times import READINGS, TimeFlags, read_times
from jaxepi.model.series import Series

ABSENT = ("missing", "carried", "zero")


class Table:
    """A CSV, TSV or xlsx file, or a DataFrame, as people really save them. Printing it says what was read.

    Args:
        data: A path or a pandas DataFrame.
        time: The column of dates or times, or several, as in "YEAR,WEEK". By default those that hold them.
        start: The date of t = 0. By default that of the first row.
        where: Keeps only the rows in which each of these columns has this value.
        dates: How to read times that do not show it: "dmy", "mdy", "ymd", "iso-weeks", "mmwr-weeks", "months",
            "quarters", "half-years", "days-of-year" or "numbers".
        decimal: "." or ",", where the numbers do not show their decimal mark.
        sheet: The sheet of a workbook that has several.
        absent: What it means that a time on the table's regular grid has no row. "missing": it was not observed.
            "carried": its count is in the next row. "zero": its count is 0.
        year: The year of the first row, where the dates or weeks lack one, or give only two digits.
        count: Counts the rows of a line list by "day", "week", "mmwr-week" or "month", as the series "count".
        last_day: The dates name the start of a week or month. Moves each row to its last day, up to which it counts.
    """

    def __init__(
        self,
        data: Data,
        *,
        time: str | None = None,
        start: str | date | None = None,
        where: Mapping[str, object] | None = None,
        dates: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
        absent: str | None = None,
        year: int | None = None,
        count: str | None = None,
        last_day: bool = False,
    ) -> None:
        reading = dates and choose("reading of dates", dates, READINGS)
        flags = TimeFlags(start, reading, None if year is None else whole("year", year, *YEARS))
        interval = count and choose("interval to count by", count, INTERVALS)
        if count and absent:
            raise InputError("--absent does not go with --count, which gives 0 to each interval without a case")
        mark = decimal and choose("decimal mark", decimal, ".,")
        self._absent = absent and choose("meaning of absent rows", absent, ABSENT)
        self._name = name_of(data)
        self._guessed = time is None and reading != "numbers"
        with located(self._name):
            self._table = Columns(data, sheet, mark, listed=bool(count), time=time)
            for column, value in (where or {}).items():
                self._table.keep(column, value)
            self._places = guessed_columns(self._table) if time is None else named_columns(self._table, time)
            self._counted = count_cases(self._table, self._places, flags, interval) if interval else None
            if self._counted:
                self._times = self._counted.times
            else:
                try:
                    self._times = read_times(self._table, self._places, flags, guessed=time is None)
                except InputError as error:
                    raise _advised(error, grid_advice(self._table, self._places)) from None
            if last_day:
                self._move_to_last_days()

    def _move_to_last_days(self) -> None:
        times = self._times
        if self._counted:
            grid = last_days(self._counted.grid, self.start)
            moved = grid[np.searchsorted(self._counted.grid, times.values)]
            self._counted = self._counted._replace(grid=grid)
        else:
            moved = last_days(times.values, self.start)
        self._times = times._replace(values=moved, period=None)
        self._table.remarks.append("each row moved to its last day")

    @property
    def columns(self) -> list[str]:
        """The names of the columns."""
        return [*self._table.header, *([COUNT] if self._counted else [])]

    @property
    def start(self) -> datetime | None:
        """The date of t = 0, or None where the times are plain numbers."""
        return self._times.start

    def labels(self, column: str) -> list[str]:
        """The distinct texts of a column among the kept rows, in the file's order."""
        with located(self._name):
            return self._table.labels(column)

    def series(self, column: str, where: Mapping[str, object] | None = None) -> Series:
        """The numbers of a column in order of time. In a wide or long table, the label of some rows also names one.

        `where` picks the rows of this one series from a long table, and leaves t = 0 as it is.
        """
        with located(self._name):
            if self._counted:
                choose("series of a counted line list", column, [COUNT])
                rows = self._among(np.arange(len(self._table.rows)), column, where or {})
                return Series(self._counted.grid.copy(), self._counted.counts(rows))
            found = self._written(column, where or {})
            if self._absent in (None, "carried"):
                return found
            # A group that had no case yet has no row yet, so zeros span the whole table.
            zero = self._absent == "zero"
            with located(f"column {column!r}"):
                times = full_grid(np.unique(self._times.values) if zero else found.times, self.start)
        values = np.full(len(times), 0.0 if zero else np.nan)
        values[np.searchsorted((times[1:] + times[:-1]) / 2, found.times)] = found.values
        return Series(times, values)

    def _written(self, column: str, where: Mapping[str, object]) -> Series:
        """A series with only the rows that the table has."""
        times = self._times.values
        rows, place = self._rows_of(column)
        in_file = self._among(rows, column, where)
        rows = in_file[np.argsort(times[in_file], kind="stable")]
        if len(again := np.flatnonzero(np.diff(times[rows]) == 0)):
            raise self._same_time(rows[again[0]], rows[again[0] + 1])
        if self._guessed and len(self._places) == 1:
            check_no_year_is_ignored(self._table, self._places[0], place, in_file)
        self._times.check_sortable(in_file, self._table.lines)
        with located(f"column {column!r}"):
            values = self._table.numbers(place, rows)
            if np.isnan(values).all():
                raise InputError("it holds no numbers")
        return Series(times[rows], values)

    def _among(self, rows: np.ndarray, column: str, where: Mapping[str, object]) -> np.ndarray:
        """Those of some rows that have the given values."""
        for name, value in where.items():
            rows = np.intersect1d(rows, self._table.matching(name, value))
        if not len(rows):
            raise InputError(f"no row of {column!r} has {' and '.join(f'{k} = {v}' for k, v in where.items())}")
        return rows

    def __str__(self) -> str:
        remarks = "; ".join([self._times.remark, *self._table.remarks])
        return f"Read {self._name} ({self._table.form}): {len(self._table.rows):,} rows; {remarks}."

    def _rows_of(self, column: str) -> tuple[np.ndarray, int]:
        """The rows and the column of a series."""
        table = self._table
        labelled = [] if table.has(column) else [index for index, row in enumerate(table.rows) if column in row]
        if labelled and WIDE_VALUE in table.header:
            return np.array(labelled), table.header.index(WIDE_VALUE)
        others = [place for place in range(len(table.header)) if place not in self._places]
        valued = [place for place in others if any(numbers.readings(table.rows[row][place]) for row in labelled)]
        if len(valued) == 1:
            return np.array(labelled), valued[0]
        try:
            return np.arange(len(table.rows)), table.place(column)
        except InputError as error:
            if advice := grid_advice(table, self._places):
                raise _advised(error, advice) from None
            if self.start is None or (len(set(self._times.values)) == len(table.rows) and self._has_counts()):
                raise
            raise _advised(error, COUNTING) from None

    def _has_counts(self) -> bool:
        """Whether the first row has a number beside its time."""
        return any(
            numbers.readings(cell) for place, cell in enumerate(self._table.rows[0]) if place not in self._places
        )

    def _same_time(self, one: int, other: int) -> InputError:
        table = self._table
        cells = zip(table.header, table.rows[one], table.rows[other], strict=True)
        labels = [f"--where '{name}={a}'" for name, a, b in cells if a != b and not numbers.readings(a)]
        advice = f"Choose one series, as with {labels[0]}" if labels else "Keep one row for each time"
        if joining := grid_advice(table, self._places) or finer_advice(table, self._places, one, other):
            advice += f". {joining}"
        elif self.start is not None:
            advice += f". {COUNTING}"
        elif self._times.unit in ("day", "week", "month", "quarter"):
            advice += f". If the {self._times.unit}s start again, add a column for the year, or name it too with --time"
            advice += ". Days need the month as well" * (self._times.unit == "day")
        return InputError(f"lines {table.lines[one]} and {table.lines[other]} have the same time. {advice}")


def _advised(error: InputError, advice: str | None) -> InputError:
    """An error with one more sentence."""
    message = str(error)
    return InputError(f"{message}{'' if message.endswith(('.', '?')) else '.'} {advice}") if advice else error


def gap_warning(table: Table, column: str, where: Mapping[str, object] | None = None) -> str | None:
    """The warning for a series of counts that lacks rows of its regular grid, unless the user said what that means."""
    if table._absent:
        return None
    times = table.series(column, where).times
    spacing = spacing_of(times, table.start)
    if spacing is None or not spacing.absent or not spacing.is_evident:
        return None
    before = times[np.argmax(np.diff(spacing.places) > 1)]
    after = f"t = {before:g}" if table.start is None else text_of(table.start + before * DAY)
    name = " ".join([column, *(f"({key} = {value})" for key, value in (where or {}).items())])
    return (
        f"{name} has a gap after {after}, and {spacing.absent:,} of its {spacing.places[-1] + 1:,} regular times are "
        "absent in all. The row after a gap was taken to count the whole gap. If it does, say --absent carried. If "
        "the absent rows are missing, say --absent missing, and if they had no cases, --absent zero."
    )


def period_note(table: Table) -> str | None:
    """The note for counts in a table whose rows name weeks or months, and stand for their first days."""
    if (period := table._times.period) is None:
        return None
    return (
        f"Each row stands for the first day of its {period}, and is taken to count up to that day. So the model runs "
        f"one {period} ahead of the calendar. Where dates or the lengths of months matter, give --last-day."
    )


def counts_of(table: Table, column: str, where: Mapping[str, object]) -> tuple[Series, str | None]:
    """A series of counts, and any warning about the time that its rows cover."""
    series = table.series(column, where)
    filled = np.flatnonzero(np.isfinite(series.values))
    if table._absent == "carried":
        return Series(series.times[filled], series.values[filled]), None
    if table._absent is None and len(filled) > 1 and np.diff(filled).min() > 1:
        return series, (
            f"No two neighbouring rows have a value of {column}, and each was taken to count only its own row. If it "
            "counts the empty rows before it too, say --absent carried. If not, say --absent missing."
        )
    return series, gap_warning(table, column, where)
