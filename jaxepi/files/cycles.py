"""Times that start again, as weeks do at New Year. Sorting them would turn growth into decline."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np

from jaxepi.errors import InputError
from jaxepi.files.dates import Readings, in_year
from jaxepi.files.grid import Cell
from jaxepi.files.spacing import MOSTLY_FULL, coverage

CYCLES: dict[str, list[tuple[int, ...]]] = {
    "year": [(100,)],
    "quarter": [(4,)],
    "month": [(12,)],
    "hour": [(24,)],
    "week": [(52, 53)],
    "day": [(28, 29, 30, 31), (365, 366)],
}
"""For each unit, the cycles that it is counted in, as the lengths that each may have."""
_DAYS_IN_YEAR = 365
_LONGEST_STEP = 0.75 * _DAYS_IN_YEAR
"""Without years, a longer step is more likely a short one backwards, in rows that are out of order."""
_YEAR_SLACK = 7
"""How many days a step may differ from the usual one when a year is added to it: a year of weeks has up to 371."""


def _cycle(values: np.ndarray, unit: str | None) -> Sequence[int]:
    """The shortest cycle of a unit, or of any, in which some numbers could be counted."""
    if (values % 1).any() or values.min() < 0:
        return ()
    cycles = sorted(cycle for counted, known in CYCLES.items() for cycle in known if unit in (counted, None))
    return next((cycle for cycle in cycles if values.max() <= max(cycle)), ())


def _usual_step(values: np.ndarray) -> float:
    """The commonest step forward, or infinity if there is none."""
    steps = np.diff(values)
    sizes, counts = np.unique(steps[steps > 0], return_counts=True)
    return float(sizes[counts.argmax()]) if len(sizes) else np.inf


def _counted_on(values: np.ndarray, cycle: Sequence[int]) -> np.ndarray | None:
    """Rising numbers that start again, counted on instead: 51, 52, 53, 54. Each new start must be one usual step on."""
    steps = np.diff(values)
    turns = steps < 0
    usual = _usual_step(values)
    lengths = usual - steps[turns]
    if not turns.any() or usual >= min(cycle) / 2 or not np.isin(lengths, cycle).all():
        return None
    # If other rows are absent, some may be at the turn too, and its length is then not known.
    if (values[:-1][turns] > lengths).any() or (len(cycle) > 1 and (steps[~turns] != usual).any()):
        return None
    return values[0] + np.append(0, np.cumsum(np.where(turns, usual, steps)))


def unwrapped(values: np.ndarray, unit: str) -> np.ndarray | None:
    """The times of rows whose numbers plainly start again, whether the oldest or the newest is first.

    A number means one time wherever it stands, since a long table repeats it for each group.
    """
    distinct = np.array(list(dict.fromkeys(values)))
    if not (cycle := _cycle(distinct, unit)):
        return None
    for ordered in (distinct, distinct[::-1]):
        if (counted := _counted_on(ordered, cycle)) is not None:
            time_of = dict(zip(ordered, counted, strict=True))
            return np.array([time_of[value] for value in values])
    return None


def dated_from(stamps: Sequence[Cell], year: int) -> dict[Cell, Readings]:
    """The readings of some distinct cells without a year, in order of time either way. The first is in `year`."""
    found: dict[Cell, Readings] = {stamp: {} for stamp in stamps}
    for name in in_year(str(stamps[0]), year):
        walks = [_walk(stamps, year, name, direction) for direction in (1, -1)]
        # The right direction gets further, or else takes less time.
        moments = max(walks, key=lambda walk: (len(walk), -abs(walk[-1] - walk[0])))
        for stamp, moment in zip(stamps, moments, strict=False):
            found[stamp][name] = moment
    if stuck := [stamp for stamp, options in found.items() if not options]:
        raise InputError(f"from --year {year} on, {stuck[0]} is no date, or does not follow the rows before it")
    return found


def _walk(stamps: Sequence[Cell], year: int, reading: str, direction: int) -> list[datetime]:
    """Dates the cells in turn, each with the first year in which it follows the last. It stops where none does."""
    moments = [in_year(str(stamps[0]), year)[reading]]
    for stamp in stamps[1:]:
        last = moments[-1]
        options = (
            in_year(str(stamp), year).get(reading) for year in (last.year - 1, last.year, last.year + 1, last.year + 2)
        )
        following = [option for option in options if option and 0 <= direction * (option - last).days <= _LONGEST_STEP]
        if not following:
            break
        moments.append(following[0])
    return moments


def check_sortable_numbers(values: np.ndarray, unit: str | None, lines: Sequence[int]) -> None:
    """Refuses to sort numbers, given in the file's order, that may have started again instead."""
    if _may_start_again(values, unit):
        turn = int(np.abs(np.diff(values)).argmax())
        raise InputError(
            f"it goes from {values[turn]:g} to {values[turn + 1]:g} on line {lines[turn + 1]}. If the numbers start "
            f"again there, {_how_to_date(unit)}. If the rows are only out of order, say --dates numbers"
        )


def _may_start_again(values: np.ndarray, unit: str | None) -> bool:
    steps = np.diff(values)
    if (steps >= 0).all():
        return False
    cycle = _cycle(values, unit)
    if cycle and any(_counted_on(ordered, cycle) is not None for ordered in (values, values[::-1])):
        return True
    if len(steps) > 1 and ((steps <= 0).all() or coverage(np.sort(values), None) == 1):
        return False
    # Whatever the cycle, rows that jump back once and never regain their start may have gone round it.
    onward = steps * np.sign(values[0] - values[-1])
    if len(steps) > 1 and (onward < 0).sum() == 1:
        return True
    if not cycle:
        return False
    length = max(min(cycle), values.max())
    if len(steps) == 1:
        return bool(steps[0] % length < -steps[0])
    # Shuffled rows, if kept in order, would go round many times. A column that names its unit gets more doubt.
    span_in_order = min((steps % length).sum(), (-steps % length).sum())
    return bool(span_in_order <= np.ptp(values) * (2 if unit else 1))


def _how_to_date(unit: str | None) -> str:
    """The remedy for numbers that start again."""
    if unit in ("day", "hour"):
        return "write whole dates, or add columns for the year and the month"
    if unit == "year":
        return "write them with four digits"
    return "add a column for the year, or give the first row's with --year"


def check_sortable_dates(days: np.ndarray, start: datetime, lines: Sequence[int]) -> None:
    """Refuses to sort dates, given in the file's order, of which one would follow its neighbour but for its year.

    Weeks under the year of their season do that, and so does a week 1 under the year of its Monday.
    """
    for direction in (1, -1):
        steps = direction * np.diff(days)
        usual = _usual_step(direction * days)
        if usual > _DAYS_IN_YEAR / 4 + _YEAR_SLACK or (steps > 0).sum() < (steps < 0).sum():
            continue
        turns = np.flatnonzero(np.abs(steps + _DAYS_IN_YEAR - usual) <= _YEAR_SLACK)
        if not len(turns):
            continue
        # Rows that were shuffled, or sorted as text, also jump about within the year, and fill their span.
        jumping = (steps % _DAYS_IN_YEAR > _DAYS_IN_YEAR / 2).any()
        if not jumping or coverage(np.sort(days), start) < MOSTLY_FULL:
            raise InputError(
                f"lines {lines[turns[0]]} and {lines[turns[0] + 1]} follow each other but for their years, as if one "
                "had the year of its season. Correct the year, or sort the rows if it is right"
            )
