"""Counts a line list, which has one row for each case, by day, week or month."""

from datetime import datetime
from typing import NamedTuple

import numpy as np

from jaxepi.errors import InputError, located
from jaxepi.files.columns import Columns
from jaxepi.files.dates import PERIODS, week_start
from jaxepi.files.spacing import DAY, days_since
from jaxepi.files.stamps import joiner
from jaxepi.files.times import TimeFlags, Times, in_days, name_of_columns, read_dates
from jaxepi.words import plural

COUNT = "count"
"""The name of the series of counts."""
INTERVALS = ("day", "week", "mmwr-week", "month")


class Counted(NamedTuple):
    """The first day of each row's interval, and those of all intervals from the first case to the last."""

    times: Times
    grid: np.ndarray

    def counts(self, rows: np.ndarray) -> np.ndarray:
        """How many of some rows fall in each interval."""
        return np.bincount(np.searchsorted(self.grid, self.times.values[rows]), minlength=len(self.grid)).astype(float)


def count_cases(table: Columns, places: list[int], flags: TimeFlags, interval: str) -> Counted:
    """Sets aside the rows that have no date, and puts each other one in its interval."""
    if table.has(COUNT):
        raise InputError(f"it has a column called {COUNT} already, so its rows are not single cases. Leave out --count")
    stamp = joiner(table, places)
    kept = [index for index, row in enumerate(table.rows) if stamp(row) != ""]
    undated = len(table.rows) - len(kept)
    table.keep_rows(kept)
    name = name_of_columns(table, places)
    with located(f"column {name!r}"):
        dated = read_dates(table, places, flags, whole_days=True)
        if dated is None:
            raise InputError("--count needs dates, and it holds none")
        unit = PERIODS.get(dated.reading, "day")
        if unit not in ("day", interval.removeprefix("mmwr-")):
            raise InputError(f"it holds {unit}s, which cannot be counted by {interval}")
    if unit == "week":
        interval = "mmwr-week" if dated.reading == "mmwr-weeks" else "week"
    firsts = [_first_day(moment, interval) for moment in dated.moments]
    times = in_days(dated._replace(moments=firsts, remarks=dated.remarks if unit != "day" else []), name, flags)
    first = min(firsts)
    every = sorted({_first_day(first + day * DAY, interval) for day in range((max(firsts) - first).days + 1)})
    how = {"week": "week from Monday", "mmwr-week": "week from Sunday"}.get(interval, interval)
    table.remarks.append(f"counted by {how} into {len(every):,} numbers, which are called {COUNT}")
    if undated:
        table.remarks.append(f"{plural(undated, 'row')} without a date not counted")
    return Counted(times, days_since(times.start or first, every))


def _first_day(moment: datetime, interval: str) -> datetime:
    day = datetime(moment.year, moment.month, 1 if interval == "month" else moment.day)
    return week_start(day, f"{interval}s") if interval.endswith("week") else day
