"""Reads dates as they are written, and weeks of the year."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import datetime, timedelta

from jaxepi.errors import InputError
from jaxepi.files.grid import Cell

ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}

_MONTHS = [
    "jan ene gen",
    "feb fev",
    "mar mrz maa",
    "apr abr avr",
    "may mai mag mei",
    "jun juin giu",
    "jul juil lug",
    "aug ago aou",
    "sep set",
    "oct okt ott out",
    "nov",
    "dec dez dic",
]
_MONTH_OF = {prefix: month for month, prefixes in enumerate(_MONTHS, 1) for prefix in prefixes.split()}
_CLOCK = re.compile(r"(?i)[T ,]+(\d{1,2}):(\d\d)(?::(\d\d)(?:\.\d+)?)? ?([ap]m)? ?(?:Z|UTC|[-+]\d\d:?\d\d)?$")
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+")


def readings(cell: Cell) -> dict[str, datetime]:
    """The date in a cell under each order of day, month and year that it allows."""
    if not isinstance(cell, str):
        return dict.fromkeys(ORDERS, cell) if isinstance(cell, datetime) and cell == cell else {}
    if not 5 <= len(cell) <= 48:
        return {}
    clock, offset = _CLOCK.search(cell), timedelta()
    if clock:
        hour = int(clock[1]) % 12 + 12 * (clock[4].lower() == "pm") if clock[4] else int(clock[1])
        cell, offset = cell[: clock.start()], timedelta(hours=hour, minutes=int(clock[2]), seconds=int(clock[3] or 0))
    found = {}
    for order, (year, month, day) in _fields(cell).items():
        try:
            found[order] = datetime(year + (2000 if year < 69 else 1900 if year < 100 else 0), month, day) + offset
        except (ValueError, OverflowError):
            continue
    return found


def _fields(text: str) -> dict[str, tuple[int, int, int]]:
    """(year, month, day) for each order."""
    if match := _NUMERIC.fullmatch(text):
        return _numeric(match[2], match[1], match[3], match[4])
    if match := re.fullmatch(r"(1[6-9]\d\d|20\d\d)(?:(\d\d)(\d\d)|-(\d\d))", text):
        return dict.fromkeys(ORDERS, (int(match[1]), int(match[2] or match[4]), int(match[3] or 1)))
    if (match := re.fullmatch(r"(1[6-9]\d\d|20\d\d)-? ?K?W(\d\d?)", text)) and 1 <= int(match[2]) <= 53:
        return dict.fromkeys(ORDERS, _week_start(int(match[1]), int(match[2]), 0).timetuple()[:3])
    return dict.fromkeys(ORDERS, found) if (found := _with_month_name(text)) else {}


def _numeric(separator: str, *digits: str) -> dict[str, tuple[int, int, int]]:
    first, second, third = fields = tuple(map(int, digits))
    if len(digits[0]) == 4:
        return dict.fromkeys(ORDERS, (first, second, third))
    if len(digits[2]) not in (2, 4):
        return {}
    # Dots go with the day first. Only dashes make a year of two digits likely to come first.
    allowed = {"dmy": True, "mdy": separator != ".", "ymd": separator == "-" and len(digits[2]) == 2}
    return {order: (fields[y], fields[m], fields[d]) for order, (y, m, d) in ORDERS.items() if allowed[order]}


def _with_month_name(text: str) -> tuple[int, int, int] | None:
    plain = _WEEKDAY.sub("", unicodedata.normalize("NFKD", text.casefold()).encode("ascii", "ignore").decode())
    words = [word for word in re.findall(r"[a-z]+", plain) if word not in ("st", "nd", "rd", "th", "of", "de")]
    if len(words) != 1 or len(words[0]) > 10:
        return None
    month, numbers = _MONTH_OF.get(words[0][:4]) or _MONTH_OF.get(words[0][:3]), re.findall(r"\d+", plain)
    if len(numbers) == 1 and len(numbers[0]) == 4:
        numbers.insert(0, "1")
    if month is None or len(numbers) != 2:
        return None
    day, year = map(int, numbers[::-1] if len(numbers[0]) == 4 else numbers)
    return year, month, day


def read_dates(cells: Sequence[Cell], order: str | None) -> list[datetime]:
    """Cells that all hold dates, in the one order that suits them all."""
    found = {cell: readings(cell) for cell in cells}
    orders = [name for name in ([order] if order else ORDERS) if all(name in dates for dates in found.values())]
    if not orders:
        if order:
            wrong = next(cell for cell, dates in found.items() if order not in dates)
            raise InputError(f"{wrong} is no date in the order {order}")
        raise InputError("some dates have the day first, and some the month")
    for cell, dates in found.items():
        if len({dates[name] for name in orders}) > 1:
            flags = " or ".join(f"--dates {name}" for name in orders)
            raise InputError(f"{cell} could be read in more than one way. Say which with {flags}")
    return [found[cell][orders[0]] for cell in cells]


def _week_start(year: int, week: int, early: int) -> datetime:
    """Week 1 holds 4 January. It starts on a Monday (ISO), or with `early` = 1 on a Sunday (MMWR)."""
    fourth = datetime(year, 1, 4)
    return fourth + timedelta(days=7 * (week - 1) - (fourth.weekday() + early) % 7)


def read_weeks(years: Sequence[float], weeks: Sequence[float]) -> tuple[list[datetime], str]:
    """The first day of each week, and the calendar: the one whose years of 53 weeks agree with the table."""
    for year, week in zip(years, weeks, strict=True):
        if not (1000 <= year <= 9000 and 1 <= week <= 53 and year % 1 == week % 1 == 0):
            raise InputError(f"year {year:g}, week {week:g} is no week. A year needs four digits")
    pairs = [(int(year), int(week)) for year, week in zip(years, weeks, strict=True)]
    options = []
    for early, name in enumerate(("ISO", "MMWR")):
        starts = [_week_start(*pair, early) for pair in pairs]
        if all(start < _week_start(year + 1, 1, early) for start, (year, _) in zip(starts, pairs, strict=True)):
            options.append((max(starts) - min(starts), early, starts, name))
    if not options:
        raise InputError("it has a week 53 in a year that has none, in the ISO and the MMWR calendar alike")
    return min(options)[2:]
