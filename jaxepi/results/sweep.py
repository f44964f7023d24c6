"""The result of `sweep`."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.exponents.counted_fate import MAPPED
from jaxepi.exponents.sweeping import REGIONS, VERDICTS, Cells, regions_of
from jaxepi.plots.sweep import draw_sweep
from jaxepi.results import text
from jaxepi.results.display import Section, Tabulated
from jaxepi.results.result import Arrays, Columns, Result, Rows
from jaxepi.results.tidy import MOST_PRINTED_SETS, varied_values
from jaxepi.words import plural

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
        return {
            name: {"value": fate[..., 0], "interval": fate[..., 1:]} for name, fate in zip(MAPPED, each, strict=True)
        }

    def _json(self) -> dict[str, object]:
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
        for name, fate in (self.individuals or {}).items():
            columns |= {
                name: fate["value"],
                f"{name}_low": fate["interval"][..., 0],
                f"{name}_high": fate["interval"][..., 1],
            }
        regions = np.array(REGIONS)[regions_of(self._cells.verdicts)]
        return columns | {"region": regions.reshape(self._shape), "remark": self._cells.remarks.reshape(self._shape)}

    def _arrays(self) -> Arrays:
        columns = self._columns()
        axes = {f"{name}_varied" if name in (*columns, "set") else name: axis for name, axis in self.axes.items()}
        grid = len(self._shape) == len(axes)
        return Arrays(
            {name: (tuple(axes) if grid else ("set",), part) for name, part in columns.items()},
            {name: axis if grid else ("set", axis) for name, axis in axes.items()},
        )

    def _figure(self) -> "Figure":
        return draw_sweep(self.to_xarray())

    def _rows(self) -> Rows:
        columns = self._columns()
        rows = zip(*varied_values(self.axes, self._shape), *(part.ravel() for part in columns.values()), strict=True)
        return [[*self.axes, *columns], *map(list, rows)]

    def _tidy(self) -> Columns:
        columns = {name: part.ravel() for name, part in self._columns().items()}
        names = (f"{name}_varied" if name in columns else name for name in self.axes)
        return dict(zip(names, varied_values(self.axes, self._shape), strict=True)) | columns

    def _sections(self) -> list[Section]:
        columns = {key: part.ravel() for key, part in self._columns().items()}
        size = self.r0.size
        sets = plural(size, "set")
        title = f"{self.run['model']}: {sets} over {', '.join(self.axes)}, measuring {', '.join(self.run['of'])}"
        if size > MOST_PRINTED_SETS:
            counts = Counter(columns["region"])
            summary = Tabulated(["region", "sets"], [[region, counts[region]] for region in REGIONS])
            return [title, summary, "--json, --out and --plot give every set."]
        header = [*self.axes, "R0"]
        cells: list[Sequence[object] | np.ndarray] = [*varied_values(self.axes, self._shape), columns["r0"]]
        for kind in _KINDS:
            header += [kind.replace("_", " "), "95% interval"]
            cells.append([text.number(value, 4) for value in columns[kind]])
            cells.append([text.interval(ends, 3) for ends in self.intervals[kind].reshape(-1, 2)])
        return [title, Tabulated([*header, "region"], zip(*cells, columns["region"], strict=True)), self._fates_text()]

    def _fates_text(self) -> Section:
        if self.individuals is None:
            return ""
        header = [*self.axes]
        cells: list[Sequence[object] | np.ndarray] = [*varied_values(self.axes, self._shape)]
        titles = f"extinct by t = {self.run['until']:g}", "mean time, if so", "quasi-stationary mean", "time from there"
        for title, fate in zip(titles, self.individuals.values(), strict=True):
            header += [title, "95% interval"]
            cells.append([text.number(value, 4) for value in fate["value"].ravel()])
            cells.append([text.interval(ends, 3) for ends in fate["interval"].reshape(-1, 2)])
        return Tabulated(header, zip(*cells, strict=True))
