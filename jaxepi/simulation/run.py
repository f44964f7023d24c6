"""Picks the way to simulate, and words what happened."""

from dataclasses import replace

import numpy as np

from jaxepi.engine.adaptive import SOLVERS
from jaxepi.errors import InputError
from jaxepi.model.sets import Sets
from jaxepi.simulation.fixed import run_fixed
from jaxepi.simulation.negativity import sentence
from jaxepi.simulation.request import Outcome, Request
from jaxepi.simulation.solved import run_adaptive
from jaxepi.theory.local import Local


def run_simulation(local: Local, sets: Sets, request: Request) -> Outcome:
    """Simulates one set of values, with warnings about paths that went negative or failed."""
    noisy = request.noise and bool(local.equations.noisy)
    fixed = noisy or request.dt is not None or local.declared.axis.diffuses or request.dtype != "float64"
    if fixed and request.scheme in SOLVERS:
        raise InputError(f"{request.scheme} is adaptive. It goes with no noise, no dt, no diffusion and float64")
    request = request if noisy else replace(request, noise=False, paths=1, keep=1, store=None)
    adaptive = not fixed and request.scheme in (None, *SOLVERS)
    outcome = (run_adaptive if adaptive else run_fixed)(local, sets, request)

    shares, times, warnings = outcome.negative.mean(axis=1), request.times, list(outcome.warnings)
    for name, share in zip(local.declared.names, shares, strict=True):
        warnings += [sentence(name, share, request.paths, outcome.negativity.get(name))] if share else []
    if not adaptive and (failed := np.count_nonzero(outcome.summary.survived < len(times))):
        warnings.append(
            f"{failed:,} of {request.paths:,} paths blew up or became undefined, the first by t = "
            f"{times[outcome.summary.survived.min()]:.6g}. From then on the summaries describe the others."
        )
    return replace(outcome, warnings=tuple(warnings))
