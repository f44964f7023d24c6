"""Reads the time of each row of a table.

`time_columns` finds the columns, `forms` tells dates from numbers, `dates` lists what each cell could mean, `evidence`
accepts the one reading that fits them all, `centuries` completes years of two digits, `clocks` deals with hours and
zones, and `cycles` with times that start again.
"""

from collections.abc import Sequence
from datetime import date, datetime, tzinfo
from typing import NamedTuple

import numpy as np

from jaxepi.errors import InputError, located
from jaxepi.files import centuries, clocks, cycles, dates, forms, numbers
from jaxepi.files.columns import Columns
from jaxepi.files.evidence import choose_reading
from jaxepi.files.grid import check_saved
from jaxepi.files.layout import WIDE_TIME, WIDE_VALUE, names_time, text_of
from jaxepi.files.spacing import DAY, days_since
from jaxepi.files.stamps import fill_merged, joiner
from jaxepi.files.time_columns import COUNTING
from jaxepi.files.words import hints_in, number_in, words_in

READINGS = (*dates.ORDERS, *dates.PERIODS, "numbers")
"""What `--dates` may say."""


class TimeFlags(NamedTuple):
    """What the user said about the times: `--start`, `--dates` and `--year`."""

    start: str | date | None = None
    reading: str | None = None
    year: int | None = None


class Times(NamedTuple):
    """The time of each row, and how it was read.

    Attributes:
        values: Numbers as they are written, or days since `start`.
        name: The columns that gave them.
        how: What there is to say of their reading, in brackets, or nothing.
        start: The date of t = 0, if they are dates.
        unit: What they count, if they are numbers and a word says so.
        sortable: Whether the user has said that the order of the rows means nothing.
        period: The week, month or quarter that each row names, if it names one.
    """

    values: np.ndarray
    name: str
    how: str
    start: datetime | None = None
    unit: str | None = None
    sortable: bool = False
    period: str | None = None

    @property
    def remark(self) -> str:
        """The reading and the range, in words."""
        ends = float(self.values.min()), float(self.values.max())
        if self.start is None:
            return f"time from {self.name}{self.how}, {ends[0]:g} to {ends[1]:g}"
        first, last = (text_of(self.start + end * DAY) for end in ends)
        return f"time from {self.name}{self.how}, {first} to {last}, in days since {text_of(self.start)}"

    def check_sortable(self, rows: np.ndarray, lines: Sequence[int]) -> None:
        """Refuses the rows of a series, given in the file's order, if sorting might change what they mean."""
        own_lines = [lines[row] for row in rows]
        with located(f"column {self.name!r}"):
            if self.start is not None:
                cycles.check_sortable_dates(self.values[rows], self.start, own_lines)
            elif not self.sortable:
                cycles.check_sortable_numbers(self.values[rows], self.unit, own_lines)


class Dated(NamedTuple):
    """The moment of each row on one clock, which is that of `zone` if the table gives offsets, and their reading."""

    moments: list[datetime]
    reading: str
    remarks: list[str]
    zone: tzinfo | None = None


def name_of_columns(table: Columns, places: list[int]) -> str:
    """What messages call the time."""
    return " and ".join(table.header[place] for place in places)


def read_times(table: Columns, places: list[int], flags: TimeFlags, guessed: bool) -> Times:
    """Numbers are used as they are. Dates become days since the start, or since the first of them."""
    name = name_of_columns(table, places)
    with located(f"column {name!r}"):
        fill_merged(table, places)
        dated = read_dates(table, places, flags)
        if dated is None:
            return _numbers(table, places[0], flags, guessed)
    return in_days(dated, name, flags)


def in_days(dated: Dated, name: str, flags: TimeFlags) -> Times:
    """Dates as times."""
    origin = min(dated.moments) if flags.start is None else _origin(flags, dated)
    how = f" ({'; '.join(dated.remarks)})" if dated.remarks else ""
    period = dates.PERIODS.get(dated.reading)
    return Times(days_since(origin, dated.moments), name, how, origin, period=None if period == "day" else period)


def read_dates(table: Columns, places: list[int], flags: TimeFlags, whole_days: bool = False) -> Dated | None:
    """The date of each row, or None if the column holds plain numbers. `whole_days` keeps only each local date."""
    for place in places:
        check_saved(table.cells(place), table.lines)
    stamp_of = joiner(table, places, flags.reading)
    stamps = list(map(stamp_of, table.rows))
    distinct = [stamp for stamp in dict.fromkeys(stamps) if stamp != ""]
    if not distinct or (flags.reading == "numbers" and len(places) == 1):
        return None
    names = [table.header[place] for place in places]
    # In a wide table, the corner may name the row of times.
    if names == [WIDE_TIME] and table.header[-1] == WIDE_VALUE and names_time(table.header[0]):
        names.append(table.header[0])
    hints = hints_in(names).with_calendar_of(str(distinct[0]))
    if flags.year is not None and forms.lack_years(distinct, hints, flags.reading, flags.year):
        found = forms.with_year(distinct, hints, flags.reading, flags.year)
    elif read := forms.reader_for(distinct, hints, flags.reading, joined=len(places) > 1):
        # The rows that were not kept show how dates are written, too.
        others = map(stamp_of, table.all_rows) if len(table.all_rows) > len(stamps) else ()
        found = centuries.in_centuries(
            list(dict.fromkeys([*distinct, *others])), read, _year_of_start(flags), flags.year
        )
    else:
        return None
    for line, stamp in zip(table.lines, stamps, strict=True):
        if stamp == "":
            raise InputError(f"line {line} has nothing where its date should be. {COUNTING}")
        if not found.get(stamp):
            raise InputError(f"line {line} has {text_of(stamp)!r} where its date should be")
    choice = choose_reading(found, hints, flags.reading, anchored=flags.start is not None)
    moments = [stamp if isinstance(stamp, datetime) else found[stamp][choice.reading] for stamp in stamps]
    if whole_days:
        return Dated(list(map(clocks.day_of, moments)), choice.reading, choice.remarks)
    moments, zone, remarks = clocks.on_one_clock(moments)
    return Dated(moments, choice.reading, [*choice.remarks, *remarks], zone)


def _numbers(table: Columns, place: int, flags: TimeFlags, guessed: bool) -> Times:
    name = table.header[place]
    cells = table.cells(place)
    hints = hints_in([name])
    for line, cell in zip(table.lines, cells, strict=True):
        if numbers.is_missing(cell):
            raise InputError(f"line {line} has {text_of(cell)!r} where its time should be")
    if guessed and "date" in hints.units and hints.unit is None and flags.reading != "numbers":
        raise InputError(
            f"it holds {text_of(cells[0])!r}, which is no date. If it is a spreadsheet's day number, format the "
            "column as dates. To use numbers as they are, give --time"
        )
    # Cells such as "Week 7" are numbers too, if all have the same words.
    labels = set() if numbers.readings(cells[0]) else {tuple(words_in(text_of(cell))) for cell in set(cells)}
    if len(labels) == 1 and any(labels) and None not in (counted := list(map(number_in, cells))):
        values = np.array(counted, float)
        hints = hints_in([name, *labels.pop()])
    else:
        values = table.numbers(place)
    if flags.start is not None:
        raise InputError("it holds numbers, which are used as they are. --start goes with dates")
    sortable = flags.reading == "numbers"
    how = ""
    if hints.unit and not sortable and (counted_on := cycles.unwrapped(values, hints.unit)) is not None:
        values = counted_on
        how = f" (counted on where the {hints.unit}s start again)"
    return Times(values, name, how, unit=hints.unit, sortable=sortable)


def _year_of_start(flags: TimeFlags) -> int | None:
    """The year of `--start`, if it is written in full."""
    text = str(flags.start)
    read: dates.Reader = dates.readings if dates.readings(text) else dates.packed_readings
    usual = read(text, dates.USUAL_SINCE)
    other = read(text, dates.USUAL_SINCE - dates.CENTURY)
    return next((moment.year for name, moment in usual.items() if moment == other.get(name)), None)


def _origin(flags: TimeFlags, dated: Dated) -> datetime:
    """The date of `--start`, which may be written as the table's weeks or months are."""
    text = str(flags.start)
    with located("start"):
        since = min(dated.moments).year - dates.CENTURY // 2
        found = dates.readings(text, since)
        if dated.reading in dates.PERIODS:
            found = found or dates.packed_readings(text, since)
        if flags.reading in dates.PERIODS:
            found |= dates.numbered_period(text, dated.reading)
        if not found:
            raise InputError(f"{flags.start!r} is not a date. Write it as 2020-03-31")
        reading = dated.reading if dated.reading in dates.PERIODS.keys() & found.keys() else None
        order = flags.reading if flags.reading in dates.ORDERS else None
        origin = found[reading or choose_reading({text: found}, hints_in(["date"]), order).reading]
    return (origin.astimezone(dated.zone) if origin.tzinfo and dated.zone else origin).replace(tzinfo=None)
