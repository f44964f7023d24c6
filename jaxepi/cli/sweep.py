"""Map R0 and the exponents, or any outcome, over parameter sets, or rank the parameters."""

import argparse
from pathlib import Path

from jaxepi.cli import options, session
from jaxepi.errors import whole

_MOST_VALUES = 1_000_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    options.repeated(
        parser, "--vary NAME=LOW:HIGH:COUNT", "an axis of the grid, or with --sensitivity a range LOW:HIGH"
    )
    options.valued(parser, "--table FILE", "in place of a grid, a table with one set a row", Path)
    parser.add_argument("--fast", action="store_true", help="aim at verdicts only, and spend paths where they are open")
    options.add_outcome(parser)
    parser.add_argument("--sensitivity", action="store_true", help="give Sobol indices and partial rank correlations")
    options.valued(
        parser, "--samples N", "their base sample, a power of two (default 1024; with noise 256)", options.count
    )
    parser.add_argument("--no-noise", dest="noise", action="store_false", help="for outcomes, switch the noise off")
    options.add_place(parser)
    options.add_individuals(parser)
    options.add_ensemble(parser)
    options.add_checkpoint(parser)
    options.add_output(parser)


def _axis(name: str, text: str) -> list[float]:
    low, high, given = options.numbers(name, text, "LOW:HIGH:COUNT")
    count = whole(f"the count of {name}", given, 1, _MOST_VALUES)
    return [float(f"{low + (high - low) * index / max(1, count - 1):.15g}") for index in range(count)]


def _range(name: str, text: str) -> list[float]:
    return options.numbers(name, text, "LOW:HIGH")


def run(given: argparse.Namespace) -> None:
    vary = options.assignments("--vary", given.vary, _range if given.sensitivity else _axis)
    model = session.model_of(given)
    from jaxepi.api.sweep import sweep

    rest = options.picked(
        given, "table at of fast individuals scheme paths until dt float32 seed devices checkpoint resume"
    )
    session.report(sweep(model, vary, **rest, **options.picked(given, "outcome sensitivity samples noise")), given)
