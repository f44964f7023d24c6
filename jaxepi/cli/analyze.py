"""Find the equilibria, R0, characteristic roots, thresholds, periodic orbits and waves."""

import argparse

from jaxepi.cli import options, session


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    options.repeated(
        parser, "--threshold NAME=LOW:HIGH", "find where stability changes; --plot then draws the branches"
    )
    options.valued(parser, "--rtol RTOL", "the tolerance of a periodic orbit (default 1e-8)", float, default=1e-8)
    options.valued(parser, "--until T", "in space, follow the front this long on the model's own line", float)
    options.add_output(parser)


def _range(name: str, text: str) -> list[float]:
    return options.numbers(name, text, "LOW:HIGH")


def run(given: argparse.Namespace) -> None:
    threshold = options.assignments("--threshold", given.threshold, _range)
    model = session.model_of(given)
    from jaxepi.api.analyze import analyze

    session.report(analyze(model, threshold=threshold, rtol=given.rtol, until=given.until), given)
