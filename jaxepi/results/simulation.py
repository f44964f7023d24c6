"""The result of `simulate`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.model.declaration import Declaration
from jaxepi.plots.simulation import draw_simulation
from jaxepi.results import text
from jaxepi.results.display import Section, Tabulated
from jaxepi.results.result import Arrays, Record, Result, Rows
from jaxepi.results.tidy import series_table
from jaxepi.simulation.outcomes import described, quantiles_of
from jaxepi.simulation.request import LEVELS, Negativity, Outcome, Request
from jaxepi.simulation.watch import Pooling
from jaxepi.words import plural

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

ByName = dict[str, np.ndarray]
_LARGEST_JSON_PROFILE = 1_000_000
_PATHS_FOR_QUANTILES = 4096
_MOST_PRINTED_TIMES = 25
_PRINTED_OF_MORE = 11
"""Of more saved times than the first number, the second are printed."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Simulation(Result):
    """Summaries of the paths. Over an axis they are those of each compartment's total, and `profiles` has the rest.

    Attributes:
        times: The saved times.
        mean: For each compartment and shown series, its mean at each time over the paths that have not failed.
        sd: Its standard deviation.
        quantiles: (5, times) Its quantiles at 2.5, 25, 50, 75 and 97.5%, from the first 4,096 paths.
        totals: For each flow that was asked for, the `mean` and `sd` of what has passed through it.
        profiles: Over an axis, its labels as `axis`, and the `mean` and `sd` along it. Otherwise None.
        kept: For each compartment, the whole paths that were asked for, with the path as the last axis.
        went_negative: For each compartment, the share of paths on which it was ever below zero.
        failed: The share of paths that blew up or became undefined.
        status: For each path, 0 if it is sound, 1 if it went negative, and 2 if it failed.
        passage: For each path, when the condition first held, or infinity. None if there was no condition.
        discretisation_error: Over age or space, how far each total moves at half the resolution. Otherwise None.
        quadrature_error: With distributed delays, for each compartment a bound on the error that they leave in it.
        step_error: If a fixed step was chosen, for each compartment a bound on what it does to the mean at any time.
    """

    times: np.ndarray
    mean: ByName
    sd: ByName
    quantiles: ByName
    totals: dict[str, ByName]
    profiles: dict[str, Mapping[str, np.ndarray]] | None
    kept: ByName
    went_negative: dict[str, float]
    failed: float
    status: np.ndarray
    passage: np.ndarray | None
    discretisation_error: dict[str, float] | None
    quadrature_error: dict[str, float] | None
    step_error: dict[str, float] | None
    _alive: np.ndarray
    _negativity: dict[str, Negativity]
    _group_quantiles: ByName
    _by_path: ByName

    @property
    def outcomes(self) -> dict[str, dict[str, Any]]:
        """Each outcome's `mean`, `sd` and `quantiles`, over the paths on which it is `defined`, and their number."""
        keys = "mean", "sd", "quantiles", "defined"
        with np.errstate(all="ignore"):
            each = {name: zip(keys, described(paths), strict=True) for name, paths in self._by_path.items()}
        return {name: {key: part if part.ndim else part.item() for key, part in parts} for name, parts in each.items()}

    def _passage(self) -> Record | None:
        if self.passage is None:
            return None
        reached = self.passage[np.isfinite(self.passage)]
        if not len(reached):
            return {"probability": 0.0, "mean": None, "quantiles": None}
        return {
            "probability": len(reached) / len(self.passage),
            "mean": reached.mean(),
            "quantiles": np.quantile(reached, LEVELS),
        }

    def _json(self) -> dict[str, object]:
        small = self.profiles and sum(part.size for part in self.profiles["mean"].values()) <= _LARGEST_JSON_PROFILE
        return {
            "times": self.times,
            "mean": self.mean,
            "sd": self.sd,
            "levels": LEVELS,
            "quantiles": self.quantiles,
            "went_negative": self.went_negative,
            "negativity": {name: found._asdict() for name, found in self._negativity.items()},
            "failed": self.failed,
            "alive": self._alive,
            "totals": self.totals,
            "passage": self._passage(),
            "profiles": self.profiles if small else None,
            "kept": self.kept,
            "discretisation_error": self.discretisation_error,
            "step_error": self.step_error,
            "quadrature_error": self.quadrature_error,
            "outcomes": self.outcomes,
        }

    def _in_arrays(self) -> tuple[str, ...]:
        return "times", "mean", "sd", "quantiles", "alive", "totals", "profiles", "kept"

    def _arrays(self) -> Arrays:
        def stacked(arrays: Mapping[str, np.ndarray], *dimensions: str) -> tuple[tuple[str, ...], np.ndarray]:
            return ("compartment", *dimensions), np.array(list(arrays.values()))

        axis = self.profiles["axis"] if self.profiles else {}
        variables: dict[str, object] = {
            "mean": stacked(self.mean, "time"),
            "sd": stacked(self.sd, "time"),
            "alive": ("time", self._alive),
            "quantiles": stacked(self.quantiles, "level", "time"),
            "status": ("path", self.status),
        }
        coordinates: dict[str, object] = {"time": self.times, "compartment": list(self.mean), "level": list(LEVELS)}
        for key, pooled in (("mean", self.mean), ("sd", self.sd)):
            if self.profiles:
                variables[f"profile_{key}"] = stacked(_in_every_cell(self.profiles[key], pooled), "time", *axis)
            if self.totals:
                variables[f"total_{key}"] = ("flow", "time"), np.array([total[key] for total in self.totals.values()])
                coordinates["flow"] = list(self.totals)
        if self.kept:
            variables["kept"] = stacked(_in_every_cell(self.kept, self.kept), "time", *axis, "kept_path")
        if self._by_path:
            variables["outcomes"] = ("outcome", "path"), np.array(list(self._by_path.values()))
            coordinates["outcome"] = list(self._by_path)
        if self.passage is not None:
            variables["passage"] = "path", self.passage
        return Arrays(variables, {**coordinates, **axis})

    def _figure(self) -> "Figure":
        return draw_simulation(self.to_xarray(), self.run.get("show", ()))

    def _rows(self) -> Rows:
        columns = {"time": self.times}
        for name, mean in self.mean.items():
            bands = {f"{name} {100 * level:g}%": row for level, row in zip(LEVELS, self.quantiles[name], strict=True)}
            summaries = {f"{name} mean": mean, f"{name} sd": self.sd[name], **bands}
            columns |= summaries if self.run["noise"] else {name: mean}
        columns |= {f"{flow} total {key}": part for flow, total in self.totals.items() for key, part in total.items()}
        for name, summary in self.outcomes.items():
            bands = {
                f"{name} {100 * level:g}%": value for level, value in zip(LEVELS, summary["quantiles"], strict=True)
            }
            cells = {f"{name} mean": summary["mean"], f"{name} sd": summary["sd"], **bands}
            for title, value in (cells if self.run["noise"] else {name: summary["mean"]}).items():
                columns[title] = np.where(self.times == self.times[-1], value, np.nan)
        return [[*columns, "paths alive"], *map(list, zip(*columns.values(), self._alive, strict=True))]

    def _tidy(self) -> "pandas.DataFrame":
        import pandas

        parts = []
        for name in self.mean:
            if self.profiles and name in self.profiles["mean"]:
                moments = self.profiles["mean"][name], self.profiles["sd"][name]
                labels = self.profiles["axis"]
                parts.append(series_table(name, self.times, labels, *moments, self._group_quantiles.get(name)))
            else:
                parts.append(series_table(name, self.times, {}, self.mean[name], self.sd[name], self.quantiles[name]))
        for flow, total in self.totals.items():
            parts.append(series_table(f"total({flow})", self.times, {}, total["mean"], total["sd"], None))
        for name, summary in self.outcomes.items():
            numbers = (np.asarray(summary[key]) for key in ("mean", "sd", "quantiles"))
            parts.append(series_table(name, self.times[-1:], {}, *numbers))
        frame = pandas.concat(map(pandas.DataFrame, parts), ignore_index=True)
        return frame.assign(alive=self._alive[np.searchsorted(self.times, frame["time"])])

    def _title(self) -> str:
        run = self.run
        step = f"dt {run['dt']:.6g}" if run["dt"] else f"rtol {run['rtol']:g}, {plural(run['steps'], 'step')}"
        paths = plural(run["paths"], "path") + (" of individuals" if "individuals" in run else "")
        ensemble = f"{paths}, seed {run['seed']}" if run["noise"] else "no noise"
        return f"{run['model']}: {ensemble}, {run['scheme']}, {step}, until {run['until']:g}"

    def _sections(self) -> list[Section]:
        series = {name: (mean, self.sd[name]) for name, mean in self.mean.items()}
        series |= {f"total {flow}": (total["mean"], total["sd"]) for flow, total in self.totals.items()}
        number = len(self.times) if len(self.times) <= _MOST_PRINTED_TIMES else _PRINTED_OF_MORE
        shown = np.linspace(0, len(self.times) - 1, number).round().astype(int)

        def cell(mean: object, sd: object) -> str:
            return f"{text.number(mean, 5)} ± {text.number(sd, 3)}" if self.run["noise"] else text.number(mean, 8)

        rows = [[self.times[i], *(cell(mean[i], sd[i]) for mean, sd in series.values())] for i in shown]
        return [
            self._title(),
            Tabulated(["t", *series], rows),
            self._outcomes_table() if self._by_path else "",
            text.paragraph(" ".join(self._remarks(len(shown)))),
        ]

    def _outcomes_table(self) -> Tabulated:
        if not self.run["noise"]:
            rows = [[name, text.number(summary["mean"], 7)] for name, summary in self.outcomes.items()]
            return Tabulated(["outcome", "value"], rows)
        rows = [
            [name, *(text.number(number, 5) for number in (summary["mean"], summary["sd"], *summary["quantiles"]))]
            for name, summary in self.outcomes.items()
        ]
        return Tabulated(["outcome", "mean", "sd", *(f"{100 * level:g}%" for level in LEVELS)], rows)

    def _remarks(self, shown: int) -> list[str]:
        remarks = ["Cells are the mean ± the standard deviation."] if self.run["noise"] else []
        if self.profiles:
            remarks.append("Compartments are totals over the axis.")
        if shown < len(self.times):
            remarks.append(f"{shown} of {len(self.times)} saved times are shown; --json and --out give all.")
        if negative := [f"{name} {text.share(part)}" for name, part in self.went_negative.items() if part]:
            remarks.append(f"Went negative: {', '.join(negative)}.")
        if self.failed:
            remarks.append(f"Failed: {text.share(self.failed)}.")
        if self.passage is not None:
            reached = np.isfinite(self.passage)
            when = f", on average at t = {self.passage[reached].mean():.6g}" if reached.any() else ""
            remarks.append(f"The condition came to hold on {text.share(reached.mean())} of the paths{when}.")
        return remarks + self._error_remarks()

    def _error_remarks(self) -> list[str]:
        remarks = []
        if self.step_error:
            moved = "means" if self.run["noise"] else "values"
            remarks.append(f"The step moves the {moved} by at most: {text.bounds(self.step_error)}.")
        if self.quadrature_error:
            moves = text.bounds(self.quadrature_error)
            remarks.append(f"The quadrature of the delays moves the values without noise by at most: {moves}.")
        if errors := self.discretisation_error:
            largest = max(error for name, error in errors.items() if name not in self._by_path)
            remarks.append(f"At half the resolution the totals move by at most {largest:.2g}.")
            if moves := text.bounds({name: errors[name] for name in self._by_path}):
                remarks.append(f"The outcomes move by: {moves}.")
        return remarks


def _in_every_cell(by_cell: Mapping[str, np.ndarray], pooled: Mapping[str, np.ndarray]) -> ByName:
    """Every series over the axis. One that is a single number at each time is that number in every cell."""
    like = next(iter(by_cell.values()))
    series = {name: by_cell.get(name, whole) for name, whole in pooled.items()}
    return {
        name: np.broadcast_to(np.expand_dims(values, (*range(1, 1 + like.ndim - values.ndim),)), like.shape)
        for name, values in series.items()
    }


def summarised(
    declared: Declaration,
    request: Request,
    outcome: Outcome,
    by_path: ByName,
    errors: tuple[dict[str, float] | None, dict[str, float] | None],
    run: dict[str, Any],
    warnings: tuple[str, ...],
) -> Simulation:
    """A run in the user's names, with its outcomes `by_path`. The `errors` are those of the axis and the delays."""
    summary = outcome.summary
    size = len(declared.names)
    keep = run["keep"]
    # Over an axis, the series of the compartments and the flows come first by cell, and then as totals.
    first = size + len(request.totals) if declared.axis.shape else 0
    shows = request.watch.shows if request.watch else ()

    def named(key: str, pooled: bool) -> ByName:
        """The compartments and the shown series: each as one number, or else in every cell that it has."""
        found = dict(zip(declared.names, getattr(summary, key)[first * pooled :], strict=False))
        gauged = iter(getattr(summary.gauged, key, ()))
        for name, show in shows:
            parts = [next(gauged) for _ in range(1 + (show.pooling is not Pooling.NONE))]
            found[name] = parts[-1 if pooled else 0]
        return found

    def by_cell(key: str) -> ByName:
        single = {name for name, show in shows if show.pooling is Pooling.NONE}
        return {name: part for name, part in named(key, pooled=False).items() if name not in single}

    failed = summary.survived < len(request.times)
    flows = zip(run["totals"], summary.mean[first + size :], summary.sd[first + size :], strict=False)
    profiles = {"axis": declared.axis.labels, "mean": by_cell("mean"), "sd": by_cell("sd")}
    by_group = by_cell("kept") if "group" in declared.axis.labels else {}
    return Simulation(
        times=request.times,
        mean=named("mean", pooled=True),
        sd=named("sd", pooled=True),
        quantiles={
            name: quantiles_of(paths[:, :_PATHS_FOR_QUANTILES]) for name, paths in named("kept", pooled=True).items()
        },
        totals={flow: {"mean": mean, "sd": sd} for flow, mean, sd in flows},
        profiles=profiles if first else None,
        kept={name: paths[..., :keep] for name, paths in named("kept", pooled=False).items()} if keep else {},
        went_negative=dict(zip(declared.names, outcome.negative.mean(axis=1).tolist(), strict=True)),
        failed=float(failed.mean()),
        status=np.where(failed, np.int8(2), outcome.negative.any(axis=0)),
        passage=outcome.passage,
        discretisation_error=errors[0],
        quadrature_error=errors[1],
        step_error=outcome.step_error,
        _alive=summary.alive,
        _negativity=outcome.negativity,
        _group_quantiles={name: quantiles_of(paths[..., :_PATHS_FOR_QUANTILES]) for name, paths in by_group.items()},
        _by_path=by_path,
        run=run,
        notes=outcome.notes,
        warnings=warnings,
    )
