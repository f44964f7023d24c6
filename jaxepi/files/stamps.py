"""The time of a row as one cell, which may be joined from columns such as year, month and day."""

import itertools
import re
from collections import Counter
from collections.abc import Callable
from datetime import datetime
from functools import cache

from jaxepi.errors import InputError
from jaxepi.files import dates, numbers
from jaxepi.files.columns import Columns
from jaxepi.files.grid import Cell
from jaxepi.files.layout import text_of
from jaxepi.files.words import MONTHS, hints_in, number_in, words_in

_SAMPLE = 200
"""How many cells of a column show what kind it is."""
_CLOCK = re.compile(r"(?i)\d\d?:\d\d(:\d\d)? ?([ap]m)?")
_WHOLE_AS_FLOAT = re.compile(r"\d+\.0|\d(\.\d+)?[eE]\+?0?\d")

Joiner = Callable[[list[Cell]], Cell]


def stamp_of(cell: Cell) -> Cell:
    """A cell of a time column, or "" if it is missing. A spreadsheet's 20200331 and pandas' 20200331.0 are text."""
    if numbers.is_missing(cell):
        return ""
    if isinstance(cell, datetime):
        return cell
    text = text_of(cell)
    return text_of(float(text)) if _WHOLE_AS_FLOAT.fullmatch(text) else text


def sample_of(table: Columns, place: int) -> list[Cell]:
    """The first stamps of a column that are not missing."""
    return list(itertools.islice(filter(None, (stamp_of(row[place]) for row in table.rows)), _SAMPLE))


def holds(table: Columns, place: int, fits: Callable[[Cell], object]) -> bool:
    """A few bad cells are an error to report. But numbers such as 20200331 count as dates only if all do."""
    stamps = sample_of(table, place)
    if stamps and numbers.readings(stamps[0]):
        return all(map(fits, stamps))
    return sum(bool(fits(stamp)) for stamp in stamps) > len(stamps) / 2


def is_year(stamp: Cell) -> bool:
    """Whether a stamp is a year of four digits."""
    return bool(re.fullmatch(dates.YEAR, str(stamp)))


def is_clock(stamp: Cell) -> bool:
    """Whether a stamp is a time of day."""
    return bool(_CLOCK.fullmatch(str(stamp)))


def fill_merged(table: Columns, places: list[int]) -> None:
    """Fills in a year or month that is written only where it changes, as merged cells of a spreadsheet leave it."""
    for place in places if len(places) > 1 else ():
        cells = [row[place] for row in table.all_rows]
        written = [cell for cell in cells if cell != ""]
        unit = hints_in([table.header[place]]).unit
        finer = {hints_in([table.header[other]]).unit for other in places}
        coarse = unit == "year" or (unit == "month" and "day" in finer)
        if (
            coarse
            and cells[0] != ""
            and len(written) < len(cells)
            and all(a != b for a, b in itertools.pairwise(written))
        ):
            for above, row in itertools.pairwise(table.all_rows):
                row[place] = above[place] if row[place] == "" else row[place]
            table.remarks.append(f"empty cells of {table.header[place]} filled from above")


def joiner(table: Columns, places: list[int], reading: str | None = None) -> Joiner:
    """A function that gives the time of a row, written as one column would have it. A `reading` overrules names."""
    stamp = cache(stamp_of)
    if len(places) == 1:
        # One moment in two zones is one key of a cache, but may be two dates.
        return lambda row: cell if isinstance(cell := row[places[0]], datetime) else stamp(cell)
    units = {place: _unit_of(table, place) for place in places}
    if reading in dates.PERIODS and len(places) == 2 and "year" in units.values():
        counted = [place for place in places if units[place] == "month" and holds(table, place, numbers.readings)]
        units |= dict.fromkeys(counted, dates.PERIODS[reading])
    if hours := [place for place in places if units[place] == "hour"]:
        day_of = joiner(table, [place for place in places if place != hours[0]])
        return lambda row: _at_hour(day_of(row), stamp(row[hours[0]]))
    labels = [_label_of(table, place) for place in places]
    template = _template(table, units, " ".join(word for label in labels for word in label))

    @cache
    def joined(*stamps: Cell) -> Cell:
        parts = list(map(number_in, stamps))
        if "" in stamps:
            return ""
        if None in parts or any(_label(cell) not in (label, ()) for cell, label in zip(stamps, labels, strict=True)):
            return ", ".join(map(str, stamps))
        month = dict(zip(units.values(), parts, strict=True)).get("month") or 0
        return template.format(*parts, month=MONTHS[month - 1][0].title() if 1 <= month <= len(MONTHS) else month)

    return lambda row: joined(*(stamp(row[place]) for place in places))


def _unit_of(table: Columns, place: int) -> str | None:
    """What a column counts, by the form of its cells and else by its name."""
    if holds(table, place, is_clock):
        return "hour"
    if holds(table, place, is_year):
        return "year"
    if holds(table, place, lambda stamp: str(stamp).rstrip(".").isalpha() and number_in(stamp)):
        return "month"
    return hints_in([table.header[place]]).unit


def _label(stamp: Cell) -> tuple[str, ...]:
    """The words beside a number, such as the W of W07."""
    return tuple(words_in(str(stamp))) if re.search(r"\d", str(stamp)) else ()


def _label_of(table: Columns, place: int) -> tuple[str, ...]:
    counts = Counter(map(_label, sample_of(table, place)))
    return max(counts, key=counts.__getitem__, default=())


def _template(table: Columns, units: dict[int, str | None], label: str) -> str:
    """The format that joins the numbers of some columns. What their names leave open, it leaves open too."""
    fields = [(unit, f"{{{index}}}") for index, unit in enumerate(units.values())]
    field = dict(fields)
    if field.keys() == {"month", "day"} and len(fields) == 2:
        return f"{field['day']} {{month}}"
    years = [place for place, unit in units.items() if unit == "year"]
    others = [text for unit, text in fields if unit != "year"]
    if len(years) != 1 or len(others) > 2 or not any(map(is_year, sample_of(table, years[0]))):
        raise InputError("one must hold the year, with four digits. To use one column alone, name it with --time")
    year = field["year"]
    if len(others) == 1 and "month" in field:
        return f"{{month}} {year}"
    if len(others) == 1:
        return f"{year} {label} {others[0]}" if label else f"{year}-{others[0]}"
    if "week" in field and "day" in field:
        return f"{year}-W{field['week']}-{field['day']}"
    if field.keys() & {"week", "quarter"}:
        raise InputError("they do not make a date. Give a year with a week, or with a month and a day")
    if field.keys() & {"month", "day"}:
        month, day = others if others[0] == field.get("month") or others[1] == field.get("day") else others[::-1]
        return f"{year}-{month}-{day}"
    return f"{others[0]}/{others[1]}/{year}"


def _at_hour(day: Cell, clock: Cell) -> Cell:
    if day == "" or clock == "":
        return ""
    return f"{text_of(day)} {clock}{'' if is_clock(clock) else ':00'}"
