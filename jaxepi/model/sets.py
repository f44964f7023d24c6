"""Many sets of values for one model, as the rows of a matrix."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxepi.model.system import Array, Shape, Values, unflatten

Columns = tuple[tuple[str, Shape], ...]


@dataclass(frozen=True)
class Sets:
    """One array crosses into a compiled program much faster than a dictionary of many."""

    columns: Columns
    rows: np.ndarray

    @staticmethod
    def of(values: Values, varied: Mapping[str, Any] | None = None) -> "Sets":
        """`values` with each of `varied`, an array whose first axis runs over the sets, put in its place."""
        varied = {name: np.asarray(given, float) for name, given in (varied or {}).items()}
        number = len(next(iter(varied.values()))) if varied else 1
        stacked = {name: np.broadcast_to(value, (number, *np.shape(value))) for name, value in values.items()} | varied
        rows = np.concatenate([np.zeros((number, 0)), *(part.reshape(number, -1) for part in stacked.values())], axis=1)
        return Sets(tuple((name, part.shape[1:]) for name, part in stacked.items()), rows)

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, which: Any) -> "Sets":
        """The sets that an index array or a mask picks."""
        return replace(self, rows=self.rows[which])

    def repeat(self, times: int) -> "Sets":
        """Each set `times` times in a row."""
        return replace(self, rows=np.repeat(self.rows, times, axis=0))

    def values(self, index: int) -> dict[str, Any]:
        """One set."""
        return unpack(self.columns, self.rows[index])


def unpack(columns: Columns, row: Array) -> dict[str, Any]:
    """The values in a row, or in each of many rows."""
    return dict(zip((name for name, _ in columns), unflatten(row, tuple(shape for _, shape in columns)), strict=True))
