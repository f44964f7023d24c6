"""Builds the Problem of a fit: its unknowns, their bounds, and a first step."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jaxepi.engine.drivers.ornstein_uhlenbeck import OrnsteinUhlenbeck
from jaxepi.engine.planner.steps import fit_overlaps, fit_step
from jaxepi.engine.structure.graph import Graph
from jaxepi.engine.values import Sets, Values
from jaxepi.errors import InputError, located
from jaxepi.fitting.entries import Entry, for_each_entry, numbers_in
from jaxepi.fitting.likelihoods import Likelihood
from jaxepi.fitting.observations import Observations
from jaxepi.fitting.problem import Problem
from jaxepi.fitting.unknowns import Unknowns
from jaxepi.model.model import Model, equations_of
from jaxepi.simulation.pace import first_pace
from jaxepi.theory.local import local_of
from jaxepi.words import plural

_LARGEST_DISPERSION = 1e7
"""Beyond this a negative binomial is a Poisson law, and its log-density loses its digits."""
_FIRST_DISPERSION = 5.0
"""Where a dispersion starts. It is a moderate one: large counts scatter by 45%."""
_SMALLEST_BATCH = 8
"""The profiles and the Hessian share the starts' program, so it takes at least this many points."""


def acts_only_on_noise(model: Model) -> set[str]:
    """The parameters that only chance reads: the noise, the random pulses, and how an environment moves."""
    equations = equations_of(model)
    traits = equations.structure.traits
    environments = equations.chances.environments.values()
    names = sorted(model.parameters)

    def read_by(function: Callable[[Values], object]) -> set[str]:
        graph = Graph.of(function, dict(model.parameters))
        sources = graph.sources(names)
        return {name for number in graph.outputs for name in sources[number]}

    by_chance = read_by(equations.chances.numbers)
    always = read_by(lambda p: [env.coefficients(p).mean for env in environments if isinstance(env, OrnsteinUhlenbeck)])
    for (role, name), trait in traits.items():
        is_chance = role == "noise" or (role == "amount" and name in equations.declared.shocks)
        (by_chance if is_chance else always).update(trait.names)
    return (by_chance - always) & set(names)


def set_up(
    model: Model,
    observations: Observations,
    likelihood: Likelihood,
    entries: tuple[Entry, ...],
    *,
    bounds: Mapping[str, Sequence[float]],
    scale: float | None,
    scale_each: bool,
    batch: int,
    dt: float | None,
    devices: int | None,
) -> Problem:
    """The Problem, starting from the model's values. A `scale` fixes the likelihood's own parameter."""
    local = local_of(equations_of(model))
    sets = Sets.of(model.values)
    starts = numbers_in(model.values, entries)
    of_model = set(starts)
    limits: dict[str, Sequence[float]] = {}
    if local.declared.nonnegative:
        limits |= {entry.name: (0, np.inf) for entry in entries if entry.value in model.compartments}
    for name, start in _scale_starts(observations, likelihood, scale_each).items() if scale is None else ():
        # A parameter of the model keeps its name, as where one is called sd.
        name = f"{name}_observed" if name in starts else name
        starts[name] = start
        if likelihood.counts:
            limits[name] = 0, _LARGEST_DISPERSION
    with located("bounds"):
        for name, ends in for_each_entry(bounds, list(starts)).items():
            if np.shape(ends) != (2,) or not ends[0] < ends[1]:
                raise InputError(f"those of {name} must run from a low number to a higher one, not {ends!r}")
            limits[name] = ends
            if name not in of_model:
                starts[name] = float(np.clip(starts[name], ends[0], ends[1]))
    if (rows := np.count_nonzero(observations.known)) < len(starts):
        raise InputError(f"{plural(int(rows), 'observation')} cannot determine {plural(len(starts), 'value')}")

    if not observations.times[-1] > 0:
        raise InputError("every observation lies at t = 0, so there is nothing to fit")
    lags = local.lengths(sets).lags[0]
    step = fit_step(first_pace(local, sets), observations.times, lags, dt)
    return Problem(
        observations=observations,
        likelihood=likelihood,
        unknowns=Unknowns.of(starts, limits),
        entries=entries,
        values=model.values,
        dt=step,
        batch=max(batch, _SMALLEST_BATCH),
        overlap=fit_overlaps(lags, step),
        devices=devices,
        scale=scale or 1.0,
    )


def _scale_starts(observations: Observations, likelihood: Likelihood, scale_each: bool) -> dict[str, float]:
    """An sd starts at a power of four near the data's own, so that like data sets share a compiled program."""
    if likelihood.scale is None:
        return {}
    columns = {likelihood.scale: observations.observed}
    if scale_each:
        columns = {f"{likelihood.scale}_{column.name}": column.series.values for column in observations.columns}
    return {
        name: _FIRST_DISPERSION if likelihood.counts else float(4 ** np.round(np.log2(np.nanstd(observed) or 1) / 2))
        for name, observed in columns.items()
    }
