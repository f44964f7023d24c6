"""Holds a fit against memories of twice the order, and fits again with those if they move the likelihood."""

from dataclasses import replace

import numpy as np

from jaxepi.fitting.estimate import EXACT, Estimate, estimate
from jaxepi.fitting.slope import slope_at
from jaxepi.model.model import Model, equations_of, finer

_HARMLESS = 0.05
"""A change of the log-likelihood by less than this moves an interval's end by about a fortieth of its width."""


def with_resolved_delays(model: Model, found: Estimate, seed: int, may_refine: bool) -> tuple[Estimate, float | None]:
    """The estimate, and how far twice the states last moved the log-likelihood without noise."""
    error = None
    while (better := finer(model)) is not None:
        problem = found.problem
        # The finer memory may be twice as fast.
        finer_problem = replace(
            problem,
            observations=problem.observations.of(equations_of(better)),
            unknowns=replace(problem.unknowns, start=found.u),
            dt=problem.dt / 2,
        )
        coarse, fine = (slope_at(either, found.u[None]) for either in (problem, finer_problem))
        error = float(abs(fine.value[0] - coarse.value[0]))
        exact = np.abs(fine.predicted - coarse.predicted).max() <= EXACT * np.abs(fine.predicted).max()
        if error <= _HARMLESS or exact:
            return found, error
        if not may_refine:
            break
        model = better
        found = estimate(finer_problem, 1, seed, may_refine=True)
    if error is None:
        return found, None
    warning = f"The quadrature of the distributed delays may move the log-likelihood by {error:.2g}."
    return replace(found, warnings=(*found.warnings, warning)), error
