"""The flags that several commands share, and how their text is read."""

import argparse
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

from jaxepi.errors import InputError, finite

T = TypeVar("T")
Flags = argparse._ActionsContainer
"""A parser, or one group of its flags."""


def number(name: str, text: str) -> float:
    """A finite number from the command line."""
    try:
        value = float(text.replace("−", "-"))
    except ValueError:
        raise InputError(f"{name} must be a number, not {text!r}") from None
    return finite(name, value)


def count(text: str) -> int:
    """A whole number, which may be written as 1e6."""
    try:
        if text.strip().lstrip("+-").isdigit() or float(text).is_integer():
            return int(text) if text.strip().isdigit() else int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")


def numbers(name: str, text: str, form: str) -> list[float]:
    """Numbers between colons, as many as in `form`."""
    if text.count(":") != form.count(":"):
        raise InputError(f"write the range of {name} as {form}, not {text!r}")
    return [number(f"each part of the range of {name}", part) for part in text.split(":")]


def assignments(flag: str, given: Iterable[str] | None, read: Callable[[str, str], T]) -> dict[str, T]:
    """The NAME=TEXT pairs of a repeated flag."""
    found = {}
    for pair in given or ():
        name, sign, text = (part.strip() for part in pair.partition("="))
        if not sign or not name:
            raise InputError(f"{flag} takes NAME=..., not {pair!r}")
        if name in found and flag != "--set":
            raise InputError(f"{flag} gives {name} twice")
        found[name] = read(name, text)
    return found


def valued(parser: Flags, usage: str, about: str, read: Callable[[str], object] = str, default: object = None) -> None:
    """Adds a flag that takes a value. `usage` is as the help shows it: "--paths N"."""
    flag, value = usage.split()
    parser.add_argument(flag, metavar=value, help=about, type=read, default=default)


def repeated(parser: Flags, usage: str, about: str) -> None:
    """Adds a flag that may be given many times."""
    flag, value = usage.split()
    parser.add_argument(flag, metavar=value, help=f"{about}; repeatable", action="append")


def add_model(parser: argparse.ArgumentParser) -> None:
    """MODEL, and the ways to change its values."""
    parser.add_argument("model", metavar="MODEL", help="a catalog name, a TOML file, or file.py:name")
    repeated(parser, "--set NAME=VALUE", "change a parameter or an initial value")
    valued(parser, "--fitted FILE", "take the values from a saved fit, before any --set", Path)


def add_output(parser: argparse.ArgumentParser) -> None:
    """Where the result goes, the seed and the devices."""
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    valued(parser, "--out FILE", "save the result as .nc, or its table as .csv", Path)
    valued(parser, "--plot FILE", "draw it as .png, .svg or .pdf", Path)
    valued(parser, "--seed SEED", "the seed (default 0)", count, default=0)
    valued(parser, "--devices N", "how many devices to use (default all)", count)


def add_ensemble(parser: argparse.ArgumentParser) -> None:
    """The size of an ensemble, and the processes that share it."""
    valued(parser, "--paths N", "the number of paths", count)
    valued(parser, "--until T", "the horizon", float)
    valued(parser, "--dt DT", "the step", float)
    parser.add_argument("--float32", action="store_true", help="run the paths in single precision")
    group = parser.add_argument_group("many machines")
    valued(group, "--coordinator HOST:PORT", "the one address on which process 0 listens")
    valued(group, "--processes N", "how many processes share the run", count)
    valued(group, "--process I", "which of them this is, from 0", count)


def add_individuals(parser: argparse.ArgumentParser, own_scheme: bool = True) -> None:
    """Whole individuals, and unless the command has that flag already, their scheme."""
    parser.add_argument("--individuals", action="store_true", help="count whole people, with each flow as an event")
    if own_scheme:
        valued(parser, "--scheme exact|leap", "how individuals are run (default by the expected number of events)")


def add_outcome(parser: argparse.ArgumentParser) -> None:
    """Numbers that sum up a whole path."""
    about = "a number for each path, from highest, lowest, final, time_of_highest, total(FLOW) and r0"
    repeated(parser, "--outcome NAME=EXPR", about)


def add_checkpoint(parser: argparse.ArgumentParser) -> None:
    """Stopping and going on."""
    valued(parser, "--checkpoint FILE", "keep the work done so far in this file", Path)
    parser.add_argument("--resume", action="store_true", help="go on from the checkpoint")


def add_place(parser: argparse.ArgumentParser) -> None:
    """Where stability is judged, and of what."""
    valued(parser, "--at disease-free|endemic|trajectory", "the solution to judge", default="disease-free")
    valued(parser, "--of I,Q", "the compartments to measure")


def picked(options: argparse.Namespace, names: str) -> dict[str, Any]:
    """The options that go to the call unchanged."""
    return {name: getattr(options, name) for name in names.split()}
