"""Reads the cells of a CSV, TSV or xlsx file, with no opinion on what they mean."""

import csv
import datetime
import io
import re
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from jaxepi.errors import InputError, choose
from jaxepi.files import cell_count
from jaxepi.files.text import read_bytes, unicode_encoding

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

LARGEST_TABLE = 100_000_000
"""The most bytes in a table."""
_LARGEST_UNPACKED = 5 * LARGEST_TABLE
"""The most in an xlsx file once unpacked. Its XML takes several times the bytes of a CSV file."""
MOST_CELLS = 20_000_000

Cell = str | float | datetime.datetime
UNSAVED = "=UNSAVED"
"""Stands for a formula whose value the workbook does not hold. It is an error only in a column that is used."""
_SHEETS_LISTED = 30
_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_TRUST = {",": 0.9, " ": 0.4}
"""What a regular line counts for. Commas are also decimal marks, and spaces stand in any title or date."""
_HEAD = 200_000
"""The separator is found from this many characters."""
_MOST_LINES_IN_A_CELL = 20
"""A longer cell has swallowed the rows after a stray quotation mark."""


class Grid(NamedTuple):
    """The rows that hold anything, their numbers in the file, the separator if any, and how the file was read.

    `quoted` says that most lines begin with a quotation mark, as R's row names do.
    """

    rows: list[list[Cell]]
    lines: list[int]
    separator: str
    form: str
    quoted: bool = False


class SeveralSheets(InputError):
    """A workbook has more than one sheet, and none was chosen."""

    def __init__(self, titles: list[str], remedy: str = "with --sheet") -> None:
        self.titles = titles
        listed = ", ".join(titles[:_SHEETS_LISTED]) + ", ..." * (len(titles) > _SHEETS_LISTED)
        super().__init__(f"choose one of the sheets {listed} {remedy}")


def read_grid(path: Path, sheet: str | None = None) -> Grid:
    """The cells of a file. Its content, not its name, says what kind it is."""
    content = read_bytes(path, LARGEST_TABLE)
    if content.startswith(b"PK\x03\x04"):
        return _workbook(content, sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old or protected Excel file. Save it as .xlsx or .csv")
    if sheet is not None:
        raise InputError("only an xlsx file has sheets")
    text, encoding = _decoded(content)
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if "\0" in text:
        raise InputError("the file is not text. Save the table as .csv or .xlsx")
    declared = re.match(r'"?sep=(.)"?\n', text)
    separator = declared[1] if declared else _separator(text)
    _check_cells(cell_count.in_text(text, separator))
    numbered = _split("\n" + text[declared.end() :] if declared else text, separator)
    grid = grid_of(numbered, separator, f"{encoding}, {_SEPARATORS.get(separator, separator)}")
    return grid._replace(quoted=text.count('\n"') >= len(grid.rows) / 2)


def grid_of(numbered: Iterable[tuple[int, Sequence[object]]], separator: str, form: str) -> Grid:
    """The Grid of some (number, cells) pairs."""
    rows = []
    lines = []
    cells = 0
    for line, row in numbered:
        _check_cells(cells := cells + len(row))
        cleaned = list(map(_cell, row))
        while cleaned and cleaned[-1] == "":
            cleaned.pop()
        if cleaned:
            rows.append(cleaned)
            lines.append(line)
    if not rows:
        raise InputError("the table is empty")
    return Grid(rows, lines, separator, form)


def check_saved(cells: Iterable[Cell], lines: Iterable[int]) -> None:
    """Refuses cells among which is a formula without its value."""
    for cell, line in zip(cells, lines, strict=True):
        if cell == UNSAVED:
            raise InputError(
                f"line {line} has a formula whose value was not saved. Open the workbook in a spreadsheet program "
                "and save it again"
            )


def _check_cells(number: int) -> None:
    if number > MOST_CELLS:
        raise InputError(f"the table has more than the limit of {MOST_CELLS:,} cells. Keep only the columns you need")


def _cell(value: object) -> Cell:
    if isinstance(value, str):
        return value.strip(" \t\n\xa0\u202f\u200b\ufeff")
    if isinstance(value, datetime.datetime):
        # Python subtracts two times of one zone by the wall clock, so each keeps only its offset.
        offset = value.utcoffset()
        zone = None if offset is None else datetime.timezone(offset)
        return datetime.datetime.combine(value.date(), value.time(), zone)
    if isinstance(value, datetime.date):
        return datetime.datetime(value.year, value.month, value.day)
    if type(value) is int or type(value) is float:
        return float(value)
    return "" if value is None else str(value)


def _decoded(content: bytes) -> tuple[str, str]:
    encoding = unicode_encoding(content)
    for tried, name in ((encoding, encoding.upper().removesuffix("-SIG")), ("cp1252", "Windows-1252")):
        try:
            return content.decode(tried), name
        except UnicodeDecodeError:
            continue
    return content.decode("latin-1"), "Latin-1"


def _split(text: str, separator: str, strict: bool = True) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    unpaired = text.count('"') % 2
    try:
        for row in reader:
            if strict and any(cell.count("\n") > (0 if unpaired else _MOST_LINES_IN_A_CELL) for cell in row):
                raise InputError(f"a quotation mark before line {reader.line_num} is never closed")
            yield reader.line_num, row
    except csv.Error as error:
        if strict:
            raise InputError(f"line {reader.line_num}: {error}") from None


def _separator(text: str) -> str:
    """The separator that gives the most lines the same number of cells. A comma may be a decimal mark, so it yields."""
    # What stands in leading comments or between quotation marks separates nothing.
    head = re.sub(r"\A(?:#.*\n)+(?=.)", "", text[:_HEAD])
    head = re.sub(r'"[^"\n]*"', "text", head)

    def regularity(separator: str) -> float:
        widths = Counter(len(row) for _, row in _split(head, separator, strict=False) if len(row) > 1)
        return max(widths.values(), default=0) * _TRUST.get(separator, 1)

    return max(_SEPARATORS, key=regularity)


def _has_cells(page: "ReadOnlyWorksheet") -> bool:
    page.reset_dimensions()  # Many programs store a wrong one.
    return any(cell not in (None, "") for row in page.iter_rows(values_only=True) for cell in row)


def _with_unsaved(values: "ReadOnlyWorksheet", formulas: "ReadOnlyWorksheet") -> Iterator[list[object]]:
    """The rows of a sheet that was opened once for its values and once for its formulas."""
    formulas.reset_dimensions()
    for saved, written in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        # A formula that gave an empty text has no value either, but has the type "str".
        yield [
            UNSAVED if cell.value is None and cell.data_type != "str" and source.data_type == "f" else cell.value
            for cell, source in zip(saved, written, strict=True)
        ]


def _workbook(content: bytes, sheet: str | None) -> Grid:
    import openpyxl

    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()) > _LARGEST_UNPACKED:
            raise InputError(
                f"the workbook unpacks to more than {_LARGEST_UNPACKED / 1e6:g} MB. Save the sheet as .csv"
            )
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        filled = {page.title: page for page in book.worksheets if _has_cells(page)}
        if not filled:
            raise InputError("the table is empty")
        if sheet is None and len(filled) > 1:
            raise SeveralSheets(list(filled))
        page = filled[choose("sheet", sheet or next(iter(filled)), filled)]
        archive = zipfile.ZipFile(io.BytesIO(content))
        _check_cells(cell_count.in_sheet(archive, page._worksheet_path))
        rows = page.iter_rows(values_only=True)
        if cell_count.has_formulas(archive, page._worksheet_path):
            rows = _with_unsaved(page, openpyxl.load_workbook(io.BytesIO(content), read_only=True)[page.title])
        return grid_of(enumerate(rows, 1), "", f"xlsx, sheet {page.title}")
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise.
        raise InputError(f"the file is no readable xlsx workbook: {error}") from None
