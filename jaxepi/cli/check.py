"""Search for counterexamples to claims: those in a file, or those of the five papers."""

import argparse
from pathlib import Path

from jaxepi.cli import options, session


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "claims", nargs="?", metavar="CLAIMS", help="a claim file, or the name of one in the catalog (default all)"
    )
    parser.add_argument("--only", action="append", metavar="ID", help="check only this claim; repeatable")
    parser.add_argument("--samples", type=options.count, metavar="N", help="how many points to sample for each claim")
    parser.add_argument("--set", action="append", metavar="NAME=VALUE", help="hold a value fixed; repeatable")
    parser.add_argument("--html", type=Path, metavar="FILE", help="write a report with a plot of each counterexample")
    options.add_output(parser)


def run(given: argparse.Namespace) -> None:
    values = options.assignments("--set", given.set, options.number)
    session.prepare(given)
    from jaxepi.api.check import check

    only = given.only[0] if given.only and len(given.only) == 1 else given.only
    report = check(given.claims, only=only, values=values, **options.picked(given, "samples seed devices"))
    session.report(report, given)
    if given.html:
        report.save_html(given.html)
