"""One series, written in many calendars and layouts, gives its own times back or is refused."""

import csv
import io
import re
import tempfile
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import openpyxl
import pandas as pd
from hypothesis import assume, event, given, settings
from hypothesis import strategies as st

import jaxepi as je

ITALIAN = [
    "gennaio",
    "febbraio",
    "marzo",
    "aprile",
    "maggio",
    "giugno",
    "luglio",
    "agosto",
    "settembre",
    "ottobre",
    "novembre",
    "dicembre",
]


class Spelling(NamedTuple):
    """A calendar, the names of the columns with the format of each, and whether that leaves only one reading."""

    calendar: str
    columns: dict[str, str]
    plain: bool = True


def weeks(calendar, prefix):
    return [
        Spelling(calendar, {f"{prefix}_year": "{y}", f"{prefix}_week": "{n}"}),
        Spelling(calendar, {f"{prefix}week": "{n:02}", "Year": "{y}"}),
        Spelling(calendar, {f"{prefix} week": "{y}{n:02}"}),
        Spelling(calendar, {f"{prefix}YearWeek": "{y}-{n:02}"}),
        Spelling(calendar, {"period": f"{prefix} week {{n}}, {{y}}"}),
    ]


SPELLINGS = [
    Spelling("days", {"date": "{d:%Y-%m-%d}"}),
    Spelling("days", {"Datum": "{d:%d.%m.%Y}"}),
    Spelling("days", {"day": "{d:%Y%m%d}"}),
    Spelling("days", {"when": "{d:%a, %d %b %Y}"}),
    Spelling("days", {"data": "{d.day} {italian} {y}"}),
    Spelling("days", {"year": "{y}", "month": "{d.month}", "day": "{d.day}"}),
    Spelling("days", {"jour": "{d:%d}", "mois": "{d:%m}", "année": "{y}"}),
    Spelling("days", {"date": "{d:%Y-%j}"}),
    Spelling("dmy", {"date": "{d:%d/%m/%Y}"}, plain=False),
    Spelling("mdy", {"date": "{d.month}/{d.day}/{d:%y}"}, plain=False),
    Spelling("ymd", {"date": "{d:%y%m%d}"}, plain=False),
    *weeks("iso-weeks", "ISO"),
    *weeks("mmwr-weeks", "MMWR"),
    Spelling("iso-weeks", {"time": "{y}-W{n:02}"}),
    Spelling("iso-weeks", {"Meldejahr": "{y}", "Meldewoche": "{n}"}),
    Spelling("iso-weeks", {"x": "KW {n}/{y}"}),
    *(
        Spelling(calendar, columns, plain=False)
        for calendar in ("iso-weeks", "mmwr-weeks")
        for columns in ({"year": "{y}", "week": "{n}"}, {"year_week": "{y}-{n:02}"}, {"x": "Settimana {n} {y}"})
    ),
    *(
        Spelling(calendar, {"period": form}, plain=False)
        for calendar in ("iso-weeks", "months")
        for form in ("{y}-{n:02}", "{y}{n:02}", "{n}/{y}")
    ),
    Spelling("months", {"year": "{y}", "month": "{n}"}),
    Spelling("months", {"mese": "{italian}", "anno": "{y}"}),
    Spelling("months", {"month": "{n}/{y}"}),
    Spelling("months", {"yearmonth": "{y}{n:02}"}),
    Spelling("months", {"x": "{d:%B %Y}"}),
    Spelling("months", {"x": "{y}M{n:02}"}),
    Spelling("quarters", {"x": "{y}Q{n}"}),
    Spelling("quarters", {"year": "{y}", "quarter": "{n}"}),
]


def period(calendar, first, steps):
    """The first day, the year and the number of the period that is some steps after that of `first`."""
    if calendar in ("months", "quarters"):
        size = 1 if calendar == "months" else 3
        year, number = divmod((12 * first.year + first.month - 1) // size + steps, 12 // size)
        return date(year, size * number + 1, 1), year, number + 1
    if not calendar.endswith("weeks"):
        day = first + timedelta(steps)
        return day, day.year, day.day
    day = first + timedelta(7 * steps - (first.weekday() if calendar == "iso-weeks" else first.isoweekday() % 7))
    if calendar == "iso-weeks":
        return day, *day.isocalendar()[:2]
    wednesday = day + timedelta(3)
    return day, wednesday.year, (wednesday.timetuple().tm_yday + 6) // 7


def text(rows, separator=",", **options):
    csv.writer(written := io.StringIO(), delimiter=separator, **options).writerows(rows)
    return written.getvalue()


def laid_out(layout, rows, path):
    header, *body = rows
    if layout == "frame":
        return pd.read_csv(io.StringIO(text(rows)), dtype={"date": str})
    if layout == "xlsx":
        book = openpyxl.Workbook()
        for row in [["A title"], [], *rows]:
            book.active.append([None, *(int(cell) if re.fullmatch(r"[1-9]\d*", cell) else cell for cell in row)])
        book.save(path)
        return path
    named = [[str(number), *row] for number, row in enumerate(body, 1)]
    others = [[*row[:-1], "0", "deaths"] for row in body]
    content = {
        "csv": text(rows),
        "titled": text([["Cases"], ["Source: an agency"], *rows, [], ["* provisional"]], ";"),
        "R": "# from the agency\n" + text([header, *named], " ", quoting=csv.QUOTE_ALL),
        "long": text([[*header[:-1], "n", "series"], *([*row, "cases"] for row in body), *others], "\t"),
    }[layout]
    path.write_text(content, encoding="utf-8")
    return path


@settings(max_examples=600, deadline=None, derandomize=True, database=None)
@given(
    spelling=st.sampled_from(SPELLINGS),
    # Most mistakes are made around New Year.
    first=st.dates(date(1995, 1, 1), date(2030, 1, 1)) | st.integers(2000, 2027).map(lambda year: date(year, 12, 14)),
    size=st.integers(3, 16),
    gaps=st.sets(st.integers(1, 15), max_size=2),
    layout=st.sampled_from(["csv", "titled", "R", "long", "xlsx", "frame"]),
    order=st.sampled_from(["oldest first", "newest first", "as text"]),
)
def test_a_series_gives_its_own_times_back_or_is_refused(spelling, first, size, gaps, layout, order):
    periods = [period(spelling.calendar, first, step) for step in range(size) if step not in gaps or step == size - 1]
    body = [
        [
            *(form.format(d=d, y=y, n=n, italian=ITALIAN[d.month - 1]) for form in spelling.columns.values()),
            str(100 + i),
        ]
        for i, (d, y, n) in enumerate(periods)
    ]
    body = {"oldest first": body, "newest first": body[::-1], "as text": sorted(body)}[order]
    # Without its week 53, an unnamed calendar is the other one's whole series.
    left_out = [period(spelling.calendar, first, step)[2] for step in gaps]
    assume(spelling.plain or 53 not in left_out)
    with tempfile.TemporaryDirectory() as folder:
        data = laid_out(layout, [[*spelling.columns, "cases"], *body], Path(folder, "data"))
        try:
            table, refusal = je.Table(data), None
        except je.InputError as error:
            table, refusal = je.Table(data, dates=spelling.calendar), str(error)
    event("refused" if refusal else "read")
    assert refusal is None or (not spelling.plain and f"--dates {spelling.calendar}" in refusal)
    series = table.series("cases")
    days = [day for day, _, _ in periods]
    assert list(series.values) == list(range(100, 100 + len(days)))
    assert list(series.times) == [(day - days[0]).days for day in days]
    # Weeks that name no calendar have the same times in both, and the table says which it took.
    assert table.start == datetime(*days[0].timetuple()[:3]) or "say --dates mmwr-weeks" in str(table)
