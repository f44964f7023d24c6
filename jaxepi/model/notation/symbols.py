"""A user's names and words in LaTeX's mathematics. No character of theirs is ever read as a command."""

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

_SMALL_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi "
    "omega"
)
_CAPITAL_GREEK = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
"""The other capitals look like Latin letters, and have no commands."""
_GREEK = {name: f"\\{name}" for name in f"{_SMALL_GREEK} {_CAPITAL_GREEK} varepsilon vartheta varphi varrho".split()}


def _letter(name: str) -> str:
    case = "SMALL" if name.islower() else "CAPITAL"
    return unicodedata.lookup(f"GREEK {case} LETTER {name.upper().replace('LAMBDA', 'LAMDA')}")


_CHARACTERS = {_letter(name): f"\\{name}" for name in f"{_SMALL_GREEK} {_CAPITAL_GREEK}".split()}
_CHARACTERS |= {"\N{MICRO SIGN}": r"\mu", "\N{GREEK PHI SYMBOL}": r"\phi", "\N{GREEK SMALL LETTER PHI}": r"\varphi"}
_CHARACTERS |= {"\N{GREEK LUNATE EPSILON SYMBOL}": r"\epsilon", "\N{GREEK SMALL LETTER EPSILON}": r"\varepsilon"}
_SPECIAL = {character: f"\\{character}" for character in "%$#_{}&"}
_SPECIAL |= {
    "\\": r"\backslash",
    "~": r"\sim",
    "^": r"\wedge",
    "<": "<",
    ">": ">",
    "|": "|",
    "≤": r"\leq",
    "≥": r"\geq",
}
_STEM_AND_SUBSCRIPTS = re.compile(r"([^\W\d_]+)([0-9]*)((?:_[^\W_]+)*)")


class Symbol(NamedTuple):
    """A letter or a word, and its subscripts."""

    stem: str
    subscripts: tuple[str, ...] = ()

    def written(self, *more: str) -> str:
        """The symbol, with any further subscripts after its own."""
        subscripts = ",".join([*self.subscripts, *more])
        return f"{self.stem}_{{{subscripts}}}" if subscripts else self.stem


def symbols_of(names: Collection[str]) -> dict[str, Symbol]:
    """beta1 and beta_1 both become β₁. Where two names would look alike, each is spelt as it was typed."""
    symbols = {name: _symbol(name) for name in names}
    uses = Counter(symbols.values())
    return {
        name: symbol if uses[symbol] == 1 or len(name) == 1 else Symbol(words(name)) for name, symbol in symbols.items()
    }


def words(text: str) -> str:
    """Any text, upright."""
    commands = _CHARACTERS | _SPECIAL
    pieces = []
    for is_special, run in itertools.groupby(" ".join(text.split()), commands.__contains__):
        if is_special:
            pieces += [f"{{{commands[character]}}}" for character in run]
        else:
            pieces.append(rf"\text{{{''.join(character if character.isprintable() else '?' for character in run)}}}")
    return "".join(pieces) or r"\,"


def _symbol(name: str) -> Symbol:
    match = _STEM_AND_SUBSCRIPTS.fullmatch(name)
    if match is None:
        return Symbol(f"{{{words(name)}}}")
    stem, digits, rest = match.groups()
    return Symbol(_word(stem), tuple(map(_word, filter(None, [digits, *rest.split("_")]))))


def _word(text: str) -> str:
    if text in _GREEK or text in _CHARACTERS:
        return (_GREEK | _CHARACTERS)[text]
    if not text.isascii():
        return f"{{{words(text)}}}"
    return text if len(text) == 1 or text.isdigit() else rf"\mathrm{{{text}}}"
