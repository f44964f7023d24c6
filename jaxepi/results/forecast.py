"""The result of `forecast`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.files.spacing import DAY
from jaxepi.fitting.fitted import Fitted
from jaxepi.fitting.forecasting.rows import last_time
from jaxepi.fitting.forecasting.scenarios import BASELINE
from jaxepi.plots.forecast import draw_forecast
from jaxepi.results import text
from jaxepi.results.display import Section, Tabulated
from jaxepi.results.entries import ColumnSummary, Moments
from jaxepi.results.result import Arrays, Record, Result, Rows
from jaxepi.results.tidy import QUANTILE_COLUMNS
from jaxepi.simulation.request import LEVELS
from jaxepi.words import plural

if TYPE_CHECKING:
    from matplotlib.figure import Figure

HUB_LEVELS = (0.01, 0.025, *(percent / 100 for percent in range(5, 100, 5)), 0.975, 0.99)
"""The 23 quantiles that forecast hubs ask for."""
_PRINTED_ROWS = 8
_MEDIAN_AND_ENDS = [LEVELS.index(level) for level in (0.5, 0.025, 0.975)]


def _quantiles(samples: np.ndarray, levels: Sequence[float], axis: int = 0) -> np.ndarray:
    """Each is one of the samples, so that the quantiles of counts are whole."""
    return np.quantile(samples, levels, axis=axis, method="inverted_cdf")


def _moments(samples: np.ndarray) -> Moments:
    quantiles = _quantiles(samples, LEVELS)
    return {"mean": samples.mean(axis=0), "sd": samples.std(axis=0, ddof=1), "quantiles": quantiles}


def _summary(samples: np.ndarray) -> ColumnSummary:
    return {**_moments(samples), "total": _moments(np.nansum(samples, axis=1))}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Forecast(Result):
    """Future rows of the data, in the baseline and in each scenario.

    Attributes:
        times: (times,) When the new rows lie.
        samples: For each scenario and column, the (paths, times) simulated observations. Path k has the same draw of
            the estimates and the same noise in every scenario. They are NaN at a time where the column has no row.
    """

    times: np.ndarray
    samples: dict[str, dict[str, np.ndarray]]
    _fitted: Fitted

    @property
    def dates(self) -> list[str] | None:
        """The times as ISO dates, or None if the data had no dates."""
        return self._as_dates(self.times)

    @cached_property
    def scenarios(self) -> dict[str, dict[str, ColumnSummary]]:
        """For "baseline" and each scenario, and for each column: `mean`, `sd`, (5, times) `quantiles`, and `total`."""
        return {
            name: {column: _summary(samples) for column, samples in columns.items()}
            for name, columns in self.samples.items()
        }

    @cached_property
    def differences(self) -> dict[str, dict[str, ColumnSummary]]:
        """The same for each scenario less the baseline, path by path. Cases that are averted count as negative."""
        return {
            name: {column: _summary(samples - self.samples[BASELINE][column]) for column, samples in columns.items()}
            for name, columns in self.samples.items()
            if name != BASELINE
        }

    def _as_dates(self, times: np.ndarray) -> list[str] | None:
        if (start := self._fitted.start) is None:
            return None
        moments = [start + time * DAY for time in times.tolist()]
        has_hours = any(moment.hour or moment.minute or moment.second for moment in moments)
        return [moment.isoformat(timespec="seconds") if has_hours else moment.date().isoformat() for moment in moments]

    def _places(self, column: str) -> np.ndarray:
        """Those among the times at which a column has a row."""
        return np.flatnonzero(~np.isnan(self.samples[BASELINE][column][0]))

    def _json(self) -> dict[str, object]:
        return {key: getattr(self, key) for key in ("times", "dates", "scenarios", "differences")} | {"levels": LEVELS}

    def _arrays(self) -> Arrays:
        samples = np.array([list(columns.values()) for columns in self.samples.values()])
        variables: dict[str, object] = {
            "samples": (("scenario", "column", "path", "time"), samples),
            "mean": (("scenario", "column", "time"), samples.mean(axis=2)),
            "quantiles": (("level", "scenario", "column", "time"), _quantiles(samples, HUB_LEVELS, axis=2)),
        }
        coordinates: dict[str, object] = {
            "scenario": list(self.samples),
            "column": list(self.samples[BASELINE]),
            "time": self.times,
            "level": list(HUB_LEVELS),
        }
        if self.dates:
            coordinates["date"] = "time", self.dates
        return Arrays(variables, coordinates)

    def _figure(self) -> "Figure":
        quantiles = {
            name: {column: summary["quantiles"] for column, summary in columns.items()}
            for name, columns in self.scenarios.items()
        }
        return draw_forecast(self.run["model"], self._fitted, self.times, quantiles)

    def _rows(self) -> Rows:
        """The long table of quantiles, with the column names of the hubverse."""
        times = np.append(last_time(self._fitted.columns), self.times)
        reference, *ends = self._as_dates(times) or times.tolist()
        unit = "date" if self.dates else "time"
        header = f"reference_{unit} scenario_id target horizon target_end_{unit} output_type output_type_id value"
        rows: Rows = [list(header.split())]
        for name, columns in self.samples.items():
            for column, samples in columns.items():
                quantiles = _quantiles(samples, HUB_LEVELS)
                rows += [
                    [reference, name, column, horizon, ends[place], "quantile", level, value]
                    for horizon, place in enumerate(self._places(column), start=1)
                    for level, value in zip(HUB_LEVELS, quantiles[:, place].tolist(), strict=True)
                ]
        return rows

    def _tidy(self) -> list[Record]:
        from pandas import Timestamp

        dates = self.dates
        return [
            {"scenario": name, "column": column, "time": self.times[place]}
            | ({"date": Timestamp(dates[place])} if dates else {})
            | {"mean": summary["mean"][place], "sd": summary["sd"][place]}
            | dict(zip(QUANTILE_COLUMNS, summary["quantiles"][:, place], strict=True))
            for name, columns in self.scenarios.items()
            for column, summary in columns.items()
            for place in self._places(column)
        ]

    def _sections(self) -> list[Section]:
        labels = self.dates or [f"t = {time:g}" for time in self.times]
        paths = len(next(iter(self.samples[BASELINE].values())))

        def cells(median: float, low: float, high: float) -> list[str]:
            return [text.number(median, 5), text.interval([low, high], 5)]

        def of_total(summary: ColumnSummary | None) -> list[str]:
            return ["", ""] if summary is None else cells(*summary["total"]["quantiles"][_MEDIAN_AND_ENDS])

        by_time = []
        for column, summary in self.scenarios[BASELINE].items():
            places = self._places(column)
            stride = max(1, math.ceil(len(places) / _PRINTED_ROWS))
            for place in places[(len(places) - 1) % stride :: stride]:
                by_time.append([column, labels[place], *cells(*summary["quantiles"][_MEDIAN_AND_ENDS, place])])
        totals = [
            [column, name, *of_total(columns[column]), *of_total(self.differences.get(name, {}).get(column))]
            for column in self.scenarios[BASELINE]
            for name, columns in self.scenarios.items()
        ]
        header = ["sum over the forecast", "scenario", "median", "95% interval", "less the baseline", "95% interval"]
        width = len(header) if self.differences else -2
        return [
            f"{self.run['model']}: forecast from {labels[0]} to {labels[-1]}, {plural(paths, 'path')}",
            Tabulated([BASELINE, "", "median", "95% interval"], by_time),
            Tabulated(header[:width], [row[:width] for row in totals]),
        ]
