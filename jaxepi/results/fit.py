"""The result of `fit`."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi import runtime
from jaxepi.errors import InputError, choose
from jaxepi.exponents.exponent import Exponent
from jaxepi.fitting import diagnostics, fitted
from jaxepi.fitting.derived import derived_name
from jaxepi.fitting.entries import name_and_label
from jaxepi.fitting.estimate import Estimate
from jaxepi.fitting.noisy.states import reads_an_environment
from jaxepi.model.model import Model
from jaxepi.plots.fit import draw_fit
from jaxepi.results import text
from jaxepi.results.display import Section, Tabulated
from jaxepi.results.entries import EstimateEntry
from jaxepi.results.result import Arrays, Result, Rows
from jaxepi.simulation.request import LEVELS
from jaxepi.words import plural

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWN_STATES = 6


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Fit(Result):
    """Estimates with their uncertainty. Give it to `simulate`, `analyze` or `stability` in place of a model.

    Attributes:
        model: The model with the estimates set.
        derived: The `value`, `se` and `interval` of "r0", of "growth_rate", and of each quantity that was asked for.
            Where the rates change and have no period, the first two also have the `time` that they are of.
        posterior: With priors, each quantity's `mean`, `sd`, `interval`, `r_hat` and `ess`. Otherwise None.
        quadrature_error: With distributed delays, how far twice their states move the log-likelihood. Otherwise None.
        samples: With priors, each quantity's samples, with shape (chains, draws).
    """

    model: Model
    derived: dict[str, dict[str, Any]]
    posterior: dict[str, dict[str, Any]] | None
    samples: dict[str, np.ndarray]
    quadrature_error: float | None
    _found: Estimate
    _start: datetime | None

    @property
    @runtime.own_settings()
    def estimates(self) -> dict[str, EstimateEntry]:
        """Each unknown's `value`, `se` and 95% `interval`. An interval that never closes runs to the bound."""
        found = self._found
        unknowns = found.problem.unknowns
        errors = unknowns.slopes(found.u) * np.sqrt(np.diag(found.covariance))
        rows = zip(unknowns.names, unknowns.values(found.u), errors, unknowns.intervals(found.intervals), strict=True)
        return {
            name: {"value": float(value), "se": float(se), "interval": interval.tolist()}
            for name, value, se, interval in rows
        }

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood at the estimates, with all constants."""
        return float(self._found.log_likelihood)

    @property
    def log_likelihood_error(self) -> float:
        """How far that may be off: by the step, or with a particle filter its Monte Carlo standard error."""
        return float(self._found.error)

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * len(self._found.u) - 2 * self.log_likelihood

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached a maximum."""
        return self._found.converged

    @property
    def verdict(self) -> str | None:
        """The stability of the disease-free state without noise, over the whole interval of the growth rate."""
        growth = self.derived.get("growth_rate")
        return Exponent(growth["value"], tuple(growth["interval"]), "fit").verdict if growth else None

    @property
    def filtered(self) -> dict[str, np.ndarray | dict[str, np.ndarray]] | None:
        """With a particle filter, each compartment, environment and definition, given the data up to each row.

        It holds the `times`, and by name the `mean`, the `sd` and the (5, times) `quantiles`. Without a filter, None.
        """
        if self._found.noisy is None:
            return None
        names, *arrays = self._found.noisy.states
        by_name = (dict(zip(names, np.moveaxis(array, -1, 0), strict=True)) for array in arrays)
        summaries = dict(zip(("mean", "sd", "quantiles"), by_name, strict=True))
        return {"times": self._found.problem.observations.times, **summaries}

    def log_density(self, values: Mapping[str, Array]) -> Array:
        """The log-likelihood at other values of the unknowns, as a pure function for `jit`, `grad` and any sampler."""
        if self.run["particles"]:
            raise InputError(
                "a particle filter's likelihood is random, and so is no density for a sampler. For its value, fit "
                "with free=[]. For a posterior, give priors"
            )
        estimated = {name: estimate["value"] for name, estimate in self.estimates.items()}
        given = {choose("estimated value", name, estimated): value for name, value in values.items()}
        return self._found.problem.log_likelihood(jnp.array(list((estimated | given).values()), float))

    def _json(self) -> dict[str, object]:
        keys = "estimates log_likelihood log_likelihood_error aic converged derived verdict posterior quadrature_error"
        count = np.count_nonzero(self._found.problem.observations.known)
        rest = {"filtered": self.filtered, "observations": count, "values": self.model.values}
        return {key: getattr(self, key) for key in keys.split()} | rest

    def _in_arrays(self) -> tuple[str, ...]:
        return ("filtered",)

    def _attributes(self) -> dict[str, str]:
        return {fitted.ATTRIBUTE: fitted.Fitted.of(self._found, self._start, self.samples).to_text()}

    @runtime.own_settings()
    def _arrays(self) -> Arrays:
        found = self._found
        data = found.problem.observations
        low, high = diagnostics.predictive_band(found, self.run["seed"])
        variables: dict[str, object] = {
            "observed": ("row", data.observed),
            "predicted": ("row", found.predicted),
            "band_low": ("row", low),
            "band_high": ("row", high),
            "residual": ("row", diagnostics.residuals(found)),
        }
        table = self._csv_columns()
        coordinates: dict[str, object] = {
            "name": table.pop("name"),
            "time": ("row", np.concatenate([column.series.times for column in data.columns])),
            "column": ("row", [data.columns[place].name for place in data.owner]),
        }
        variables |= {key: ("name", column) for key, column in table.items()}
        if self.samples:
            variables["samples"] = ("quantity", "chain", "draw"), list(self.samples.values())
            coordinates["quantity"] = list(self.samples)
        if found.noisy:
            states = found.noisy.states
            variables["filtered_mean"] = ("filtered_time", "state"), states.mean
            variables["filtered_sd"] = ("filtered_time", "state"), states.sd
            variables["filtered_quantiles"] = ("level", "filtered_time", "state"), states.quantiles
            coordinates |= {"filtered_time": data.times, "state": states.names, "level": list(LEVELS)}
        return Arrays(variables, coordinates)

    def _figure(self) -> "Figure":
        return draw_fit(self.to_xarray(), self._start, self._drifting()[:_DRAWN_STATES])

    def _drifting(self) -> list[str]:
        """The filtered environments, and the definitions that read one."""
        if self._found.noisy is None:
            return []
        equations = self._found.problem.observations.equations
        names = self._found.noisy.states.names
        return [name for name in names if reads_an_environment(equations, name_and_label(name)[0])]

    def _quantities(self) -> dict[str, EstimateEntry]:
        """The estimates and then the derived quantities, by the names that tables give them."""
        quantities = self.estimates
        for name, entry in self.derived.items():
            label = derived_name(f"{name} at t = {entry['time']:g}" if "time" in entry else name, quantities)
            quantities[label] = {"value": entry["value"], "se": entry["se"], "interval": entry["interval"]}
        return quantities

    def _rows(self) -> Rows:
        rows: Rows = [
            [name, entry["value"], entry["se"], *entry["interval"]] for name, entry in self._quantities().items()
        ]
        return [["name", "value", "se", "low", "high"], *rows]

    def _title(self) -> str:
        run = self.run
        state = "converged" if self.converged else "not converged"
        agreeing = self._found.agreeing
        how = f"{agreeing} of {plural(run['starts'], 'start')} {'agrees' if agreeing == 1 else 'agree'}"
        if not self.estimates:
            state = "nothing estimated"
            how = "the model's own values"
        if run["particles"]:
            how = plural(run["particles"], "particle")
        return f"{run['model']}: {run['likelihood']} likelihood, {state}, {how}, dt {run['dt']:.3g}"

    def _sections(self) -> list[Section]:
        error = f" ± {self.log_likelihood_error:.2g}" if self.run["particles"] else ""
        rows = [
            [name, entry["value"], text.number(entry["se"], 3), text.interval(entry["interval"], 5)]
            for name, entry in self._quantities().items()
        ]
        when = " and with the rates of t = 0" if "time" in self.derived.get("growth_rate", ()) else ""
        verdict = (
            f" Without noise{when}, the verdict on the disease-free state is: {self.verdict}." if self.verdict else ""
        )
        return [
            self._title(),
            Tabulated(["", "estimate", "se", "95% interval"], rows) if rows else "",
            f"Log-likelihood {self.log_likelihood:.4f}{error}, AIC {self.aic:.2f}.{verdict}",
            _posterior_text(self.posterior) if self.posterior else "",
        ]


def _posterior_text(posterior: dict[str, dict[str, Any]]) -> Tabulated:
    rows = []
    for name, entry in posterior.items():
        mixing = f"{entry['r_hat']:.3f}", f"{entry['ess']:.0f}"
        rows.append([name, entry["mean"], text.number(entry["sd"], 3), text.interval(entry["interval"]), *mixing])
    return Tabulated(["posterior", "mean", "sd", "95% interval", "R-hat", "effective draws"], rows)
