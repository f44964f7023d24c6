"""Functions of a path that a run reports beside its variables, and the delayed values that they read."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxepi.engine.arrays import Shape, State, Tree, across, row_of
from jaxepi.engine.delays.history import CubicHistory, Ring
from jaxepi.engine.loops.stepper import Paths, Stepper
from jaxepi.engine.observers.observer import Stop
from jaxepi.engine.values import Values


class Gauges(ABC):
    """Each method is for one path at one time. Gauges key compiled programs, and so must be hashable."""

    @property
    @abstractmethod
    def shapes(self) -> tuple[Shape, ...]:
        """The shape of each series that is `shown`."""

    @property
    @abstractmethod
    def reads_past(self) -> bool:
        """Whether `lagged` is read. If not, any arrays of the right shapes will do."""

    @abstractmethod
    def shown(self, t: Array, y: State, lagged: State, values: Values, before: State) -> State:
        """The series to save. `before` holds the running totals at the saved time before."""

    @abstractmethod
    def signals(self, t: Array, y: State, lagged: State, values: Values, which: slice = slice(None)) -> Array:
        """(signals,) The numbers whose highest values are wanted, or some of them."""

    @abstractmethod
    def finals(self, t: Array, y: State, lagged: State, values: Values) -> Array:
        """(finals,) The numbers that are wanted at the horizon."""


def past_at(stepper: Stepper, ring: Ring | None, step: Array, time: Array, y: State) -> tuple[State, Values]:
    """The delayed values and environments at a time within a step that the ring holds. Without a ring, any."""
    history = stepper.history
    if ring is None or not stepper.system.keeps_history:
        return stepper.system.steady_reads(y), {}
    if isinstance(history, CubicHistory):
        return history.read(ring, history.look(step, time, jnp.zeros(())))[0].past, {}
    start = stepper.mesh.time(step)
    look = history.look(step, start, time - start)
    return stepper.lag(*history.read(ring, look)[1])(y), history.recalled(ring, look)


def ring_at(stepper: Stepper, paths: Paths, stop: Stop) -> Ring:
    """The ring, with the step that holds a stop."""
    history = stepper.history
    look = row_of(stepper.ticks(stop.node[None]), 0).look
    if look is None:
        return paths.ring
    if isinstance(history, CubicHistory):
        assert stop.partial is not None
        return history.write(paths.ring, look, stop.partial.record.polynomial, trial=True)
    return history.write(paths.ring, look, stepper.stored(paths))


def read_at_stop(
    gauge: Callable[..., Tree], reads_past: bool, stepper: Stepper, paths: Paths, stop: Stop, *more: State
) -> Tree:
    """`gauge(t, y, lagged, values, *more)` on every path of a tile."""
    ring = ring_at(stepper, paths, stop) if reads_past else None
    lagged, recalled = past_at(stepper, ring, stop.node, stop.time, stop.y)
    t = stop.time.astype(stepper.plan.dtype)

    def one_path(y: State, lagged: State, around: Values, *more: State) -> Tree:
        return gauge(t, y, lagged, {**stepper.values, **around}, *more)

    return across(one_path)(stop.y, lagged, {**stepper.environment(paths), **recalled}, *more)
