"""List the catalog, or show one model's equations, parameters and source."""

import argparse
import json

from jaxepi.cli import options, session


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", nargs="?", metavar="MODEL", help="a catalog name, a TOML file, or file.py:name")
    options.repeated(parser, "--set NAME=VALUE", "change a parameter or an initial value")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--seed", type=options.count, help=argparse.SUPPRESS)
    parser.set_defaults(fitted=None)


def run(given: argparse.Namespace) -> None:
    from jaxepi.api.record import run_record
    from jaxepi.results import description

    found = description.of_catalog() if given.model is None else description.of_model(session.model_of(given))
    print(json.dumps(found | {"run": run_record("models", None)}) if given.json else description.as_text(found))
