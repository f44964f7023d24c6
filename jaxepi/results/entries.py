"""The dictionaries that results hand out. They have the keys of the JSON, which docs/reference/results.md explains."""

from typing import NotRequired, TypedDict

import numpy as np

from jaxepi.exponents.exponent import known
from jaxepi.theory.survey import Steady

Chances = dict[str, float | list[float]]
"""For each infected compartment a chance, or one for each group."""


class EquilibriumEntry(TypedDict):
    """An equilibrium. Over an axis it has a `profile`, and if it is uniform in space a `dispersion` relation."""

    kind: str
    state: dict[str, float]
    nonnegative: bool
    rightmost_root: complex | None
    verdict: str
    roots: np.ndarray
    neutral_directions: int
    profile: NotRequired[dict[str, np.ndarray]]
    dispersion: NotRequired[dict[str, np.ndarray]]


class ThresholdEntry(TypedDict):
    """A value of the parameter `name` at which stability changes."""

    name: str
    value: float
    at: str
    frequency: float | None
    stable: str


class OrbitEntry(TypedDict):
    """The infection-free periodic orbit."""

    state: dict[str, float]
    floquet_multiplier: float
    log_multiplier: float
    error: float
    period: float
    verdict: str


class WaveEntry(TypedDict):
    """The front in space."""

    linear_speed: float | None
    measured_speed: float | None
    pushed: bool | None
    error: float | None
    decay_rate: float | None


class EstimateEntry(TypedDict):
    """An estimate with its standard error and its 95% interval."""

    value: float
    se: float
    interval: list[float]


class IndexEntry(TypedDict):
    """An index of sensitivity with its 95% interval."""

    value: float
    interval: list[float]


class Moments(TypedDict):
    """A distribution, or one for each time. The five `quantiles` lie along a first axis."""

    mean: np.ndarray
    sd: np.ndarray
    quantiles: np.ndarray


class ColumnSummary(Moments):
    """A forecast of one column at each time, and of its `total` over the times."""

    total: Moments


def label_of(state: Steady) -> str:
    """What tables and legends call an equilibrium."""
    return state.equilibrium.kind + ("" if state.equilibrium.nonnegative else " (negative)")


def entry_of(state: Steady) -> EquilibriumEntry:
    """An equilibrium as it is handed out."""
    equilibrium = state.equilibrium
    root = complex(state.roots[0]) if len(state.roots) else None
    entry: EquilibriumEntry = {
        "kind": equilibrium.kind,
        "state": state.totals,
        "nonnegative": equilibrium.nonnegative,
        "rightmost_root": root,
        "verdict": known((root or 0).real, equilibrium.accuracy, "roots").verdict,
        "roots": state.roots,
        "neutral_directions": equilibrium.family,
    }
    if state.profile is not None:
        labels, values = state.profile
        entry["profile"] = {**labels, **dict(zip(state.totals, values, strict=True))}
    if state.dispersion is not None:
        entry["dispersion"] = dict(zip(("wave_number", "growth_rate"), state.dispersion, strict=True))
    return entry
