"""What `--show` and `--outcome` ask of a run, checked and taken apart."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from jaxepi.engine.observers.extremes import Reached
from jaxepi.model import arithmetic
from jaxepi.model.expressions import Node

RT = Node("name", "@rt")
R0 = Node("name", "@r0")
NEW, TOTAL, RATE = FLOW_CALLS = "new", "total", "rate"
COMPARTMENT, TRACED = "compartment", "traced"
PEAK, PEAK_TIME, FINAL = "peak", "peak time", "final"
"""These are kinds of Node. A flow's call has the flow as its text, a traced expression the name under which the model
watches it, and the last three a place among the signals or the finals."""
_LEVEL = 1e-7
"""A signal within this share of its peak is still at its peak."""


class Pooling(Enum):
    """How a value for each cell of an axis becomes one number."""

    NONE = "it is one number"
    SUM = "its total"
    MEAN = "its mean, weighted by the population"


class Quantity(NamedTuple):
    """An expression of one path at one time, as it is evaluated, and as the user wrote it."""

    tree: Node
    pooling: Pooling
    text: str
    negated: bool = False


@dataclass(frozen=True)
class Watch:
    """The series and the outcomes that a run is to report. It is plain data, and so serves every variant of a model.

    Attributes:
        shows: The series to save, by name.
        signals: The quantities whose peaks are wanted.
        finals: Those that are wanted at the horizon. The signals come first.
        outcomes: By name, expressions in those peaks and final values, the parameters and R0.
        flows: The flows whose running totals any of them reads.
        reads_past: Whether any of them reads a delayed value.
        rough: Whether a signal reads an environment, and so has peaks that the nodes may miss.
        remarks: What to know about their meaning.
    """

    shows: tuple[tuple[str, Quantity], ...]
    signals: tuple[Quantity, ...]
    finals: tuple[Quantity, ...]
    outcomes: tuple[tuple[str, Node], ...]
    flows: tuple[str, ...]
    reads_past: bool
    rough: bool
    remarks: tuple[str, ...]

    @property
    def names(self) -> list[str]:
        """The names of the outcomes."""
        return [name for name, _ in self.outcomes]

    @property
    def reads_r0(self) -> bool:
        """Whether any outcome reads R0."""
        return any(R0 in tree.walk() for _, tree in self.outcomes)

    @property
    def notes(self) -> tuple[str, ...]:
        """The remarks, and how each expression with a value in every cell was pooled."""
        pooled = (
            f"{quantity.text} has a value in each cell of the axis. As one number it is {quantity.pooling.value}."
            for quantity in (*(quantity for _, quantity in self.shows), *self.finals)
            if quantity.pooling is not Pooling.NONE and quantity.tree.kind not in (COMPARTMENT, *FLOW_CALLS)
        )
        return tuple(dict.fromkeys([*self.remarks, *pooled]))

    def evaluated(self, reached: Reached, values: Mapping[str, Any], r0: Any) -> np.ndarray:
        """(outcomes, ..., paths) Each outcome, or NaN where it or any of its parts is not finite.

        The values and R0 must broadcast against the paths.
        """
        parts: dict[str, Any] = {PEAK: reached.peaks.value, FINAL: reached.finals}
        parts[PEAK_TIME] = np.where(np.isfinite(reached.peaks.value), reached.peaks.time, np.nan)

        def leaf(node: Node) -> Any:
            if node.kind in parts:
                return np.asarray(parts[node.kind][int(node.text)], float)
            return r0 if node == R0 else values.get(node.text) if node.kind == "name" else None

        found = np.zeros((len(self.outcomes), *reached.finals.shape[1:]))
        for row, (_, tree) in zip(found, self.outcomes, strict=True):
            row[:] = arithmetic.evaluate(tree, leaf)
            for part in (row, *(value for node in tree.walk() if (value := leaf(node)) is not None)):
                row[np.broadcast_to(~np.isfinite(part), row.shape)] = np.nan
        return found

    def unfinished(self, reached: Reached) -> np.ndarray:
        """(signals, ..., paths) Whether a highest value is that at the horizon, and not that at the start."""
        value, time = map(np.asarray, reached.peaks)
        wanted = np.array([not signal.negated for signal in self.signals], bool).reshape(-1, *[1] * (value.ndim - 1))
        return wanted & (time > 0) & (value - np.asarray(reached.finals)[: len(value)] <= _LEVEL * np.abs(value))
