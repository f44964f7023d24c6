"""The flags that several commands share, and how their text is read."""

import argparse
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

from jaxepi.errors import InputError, finite

T = TypeVar("T")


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


def add_model(parser: argparse.ArgumentParser) -> None:
    """MODEL, and the ways to change its values."""
    parser.add_argument("model", metavar="MODEL", help="a catalog name, a TOML file, or file.py:name")
    parser.add_argument(
        "--set", action="append", metavar="NAME=VALUE", help="change a parameter or an initial value; repeatable"
    )
    parser.add_argument(
        "--fitted", type=Path, metavar="FILE", help="take the values from a saved fit, before any --set"
    )


def add_output(parser: argparse.ArgumentParser, plot: bool = True) -> None:
    """Where the result goes, the seed and the devices."""
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--out", type=Path, metavar="FILE", help="save the result as .nc, or its table as .csv")
    if plot:
        parser.add_argument("--plot", type=Path, metavar="FILE", help="draw it as .png, .svg or .pdf")
    parser.add_argument("--seed", type=count, default=0, help="the seed (default 0)")
    parser.add_argument("--devices", type=count, metavar="N", help="how many devices to use (default all)")


def add_ensemble(parser: argparse.ArgumentParser) -> None:
    """The size of an ensemble, and the processes that share it."""
    parser.add_argument("--paths", type=count, metavar="N", help="the number of paths")
    parser.add_argument("--until", type=float, metavar="T", help="the horizon")
    parser.add_argument("--dt", type=float, help="the step")
    group = parser.add_argument_group("many machines")
    group.add_argument("--coordinator", metavar="HOST:PORT", help="the one address on which process 0 listens")
    group.add_argument("--processes", type=count, metavar="N", help="how many processes share the run")
    group.add_argument("--process", type=count, metavar="I", help="which of them this is, from 0")


def add_checkpoint(parser: argparse.ArgumentParser) -> None:
    """Stopping and going on."""
    parser.add_argument("--checkpoint", type=Path, metavar="FILE", help="keep the work done so far in this file")
    parser.add_argument("--resume", action="store_true", help="go on from the checkpoint")


def add_place(parser: argparse.ArgumentParser) -> None:
    """Where stability is judged, and of what."""
    parser.add_argument(
        "--at", default="disease-free", metavar="disease-free|endemic|trajectory", help="the solution to judge"
    )
    parser.add_argument("--of", metavar="I,Q", help="the compartments to measure")


def picked(options: argparse.Namespace, names: str) -> dict[str, Any]:
    """The options that go to the call unchanged."""
    return {name: getattr(options, name) for name in names.split()}
