"""Flows without their names, and the drift and the noise that they add up to."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxepi.engine.arrays import Shape, State
from jaxepi.engine.values import Values

Term = Callable[[Array, State, State, Values], Array]
"""A function of `(t, y, lagged, values)`."""
Increments = tuple[Array | float, ...]
"""One increment for each Brownian motion. Where it is the Python number 0, its terms are left out of the program."""


@dataclass(frozen=True, eq=False)
class Route:
    """What a flow or a pulse moves.

    Attributes:
        source: The variable that loses, or None.
        target: The variable that gains, or None.
        tally: The variable that keeps the running total, or None.
        entry: If one number is spread over the target, as births are over age, what a unit of it adds to each cell.
    """

    source: int | None
    target: int | None
    tally: int | None = None
    entry: np.ndarray | None = None

    @property
    def ends(self) -> tuple[int | None, int | None]:
        """The source and the target."""
        return self.source, self.target


@dataclass(frozen=True, eq=False)
class Transition:
    """A flow: `rate dt + amplitude dW` passes along its route.

    Attributes:
        route: What it moves.
        rate: The whole flow in unit time.
        amplitude: The coefficient of dW, or None without noise.
        motion: Which Brownian motion that is.
        infects: Whether it counts as new infections.
        follows: Whether it moves those on who were infected a fixed time ago, and so scales with new infections.
    """

    route: Route
    rate: Term
    amplitude: Term | None = None
    motion: int = 0
    infects: bool = False
    follows: bool = False


def net(
    moves: Iterable[tuple[Route, ArrayLike]], shapes: tuple[Shape, ...], dtype: DTypeLike, losses: int = -1
) -> State:
    """What each variable gains when each amount passes along its route. `losses` weighs what the sources give."""
    gains: dict[int, ArrayLike] = {}

    def add(variable: int | None, amount: ArrayLike) -> None:
        if variable is not None:
            gains[variable] = jnp.add(gains[variable], amount) if variable in gains else amount

    for route, amount in moves:
        add(route.tally, amount)
        moved = amount if route.entry is None else amount * jnp.asarray(route.entry, dtype)
        add(route.target, moved)
        if losses > 0:
            add(route.source, moved)
        elif losses < 0 and route.source is not None:
            # Not a difference from 0, which would lose the sign of a zero. A checkpoint's fingerprint holds that sign.
            add(route.source, jnp.negative(moved))
    return tuple(jnp.broadcast_to(jnp.asarray(gains.get(v, 0), dtype), shape) for v, shape in enumerate(shapes))


def drift_of(
    flows: tuple[Transition, ...], shapes: tuple[Shape, ...], t: Array, y: State, lagged: State, values: Values
) -> State:
    """dy/dt from the flows' rates."""
    return net(((flow.route, flow.rate(t, y, lagged, values)) for flow in flows), shapes, y[0].dtype)


def noise_of(
    flows: tuple[Transition, ...],
    shapes: tuple[Shape, ...],
    t: Array,
    y: State,
    lagged: State,
    values: Values,
    dw: Increments,
) -> State:
    """The change that the Brownian increments make."""
    moves = []
    for flow in flows:
        if flow.amplitude is not None and not (isinstance(increment := dw[flow.motion], float) and increment == 0):
            moves.append((flow.route, flow.amplitude(t, y, lagged, values) * increment))
    return net(moves, shapes, y[0].dtype)
