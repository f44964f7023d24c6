"""Run a model over many Brownian paths, or solve it without noise."""

import argparse

from jaxepi.cli import options, session


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    options.add_ensemble(parser)
    parser.add_argument("--times", metavar="1,2.5", help="the saved times (default 101 of them, up to the horizon)")
    parser.add_argument("--scheme", help="euler, milstein, weak2, rk4, or the adaptive tsit5 and kvaerno5")
    parser.add_argument("--no-noise", dest="noise", action="store_false", help="switch the noise off")
    parser.add_argument("--rtol", type=float, default=1e-8, help="the tolerance of an adaptive solve (default 1e-8)")
    parser.add_argument(
        "--totals", default=(), metavar="FLOW,FLOW", help="also give what has passed through these flows"
    )
    parser.add_argument("--passage", metavar="CONDITION", help="also give when a condition such as 'I < 1' first holds")
    parser.add_argument("--keep", type=options.count, default=0, metavar="N", help="keep the first N paths whole")
    parser.add_argument("--float32", action="store_true", help="compute the state in single precision")
    parser.add_argument("--precise-noise", action="store_true", help="draw the noise in double precision")
    options.add_checkpoint(parser)
    options.add_output(parser)


def run(given: argparse.Namespace) -> None:
    times = None if given.times is None else [options.number("each time", part) for part in given.times.split(",")]
    model = session.model_of(given)
    from jaxepi.api.simulate import simulate

    names = "until paths dt scheme noise rtol totals passage keep float32 precise_noise seed devices checkpoint resume"
    session.report(simulate(model, times=times, **options.picked(given, names)), given)
