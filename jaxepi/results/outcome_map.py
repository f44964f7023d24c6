"""The result of `sweep` with outcomes."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.plots.outcomes import draw_outcome_map
from jaxepi.results import text
from jaxepi.results.display import Section, Tabulated
from jaxepi.results.result import Arrays, Result, Rows
from jaxepi.results.tidy import MOST_PRINTED_SETS, QUANTILE_COLUMNS, varied_values
from jaxepi.simulation.many import Measured
from jaxepi.simulation.request import LEVELS
from jaxepi.words import plural

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STATISTICS = "mean", "sd", *QUANTILE_COLUMNS
_TAKEN = "outcome", "level", "set", "quantiles", "defined", "remark", *_STATISTICS
"""The names in the arrays and tables, which a varied parameter must not take."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class OutcomeMap(Result):
    """The outcomes of each set, in arrays with one dimension for each axis, or one for the rows of a table.

    Attributes:
        axes: The values of each varied name.
        step_error: If a fixed step was chosen, for each outcome the largest bound on its effect where it was measured.
    """

    axes: dict[str, np.ndarray]
    step_error: dict[str, float] | None
    _shape: tuple[int, ...]
    _measured: Measured

    @property
    def outcomes(self) -> dict[str, dict[str, np.ndarray]]:
        """Each outcome's `mean`, `sd`, `quantiles` along a last dimension, and on how many paths it is `defined`."""
        parts = {key: self._gridded(key) for key in ("mean", "sd", "quantiles", "defined")}
        return {
            name: {key: part[place] for key, part in parts.items()} for place, name in enumerate(self.run["outcome"])
        }

    def _gridded(self, key: str) -> np.ndarray:
        """(outcomes, *shape, ...) One of the `Distributions`."""
        by_outcome = getattr(self._measured.outcomes, key).swapaxes(0, 1)
        return by_outcome.reshape(len(by_outcome), *self._shape, *by_outcome.shape[2:])

    def _json(self) -> dict[str, object]:
        return {"axes": self.axes, "levels": LEVELS, "outcomes": self.outcomes, "step_error": self.step_error}

    def _in_arrays(self) -> tuple[str, ...]:
        return "axes", "outcomes"

    def _named_axes(self) -> dict[str, np.ndarray]:
        return {f"{name}_varied" if name in _TAKEN else name: axis for name, axis in self.axes.items()}

    def _arrays(self) -> Arrays:
        axes = self._named_axes()
        grid = len(self._shape) == len(axes)
        over = tuple(axes) if grid else ("set",)
        variables: dict[str, object] = {
            key: (("outcome", *over), self._gridded(key)) for key in ("mean", "sd", "defined")
        }
        variables["quantiles"] = ("outcome", *over, "level"), self._gridded("quantiles")
        variables["remark"] = over, self._measured.remarks.reshape(self._shape)
        coordinates: dict[str, object] = {name: axis if grid else ("set", axis) for name, axis in axes.items()}
        return Arrays(variables, coordinates | {"outcome": list(self.run["outcome"]), "level": list(LEVELS)})

    def _figure(self) -> "Figure":
        return draw_outcome_map(self.to_xarray(), self.run["noise"])

    def _tidy(self) -> dict[str, np.ndarray]:
        found = self._measured.outcomes
        sets, size = found.mean.shape
        columns = {
            name: values.repeat(size)
            for name, values in zip(self._named_axes(), varied_values(self.axes, self._shape), strict=True)
        }
        columns["outcome"] = np.tile(list(self.run["outcome"]), sets)
        numbers = found.mean.ravel(), found.sd.ravel(), *found.quantiles.reshape(-1, len(LEVELS)).T
        columns |= dict(zip(_STATISTICS, numbers, strict=True))
        return columns | {"defined": found.defined.ravel(), "remark": self._measured.remarks.repeat(size)}

    def _rows(self) -> Rows:
        columns = self._tidy()
        return [list(columns), *map(list, zip(*columns.values(), strict=True))]

    def _sections(self) -> list[Section]:
        found = self._measured.outcomes
        names = list(self.run["outcome"])
        sets = plural(len(found.mean), "set")
        title = f"{self.run['model']}: {sets} over {', '.join(self.axes)}, {how_it_ran(self.run)}"
        remarks = step_remark(self.step_error)
        if len(found.mean) > MOST_PRINTED_SETS:
            ends = (end.reduce(found.mean, axis=0).tolist() for end in (np.fmin, np.fmax))
            header = ["outcome", *(f"{end} {'mean' * self.run['noise']}".strip() for end in ("least", "greatest"))]
            table = Tabulated(header, zip(names, *ends, strict=True))
            return [title, table, text.paragraph(f"--json, --out and --plot give every set. {remarks}")]

        def cell(mean: float, sd: float) -> str:
            return f"{text.number(mean, 5)} ± {text.number(sd, 3)}" if self.run["noise"] else text.number(mean, 6)

        cells = (map(cell, means, sds) for means, sds in zip(found.mean.T, found.sd.T, strict=True))
        legend = "Cells are the mean ± the standard deviation. " * self.run["noise"]
        table = Tabulated([*self.axes, *names], zip(*varied_values(self.axes, self._shape), *cells, strict=True))
        return [title, table, text.paragraph(legend + remarks)]


def how_it_ran(run: dict[str, Any]) -> str:
    """The end of the title of a sweep with outcomes."""
    if run["scheme"] is None or (run["noise"] and not run["dt"]):
        return "without paths"
    paths = f"{plural(run['paths'], 'path')}{' of individuals' * run['individuals']} each, seed {run['seed']}"
    step = f"dt {run['dt']:.6g}" if run["dt"] else f"rtol {run['rtol']:g}"
    return f"{paths if run['noise'] else 'no noise'}, {run['scheme']}, {step}, until {run['until']:g}"


def step_remark(error: dict[str, float] | None) -> str:
    """What the step does to the outcomes, if that was measured."""
    moves = text.bounds(error or {})
    return f"At the ends of the ranges, the step moves the outcomes by at most: {moves}." if moves else ""
