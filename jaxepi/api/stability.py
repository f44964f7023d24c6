"""`jaxepi.stability`."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from jaxepi import cluster, runtime
from jaxepi.api import checks
from jaxepi.api.record import announced, run_record
from jaxepi.errors import ComputationError, InputError, choose, finite, positive
from jaxepi.exponents import fate
from jaxepi.exponents.assessment import ALMOST_SURE, MEAN_SQUARE, Assessment, assess
from jaxepi.exponents.base import Base, Motion, find_bases
from jaxepi.exponents.exponent import Exponent
from jaxepi.exponents.settings import Effort
from jaxepi.files.models import ModelLike, load
from jaxepi.model.model import Model, coarser, equations_of, without_noise
from jaxepi.model.sets import Sets
from jaxepi.results.stability import Stability
from jaxepi.simulation.pace import start_of
from jaxepi.theory.local import local_of, totals_of

_POWERS = (0.5, 1.0, 1.5, 2.0, 3.0, 4.0)


@runtime.double_precision()
def stability(
    model: ModelLike,
    *,
    at: str = "disease-free",
    of: str | Iterable[str] | None = None,
    moments: bool | Sequence[float] = False,
    extinction: float | None = None,
    noise: bool = True,
    paths: int | None = None,
    until: float | None = None,
    dt: float | None = None,
    seed: int = 0,
    devices: int | None = None,
) -> Stability:
    """The almost-sure and mean-square exponents, each with a 95% interval and a verdict.

    Args:
        model: A model, a catalog name, a path, or the result of a fit.
        at: "disease-free", "endemic" or "trajectory".
        of: Compartments to measure, beside all of them and the infected.
        moments: True for the curve of p-th moment exponents, or the powers p.
        extinction: A level. The result then has the chance and the time of falling to it.
        noise: False switches the noise off.
        paths: The number of paths. What is not given of paths, until and dt is raised until the interval is narrow.
        until: The horizon.
        dt: The step.
        seed: The seed.
        devices: How many devices to use, by default all.
    """
    model, effort = load(model), checks.effort(seed, paths, until, dt, devices)
    named = {
        "all": model.compartments,
        "infected": model.infected,
        "chosen": checks.names("compartment", of, model.compartments),
    }
    groups = {group: tuple(map(model.compartments.index, names)) for group, names in named.items() if names}
    curve = _POWERS if moments is True else tuple(sorted(positive("each power", power) for power in moments or ()))
    powers = tuple(dict.fromkeys((ALMOST_SURE, MEAN_SQUARE, *curve)))
    if extinction is not None and finite("extinction", extinction) < 0 and equations_of(model).declared.nonnegative:
        raise InputError(f"the level of extinction must be zero or more, not {extinction!r}")
    choose("place", at, checks.PLACES)
    model = model if noise else without_noise(model)
    local, base = local_of(equations_of(model)), _base(model, at)

    paths_of_full_model = _beside(lambda: fate.full_model(local, base, effort))
    exponents = _with_axis_error(model, at, groups, _assessed(model, base, groups, powers, effort))
    warnings = [caution for found in exponents.values() for part in (found or {}).values() for caution in part.cautions]
    full_model, stationary = _or_warning(paths_of_full_model, "The full model was not run", warnings), None
    if base.motion is Motion.FREE and base.noisy:
        settle = functools.partial(fate.stationary, local, base, effort)
        stationary = _or_warning(settle, "No stationary distribution was found", warnings)
    if stationary and not stationary["settled"]:
        warnings.append("The paths had not settled: there may be no stationary distribution. Raise --until.")
    notes = list(base.notes)
    if base.family:
        notes.append(f"The state is one of a family, along which {base.family} direction(s) are left out.")
    watched = groups.get("chosen") or groups.get("infected") or groups["all"]
    asked: dict[str, Any] = {"at": at, "of": named["chosen"], "moments": curve, "noise": noise}
    return announced(
        Stability(
            at=totals_of(local, base.state),
            kind=base.kind,
            solution=base.motion.value,
            neutral_directions=base.family,
            _compartments={group: named[group] for group in groups},
            _by_power=exponents,
            _powers=curve,
            full_model=full_model,
            stationary=stationary,
            extinction=None if extinction is None else fate.extinction(local, base, watched, float(extinction), effort),
            notes=tuple(notes),
            warnings=tuple(dict.fromkeys(filter(None, [base.obstacle, *warnings]))),
            run=run_record("stability", model, devices, **asked, paths=paths, until=until, dt=dt, seed=effort.seed),
        )
    )


def _base(model: Model, at: str) -> Base:
    local, sets = local_of(equations_of(model)), Sets.of(model.values)
    start_of(local, sets)
    (base,) = find_bases(local, sets, at)
    if isinstance(base, ComputationError):
        raise base
    return base


def _assessed(
    model: Model, base: Base, groups: Mapping[str, Sequence[int]], powers: Sequence[float], effort: Effort
) -> Assessment:
    (found,) = assess(local_of(equations_of(model)), [base], groups, powers, effort)
    if isinstance(found, ComputationError):
        raise found
    return found


def _or_warning(work: Callable[[], Any], failure: str, warnings: list[str]) -> Any:
    """What stands beside the exponents may fail without taking them along."""
    try:
        return work()
    except (ComputationError, InputError) as error:
        warnings.append(f"{failure}: {error}.")
        return None


def _beside(work: Callable[[], Any]) -> Callable[[], Any]:
    """Starts work whose compilation can overlap the caller's. Processes must act in one order, so they do not."""
    if cluster.size() > 1:
        return work
    pool = ThreadPoolExecutor(1)
    future = pool.submit(runtime.double_precision()(work))
    pool.shutdown(wait=False)
    return future.result


def _with_axis_error(model: Model, at: str, groups: Mapping[str, Sequence[int]], found: Assessment) -> Assessment:
    """Widens each interval by how far the exponent without noise moves on an axis of half the resolution."""
    if (rough := coarser(model)) is None or not any(found.values()):
        return found

    def quiet(model: Model) -> Assessment:
        return _assessed(model := without_noise(model), _base(model, at), groups, (ALMOST_SURE,), Effort())

    fine, coarse = quiet(model) if equations_of(model).noisy else found, quiet(rough)

    def widened(group: str, power: float, exponent: Exponent) -> Exponent:
        one, other = fine[group], coarse[group]
        error = (power or 1) * abs(one[ALMOST_SURE].value - other[ALMOST_SURE].value) if one and other else np.inf
        low, high = exponent.interval
        return replace(exponent, interval=(low - error, high + error), errors={**exponent.errors, "axis": error})

    return {
        group: own and {power: widened(group, power, part) for power, part in own.items()}
        for group, own in found.items()
    }
