"""The result of `sweep`."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxepi.exponents.counted_fate import MAPPED
from jaxepi.exponents.sweeping import REGIONS, VERDICTS, Cells, regions_of
from jaxepi.results import text
from jaxepi.results.display import Section, Tabulated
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

    @property
    def individuals(self) -> dict[str, dict[str, np.ndarray]] | None:
        """With individuals, the `value` and the `interval` of each quantity in docs/reference/individuals.md."""
        if self._cells.fates is None:
            return None
        each = np.moveaxis(self._cells.fates, 1, 0).reshape(len(MAPPED), *self._shape, 3)
        return {name: {"value": own[..., 0], "interval": own[..., 1:]} for name, own in zip(MAPPED, each, strict=True)}

    def _json(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in self._in_arrays()}

    def _in_arrays(self) -> tuple[str, ...]:
        return "axes", "r0", *_KINDS, "intervals", "verdicts", "individuals"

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
        for name, own in (self.individuals or {}).items():
            columns |= {
                name: own["value"],
                f"{name}_low": own["interval"][..., 0],
                f"{name}_high": own["interval"][..., 1],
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

    def _tidy(self) -> Any:
        columns = {name: part.ravel() for name, part in self._columns().items()}
        names = (f"{name}_varied" if name in columns else name for name in self.axes)
        return dict(zip(names, self._varied(), strict=True)) | columns

    def _sections(self) -> list[Section]:
        columns, size = {key: part.ravel() for key, part in self._columns().items()}, self.r0.size
        title = f"{self.run['model']}: {size:,} sets over {', '.join(self.axes)}, measuring {', '.join(self.run['of'])}"
        if size > 64:
            counts = Counter(columns["region"])
            summary = Tabulated(["region", "sets"], [[region, counts[region]] for region in REGIONS])
            return [title, summary, "--json, --out and --plot give every set."]
        header, cells = [*self.axes, "R0"], [*self._varied(), columns["r0"]]
        for kind in _KINDS:
            header += [kind.replace("_", " "), "95% interval"]
            cells.append([text.number(value, 4) for value in columns[kind]])
            cells.append([text.interval(ends, 3) for ends in self.intervals[kind].reshape(-1, 2)])
        return [title, Tabulated([*header, "region"], zip(*cells, columns["region"], strict=True)), self._fates_text()]

    def _fates_text(self) -> Section:
        if self.individuals is None:
            return ""
        header, cells = [*self.axes], self._varied()
        titles = f"extinct by t = {self.run['until']:g}", "mean time, if so", "quasi-stationary mean", "time from there"
        for title, own in zip(titles, self.individuals.values(), strict=True):
            header += [title, "95% interval"]
            cells.append([text.number(value, 4) for value in own["value"].ravel()])
            cells.append([text.interval(ends, 3) for ends in own["interval"].reshape(-1, 2)])
        return Tabulated(header, zip(*cells, strict=True))
