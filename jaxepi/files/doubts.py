"""Refuses dates that can be read, but whose pattern shows that they may not mean what they say."""

import re
from collections.abc import Mapping
from datetime import datetime

from jaxepi.errors import InputError
from jaxepi.files.centuries import year_of
from jaxepi.files.dates import ORDERS, PERIODS, YEAR, Readings, period_start
from jaxepi.files.grid import Cell
from jaxepi.files.spacing import coverage_of_dates, is_clearly_fuller

_MONTHS = 12
_IN_A_YEAR = {4: "quarters", _MONTHS: "months"}


def check_not_half_converted(found: Mapping[Cell, Readings]) -> None:
    """A spreadsheet that expects the month first converts 11/03/2021 to 3 November, and leaves 13/03/2021 as text."""
    dated = {cell: options for cell, options in found.items() if ORDERS.keys() & options.keys()}
    texts = [cell for cell in dated if isinstance(cell, str) and re.match(r"\d\d?[-/.] ?\d\d?[-/.]", cell)]
    converted = [
        options["ymd"] for cell, options in dated.items() if "ymd" in options and re.match(rf"{YEAR}-", str(cell))
    ]
    changed = [moment for moment in converted if moment.day != moment.month]
    if not texts or not changed or any(moment.day > _MONTHS for moment in changed):
        return
    swapped = [moment.replace(month=moment.day, day=moment.month) for moment in converted]
    for order in set(ORDERS).intersection(*(dated[cell] for cell in texts)):
        others = [dated[cell][order] for cell in texts]
        if is_clearly_fuller(coverage_of_dates(converted + others), coverage_of_dates(swapped + others)):
            return
    raise InputError(
        f"some cells are dates, such as {changed[0]:%Y-%m-%d}, and others are text, such as {texts[0]}. A spreadsheet "
        "leaves that when it converts only the dates that it can, with day and month swapped. Import the original "
        "again with this column as text, or write all dates alike"
    )


def check_length_of_year(found: Mapping[Cell, Readings], reading: str) -> None:
    """Refuses periods whose numbers run up to 4 or 12 and then start a new year, as longer periods would."""

    def numbered(moment: datetime) -> tuple[int, int]:
        year = year_of(moment, reading)
        return year, moment.month if reading == "months" else (moment - period_start(reading, year, 1)).days // 7 + 1

    periods = {numbered(options[reading]) for options in found.values()}
    last = max(number for _, number in periods)
    if last in _IN_A_YEAR and any(number == last and (year + 1, 1) in periods for year, number in periods):
        longer = _IN_A_YEAR[last]
        raise InputError(
            f"its {PERIODS[reading]}s run up to {last} and then start a new year, as {longer} do. "
            f"Say which they are with --dates {longer} or --dates {reading}"
        )
