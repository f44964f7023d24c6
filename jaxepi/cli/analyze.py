"""Find the equilibria, R0, characteristic roots, thresholds, periodic orbits and waves."""

import argparse

from jaxepi.cli import options, session


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    parser.add_argument(
        "--threshold", action="append", metavar="NAME=LOW:HIGH", help="find where stability changes; repeatable"
    )
    parser.add_argument("--rtol", type=float, default=1e-8, help="the tolerance of a periodic orbit (default 1e-8)")
    parser.add_argument(
        "--until", type=float, metavar="T", help="in space, follow the front this long on the model's own line"
    )
    options.add_output(parser)


def run(given: argparse.Namespace) -> None:
    threshold = options.assignments(
        "--threshold", given.threshold, lambda name, text: options.numbers(name, text, "LOW:HIGH")
    )
    model = session.model_of(given)
    from jaxepi.api.analyze import analyze

    session.report(analyze(model, threshold=threshold, rtol=given.rtol, until=given.until), given)
