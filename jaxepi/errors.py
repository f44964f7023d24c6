"""The two ways in which jaxepi fails, and the checks that input shares."""

import difflib
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from typing import Any


class InputError(ValueError):
    """The model, a file or a setting is wrong. The command exits with 2."""


class ComputationError(RuntimeError):
    """The input was valid, but no answer could be computed. The command exits with 1."""


class ResultWarning(UserWarning):
    """There is an answer, and something about it needs attention."""


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """An error for a name that does not exist, with the nearest one that does."""
    choices = list(known)
    folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    if nearest:
        hint = f"Did you mean {folded[nearest[0]]!r}?"
    elif choices:
        hint = f"Choose from: {', '.join(choices[:30])}{', ...' if len(choices) > 30 else '.'}"
    else:
        hint = "There are none."
    return InputError(f"unknown {kind} {name!r}. {hint}")


def choose(kind: str, name: Any, known: Iterable[str]) -> str:
    """`name`, if it is one of `known`."""
    choices = list(known)
    if name not in choices:
        raise unknown(kind, name, choices)
    return name


@contextmanager
def located(place: str) -> Iterator[None]:
    """Puts `place` before the message of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def finite(name: str, value: Any) -> float:
    """`value` as a float, if it is a finite number."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    is_real = isinstance(value, int | float | Fraction) and not isinstance(value, bool)
    if not (is_real and abs(value) <= sys.float_info.max):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def positive(name: str, value: Any) -> float:
    """`value` as a float, if it is a finite number above zero."""
    if finite(name, value) <= 0:
        raise InputError(f"{name} must be above zero, not {value!r}")
    return float(value)


def whole(name: str, value: Any, low: int = 1, high: int = 2**32 - 1) -> int:
    """`value` as an int, if it is a whole number from `low` to `high`."""
    if finite(name, value) != int(value) or not low <= value <= high:
        raise InputError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}")
    return int(value)
