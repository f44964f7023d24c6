"""`jaxepi.fit`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxepi import runtime
from jaxepi.api import checks
from jaxepi.api.record import announced, beyond_tables, doubts_about_the_mean, run_record, unread_switches
from jaxepi.engine.planner.steps import filter_step
from jaxepi.engine.values import Sets
from jaxepi.errors import InputError, choose, located, numerical, whole
from jaxepi.files.models import ModelLike, load
from jaxepi.files.table import Table
from jaxepi.fitting import diagnostics, posterior
from jaxepi.fitting.derived import Formulas, derive
from jaxepi.fitting.estimate import best_of_starts, estimate
from jaxepi.fitting.filtering import estimate_with_noise
from jaxepi.fitting.individuals import estimate_of_individuals
from jaxepi.fitting.likelihoods import LIKELIHOODS, Likelihood
from jaxepi.fitting.observations import Observations
from jaxepi.fitting.priors import Prior, read_priors
from jaxepi.fitting.quadrature import with_resolved_delays
from jaxepi.fitting.setup import acts_only_on_noise, set_up
from jaxepi.model.formulas import Scope
from jaxepi.model.model import Model, equations_of
from jaxepi.results.fit import Fit
from jaxepi.simulation.individuals import check_individuals
from jaxepi.theory.local import local_of

_PARTICLES = 1024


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
    bounds: Mapping[str, Sequence[float]] | None = None,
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
        observe: For each column, the expression that it observes. It may use `new(FLOW)` and `total(FLOW)`. By default
            the columns that are named like compartments.
        free: What to estimate. By default every parameter that is not in the noise alone.
        likelihood: "gaussian", "poisson", "negbin", or a `pure.Likelihood`.
        time: As for `Table`.
        start: As for `Table`.
        where: As for `Table`.
        bounds: `{name: (low, high)}`. Without any, a value that starts above zero stays above zero.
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
    model, effort = load(model), checks.effort(seed, None, None, dt, devices)
    if isinstance(data, Table) and (time or start or where):
        raise InputError("a Table has been read already: give time, start and where to the Table")
    table = data if isinstance(data, Table) else Table(data, time=time, start=start, where=where)
    observe = observe or _by_name(model, table)
    series = {column: (text, table.series(column)) for column, text in observe.items()}
    observations = Observations(equations_of(model), series)
    if not isinstance(likelihood, Likelihood):
        likelihood = LIKELIHOODS[choose("likelihood", likelihood, LIKELIHOODS)]
    notes, warnings = observations.remarks(likelihood.counts)
    checks.counting_scheme(scheme, individuals)
    if individuals:
        check_individuals(local_of(equations_of(model)), Sets.of(model.values))
        particles = _PARTICLES if particles is None else particles
    elif particles is not None and not equations_of(model).random:
        raise InputError("a particle filter needs a model with noise, or --individuals")
    names, size = _what_to_estimate(model, free, likelihood, particles)
    if size and priors:
        raise InputError("a particle filter does not go with a posterior")
    if equations_of(model).random and not size:
        notes.append("The model's noise was left out of this fit. --particles N keeps it.")
    starts, formulas = whole("starts", starts, 1, 4096), _formulas(model, derived or {})
    step = None if individuals else effort.dt
    problem = set_up(model, observations, likelihood, names, bounds or {}, scale_each, starts, step, devices)
    log_priors = read_priors(priors, problem.unknowns.names) if priors else None
    if log_priors:
        posterior.require_bayes()
        whole("draws", draws, 8 * posterior.CHAINS, 10**7)

    if size:
        # The fit without noise gives the start, but it knows nothing of the noise, and may lie on a bound.
        u = np.clip(best_of_starts(problem, starts, effort.seed).u[0], -6, 6)
        u = np.where(np.isin(problem.unknowns.names, list(acts_only_on_noise(model))), problem.unknowns.start, u)
        if individuals:
            found, used = estimate_of_individuals(problem, u, size + size % 2, effort.seed, scheme, effort.dt)
            scheme = used.name
        else:
            problem = replace(problem, dt=filter_step(problem.dt, dt))
            found = estimate_with_noise(problem, u, size + size % 2, effort.seed)
    else:
        found = estimate(problem, starts, effort.seed, may_refine=dt is None)
    found, quadrature_error = with_resolved_delays(model, found, effort.seed, may_refine=dt is None and not size)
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
        "particles": size,
        "priors": priors and {name: getattr(p, "__name__", p) for name, p in priors.items()},
        "draws": draws,
        **({"individuals": True, "scheme": scheme} if individuals else {}),
    }
    return announced(
        Fit(
            model=model.set(**dict(zip(names, problem.unknowns.values(found.u), strict=False))),
            derived=derive(found, formulas),
            posterior=summary,
            samples=samples,
            quadrature_error=quadrature_error,
            _found=found,
            notes=(str(table), *notes),
            warnings=(
                *warnings,
                *diagnostics.cautions(found),
                *beyond_tables(model, observations.times[-1]),
                *unread_switches(model),
                *doubts_about_the_mean(model),
            ),
            run=run_record("fit", model, devices, data=str(table), **settings, dt=found.problem.dt, seed=effort.seed),
        )
    )


def _by_name(model: Model, table: Table) -> dict[str, str]:
    if found := {name: name for name in model.compartments if name in table.columns}:
        return found
    example = f"{table.columns[-1]}={(model.infected or model.compartments)[0]}"
    raise InputError(f"say what the data observe, as in --observe '{example}'")


def _what_to_estimate(
    model: Model, free: str | Iterable[str] | None, likelihood: Likelihood, particles: int | None
) -> tuple[tuple[str, ...], int | None]:
    """The model's free values, and the size of the particle filter if the fit needs one."""
    known, in_noise = [*model.parameters, *model.compartments], acts_only_on_noise(model)
    if free:
        # The likelihood's own parameter is always estimated, and naming it does no harm.
        named = checks.names("parameter or compartment", free, [*known, *filter(None, [likelihood.scale])])
        names = tuple(name for name in named if name in known)
    else:
        numbers = (name for name, value in model.parameters.items() if not np.ndim(value))
        names = tuple(name for name in numbers if particles or name not in in_noise)
    if particles is None:
        return names, _PARTICLES if in_noise & set(names) else None
    return names, whole("particles", particles, 2, 2**22)


def _formulas(model: Model, derived: Mapping[str, str]) -> Formulas:
    equations = equations_of(model)
    scope = Scope(equations.declared.readable, model.parameters, equations.declared.axis)

    def formula(name: str) -> Any:
        with located(f"derived quantity {name!r}"):
            if name in ("r0", "growth_rate", *model.values):
                raise InputError("that name is taken")
            function = scope.of_present(derived[name])
        return lambda values: np.sum(equations.observe(function, 0.0, equations.initial(values), values))

    return {name: formula(name) for name in derived}
