"""The speed of a front, from the linear theory and from a simulation.

The linear theory gives the speed of a pulled front, and the rate z of its tail exp(−z x). Lengths here are in units of
1 / z. The simulation follows a level of the front, and fits a line to its place over the second half of the time.
"""

from dataclasses import dataclass, replace

import numpy as np

from jaxepi.engine.planner.steps import front_step
from jaxepi.engine.values import Sets
from jaxepi.errors import ComputationError
from jaxepi.model.model import Model, equations_of, redeclared
from jaxepi.model.space import Space
from jaxepi.simulation.fixed import run_fixed
from jaxepi.simulation.request import Request
from jaxepi.theory.dispersion import coefficients_of, linear_speed
from jaxepi.theory.equilibria import Equilibrium
from jaxepi.theory.local import local_of

_LENGTHS = 300
"""The front is followed for this many lengths of its own tail."""
_CELLS_A_LENGTH = 8
"""The resolution. A second run with half as many cells shows the error that it leaves."""
_SAVES = 120
"""The times at which the front is located."""
_SPARE_LINE = 1.5
"""The line is this many times as long as a pulled front would need, since a pushed one is faster."""
_SEED = 0.1
"""If no stable state is known behind the front, it starts from this share of the state ahead as cases."""
_END_LENGTHS = 10
"""The front starts this many lengths from one end of the line, and is followed until as near to the other."""
_LINE_OVER_SEED = 10
"""The line is at least this many times as long as the stretch that is invaded at the start."""
_LEAST_FOLLOWED_DIVISOR = 5
"""A front that reaches the end before the saved times over this have passed gives no speed."""
_BRAMSON = 1.5
"""A pulled front lags behind its asymptotic speed by this times log t / z (Bramson's correction)."""
_EDGE_DIVISOR = 20
"""The front is where the invader has fallen to its largest value over this."""


@dataclass(frozen=True)
class Front:
    """A front that invades a uniform state.

    Attributes:
        linear_speed: The speed of a pulled front, or None if the state ahead is stable.
        decay_rate: The z of that front's tail exp(−z x).
        measured_speed: The simulated speed. For a pulled front it has the logarithmic correction.
        error: How far that moves with half the cells, twice the step, and an earlier window.
        pushed: Whether the bulk drives the front faster than its leading edge would go.
        problem: Why there is no measured speed, if there is none.
        shape: The positions, and each compartment there at the last time.
    """

    linear_speed: float | None
    decay_rate: float | None
    measured_speed: float | None = None
    error: float | None = None
    pushed: bool | None = None
    problem: str | None = None
    shape: tuple[np.ndarray, np.ndarray] | None = None


def find_front(model: Model, uniform: Model, states: list[Equilibrium], until: float | None) -> Front | None:
    """The front into the disease-free or emptiest of `states`: on a line sized for it, or to `until` on the model's."""
    local = local_of(equations_of(uniform))
    allowed = [state for state in states if state.nonnegative or not local.declared.nonnegative]
    if not allowed:
        return None
    allowed = allowed if local.infected.any() else sorted(allowed, key=lambda state: np.abs(state.state).sum())
    ahead = allowed[0]
    coefficients = coefficients_of(local, uniform.values)
    index = np.flatnonzero(local.infected) if local.infected.any() else np.arange(local.size)
    pulled = linear_speed(ahead.linear.block(index), coefficients[index])
    behind = next((state for state in allowed[1:] if (state.root or 0).real < 0), None)
    if pulled is None and (behind is None or not coefficients[index].any()):
        return None
    rate = max(ahead.linear.rate, behind.linear.rate if behind else 0)
    speed, z = pulled or (np.sqrt(rate * coefficients.max()), np.sqrt(rate / coefficients.max()))
    front = Front(*(pulled or (None, None)))

    axis = equations_of(model).declared.axis
    assert isinstance(axis, Space)
    length = axis.length[0] if until else _SPARE_LINE * _LENGTHS / z
    cells = axis.shape[0] if until else int(_SPARE_LINE * _LENGTHS * _CELLS_A_LENGTH)
    seeded = ahead.state + _SEED * np.isin(np.arange(local.size), index) * (np.abs(ahead.state).max() or 1)
    times = np.linspace(0, until or _LENGTHS / (speed * z), _SAVES + 1)
    dt = front_step(max(rate, speed * z), times[1])

    def follow(cells: int, dt: float) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray]]:
        line = Space(length, cells, axis.coefficients)
        x = line.labels["x"]
        invaded = x < min(_END_LENGTHS / z, length / _LINE_OVER_SEED)
        start = np.where(invaded, (behind.state if behind else seeded)[:, None], ahead.state[:, None])
        run = redeclared(uniform, dict(zip(uniform.compartments, start, strict=True)), axis=line)
        request = Request(times, noise=False, dt=dt, explain=False)
        outcome = run_fixed(local_of(equations_of(run)), Sets.of(run.values), request)
        if not outcome.summary.alive[-1]:
            raise ComputationError("the simulated front blew up")
        profiles = np.stack(outcome.summary.mean[: local.size], axis=1)
        places = np.array([_edge(x, np.abs(row[index] - ahead.state[index, None]).sum(axis=0)) for row in profiles])
        inside = np.cumprod(places < length - _END_LENGTHS / z).astype(bool)
        if not inside.all() and (until or inside.sum() < _SAVES / _LEAST_FOLLOWED_DIVISOR):
            raise ComputationError(
                f"the front reached the boundary near t = {times[inside.argmin()]:.4g}, before its speed could be "
                "measured. Make the space longer, lower --until, or leave --until out to get a line sized for the front"
            )
        return times[inside], places[inside], (x, profiles[inside][-1])

    try:
        t, places, shape = follow(cells, dt)
        coarse = follow(cells // 2, 2 * dt)
    except ComputationError as error:
        return replace(front, problem=f"No speed was measured: {error}.")
    plain = _slope(t, places, 0)
    pushed = bool(pulled is None or plain > speed + abs(plain - _slope(*coarse[:2], 0)))
    lag = 0 if pushed else _BRAMSON / z
    measured = _slope(t, places, lag)
    others = _slope(*coarse[:2], lag), _slope(t[: 2 * len(t) // 3], places[: 2 * len(t) // 3], lag)
    sensitivity = sum(abs(measured - other) for other in others)
    return replace(front, measured_speed=measured, error=sensitivity, pushed=pushed, shape=shape)


def _edge(x: np.ndarray, size: np.ndarray) -> float:
    """The place of the front: the last at which `size` falls through its level, by linear interpolation."""
    level = size.max() / _EDGE_DIVISOR
    last = np.flatnonzero(size >= level)[-1]
    return x[-1] if last == len(x) - 1 else float(np.interp(level, size[[last + 1, last]], x[[last + 1, last]]))


def _slope(t: np.ndarray, places: np.ndarray, lag: float) -> float:
    """The least-squares speed over the second half of the times, once `lag` · log t is added to the places."""
    late = slice(len(t) // 2, None)
    return float(np.polyfit(t[late], places[late] + lag * np.log(t[late]), 1)[0])
