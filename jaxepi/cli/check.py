"""Search for counterexamples to claims: those in a file, or those of the five papers."""

import argparse
from pathlib import Path

from jaxepi.cli import options, session


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "claims",
        nargs="?",
        metavar="CLAIMS",
        help="a claim file, one of the catalog, or classics (default the five papers)",
    )
    options.repeated(parser, "--only ID", "check only this claim")
    options.valued(parser, "--samples N", "how many points to sample for each claim", options.count)
    options.repeated(parser, "--set NAME=VALUE", "hold a value fixed")
    options.valued(parser, "--html FILE", "write a report with a plot of each counterexample", Path)
    options.add_output(parser)


def run(given: argparse.Namespace) -> None:
    values = options.assignments("--set", given.set, options.number)
    session.prepare(given)
    from jaxepi.api.check import check

    only = given.only[0] if given.only and len(given.only) == 1 else given.only
    report = check(given.claims, only=only, values=values, **options.picked(given, "samples seed devices"))
    session.report(report, given)
