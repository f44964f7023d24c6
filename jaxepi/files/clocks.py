"""Puts the moments of a series on one clock, and decides whether their hours count."""

from datetime import datetime, timedelta, tzinfo

from jaxepi.errors import InputError
from jaxepi.files.spacing import DAY, coverage_of_dates

_NEAR_MIDNIGHT = timedelta(hours=3)
"""More than any change of the clocks, and than a nightly report is early or late."""


def day_of(moment: datetime) -> datetime:
    """The date as it is written, whatever the zone."""
    return datetime(moment.year, moment.month, moment.day)


def on_one_clock(moments: list[datetime]) -> tuple[list[datetime], tzinfo | None, list[str]]:
    """Rows of one a day count whole days. Others count the time that passed, even if the clocks were changed."""
    zoned = [moment for moment in moments if moment.tzinfo]
    days = list(map(day_of, moments))
    hours = [moment.replace(tzinfo=None) - day for moment, day in zip(moments, days, strict=True)]
    remarks = ["hours left out"] if any(hours) else []
    # Local midnight, written in UTC, is 23:00 in summer and 00:00 in winter. The dates then skip or repeat a day.
    late = {hour: hour >= DAY - _NEAR_MIDNIGHT for hour in set(hours)}
    if set(late.values()) == {True, False} and all(late[hour] or hour <= _NEAR_MIDNIGHT for hour in late):
        days = [day + DAY * late[hour] for day, hour in zip(days, hours, strict=True)]
        remarks = ["each at its nearest midnight"]
    daily = len(set(days)) == len(set(moments))
    if not daily and 0 < len(zoned) < len(moments):
        raise InputError("some of its times have a time zone, and some have none")
    zone = min(zoned).tzinfo if zoned else None
    exact = [moment.astimezone(zone).replace(tzinfo=None) if moment.tzinfo else moment for moment in moments]
    # Rows that are 36 hours apart also fall on different days, but evenly only with their hours.
    if daily and (exact == days or not coverage_of_dates(exact) == 1 > coverage_of_dates(days)):
        return days, None, remarks
    return exact, zone, [f"on the clock of {zone}"] if zone else []
