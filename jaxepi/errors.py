"""The two ways in which jaxepi fails, and the checks that input shares."""

import difflib
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from typing import Any, cast

_SIMILAR = 0.5
"""A name is suggested if this share of its letters matches. difflib's own 0.6 misses slips in short names."""
_MOST_LISTED = 30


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
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=_SIMILAR)
    if nearest:
        hint = f"Did you mean {folded[nearest[0]]!r}?"
        hint += f" The choices are {' and '.join(choices)}." if len(choices) == 2 else ""
    elif choices:
        hint = f"Choose from: {', '.join(choices[:_MOST_LISTED])}{', ...' if len(choices) > _MOST_LISTED else '.'}"
    else:
        hint = "There are none."
    return InputError(f"unknown {kind} {name!r}. {hint}")


def choose(kind: str, name: object, known: Iterable[str]) -> str:
    """`name`, if it is one of `known`."""
    choices = list(known)
    if name not in choices:
        raise unknown(kind, name, choices)
    return cast(str, name)


@contextmanager
def located(place: str) -> Iterator[None]:
    """Puts `place` before the message of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


@contextmanager
def numerical(what: str) -> Iterator[None]:
    """Turns the failure of a numerical library into a ComputationError about `what`. It is also a decorator."""
    try:
        yield
    except (InputError, ComputationError, NotImplementedError, RecursionError):
        raise
    except (ArithmeticError, ValueError, RuntimeError) as error:
        if is_out_of_memory(error):
            raise
        raise ComputationError(f"{what} could not be computed: {first_line(error)}") from error


def is_out_of_memory(error: BaseException) -> bool:
    """Whether Python or a device ran out of memory."""
    return isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)


def first_line(error: BaseException) -> str:
    """What an error of any kind says, in one line."""
    line = str(error).partition("\n")[0]
    return f"{type(error).__name__}: {line}"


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
