"""Gives years of two digits the centuries in which a series hangs together."""

import itertools
import re
from collections.abc import Sequence
from datetime import datetime, timedelta

from jaxepi.errors import InputError
from jaxepi.files.dates import CENTURY, PERIODS, USUAL_SINCE, YEAR, Reader, Readings
from jaxepi.files.grid import Cell

_CALENDAR_CYCLE = 400
"""After so many years the leap days and the days of the week repeat, so the same cells are dates."""
_TO_MIDWEEK = timedelta(days=3)
"""A week belongs to the year of its fourth day."""


def year_of(moment: datetime, reading: str) -> int:
    """The year that a cell names. Its first week may begin in the year before."""
    return (moment + _TO_MIDWEEK * (PERIODS.get(reading) == "week")).year


def lacks_century(stamp: Cell, read: Reader) -> bool:
    """Whether a cell's year has only two digits."""
    if not isinstance(stamp, str) or (not stamp.isdecimal() and re.search(rf"(?<!\d){YEAR}(?!\d)", stamp)):
        return False
    return read(stamp, USUAL_SINCE) != read(stamp, USUAL_SINCE - _CALENDAR_CYCLE)


def in_centuries(stamps: Sequence[Cell], read: Reader, near: int | None, first: int | None) -> dict[Cell, Readings]:
    """The readings of distinct cells, given in the file's order.

    The series is put as close as can be to the year `near`, or so that its first cell is in the year `first`.
    """
    found = {stamp: read(stamp, USUAL_SINCE) for stamp in stamps}
    short = [stamp for stamp in stamps if lacks_century(stamp, read)]
    if first is not None and not short:
        raise InputError("it gives its own years. Leave out --year")
    for reading in {name for stamp in short for name in found[stamp]}:
        years = {stamp: year_of(options[reading], reading) for stamp, options in found.items() if reading in options}
        in_full = [years[stamp] for stamp in years.keys() - set(short)]
        since = _earliest(list(years.values()), first or min(in_full, default=near))
        for stamp in short:
            moment = read(stamp, since).get(reading) if since else None
            found[stamp] = {name: moment for name, moment in found[stamp].items() if name != reading}
            found[stamp] |= {reading: moment} if moment else {}
    if first is not None:
        found[stamps[0]] = {name: moment for name, moment in found[stamps[0]].items() if year_of(moment, name) == first}
        if not found[stamps[0]]:
            raise InputError(f"its first row has {stamps[0]}, which is no date in --year {first}")
    if short and not any(found[stamp] for stamp in short):
        raise InputError("its years have two digits, and do not show where a century ends. Write them with four")
    return {stamp: options for stamp, options in found.items() if options}


def _earliest(years: list[int], near: int | None) -> int | None:
    """The year in which a series begins, or None if its years do not show it.

    The last two digits of its years lie on a circle of a hundred, and the series begins after the widest gap between
    them. If another gap is more than half as wide, the order of the rows has to decide.
    """
    circle = sorted({year % CENTURY for year in years})
    gaps = {later: later - earlier for earlier, later in itertools.pairwise([circle[-1] - CENTURY, *circle])}
    starts = [start for start, gap in gaps.items() if 2 * gap > max(gaps.values())]
    if len(starts) > 1:
        in_order = (
            order for order in (years, years[::-1]) if order == sorted(order, key=lambda y: (y - order[0]) % CENTURY)
        )
        starts = [order[0] % CENTURY for order in in_order if order[0] % CENTURY in starts]
    if not starts:
        return None
    span = CENTURY - gaps[starts[0]]
    if near is None:
        return USUAL_SINCE + (starts[0] + span - USUAL_SINCE) % CENTURY - span
    return starts[0] + CENTURY * round((near - span / 2 - starts[0]) / CENTURY)
