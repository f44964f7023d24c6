"""The rows that a forecast adds to the data. Each column goes on at its own spacing."""

import math
from datetime import datetime

import numpy as np

from jaxepi.errors import InputError
from jaxepi.fitting.fitted import Columns
from jaxepi.fitting.months import is_monthly, rows_from
from jaxepi.model.series import Series

MOST_ROWS = 10_000
_SAME_GAP = 0.02
"""Gaps that differ by less than this share are one spacing. Times such as weeks in years are saved to a few digits."""


def last_time(columns: Columns) -> float:
    """The time of the last row of the data."""
    return max(float(series.times[-1]) for _, series in columns.values())


def extended(columns: Columns, start: datetime | None, ahead: float) -> tuple[Columns, list[str]]:
    """The columns with empty rows up to `ahead` beyond the last, and notes on those that have no even spacing."""
    last = last_time(columns)
    longer = {}
    notes = []
    gaps = []
    for name, (expression, series) in columns.items():
        times = series.times if len(series.times) > 1 else np.append(0, series.times)
        gap, is_even = _usual_gap(times)
        if not gap > 0:
            raise InputError(f"{name} has one row, at t = 0, and so no spacing at which a forecast could go on")
        if (last + ahead - times[-1]) / gap > MOST_ROWS:
            raise InputError(f"{ahead:g} ahead is more than the limit of {MOST_ROWS:,} rows of {name}")
        steps = np.arange(1, math.floor((last + ahead - times[-1]) / gap) + 2)
        if start is not None and is_monthly(times, start):
            later = rows_from(times, start, -1, gap, np.append(steps, steps[-1] + 1))
        else:
            later = times[-1] + gap * steps
            if not is_even:
                notes.append(f"The rows of {name} are not evenly spaced. Its forecast has one each {gap:g}.")
        later = later[later <= last + ahead + _SAME_GAP * gap]
        gaps.append(gap)
        blank = np.full(len(later), np.nan)
        longer[name] = expression, Series(np.append(series.times, later), np.append(series.values, blank))
    if last_time(longer) <= last:
        raise InputError(f"{ahead:g} ahead reaches no further row, since the rows are {min(gaps):g} apart")
    return longer, notes


def _usual_gap(times: np.ndarray) -> tuple[float, bool]:
    """The median gap between rows, and whether all are like it."""
    gaps = np.diff(times)
    usual = np.quantile(gaps, 0.5, method="lower")
    alike = np.abs(gaps - usual) <= _SAME_GAP * usual
    return float(gaps[alike].mean()), bool(alike.all())
