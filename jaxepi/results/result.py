"""What all results share."""

import html
import json
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxepi.files import stored
from jaxepi.files.text import check_writable
from jaxepi.plots.figure import save_figure
from jaxepi.results.display import Section, Tabulated, notebook_html, section_html
from jaxepi.results.text import paragraph

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.figure import Figure

_ROWS_IN_A_NOTEBOOK = 30


Rows = list[list[object]]
"""A table, with its header as the first row."""
Columns = Mapping[str, Sequence[object] | np.ndarray]
"""A table, as its columns by name."""
Record = dict[str, object]
"""One row of a table, by the names of its columns."""


class Arrays(NamedTuple):
    """The two arguments of an xarray Dataset."""

    variables: dict[str, object]
    coordinates: dict[str, object]


def plain(value: object) -> Any:
    """A value as strict JSON holds it: None for NaN and infinity, and [re, im] for a complex number."""
    if type(value) in (str, int, bool, type(None)):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind == "f" and np.isfinite(value).all():
        return value.tolist()
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [plain(part) for part in value]
    if isinstance(value, complex):
        return [plain(value.real), plain(value.imag)]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result(ABC):
    """An answer.

    Attributes:
        run: The settings and versions that repeat it.
        notes: How to read it.
        warnings: What needs attention. Each was also raised as a ResultWarning.
    """

    run: dict[str, Any]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def to_json(self) -> dict[str, Any]:
        """What `--json` prints."""
        return plain({**self._json(), "notes": self.notes, "warnings": self.warnings, "run": self.run})

    def to_xarray(self) -> "xarray.Dataset":
        """The arrays, as an xarray Dataset."""
        import xarray

        variables, coordinates = self._arrays()
        return xarray.Dataset(variables, coordinates, {"model": self.run.get("model", "")})

    def to_pandas(self) -> "pandas.DataFrame":
        """A tidy table, with one observation in each row. docs/reference/results.md lists the columns."""
        import pandas

        frame = pandas.DataFrame(self._tidy())
        # pandas leaves a column of nothing but None as objects.
        return frame.astype({name: float for name in frame if frame[name].isna().all()})

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """A matplotlib Figure, which is also written to `path` if that is given. See docs/reference/figures.md."""
        figure = self._figure()
        if path is not None:
            save_figure(figure, Path(path))
        return figure

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the whole result to a .nc file, or its main table to a .csv file."""
        check_writable(path := Path(path), stored.SUFFIXES)
        if path.suffix.lower() == ".csv":
            stored.write_csv(self._rows(), path)
        else:
            rest = {key: value for key, value in self.to_json().items() if key not in ("run", *self._in_arrays())}
            dataset = self.to_xarray().assign_attrs(result=json.dumps(rest), **self._attributes())
            stored.write_netcdf(dataset, path, self.run["command"], self.run)

    def __str__(self) -> str:
        return "\n\n".join([*map(str, filter(None, self._sections())), *map(paragraph, self.notes)])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        """What a notebook shows. A result that prints no `Tabulated` shows its tidy table beneath its text."""
        sections = list(filter(None, self._sections()))
        if any(isinstance(section, Tabulated) for section in sections):
            parts = [section_html(section) for section in sections]
        else:
            parts = [f"<pre>{html.escape(str(section))}</pre>" for section in sections]
            parts.append(self.to_pandas().to_html(index=False, na_rep="-", max_rows=_ROWS_IN_A_NOTEBOOK))
        remarks = [*self.notes, *(f"Warning: {warning}" for warning in self.warnings)]
        return notebook_html([*parts, *map(section_html, remarks)])

    def _tidy(self) -> "Columns | list[Record] | pandas.DataFrame":
        """The tidy table, by default that of the CSV file."""
        return self._csv_columns()

    def _csv_columns(self) -> dict[str, Sequence[object]]:
        header, *rows = self._rows()
        return {str(name): [row[place] for row in rows] for place, name in enumerate(header)}

    def _in_arrays(self) -> tuple[str, ...]:
        """The keys of the JSON that a saved file need not repeat."""
        return ()

    def _attributes(self) -> dict[str, str]:
        """What a saved file holds beside the arrays and the JSON."""
        return {}

    @abstractmethod
    def _json(self) -> dict[str, object]:
        """The keys of the JSON that are this result's own."""

    @abstractmethod
    def _arrays(self) -> Arrays:
        """What the Dataset is made of."""

    @abstractmethod
    def _figure(self) -> "Figure":
        """The plot."""

    @abstractmethod
    def _rows(self) -> Rows:
        """The table of the CSV file."""

    @abstractmethod
    def _sections(self) -> Sequence[Section]:
        """What is printed. Empty sections are left out."""
