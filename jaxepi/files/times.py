"""Finds which column of a table is the time, and reads it."""

import re
from datetime import date, datetime
from typing import NamedTuple

import numpy as np

from jaxepi.errors import InputError, located
from jaxepi.files import dates, numbers
from jaxepi.files.columns import Columns
from jaxepi.files.layout import text_of

_YEAR = r"(iso|mmwr|epi|melde)?[ _]?(year|jahr|ano|año|anno|année)"
_WEEK = r"(iso|mmwr|epi|melde|kalender)?[ _]?(week|woche|kw|semana|settimana|semaine)"
_TIME = r"(abs)?(t|times?|days?|weeks?|months?|years?|hours?|tag|zeit|woche|jour|d[ií]a|giorno)([ _(].*)?"


class Times(NamedTuple):
    """The time of each row, the columns that gave it, how it was read, and the date of t = 0."""

    values: np.ndarray
    places: list[int]
    remark: str
    start: datetime | None = None


def read_times(table: Columns, time: str | None, start: str | date | None, order: str | None) -> Times:
    """Numbers are used as they are. Dates and weeks become days since `start`, or since the first of them."""
    places = _guessed(table) if time is None else _given(table, time)
    name, cells = " and ".join(table.header[place] for place in places), table.cells(places[0])
    with located(f"column {name!r}"):
        dated = len(places) == 1 and _holds_dates(table, places[0])
        kind = "date" if dated else "time"
        for line, cell in zip(table.lines, cells, strict=True):
            if numbers.is_missing(cell) or (dated and not dates.readings(cell)):
                raise InputError(f"line {line} has {text_of(cell)!r} where its {kind} should be")
        if dated:
            others = {row[places[0]] for row in table.all_rows if dates.readings(row[places[0]])}
            moments = dates.read_dates([*cells, *others], order)[: len(cells)]
        elif len(places) == 2:
            moments, calendar = dates.read_weeks(*(list(table.numbers(place)) for place in places))
            name += f" ({calendar} weeks)"
        else:
            times = table.numbers(places[0])
            if start is not None:
                raise InputError("it holds numbers, which are used as they are. --start goes with dates")
            return Times(times, places, f"time from {name}, {times.min():g} to {times.max():g}")
    days = [datetime(*moment.timetuple()[:3]) for moment in moments]
    if days != moments and len(set(days)) == len(set(moments)):
        moments, name = days, f"{name} (hours left out)"
    origin = min(moments) if start is None else _origin(start, order)
    remark = f"time from {name}, {text_of(min(moments))} to {text_of(max(moments))}, in days since {text_of(origin)}"
    return Times(np.array([(moment - origin).total_seconds() / 86400 for moment in moments]), places, remark, origin)


def _given(table: Columns, time: str) -> list[int]:
    return [table.place(name) for name in ([time] if time in table.header else time.split(",", 1))]


def _guessed(table: Columns) -> list[int]:
    def named(pattern: str) -> list[int]:
        return [place for place, name in enumerate(table.header) if re.fullmatch(pattern, name, re.IGNORECASE)]

    def rises(place: int) -> bool:
        return len(set(table.cells(place))) == len(table.rows) and bool((np.diff(table.numbers(place)) > 0).all())

    dated = [place for place in range(len(table.header)) if _holds_dates(table, place)]
    found = dated or named("t|time")
    if not found and len(named(_YEAR)) == len(named(_WEEK)) == 1:
        return named(_YEAR) + named(_WEEK)
    found = found or named(_TIME)
    if not found and (undated := named("date|datum|fecha")):
        name, first = table.header[undated[0]], text_of(table.rows[0][undated[0]])
        raise InputError(
            f"the column {name!r} holds {first!r}, which is no date. If it is a spreadsheet's day number, format the "
            "column as dates. To use numbers as they are, give --time"
        )
    if len(found) > 1 and not dated:
        found = list(filter(rises, found)) or found
    if len(found) != 1:
        names = ", ".join(table.header[place] for place in found) or ", ".join(table.header[:20])
        raise InputError(f"cannot tell which column is the time. Name it with --time, from: {names}")
    return found


def _holds_dates(table: Columns, place: int) -> bool:
    """A few bad dates are an error to report. But numbers such as 20200331 count as dates only if all are."""
    cells = table.cells(place)[:200]
    share = 0.99 if numbers.readings(cells[0]) else 0.5
    return sum(bool(dates.readings(cell)) for cell in cells) > share * len(cells)


def _origin(start: str | date, order: str | None) -> datetime:
    with located("start"):
        if not dates.readings(str(start)):
            raise InputError(f"{start!r} is not a date. Write it as 2020-03-31")
        return dates.read_dates([str(start)], order)[0]
