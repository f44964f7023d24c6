"""Writes and opens result files and checkpoints. docs/reference/results.md gives the formats."""

import csv
import json
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxepi.errors import InputError, ResultWarning, located
from jaxepi.files.text import atomically, check_writable
from jaxepi.model.parts import Numbers

if TYPE_CHECKING:
    import xarray

FORMAT = 1
SUFFIXES = (".nc", ".csv")
_DAMAGE = OSError, ValueError, KeyError, RuntimeError
"""What reading a damaged netCDF file may raise."""


def write_netcdf(dataset: "xarray.Dataset", path: Path, kind: str, run: Mapping[str, object]) -> None:
    """Writes an xarray Dataset with the format's version, the kind of content and the settings as attributes.

    The file is made in memory, since HDF5 crashes the process when one of its own writes fails.
    """
    labelled = dataset.assign_attrs(jaxepi_format=FORMAT, jaxepi_kind=kind, run=json.dumps(run))
    content = labelled.to_netcdf(engine="h5netcdf")
    with atomically(path) as scratch:
        scratch.write_bytes(content)


def describe(path: Path) -> tuple[str | None, str | None]:
    """The kind of a netCDF file and the name of its model, or None for what it does not say. No array is read."""
    import xarray

    try:
        with xarray.open_dataset(path, engine="h5netcdf", decode_times=False, phony_dims="sort") as dataset:
            return dataset.attrs.get("jaxepi_kind"), dataset.attrs.get("model")
    except _DAMAGE:
        return None, None


def read_netcdf(path: Path, kind: str) -> "xarray.Dataset":
    """The Dataset in a file of this kind, from this release or an earlier one."""
    import xarray

    if not path.is_file():
        raise InputError("the file does not exist")
    try:
        dataset = xarray.load_dataset(path, engine="h5netcdf", decode_times=False, phony_dims="sort")
    except _DAMAGE:
        raise InputError(f"the file is damaged, or is no {kind} file of jaxepi in netCDF") from None
    if dataset.attrs.get("jaxepi_kind") != kind:
        raise InputError(f"this is no {kind} file of jaxepi")
    if dataset.attrs["jaxepi_format"] > FORMAT:
        raise InputError(f"the file has format {dataset.attrs['jaxepi_format']}, which needs a newer jaxepi")
    return dataset


def read_fitted(path: Path) -> dict[str, Numbers]:
    """All the values of a fitted model: the estimates, and those that were held fixed."""
    if path.suffix.lower() == ".csv":
        raise InputError("a .csv file holds only the table of a fit. Save the fit as .nc")
    return json.loads(read_netcdf(path, "fit").attrs["result"])["values"]


def write_csv(rows: Iterable[Iterable[object]], path: Path) -> None:
    """Writes rows. Text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def cell(value: object) -> object:
        if isinstance(value, str):
            return f"'{value}" if value.startswith(("=", "+", "-", "@", "\t", "\r")) else value
        return "" if value is None or value != value else value

    with atomically(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([cell(value) for value in row] for row in rows)


class Structure(NamedTuple):
    """A digest of a model's structure. It can be compared only with one that was made by the same method."""

    digest: str
    method: str


class Checkpoint:
    """The Store of a run, in a file. `identity` and `structure` hold everything that decides the result."""

    def __init__(self, path: Path, identity: Mapping[str, object], structure: Structure) -> None:
        self._path = path
        self._identity = json.loads(json.dumps(identity))
        self._structure = structure
        self._loaded: tuple[int, list[np.ndarray]] = (0, [])
        self._has_warned = False
        self.step: float | None = None

    def open(self, resume: bool) -> None:
        """Reads the file if the run is to go on from it. A file is never overwritten by another run."""
        check_writable(self._path)
        if self._path.exists():
            with located(str(self._path)):
                if not resume:
                    raise InputError("the checkpoint exists already. Go on from it with --resume, or delete it")
                self._loaded = self._read()

    def _read(self) -> tuple[int, list[np.ndarray]]:
        dataset = read_netcdf(self._path, "checkpoint")
        stored = json.loads(dataset.attrs["run"])
        differing = [key for key in self._identity | stored if stored.get(key) != self._identity.get(key)]
        is_alike = dataset.attrs.get("structure") == self._structure.digest
        if not (is_alike or differing) and dataset.attrs.get("structure_method") == self._structure.method:
            differing = ["equations"]
        if differing:
            raise InputError(f"the checkpoint belongs to another run, which differs in: {', '.join(differing)}")
        if not is_alike:
            warnings.warn(
                f"{self._path} was written by another version of jaxepi or JAX, so its model was compared with this "
                "one only at a few states. If you have changed the model since, delete the file and start again.",
                ResultWarning,
                stacklevel=2,
            )
        self.step = float(dataset.attrs["step"]) if "step" in dataset.attrs else None
        return int(dataset.attrs["done"]), [dataset[f"array{index}"].to_numpy() for index in range(len(dataset))]

    def load(self) -> tuple[int, list[np.ndarray]]:
        """What the file held when the run began."""
        return self._loaded

    def save(self, done: int, arrays: list[np.ndarray]) -> None:
        """Replaces the file, whole or not at all. If that fails the run goes on, and tries again next time."""
        import xarray

        variables = {f"array{i}": ([f"array{i}_dim{d}" for d in range(a.ndim)], a) for i, a in enumerate(arrays)}
        attributes = {"done": done, "structure": self._structure.digest, "structure_method": self._structure.method}
        attributes |= {} if self.step is None else {"step": self.step}
        try:
            write_netcdf(xarray.Dataset(variables, attrs=attributes), self._path, "checkpoint", self._identity)
        except InputError as error:
            if not self._has_warned:
                message = f"The run goes on, but its checkpoint has fallen behind: {error}."
                warnings.warn(message, ResultWarning, stacklevel=2)
            self._has_warned = True
