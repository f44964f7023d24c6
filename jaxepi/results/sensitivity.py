"""The result of `sweep` with `sensitivity`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.plots.outcomes import draw_sensitivity
from jaxepi.results import text
from jaxepi.results.display import Section, Tabulated
from jaxepi.results.entries import IndexEntry
from jaxepi.results.outcome_map import how_it_ran, step_remark
from jaxepi.results.result import Arrays, Result, Rows
from jaxepi.simulation.sensitivity import KINDS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Sensitivity(Result):
    """How much each outcome owes to each varied name, when all are independent and uniform over their ranges.

    Attributes:
        ranges: The two ends of each varied name.
        step_error: If a fixed step was chosen, for each outcome the largest bound on its effect where it was measured.
    """

    ranges: dict[str, tuple[float, float]]
    step_error: dict[str, float] | None
    _estimates: np.ndarray
    _points: np.ndarray
    _means: np.ndarray

    @property
    def sensitivity(self) -> dict[str, dict[str, dict[str, IndexEntry]]]:
        """By outcome and varied name: `first`, `total` and `prcc`, each with its `value` and 95% `interval`."""
        return {
            outcome: {
                name: {
                    kind: {"value": value, "interval": interval}
                    for kind, (value, *interval) in zip(KINDS, estimates[:, place].tolist(), strict=True)
                }
                for place, name in enumerate(self.ranges)
            }
            for outcome, estimates in zip(self.run["outcome"], self._estimates, strict=True)
        }

    def _json(self) -> dict[str, object]:
        return {"ranges": self.ranges, "sensitivity": self.sensitivity, "step_error": self.step_error}

    def _arrays(self) -> Arrays:
        parts = zip(("value", "low", "high"), np.moveaxis(self._estimates, -1, 0), strict=True)
        variables: dict[str, object] = {key: (("outcome", "index", "parameter"), part) for key, part in parts}
        variables |= {"points": (("sample", "parameter"), self._points), "mean": (("outcome", "sample"), self._means)}
        return Arrays(
            variables, {"outcome": list(self.run["outcome"]), "index": list(KINDS), "parameter": list(self.ranges)}
        )

    def _figure(self) -> "Figure":
        return draw_sensitivity(self.to_xarray())

    def _rows(self) -> Rows:
        rows: Rows = [
            [outcome, name, kind, entry["value"], *entry["interval"]]
            for outcome, names in self.sensitivity.items()
            for name, kinds in names.items()
            for kind, entry in kinds.items()
        ]
        return [["outcome", "parameter", "index", "value", "low", "high"], *rows]

    def _sections(self) -> list[Section]:
        def cells(entry: IndexEntry) -> list[str]:
            if np.isnan(entry["value"]):
                return ["-", "-"]
            value, low, high = (f"{round(number, 3) + 0.0:.3f}" for number in (entry["value"], *entry["interval"]))
            return [value, f"[{low}, {high}]"]

        rows = [
            [outcome, name, *(cell for entry in kinds.values() for cell in cells(entry))]
            for outcome, names in self.sensitivity.items()
            for name, kinds in names.items()
        ]
        header = ["outcome", "parameter", *(cell for kind in KINDS for cell in (kind, "95% interval"))]
        legend = (
            "The first index is the share of the variance that a parameter explains alone, and the total index adds "
            "its interactions. prcc is the partial rank correlation."
        )
        return [
            f"{self.run['model']}: {self.run['sets']:,} sets over {', '.join(self.ranges)}, {how_it_ran(self.run)}",
            Tabulated(header, rows),
            text.paragraph(f"{legend} {step_remark(self.step_error)}"),
        ]
