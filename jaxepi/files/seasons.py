"""Notices a column of years or seasons beside weeks or months that were read without it."""

import itertools
import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxepi.errors import InputError
from jaxepi.files.columns import Columns
from jaxepi.files.cycles import CYCLES
from jaxepi.files.dates import CENTURY, YEAR
from jaxepi.files.stamps import stamp_of
from jaxepi.files.words import hints_in, number_in, words_in

_SEASON_WORDS = set(
    words_in("season saison temporada stagione seizoen sezon sezóna säsong sæson sesong kausi época fy")
)
_LABEL = re.compile(rf"\D*(?P<first>{YEAR}|\d\d)(?: ?[-/_\u2013]? ?(?P<second>{YEAR}|\d\d))?\D*")
_WIDEST_GAP = 2
"""Counts may happen to lie near 2000, but hardly so close to each other as the years of a series."""


class _Label(NamedTuple):
    """A year such as 2019 or FY19, or a season such as 2019/20 by its first year."""

    year: int
    is_season: bool


def check_no_year_is_ignored(table: Columns, time: int, observed: int, rows: Iterable[int]) -> None:
    """Refuses a series of numbered weeks, months or quarters in whose rows another column moves to another year."""
    unit = hints_in([table.header[time]]).unit
    if unit not in ("week", "month", "quarter"):
        return
    rows = list(rows)
    periods = [number_in(stamp_of(table.rows[row][time])) for row in rows]
    if not all(period is not None and period <= max(CYCLES[unit][0]) for period in periods):
        return
    for place in sorted(set(range(len(table.header))) - {time, observed}):
        name = table.header[place]
        # Merged cells name a year only where it changes.
        texts = [str(stamp_of(table.rows[row][place])) for row in rows]
        for index in range(1, len(texts)):
            texts[index] = texts[index] or texts[index - 1]
        labels = _labels(name, set(texts) - {""})
        for index, (above, below) in enumerate(itertools.pairwise(map(labels.get, texts))):
            step = (periods[index + 1] or 0) - (periods[index] or 0)
            if above is None or below is None or above.year == below.year:
                continue
            # Where the numbers start again, a new year only confirms that they count on.
            if not below.is_season and below.year - above.year == (1 if step < 0 else -1):
                continue
            alone = table.header[time]
            both = "add a column for the calendar year" if below.is_season else f"say --time '{name},{alone}'"
            raise InputError(
                f"column {name!r} goes from {texts[index]} to {texts[index + 1]} on line "
                f"{table.lines[rows[index + 1]]}, and the time was read from {alone!r} alone. To count both, {both}"
                f"{'' if below.is_season else ' if it holds calendar years'}. To keep one, say "
                f"--where '{name}={texts[index]}'. If it does not matter, say --time '{alone}'"
            )


def _labels(name: str, texts: set[str]) -> dict[str, _Label]:
    """The year of each text of a column, or nothing unless its name or its values show that they are years."""
    matches = [match for match in map(_LABEL.fullmatch, texts) if match]
    if not matches or len(matches) < len(texts):
        return {}
    if any(match["second"] and (int(match["second"]) - int(match["first"])) % CENTURY != 1 for match in matches):
        return {}
    labels = {match[0]: _Label(int(match["first"]), bool(match["second"])) for match in matches}
    years = sorted({label.year for label in labels.values()})
    words = words_in(" ".join([name, *texts]))
    # A plural, as in "age in years", is a duration.
    named = hints_in([name]).unit == "year" and "years" not in words
    close = all(later - earlier <= _WIDEST_GAP for earlier, later in itertools.pairwise(years))
    in_full = years[0] >= CENTURY
    slashed = all("/" in text for text in texts)
    if _SEASON_WORDS.intersection(words) or sum([named, close, in_full or slashed]) >= 2:
        return labels
    return labels if in_full and all(label.is_season for label in labels.values()) else {}
