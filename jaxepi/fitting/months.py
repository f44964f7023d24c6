"""Rows that lie calendar months apart, and so have no one spacing."""

from datetime import datetime

import numpy as np

from jaxepi.files.spacing import DAY, days_since, spacing_of

_DAYS_A_MONTH = 365.25 / 12


def is_monthly(times: np.ndarray, start: datetime | None) -> bool:
    """Whether some times are dates on one day of their months."""
    spacing = spacing_of(times, start)
    return spacing is not None and spacing.monthly


def rows_from(times: np.ndarray, start: datetime, row: int, gap: float, steps: np.ndarray) -> np.ndarray:
    """The times some steps after one row of monthly data, where a step is the whole months nearest to `gap` days."""
    from pandas import DateOffset

    moments = [start + time * DAY for time in times]
    day = max(moment.day for moment in moments)
    months = round(gap / _DAYS_A_MONTH) * steps
    return days_since(start, [moments[row] + DateOffset(months=int(number), day=day) for number in months])


def row_before(times: np.ndarray, start: datetime | None) -> float:
    """The time that lies one spacing before the first row."""
    if start is not None and is_monthly(times, start):
        return float(rows_from(times, start, 0, times[1] - times[0], np.array([-1]))[0])
    return float(2 * times[0] - times[1:2].sum())
