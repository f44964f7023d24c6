"""A table of data in time: which rows count, which column is the time, and the series in it."""

import os
import re
import unicodedata
from collections.abc import Mapping
from datetime import date, datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from jaxepi.errors import InputError, choose, located, unknown
from jaxepi.files import dates, numbers
from jaxepi.files.grid import Cell, grid_of, read_grid
from jaxepi.files.layout import WIDE_VALUE, find_layout, text_of
from jaxepi.model.series import Series

_YEAR = re.compile(r"(iso|mmwr|epi|melde)?[ _]?(year|jahr|ano|año|anno|année)", re.IGNORECASE)
_WEEK = re.compile(r"(iso|mmwr|epi|melde|kalender)?[ _]?(week|woche|kw|semana|settimana|semaine)", re.IGNORECASE)
_TIME = re.compile(
    r"(abs)?(t|times?|days?|weeks?|months?|years?|hours?|tag|zeit|woche|jour|d[ií]a|giorno)([ _(].*)?", re.IGNORECASE
)


def _folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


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
        is_file = isinstance(data, str | os.PathLike)
        self._name = Path(data).name if is_file else "the DataFrame"
        self._order = dates and choose("order of dates", dates, ["dmy", "mdy", "ymd"])
        self._decimal = decimal and choose("decimal mark", decimal, ".,")
        with located(self._name):
            self._grid = read_grid(Path(data), sheet) if is_file else _frame_grid(data)
            self._header, self._rows, self._lines, self._remarks = find_layout(self._grid)
            self._all = self._rows
            for column, value in (where or {}).items():
                self._keep(
                    column,
                    text_of(value if isinstance(value, str) else float(value) if type(value) is int else str(value)),
                )
            self._times = self._read_times(time, start)

    @property
    def columns(self) -> list[str]:
        """The names of the columns."""
        return list(self._header)

    def series(self, column: str) -> Series:
        """The numbers of a column in order of time. In a wide or long table, the label of some rows also names one."""
        with located(self._name):
            rows, place = self._rows_of(column)
            rows = rows[np.argsort(self._times[rows], kind="stable")]
            with located(f"column {column!r}"):
                values = self._numbers(place, rows)
                if np.isnan(values).all():
                    raise InputError("it holds no numbers")
            if len(again := np.flatnonzero(np.diff(self._times[rows]) == 0)):
                one, other = rows[again[0]], rows[again[0] + 1]
                apart = [
                    (name, a)
                    for name, a, b in zip(self._header, self._rows[one], self._rows[other], strict=True)
                    if a != b
                ]
                labels = [f"--where '{name}={cell}'" for name, cell in apart if not numbers.readings(cell)]
                advice = f"Choose one series, as with {labels[0]}" if labels else "Keep one row for each time"
                raise InputError(f"lines {self._lines[one]} and {self._lines[other]} have the same time. {advice}")
        return Series(self._times[rows], values)

    def __str__(self) -> str:
        return f"Read {self._name} ({self._grid.form}): {len(self._rows):,} rows; {'; '.join(self._remarks)}."

    def _place(self, column: str) -> int:
        exact = [place for place, name in enumerate(self._header) if name == column]
        places = exact or [place for place, name in enumerate(self._header) if _folded(name) == _folded(column)]
        if len(places) > 1:
            raise InputError(f"{len(places)} columns are called {column!r}")
        if not places:
            raise unknown("column", column, self._header)
        return places[0]

    def _cells(self, place: int) -> list[Cell]:
        return [row[place] for row in self._rows]

    def _keep(self, column: str, value: str) -> None:
        texts = list(map(text_of, self._cells(self._place(column))))
        kept = [index for index, text in enumerate(texts) if _folded(text) == _folded(value)]
        if not kept:
            raise unknown(f"value of {column}", value, dict.fromkeys(texts))
        self._rows, self._lines = [self._rows[index] for index in kept], [self._lines[index] for index in kept]
        self._remarks.append(f"where {column} is {value!r}")

    def _rows_of(self, column: str) -> tuple[np.ndarray, int]:
        """The rows and the column of a series."""
        if _folded(column) not in map(_folded, self._header):
            rows = np.flatnonzero([column in row for row in self._rows])
            valued = [
                p
                for p in range(len(self._header))
                if p not in self._timing and any(numbers.readings(self._rows[r][p]) for r in rows)
            ]
            valued = [self._header.index(WIDE_VALUE)] if WIDE_VALUE in self._header else valued
            if len(rows) and len(valued) == 1:
                return rows, valued[0]
        return np.arange(len(self._rows)), self._place(column)

    @cached_property
    def _marks(self) -> set[str]:
        return numbers.evident_marks(cell for row in self._all[:5000] for cell in row)

    def _numbers(self, place: int, rows: Any = None) -> np.ndarray:
        mark = self._decimal or numbers.decimal_mark(
            [row[place] for row in self._all], self._marks, self._grid.separator
        )
        picked = range(len(self._rows)) if rows is None else rows
        return numbers.read_numbers(
            [self._rows[row][place] for row in picked], [self._lines[row] for row in picked], mark
        )

    def _holds_dates(self, place: int) -> bool:
        cells = self._cells(place)[:200]
        return sum(bool(dates.readings(cell)) for cell in cells) > len(cells) * (
            0.99 if numbers.readings(cells[0]) else 0.5
        )

    def _time_columns(self, time: str | None) -> list[int]:
        if time is not None:
            whole = "," not in time or time in self._header
            return [self._place(name) for name in ([time] if whole else time.split(",", 1))]

        def named(pattern: Any) -> list[int]:
            return [place for place, name in enumerate(self._header) if re.fullmatch(pattern, name)]

        dated = list(filter(self._holds_dates, range(len(self._header))))
        found = dated or named("(?i)t|time")
        if not found and len(named(_YEAR)) == len(named(_WEEK)) == 1:
            return named(_YEAR) + named(_WEEK)
        found = found or named(_TIME)
        if not found and (undated := named("(?i)date|datum|fecha")):
            raise InputError(
                f"the column {self._header[undated[0]]!r} holds {text_of(self._rows[0][undated[0]])!r}, which "
                "is no date. "
                "If it is a spreadsheet's day number, format the column as dates. To use numbers as they are, "
                "give --time"
            )
        if len(found) > 1 and not dated:
            found = [
                place
                for place in found
                if len(set(self._cells(place))) == len(self._rows) and (np.diff(self._numbers(place)) > 0).all()
            ] or found
        if len(found) != 1:
            names = ", ".join(self._header[place] for place in found) or ", ".join(self._header[:20])
            raise InputError(f"cannot tell which column is the time. Name it with --time, from: {names}")
        return found

    def _read_times(self, time: str | None, start: str | date | None) -> np.ndarray:
        self._timing = places = self._time_columns(time)
        name, cells = " and ".join(self._header[place] for place in places), self._cells(places[0])
        with located(f"column {name!r}"):
            dated = len(places) == 1 and self._holds_dates(places[0])
            for line, cell in zip(self._lines, cells, strict=True):
                if numbers.is_missing(cell) or (dated and not dates.readings(cell)):
                    raise InputError(
                        f"line {line} has {text_of(cell)!r} where its {'date' if dated else 'time'} should be"
                    )
            if dated:
                known = [row[places[0]] for row in self._all if dates.readings(row[places[0]])]
                moments = dates.read_dates([*cells, *set(known)], self._order)[: len(cells)]
            elif len(places) == 2:
                moments, calendar = dates.read_weeks(*(list(self._numbers(place)) for place in places))
                name += f" ({calendar} weeks)"
            else:
                times = self._numbers(places[0])
                if start is not None:
                    raise InputError("it holds numbers, which are used as they are. --start goes with dates")
                self._remarks.insert(0, f"time from {name}, {times.min():g} to {times.max():g}")
                return times
        days = [datetime(*moment.timetuple()[:3]) for moment in moments]
        if days != moments and len(set(days)) == len(set(moments)):
            moments, name = days, f"{name} (hours left out)"
        origin = min(moments) if start is None else self._start(start)
        span = f"{text_of(min(moments))} to {text_of(max(moments))}"
        self._remarks.insert(0, f"time from {name}, {span}, in days since {text_of(origin)}")
        return np.array([(moment - origin).total_seconds() / 86400 for moment in moments])

    def _start(self, start: str | date) -> datetime:
        with located("start"):
            if not dates.readings(str(start)):
                raise InputError(f"{start!r} is not a date. Write it as 2020-03-31")
            return dates.read_dates([str(start)], self._order)[0]


def read_columns(data: Any) -> dict[str, np.ndarray]:
    """Every column of a table that has no time and holds only numbers."""
    with located(Path(data).name if isinstance(data, str | os.PathLike) else "the DataFrame"):
        grid = read_grid(Path(data)) if isinstance(data, str | os.PathLike) else _frame_grid(data)
        header, rows, lines, _ = find_layout(grid)
        if len(set(header)) < len(header):
            raise InputError("two columns have the same name")
        mark = numbers.decimal_mark([cell for row in rows for cell in row], set(), grid.separator)
        columns = np.array(
            [numbers.read_numbers(row, [line] * len(row), mark) for row, line in zip(rows, lines, strict=True)]
        )
    return dict(zip(header, columns.T, strict=True))


def _frame_grid(frame: Any) -> Any:
    if not hasattr(frame, "reset_index") or not hasattr(frame, "columns"):
        raise InputError(f"expected a path or a pandas DataFrame, not a {type(frame).__name__}")
    if frame.index.name is not None or frame.index.dtype.kind == "M":
        frame = frame.reset_index()
    rows = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    return grid_of(enumerate([list(map(str, frame.columns)), *rows]), ",", "in memory")
