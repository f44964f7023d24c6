"""Counts the cells of a table without reading them, so that one beyond the limit is refused at once."""

import re
import zipfile

import numpy as np

_PIECE = 2**24
"""The bytes of a sheet that are unpacked at a time."""
_CELL_TAGS = b"<c ", b"<c>", b"<x:c ", b"<x:c>"
_FORMULA_TAG = re.compile(rb"<(?:x:)?f[ >/]")


def in_text(text: str, separator: str) -> int:
    """The cells that end at a separator or a line's end outside quotation marks. Blank lines have none."""
    characters = np.frombuffer(text.encode("ascii", "replace"), np.uint8)
    breaks = characters == ord("\n")
    ends = breaks | (characters == ord(separator))
    # A row of spaces is one separator, and so is a row of line ends.
    repeats = ends if separator == " " else breaks
    ends[1:] &= ~(repeats[1:] & repeats[:-1])
    if '"' in text:
        ends &= ~np.logical_xor.accumulate(characters == ord('"'))
    return int(np.count_nonzero(ends))


def in_sheet(workbook: zipfile.ZipFile, part: str) -> int:
    """The cells that a sheet's XML holds. The few whose tags lie across two pieces are missed."""
    with workbook.open(part) as sheet:
        return sum(piece.count(tag) for piece in iter(lambda: sheet.read(_PIECE), b"") for tag in _CELL_TAGS)


def has_formulas(workbook: zipfile.ZipFile, part: str) -> bool:
    """Whether a sheet's XML holds a formula. Only then is it worth reading twice."""
    with workbook.open(part) as sheet:
        return any(map(_FORMULA_TAG.search, iter(lambda: sheet.read(_PIECE) + sheet.readline(_PIECE), b"")))
