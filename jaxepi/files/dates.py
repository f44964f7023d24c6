"""Every moment that one cell could stand for. Which of them is meant is for `evidence` to say."""

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone

from jaxepi.files.grid import Cell
from jaxepi.files.words import UNITS, WEEKDAYS, hints_in, month_of, plain, words_in

Readings = dict[str, datetime]
"""The moment under each reading that a cell allows. A week, month or quarter stands for its first day."""
Reader = Callable[[Cell, int], Readings]
"""Reads a cell, and puts a year of two digits in the hundred years since a given one."""

ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}
"""The readings of a whole date, with the places of its year, month and day."""
PERIODS = {
    "iso-weeks": "week",
    "mmwr-weeks": "week",
    "months": "month",
    "quarters": "quarter",
    "half-years": "half-year",
    "days-of-year": "day",
}
"""The readings of a year and one more number, with the unit of that number."""

YEAR = r"(?:1[5-9]|20)\d\d"
YEARS = 1500, 2099
"""The first and the last year that the pattern above matches."""
CENTURY = 100
USUAL_SINCE = 1969
"""As in POSIX, 69 is 1969 and 68 is 2068 where nothing else is known."""
_LONGER_THAN_DAYS = ("week", "month", "quarter")
_LONGEST_DATE = 60
_MONTHS_IN = {"months": 1, "quarters": 3, "half-years": 6}
_CLOCK = re.compile(
    r"(?i)[T ,]+(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:\.\d+)?)? ?(?P<half>[ap]m)? ?"
    r"(?P<zone>Z|UTC|GMT)?(?:(?P<sign>[-+])(?P<ahead>[01]\d)(?::?(?P<and_minutes>\d\d))?)?$"
)
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?")
_LETTERS = {
    "week": ("w", "ew", "cw", "kw", "s", "sem"),
    "month": ("m",),
    "quarter": ("q", "t", "k", "kw"),
    "half-year": ("h", "s", "sem"),
}
"""KW is a Kalenderwoche or a kwartaal, and S a semaine or a semester."""
_FILLERS = {"st", "nd", "rd", "th", "er", "o", "of", "de", "del", "di", "r", "第"}
_WEEK_OF = re.compile(r"^(?:week (?:of|ending|ended|beginning|commencing|starting)|w/[ce])\b")
_CROATIAN_OR_POLISH = re.compile(r"\d\. ?listopada")
"""The Polish November is October in Croatian, which puts a dot after the day."""
_SPELLED_OUT = re.compile(plain(r"(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일]"))


def readings(cell: Cell, since: int = USUAL_SINCE) -> Readings:
    """The moments that a cell could be. They have a time zone if the cell gives its offset."""
    if not isinstance(cell, str):
        return dict.fromkeys(ORDERS, cell) if isinstance(cell, datetime) and cell == cell else {}
    if len(cell) > _LONGEST_DATE or not re.search(r"\d\d", cell):
        return {}
    clock = _CLOCK.search(cell)
    if clock is None:
        return _days(cell, since)
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"].lower() == "pm")
    since_midnight = timedelta(hours=hour, minutes=int(clock["minute"]), seconds=int(clock["second"] or 0))
    zone = UTC if clock["zone"] else None
    if clock["sign"]:
        ahead = timedelta(hours=int(clock["ahead"]), minutes=int(clock["and_minutes"] or 0) % 60)
        zone = timezone(ahead if clock["sign"] == "+" else -ahead)
    found = {}
    for name, day in _days(cell[: clock.start()], since).items():
        with suppress(OverflowError):
            found[name] = (day + since_midnight).replace(tzinfo=zone)
    return found


def packed_readings(cell: Cell, since: int = USUAL_SINCE) -> Readings:
    """The readings of a cell that need not be a date at all, such as 201851, 2018.51, 1851, 200331 or Mar-20."""
    text = str(cell)
    found: Readings = {}
    if match := re.fullmatch(rf"({YEAR})(\d{{1,3}}|[.,]\d\d)", text):
        number = match[2].lstrip(".,")
        found = _periods(int(match[1]), number, ["day"] if len(number) == 3 else _LONGER_THAN_DAYS)
    elif match := re.fullmatch(rf"(\d\d?)\.({YEAR})", text):
        found = _periods(int(match[2]), match[1], _LONGER_THAN_DAYS)
    elif re.fullmatch(r"\d{4}", text):
        found = _periods(_full_year(int(text[:2]), since), text[2:], _LONGER_THAN_DAYS)
    elif (match := re.fullmatch(r"([a-z]+)\.?[-/ ']+(\d\d)", plain(text))) and (month := month_of(match[1])):
        found = _periods(_full_year(int(match[2]), since), str(month), ["month"])
    if re.fullmatch(r"\d{6}", text):
        found |= _valid(["ymd"], lambda _: _date(int(text[:2]), int(text[2:4]), int(text[4:]), since))
    elif match := re.fullmatch(rf"(\d\d?)(\d\d)({YEAR})", text):
        found |= _numeric("/", match.groups(), since)
    return found


def numbered_period(cell: Cell, reading: str) -> Readings:
    """A year and a number, such as 2020KW01, under a given reading, whatever word stands between them."""
    text = str(cell)
    numbers = sorted(re.findall(r"\d+", text), key=len)
    words = words_in(text)
    if not words or len(numbers) != 2 or not re.fullmatch(YEAR, numbers[1]):
        return {}
    if any(map(month_of, words)) and hints_in(words).unit is None:
        return {}
    return _valid([reading], lambda name: period_start(name, int(numbers[1]), int(numbers[0])))


def in_year(text: str, year: int) -> Readings:
    """The readings of a text that lacks its year, such as 12 Mar, 12/03, W51 or 51."""
    if match := re.fullmatch(r"\d\d?([-/.])\d\d?", text.rstrip(".")):
        return readings(f"{match[0]}{match[1]}{year}")
    return _periods(year, text) if text.isdecimal() else readings(f"{text} {year}")


def _days(text: str, since: int) -> Readings:
    if (match := re.fullmatch(r"([^\W\d]{2,})[., ]+(\d+[-/.]\d+[-/.]\d+)", text)) and _is_weekday(plain(match[1])):
        text = match[2]
    if match := _NUMERIC.fullmatch(text):
        return _numeric(match[2], match.group(1, 3, 4), since)
    if match := re.fullmatch(rf"({YEAR})(\d\d)(\d\d)", text) or _SPELLED_OUT.fullmatch(plain(text)):
        return _numeric("-", match.groups(), since)
    if match := re.fullmatch(rf"({YEAR})-(\d{{3}})", text):
        return _periods(int(match[1]), match[2], ["day"])
    if match := re.fullmatch(rf"({YEAR})(?: ?[-/_] ?| )(\d\d?)", text):
        return _periods(int(match[1]), match[2])
    if match := re.fullmatch(rf"(\d\d?)(?: ?[-/_] ?| )({YEAR})", text):
        return _periods(int(match[2]), match[1])
    if match := re.fullmatch(rf"({YEAR})-?W(\d\d?)-([1-7])", text):
        weeks = _periods(int(match[1]), match[2], ["week"])
        return {name: first + timedelta(days=int(match[3]) - 1) for name, first in weeks.items()}
    return _with_words(_WEEK_OF.sub("", plain(text)), since)


def _numeric(separator: str, digits: Sequence[str], since: int) -> Readings:
    def in_order(order: str) -> datetime:
        year, month, day = (int(digits[place]) for place in ORDERS[order])
        return _date(year, month, day, since)

    if len(digits[0]) == 4:
        return _valid(ORDERS, lambda _: in_order("ymd"))
    if len(digits[2]) not in (2, 4):
        return {}
    # Dots go with the day first. Only dashes make a year of two digits likely to come first.
    allowed = {"dmy": True, "mdy": separator != ".", "ymd": separator == "-" and len(digits[2]) == 2}
    return _valid(filter(allowed.get, ORDERS), in_order)


def _with_words(text: str, since: int) -> Readings:
    """A date with the name of its month, or a period with the name of its unit. "Sett. 10 2020" is both."""
    words = [word for word in re.findall(r"[^\W\d_]+", text) if word not in _FILLERS and UNITS.get(word) != "year"]
    numbers = re.findall(r"\d+", text)
    if len(words) == 2 and _is_weekday(words[0]) and month_of(words[1]):
        words = words[1:]
    if not words or not 1 <= len(numbers) <= 2 or _CROATIAN_OR_POLISH.search(text):
        return {}
    *others, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
    found: Readings = {}
    if len(words) == 1 and (month := month_of(words[0])):
        if others:
            found = _valid(ORDERS, lambda _: _date(int(year), month, int(others[0]), since))
        elif len(year) == 4:
            found = _periods(int(year), str(month), ["month"])
    if others and re.fullmatch(YEAR, year) and not (found and text[0].isdigit()):
        found |= _periods(int(year), others[0], _units_named(words))
    return found


def _is_weekday(word: str) -> bool:
    return any(name.startswith(word) for name in WEEKDAYS)


def _units_named(words: list[str]) -> list[str]:
    if units := [unit for unit, letters in _LETTERS.items() if " ".join(words) in letters]:
        return units
    hints = hints_in(words)
    return [hints.unit] if hints.only_time and hints.unit else []


def _periods(year: int, number: str, units: Iterable[str] = PERIODS.values()) -> Readings:
    names = [name for name, unit in PERIODS.items() if unit in units]
    return _valid(names, lambda name: period_start(name, year, int(number)))


def period_start(reading: str, year: int, number: int) -> datetime:
    """The first day of a week, month, quarter or day of a year. A ValueError if the year has no such one."""
    if reading in _MONTHS_IN:
        return datetime(year, 1 + (number - 1) * _MONTHS_IN[reading], 1)
    if reading == "days-of-year":
        first, following = (datetime(calendar_year, 1, 1) for calendar_year in (year, year + 1))
    else:
        # In both calendars week 1 is the one that holds 4 January.
        first, following = (week_start(datetime(calendar_year, 1, 4), reading) for calendar_year in (year, year + 1))
    start = first + (number - 1) * timedelta(days=1 if reading == "days-of-year" else 7)
    if not first <= start < following:
        raise ValueError(f"{year} has no {PERIODS[reading]} {number}")
    return start


def week_start(day: datetime, calendar: str) -> datetime:
    """The Monday on or before a day, or in the MMWR calendar the Sunday."""
    return day - timedelta(days=(day.weekday() + (calendar == "mmwr-weeks")) % 7)


def _valid(names: Iterable[str], moment: Callable[[str], datetime]) -> Readings:
    found = {}
    for name in names:
        with suppress(ValueError, OverflowError):
            found[name] = moment(name)
    return found


def _date(year: int, month: int, day: int, since: int) -> datetime:
    return datetime(_full_year(year, since), month, day)


def _full_year(year: int, since: int) -> int:
    return since + (year - since) % CENTURY if year < CENTURY else year
