"""The flags that say how a table of data is read."""

import argparse
from typing import TYPE_CHECKING

from jaxepi.cli import options

if TYPE_CHECKING:
    from jaxepi.files.table import Table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds the flags, as one group of the help."""
    table = parser.add_argument_group("reading the table")
    options.valued(table, "--time COLUMN", "the column of dates or times, or YEAR,WEEK")
    options.valued(table, "--start DATE", "the date of t = 0 (default the first row)")
    options.repeated(table, "--where COLUMN=VALUE", "keep only these rows")
    options.valued(table, "--dates dmy|mdy|ymd", "the order in dates that do not show it")
    options.valued(table, "--decimal .|,", "the decimal mark of numbers that do not show it")
    options.valued(table, "--sheet NAME", "the sheet of a workbook")
    options.valued(table, "--absent missing|carried|zero", "what it means that a day, week or month has no row")


def table_of(given: argparse.Namespace) -> "Table":
    """The table at `given.data`, read as the flags say."""
    from jaxepi.files.table import Table

    where = options.assignments("--where", given.where, lambda _, text: text)
    return Table(given.data, where=where, **options.picked(given, "time start dates decimal sheet absent"))
