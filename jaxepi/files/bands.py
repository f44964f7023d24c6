"""Reads the names of age bands, so that 0-4, [0,5), <5 and R's X.0.5. can be told to be one band."""

import math
import re
from typing import NamedTuple

from jaxepi.files.words import plain

_OLD_AGE = 70
"""A last band that reaches this age, such as 75-79, stands for everyone older too."""
_END_OF_LIFE = 99
"""From here on an upper end only says that there is none."""
_FILLER = re.compile(r"(?<![a-z])(?:aged?|ages|years?|yrs?|y|old|jahre|anos|ans|anni|jaar)(?![a-z])")
_MARKS = {
    "+": r"(?:and |or |und |et |y )?(?:over|older|above|up|plus|more|alter|mehr|mas)|inf",
    "<": r"under|below|less than|unter|moins de|lt",
    "-": r"to|bis|a|tot|[\u2013\u2014]",
}


class Band(NamedTuple):
    """The ages at which a band may begin, and those at which the next may. 0-5 ends at 5 or at 6."""

    starts: tuple[int, ...]
    ends: tuple[float, ...]


def band_of(name: str) -> Band | None:
    """The band that a name stands for. A lone age says nothing of its end."""
    text = _FILLER.sub("", plain(name).replace("_", " ").replace("≥", ">=").replace("≤", "<="))
    for mark, words in _MARKS.items():
        text = re.sub(rf"(?<![a-z])(?:{words})(?![a-z])", mark, text)
    ages = [int(digits) for digits in re.findall(r"\d{1,3}", text)]
    form = re.sub(r"\d{1,3}", "N", text).replace(" ", "")
    if re.fullmatch(r"[\[(]?N[-,]?N[\])]?|x?\.?N\.+N\.?", form) and not re.search(r"\d{4}", text):
        return Band((ages[0],), (ages[1],) if form.endswith(")") else (ages[1], ages[1] + 1))
    if re.fullmatch(r"x?N", form):
        return Band((ages[0],), ())
    if re.fullmatch(r"[\[(]?N[-,]?\+[\])]?|N-|>=N|x?N\.|x\.\.N|x\.N\.\+\.", form):
        return Band((ages[0],), (math.inf,))
    if form in (">N", "+N"):
        return Band((ages[0], ages[0] + 1), (math.inf,))
    if form in ("<N", "x.N", "<=N"):
        return Band((0,), (ages[0] + (form == "<=N"),))
    return None


def matched_bands(found: list[str], wanted: list[str]) -> list[int] | None:
    """The place of each wanted band, if all names are bands and they agree at both ends."""
    ours = _by_age(wanted)
    theirs = _by_age(found)
    if not ours or len(ours) != len(theirs):
        return None
    places = {}
    for (band, index), (other, place) in zip(ours, theirs, strict=True):
        if not set(band.starts) & set(other.starts) or not _end_alike(band, other, last=index == ours[-1][1]):
            return None
        places[index] = place
    return [places[index] for index in range(len(wanted))]


def _by_age(names: list[str]) -> list[tuple[Band, int]]:
    """The bands with their places, youngest first, or none unless each name is a band with a start of its own."""
    bands = [(band, place) for place, band in enumerate(map(band_of, names)) if band]
    return sorted(bands) if len({band.starts[0] for band, _ in bands}) == len(names) else []


def _end_alike(one: Band, other: Band, last: bool) -> bool:
    if not one.ends or not other.ends or set(one.ends) & set(other.ends):
        return True
    earlier, later = sorted([max(one.ends), max(other.ends)])
    return last and earlier >= _OLD_AGE and later >= _END_OF_LIFE
