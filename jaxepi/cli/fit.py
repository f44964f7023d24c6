"""Estimate parameters from a table of data, with intervals."""

import argparse
import math
from pathlib import Path

from jaxepi.cli import options, session, tables
from jaxepi.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    parser.add_argument("data", type=Path, metavar="DATA", help="a CSV, TSV or xlsx file")
    options.repeated(parser, "--observe COLUMN=EXPR", "what a column observes, such as I or new(FLOW)")
    options.valued(parser, "--by COLUMN", "in a long table, the column that names the group of each row")
    options.valued(parser, "--free a,b", "the parameters and initial values to estimate (default all; '' for none)")
    options.valued(parser, "--likelihood gaussian|poisson|negbin", "how the data scatter", default="gaussian")
    options.repeated(parser, "--bounds NAME=LOW:HIGH", "bounds on an estimate; an empty end is open")
    options.valued(parser, "--scale X", "fix the likelihood's sd or dispersion", float)
    parser.add_argument("--scale-each", action="store_true", help="give each column its own sd or dispersion")
    options.repeated(parser, "--derived NAME=EXPR", "one more quantity to give an interval for")
    options.valued(parser, "--starts N", "the number of starts (default 16)", options.count, default=16)
    options.valued(parser, "--particles N", "keep the model's noise, in a particle filter", options.count)
    options.add_individuals(parser)
    options.repeated(parser, "--prior NAME=normal(2,1)", "sample the posterior, with this prior")
    options.valued(parser, "--draws N", "samples of the posterior (default 4000)", options.count, default=4000)
    options.valued(parser, "--dt DT", "the step", float)
    tables.add_arguments(parser)
    options.add_output(parser)


def _bounds(name: str, text: str) -> list[float]:
    if text.count(":") != 1:
        raise InputError(f"write the bounds of {name} as LOW:HIGH, not {text!r}")
    ends = zip(text.split(":"), (-math.inf, math.inf), strict=True)
    about = f"each bound of {name}"
    return [far if end.strip("-+ ") in ("", "inf") else options.number(about, end) for end, far in ends]


def run(given: argparse.Namespace) -> None:
    observe, derived, priors = (
        options.assignments(f"--{flag}", getattr(given, flag), lambda _, text: text)
        for flag in ("observe", "derived", "prior")
    )
    bounds = options.assignments("--bounds", given.bounds, _bounds)
    model = session.model_of(given)
    from jaxepi.api.fit import fit

    table = tables.table_of(given)
    flags = "by free likelihood scale scale_each starts particles individuals scheme draws dt seed devices"
    rest = options.picked(given, flags)
    session.report(fit(model, table, observe=observe, derived=derived, priors=priors, bounds=bounds, **rest), given)
