"""Reads numbers as they are written around the world."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from jaxepi.errors import InputError
from jaxepi.files.grid import Cell, check_saved

_WORDS_FOR_MISSING = ("na", "n/a", "n.a.", "nan", "nd", "n.d.", "null", "none", "missing", "x", "#n/a", "#nv")
MISSING = {"", "?", "*", ".", "..", "...", "-", "--", "\u2013", "\u2014", *_WORDS_FOR_MISSING}

_SHAPE = re.compile(r"[-+−]?(?=[.,]?\d)[\d.,'’ \xa0\u202f]*(?:[eE][-+]?\d+)?", re.ASCII)
_GROUPED = r"[1-9]\d{0,2}(?:[%s' ]\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3}"
_WITH = {
    mark: re.compile(rf"[-+]?(?:\d*|{_GROUPED % other})(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?")
    for mark, other in (".,", ",.")
}
"""A number with each decimal mark. Its whole part may be grouped in thousands, or in lakhs."""
_PLAIN = str.maketrans("−’\xa0\u202f", "-'  ")


def is_missing(cell: Cell) -> bool:
    """Whether a cell marks a value that was not observed."""
    return cell.casefold() in MISSING if isinstance(cell, str) else cell != cell


def readings(cell: Cell) -> dict[str, float]:
    """The value of a cell under each decimal mark that it allows."""
    if not isinstance(cell, str):
        return dict.fromkeys(".,", cell) if isinstance(cell, float) and math.isfinite(cell) else {}
    if not _SHAPE.fullmatch(cell):
        return {}
    text = cell.translate(_PLAIN)
    found = {}
    for mark, other in (".,", ",."):
        digits = re.sub(f"[{other}' ]", "", text).replace(",", ".")
        if _WITH[mark].fullmatch(text) and digits.count(".") < 2 and math.isfinite(value := float(digits)):
            found[mark] = value
    return found


def read_numbers(cells: Sequence[Cell], lines: Sequence[int], mark: str) -> np.ndarray:
    """The values of some cells, with NaN for those that are missing."""
    values = [math.nan if is_missing(cell) else readings(cell).get(mark) for cell in cells]
    if None in values:
        check_saved(cells, lines)
        raise InputError(f"{str(cells[values.index(None)])!r} on line {lines[values.index(None)]} is not a number")
    return np.array(values)


def evident_marks(cells: Iterable[Cell]) -> set[str]:
    """The decimal marks that some cell can be read with only."""
    return {next(iter(found)) for found in map(readings, set(cells)) if len(found) == 1}


def decimal_mark(cells: list[Cell], elsewhere: set[str], separator: str) -> str:
    """The decimal mark of a column: by its own cells, then by the rest of the table, and else by a comma separator."""
    evident = evident_marks(cells)
    if len(evident) == 2:
        raise InputError("it mixes decimal points and decimal commas")
    doubtful = [cell for cell in cells if len(set(readings(cell).values())) == 2]
    if evident or not doubtful or len(elsewhere) == 1:
        return next(iter(evident or elsewhere or "."))
    # Among whole numbers in the hundreds, 1.234 is as likely to be a count as a fraction.
    hundreds = any(isinstance(cell, str) and len(cell) == 3 and cell.isdigit() for cell in cells)
    if separator == "," and not (hundreds and "." in str(doubtful[0])):
        return "."
    raise InputError(
        f"{doubtful[0]} could have a decimal or a thousands mark. Say which with --decimal . or --decimal ,"
    )
