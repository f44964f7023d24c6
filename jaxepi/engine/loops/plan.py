"""What a fixed-step program is compiled for. The planner fills it in, and the loop only reads it."""

from collections.abc import Callable
from dataclasses import dataclass

from jax import Array

from jaxepi.engine.arrays import State
from jaxepi.engine.drivers.normals import Sampler, fast_normals
from jaxepi.engine.flows import Term
from jaxepi.engine.loops.events import Capacity, affordable_levels
from jaxepi.engine.schemes import Scheme
from jaxepi.engine.values import Values

_KINK_LEVELS = 3
"""A jump is a jump of the third derivative three delays later, and after that no longer harms order 4."""


@dataclass(frozen=True)
class Cadence:
    """How the loop groups its steps. It changes the speed of a run, and never its result.

    Attributes:
        block: The steps whose times and normals are computed at once. A block ends early at a stop.
        turn: The steps that are written out in one turn of the innermost loop. It divides `block`. With None, each
            step is a turn, and every loop runs for exactly as long as it must. With a number, loops have a fixed length
            and the steps past a stop are masked, so that the device need not ask the host whether to go on.
        leg: With a `turn`, the blocks that run between two such questions.
        whole_turns: Whether no stop falls inside a turn. Then a turn is masked as a whole, which takes fewer launches
            and compiles faster.
        events: The exact events between two questions whether any path has more in this step.
        events_a_turn: With a `turn`, how many of those are written out.
    """

    block: int
    turn: int | None = None
    leg: int = 1
    whole_turns: bool = False
    events: int = 16
    events_a_turn: int = 1

    @property
    def defers_writes(self) -> bool:
        """Whether tapes hold their writes back until the end of a turn."""
        return self.turn is not None


@dataclass(frozen=True)
class Plan:
    """Runs that share a plan differ only in numbers.

    Attributes:
        scheme: How a step is taken.
        cadence: How steps are grouped.
        ring: How many steps of the past are kept.
        capacity: How many pulses and switches the mesh holds.
        overlap: Whether a delay may be shorter than the step.
        reads_own_turn: Whether a delay may be so short that a step reads what its own turn wrote.
        dtype: The precision of the state. Time and totals always have the widest that JAX allows.
        sampler: The source of normals.
        marks: For exact events, `(t, y, values) ->` a condition whose first instant in each step is wanted, or None.
        signals: For exact events, `(t, y, lagged, values) ->` numbers whose peaks in each step are wanted, or None.
    """

    scheme: Scheme
    cadence: Cadence
    ring: int
    capacity: Capacity
    overlap: bool
    reads_own_turn: bool = True
    dtype: str = "float64"
    sampler: Sampler = fast_normals
    marks: Callable[[Array, State, Values], Array] | None = None
    signals: Term | None = None


def kink_levels(scheme: Scheme, lags: int) -> int:
    """How many delays the mesh follows a kink through. Only a dense scheme has the order to gain from it."""
    return affordable_levels(lags, _KINK_LEVELS) if scheme.dense else 0
