"""The regular grid that the times of a series lie on, and the times that it lacks."""

import calendar
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from jaxepi.errors import InputError

DAY = timedelta(days=1)
MOST_TIMES = 5_000_000
"""The most rows that filling in a series may give."""
_ROUNDING = 0.02
"""How far from the grid a time may lie, in steps. Times such as weeks in years are saved to a few digits."""
_ONE_STEP = 1.5
"""Gaps below this multiple of the shortest are one step, and not two."""
_EXACT_WHOLE = 2**53
"""Beyond this, every float is a whole number."""
MOSTLY_FULL = 0.75
"""The coverage from which a series is a regular one with a few gaps."""


class Spacing(NamedTuple):
    """The place of each time on a grid, counted in steps from the first. `monthly` steps are calendar months."""

    places: np.ndarray
    step: float
    monthly: bool

    @property
    def absent(self) -> int:
        """How many places of the grid have no time."""
        return int(self.places[-1]) + 1 - len(self.places)

    @property
    def is_evident(self) -> bool:
        """Whether one step is the commonest gap, so that longer gaps look like absent rows."""
        gaps, counts = np.unique(np.diff(self.places), return_counts=True)
        return bool(gaps[counts.argmax()] == 1)


def days_since(start: datetime, moments: Sequence[datetime]) -> np.ndarray:
    """Dates as times."""
    return np.array([(moment - start) / DAY for moment in moments])


def spacing_of(times: np.ndarray, start: datetime | None) -> Spacing | None:
    """The coarsest grid that holds some rising times, which are days since `start` if that is given."""
    if len(times) < 2:
        return None
    months = None if start is None else _month_numbers([start + time * DAY for time in times])
    gaps = np.diff(times if months is None else months)
    if gaps.sum() > _EXACT_WHOLE:
        return None
    whole = bool((gaps == np.round(gaps)).all())
    step = float(np.gcd.reduce(gaps.astype(np.int64))) if whole else float(gaps[gaps < _ONE_STEP * gaps.min()].mean())
    steps = np.round(gaps / step)
    if steps.sum() > _EXACT_WHOLE or (np.abs(gaps / step - steps) > _ROUNDING).any():
        return None
    return Spacing(np.append(0, np.cumsum(steps)).astype(np.int64), step, months is not None)


def coverage(times: np.ndarray, start: datetime | None) -> float:
    """The share of their grid that some rising times fill, or 0 if they lie on none."""
    spacing = spacing_of(times, start)
    return 0.0 if spacing is None else len(times) / (len(times) + spacing.absent)


def coverage_of_dates(moments: Iterable[datetime]) -> float:
    """The coverage of some dates, in any order, by the clock on the wall."""
    rising = sorted({moment.replace(tzinfo=None) for moment in moments})
    return coverage(days_since(rising[0], rising), rising[0])


def is_clearly_fuller(one: float, other: float) -> bool:
    """Whether one coverage is whole and the other is not, or one has a few gaps and the other is mostly gaps."""
    return other < one == 1 or (one >= MOSTLY_FULL and other < one / 2)


def full_grid(times: np.ndarray, start: datetime | None) -> np.ndarray:
    """Some rising times, and those of their grid that lie between them."""
    if len(times) < 2:
        return times
    spacing = spacing_of(times, start)
    if spacing is None:
        raise InputError("its times lie on no regular grid, so none of them is absent. Leave out --absent")
    if spacing.places[-1] >= MOST_TIMES:
        raise InputError(f"with the absent times it would have more than the limit of {MOST_TIMES:,} rows")
    places = np.arange(spacing.places[-1] + 1)
    if start is None or not spacing.monthly:
        return np.interp(places, spacing.places, times) if spacing.step % 1 else times[0] + spacing.step * places
    moments = [start + time * DAY for time in times]
    day = max(moment.day for moment in moments)
    return days_since(start, [_months_later(moments[0], int(spacing.step * place), day) for place in places])


def last_days(times: np.ndarray, start: datetime | None) -> np.ndarray:
    """For dates that each begin one step of their grid, the last day of that step."""
    spacing = spacing_of(np.unique(times), start)
    if start is None or spacing is None or spacing.step % 1:
        raise InputError("--last-day needs dates that lie whole days or months apart, on a regular grid")
    if not spacing.monthly:
        return times + spacing.step - 1
    moments = [start + time * DAY for time in times]
    return days_since(start, [_months_later(moment, int(spacing.step), moment.day) for moment in moments]) - 1


def _month_numbers(moments: list[datetime]) -> np.ndarray | None:
    """The months since the year 0, if all fall on one day of the month, or on the last where a month is too short."""
    day = max(moment.day for moment in moments)
    if any(moment != _months_later(moment, 0, day) or moment.time() != moments[0].time() for moment in moments):
        return None
    return np.array([12 * moment.year + moment.month for moment in moments])


def _months_later(moment: datetime, months: int, day: int) -> datetime:
    year, month = divmod(12 * moment.year + moment.month - 1 + months, 12)
    return moment.replace(year=year, month=month + 1, day=min(day, calendar.monthrange(year, month + 1)[1]))
