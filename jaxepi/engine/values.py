"""The numbers of a model, on their way from a command to a step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jaxepi.engine.arrays import Shape, unflatten

Values = Mapping[str, Any]
"""One set by name, as the equations read it: the parameters, and the initial values that are given as numbers.

The entries are NumPy numbers on the host and tracers in a program. A name that starts with @ is the engine's own.
"""
Columns = tuple[tuple[str, Shape], ...]
"""The name and the shape of each value in a row."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sets:
    """Sets of values, as the rows of one matrix. Every compiled ensemble takes its values in this form.

    One array crosses into a program much faster than a dictionary of many. A set is a pytree whose only leaf is `rows`,
    so `vmap` and the loops over rows hand on a single row with its names.
    """

    columns: Columns = field(metadata={"static": True})
    rows: np.ndarray

    @staticmethod
    def of(values: Values, varied: Mapping[str, Any] | None = None) -> "Sets":
        """`values` with each of `varied`, an array whose first axis runs over the sets, put in its place."""
        if not varied:
            parts = {name: np.asarray(value) for name, value in values.items()}
            row = np.concatenate([np.zeros(0), *(part.ravel() for part in parts.values())])
            return Sets(tuple((name, part.shape) for name, part in parts.items()), row[None])
        varied = {name: np.asarray(given, float) for name, given in varied.items()}
        number = len(next(iter(varied.values())))
        stacked = {name: np.broadcast_to(value, (number, *np.shape(value))) for name, value in values.items()} | varied
        rows = np.concatenate([np.zeros((number, 0)), *(part.reshape(number, -1) for part in stacked.values())], axis=1)
        return Sets(tuple((name, part.shape[1:]) for name, part in stacked.items()), rows)

    @staticmethod
    def joined(parts: Sequence["Sets"]) -> "Sets":
        """Sets with the same names, one after another."""
        return replace(parts[0], rows=np.concatenate([part.rows for part in parts]))

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, which: Any) -> "Sets":
        """The sets that an index array or a mask picks, or for one index that single row."""
        return Sets(self.columns, self.rows[which])

    def repeat(self, times: int) -> "Sets":
        """Each set `times` times in a row."""
        return replace(self, rows=np.repeat(self.rows, times, axis=0))

    def named(self) -> dict[str, Any]:
        """The values by name. With many rows, each has a first axis over the sets."""
        parts = unflatten(self.rows, tuple(shape for _, shape in self.columns))
        return {name: part for (name, _), part in zip(self.columns, parts, strict=True)}

    def values(self, index: int) -> dict[str, Any]:
        """One set by name."""
        return self.take(index).named()
