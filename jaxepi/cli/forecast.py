"""Forecast from a saved fit, and compare scenarios."""

import argparse

from jaxepi.cli import options, session
from jaxepi.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    options.valued(parser, "--ahead T", "how far beyond the last row of the data, in the model's unit of time", float)
    options.repeated(parser, "--scenario NAME:PARAMETER=EXPR,...", "other values from the last row on")
    options.valued(parser, "--paths N", "how many futures to simulate (default 4000)", options.count, default=4000)
    options.add_individuals(parser)
    options.add_output(parser)


def _outside_brackets(text: str) -> list[str]:
    """The parts between those commas that are in no bracket or quotes."""
    parts = [""]
    depth = 0
    quote = None
    for letter in text:
        if quote or letter in "\"'":
            quote = None if letter == quote else quote or letter
        else:
            depth += (letter in "([") - (letter in ")]")
        if letter == "," and not depth and not quote:
            parts.append("")
        else:
            parts[-1] += letter
    return parts


def _scenarios(given: list[str]) -> dict[str, dict[str, str]]:
    found = {}
    for text in given:
        name, colon, changes = (part.strip() for part in text.partition(":"))
        if not (name and colon) or "=" in name:
            raise InputError(f"--scenario takes NAME:PARAMETER=EXPR, as in 'closed:beta=0.5*beta', not {text!r}")
        if name in found:
            raise InputError(f"--scenario gives {name} twice. Put commas between the changes of one scenario")
        found[name] = options.assignments(f"--scenario {name}", _outside_brackets(changes), lambda _, value: value)
    return found


def run(given: argparse.Namespace) -> None:
    if given.ahead is None:
        raise InputError("say how far to forecast, as in --ahead 28")
    if given.set:
        raise InputError("--set would change the past that was fitted. For a change after the data, use --scenario")
    scenarios = _scenarios(given.scenario or [])
    model = session.model_of(given)
    from jaxepi.api.forecast import forecast

    rest = options.picked(given, "ahead fitted paths individuals scheme seed devices")
    session.report(forecast(model, scenarios=scenarios, **rest), given)
