"""Turns a long table of contacts, with one row for each pair of groups, into the rows of a matrix."""

import itertools

from jaxepi.errors import InputError
from jaxepi.files import numbers
from jaxepi.files.grid import Cell
from jaxepi.files.layout import text_of
from jaxepi.files.words import words_in

_ROW_WORDS = {"participant", "part", "respondent", "contactor", "susceptible", "ego", "row"}
_COLUMN_WORDS = {"contact", "contactee", "contacted", "cnt", "infectious", "infector", "alter", "column", "col"}


def as_matrix(rows: list[list[Cell]]) -> list[list[Cell]] | None:
    """The rows of a matrix with names on both sides, or None if the table is not a long one."""
    header, *body = rows
    header = [""] * (max(map(len, rows)) - len(header)) + header
    columns = list(zip(*(row + [""] * (len(header) - len(row)) for row in body), strict=True))
    texts = [list(map(text_of, column)) for column in columns]
    if not body or any(map(numbers.readings, header)):
        return None
    repeating = [place for place, labels in enumerate(texts) if 1 < len(set(labels)) < len(labels)]
    numeric = [
        place for place, cells in enumerate(columns) if header[place] != "" and any(map(numbers.readings, cells))
    ]
    sides = next((two for two in itertools.combinations(repeating, 2) if set(texts[two[0]]) == set(texts[two[1]])), ())
    if not sides or len(body) <= len(numeric) + (len(numeric) == len(header) > len(sides) + 1):
        return None
    valued = [place for place in numeric if place not in sides]
    if len(valued) != 1:
        raise InputError("a table with a row for each pair of groups must have one column of numbers beside them")
    one, other = sides
    pairs = list(zip(texts[one], texts[other], strict=True))
    contacts = dict(zip(pairs, columns[valued[0]], strict=True))
    names = list(dict.fromkeys(texts[one]))
    if len(contacts) < len(pairs):
        raise InputError("some pairs of groups have several rows. Keep those of one setting and place, or add them up")
    for pair in itertools.product(names, repeat=2):
        if pair not in contacts:
            raise InputError(f"the pair {', '.join(pair)} has no row. If it has no contacts, give it one with 0")
    matrix = [[contacts[row, column] for column in names] for row in names]
    turned = [list(column) for column in zip(*matrix, strict=True)]
    leaning = _leaning(str(header[one])) - _leaning(str(header[other]))
    if not leaning and matrix != turned:
        raise InputError(
            f"it has a row for each pair of groups, but {header[one]!r} and {header[other]!r} do not say whose "
            "contacts are counted. Call the column of those who have them 'participant', and the other 'contact'"
        )
    return [["", *names], *([name, *row] for name, row in zip(names, turned if leaning < 0 else matrix, strict=True))]


def _leaning(name: str) -> int:
    """1 if a name is that of the matrix's rows, and -1 if of its columns. "From" and "to" are used both ways."""
    words = set(words_in(name))
    return bool(words & _ROW_WORDS) - bool(words & _COLUMN_WORDS)
