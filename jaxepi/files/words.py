"""The words for time in the common languages, and what a column's name says with them."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple


def plain(text: str) -> str:
    """A text in lower case and without accents."""
    letters = unicodedata.normalize("NFKD", text.casefold().replace("\N{LATIN SMALL LETTER DOTLESS I}", "i"))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def words_in(text: str) -> list[str]:
    """The runs of letters in a text, made plain."""
    return re.findall(r"[^\W\d_]+", plain(text))


def _meanings(spellings: Mapping[str, str]) -> dict[str, str]:
    return {word: meaning for meaning, text in spellings.items() for word in words_in(text)}


UNITS = _meanings(
    {
        "year": "year years yr yyyy yy aaaa jjjj jahr año anio anho anno année an jaar år aar rok vuosi tahun "
        "yil anul 年 년",
        "half-year": "semester semestre halbjahr halfjaar",
        "quarter": "quarter quarters qtr quartal trimestre trim kwartaal kvartal",
        "month": "month months mth mon mm monat mes mese mois maand månad måned miesiąc měsíc kuukausi bulan "
        "ay luna 月 월",
        "week": "week weeks wk ww woche kw semana sem se settimana sett semaine vecka uge uke tydzień týden viikko "
        "hafta săptămâna minggu 週 周 주",
        "day": "day days dd doy tag día giorno jour dag dzień päivä 日 일",
        "hour": "hour hours hr stunde hora ora heure uur",
        "other": "biweek fortnight quincena dekad",
        "date": "date dates datum fecha data dato tarih tanggal 日期 日付",
    }
)
"""The unit of time that each word names. The "other" units have no calendar here, and must not pass for weeks."""

_FINEST_FIRST = ("hour", "day", "week", "month", "quarter", "half-year", "year")
_NAMED_CALENDARS = _meanings({"iso-weeks": "iso", "mmwr-weeks": "mmwr cdc"})
_CUSTOMARY_CALENDARS = _meanings(
    {
        "iso-weeks": "kw woche kalender vecka uge uke viikko",
        "mmwr-weeks": "epi epid epidemiological epidemiologic epidemiológica epidemiológico se",
    }
)
_QUALIFIERS = words_in(
    "abs current cal calendar calendario kalender melde report reported reporting notification notificación onset of "
    "the de del da di du la no nr num number numero nummer épidémiologique 第"
)
_VOCABULARY = {*UNITS, *_NAMED_CALENDARS, *_CUSTOMARY_CALENDARS, *_QUALIFIERS}
# Words of two letters would be found inside too many others, except for those of a pattern such as yyyyww.
_JOINABLE = [word for word in _VOCABULARY if len(word) != 2 or word[0] == word[1] or word in ("yr", "wk")]
_PART = re.compile("|".join(sorted(_JOINABLE, key=len, reverse=True)))
_ENDING = re.compile(r"(?:week|woche|vecka|month|monat|maand|year|jahr|jaar|date|datum)$")
_PATTERNS = {"ymd": r"yy\W?mm\W?dd", "dmy": r"(dd|tt|jj|gg)\W?mm", "mdy": r"mm\W?dd"}

MONTHS = [
    words_in(names)
    for names in (
        "january januar jänner janvier enero gennaio janeiro januari januarie styczeń stycznia tammikuuta ocak "
        "ianuarie leden ledna",
        "february februar février febrero febbraio fevereiro februari februarie luty lutego helmikuuta şubat "
        "únor února",
        "march märz maerz mrz mars marzo março maart mrt marts martie maret marzec marca maaliskuuta březen března",
        "april avril abril aprile aprilie kwiecień kwietnia huhtikuuta nisan duben dubna",
        "may mai mayo maggio maio mei maj maja toukokuuta mayis květen května",
        "june juni juin junio giugno junho iunie czerwiec czerwca kesäkuuta haziran červen června",
        "july juli juillet julio luglio julho iulie lipiec lipca heinäkuuta temmuz červenec července",
        "august août agosto augustus augusti agustus sierpień sierpnia elokuuta ağustos srpen srpna",
        "september septembre septiembre setiembre settembre setembro septembrie wrzesień września syyskuuta eylül září",
        "october oktober octobre octubre ottobre outubro octombrie październik października lokakuuta ekim říjen října",
        "november novembre noviembre novembro noiembrie marraskuuta listopad listopada listopadu kasim",
        "december dezember décembre diciembre dicembre dezembro desember decembrie grudzień grudnia joulukuuta "
        "aralik prosinec prosince",
    )
]
"""The names of each month, English first."""
WEEKDAYS = words_in(
    "monday tuesday wednesday weds thursday friday saturday sunday montag dienstag mittwoch donnerstag freitag samstag "
    "sonntag lundi mardi mercredi jeudi vendredi samedi dimanche lunes martes miércoles jueves viernes sábado domingo "
    "lunedì martedì mercoledì giovedì venerdì sabato domenica"
)
_SHORTEST_ABBREVIATION = 3


@lru_cache(maxsize=1024)
def month_of(word: str) -> int | None:
    """The month whose name a plain word is, or begins. "Settimana" only begins alike, and is none."""
    if len(word) < _SHORTEST_ABBREVIATION:
        return None
    found = [month for month, names in enumerate(MONTHS, 1) if any(name.startswith(word) for name in names)]
    # A whole name goes before one that it begins, as červen does červenec, and English before the others.
    likeliest = [month for month in found if word in MONTHS[month - 1] or MONTHS[month - 1][0].startswith(word)]
    return (likeliest or found)[0] if len(likeliest or found) == 1 else None


def number_in(cell: object) -> int | None:
    """The number in a cell such as 7, W07 or Week 7, or that of the month that it names."""
    words = words_in(str(cell))
    digits = re.fullmatch(r"(?:[^\W\d](?:[^\W\d]|[-. ])*)?(\d{1,9})(?:[^\W\d]|[. ])*", str(cell))
    if digits:
        return None if any(map(month_of, words)) and hints_in(words).unit is None else int(digits[1])
    return month_of(words[0]) if len(words) == 1 and str(cell).rstrip(".").isalpha() else None


class Hints(NamedTuple):
    """What some words say about a column of times.

    Attributes:
        units: The units that they name.
        named: The readings that they name outright, as "MMWR week" and "dd/mm/yyyy" do.
        customary: The readings that they usually go with, as "epi week" does with weeks from Sunday.
        subject: The words that are not about time, such as "diagnosis" in "year of diagnosis".
    """

    units: frozenset[str]
    named: frozenset[str]
    customary: frozenset[str]
    subject: frozenset[str]

    @property
    def only_time(self) -> bool:
        """Whether they speak of nothing but time, unlike "cases per week"."""
        return not self.subject

    @property
    def unit(self) -> str | None:
        """The finest unit, which is what "year_week" and "day of year" count."""
        return next((unit for unit in _FINEST_FIRST if unit in self.units), None)

    def with_calendar_of(self, cell: str) -> "Hints":
        """Adds what a cell such as "MMWR week 10 2020" says of the calendar. 2020-W10 is the notation of ISO 8601."""
        of_cell = hints_in([cell])
        notation = {"iso-weeks"} if re.match(r"\d{4}-?W\d", cell) else set()
        return self._replace(named=self.named | of_cell.named, customary=self.customary | of_cell.customary | notation)


def hints_in(texts: Iterable[str]) -> Hints:
    """The evidence in the names of some columns, and in any words of their cells."""
    text = " ".join(texts)
    words = [part for word in words_in(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)) for part in _parts(word)]
    orders = [order for order, pattern in _PATTERNS.items() if re.search(pattern, plain(text))]
    return Hints(
        units=frozenset(UNITS[word] for word in words if word in UNITS),
        named=frozenset([*orders[:1], *(_NAMED_CALENDARS[word] for word in words if word in _NAMED_CALENDARS)]),
        customary=frozenset(_CUSTOMARY_CALENDARS[word] for word in words if word in _CUSTOMARY_CALENDARS),
        subject=frozenset(words) - _VOCABULARY,
    )


def _parts(word: str) -> list[str]:
    """A compound such as "epiweek" or "Berichtswoche", taken apart."""
    if word in _VOCABULARY:
        return [word]
    if "".join(parts := _PART.findall(word)) == word:
        return parts
    ending = _ENDING.search(word)
    return [word[: ending.start()], ending[0]] if ending else [word]
