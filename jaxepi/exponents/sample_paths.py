"""Runs the few paths of the full model that the figure of `stability` shows. No verdict rests on them."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxepi import runtime
from jaxepi.engine.arrays import by_path
from jaxepi.engine.planner.steps import MOST_SURVEY_STEPS
from jaxepi.errors import ComputationError, InputError
from jaxepi.exponents.assessment import ALMOST_SURE, Assessment
from jaxepi.exponents.base import TRAJECTORY, Base
from jaxepi.exponents.exponent import INCONCLUSIVE, Exponent
from jaxepi.simulation.fixed import run_fixed
from jaxepi.simulation.request import Request
from jaxepi.theory.conservation import conserved
from jaxepi.theory.equilibria import DISEASE_FREE
from jaxepi.theory.local import Local, local_of, scale_of, starting_from

_PATHS = 48
"""Enough to show the scatter, and few enough to tell apart."""
_SAVES = 160
"""The saved times after the start, which make a smooth curve at the width of a panel."""
_CHANGE = 10
"""A perturbation is followed until the almost-sure exponent predicts this change of its logarithm."""
_PERTURBATION = 1e-8
"""As a share of the base's size. After that change it is still small, and still above rounding."""
_ROUNDING = 1e-14
"""Two paths that differ by less than this share of their size differ by rounding."""
_FEWEST_CYCLES = 4
"""A run covers this many delays or periods, since an exponent is a mean over them."""
_GONE = 1e-9
"""The run from the given start ends once the median path has fallen for good below this share of its peak."""


class SamplePaths(NamedTuple):
    """The `sizes`, with shape (times, paths), of the `group` "infected" or "all". They are NaN where a path is lost."""

    group: str
    times: np.ndarray
    sizes: np.ndarray


class Illustration(NamedTuple):
    """Paths from a small perturbation of the base and from the given start, or why they could not be run."""

    perturbed: SamplePaths | None = None
    from_the_start: SamplePaths | None = None
    failure: str | None = None


@runtime.own_settings()
def illustrate(local: Local, base: Base, exponents: Assessment, survey: Callable[[], Request]) -> Illustration:
    """The runs take the scheme and the step of the `survey` that stands beside the exponents."""
    group = "infected" if base.kind == DISEASE_FREE else "all"
    exponent = (exponents.get(group) or {}).get(ALMOST_SURE)
    try:
        request = survey()
        return Illustration(
            _perturbed(local, base, group, exponent, request) if exponent and math.isfinite(exponent.value) else None,
            _from_the_start(local, base, request) if local.start(base.sets)[0, local.infected].any() else None,
        )
    except (ComputationError, InputError) as error:
        return Illustration(failure=f"The full model was not run: {error}.")


def _perturbed(local: Local, base: Base, group: str, exponent: Exponent, survey: Request) -> SamplePaths | None:
    """The size of a few cases, or the distance between a perturbed path and the base's under the same noise."""
    assert survey.dt is not None
    local = local if base.kind == TRAJECTORY else local_of(local.equations.without_history)
    cycle = max(base.forcing.period or 0, local.lengths(base.sets).spans.max(initial=0), base.settled)
    until = survey.times[-1] if exponent.verdict == INCONCLUSIVE else _CHANGE / abs(exponent.value)
    request = _request(survey, min(max(until, _FEWEST_CYCLES * cycle), MOST_SURVEY_STEPS * survey.dt))
    size = scale_of(base.state)
    if group == "infected":
        measured = local.infected
        difference = _run(local, base, base.state + _PERTURBATION * size * measured, request)
    else:
        measured = ~local.unread if base.family else np.ones(local.size, bool)
        direction = np.linspace(1, 2, local.size)
        if base.family:
            # A perturbation of a conserved total would stay for ever, and the exponents leave it out.
            everything = np.ones(local.size, bool)
            projector = conserved(local, base.sets, base.state[None], everything, base.forcing.period or 0.0)[0]
            direction -= projector @ direction
        unperturbed = _run(local, base, base.state, request)
        difference = _run(local, base, base.state + _PERTURBATION * size * direction, request) - unperturbed
        difference[np.abs(difference).max(axis=2) < _ROUNDING * np.abs(unperturbed).max(axis=2)] = np.nan
    sizes = np.abs(difference[..., measured]).sum(axis=2)
    return SamplePaths(group, request.times, sizes / sizes[0]) if (sizes[0] > 0).all() else None


def _from_the_start(local: Local, base: Base, survey: Request) -> SamplePaths:
    start = local.start(base.sets)[0]
    weights = np.tile(local.declared.axis.weights.ravel(), len(local.declared.names)) * local.infected

    def run(until: float) -> SamplePaths:
        request = _request(survey, until)
        return SamplePaths("infected", request.times, np.abs(_run(local, base, start, request)) @ weights)

    whole = run(survey.times[-1])
    median = np.median(np.nan_to_num(whole.sizes, nan=np.inf), axis=1)
    last = np.flatnonzero(median >= _GONE * median[np.isfinite(median)].max())[-1]
    return run(whole.times[last + 1]) if last < _SAVES - 1 else whole


def _request(survey: Request, until: float) -> Request:
    assert survey.dt is not None
    times = np.linspace(0, until, _SAVES + 1)
    paths = min(survey.paths, _PATHS)
    return replace(survey, times=times, dt=times[1] / math.ceil(times[1] / survey.dt), paths=paths, keep=paths)


def _run(local: Local, base: Base, start: np.ndarray, request: Request) -> np.ndarray:
    """(times, paths, scalars) The states."""
    outcome = run_fixed(local, starting_from(local, base.sets, start), request)
    kept = outcome.summary.kept[: len(local.declared.names)]
    return np.array([by_path(state) for state in zip(*kept, strict=True)])
