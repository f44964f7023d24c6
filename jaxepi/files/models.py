"""Finds the model that a name or a path means."""

import os
import runpy
import traceback
from pathlib import Path

from jaxepi import catalog
from jaxepi.errors import InputError, choose, located
from jaxepi.files.model_file import read_model
from jaxepi.files.stored import describe, read_fitted
from jaxepi.files.text import NETCDF, begins_with
from jaxepi.model.model import Model
from jaxepi.runtime import claim_cores

ModelLike = Model | str | os.PathLike[str]


def load(model: ModelLike, *, fitted: str | os.PathLike[str] | None = None) -> Model:
    """A model, ready for the other calls.

    Args:
        model: A catalog name, a TOML file, `file.py:name` (which runs that file), a model, or the result of a fit.
        fitted: A saved fit, whose values the model then takes.
    """
    if fitted is None:
        return _found(model)
    found = _found(model)
    with located(os.fspath(fitted)):
        return found.set(**read_fitted(Path(fitted)))


def _found(model: ModelLike) -> Model:
    if isinstance(fitted := getattr(model, "model", model), Model):
        return fitted
    if not isinstance(model, str | os.PathLike):
        raise InputError(f"expected a model, a catalog name or a path, not {model!r}")
    given = os.fspath(model)
    if given in catalog.MODELS:
        return catalog.build(given)
    file, _, name = given.rpartition(":")
    with located(given):
        if file.endswith(".py"):
            return _from_python(Path(file), name)
        if given.endswith(".py"):
            raise InputError(f"say which model of the file to use, as {given}:NAME")
        if begins_with(Path(given), NETCDF):
            _refuse_result(given)
        if Path(given).suffix or os.sep in given or os.path.isfile(given):
            return read_model(Path(given))
    return catalog.build(choose("model", given, catalog.MODELS))


def _refuse_result(given: str) -> None:
    """A saved file names its model, but a name does not say which equations were meant."""
    kind, name = describe(Path(given))
    if kind == "fit":
        raise InputError(
            f"this is a saved fit, which holds the values of the model {name!r} but not its equations. Give that model "
            f"too: MODEL --fitted {given}, or in Python load(MODEL, fitted={given!r})"
        )
    if kind is not None:
        what = "a checkpoint" if kind == "checkpoint" else f"a saved result of {kind}"
        raise InputError(f"this is {what}, and no model. It opens with xarray.load_dataset")


def _from_python(path: Path, name: str) -> Model:
    if not path.is_file():
        raise InputError("the file does not exist")
    claim_cores()
    try:
        names = runpy.run_path(str(path))
        found = names[choose("name", name, [key for key in names if not key.startswith("__")])]
        found = found() if callable(found) else found
    except InputError:
        raise
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        raise InputError(f"{f'line {lines[-1]}: ' if lines else ''}{type(error).__name__}: {error}") from error
    if not isinstance(found, Model):
        raise InputError(f"{name} is a {type(found).__name__}, not a jaxepi.Model")
    return found
