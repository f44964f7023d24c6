"""Chooses among the readings of a column of dates, by elimination.

The evidence is weighed from the firmest down: the range of the values, the user's flag, the words in the header, the
spacing of the rows, and custom. A reading is accepted only if no other is left that would give other times.
"""

import itertools
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from jaxepi.errors import InputError
from jaxepi.files.dates import ORDERS, PERIODS, Readings
from jaxepi.files.doubts import check_length_of_year, check_not_half_converted
from jaxepi.files.grid import Cell
from jaxepi.files.spacing import DAY, coverage_of_dates, is_clearly_fuller
from jaxepi.files.words import Hints, words_in

Candidates = Mapping[Cell, Readings]
"""The readings of each distinct cell of a column."""

_WEEKS = {"iso-weeks", "mmwr-weeks"}
_RARE = {"quarters", "half-years", "days-of-year"}
"""Any small number would pass for these, so they need a word or a flag, or a form such as 2020-Q1 or 2020-060."""
_DESCRIPTIONS = {"iso-weeks": "ISO weeks", "mmwr-weeks": "MMWR weeks", "days-of-year": "days of the year"}
FEWEST_PERIODS = 3
"""Two times are evenly spaced however they are read."""
_NATURAL_STEPS = {1, 7, 28, 29, 30, 31}
"""In days. Three times are evenly spaced by chance too often, unless by a day, a week or a month."""


class Choice(NamedTuple):
    """A reading. It is `assumed` if only custom or a gap speaks against the other calendar of weeks."""

    reading: str
    assumed: bool = False

    @property
    def remarks(self) -> list[str]:
        """What a user should be told of it."""
        told = [_DESCRIPTIONS.get(self.reading, self.reading)] if self.reading in PERIODS else []
        other = "mmwr-weeks if they start on Sunday" if self.reading == "iso-weeks" else "iso-weeks if on Monday"
        return [*told, f"say --dates {other}"] if self.assumed else told


def choose_reading(found: Candidates, hints: Hints, flag: str | None, anchored: bool = False) -> Choice:
    """The one reading that fits. `anchored` says that t = 0 is a given date, so that a shift of all rows matters."""
    check_not_half_converted(found)
    if flag in PERIODS or (flag in ORDERS and any(ORDERS.keys() & options.keys() for options in found.values())):
        return Choice(_demanded(found, [flag], f"--dates {flag}")[0])
    choice = _by_elimination(found, hints, anchored)
    weeks_by_a_word = choice.reading in _WEEKS and not _WEEKS & hints.named
    if weeks_by_a_word or (choice.reading == "months" and hints.unit is None and "quarters" in _in_range(found)):
        check_length_of_year(found, choice.reading)
    return choice


def _by_elimination(found: Candidates, hints: Hints, anchored: bool) -> Choice:
    left = _in_range(found)
    if not left:
        raise _nothing_fits(found, hints)
    left = _by_words(found, left, hints)
    if set(left) == _WEEKS and hints.customary == {"iso-weeks"}:
        return Choice("iso-weeks")  # Unlike "epi week", a KW or a 2020-W10 hardly ever means the other calendar.
    both_calendars = set(left) >= _WEEKS
    left = _by_spacing(found, left)
    if "date" in hints.units and "months" in left and not ORDERS.keys() & left:
        left = ["months"]  # As a date, 2021-08 is a month by ISO 8601.
    if set(left) == _WEEKS:
        return _calendar(found, hints, anchored)
    for cell, options in found.items():
        if len({options[name] for name in left}) > 1:
            raise _ambiguous(cell, left)
    # The calendar may rest on nothing more than that no week 53 is absent.
    return Choice(left[0], assumed=both_calendars and left[0] in _WEEKS)


def _in_range(found: Candidates) -> list[str]:
    """The readings under which every cell is a date."""
    return [name for name in (*ORDERS, *PERIODS) if all(name in options for options in found.values())]


def _demanded(found: Candidates, names: Iterable[str], reason: str) -> list[str]:
    """Those of some readings that fit. A flag or a word asks for them, so it is an error if none does."""
    names = list(names)
    if fitting := [name for name in _in_range(found) if name in names]:
        return fitting
    misfits = [cell for cell, options in found.items() if not options.keys() & names]
    if not misfits:
        raise InputError("some of its years have a week 53 only in the ISO calendar, and some only in the MMWR one")
    what = f"date in the order {names[0]}" if names[0] in ORDERS else PERIODS[names[0]]
    hint = ". A year has that week only in the other calendar, if in any" if "53" in str(misfits[0]) else ""
    raise InputError(f"{misfits[0]} is no {what}, which {reason} asks for{hint if names[0] in _WEEKS else ''}")


def _by_words(found: Candidates, left: list[str], hints: Hints) -> list[str]:
    if named := [name for name in hints.named if name in (ORDERS if ORDERS.keys() & left else _WEEKS)]:
        return _demanded(found, named, "its name")
    # Beside a week, a day is that of the week.
    counted = "week" if {"week", "day"} <= hints.units else hints.unit
    of_unit = [name for name, unit in PERIODS.items() if unit == counted]
    whole_dates = [name for name in left if name in ORDERS]
    # A column of weeks or months may give each by a whole date.
    if whole_dates and (hints.unit == "day" or not set(of_unit) & set(left)):
        return left if hints.unit is None and len(whole_dates) < len(left) else whole_dates
    if "other" in hints.units:
        raise InputError("its name says that it counts neither weeks nor months. Write the first day of each as a date")
    if of_unit:
        return _demanded(found, of_unit, "its name")
    if left == ["days-of-year"] and not all(re.search(r"\d{4}-?\d{3}$", str(cell)) for cell in found):
        misfit = next((cell for cell, options in found.items() if not _WEEKS & options.keys()), next(iter(found)))
        raise InputError(f"{misfit} is no week and no month. If it is a day of the year, say --dates days-of-year")
    if all(words_in(str(cell)) for cell in found):
        return left  # Each of these readings has a word for it.
    return [name for name in left if name not in _RARE] or left


def _by_spacing(found: Candidates, left: list[str]) -> list[str]:
    """Drops the readings that leave holes in a series which another reading shows to be regular."""
    moments = {name: [options[name].replace(tzinfo=None) for options in found.values()] for name in left}
    if len({tuple(series) for series in moments.values()}) == 1:
        return left
    count = len(set(moments[left[0]]))
    if count < FEWEST_PERIODS:
        return left
    coverage = {name: coverage_of_dates(series) for name, series in moments.items()}
    best = max(left, key=coverage.__getitem__)
    steps = {(later - earlier).days for earlier, later in itertools.pairwise(sorted(set(moments[best])))}
    if count == FEWEST_PERIODS and not steps <= _NATURAL_STEPS:
        return left
    return [name for name in left if not is_clearly_fuller(coverage[best], coverage[name])]


def _calendar(found: Candidates, hints: Hints, anchored: bool) -> Choice:
    """ISO or MMWR weeks. They start a day apart in most years, and six days apart in the others."""
    if "mmwr-weeks" in hints.customary:
        return Choice("mmwr-weeks", assumed=True)
    shifts = {options["iso-weeks"] - options["mmwr-weeks"]: cell for cell, options in found.items()}
    if len(shifts) > 1 or (anchored and DAY not in shifts):
        raise _ambiguous(next(cell for shift, cell in shifts.items() if shift != DAY), sorted(_WEEKS))
    return Choice("iso-weeks", assumed=True)


def _ambiguous(cell: Cell, left: list[str]) -> InputError:
    flags = " or ".join(f"--dates {name}" for name in left)
    return InputError(f"{cell} could be read in more than one way. Say which with {flags}")


def _nothing_fits(found: Candidates, hints: Hints) -> InputError:
    if hints.unit == "week" and not any(ORDERS.keys() & options.keys() for options in found.values()):
        _demanded(found, sorted(_WEEKS), "its name")
    if all(ORDERS.keys() & options.keys() for options in found.values()):
        return InputError("some dates have the day first, and some the month")
    first, readings = next(iter(found.items()))
    other = next((cell for cell, options in found.items() if not options.keys() & readings.keys()), list(found)[-1])
    return InputError(f"{first} and {other} are not the same kind of date. Write all of them alike")
