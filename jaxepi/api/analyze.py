"""`jaxepi.analyze`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxepi import runtime
from jaxepi.api import checks
from jaxepi.api.record import announced, doubts_about_the_mean, run_record, unread_switches
from jaxepi.api.scans import Scan, diagrams_of, scan_along
from jaxepi.engine.values import Sets, Values
from jaxepi.errors import InputError, finite, numerical, positive
from jaxepi.files.models import ModelLike, load
from jaxepi.model.model import Model, coarser, equations_of, finer, settable
from jaxepi.results.analysis import Analysis
from jaxepi.results.entries import Chances
from jaxepi.simulation.front import find_front
from jaxepi.simulation.pace import start_of
from jaxepi.simulation.undefined import refuse_undefined_start
from jaxepi.theory.branching import NoBranching, outbreak_chances
from jaxepi.theory.dispersion import uniform_model
from jaxepi.theory.equilibria import DISEASE_FREE
from jaxepi.theory.local import Local, local_of
from jaxepi.theory.r0 import elasticities
from jaxepi.theory.survey import Survey, survey, with_waves
from jaxepi.theory.thresholds import SCANNED, Threshold, scan

Ranges = Mapping[str, tuple[float, float]]

_SCANNED_WHERE_COSTLY = 25
"""The values in a scan of an orbit or over an axis, where each takes far longer."""
_THINNING = 16
"""With more nodes for the distributed delays, one in so many values is scanned again."""
_SETTLED = 2e-6
"""The nodes are doubled until no answer moves by this share of itself."""
_DOUBTFUL = 1e-3
"""If one still moves by this share with the most nodes, there is a warning."""
_UNSETTLED = (
    "The {} did not settle as the distributed delays got more nodes; see the quadrature error. A long tail can set "
    "the rate of a decay, and under a lognormal one no decay is exponential in the end."
)
_AT_THE_MEAN = (
    "The environments and random pulses stand at their mean effect here. R0 and the roots are then those of the "
    "averaged model, and need not decide the random one: `stability` does."
)


@runtime.own_settings()
@numerical("the analysis")
def analyze(
    model: ModelLike,
    *,
    threshold: Mapping[str, Sequence[float]] | None = None,
    rtol: float = 1e-8,
    until: float | None = None,
) -> Analysis:
    """The linear theory without noise: equilibria, R0, the chance of an outbreak, roots, orbits and waves.

    Args:
        model: A model, a catalog name, a path, or the result of a fit.
        threshold: `{name: (low, high)}`. Finds each value in that range at which stability changes, and the branches
            of equilibria that the plot shows.
        rtol: The tolerance of a periodic orbit's multiplier. Equilibria and roots are always found to rounding.
        until: In space, follows the front for this long on the model's own line, and not on one sized for it.
    """
    model = load(model)
    rtol = checks.tolerance(rtol)
    ranges = {settable(model, name): _range(model, name, ends) for name, ends in (threshold or {}).items()}
    if until is not None and positive("until", until) and not equations_of(model).declared.axis.diffuses:
        raise InputError("until is the time for which a front is followed, and this model has no space")
    start_of(local_of(equations_of(model)), Sets.of(model.values))  # It refuses a start that is undefined.
    model, theory, quadrature_error, doubts = _resolved(model, ranges, rtol)
    found = theory.survey
    doubts += doubts_about_the_mean(model)
    uniform = uniform_model(model)
    local = local_of(equations_of(uniform or model))
    values = (uniform or model).values
    front = None
    if not found.states and found.periodic is None:
        refuse_undefined_start(local, Sets.of(values))
    if uniform is not None:
        front = find_front(model, uniform, [state.equilibrium for state in found.states], until)
        found = with_waves(found, local, values)
    elif local.declared.axis.diffuses:
        note = "The rates are not local and the same everywhere, so no wave speed is given."
        found = replace(found, notes=(*found.notes, note))

    notes = [
        f"Stability does not change for {name} from {low:g} to {high:g}."
        for name, (low, high) in ranges.items()
        if not theory.scans[name].thresholds
    ]
    if local.equations.system().chances:
        notes.append(_AT_THE_MEAN)
    outbreak = _outbreak(local, values, found, notes)
    about_the_front = [front.problem] if front and front.problem else []
    return announced(
        Analysis(
            _survey=found,
            elasticities=elasticities(local, values, found.r0),
            outbreak=outbreak,
            _thresholds=theory.thresholds,
            _diagrams=diagrams_of(local, values, theory.scans, uniform is not None),
            _front=front,
            _labels=equations_of(model).declared.axis.labels,
            discretisation_error=None if uniform else _axis_error(model, found, rtol),
            quadrature_error=quadrature_error,
            notes=(*found.notes, *notes),
            warnings=(*found.warnings, *doubts, *unread_switches(model), *about_the_front),
            run=run_record("analyze", model, threshold=ranges, rtol=rtol, until=until),
        )
    )


class _Theory(NamedTuple):
    """The survey, and the scan of each varied parameter."""

    survey: Survey
    scans: dict[str, Scan]

    @property
    def thresholds(self) -> list[tuple[str, Threshold]]:
        """Each threshold, with the name of its parameter."""
        return [(name, threshold) for name, scanned in self.scans.items() for threshold in scanned.thresholds]

    @property
    def numbers(self) -> dict[str, np.ndarray]:
        """The answers that the rule of a distributed delay can move."""
        states = (state.equilibrium for state in self.survey.states)
        return {
            "r0": np.array([self.survey.r0]),
            "growth_rate": np.array([self.survey.growth_rate]),
            "roots": np.array([point.root for point in states if point.nonnegative and point.root is not None]),
            "thresholds": np.array([threshold.value for _, threshold in self.thresholds]),
        }


def _theory(model: Model, ranges: Ranges, rtol: float, coarse: _Theory | None = None) -> _Theory:
    """`coarse` is the theory of the same model with fewer nodes for its distributed delays."""
    model = uniform_model(model) or model
    local = local_of(equations_of(model))
    found = survey(local, model.values, rtol)
    is_steady = found.periodic is None
    scans = {}
    for name, ends in ranges.items():
        grid = scan(*ends, SCANNED if is_steady and local.cells == 1 else _SCANNED_WHERE_COSTLY)
        grid = _thinned(grid, coarse.scans[name].thresholds) if coarse else grid
        scans[name] = scan_along(local, model.values, name, grid, is_steady)
    return _Theory(found, scans)


def _thinned(grid: np.ndarray, known: list[Threshold]) -> np.ndarray:
    """A few of the values, and those on either side of each known threshold."""
    last = len(grid) - 1
    after = np.clip(np.searchsorted(grid, [threshold.value for threshold in known]), 1, last)
    return grid[np.unique([*range(0, last, _THINNING), last, *after, *after - 1]).astype(int)]


def _resolved(
    model: Model, ranges: Ranges, rtol: float
) -> tuple[Model, _Theory, dict[str, float] | None, tuple[str, ...]]:
    """Doubles the nodes of any distributed delays until the answers settle. Gives the last change, and any warning."""
    found = _theory(model, ranges, rtol)
    errors = None
    unsettled: list[str] = []
    while (better := finer(model)) is not None:
        before = found.numbers
        model = better
        found = _theory(model, ranges, rtol, found)
        # A rate near zero is measured against that of the longest delay.
        slowest = 1 / local_of(equations_of(model)).lengths(Sets.of(model.values)).spans.max()
        errors = {}
        shares = {}
        for name, now in found.numbers.items():
            if len(now) != len(before[name]):
                errors[name] = shares[name] = np.inf
            elif np.isfinite(now).any():
                errors[name] = float(np.abs(now - before[name]).max())
                shares[name] = errors[name] / (np.abs(now).max() + slowest * (name in ("growth_rate", "roots")) or 1)
        unsettled = [name.replace("_", " ") for name, share in shares.items() if not share <= _DOUBTFUL]
        if all(share <= _SETTLED for share in shares.values()):
            break
    return model, found, errors, (_UNSETTLED.format(" and ".join(unsettled)),) if unsettled else ()


def _outbreak(local: Local, values: Values, found: Survey, notes: list[str]) -> Chances | None:
    """For each infected compartment. If an infection can grow and there is no such chance, a note says why."""
    healthy = next((state.equilibrium for state in found.states if state.equilibrium.kind == DISEASE_FREE), None)
    try:
        chances = outbreak_chances(local, Sets.of(values), healthy).reshape(-1, *local.declared.axis.shape)
    except NoBranching as why:
        if found.growth_rate > 0 and not local.declared.axis.diffuses and local.declared.axis.entry is None:
            notes.append(f"No chance of an outbreak is given: {why}.")
        return None
    return {name: chances[local.declared.index(name)].tolist() for name in local.declared.infected}


def _range(model: Model, name: str, ends: Sequence[float]) -> tuple[float, float]:
    if np.shape(ends) != (2,) or not finite("the low end", ends[0]) < finite("the high end", ends[1]):
        raise InputError(f"the range of {name} must run from a low number to a higher one, not {ends!r}")
    checks.each_value(model, name, ends)
    return float(ends[0]), float(ends[1])


def _axis_error(model: Model, fine: Survey, rtol: float) -> dict[str, float] | None:
    """How far the answers move on an axis of half the resolution."""
    if (rough := coarser(model)) is None:
        return None
    coarse = survey(local_of(equations_of(rough)), rough.values, rtol)
    totals = _nonnegative_totals(fine), _nonnegative_totals(coarse)
    return {
        "r0": abs(fine.r0 - coarse.r0),
        "growth_rate": abs(fine.growth_rate - coarse.growth_rate),
        "state": np.abs(totals[0] - totals[1]).max(initial=0) if len(totals[0]) == len(totals[1]) else np.nan,
    }


def _nonnegative_totals(found: Survey) -> np.ndarray:
    """A grid can have negative equilibria of its own, which another would not match."""
    return np.array([list(state.totals.values()) for state in found.states if state.equilibrium.nonnegative])
