"""The result of `analyze`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxepi.exponents.exponent import known
from jaxepi.results import text
from jaxepi.results.result import Result
from jaxepi.simulation.front import Front
from jaxepi.theory.survey import Steady, Survey
from jaxepi.theory.thresholds import Threshold

_WAVE = ("linear_speed", "measured_speed", "pushed", "error", "decay_rate")


def _or_none(value: float) -> float | None:
    return None if np.isnan(value) else float(value)


def _label(state: Steady) -> str:
    return state.equilibrium.kind + ("" if state.equilibrium.nonnegative else " (negative)")


def _described(state: Steady) -> dict[str, Any]:
    point, root = state.equilibrium, complex(state.roots[0]) if len(state.roots) else None
    found = {"kind": point.kind, "state": state.totals, "nonnegative": point.nonnegative, "rightmost_root": root}
    found |= {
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
        discretisation_error: Over age or space, how far the answers move at half the resolution. Otherwise None.
    """

    elasticities: dict[str, float]
    discretisation_error: dict[str, float] | None
    _survey: Survey
    _thresholds: list[tuple[str, Threshold]]
    _front: Front | None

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
        """Under pulses or seasons, the infection-free orbit's `state`, `floquet_multiplier`, `period` and `verdict`."""
        if (orbit := self._survey.periodic) is None:
            return None
        size = abs(orbit.multiplier)
        return {
            "state": orbit.state,
            "floquet_multiplier": size,
            "period": orbit.period,
            "verdict": known(size - 1, 1e-7, "").verdict,
        }

    @property
    def wave(self) -> dict[str, Any] | None:
        """In space, the front's `linear_speed` and `measured_speed`, its `error`, and whether it is `pushed`."""
        if self._front is None and not any(state.dispersion for state in self._survey.states):
            return None
        return {key: getattr(self._front, key, None) for key in _WAVE}

    def _json(self) -> dict[str, Any]:
        keys = "r0 elasticities growth_rate doubling_time equilibria thresholds periodic wave discretisation_error"
        return {key: getattr(self, key) for key in keys.split()}

    def _arrays(self) -> tuple[dict[str, Any], dict[str, Any]]:
        states, orbit = self._survey.states, self._survey.periodic
        names = list(orbit.state if orbit else states[0].totals if states else ())
        variables: dict[str, Any] = {"r0": self._survey.r0, "growth_rate": self._survey.growth_rate}
        variables["elasticity"] = "parameter", list(self.elasticities.values())
        coordinates: dict[str, Any] = {
            "parameter": np.array(list(self.elasticities), str),
            "compartment": np.array(names, str),
        }
        if orbit:
            variables["orbit"], coordinates["time"] = (("compartment", "time"), orbit.orbit), orbit.times
        if states:
            roots = np.full((len(states), max(1, *(len(state.roots) for state in states))), complex(np.nan, np.nan))
            for row, state in zip(roots, states, strict=True):
                row[: len(state.roots)] = state.roots
            variables["state"] = ("equilibrium", "compartment"), [list(state.totals.values()) for state in states]
            variables |= {
                "root_real": (("equilibrium", "root"), roots.real),
                "root_imag": (("equilibrium", "root"), roots.imag),
            }
            coordinates["equilibrium"] = [f"{index + 1} {_label(state)}" for index, state in enumerate(states)]
        if profiles := [state.profile for state in states if state.profile]:
            variables["profile"] = ("equilibrium", "compartment", *profiles[0][0]), [profile[1] for profile in profiles]
            coordinates |= profiles[0][0]
        if relations := [state.dispersion for state in states if state.dispersion]:
            for place, name in enumerate(("wave_number", "wave_growth")):
                variables[name] = ("equilibrium", "mode"), [relation[place] for relation in relations]
        if self._front and self._front.shape:
            coordinates["position"], variables["front"] = (
                self._front.shape[0],
                (("compartment", "position"), self._front.shape[1]),
            )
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
        rows = [
            [
                e["kind"],
                *e["state"].values(),
                e["nonnegative"],
                *((None, None) if (z := e["rightmost_root"]) is None else (z.real, z.imag)),
                e["verdict"],
                self.r0,
            ]
            for e in found
        ]
        return [
            ["kind", *(found[0]["state"] if found else ()), "nonnegative", "root_real", "root_imag", "verdict", "r0"],
            *rows,
        ]

    def _sections(self) -> list[str]:
        headline = {"R0": self.r0, "growth rate": self.growth_rate, "doubling time": self.doubling_time}
        sections = [
            text.paragraph(
                f"{self.run['model']}: "
                f"{text.assignments({k: v for k, v in headline.items() if v is not None}) or 'no R0'}"
            )
        ]
        if found := self.equilibria:
            rows = [
                [_label(state), *state.totals.values(), entry["rightmost_root"], entry["verdict"]]
                for state, entry in zip(self._survey.states, found, strict=True)
            ]
            sections.append(text.table(["equilibrium", *found[0]["state"], "rightmost root", "verdict"], rows))
        if orbit := self.periodic:
            about = (
                f"The infection-free orbit of period {orbit['period']:g} is {orbit['verdict']}, with the Floquet "
                "multiplier"
            )
            sections.append(
                text.paragraph(
                    f"{about} {orbit['floquet_multiplier']:.6g}. It starts from {text.assignments(orbit['state'])}."
                )
            )
        if self.thresholds:
            rows = [[f"{t['name']} = {t['value']:.7g}", t["at"], t["stable"], t["frequency"]] for t in self.thresholds]
            sections.append(text.table(["threshold", "at", "stable", "Hopf frequency"], rows))
        if wave := self.wave:
            kind = {True: "pushed", False: "pulled", None: None}[wave["pushed"]]
            row = [
                kind,
                text.number(wave["linear_speed"], 7),
                text.number(wave["measured_speed"], 5),
                text.number(wave["error"], 2),
            ]
            sections.append(text.table(["front", "linear speed", "measured speed", "its error"], [row]))
        if effects := {
            name: round(value, 3)
            for name, value in sorted(self.elasticities.items(), key=lambda pair: -abs(pair[1]))
            if value
        }:
            sections.append(text.paragraph(f"Elasticities of R0: {text.assignments(effects)}."))
        if error := self.discretisation_error:
            moves = ", ".join(f"{name.replace('_', ' ')} by {text.number(value, 2)}" for name, value in error.items())
            sections.append(f"States are totals over the axis. Half the resolution moves {moves}.")
        return sections
