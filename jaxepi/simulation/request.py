"""What a simulation is asked for, and what it gives."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxepi.engine.observers.passage import Condition
from jaxepi.engine.runs.ensemble import Summary
from jaxepi.engine.runs.jobs import Store
from jaxepi.engine.schemes import Scheme
from jaxepi.simulation.watch import Watch

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
"""The quantiles that results give."""
PASSAGE = "time of passage"
"""The key of its error among those of the compartments, whose names have no spaces."""


@dataclass(frozen=True)
class Request:
    """The arguments of `jaxepi.simulate`, checked. None leaves a setting to be chosen.

    An `incidental` run is one that jaxepi makes beside the main job. If it is small, it stays on the CPU.
    `events` is the number of exact events that a path of `individuals` is expected to have.
    The `totals` include the flows that the `watch` reads.
    Runs with the same `planned_until` share their programs, whichever earlier horizon each has.
    """

    times: np.ndarray
    noise: bool = True
    paths: int = 1
    dt: float | None = None
    scheme: Scheme | str | None = None
    rtol: float = 1e-8
    seed: int = 0
    devices: int | None = None
    totals: tuple[str, ...] = ()
    passage: Condition | None = None
    keep: int = 0
    dtype: str = "float64"
    precise_noise: bool = False
    explain: bool = True
    incidental: bool = False
    store: Store | None = None
    individuals: bool = False
    events: float = 0.0
    watch: Watch | None = None
    planned_until: float = 0.0


class Negativity(NamedTuple):
    """Why a compartment went negative at `time`.

    `cause` is "flow", "noise" or "pulse" where the model itself does it, "start", "other" if another compartment went
    first, "quadrature" if it lies within the error of a distributed delay, or "step". `culprit` names the flow,
    pulse or compartment.
    """

    time: float
    cause: str
    culprit: str | None


@dataclass(frozen=True)
class Outcome:
    """The summary, and what to know about it.

    Attributes:
        summary: The series: compartments, then flow totals, and over an axis the totals of both.
        negative: (compartments, paths) Whether each was ever below zero.
        passage: (paths,) The first time at which the condition held, or infinity.
        settings: The scheme, and the step or the tolerance.
        negativity: The cause, for each compartment that went negative.
        warnings: What needs attention.
        notes: What the scheme gives on this model.
        step_error: If the step was chosen, for each compartment a bound on its effect on the mean.
    """

    summary: Summary
    negative: np.ndarray
    passage: np.ndarray | None
    settings: dict[str, Any]
    negativity: dict[str, Negativity] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    step_error: dict[str, float] | None = None
