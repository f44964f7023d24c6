"""Decides the form of a column of times: dates, dates packed into a number, dates without a year, or plain numbers."""

import re
from collections.abc import Callable

import numpy as np

from jaxepi.errors import InputError
from jaxepi.files import cycles, dates, numbers
from jaxepi.files.centuries import lacks_century, year_of
from jaxepi.files.evidence import FEWEST_PERIODS, Candidates
from jaxepi.files.grid import Cell
from jaxepi.files.spacing import coverage, coverage_of_dates, is_clearly_fuller
from jaxepi.files.words import MONTHS, Hints, number_in

_SAMPLE = 200
"""How many cells, spread over a column, show its form."""
_LONGEST_YEAR = 2020
"""It has a 29 February and a week 53, so every date that lacks its year exists in it."""


def reader_for(stamps: list[Cell], hints: Hints, flag: str | None, joined: bool) -> dates.Reader | None:
    """The function that lists the readings of a column's distinct cells, or None if they are no dates.

    Cells that were `joined` from several columns are dates in any case.
    """
    if flag in dates.PERIODS and _most(stamps, lambda stamp: dates.numbered_period(stamp, str(flag))):
        return lambda stamp, since: dates.numbered_period(stamp, str(flag)) | dates.readings(stamp, since)
    numeric = _most(stamps, numbers.readings)
    # A few bad dates are an error to report. But 20200331 may be a count, unless the column's name says otherwise.
    if _most(stamps, dates.readings) and (not numeric or hints.units or all(map(dates.readings, stamps))):
        if flag is None and hints.unit in (None, "year") and are_seasons(stamps) and not joined:
            raise InputError(f"{stamps[0]} looks like a season. Write its first year, or give a reading with --dates")
        return dates.readings
    if _most(stamps, dates.packed_readings) and (
        flag in dates.PERIODS or _are_packed(list(map(str, stamps)), hints, flag)
    ):
        return dates.packed_readings
    if hints.unit in ("week", "month") and _most(
        stamps, lambda stamp: re.fullmatch(rf"{dates.YEAR}[.,]\d", str(stamp))
    ):
        raise InputError(f"as a number, 2020.1 is {hints.unit} 1 and {hints.unit} 10 alike. Write them as 2020-01")
    counted = _most(
        stamps, lambda stamp: numbers.readings(stamp) or (_has_digit(stamp) and number_in(stamp) is not None)
    )
    if counted and flag not in dates.PERIODS and not joined:
        return None
    if _most(stamps, lambda stamp: dates.in_year(str(stamp), _LONGEST_YEAR)):
        raise InputError(f"{stamps[0]} has no year. Give that of the first row with --year")
    return dates.readings if joined or flag in dates.PERIODS or "date" in hints.units else None


def lack_years(stamps: list[Cell], hints: Hints, flag: str | None, year: int) -> bool:
    """Whether `--year` gives a column's distinct cells their year, and not only its century."""
    if any(map(dates.readings, stamps)):
        return False
    years = {year_of(moment, name) for name, moment in dates.packed_readings(stamps[0], year).items()}
    packed = year in years and lacks_century(stamps[0], dates.packed_readings)
    return not (packed and (flag in dates.PERIODS or _are_packed(list(map(str, stamps)), hints, flag)))


def with_year(stamps: list[Cell], hints: Hints, flag: str | None, year: int) -> Candidates:
    """The readings of a column's distinct cells, which lack their year, when the first is in `year`."""
    if all(map(numbers.readings, stamps)) and hints.unit in ("day", "hour") and flag is None:
        raise InputError("a year does not date these numbers. If they are days of the year, say --dates days-of-year")
    return cycles.dated_from(stamps, year)


def are_seasons(stamps: list[Cell]) -> bool:
    """Whether every cell is like 2019/20, which is no week 20."""
    matches = [re.fullmatch(r"(\d{4})[-/](\d\d)", str(stamp)) for stamp in stamps]
    return all(match and (int(match[1]) + 1) % dates.CENTURY == int(match[2]) for match in matches)


def _most(stamps: list[Cell], fits: Callable[[Cell], object]) -> bool:
    sample = stamps[:: len(stamps) // _SAMPLE + 1]
    return sum(bool(fits(stamp)) for stamp in sample) > len(sample) / 2


def _has_digit(stamp: Cell) -> bool:
    return any(letter.isdecimal() for letter in str(stamp))


def _are_packed(texts: list[str], hints: Hints, flag: str | None) -> bool:
    """Whether texts such as 201851 or Mar-20 are dates: by the column's name, or else by their form and spacing."""
    found = [dates.packed_readings(text) for text in texts]
    if not all(map(numbers.readings, texts)):
        # Mar-20 is a month if the months differ, and may else be the 20th of March.
        months = {options["months"].month for options in found if "months" in options}
        return hints.unit == "month" or len(months) == min(len(texts), len(MONTHS)) >= FEWEST_PERIODS
    of_periods = hints.unit in ("week", "month", "quarter")
    if all(len(text) <= len("1851") for text in texts):
        return of_periods and _jump_as_dates_do(texts, found)
    if of_periods:
        return True
    if all(re.fullmatch(r"\d{6,8}", text) for text in texts):
        with_full_year = all(options.keys() - {"ymd", "days-of-year"} for options in found)
        if "date" in hints.units or flag in dates.ORDERS or (hints.unit in (None, "year") and with_full_year):
            return True
    return hints.unit != "hour" and _jump_as_dates_do(texts, found)


def _jump_as_dates_do(texts: list[str], found: list[dates.Readings]) -> bool:
    """Whether numbers are unevenly spaced only because a year or a month turns over among them."""
    if len(texts) < FEWEST_PERIODS:
        return False
    as_numbers = coverage(np.unique([min(numbers.readings(text).values()) for text in texts]), None)
    for name in set.intersection(*(set(options) for options in found)):
        moments = [options[name] for options in found]
        turns_over = name in dates.ORDERS or len({year_of(moment, name) for moment in moments}) > 1
        if turns_over and is_clearly_fuller(coverage_of_dates(moments), as_numbers):
            return True
    return False
