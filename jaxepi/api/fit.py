"""`jaxepi.fit`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxepi import runtime
from jaxepi.api import checks
from jaxepi.api.record import announced, beyond_tables, doubts_about_the_mean, run_record, unread_switches
from jaxepi.engine.seeds import generator
from jaxepi.engine.values import Sets, Values
from jaxepi.errors import InputError, choose, located, numerical, positive, whole
from jaxepi.files.models import ModelLike, load
from jaxepi.files.table import Table
from jaxepi.fitting import diagnostics, posterior, reporting
from jaxepi.fitting.derived import Formulas, derive
from jaxepi.fitting.entries import entries_of, filled, listed, name_and_label
from jaxepi.fitting.estimate import Estimate, estimate
from jaxepi.fitting.likelihoods import LIKELIHOODS, Likelihood
from jaxepi.fitting.noisy.estimate import estimate_with_noise, first_points
from jaxepi.fitting.noisy.filtering import PARTICLES, Filter
from jaxepi.fitting.noisy.stepping import stepped_for_a_filter
from jaxepi.fitting.observations import Observations
from jaxepi.fitting.priors import Prior, read_priors
from jaxepi.fitting.problem import Problem
from jaxepi.fitting.quadrature import with_resolved_delays
from jaxepi.fitting.setup import acts_only_on_noise, set_up
from jaxepi.fitting.strata import observed_series
from jaxepi.model.formulas import Scope
from jaxepi.model.model import Model, equations_of
from jaxepi.results.fit import Fit
from jaxepi.simulation.individuals import check_individuals
from jaxepi.theory.local import local_of

_FEWEST_DRAWS = 8 * posterior.CHAINS
"""R-hat splits each chain in two, and needs a few draws in each half."""
_MOST_DRAWS = 10**7
_MOST_STARTS = 4096
_MOST_PARTICLES = 2**22
"""Larger numbers are taken for mistakes, and refused before any memory is taken."""


@runtime.own_settings()
@numerical("the fit")
def fit(
    model: ModelLike,
    data: Any,
    *,
    observe: Mapping[str, str] | None = None,
    free: str | Iterable[str] | None = None,
    likelihood: str | Likelihood = "gaussian",
    time: str | None = None,
    start: Any = None,
    where: Mapping[str, Any] | None = None,
    by: str | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    scale: float | None = None,
    scale_each: bool = False,
    derived: Mapping[str, str] | None = None,
    starts: int = 16,
    particles: int | None = None,
    individuals: bool = False,
    scheme: str | None = None,
    priors: Mapping[str, str | Prior] | None = None,
    draws: int = 4000,
    dt: float | None = None,
    seed: int = 0,
    devices: int | None = None,
) -> Fit:
    """Estimates parameters and initial values from data, by maximum likelihood.

    Args:
        model: A model, a catalog name, a path, or the result of a fit. Its values are the first start.
        data: A path, a pandas DataFrame, or a `Table`.
        observe: For each column, the expression that it observes. It may use `new(FLOW)`, `total(FLOW)`, either
            with a reporting delay as a second argument, and `[GROUP]`. By default the columns named like compartments.
        free: What to estimate. By default every parameter that is not in the noise alone. An array's name stands
            for its entries, `name[GROUP]` for one, and `name[*]` gives each group its own. `[]` estimates none.
        likelihood: "gaussian", "poisson", "negbin", or a `pure.Likelihood`.
        time: As for `Table`.
        start: As for `Table`.
        where: As for `Table`.
        by: In a long table, the column whose labels name the group of each row.
        bounds: `{name: (low, high)}`. Without any, a value that starts above zero stays above zero.
        scale: Fixes the likelihood's own sd or dispersion, which is otherwise estimated.
        scale_each: Gives each column its own sd or dispersion.
        derived: `{name: expression}` in the parameters and initial values, for more quantities with intervals.
        starts: The number of starts, which run as one batch.
        particles: Keeps the model's noise, in a particle filter of this size. It is 1,024 if a noise parameter is free.
        individuals: Fits the model as whole individuals, by a particle filter of 1,024 unless `particles` is given.
        scheme: For individuals, "exact" or "leap". By default the expected number of events decides.
        priors: A prior for each estimated value, such as "normal(2, 1)". The posterior is then sampled too.
        draws: How many samples of the posterior to draw.
        dt: The step. By default it is shortened until it no longer moves the likelihood.
        seed: The seed of the starts, the particles and the sampler.
        devices: How many devices to use, by default all.
    """
    model = load(model)
    effort = checks.effort(seed, None, None, dt, devices)
    table = _table_of(data, time, start, where)
    observe = observe or _by_name(model, table)
    series, notes, warnings = observed_series(model, table, observe, by)
    if not isinstance(likelihood, Likelihood):
        likelihood = LIKELIHOODS[choose("likelihood", likelihood, LIKELIHOODS)]
    _check_scale(scale, scale_each, likelihood)
    checks.counting_scheme(scheme, individuals)

    particles = _particles_asked_for(model, particles, individuals)
    names, particles = _what_to_estimate(model, free, likelihood, particles)
    model, entries = entries_of(model, names)
    reported = reporting.with_reports(model, observe.values())
    observations = Observations(equations_of(reported), series, table.start)
    remarks, doubts = observations.remarks(likelihood.counts)
    notes += remarks
    warnings += doubts
    notes += _about_the_noise(model, observe, filtered=bool(particles), individuals=individuals)

    starts = whole("starts", starts, 1, _MOST_STARTS)
    formulas = _formulas(model, derived or {})
    problem = set_up(
        reported,
        observations,
        likelihood,
        entries,
        bounds=bounds or {},
        scale=scale,
        scale_each=scale_each,
        batch=starts,
        dt=None if individuals else effort.dt,
        devices=devices,
    )
    log_priors = _checked_priors(priors, problem, draws)

    if particles:
        in_noise = acts_only_on_noise(model) & {entry.value for entry in entries}
        points = first_points(problem, in_noise, starts, effort.seed)
        problem, used = stepped_for_a_filter(problem, points[0], particles, individuals, scheme, effort.dt)
        filtered = Filter(problem, used, particles + particles % 2, generator(effort.seed))
        found = estimate_with_noise(filtered, points, formulas, may_refine=dt is None, noise_is_free=bool(in_noise))
        scheme = used.name
    else:
        found = estimate(problem, starts, effort.seed, may_refine=dt is None)
    may_refine = dt is None and not particles
    found, quadrature_error = with_resolved_delays(reported, found, effort.seed, may_refine)

    samples: dict[str, np.ndarray] = {}
    summary = None
    if log_priors:
        samples, divergent = posterior.sample_posterior(found, log_priors, formulas, draws, effort.seed)
        summary, doubts = posterior.summarise(samples, divergent)
        warnings += doubts

    settings: dict[str, Any] = {
        "observe": observe,
        "free": names,
        "likelihood": likelihood.name,
        "bounds": bounds,
        "scale_each": scale_each,
        "starts": starts,
        "particles": particles,
        "priors": priors and {name: getattr(p, "__name__", p) for name, p in priors.items()},
        "draws": draws,
        **({"individuals": True, "scheme": scheme} if individuals else {}),
        **{name: given for name, given in {"by": by, "scale": scale}.items() if given is not None},
    }
    return announced(
        Fit(
            model=model.set(**filled(model.values, entries, problem.unknowns.values(found.u))),
            derived=derive(found, formulas),
            posterior=summary,
            samples=samples,
            quadrature_error=quadrature_error,
            _found=found,
            _start=table.start,
            notes=(str(table), *notes),
            warnings=(*warnings, *_cautions(model, found)),
            run=run_record("fit", model, devices, data=str(table), **settings, dt=found.problem.dt, seed=effort.seed),
        )
    )


def _table_of(data: Any, time: str | None, start: Any, where: Mapping[str, Any] | None) -> Table:
    if not isinstance(data, Table):
        return Table(data, time=time, start=start, where=where)
    if time or start or where:
        raise InputError("a Table has been read already: give time, start and where to the Table")
    return data


def _particles_asked_for(model: Model, particles: int | None, individuals: bool) -> int | None:
    """The filter's size as far as the arguments decide it. Refuses a model that the filter cannot run."""
    if individuals:
        check_individuals(local_of(equations_of(model)), Sets.of(model.values))
        return PARTICLES if particles is None else particles
    if particles is not None and not equations_of(model).random:
        raise InputError("a particle filter needs a model with noise, or --individuals")
    return particles


def _about_the_noise(model: Model, observe: Mapping[str, str], filtered: bool, individuals: bool) -> list[str]:
    """Notes on the noise that a fit leaves out."""
    notes = reporting.remarks(model, observe.values(), with_noise=filtered, individuals=individuals)
    if equations_of(model).random and not filtered:
        notes.append("The model's noise was left out of this fit. --particles N keeps it.")
    return notes


def _checked_priors(priors: Mapping[str, str | Prior] | None, problem: Problem, draws: int) -> dict[str, Prior] | None:
    """The log-priors. Whatever would stop the sampler is refused before the fit, and not after it."""
    log_priors = read_priors(priors, problem.unknowns.names) if priors else None
    if log_priors:
        posterior.require_bayes()
        whole("draws", draws, _FEWEST_DRAWS, _MOST_DRAWS)
    return log_priors


def _cautions(model: Model, found: Estimate) -> list[str]:
    """The warnings about the estimate, and about the model at any values."""
    return [
        *diagnostics.cautions(found),
        *beyond_tables(model, found.problem.observations.times[-1]),
        *unread_switches(model),
        *doubts_about_the_mean(model),
    ]


def _by_name(model: Model, table: Table) -> dict[str, str]:
    """The default of `observe`: each column that is named like a compartment."""
    if found := {name: name for name in model.compartments if name in table.columns}:
        return found
    example = f"{table.columns[-1]}={(model.infected or model.compartments)[0]}"
    raise InputError(f"say what the data observe, as in --observe '{example}'")


def _check_scale(scale: float | None, scale_each: bool, likelihood: Likelihood) -> None:
    if scale is None:
        return
    if likelihood.scale is None:
        raise InputError(f"the {likelihood.name} likelihood has no parameter of its own for --scale to fix")
    if scale_each:
        raise InputError("--scale fixes what --scale-each would estimate. Give one of them")
    positive("scale", scale)


def _what_to_estimate(
    model: Model, free: str | Iterable[str] | None, likelihood: Likelihood, particles: int | None
) -> tuple[tuple[str, ...], int | None]:
    """The model's free values, and the size of the particle filter if the fit needs one."""
    known = [*model.parameters, *model.compartments]
    in_noise = acts_only_on_noise(model)
    if free is not None:
        # The likelihood's own parameter is estimated anyway, and naming it does no harm.
        names = tuple(dict.fromkeys(name for name in listed(free) if name in known or name != likelihood.scale))
    else:
        numbers = (name for name, value in model.parameters.items() if not np.ndim(value))
        names = tuple(name for name in numbers if particles or name not in in_noise)
        if not names:
            raise InputError("there is nothing to estimate. Name parameters or initial values with --free")
    if particles is None:
        return names, PARTICLES if in_noise & {name_and_label(name)[0] for name in names} else None
    return names, whole("particles", particles, 2, _MOST_PARTICLES)


def _formulas(model: Model, derived: Mapping[str, str]) -> Formulas:
    """The user's derived quantities, as functions of the values. One that differs by group is summed."""
    equations = equations_of(model)
    scope = Scope(equations.declared.readable, model.parameters, equations.declared.axis)

    def formula(name: str) -> Callable[[Values], Array]:
        with located(f"derived quantity {name!r}"):
            if name in ("r0", "growth_rate", *model.values):
                raise InputError("that name is taken")
            function = scope.of_present(derived[name])
        return lambda values: np.sum(equations.observe(function, 0.0, equations.initial(values), values))

    return {name: formula(name) for name in derived}
