"""The result of `analyze`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxepi.exponents.exponent import known
from jaxepi.results import text
from jaxepi.results.diagrams import Diagrams
from jaxepi.results.display import Section, Tabulated
from jaxepi.results.result import Result
from jaxepi.results.tidy import cells_of
from jaxepi.simulation.front import Front
from jaxepi.theory.survey import Steady, Survey
from jaxepi.theory.thresholds import Threshold

_WAVE = ("linear_speed", "measured_speed", "pushed", "error", "decay_rate")
_NEUTRAL_MULTIPLIER = 1e-7
"""A log multiplier smaller than this cannot be told from zero."""


def _or_none(value: float) -> float | None:
    return None if np.isnan(value) else float(value)


def _label(state: Steady) -> str:
    return state.equilibrium.kind + ("" if state.equilibrium.nonnegative else " (negative)")


def _described(state: Steady) -> dict[str, Any]:
    point, root = state.equilibrium, complex(state.roots[0]) if len(state.roots) else None
    found = {
        "kind": point.kind,
        "state": state.totals,
        "nonnegative": point.nonnegative,
        "rightmost_root": root,
        "verdict": known((root or 0).real, point.accuracy, "roots").verdict,
        "roots": state.roots,
        "neutral_directions": point.family,
    }
    if state.profile is not None:
        found["profile"] = {**state.profile[0], **dict(zip(state.totals, state.profile[1], strict=True))}
    if state.dispersion is not None:
        found["dispersion"] = dict(zip(("wave_number", "growth_rate"), state.dispersion, strict=True))
    return found


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Analysis(Result):
    """The linear theory of a model. Each attribute has the form of its key in the JSON.

    Attributes:
        elasticities: d log R0 / d log p for each parameter p.
        outbreak: For each infected compartment, the chance that one case there starts a major outbreak. Over groups
            it is a list. None if the first cases are no branching process with constant rates.
        discretisation_error: Over age or space, how far the answers move at half the resolution. Otherwise None.
        quadrature_error: With distributed delays, how far the answers move with half the nodes. Otherwise None.
    """

    elasticities: dict[str, float]
    outbreak: dict[str, Any] | None
    discretisation_error: dict[str, float] | None
    quadrature_error: dict[str, float] | None
    _survey: Survey
    _thresholds: list[tuple[str, Threshold]]
    _diagrams: Diagrams | None
    _front: Front | None
    _labels: Mapping[str, np.ndarray]

    @property
    def r0(self) -> float | None:
        """The basic reproduction number."""
        return _or_none(self._survey.r0)

    @property
    def growth_rate(self) -> float | None:
        """The rate at which a small infection grows."""
        return _or_none(self._survey.growth_rate)

    @property
    def doubling_time(self) -> float | None:
        """The time in which it doubles, if it grows."""
        return float(np.log(2) / self._survey.growth_rate) if self._survey.growth_rate > 0 else None

    @property
    def equilibria(self) -> list[dict[str, Any]]:
        """Each equilibrium's `kind`, `state`, `nonnegative`, `rightmost_root`, `verdict` and `roots`."""
        return [_described(state) for state in self._survey.states]

    @property
    def thresholds(self) -> list[dict[str, Any]]:
        """Each change: the `name` and `value`, `at` what, any `frequency`, and the side that is `stable`."""
        return [{"name": name, **point._asdict()} for name, point in self._thresholds]

    @property
    def periodic(self) -> dict[str, Any] | None:
        """Under pulses or seasons, the infection-free orbit's `state`, `floquet_multiplier`, `period` and `verdict`.

        `log_multiplier` is finite where the multiplier overflows, and `error` is its change at half the resolution.
        """
        if (orbit := self._survey.periodic) is None:
            return None
        with np.errstate(over="ignore"):
            size = float(np.exp(orbit.log_multiplier))
        return {
            "state": orbit.state,
            "floquet_multiplier": size,
            "log_multiplier": orbit.log_multiplier,
            "error": orbit.error,
            "period": orbit.period,
            "verdict": known(orbit.log_multiplier, orbit.error + _NEUTRAL_MULTIPLIER, "floquet").verdict,
        }

    @property
    def wave(self) -> dict[str, Any] | None:
        """In space, the front's `linear_speed` and `measured_speed`, its `error`, and whether it is `pushed`."""
        if self._front is None and not any(state.dispersion for state in self._survey.states):
            return None
        return {key: getattr(self._front, key, None) for key in _WAVE}

    def _json(self) -> dict[str, Any]:
        keys = "r0 elasticities growth_rate doubling_time equilibria thresholds periodic wave discretisation_error"
        return {key: getattr(self, key) for key in (*keys.split(), "quadrature_error", "outbreak")}

    def _arrays(self) -> tuple[dict[str, Any], dict[str, Any]]:
        states, orbit = self._survey.states, self._survey.periodic
        names = list(orbit.state if orbit else states[0].totals if states else ())
        variables: dict[str, Any] = {"r0": self._survey.r0, "growth_rate": self._survey.growth_rate}
        variables["elasticity"] = "parameter", list(self.elasticities.values())
        coordinates: dict[str, Any] = {
            "parameter": np.array(list(self.elasticities), str),
            "compartment": np.array(names, str),
        }
        if self.outbreak:
            chances = np.array(list(self.outbreak.values()))
            variables["outbreak"] = ("infected", "group")[: chances.ndim], chances
            coordinates["infected"] = np.array(list(self.outbreak), str)
        if orbit:
            variables["orbit"], coordinates["time"] = (("compartment", "time"), orbit.orbit), orbit.times
        if states:
            roots = np.full((len(states), max(1, *(len(state.roots) for state in states))), complex(np.nan, np.nan))
            for row, state in zip(roots, states, strict=True):
                row[: len(state.roots)] = state.roots
            variables["state"] = ("equilibrium", "compartment"), [list(state.totals.values()) for state in states]
            variables["root_real"] = ("equilibrium", "root"), roots.real
            variables["root_imag"] = ("equilibrium", "root"), roots.imag
            coordinates["equilibrium"] = [f"{index + 1} {_label(state)}" for index, state in enumerate(states)]
        if profiles := [state.profile for state in states if state.profile]:
            variables["profile"] = ("equilibrium", "compartment", *profiles[0][0]), [profile[1] for profile in profiles]
            coordinates |= profiles[0][0]
        if relations := [state.dispersion for state in states if state.dispersion]:
            for place, name in enumerate(("wave_number", "wave_growth")):
                variables[name] = ("equilibrium", "mode"), [relation[place] for relation in relations]
        if self._front and self._front.shape:
            coordinates["position"], profile = self._front.shape
            variables["front"] = ("compartment", "position"), profile
        if self._diagrams:
            more = self._diagrams.arrays()
            variables |= more.variables
            coordinates |= more.coordinates
        return variables, coordinates

    def _figure(self) -> Any:
        from jaxepi.plots.analysis import draw_analysis

        return draw_analysis(self.to_xarray())

    def _rows(self) -> list[list[Any]]:
        if orbit := self.periodic:
            return [
                ["r0", "floquet_multiplier", "period", *orbit["state"]],
                [self.r0, orbit["floquet_multiplier"], orbit["period"], *orbit["state"].values()],
            ]
        found = self.equilibria
        names = list(found[0]["state"]) if found else []
        rows: list[list[Any]] = [["kind", *names, "nonnegative", "root_real", "root_imag", "verdict", "r0"]]
        for own in found:
            root = own["rightmost_root"]
            parts = (None, None) if root is None else (root.real, root.imag)
            rows.append([own["kind"], *own["state"].values(), own["nonnegative"], *parts, own["verdict"], self.r0])
        return rows

    def _tidy(self) -> dict[str, list[Any]]:
        records = list(self._records())
        columns = "quantity", "equilibrium", "kind", "name", *self._labels, "value", "verdict"
        return {column: [record.get(column) for record in records] for column in columns}

    def _records(self) -> Iterator[dict[str, Any]]:
        """Each number, with what it is of."""
        for quantity in ("r0", "growth_rate", "doubling_time"):
            yield {"quantity": quantity, "value": getattr(self, quantity)}
        for name, value in self.elasticities.items():
            yield {"quantity": "elasticity", "name": name, "value": value}
        for name, chances in (self.outbreak or {}).items():
            yield from _by_cell({"quantity": "outbreak", "name": name}, self._labels, chances)
        for number, state in enumerate(self._survey.states, 1):
            yield from _state_records(number, state)
        for own in self.thresholds:
            yield {"quantity": "threshold", "kind": own["at"], "name": own["name"], "value": own["value"]}
        if orbit := self.periodic:
            for quantity in ("floquet_multiplier", "log_multiplier", "period"):
                yield {"quantity": quantity, "value": orbit[quantity], "verdict": orbit["verdict"]}
            for name, value in orbit["state"].items():
                yield {"quantity": "orbit_start", "name": name, "value": value, "verdict": orbit["verdict"]}
        if wave := self.wave:
            yield from ({"quantity": key, "value": wave[key]} for key in ("linear_speed", "measured_speed"))

    def _sections(self) -> list[Section]:
        headline = {"R0": self.r0, "growth rate": self.growth_rate, "doubling time": self.doubling_time}
        existing = {name: value for name, value in headline.items() if value is not None}
        return [
            text.paragraph(f"{self.run['model']}: {text.assignments(existing) or 'no R0'}"),
            _equilibria_text(self._survey.states),
            _orbit_text(self.periodic),
            _thresholds_text(self.thresholds),
            _wave_text(self.wave),
            _outbreak_text(self.outbreak),
            _elasticities_text(self.elasticities),
            _error_text(self.discretisation_error),
            _quadrature_text(self.quadrature_error),
        ]


def _state_records(number: int, state: Steady) -> Iterator[dict[str, Any]]:
    described = _described(state)
    shared = {"equilibrium": number, "kind": _label(state), "verdict": described["verdict"]}
    labels, values = state.profile or ({}, state.totals.values())
    for name, value in zip(state.totals, values, strict=True):
        yield from _by_cell(shared | {"quantity": "state", "name": name}, labels, value)
    if (root := described["rightmost_root"]) is not None:
        yield shared | {"quantity": "root_real", "value": root.real}
        yield shared | {"quantity": "root_imag", "value": root.imag}


def _by_cell(record: dict[str, Any], labels: Mapping[str, np.ndarray], values: Any) -> Iterator[dict[str, Any]]:
    """The record once for each cell of the axis, with its labels and its value."""
    cells = cells_of(labels) if np.ndim(values) else {}
    for place, value in enumerate(np.ravel(values).tolist()):
        yield record | {name: own[place] for name, own in cells.items()} | {"value": value}


def _equilibria_text(states: Sequence[Steady]) -> Section:
    if not states:
        return ""
    rows = []
    for state in states:
        entry = _described(state)
        rows.append([_label(state), *state.totals.values(), entry["rightmost_root"], entry["verdict"]])
    return Tabulated(["equilibrium", *states[0].totals, "rightmost root", "verdict"], rows)


def _orbit_text(orbit: dict[str, Any] | None) -> str:
    if orbit is None:
        return ""
    size = orbit["floquet_multiplier"]
    multiplier = f"{size:.6g}" if 0 < size < np.inf else f"exp({orbit['log_multiplier']:.6g})"
    return text.paragraph(
        f"The infection-free orbit of period {orbit['period']:g} is {orbit['verdict']}, with the Floquet multiplier "
        f"{multiplier}. It starts from {text.assignments(orbit['state'])}."
    )


def _thresholds_text(found: list[dict[str, Any]]) -> Section:
    rows = [[f"{own['name']} = {own['value']:.7g}", own["at"], own["stable"], own["frequency"]] for own in found]
    return Tabulated(["threshold", "at", "stable", "Hopf frequency"], rows) if rows else ""


def _wave_text(wave: dict[str, Any] | None) -> Section:
    if wave is None:
        return ""
    kind = {True: "pushed", False: "pulled", None: None}[wave["pushed"]]
    speeds = text.number(wave["linear_speed"], 7), text.number(wave["measured_speed"], 5), text.number(wave["error"], 2)
    return Tabulated(["front", "linear speed", "measured speed", "its error"], [[kind, *speeds]])


def _outbreak_text(outbreak: dict[str, Any] | None) -> str:
    def chance(own: Any) -> str:
        low, high = (text.number(float(end(own)), 4) for end in (np.min, np.max))
        return low if low == high else f"{low} to {high}, by its group,"

    if outbreak is None or not np.any(list(outbreak.values())):
        return ""
    chances = ", ".join(f"{chance(own)} in {name}" for name, own in outbreak.items())
    return text.paragraph(f"Among whole individuals, one case starts a major outbreak with the chance {chances}.")


def _elasticities_text(elasticities: dict[str, float]) -> str:
    ordered = sorted(elasticities.items(), key=lambda pair: -abs(pair[1]))
    effects = {name: round(value, 3) for name, value in ordered if value}
    return text.paragraph(f"Elasticities of R0: {text.assignments(effects)}.") if effects else ""


def _error_text(error: dict[str, float] | None) -> str:
    if not error:
        return ""
    moves = [f"moves {key.replace('_', ' ')} by {text.number(by, 2)}" for key, by in error.items() if np.isfinite(by)]
    changes = moves if np.isfinite(error["state"]) else [*moves, "finds another number of equilibria"]
    return text.paragraph(f"States are totals over the axis. Half the resolution {', '.join(changes)}.")


def _quadrature_text(error: dict[str, float] | None) -> str:
    if error is None:
        return ""
    moves = [f"{key.replace('_', ' ')} by {text.number(by, 2)}" for key, by in error.items() if np.isfinite(by)]
    return text.paragraph(f"Half the nodes for the distributed delays move {', '.join(moves) or 'nothing'}.")
