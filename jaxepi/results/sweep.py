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

    def _varied(self) -> list[Any]:
        """Each varied name's value in each set."""
        grid = np.meshgrid(*self.axes.values(), indexing="ij") if len(self._shape) > 1 else self.axes.values()
        return [part.ravel() for part in grid]

    def _rows(self) -> list[list[Any]]:
        columns = self._columns()
        rows = zip(*self._varied(), *(part.ravel() for part in columns.values()), strict=True)
        return [[*self.axes, *columns], *map(list, rows)]

    def _sections(self) -> list[str]:
        columns, size = {key: part.ravel() for key, part in self._columns().items()}, self.r0.size
        title = f"{self.run['model']}: {size:,} sets over {', '.join(self.axes)}, measuring {', '.join(self.run['of'])}"
        if size > 64:
            counts = Counter(columns["region"])
            summary = text.table(["region", "sets"], [[region, counts[region]] for region in REGIONS])
            return [title, summary, "--json, --out and --plot give every set."]
        header, cells = [*self.axes, "R0"], [*self._varied(), columns["r0"]]
        for kind in _KINDS:
            header += [kind.replace("_", " "), "95% interval"]
            cells.append([text.number(value, 4) for value in columns[kind]])
            cells.append([text.interval(ends, 3) for ends in self.intervals[kind].reshape(-1, 2)])
        return [title, text.table([*header, "region"], zip(*cells, columns["region"], strict=True))]
