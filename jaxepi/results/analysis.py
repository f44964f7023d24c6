"""The result of `analyze`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxepi.exponents.exponent import known
from jaxepi.plots.analysis import draw_analysis
from jaxepi.results import analysis_text, text
from jaxepi.results.diagrams import Diagrams
from jaxepi.results.display import Section
from jaxepi.results.entries import Chances, EquilibriumEntry, OrbitEntry, ThresholdEntry, WaveEntry, entry_of, label_of
from jaxepi.results.result import Arrays, Columns, Record, Result, Rows
from jaxepi.results.tidy import cells_of
from jaxepi.simulation.front import Front
from jaxepi.theory.survey import Steady, Survey
from jaxepi.theory.thresholds import Threshold

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NEUTRAL_MULTIPLIER = 1e-7
"""A log multiplier smaller than this cannot be told from zero."""


def _or_none(value: float) -> float | None:
    return None if np.isnan(value) else float(value)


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
    outbreak: Chances | None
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
    def equilibria(self) -> list[EquilibriumEntry]:
        """Each equilibrium's `kind`, `state`, `nonnegative`, `rightmost_root`, `verdict` and `roots`."""
        return [entry_of(state) for state in self._survey.states]

    @property
    def thresholds(self) -> list[ThresholdEntry]:
        """Each change: the `name` and `value`, `at` what, any `frequency`, and the side that is `stable`."""
        return [
            {"name": name, "value": value, "at": at, "frequency": frequency, "stable": stable}
            for name, (value, at, frequency, stable) in self._thresholds
        ]

    @property
    def periodic(self) -> OrbitEntry | None:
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
    def wave(self) -> WaveEntry | None:
        """In space, the front's `linear_speed` and `measured_speed`, its `error`, and whether it is `pushed`."""
        if self._front is None and not any(state.dispersion for state in self._survey.states):
            return None
        front = self._front or Front(linear_speed=None, decay_rate=None)
        return {
            "linear_speed": front.linear_speed,
            "measured_speed": front.measured_speed,
            "pushed": front.pushed,
            "error": front.error,
            "decay_rate": front.decay_rate,
        }

    def _json(self) -> dict[str, object]:
        keys = "r0 elasticities growth_rate doubling_time equilibria thresholds periodic wave discretisation_error"
        return {key: getattr(self, key) for key in (*keys.split(), "quadrature_error", "outbreak")}

    def _arrays(self) -> Arrays:
        states = self._survey.states
        orbit = self._survey.periodic
        names = list(orbit.state if orbit else states[0].totals if states else ())
        variables: dict[str, object] = {"r0": self._survey.r0, "growth_rate": self._survey.growth_rate}
        variables["elasticity"] = "parameter", list(self.elasticities.values())
        coordinates: dict[str, object] = {
            "parameter": np.array(list(self.elasticities), str),
            "compartment": np.array(names, str),
        }
        if self.outbreak:
            chances = np.array(list(self.outbreak.values()))
            variables["outbreak"] = ("infected", "group")[: chances.ndim], chances
            coordinates["infected"] = np.array(list(self.outbreak), str)
        if orbit:
            variables["orbit"] = ("compartment", "time"), orbit.orbit
            coordinates["time"] = orbit.times
        if self._front and self._front.shape:
            coordinates["position"], profile = self._front.shape
            variables["front"] = ("compartment", "position"), profile
        for more in filter(None, [_arrays_of(states) if states else None, self._diagrams and self._diagrams.arrays()]):
            variables |= more.variables
            coordinates |= more.coordinates
        return Arrays(variables, coordinates)

    def _figure(self) -> "Figure":
        return draw_analysis(self.to_xarray())

    def _rows(self) -> Rows:
        if orbit := self.periodic:
            return [
                ["r0", "floquet_multiplier", "period", *orbit["state"]],
                [self.r0, orbit["floquet_multiplier"], orbit["period"], *orbit["state"].values()],
            ]
        equilibria = self.equilibria
        names = list(equilibria[0]["state"]) if equilibria else []
        rows: Rows = [["kind", *names, "nonnegative", "root_real", "root_imag", "verdict", "r0"]]
        for entry in equilibria:
            root = entry["rightmost_root"]
            parts = (None, None) if root is None else (root.real, root.imag)
            rows.append(
                [entry["kind"], *entry["state"].values(), entry["nonnegative"], *parts, entry["verdict"], self.r0]
            )
        return rows

    def _tidy(self) -> Columns:
        records = list(self._records())
        columns = "quantity", "equilibrium", "kind", "name", *self._labels, "value", "verdict"
        return {column: [record.get(column) for record in records] for column in columns}

    def _records(self) -> Iterator[Record]:
        """Each number, with what it is of."""
        for quantity in ("r0", "growth_rate", "doubling_time"):
            yield {"quantity": quantity, "value": getattr(self, quantity)}
        for name, value in self.elasticities.items():
            yield {"quantity": "elasticity", "name": name, "value": value}
        for name, chances in (self.outbreak or {}).items():
            yield from _by_cell({"quantity": "outbreak", "name": name}, self._labels, chances)
        for number, state in enumerate(self._survey.states, 1):
            yield from _state_records(number, state)
        for name, threshold in self._thresholds:
            yield {"quantity": "threshold", "kind": threshold.at, "name": name, "value": threshold.value}
        if orbit := self.periodic:
            for quantity in ("floquet_multiplier", "log_multiplier", "period"):
                yield {"quantity": quantity, "value": orbit.get(quantity), "verdict": orbit["verdict"]}
            for name, value in orbit["state"].items():
                yield {"quantity": "orbit_start", "name": name, "value": value, "verdict": orbit["verdict"]}
        if wave := self.wave:
            yield from ({"quantity": key, "value": wave.get(key)} for key in ("linear_speed", "measured_speed"))

    def _sections(self) -> list[Section]:
        headline = {"R0": self.r0, "growth rate": self.growth_rate, "doubling time": self.doubling_time}
        existing = {name: value for name, value in headline.items() if value is not None}
        return [
            text.paragraph(f"{self.run['model']}: {text.assignments(existing) or 'no R0'}"),
            analysis_text.of_equilibria(self._survey.states),
            analysis_text.of_orbit(self.periodic),
            analysis_text.of_thresholds(self.thresholds),
            analysis_text.of_wave(self.wave),
            analysis_text.of_outbreak(self.outbreak),
            analysis_text.of_elasticities(self.elasticities),
            analysis_text.of_discretisation(self.discretisation_error),
            analysis_text.of_quadrature(self.quadrature_error),
        ]


def _arrays_of(states: Sequence[Steady]) -> Arrays:
    """The equilibria. The roots of those that have fewer are filled up with NaN."""
    roots = np.full((len(states), max(1, *(len(state.roots) for state in states))), complex(np.nan, np.nan))
    for row, state in zip(roots, states, strict=True):
        row[: len(state.roots)] = state.roots
    variables: dict[str, object] = {
        "state": (("equilibrium", "compartment"), [list(state.totals.values()) for state in states]),
        "root_real": (("equilibrium", "root"), roots.real),
        "root_imag": (("equilibrium", "root"), roots.imag),
    }
    coordinates: dict[str, object] = {"equilibrium": [f"{n} {label_of(state)}" for n, state in enumerate(states, 1)]}
    if profiles := [state.profile for state in states if state.profile]:
        labels = profiles[0][0]
        variables["profile"] = ("equilibrium", "compartment", *labels), [values for _, values in profiles]
        coordinates |= labels
    if relations := [state.dispersion for state in states if state.dispersion]:
        for place, name in enumerate(("wave_number", "wave_growth")):
            variables[name] = ("equilibrium", "mode"), [relation[place] for relation in relations]
    return Arrays(variables, coordinates)


def _state_records(number: int, state: Steady) -> Iterator[Record]:
    entry = entry_of(state)
    shared: Record = {"equilibrium": number, "kind": label_of(state), "verdict": entry["verdict"]}
    labels, values = state.profile or ({}, state.totals.values())
    for name, value in zip(state.totals, values, strict=True):
        yield from _by_cell(shared | {"quantity": "state", "name": name}, labels, value)
    if (root := entry["rightmost_root"]) is not None:
        yield shared | {"quantity": "root_real", "value": root.real}
        yield shared | {"quantity": "root_imag", "value": root.imag}


def _by_cell(record: Record, labels: Mapping[str, np.ndarray], values: ArrayLike) -> Iterator[Record]:
    """The record once for each cell of the axis, with its labels and its value."""
    cells = cells_of(labels) if np.ndim(values) else {}
    for place, value in enumerate(np.ravel(values).tolist()):
        yield record | {name: column[place] for name, column in cells.items()} | {"value": value}
