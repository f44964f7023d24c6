"""Builds the Problem of a fit: its unknowns, their bounds, and a first step."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np

from jaxepi.errors import InputError, choose, located
from jaxepi.fitting.likelihoods import Likelihood
from jaxepi.fitting.observations import Observations
from jaxepi.fitting.problem import Problem
from jaxepi.fitting.unknowns import Unknowns
from jaxepi.model.jaxprs import dependence
from jaxepi.model.model import Model, equations_of
from jaxepi.model.sets import Sets
from jaxepi.model.system import Values
from jaxepi.simulation.pace import first_pace, start_of
from jaxepi.theory.local import local_of
from jaxepi.theory.timescales import aligned

_MOST_STEPS = 50_000
_LARGEST_DISPERSION = 1e7


def acts_only_on_noise(model: Model) -> set[str]:
    """The parameters that the noise reads and the rates do not."""
    equations = equations_of(model)
    system, y = equations.system(), equations.initial(model.values) if equations.noisy else ()

    def read_by(role: str) -> set[str]:
        def functions(values: Values) -> list:
            lagged = tuple(y[read.variable] for read in system.reads)
            return [
                equations.evaluate(key, 0.0, y, lagged, values)
                for key in equations.declared.functions
                if (key[0] == "noise") == (role == "noise")
            ]

        return set().union(*dependence(jax.make_jaxpr(functions)(model.values), sorted(model.values)))

    return read_by("noise") - read_by("rate") if equations.noisy else set()


def set_up(
    model: Model,
    observations: Observations,
    likelihood: Likelihood,
    free: Sequence[str],
    bounds: Mapping[str, Sequence[float]],
    scale_each: bool,
    batch: int,
    dt: float | None,
    devices: int | None,
) -> Problem:
    """The Problem, starting from the model's values."""
    local, sets, declared = local_of(equations_of(model)), Sets.of(model.values), equations_of(model).declared
    if not free:
        raise InputError("there is nothing to estimate. Name parameters or initial values with --free")
    for name in free:
        if np.ndim(model.values.get(name, np.zeros(declared.axis.shape))):
            raise InputError(
                f"{name} is an array, and only single numbers can be estimated. Write it in terms of parameters"
            )
    begin = start_of(local, sets)
    starts = {
        name: float(model.values[name] if name in model.values else begin[declared.index(name) * local.cells])
        for name in free
    }
    limits: dict[str, Sequence[float]] = {
        name: (0, np.inf) for name in free if name in model.compartments and declared.nonnegative
    }

    if likelihood.scale is not None:
        columns = (
            {f"{likelihood.scale}_{c.name}": c.series.values for c in observations.columns}
            if scale_each
            else {likelihood.scale: observations.observed}
        )
        for name, observed in columns.items():
            # A parameter of the model keeps its name, as where one is called sd.
            name = f"{name}_observed" if name in starts else name
            starts[name] = 5.0 if likelihood.counts else float(4 ** np.round(np.log2(np.nanstd(observed) or 1) / 2))
            limits |= {name: (0, _LARGEST_DISPERSION)} if likelihood.counts else {}
    for name, ends in bounds.items():
        with located("bounds"):
            if np.shape(ends) != (2,) or not ends[0] < ends[1]:
                raise InputError(f"those of {name} must run from a low number to a higher one, not {ends!r}")
            limits[choose("estimated value", name, starts)] = ends
        starts[name] = starts[name] if name in free else float(np.clip(starts[name], ends[0], ends[1]))
    if np.count_nonzero(observations.known) < len(starts):
        raise InputError(f"{np.count_nonzero(observations.known)} observations cannot determine {len(starts)} values")

    times, delays = observations.times, local.delays(sets)[0]
    if not times[-1] > 0:
        raise InputError("every observation lies at t = 0, so there is nothing to fit")
    pace, spacing = first_pace(local, sets), np.median(np.diff(times, prepend=0)[int(times[0] == 0) :])
    step = min(
        0.25 / max(pace.fastest[0], np.median(pace.fastest), 1e-300),
        spacing / 2,
        times[-1] / 64,
        *np.maximum(delays / 4, spacing / 8),
    )
    if times[-1] / (dt or step) > _MOST_STEPS:
        raise InputError(
            f"the data end at t = {times[-1]:g}, which is more than {_MOST_STEPS:,} steps of {dt or step:.3g}. "
            "Times are "
            "used as they are, from t = 0: check their origin and unit against the model's rates, or raise --dt"
        )
    step = dt or aligned(step, [spacing])
    return Problem(
        observations,
        likelihood,
        Unknowns.of(starts, limits),
        len(free),
        model.values,
        step,
        max(batch, 8),
        bool((delays < 3 * step).any()),
        devices,
    )
