"""Finds which columns of a table hold the time, and joins several into one."""

import re
from collections.abc import Callable
from datetime import datetime

import numpy as np

from jaxepi.errors import InputError
from jaxepi.files import dates, numbers
from jaxepi.files.columns import Columns
from jaxepi.files.forms import are_seasons
from jaxepi.files.grid import Cell
from jaxepi.files.layout import names_time, text_of
from jaxepi.files.words import MONTHS, hints_in, number_in, words_in

COUNTING = "If each row is one case, count the rows with --count day or --count week, and observe count"
_SAMPLE = 200
"""How many cells of a column show what kind it is."""
_LARGEST = {"quarter": 4, "month": 12, "week": 53, "day": 31, "hour": 24}
_COMBINATIONS = [("year", "month", "day"), ("year", "week"), ("year", "month"), ("year", "quarter")]
_CLOCK = re.compile(r"(?i)\d\d?:\d\d(:\d\d)? ?([ap]m)?")
_MOST_COLUMNS = 4


def stamp_of(cell: Cell) -> Cell:
    """A cell of a time column. A spreadsheet stores 20200331 as a number, and pandas may write it as 20200331.0."""
    if numbers.is_missing(cell):
        return ""
    return cell if isinstance(cell, datetime) else re.sub(r"^(\d+)\.0$", r"\1", text_of(cell))


def named_columns(table: Columns, time: str) -> list[int]:
    """The columns that `--time` names."""
    places = [table.place(name) for name in ([time] if table.has(time) else time.split(","))]
    if len(places) > _MOST_COLUMNS or len(set(places)) < len(places):
        raise InputError("--time takes one column, or different ones for the year, the month or week, the day and hour")
    return places


def guessed_columns(table: Columns) -> list[int]:
    """The columns of the first kind that the table has: dates, periods, t, the parts of a date, and named numbers."""
    everywhere = range(len(table.header))
    dated = _distinct(table, [place for place in everywhere if _holds(table, place, _is_whole_date)])
    # One date in every row may only say when the table was made.
    if varying := [place for place in dated if _variety(table, place) > 1]:
        return _with_clock(table, [_only(table, varying)])
    periods = _distinct(table, [place for place in everywhere if _holds_periods(table, place)])
    finest = max((_variety(table, place) for place in periods), default=0)
    if finest > 1:
        return [_only(table, [place for place in periods if _variety(table, place) == finest])]
    if len(dated) == 1 and len(clocked := _with_clock(table, dated)) > 1:
        return clocked
    found = [place for place in everywhere if table.header[place].casefold() in ("t", "time")]
    if (not found or _holds(table, found[0], _is_clock)) and (parts := _parts_of_date(table)):
        return _with_clock(table, parts)
    found = found or [place for place in everywhere if names_time(table.header[place])]
    if found and not (dated and all(_variety(table, place) == 1 for place in found)):
        return [_only(table, [place for place in found if _rises(table, place)] or found)]
    return [_only(table, dated or periods or [place for place in everywhere if _names_date(table.header[place])])]


def _variety(table: Columns, place: int) -> int:
    return len(set(table.cells(place)))


def _only(table: Columns, places: list[int]) -> int:
    if len(places) != 1:
        names = ", ".join(table.header[place] for place in places) or ", ".join(table.header[:20])
        listed = any(_holds(table, own, _is_whole_date) and _variety(table, own) < len(table.rows) for own in places)
        counting = f". {COUNTING}" if listed else ""
        raise InputError(f"cannot tell which column is the time. Name it with --time, from: {names}{counting}")
    return places[0]


def _distinct(table: Columns, places: list[int]) -> list[int]:
    """Some columns, without those that repeat an earlier one."""
    return list({tuple(table.cells(place)): place for place in reversed(places)}.values())[::-1]


def _sample(table: Columns, place: int) -> list[Cell]:
    return [stamp_of(cell) for cell in [cell for cell in table.cells(place) if cell != ""][:_SAMPLE] if stamp_of(cell)]


def _holds(table: Columns, place: int, fits: Callable[[Cell], object]) -> bool:
    """A few bad cells are an error to report. But numbers such as 20200331 count as dates only if all do."""
    cells = _sample(table, place)
    fitting = sum(bool(fits(cell)) for cell in cells)
    return bool(cells) and (fitting == len(cells) if numbers.readings(cells[0]) else fitting > len(cells) / 2)


def _is_whole_date(cell: Cell) -> bool:
    return bool(dates.ORDERS.keys() & dates.readings(cell).keys())


def _is_clock(cell: Cell) -> bool:
    return bool(_CLOCK.fullmatch(str(cell)))


def _names_date(name: str) -> bool:
    hints = hints_in([name])
    return "date" in hints.units and hints.only_time and name.casefold() != "data"


def _holds_periods(table: Columns, place: int) -> bool:
    """Whether a column holds weeks, months or quarters with their year."""
    hints = hints_in([table.header[place]])
    if are_seasons(_sample(table, place)) and hints.unit in (None, "year"):
        return False
    named = hints.only_time and hints.unit in ("week", "month") and not table.has("t") and not table.has("time")
    if named and _holds(table, place, lambda cell: re.fullmatch(rf"{dates.YEAR}\d\d", str(cell))):
        return True
    return _holds(table, place, lambda cell: dates.readings(cell).keys() - {"days-of-year"})


def _rises(table: Columns, place: int) -> bool:
    values = [numbers.readings(cell).get(".", np.nan) for cell in table.cells(place)]
    return bool((np.diff(values) > 0).all())


def _column_of(table: Columns, unit: str, largest: int | None) -> int | None:
    """The one column that is named for a unit, and whose numbers go no higher than `largest`."""
    hints = map(hints_in, ([name] for name in table.header))
    places = [place for place, own in enumerate(hints) if own.unit == unit and own.only_time]
    for place in list(places) if largest else ():
        found = [number_in(stamp) for stamp in map(stamp_of, set(table.cells(place))) if stamp]
        known = [number for number in found if number is not None]
        if len(known) <= len(found) / 2 or max(known) > (largest or 0):
            places.remove(place)
    return places[0] if len(places) == 1 else None


def _parts_of_date(table: Columns) -> list[int]:
    """The columns that make a date only together, such as a year and a week."""
    found = {unit: _column_of(table, unit, _LARGEST.get(unit)) for unit in ("year", "quarter", "month", "week", "day")}
    places = {unit: place for unit, place in found.items() if place is not None}
    varying = {unit for unit, place in places.items() if _variety(table, place) > 1}
    if "year" in varying or ("year" in places and _holds(table, places["year"], _is_year)):
        if "week" in places and "day" in varying and "month" not in places and _column_of(table, "day", 7) is not None:
            return [places[unit] for unit in ("year", "week", "day")]
        for units in _COMBINATIONS:
            if places.keys() >= set(units):
                return [places[unit] for unit in units]
        day = _column_of(table, "day", 366)
        if day is not None and "year" in varying and not _rises(table, day) and not _rises(table, places["year"]):
            return [places["year"], day]
    return [places["month"], places["day"]] if "month" in varying and "day" in places else []


def _is_year(cell: Cell) -> bool:
    return bool(re.fullmatch(dates.YEAR, str(cell)))


def _with_clock(table: Columns, places: list[int]) -> list[int]:
    """Adds the column of the hour, if there is one and days repeat."""
    if len({tuple(row[place] for place in places) for row in table.rows}) == len(table.rows):
        return places
    clocks = [place for place in range(len(table.header)) if _holds(table, place, _is_clock)]
    hour = clocks[0] if len(clocks) == 1 else _column_of(table, "hour", _LARGEST["hour"])
    return places if hour is None else [*places, hour]


def joiner(table: Columns, places: list[int]) -> Callable[[list[Cell]], Cell]:
    """A function that gives the time of a row as one cell, written as one column would have it."""
    if len(places) == 1:
        return lambda row: stamp_of(row[places[0]])
    units = {place: hints_in([table.header[place]]).unit for place in places}
    for place in places:
        if units[place] == "hour" or _holds(table, place, _is_clock):
            day = joiner(table, [other for other in places if other != place])
            return lambda row: _at_hour(day(row), stamp_of(row[place]))
        if _holds(table, place, _is_year):
            units[place] = "year"
        elif _holds(table, place, lambda cell: not re.search(r"\d", str(cell)) and number_in(cell)):
            units[place] = "month"
    template = _template(table, units)

    def joined(row: list[Cell]) -> Cell:
        stamps = [stamp_of(row[place]) for place in places]
        parts = [number_in(stamp) for stamp in stamps]
        if None in parts:
            return "" if "" in stamps else ", ".join(map(str, stamps))
        month = dict(zip(units.values(), parts, strict=True)).get("month") or 0
        return template.format(*parts, month=MONTHS[month - 1][0].title() if 1 <= month <= len(MONTHS) else month)

    return joined


def _template(table: Columns, units: dict[int, str | None]) -> str:
    """The format that joins the numbers of some columns. What their names leave open, it leaves open too."""
    fields = [(unit, f"{{{index}}}") for index, unit in enumerate(units.values())]
    field = dict(fields)
    if field.keys() == {"month", "day"} and len(fields) == 2:
        return f"{field['day']} {{month}}"
    years = [place for place, unit in units.items() if unit == "year"]
    others = [(unit, text) for unit, text in fields if unit != "year"]
    if len(years) != 1 or len(others) > 2 or not _holds(table, years[0], _is_year):
        raise InputError(
            "one of them must hold the year, with four digits. To use one column alone, name it with --time"
        )
    if len(others) == 1:
        place = next(place for place in units if place not in years)
        if marks := {
            word for cell in _sample(table, place) if re.search(r"\d", str(cell)) for word in words_in(str(cell))
        }:
            return f"{field['year']} {' '.join(sorted(marks))} {others[0][1]}"
        return f"{{month}} {field['year']}" if "month" in field else f"{field['year']}-{others[0][1]}"
    if "week" in field and "day" in field:
        return f"{field['year']}-W{field['week']}-{field['day']}"
    if field.keys() & {"week", "quarter"}:
        raise InputError("they do not make a date. Give a year with a week, or with a month and a day")
    if field.keys() & {"month", "day"}:
        month, day = sorted(others, key=lambda other: {"month": 0, "day": 2}.get(other[0] or "", 1))
        return f"{field['year']}-{month[1]}-{day[1]}"
    return f"{others[0][1]}/{others[1][1]}/{field['year']}"


def _at_hour(day: Cell, clock: Cell) -> Cell:
    if day == "" or clock == "":
        return ""
    return f"{text_of(day)} {clock}{'' if _is_clock(clock) else ':00'}"
