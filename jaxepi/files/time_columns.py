"""Finds which columns of a table hold the time."""

import re
import shlex

import numpy as np

from jaxepi.errors import InputError
from jaxepi.files import dates, numbers
from jaxepi.files.columns import Columns
from jaxepi.files.forms import are_seasons
from jaxepi.files.grid import Cell
from jaxepi.files.layout import WIDE_TIME, WIDE_VALUE, names_time
from jaxepi.files.stamps import holds, is_clock, is_year, sample_of, stamp_of
from jaxepi.files.wide import columns_of_unit
from jaxepi.files.words import hints_in, number_in

COUNTING = "If each row is one case, count the rows with --count day or --count week, and observe count"
_LARGEST = {"year": 9999, "quarter": 4, "month": 12, "week": 53, "day": 366, "hour": 24}
_DAYS_IN = {"week": 7, "month": 31}
_WEEKS_IN_MONTH = 6
_MOST_COLUMNS = 4
"""The year, the month, the day and the hour."""
_COLUMNS_LISTED = 20


def named_columns(table: Columns, time: str) -> list[int]:
    """The columns that `--time` names."""
    places = [table.place(name) for name in ([time] if table.has(time) else time.split(","))]
    if len(places) > _MOST_COLUMNS or len(set(places)) < len(places):
        raise InputError("--time takes one column, or different ones for the year, the month or week, the day and hour")
    return places


def guessed_columns(table: Columns) -> list[int]:
    """The columns of the first kind that the table has: dates, periods, t, the parts of a date, and named numbers."""
    everywhere = range(len(table.header))
    dated = _distinct(table, [place for place in everywhere if holds(table, place, _is_whole_date)])
    # One date in every row may only say when the table was made.
    if varying := [place for place in dated if _variety(table, place) > 1]:
        return _with_clock(table, [_only(table, varying)])
    if len(dated) == 1 and len(clocked := _with_clock(table, dated)) > 1:
        return clocked
    called_t = [place for place in everywhere if table.header[place].casefold() in ("t", "time")]
    named = called_t or [place for place in everywhere if names_time(table.header[place])]
    rising = [place for place in named if _rises(table, place)]
    periods = _distinct(table, [place for place in everywhere if _holds_periods(table, place, bool(rising))])
    finest = max((_variety(table, place) for place in periods), default=0)
    if finest > 1:
        calendar = [_only(table, [place for place in periods if _variety(table, place) == finest])]
    elif not called_t or holds(table, called_t[0], is_clock):
        calendar = _parts_of_date(table)
    else:
        calendar = []
    # Beside a running count of days, a month that repeats is only a label.
    if calendar and not (rising and _variety(table, *calendar) < len(table.rows)):
        return calendar
    if named and not ((dated or periods) and all(_variety(table, place) == 1 for place in named)):
        return [_only(table, rising or named)]
    return [_only(table, dated or periods or [place for place in everywhere if _names_date(table.header[place])])]


def grid_advice(table: Columns, places: list[int]) -> str | None:
    """How to read a table as one series, if it is a grid such as years by months or weeks by years."""
    header = table.header
    by_years = header[-2:] == [WIDE_TIME, WIDE_VALUE] and holds(table, len(header) - 2, is_year)
    if by_years or columns_of_unit(header, "year"):
        finer = [name for name in header if hints_in([name]).unit in ("quarter", "month", "week", "day")]
        parts = ["year", *finer] if finer else []
    elif len(places) == 1 and holds(table, places[0], is_year):
        units = [unit for unit in ("month", "quarter", "week") if columns_of_unit(header, unit)]
        parts = [header[places[0]], units[0]] if len(units) == 1 else []
    else:
        return None
    flag = shlex.quote(",".join(parts))
    return f"To read its rows and columns as one series, say --time {flag} and observe {WIDE_VALUE}" if parts else None


def finer_advice(table: Columns, places: list[int], one: int, other: int) -> str | None:
    """The `--time` that would tell two rows of one year apart, if a column of theirs could be a part of a date."""
    if len(places) > 1 or not holds(table, places[0], is_year):
        return None
    for place, name in enumerate(table.header):
        counts = _numbers_in(table, place)
        if (
            table.rows[one][place] != table.rows[other][place]
            and counts
            and 1 <= min(counts) <= max(counts) <= _LARGEST["week"]
        ):
            return f"If {name} is the week or month, say --time {shlex.quote(f'{table.header[places[0]]},{name}')}"
    return "If another column holds the week or month, name both with --time"


def _only(table: Columns, places: list[int]) -> int:
    if len(places) != 1:
        names = ", ".join(table.header[place] for place in places) or ", ".join(table.header[:_COLUMNS_LISTED])
        listed = any(
            holds(table, place, _is_whole_date) and _variety(table, place) < len(table.rows) for place in places
        )
        counting = f". {COUNTING}" if listed else ""
        raise InputError(f"cannot tell which column is the time. Name it with --time, from: {names}{counting}")
    return places[0]


def _variety(table: Columns, *places: int) -> int:
    """How many different rows some columns have."""
    return len(set(zip(*map(table.cells, places), strict=True)))


def _distinct(table: Columns, places: list[int]) -> list[int]:
    """Some columns, without those that repeat an earlier one."""
    return list({tuple(table.cells(place)): place for place in reversed(places)}.values())[::-1]


def _rises(table: Columns, place: int) -> bool:
    if _variety(table, place) < len(table.rows):
        return False
    values = np.array([numbers.readings(cell).get(".", np.nan) for cell in table.cells(place)])
    return bool(np.isfinite(values).all() and (np.diff(values) > 0).all())


def _is_whole_date(stamp: Cell) -> bool:
    return bool(dates.ORDERS.keys() & dates.readings(stamp).keys())


def _names_date(name: str) -> bool:
    hints = hints_in([name])
    return "date" in hints.units and hints.only_time


def _holds_periods(table: Columns, place: int, rivalled: bool) -> bool:
    """Whether a column holds weeks, months or quarters with their year. Beside a rival, its name must say so too."""
    name = table.header[place]
    hints = hints_in([name])
    if are_seasons(sample_of(table, place)) and hints.unit in (None, "year"):
        return False
    if rivalled and not hints.units and not names_time(name):
        return False
    named = hints.only_time and hints.unit in ("week", "month") and not table.has("t") and not table.has("time")
    if named and holds(table, place, lambda stamp: re.fullmatch(rf"{dates.YEAR}\d\d", str(stamp))):
        return True
    return holds(table, place, lambda stamp: dates.readings(stamp).keys() - {"days-of-year"})


def _parts_of_date(table: Columns) -> list[int]:
    """The columns that make a date only together, such as a year and a week. Their names must agree in all else."""
    subjects = dict.fromkeys(hints.subject for name in table.header if (hints := hints_in([name])).unit)
    for subject in sorted(subjects, key=len):
        places = {unit: place for unit in _LARGEST if (place := _column_of(table, unit, subject)) is not None}
        if units := _units_of_date(table, places):
            return _with_clock(table, [places[unit] for unit in units])
    return []


def _units_of_date(table: Columns, places: dict[str, int]) -> tuple[str, ...]:
    varying = {unit for unit, place in places.items() if _variety(table, place) > 1}
    largest = {unit: max(_numbers_in(table, place), default=0) for unit, place in places.items()}
    has_day_of = {unit: unit in places and largest.get("day", np.inf) <= days for unit, days in _DAYS_IN.items()}
    if not ("year" in varying or ("year" in places and holds(table, places["year"], is_year))):
        return ("month", "day") if "month" in varying and has_day_of["month"] else ()
    if has_day_of["month"]:
        return "year", "month", "day"
    if "week" in places:
        if largest["week"] <= _WEEKS_IN_MONTH and "month" in places and _week_and_month_differ(table, places):
            raise InputError("its weeks are counted within each month, which gives no dates. Add a column of dates")
        return ("year", "week", "day") if has_day_of["week"] and "day" in varying else ("year", "week")
    if coarser := [unit for unit in ("month", "quarter") if unit in places]:
        return "year", coarser[0]
    day_of_year = "day" in places and "year" in varying and not any(_rises(table, places[u]) for u in ("year", "day"))
    return ("year", "day") if day_of_year else ()


def _week_and_month_differ(table: Columns, places: dict[str, int]) -> bool:
    """Whether some week is too early in the year for its month. Week 1 may begin in December."""
    pairs = {
        (number_in(stamp_of(row[places["month"]])), number_in(stamp_of(row[places["week"]]))) for row in table.rows
    }
    return any(week < 4 * (month - 1) for month, week in pairs - {(12, 1)} if month and week)


def _numbers_in(table: Columns, place: int) -> list[int]:
    """The distinct numbers of a column, or none unless most of its cells are whole numbers or names of months."""
    found = [number_in(stamp) for stamp in map(stamp_of, set(table.cells(place))) if stamp]
    known = [number for number in found if number is not None]
    return known if len(known) >= len(found) / 2 else []


def _column_of(table: Columns, unit: str, subject: frozenset[str] = frozenset()) -> int | None:
    """The one column that is named for a unit and within its range. A plural, such as "months", is a duration."""
    places = []
    for place, name in enumerate(table.header):
        hints = hints_in([name])
        if hints.unit == unit and hints.subject == subject and not name.casefold().endswith(f"{unit}s"):
            largest = max(_numbers_in(table, place), default=np.inf)
            places += [place] if largest <= _LARGEST[unit] else []
    return places[0] if len(places) == 1 else None


def _with_clock(table: Columns, places: list[int]) -> list[int]:
    """Adds the column of the hour, if there is one and days repeat."""
    whole_days = len(places) == 1 or any(hints_in([table.header[place]]).unit == "day" for place in places)
    if not whole_days or _variety(table, *places) == len(table.rows):
        return places
    clocks = [place for place in range(len(table.header)) if holds(table, place, is_clock)]
    hour = clocks[0] if len(clocks) == 1 else _column_of(table, "hour")
    return places if hour is None else [*places, hour]
