"""Picks the way to simulate, and words what happened."""

from dataclasses import replace

import numpy as np

from jaxepi.engine.planner.steps import solver_for
from jaxepi.engine.values import Sets
from jaxepi.simulation.fixed import run_fixed
from jaxepi.simulation.individuals import run_individuals
from jaxepi.simulation.negativity import sentence
from jaxepi.simulation.request import Outcome, Request
from jaxepi.simulation.solved import run_adaptive
from jaxepi.theory.local import Local

_FEW = 20
"""Below this many individuals, a diffusion is a poor model of their number."""
_SOME = 0.025
"""That earns a warning once this share of the paths is so low at some saved time."""


def run_simulation(local: Local, sets: Sets, request: Request) -> Outcome:
    """Simulates one set of values."""
    if request.individuals:
        return run_individuals(local, sets, request)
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
    if request.noise and not request.individuals and (few := _few_cases(local, outcome)):
        warnings.append(
            f"On some paths {few} falls below {_FEW}, where demographic noise is a poor model of whole people: it "
            "misjudges the chance of extinction and the size of an outbreak. --individuals counts them."
        )
    return tuple(warnings)


def _few_cases(local: Local, outcome: Outcome) -> str | None:
    """The infected, or else a compartment, whose count becomes small under demographic noise."""
    declared = local.declared
    noisy = {
        end for flow in declared.flows.values() if flow.noise == "demographic" for end in (flow.source, flow.target)
    }
    if not noisy:
        return None
    kept = outcome.summary.kept
    totals = dict(zip(declared.names, kept[len(kept) // 2 :] if declared.axis.shape else kept, strict=False))
    watched = [declared.infected] if declared.infected else [(name,) for name in declared.names]
    for names in (group for group in watched if noisy.intersection(group)):
        # A compartment that starts empty and then fills is no cause for concern.
        counts = np.sum([totals[name] for name in names], axis=0)[0 if declared.infected else 1 :]
        if (counts < _FEW).mean(axis=1).max(initial=0) > _SOME:
            return " + ".join(names)
    return None
