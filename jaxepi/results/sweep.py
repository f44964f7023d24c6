"""The result of `sweep`."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxepi.exponents.sweeping import REGIONS, VERDICTS, Cells, regions_of
from jaxepi.results import text
from jaxepi.results.result import Result

_KINDS = ("almost_sure", "mean_square")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Sweep(Result):
    """R0 and the exponents of each set, in arrays with one dimension for each axis, or one for the rows of a table.

    Attributes:
        axes: The values of each varied name.
    """

    axes: dict[str, np.ndarray]
    _shape: tuple[int, ...]
    _cells: Cells

    @property
    def r0(self) -> np.ndarray:
        """R0, or NaN where it does not exist."""
        return self._cells.r0.reshape(self._shape)

    @property
    def almost_sure(self) -> np.ndarray:
        """The almost-sure exponent."""
        return self._cells.exponents[:, 0, 0].reshape(self._shape)

    @property
    def mean_square(self) -> np.ndarray:
        """The mean-square exponent."""
        return self._cells.exponents[:, 1, 0].reshape(self._shape)

    @property
    def intervals(self) -> dict[str, np.ndarray]:
        """For "almost_sure" and "mean_square", the 95% intervals, with a last dimension of (low, high)."""
        return {kind: self._cells.exponents[:, place, 1:].reshape(*self._shape, 2) for place, kind in enumerate(_KINDS)}

    @property
    def verdicts(self) -> dict[str, np.ndarray]:
        """For the same two, "stable", "unstable" or "inconclusive"."""
        return {
            kind: np.array(VERDICTS)[self._cells.verdicts[:, place]].reshape(self._shape)
            for place, kind in enumerate(_KINDS)
        }

    def _json(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in self._in_arrays()}

    def _in_arrays(self) -> tuple[str, ...]:
        return "axes", "r0", *_KINDS, "intervals", "verdicts"

    def _columns(self) -> dict[str, np.ndarray]:
        columns = {"r0": self.r0}
        for kind in _KINDS:
            low, high = np.moveaxis(self.intervals[kind], -1, 0)
            columns |= {
                kind: getattr(self, kind),
                f"{kind}_low": low,
                f"{kind}_high": high,
                f"{kind}_verdict": self.verdicts[kind],
            }
        regions = np.array(REGIONS)[regions_of(self._cells.verdicts)]
        return columns | {"region": regions.reshape(self._shape), "remark": self._cells.remarks.reshape(self._shape)}

    def _arrays(self) -> tuple[dict[str, Any], dict[str, Any]]:
        columns = self._columns()
        axes = {f"{name}_varied" if name in (*columns, "set") else name: axis for name, axis in self.axes.items()}
        grid = len(self._shape) == len(axes)
        variables = {name: (tuple(axes) if grid else ("set",), part) for name, part in columns.items()}
        return variables, axes if grid else {name: ("set", axis) for name, axis in axes.items()}

    def _figure(self) -> Any:
        from jaxepi.plots.sweep import draw_sweep

        return draw_sweep(self.to_xarray())

    def _rows(self) -> list[list[Any]]:
        varied = np.meshgrid(*self.axes.values(), indexing="ij") if len(self._shape) > 1 else self.axes.values()
        columns = self._columns()
        return [
            [*self.axes, *columns],
            *map(list, zip(*(part.ravel() for part in (*varied, *columns.values())), strict=True)),
        ]

    def _sections(self) -> list[str]:
        header, *rows = self._rows()
        title = (
            f"{self.run['model']}: {len(rows):,} sets over {', '.join(self.axes)}, measuring "
            f"{', '.join(self.run['of'])}"
        )
        counts = Counter(row[-2] for row in rows)
        summary = text.table(["region", "sets"], [[region, counts[region]] for region in REGIONS])
        if len(rows) > 64:
            return [title, summary, "--json, --out and --plot give every set."]
        first = len(self.axes) + 1
        cells = [
            [
                *row[:first],
                *(
                    part
                    for at in (first, first + 4)
                    for part in (text.number(row[at], 4), text.interval(row[at + 1 : at + 3], 3))
                ),
                row[-2],
            ]
            for row in rows
        ]
        return [
            title,
            text.table(
                [*header[:first], "almost sure", "95% interval", "mean square", "95% interval", "region"], cells
            ),
        ]
