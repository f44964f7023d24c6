"""Run a model over many Brownian paths, or solve it without noise."""

import argparse

from jaxepi.cli import options, session


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    options.add_ensemble(parser)
    options.valued(parser, "--times 1,2.5", "the saved times (default 101 of them, up to the horizon)")
    options.valued(parser, "--scheme SCHEME", "euler, milstein, weak2, rk4, tsit5, kvaerno5; or exact, leap")
    options.add_individuals(parser, own_scheme=False)
    parser.add_argument("--no-noise", dest="noise", action="store_false", help="switch the noise off")
    options.valued(parser, "--rtol RTOL", "the tolerance of an adaptive solve (default 1e-8)", float, default=1e-8)
    options.valued(parser, "--totals FLOW,FLOW", "also give what has passed through these flows", default=())
    options.valued(parser, "--passage CONDITION", "also give when a condition such as 'I < 1' first holds")
    options.repeated(parser, "--show NAME=EXPR", "one more series: a definition, new(FLOW), rt, or any expression")
    options.add_outcome(parser)
    options.valued(parser, "--keep N", "keep the first N paths whole", options.count, default=0)
    parser.add_argument("--precise-noise", action="store_true", help="draw the noise in double precision")
    options.add_checkpoint(parser)
    options.add_output(parser)


def run(given: argparse.Namespace) -> None:
    times = None if given.times is None else [options.number("each time", part) for part in given.times.split(",")]
    model = session.model_of(given)
    from jaxepi.api.simulate import simulate

    names = "until paths dt scheme noise rtol totals passage keep float32 precise_noise seed devices checkpoint resume"
    session.report(simulate(model, times=times, **options.picked(given, f"{names} individuals show outcome")), given)
