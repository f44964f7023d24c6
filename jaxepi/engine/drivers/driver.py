"""What every source of chance does."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from jax import Array

from jaxepi.engine.arrays import Shape, State
from jaxepi.engine.values import Values

SIZE = "@size"
"""The key in the values under which a pulse that fires at random finds its size."""


class Firing(NamedTuple):
    """For each path, whether a clock fires, and with what size."""

    fires: Array
    size: Array


class Outcome(NamedTuple):
    """What a driver does in one step.

    Attributes:
        state: Its state afterwards.
        log_ratio: The log of the outcome's chance, over the chance with which it was drawn. Without a tilt that is
            zero, for which None may stand.
        firings: If it is a clock, a Firing before the scheme's step and one after it.
    """

    state: State
    log_ratio: Array | None = None
    firings: tuple[Firing, Firing] | None = None


@dataclass(frozen=True)
class Driver:
    """Turns random numbers, which are fresh at each step, into an effect on the paths.

    A driver acts in any of three ways: through Brownian increments, which the scheme integrates; through an environment
    that rates read; or as a clock that fires pulses. It may keep a state of its own. The path is the last axis of every
    array. A driver is part of a compiled program, so it is hashable and takes its numbers from `values`.

    Attributes:
        shape: The shape of the random numbers that one path takes in one step.
        name: What tells it from the others. Brownian motions have none.
    """

    shape: Shape = ()
    name: str = ""
    takes_uniforms: ClassVar[bool] = False
    """Whether its numbers are uniform in single precision, with the rare events near zero, and not normal."""

    @property
    def motions(self) -> tuple[Shape, ...]:
        """The shape of each Brownian motion that it supplies."""
        return ()

    @property
    def tilt_key(self) -> str:
        """The key in the values of a change to its law, which makes the rare outcomes that matter common."""
        return f"@tilt of {self.name}"

    def longest_step(self, values: Values) -> Any:
        """The longest step that it can take."""
        return math.inf

    def start(self, draw: Callable[[], Array], dt: Array, values: Values) -> State:
        """Its own state for the first step. `draw()` gives numbers that no step uses."""
        return ()

    def prepare(self, h: Array, values: Values) -> Any:
        """What `advance` needs for a step of length h, and is the same for all paths."""
        return None

    def digest(self, z: Array, prepared: Any, values: Values) -> Any:
        """What `advance` gets in place of a step's numbers. It is computed for many steps at once, and only once."""
        return z

    def increments(self, z: Array, root: Array) -> State:
        """The increment of each of its `motions` over a step whose length is root²."""
        return ()

    def environment(self, state: State) -> Mapping[str, Array]:
        """What the equations find among the values during a step that starts with this state."""
        return {}

    def advance(self, state: State, z: Any, prepared: Any, values: Values) -> Outcome:
        """What it does in a step."""
        return Outcome(state)
