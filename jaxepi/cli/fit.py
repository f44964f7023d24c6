"""Estimate parameters from a table of data, with intervals."""

import argparse
import math
from pathlib import Path

from jaxepi.cli import options, session
from jaxepi.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    parser.add_argument("data", type=Path, metavar="DATA", help="a CSV, TSV or xlsx file")
    parser.add_argument(
        "--observe",
        action="append",
        metavar="COLUMN=EXPR",
        help="what a column observes, such as I or new(FLOW); repeatable",
    )
    parser.add_argument(
        "--free", metavar="a,b", help="the parameters and initial values to estimate (default all parameters)"
    )
    parser.add_argument(
        "--likelihood", default="gaussian", metavar="gaussian|poisson|negbin", help="how the data scatter"
    )
    parser.add_argument(
        "--bounds", action="append", metavar="NAME=LOW:HIGH", help="bounds on an estimate; an empty end is open"
    )
    parser.add_argument("--scale-each", action="store_true", help="give each column its own sd or dispersion")
    parser.add_argument(
        "--derived", action="append", metavar="NAME=EXPR", help="one more quantity to give an interval for"
    )
    parser.add_argument(
        "--starts", type=options.count, default=16, metavar="N", help="the number of starts (default 16)"
    )
    parser.add_argument(
        "--particles", type=options.count, metavar="N", help="keep the model's noise, in a particle filter"
    )
    parser.add_argument(
        "--prior", action="append", metavar="NAME=normal(2,1)", help="sample the posterior, with this prior; repeatable"
    )
    parser.add_argument(
        "--draws", type=options.count, default=4000, metavar="N", help="samples of the posterior (default 4000)"
    )
    parser.add_argument("--dt", type=float, help="the step")
    table = parser.add_argument_group("reading the table")
    table.add_argument("--time", metavar="COLUMN", help="the column of dates or times, or YEAR,WEEK")
    table.add_argument("--start", metavar="DATE", help="the date of t = 0 (default the first row)")
    table.add_argument("--where", action="append", metavar="COLUMN=VALUE", help="keep only these rows; repeatable")
    table.add_argument("--dates", metavar="dmy|mdy|ymd", help="the order in dates that do not show it")
    table.add_argument("--decimal", metavar=".|,", help="the decimal mark of numbers that do not show it")
    table.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    options.add_output(parser)


def _bounds(name: str, text: str) -> list[float]:
    if text.count(":") != 1:
        raise InputError(f"write the bounds of {name} as LOW:HIGH, not {text!r}")
    ends = zip(text.split(":"), (-math.inf, math.inf), strict=True)
    return [
        far if end.strip("-+ ") in ("", "inf") else options.number(f"each bound of {name}", end) for end, far in ends
    ]


def run(given: argparse.Namespace) -> None:
    texts = {
        flag: options.assignments(f"--{flag}", getattr(given, flag), lambda _, text: text)
        for flag in ("observe", "derived", "where", "prior")
    }
    bounds = options.assignments("--bounds", given.bounds, _bounds)
    model = session.model_of(given)
    from jaxepi.api.fit import fit
    from jaxepi.files.table import Table

    table = Table(given.data, where=texts["where"], **options.picked(given, "time start dates decimal sheet"))
    rest = options.picked(given, "free likelihood scale_each starts particles draws dt seed devices")
    session.report(
        fit(
            model,
            table,
            observe=texts["observe"],
            derived=texts["derived"],
            priors=texts["prior"],
            bounds=bounds,
            **rest,
        ),
        given,
    )
