"""The flags that say how a table of data is read."""

import argparse
from typing import TYPE_CHECKING

from jaxepi.cli import options

if TYPE_CHECKING:
    from jaxepi.files.table import Table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds the flags, as one group of the help."""
    table = parser.add_argument_group("reading the table")
    options.valued(table, "--time COLUMN", "the column of dates or times, or several, as in YEAR,WEEK")
    options.valued(table, "--start DATE", "the date of t = 0 (default the first row)")
    options.repeated(table, "--where COLUMN=VALUE", "keep only these rows")
    readings = "dmy, mdy, ymd, iso-weeks, mmwr-weeks, months, quarters, half-years, days-of-year or numbers"
    options.valued(table, "--dates READING", f"how to read times that do not show it: {readings}")
    options.valued(table, "--year YEAR", "the year of the first row, where dates or weeks lack one", options.count)
    options.valued(table, "--count day|week|mmwr-week|month", "count the rows of a line list, as the column count")
    options.valued(table, "--decimal .|,", "the decimal mark of numbers that do not show it")
    options.valued(table, "--sheet NAME", "the sheet of a workbook")
    options.valued(table, "--absent missing|carried|zero", "what it means that a day, week or month has no row")
    table.add_argument("--last-day", action="store_true", help="move each row to the last day of its week or month")


def table_of(given: argparse.Namespace) -> "Table":
    """The table at `given.data`, read as the flags say."""
    from jaxepi.files.table import Table

    where = options.assignments("--where", given.where, lambda _, text: text)
    return Table(
        given.data, where=where, **options.picked(given, "time start dates decimal sheet absent year count last_day")
    )
