"""List the catalog, or write out one model's equations, parameters and source."""

import argparse
import json
from pathlib import Path

from jaxepi.cli import options, session
from jaxepi.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", nargs="?", metavar="MODEL", help="a catalog name, a TOML file, or file.py:name")
    options.repeated(parser, "--set NAME=VALUE", "change a parameter or an initial value")
    forms = parser.add_mutually_exclusive_group()
    forms.add_argument("--json", action="store_true", help="print one JSON object")
    forms.add_argument("--latex", action="store_true", help="print the equations as LaTeX, for a paper")
    options.valued(parser, "--plot FILE", "draw the flows as .png, .svg or .pdf", Path)
    parser.add_argument("--seed", type=options.count, help=argparse.SUPPRESS)
    parser.set_defaults(fitted=None)


def run(given: argparse.Namespace) -> None:
    if given.model is not None:
        model = session.model_of(given)
        from jaxepi.api.describe import describe

        description = describe(model)
        session.report(description, given, description.to_latex() if given.latex else None)
        return
    if given.latex or given.plot:
        raise InputError(f"--{'latex' if given.latex else 'plot'} needs a model, as in: jaxepi models sir")
    from jaxepi.api.record import run_record
    from jaxepi.results.description import catalog_json, catalog_text

    print(json.dumps(catalog_json() | {"run": run_record("models", None)}) if given.json else catalog_text())
