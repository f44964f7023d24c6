"""Picks the way to simulate, and words what happened."""

from dataclasses import replace

import numpy as np

from jaxepi.engine.planner.steps import solver_for
from jaxepi.engine.values import Sets
from jaxepi.simulation.fixed import run_fixed
from jaxepi.simulation.negativity import sentence
from jaxepi.simulation.request import Outcome, Request
from jaxepi.simulation.solved import run_adaptive
from jaxepi.theory.local import Local


def run_simulation(local: Local, sets: Sets, request: Request) -> Outcome:
    """Simulates one set of values."""
    system = local.equations.stepped.system(noise=request.noise)
    solver = solver_for(system, request.scheme, fixed=request.dt is not None or request.dtype != "float64")
    request = request if system.random else replace(request, noise=False, paths=1, keep=1, store=None)
    return run_fixed(local, sets, request) if solver is None else run_adaptive(local, sets, request, solver)


def warnings_of(local: Local, request: Request, outcome: Outcome) -> tuple[str, ...]:
    """The run's own, and those about paths that went negative or failed."""
    shares = outcome.negative.mean(axis=1)
    times = request.times
    warnings = list(outcome.warnings)
    for name, share in zip(local.declared.names, shares, strict=True):
        warnings += [sentence(name, share, request.paths, outcome.negativity.get(name))] if share else []
    if "dt" in outcome.settings and (failed := np.count_nonzero(outcome.summary.survived < len(times))):
        warnings.append(
            f"{failed:,} of {request.paths:,} paths blew up or became undefined, the first by t = "
            f"{times[outcome.summary.survived.min()]:.6g}. From then on the summaries describe the others."
        )
    return tuple(warnings)
