"""The result of `sweep` with `sensitivity`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxepi.results import text
from jaxepi.results.display import Section, Tabulated
from jaxepi.results.outcome_map import how_it_ran, step_remark
from jaxepi.results.result import Result
from jaxepi.simulation.sensitivity import KINDS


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
    def sensitivity(self) -> dict[str, dict[str, dict[str, dict[str, Any]]]]:
        """By outcome and varied name: `first`, `total` and `prcc`, each with its `value` and 95% `interval`."""
        found: dict[str, Any] = {outcome: {name: {} for name in self.ranges} for outcome in self.run["outcome"]}
        for outcome, name, kind, value, *interval in self._rows()[1:]:
            found[outcome][name][kind] = {"value": value, "interval": interval}
        return found

    def _json(self) -> dict[str, Any]:
        return {"ranges": self.ranges, "sensitivity": self.sensitivity, "step_error": self.step_error}

    def _arrays(self) -> tuple[dict[str, Any], dict[str, Any]]:
        parts = zip(("value", "low", "high"), np.moveaxis(self._estimates, -1, 0), strict=True)
        variables: dict[str, Any] = {key: (("outcome", "index", "parameter"), own) for key, own in parts}
        variables |= {"points": (("sample", "parameter"), self._points), "mean": (("outcome", "sample"), self._means)}
        return variables, {"outcome": list(self.run["outcome"]), "index": list(KINDS), "parameter": list(self.ranges)}

    def _figure(self) -> Any:
        from jaxepi.plots.outcomes import draw_sensitivity

        return draw_sensitivity(self.to_xarray())

    def _rows(self) -> list[list[Any]]:
        rows = [
            [outcome, name, kind, *own[index, place].tolist()]
            for outcome, own in zip(self.run["outcome"], self._estimates, strict=True)
            for place, name in enumerate(self.ranges)
            for index, kind in enumerate(KINDS)
        ]
        return [["outcome", "parameter", "index", "value", "low", "high"], *rows]

    def _sections(self) -> list[Section]:
        def cells(own: dict[str, Any]) -> list[str]:
            if np.isnan(own["value"]):
                return ["-", "-"]
            value, low, high = (f"{round(number, 3) + 0.0:.3f}" for number in (own["value"], *own["interval"]))
            return [value, f"[{low}, {high}]"]

        rows = [
            [outcome, name, *(cell for own in kinds.values() for cell in cells(own))]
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
