"""`jaxepi.stability`."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from jaxepi import cluster, runtime
from jaxepi.api import checks
from jaxepi.api.record import announced, doubts_about_the_mean, run_record, unread_switches
from jaxepi.engine.runs.jobs import beside
from jaxepi.engine.values import Sets
from jaxepi.errors import ComputationError, InputError, choose, finite, numerical, positive
from jaxepi.exponents import fate
from jaxepi.exponents.assessment import ALMOST_SURE, MEAN_SQUARE, Assessment
from jaxepi.exponents.base import Base, Motion, NoSteadyState
from jaxepi.exponents.confirmation import confirmed
from jaxepi.exponents.counted_fate import fate_of
from jaxepi.exponents.exponent import INCONCLUSIVE, STABLE, UNSTABLE
from jaxepi.exponents.invasion import invaded_by
from jaxepi.exponents.one_model import assessed, base_of, verdict_of, with_discretisation_errors
from jaxepi.exponents.sample_paths import illustrate
from jaxepi.exponents.settings import Effort
from jaxepi.exponents.staying import doubts_about, law_around
from jaxepi.exponents.verdict import DIES_OUT, Verdict
from jaxepi.files.models import ModelLike, load
from jaxepi.model.model import Model, equations_of, without_noise, without_white_noise
from jaxepi.results.stability import RESIDENT, Stability
from jaxepi.simulation.individuals import check_individuals
from jaxepi.theory.equilibria import DISEASE_FREE
from jaxepi.theory.local import EMPTY, Local, local_of, totals_of
from jaxepi.words import plural

T = TypeVar("T")

_POWERS = (0.5, 1.0, 1.5, 2.0, 3.0, 4.0)
"""The powers of the curve of moment exponents, unless others are given."""
_OF_THE_LINEARISATION = (
    "The mean-square exponent is the linearisation's. Where it is positive and the almost-sure one is not, rare paths "
    "grow large before they fade. In a bounded population their mean square then still tends to zero, only more slowly."
)


@runtime.own_settings()
@numerical("the exponents")
def stability(
    model: ModelLike,
    *,
    at: str = "disease-free",
    of: str | Iterable[str] | None = None,
    invader: str | Iterable[str] | None = None,
    moments: bool | Sequence[float] = False,
    extinction: float | None = None,
    noise: bool = True,
    individuals: bool = False,
    scheme: str | None = None,
    paths: int | None = None,
    until: float | None = None,
    dt: float | None = None,
    float32: bool = False,
    seed: int = 0,
    devices: int | None = None,
) -> Stability:
    """The almost-sure and mean-square exponents, with 95% intervals, and whether the disease dies out.

    Args:
        model: A model, a catalog name, a path, or the result of a fit.
        at: "disease-free", "endemic" or "trajectory".
        of: Compartments to measure, beside all of them and the infected.
        invader: Compartments to measure where all the others have settled without them.
        moments: True for the curve of p-th moment exponents, or the powers p.
        extinction: A level. The result then has the chance and the time of falling to it.
        noise: False switches the noise off.
        individuals: Also runs whole individuals from the given start, for the chance and the time of extinction and
            the quasi-stationary law. `paths`, `until` and `dt` are then theirs.
        scheme: For individuals, "exact" or "leap". By default the expected number of events decides.
        paths: The number of paths. What is not given of paths, until and dt is raised until the interval is narrow.
        until: The horizon.
        dt: The step.
        float32: Runs the paths of the exponents in single precision. Its error is measured, and joins the intervals.
        seed: The seed.
        devices: How many devices to use, by default all.
    """
    model = load(model)
    effort = checks.effort(seed, paths, until, dt, devices, float32)
    asked: dict[str, Any] = {"at": at, "of": checks.names("compartment", of, model.compartments)}
    choose("place", at, checks.PLACES)
    given = model = model if noise else without_noise(model)
    checks.counting_scheme(scheme, individuals)
    checks.measurable(model, effort, individuals)
    if individuals:
        check_individuals(local_of(equations_of(given)), Sets.of(given.values))
        model = without_white_noise(model)
        effort_on_individuals = effort
        effort = replace(effort, paths=None, until=None, dt=None)
    notes = []
    if invaders := checks.names("compartment", invader, model.compartments):
        if at != DISEASE_FREE or asked["of"]:
            raise InputError("--invader says both where to measure and what, so it goes with neither --at nor --of")
        model = invaded_by(model, invaders)
        asked["invader"] = invaders
        notes.append(f"Here the infected are {', '.join(model.infected)} alone, and all else has settled without them.")
    named = {"all": model.compartments, "infected": model.infected, "chosen": invaders or asked["of"]}
    groups = {group: tuple(map(model.compartments.index, names)) for group, names in named.items() if names}
    curve = _POWERS if moments is True else tuple(sorted(positive("each power", power) for power in moments or ()))
    powers = tuple(dict.fromkeys((ALMOST_SURE, MEAN_SQUARE, *curve)))
    if extinction is not None and finite("extinction", extinction) < 0 and equations_of(model).declared.nonnegative:
        raise InputError(f"the level of extinction must be zero or more, not {extinction!r}")
    local = local_of(equations_of(model))
    base = base_of(model, at)

    survey = functools.cache(lambda: fate.survey_request(local, base, effort))
    warnings = [*base.forcing.notes, *unread_switches(model), *(() if noise else doubts_about_the_mean(model))]
    paths_of_full_model = beside(lambda: fate.full_model(local, base, survey()))
    exponents = with_discretisation_errors(model, at, groups, assessed(local, base, groups, powers, effort))
    full_model = _or_warning(paths_of_full_model, "The full model was not run", warnings)
    if full_model is not None:
        confirm = functools.partial(confirmed, local, base, groups, exponents, survey())
        exponents = _or_warning(confirm, "The verdict was not held against the full model", warnings) or exponents
    warnings += _cautions(exponents)
    verdict = _verdict(local, base, exponents, full_model, effort, warnings) if model.infected else None
    notes += base.notes
    stationary = None
    if base.motion is Motion.FREE and base.noisy and not individuals:
        dying = verdict is not None and verdict.word == DIES_OUT
        settle = functools.partial(_law, local, base, effort, dying, notes)
        stationary = _or_warning(settle, "No stationary distribution was found", warnings)
        warnings += doubts_about(stationary) if stationary else ()
    if equations_of(model).random and base.kind == DISEASE_FREE and _only_the_mean_square_may_grow(exponents):
        notes.append(_OF_THE_LINEARISATION)
    if absent := _absent_residents(given, model, base):
        warnings.append(f"There is no {', '.join(absent)} where the invader was measured. Check the start.")
    if base.family:
        left_out = f"{plural(base.family, 'direction')} {'is' if base.family == 1 else 'are'} left out"
        notes.append(f"The state is one of a family, along which {left_out}.")
    watched = groups.get("chosen") or groups.get("infected") or groups["all"]
    asked |= {"moments": curve, "noise": noise, "float32": float32}
    fall = surviving = None
    if individuals:
        asked |= {"individuals": True, "scheme": scheme}
        whole = local_of(equations_of(given)), Sets.of(given.values)
        fall, surviving, remarks, doubts = fate_of(
            *whole, watched, float(extinction or 0), scheme, effort_on_individuals
        )
        notes += remarks
        warnings += doubts
    elif extinction is not None:
        fall = fate.extinction(local, base, watched, float(extinction), effort)
    illustration = functools.cache(functools.partial(illustrate, local, base, exponents, survey))
    if cluster.size() > 1:
        illustration()  # Only the first process plots, and a run needs them all.
    return announced(
        Stability(
            at=totals_of(local, base.state),
            kind=RESIDENT if invaders else base.kind,
            solution=base.motion.value,
            neutral_directions=base.family,
            _compartments={group: named[group] for group in groups},
            _by_power=exponents,
            _powers=curve,
            _illustrate=illustration,
            verdict=verdict.word if verdict else None,
            reason=verdict.reason if verdict else None,
            full_model=full_model.summary if full_model else None,
            stationary=stationary,
            extinction=fall,
            quasi_stationary=surviving,
            notes=tuple(notes),
            warnings=tuple(dict.fromkeys(filter(None, [base.why_no_exponent, *warnings]))),
            run=run_record("stability", given, devices, **asked, paths=paths, until=until, dt=dt, seed=effort.seed),
        )
    )


def _cautions(exponents: Assessment) -> list[str]:
    every = (exponent for by_power in exponents.values() for exponent in (by_power or {}).values())
    return [caution for exponent in every for caution in exponent.cautions]


def _verdict(
    local: Local, base: Base, exponents: Assessment, full_model: fate.Survey | None, effort: Effort, warnings: list[str]
) -> Verdict:
    judge = functools.partial(verdict_of, local, base, exponents, full_model, effort)
    verdict = _or_warning(judge, "There is no verdict on the disease", warnings)
    return verdict or Verdict(INCONCLUSIVE, "The disease-free state could not be judged.")


def _only_the_mean_square_may_grow(exponents: Assessment) -> bool:
    if (infected := exponents.get("infected")) is None:
        return False
    return infected[MEAN_SQUARE].verdict != STABLE and infected[ALMOST_SURE].verdict != UNSTABLE


def _absent_residents(given: Model, invaded: Model, base: Base) -> list[str]:
    """The other infected compartments, if all of them are empty at the base."""
    totals = totals_of(local_of(equations_of(invaded)), base.state)
    residents = [name for name in given.infected if name not in invaded.infected]
    return [] if any(totals[name] > EMPTY * max(totals.values()) for name in residents) else residents


def _law(local: Local, base: Base, effort: Effort, dying: bool, notes: list[str]) -> dict[str, Any] | None:
    """The stationary law. If there is none, a note says why."""
    law = law_around(local, base, effort, dying)
    if law is None:
        notes.append("The disease dies out almost surely, so no endemic law exists. The paths measured here lose it.")
    return law


def _or_warning(work: Callable[[], T], failure: str, warnings: list[str]) -> T | None:
    """What stands beside the exponents may fail without taking them along."""
    try:
        return work()
    except (ComputationError, InputError) as error:
        warnings.append(f"{failure}: {error.reason if isinstance(error, NoSteadyState) else error}.")
        return None
