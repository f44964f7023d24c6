"""`jaxepi.forecast`."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxepi import runtime
from jaxepi.api import checks
from jaxepi.api.record import announced, beyond_tables, run_record, unread_switches
from jaxepi.engine.values import Sets
from jaxepi.errors import InputError, located, numerical, positive, whole
from jaxepi.files.models import ModelLike, load
from jaxepi.files.stored import read_netcdf
from jaxepi.fitting import reporting
from jaxepi.fitting.entries import filled
from jaxepi.fitting.fitted import Fitted
from jaxepi.fitting.forecasting.forecast import Asked, simulate_ahead
from jaxepi.model.model import Model, equations_of
from jaxepi.results.fit import Fit
from jaxepi.results.forecast import Forecast
from jaxepi.simulation.individuals import check_individuals
from jaxepi.theory.local import local_of

_FEWEST_PATHS = 100
"""Fewer would leave two or less beyond each end of a 95% band."""


@runtime.own_settings()
@numerical("the forecast")
def forecast(
    model: Fit | ModelLike,
    *,
    ahead: float,
    fitted: str | os.PathLike[str] | None = None,
    scenarios: Mapping[str, Mapping[str, str | float]] | None = None,
    paths: int = 4000,
    individuals: bool = False,
    scheme: str | None = None,
    seed: int = 0,
    devices: int | None = None,
) -> Forecast:
    """Forecasts the observed columns of a fit, with the uncertainty of its estimates, its noise and its scatter.

    Args:
        model: The result of a fit. With `fitted`, the model that was fitted: a model, a catalog name or a path.
        ahead: How far to go beyond the last row of the data, in the model's unit of time.
        fitted: A saved fit.
        scenarios: `{name: {parameter: value}}`, to hold from the last row on. A value is a number, or an expression in
            the fitted parameters such as "0.5 * beta". `beta[GROUP]` changes one entry.
        paths: How many futures to simulate.
        individuals: Runs whole individuals, as a fit of individuals does anyway.
        scheme: For individuals, "exact" or "leap". By default that of the fit.
        seed: The seed of the draws, the noise and the scatter.
        devices: How many devices to use, by default all.
    """
    effort = checks.effort(seed, None, None, None, devices)
    estimated, saved = _fitted(model, fitted)
    individuals = individuals or saved.counting is not None
    checks.counting_scheme(scheme, individuals)
    if individuals:
        # An estimated start need not be whole, and is rounded at random. So the fit's first values are checked.
        first = filled(estimated.values, saved.entries, saved.unknowns.values(saved.unknowns.start))
        check_individuals(local_of(equations_of(estimated)), Sets.of(estimated.values | first))
    expressions = [expression for expression, _ in saved.columns.values()]
    notes = reporting.remarks(
        estimated, expressions, with_noise=equations_of(estimated).random, individuals=individuals
    )
    asked = Asked(
        ahead=positive("ahead", ahead),
        scenarios=dict(scenarios or {}),
        paths=whole("paths", paths, _FEWEST_PATHS),
        individuals=individuals,
        scheme=scheme,
        seed=effort.seed,
        devices=devices,
    )
    simulated = simulate_ahead(estimated, saved, asked)
    settings: dict[str, Any] = vars(asked) | {"scheme": simulated.scheme.name, "dt": simulated.dt}
    return announced(
        Forecast(
            times=simulated.times,
            samples={
                name: dict(zip(saved.columns, by_column, strict=True))
                for name, by_column in zip(simulated.scenarios, simulated.observations, strict=True)
            },
            _fitted=saved,
            notes=(*notes, *simulated.notes),
            warnings=(*simulated.warnings, *beyond_tables(estimated, simulated.times[-1]), *unread_switches(estimated)),
            run=run_record("forecast", estimated, **settings),
        )
    )


def _fitted(model: Fit | ModelLike, path: str | os.PathLike[str] | None) -> tuple[Model, Fitted]:
    """The model at its estimates, and the rest of the fit."""
    if isinstance(model, Fit):
        if path is not None:
            raise InputError("give either the result of a fit, or a model and its saved fit")
        return model.model, Fitted.of(model._found, model._start, model.samples)
    if path is None:
        raise InputError("a forecast starts from a fit. Give its file with --fitted, or in Python the fit itself")
    estimated = load(model, fitted=path)
    with located(os.fspath(path)):
        return estimated, Fitted.read(read_netcdf(Path(path), "fit"))
