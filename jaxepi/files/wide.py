"""Finds the columns of a wide table whose names are times."""

import re
from collections.abc import Sequence

from jaxepi.files import dates, numbers
from jaxepi.files.words import hints_in, month_of, number_in, plain

_FEWEST_TIMES = 3
"""Fewer numbers than this in a header are as likely to be plain names."""


def without_r_prefix(name: str) -> str:
    """R writes the name 1/22/20 as X1.22.20. Its dots stand for any mark, so they do not put the day first."""
    restored = name[1:].replace(".", "-")
    return restored if name.startswith("X") and (dates.readings(restored) or _is_year(restored)) else name


def timed_columns(header: list[str], has_time: bool) -> list[int]:
    """The columns that make a table wide: most of them, or any that are dates unless it `has_time` in a column."""
    timed = [place for place, name in enumerate(header) if numbers.readings(name) or dates.readings(name)]
    if len(timed) >= max(_FEWEST_TIMES, len(header) / 2):
        return timed
    names = list(map(without_r_prefix, header))
    days = [place for place, name in enumerate(names) if dates.ORDERS.keys() & dates.readings(name).keys()]
    periods = [place for place, name in enumerate(names) if dates.readings(name) or _is_year(name)]
    return [] if has_time else days if len(days) > 1 else periods if len(periods) >= _FEWEST_TIMES else []


def columns_of_unit(header: Sequence[str], unit: str | None) -> list[int]:
    """The columns of a grid that are each one year, quarter, month, week or day, as 2019, Q1, Jan and W01 are."""
    places = [place for place, name in enumerate(header) if unit in _units_of(name)]
    return places if len(places) > 1 else []


def _units_of(name: str) -> tuple[str, ...]:
    if _is_year(without_r_prefix(name)):
        return ("year",)
    if month_of(plain(name).rstrip(".")):
        return ("month",)
    if number_in(name) is None:
        return ()
    letters = re.sub(r"[\d\W_]|^X", "", name)
    if not letters:
        return "quarter", "month", "week", "day"
    hints = hints_in([letters])
    unit = {"q": "quarter", "m": "month", "w": "week"}.get(letters.lower(), hints.unit if hints.only_time else None)
    return (unit,) if unit else ()


def _is_year(name: str) -> bool:
    return bool(re.fullmatch(dates.YEAR, name))
