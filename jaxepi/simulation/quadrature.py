"""Gives the memories of distributed delays as many states as a run needs, and measures the error that remains."""

from dataclasses import replace

import numpy as np

from jaxepi.engine.loops.adaptive import SOLVERS
from jaxepi.engine.values import Sets
from jaxepi.model.model import Model, equations_of, finer
from jaxepi.simulation.accuracy import RELATIVE
from jaxepi.simulation.outcomes import reached_by
from jaxepi.simulation.request import Outcome, Request
from jaxepi.simulation.run import run_simulation
from jaxepi.theory.local import local_of

_BESIDE_RTOL = 1000
"""An adaptive solve is refined until two orders differ by this many times its tolerance. The finer is then kept."""
_CHANGES = 2
"""The error is at most this many times the change to twice the states, even if it falls only like 1 / states."""
_SMALLEST = 1e-6
"""A compartment that stays below this share of the largest is judged at that size."""
_TIMES_FOR_A_PEAK = 64
"""Where a peak is wanted, two orders are compared at this many more times."""


def run_resolved(model: Model, request: Request) -> tuple[Model, Outcome, dict[str, float] | None]:
    """The model at the order that was chosen, its run, and for each compartment a bound on what the order does.

    The order is measured without noise. A step that the user gave may be too long for a higher one, and keeps it.
    """
    if finer(model) is None:
        return model, _run(model, request), None
    adaptive = not request.noise and request.dt is None and request.dtype == "float64"
    adaptive &= request.scheme in (None, *SOLVERS) and not equations_of(model).declared.axis.diffuses
    # A peak may lie anywhere, and a few saved times may all miss what the order does to it.
    searched = request.watch is not None and bool(request.watch.signals)
    times = np.union1d(request.times, np.linspace(0, request.times[-1], _TIMES_FOR_A_PEAK * searched))
    quiet = request if adaptive else Request(times, noise=False, devices=request.devices, explain=False)
    aim = min(_BESIDE_RTOL * request.rtol, RELATIVE) if adaptive else RELATIVE / _CHANGES
    outcome = _run(model, quiet)
    while (better := finer(model)) is not None:
        coarse = _series(model, outcome)
        peaks = reached_by(outcome.summary).peaks.value
        outcome = _run(better, quiet)
        errors = np.nanmax(np.abs(_series(model, outcome) - coarse), axis=1, initial=0)
        sizes = np.nanmax(np.abs(coarse), axis=1, initial=0)
        share = (errors / np.maximum(sizes, _SMALLEST * sizes.max() or 1)).max()
        moved = np.abs(reached_by(outcome.summary).peaks.value - peaks)
        share = np.nanmax(moved / np.maximum(np.abs(peaks), _SMALLEST * sizes.max() or 1), initial=share)
        if not adaptive and (share <= aim or request.dt):
            errors *= _CHANGES
            break
        model = better
        if share <= aim:
            break
    outcome = outcome if adaptive else _run(model, request)
    if share > RELATIVE:
        warning = f"The distributed delays are followed only to {share:.1%} of a compartment's largest value. "
        warning += (
            "Leave out --dt."
            if request.dt
            else "One is very narrow or very wide, or its signal jumps. A table is exact."
        )
        outcome = replace(outcome, warnings=(*outcome.warnings, warning))
    bounds = dict(zip(model.compartments, map(float, errors), strict=True))
    return model, _with_dips_explained(model, outcome, bounds), bounds


def _run(model: Model, request: Request) -> Outcome:
    return run_simulation(local_of(equations_of(model)), Sets.of(model.values), request)


def _series(model: Model, outcome: Outcome) -> np.ndarray:
    """(compartments, times) Over an axis, their totals."""
    size = len(model.compartments)
    means = outcome.summary.mean
    return np.array((means[len(means) // 2 :] if equations_of(model).declared.axis.shape else means)[:size])


def _with_dips_explained(model: Model, outcome: Outcome, bounds: dict[str, float]) -> Outcome:
    """A compartment that is no further below zero than its error may be above zero in the model itself."""
    negativity = dict(outcome.negativity)
    for name, kept in zip(model.compartments, outcome.summary.kept, strict=False):
        blames_the_model = name in negativity and negativity[name].cause in ("flow", "other")
        if blames_the_model and np.nanmin(kept) >= -_CHANGES * bounds[name]:
            negativity[name] = negativity[name]._replace(cause="quadrature", culprit=None)
    return replace(outcome, negativity=negativity)
