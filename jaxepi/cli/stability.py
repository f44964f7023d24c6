"""Estimate the almost-sure and mean-square exponents, and say whether the disease dies out or persists."""

import argparse

from jaxepi.cli import options, session


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    options.add_place(parser)
    options.valued(parser, "--invader J", "measure these compartments where all others have settled without them")
    parser.add_argument("--moments", action="store_true", help="also give the curve of p-th moment exponents")
    options.valued(parser, "--extinction LEVEL", "also give the chance and time of falling to this level", float)
    parser.add_argument("--no-noise", dest="noise", action="store_false", help="switch the noise off")
    options.add_individuals(parser)
    options.add_ensemble(parser)
    options.add_output(parser)


def run(given: argparse.Namespace) -> None:
    model = session.model_of(given)
    from jaxepi.api.stability import stability

    rest = options.picked(
        given, "at of invader moments extinction noise individuals scheme paths until dt float32 seed devices"
    )
    session.report(stability(model, **rest), given)
