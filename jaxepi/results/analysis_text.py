"""The sections in which the result of `analyze` is printed. Each is empty if there is nothing to say."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxepi.results import text
from jaxepi.results.display import Section, Tabulated
from jaxepi.results.entries import Chances, OrbitEntry, ThresholdEntry, WaveEntry, entry_of, label_of
from jaxepi.theory.survey import Steady


def of_equilibria(states: Sequence[Steady]) -> Section:
    if not states:
        return ""
    rows = []
    for state in states:
        entry = entry_of(state)
        rows.append([label_of(state), *state.totals.values(), entry["rightmost_root"], entry["verdict"]])
    return Tabulated(["equilibrium", *states[0].totals, "rightmost root", "verdict"], rows)


def of_orbit(orbit: OrbitEntry | None) -> str:
    if orbit is None:
        return ""
    size = orbit["floquet_multiplier"]
    multiplier = f"{size:.6g}" if 0 < size < np.inf else f"exp({orbit['log_multiplier']:.6g})"
    return text.paragraph(
        f"The infection-free orbit of period {orbit['period']:g} is {orbit['verdict']}, with the Floquet multiplier "
        f"{multiplier}. It starts from {text.assignments(orbit['state'])}."
    )


def of_thresholds(thresholds: Sequence[ThresholdEntry]) -> Section:
    rows = [
        [f"{entry['name']} = {entry['value']:.7g}", entry["at"], entry["stable"], entry["frequency"]]
        for entry in thresholds
    ]
    return Tabulated(["threshold", "at", "stable", "Hopf frequency"], rows) if rows else ""


def of_wave(wave: WaveEntry | None) -> Section:
    if wave is None:
        return ""
    kind = {True: "pushed", False: "pulled", None: None}[wave["pushed"]]
    speeds = text.number(wave["linear_speed"], 7), text.number(wave["measured_speed"], 5), text.number(wave["error"], 2)
    return Tabulated(["front", "linear speed", "measured speed", "its error"], [[kind, *speeds]])


def of_outbreak(outbreak: Chances | None) -> str:
    def chance(by_group: float | list[float]) -> str:
        low, high = (text.number(float(end(by_group)), 4) for end in (np.min, np.max))
        return low if low == high else f"{low} to {high}, by its group,"

    if outbreak is None or not any(map(np.any, outbreak.values())):
        return ""
    chances = ", ".join(f"{chance(value)} in {name}" for name, value in outbreak.items())
    return text.paragraph(f"Among whole individuals, one case starts a major outbreak with the chance {chances}.")


def of_elasticities(elasticities: Mapping[str, float]) -> str:
    ordered = sorted(elasticities.items(), key=lambda pair: -abs(pair[1]))
    effects = {name: round(value, 3) for name, value in ordered if value}
    return text.paragraph(f"Elasticities of R0: {text.assignments(effects)}.") if effects else ""


def of_discretisation(error: Mapping[str, float] | None) -> str:
    if not error:
        return ""
    moves = [f"moves {key.replace('_', ' ')} by {text.number(by, 2)}" for key, by in error.items() if np.isfinite(by)]
    changes = moves if np.isfinite(error["state"]) else [*moves, "finds another number of equilibria"]
    return text.paragraph(f"States are totals over the axis. Half the resolution {', '.join(changes)}.")


def of_quadrature(error: Mapping[str, float] | None) -> str:
    if error is None:
        return ""
    moves = [f"{key.replace('_', ' ')} by {text.number(by, 2)}" for key, by in error.items() if np.isfinite(by)]
    return text.paragraph(f"Half the nodes for the distributed delays move {', '.join(moves) or 'nothing'}.")
