"""What a forecast needs of a fit beside the model, and its form in a saved fit (docs/reference/results.md)."""

import json
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.errors import InputError
from jaxepi.fitting.entries import Entry
from jaxepi.fitting.estimate import Estimate
from jaxepi.fitting.likelihoods import LIKELIHOODS, Likelihood
from jaxepi.fitting.observations import Observations
from jaxepi.fitting.problem import Problem
from jaxepi.fitting.reporting import with_reports
from jaxepi.fitting.unknowns import Unknowns
from jaxepi.model.model import Model, equations_of, finer
from jaxepi.model.series import Series

if TYPE_CHECKING:
    import xarray

ATTRIBUTE = "fitted"
Columns = dict[str, tuple[str, Series]]
"""The expression and the series of each observed column."""

_TRANSFORMS = ("low", "high", "unit", "start")
_PLAIN = ("scale", "dt", "overlap", "order", "log_likelihood", "error", "particles", "counting")


@dataclass(frozen=True)
class Fitted:
    """The fields that are not listed are those of `Problem` and `Estimate`.

    Attributes:
        columns: The data.
        start: The date of t = 0, if the data had dates.
        order: The states of the memory of a distributed delay.
        particles: The size of the filter, or None for a fit without noise.
        counting: The name of the scheme, for a fit of individuals.
        posterior: (draws, unknowns) The sampled values, if there are any.
    """

    columns: Columns
    start: datetime | None
    likelihood: Likelihood
    entries: tuple[Entry, ...]
    unknowns: Unknowns
    scale: float
    dt: float
    overlap: bool
    order: int
    u: np.ndarray
    predicted: np.ndarray
    covariance: np.ndarray
    intervals: np.ndarray
    log_likelihood: float
    error: float
    particles: int | None
    counting: str | None
    posterior: np.ndarray | None

    @staticmethod
    def of(found: Estimate, start: datetime | None, samples: dict[str, np.ndarray]) -> "Fitted":
        """From a fit that was just made."""
        problem = found.problem
        noisy = found.noisy
        data = problem.observations
        return Fitted(
            columns={column.name: (column.expression, column.series) for column in data.columns},
            start=start,
            likelihood=problem.likelihood,
            entries=problem.entries,
            unknowns=problem.unknowns,
            scale=float(problem.scale),
            dt=float(problem.dt),
            overlap=problem.overlap,
            order=data.equations.declared.order,
            u=found.u,
            predicted=found.predicted,
            covariance=found.covariance,
            intervals=found.intervals,
            log_likelihood=float(found.log_likelihood),
            error=float(found.error),
            particles=noisy.particles if noisy else None,
            counting=noisy.scheme.name if noisy and noisy.scheme.counts else None,
            posterior=np.column_stack([samples[name].ravel() for name in problem.unknowns.names]) if samples else None,
        )

    def observed_model(self, model: Model) -> Model:
        """The model as the fit ran it: with the flows of late reports, and with memories of the same order."""
        model = with_reports(model, (expression for expression, _ in self.columns.values()))
        while equations_of(model).declared.order < self.order and (better := finer(model)) is not None:
            model = better
        return model

    def problem(self, observed_model: Model, columns: Columns, devices: int | None) -> Problem:
        """The fit's problem, for these data or for longer ones."""
        return Problem(
            observations=Observations(equations_of(observed_model), columns, self.start),
            likelihood=self.likelihood,
            unknowns=self.unknowns,
            entries=self.entries,
            values=observed_model.values,
            dt=self.dt,
            batch=1,
            overlap=self.overlap,
            devices=devices,
            scale=self.scale,
        )

    def to_text(self) -> str:
        """JSON, without the data and the posterior, which a saved fit has as arrays. Text stands for an infinity."""

        def numbers(array: np.ndarray) -> list[float | str]:
            return [number if np.isfinite(number) else str(number) for number in array.ravel().tolist()]

        is_built_in = LIKELIHOODS.get(self.likelihood.name) is self.likelihood
        record = {
            "observe": {name: expression for name, (expression, _) in self.columns.items()},
            "start": self.start and self.start.isoformat(),
            "likelihood": self.likelihood.name if is_built_in else None,
            "entries": self.entries,
            "unknowns": self.unknowns.names,
            "transforms": {name: numbers(getattr(self.unknowns, name)) for name in _TRANSFORMS},
            "u": numbers(self.u),
            "covariance": numbers(self.covariance),
            "intervals": numbers(self.intervals),
        }
        return json.dumps(record | {name: getattr(self, name) for name in _PLAIN})

    @staticmethod
    def read(dataset: "xarray.Dataset") -> "Fitted":
        """From a saved fit."""
        if ATTRIBUTE not in dataset.attrs:
            raise InputError(
                "this fit was saved by an earlier jaxepi, without the covariance and the dates that a forecast needs. "
                "Run the fit again, and forecast from its file"
            )
        record = json.loads(dataset.attrs[ATTRIBUTE])
        if record["likelihood"] is None:
            raise InputError("a file cannot hold a likelihood of your own. Give the fit itself to jaxepi.forecast")
        columns = {}
        for name, expression in record["observe"].items():
            rows = dataset["column"].to_numpy() == name
            columns[name] = expression, Series(dataset["time"].to_numpy()[rows], dataset["observed"].to_numpy()[rows])
        names = tuple(record["unknowns"])
        posterior = None
        if "samples" in dataset:
            posterior = dataset["samples"].sel(quantity=list(names)).to_numpy().reshape(len(names), -1).T
        return Fitted(
            columns=columns,
            start=record["start"] and datetime.fromisoformat(record["start"]),
            likelihood=LIKELIHOODS[record["likelihood"]],
            entries=tuple(Entry(*entry) for entry in record["entries"]),
            unknowns=Unknowns(names, *(np.array(record["transforms"][name], float) for name in _TRANSFORMS)),
            u=np.array(record["u"], float),
            predicted=dataset["predicted"].to_numpy(),
            covariance=np.array(record["covariance"], float).reshape(len(names), len(names)),
            intervals=np.array(record["intervals"], float).reshape(len(names), 2),
            posterior=posterior,
            **{name: record[name] for name in _PLAIN},
        )
