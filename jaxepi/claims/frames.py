"""What the compartments stand for inside a claim's expression, and the functions that read the model there."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxepi.claims import quantities
from jaxepi.claims.bounds import Bounds
from jaxepi.claims.points import Points
from jaxepi.model.age import Age
from jaxepi.model.expressions import Node

ROUNDING = 1e-12
"""The relative error of a value that many operations have made."""
_DRIFT_AT_A_COMPUTED_STATE = 1e-7
_DRIFT_AT_A_GIVEN_STATE = 1e-11
"""The allowance on a drift or its slope, as a share of its terms. A computed state brings an error of its own."""


@dataclass(frozen=True)
class Frame:
    """What the compartments stand for.

    Attributes:
        values: (points, ..., compartments) Their values, or over an axis their totals.
        slack: The allowance on those.
        states: (points, n) The whole state, unless the frame is that of paths.
        t: The times of paths.
        t_slack: The allowance on those.
    """

    values: np.ndarray
    slack: np.ndarray | float
    states: np.ndarray | None = None
    t: np.ndarray | None = None
    t_slack: np.ndarray | float = 0.0


def definition(points: Points, name: str, frame: Frame) -> Bounds:
    """One of the model's own definitions. These are functions, so interval arithmetic cannot look inside them."""
    extra = (1,) * (frame.values.ndim - 2)
    values = {key: part.reshape(-1, *extra) for key, part in points.sets.named().items()}
    t = 0.0 if frame.t is None else frame.t

    def at(t: np.ndarray | float, states: np.ndarray) -> np.ndarray:
        y = tuple(np.moveaxis(states, -1, 0))
        return np.asarray(points.local.equations.observe(lambda x, p: x[name], t, y, values)) + 0 * y[0]

    value = at(t, frame.values)
    # The allowance is what each compartment, and the time, can do within its own.
    shifts: list[tuple[np.ndarray | float, np.ndarray | float]] = []
    if np.any(frame.slack):
        shifts += [(0.0, frame.slack * unit) for unit in np.eye(frame.values.shape[-1])]
    if np.any(frame.t_slack):
        shifts.append((frame.t_slack, 0.0))
    slack = ROUNDING * np.abs(value)
    for later, more in shifts:
        moves = (np.abs(at(t + sign * later, frame.values + sign * more) - value) for sign in (1, -1))
        slack = slack + np.fmax(*moves)
    return Bounds.around(value, slack)


def local_function(points: Points, node: Node, frame: Frame, evaluate: Callable[[Node, Frame], Bounds]) -> Bounds:
    """`change`, `slope`, `is_root` or `at_age`, at the frame's states. `evaluate` gives the bounds of an argument."""
    local = points.local
    assert frame.states is not None
    exists = np.isfinite(frame.states).all(axis=1)
    steady = local.steady(np.nan_to_num(frame.states))

    def entries(argument: int) -> np.ndarray:
        return local.entries([local.declared.index(node.parts[argument].text)])

    if node.text == "is_root":
        linears = local.linears(points.sets, 0.0, steady)
        known = [linear if there else None for linear, there in zip(linears, exists, strict=True)]
        return quantities.is_root(points, known, evaluate(node.parts[0], frame).middle)
    if node.text == "at_age":
        axis = local.declared.axis
        assert isinstance(axis, Age)
        profiles = frame.states[:, entries(0)]
        ages = evaluate(node.parts[1], frame).middle
        value = np.array([axis.at(x, age)[0] for x, age in zip(profiles, ages[:, None], strict=True)])
        return Bounds.around(value, points.accuracy * np.abs(profiles).max(axis=1))
    drift = local.drift(points.sets, 0.0, steady)
    if node.text == "slope":
        slopes = local.summed(drift.jacobian)[:, entries(0)]
        value = slopes[..., entries(1)].sum(axis=(1, 2)) / local.cells
        size = np.abs(slopes).max(axis=(1, 2))
    else:
        value = drift.value[:, entries(0)].sum(axis=1)
        size = drift.gross[:, entries(0)].sum(axis=1)
    allowance = _DRIFT_AT_A_COMPUTED_STATE if np.any(frame.slack) else _DRIFT_AT_A_GIVEN_STATE
    return Bounds.around(np.where(exists, value, np.nan), allowance * size)
