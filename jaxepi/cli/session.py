"""What happens before and after the call behind a command."""

import argparse
import contextlib
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxepi.cli.options import assignments, number
from jaxepi.errors import InputError

if TYPE_CHECKING:
    from jaxepi.model.model import Model

_OUTPUTS = ("out", "plot", "html")


def prepare(options: argparse.Namespace) -> None:
    """Refuses files that cannot be written before any work is done, and sets up JAX."""
    from jaxepi import cache, cluster
    from jaxepi.files import stored, text
    from jaxepi.plots import figure

    text.files_read.clear()
    suffixes = {"out": stored.SUFFIXES, "plot": figure.SUFFIXES, "html": (".html", ".htm")}
    for flag, path in _outputs(options).items():
        text.check_writable(path, suffixes[flag])
        _spare_inputs(options, flag)
    shared = [getattr(options, flag, None) for flag in ("coordinator", "processes", "process")]
    if None not in shared:
        _keep_output_for_results()
        cluster.join(options.coordinator, options.processes, options.process)
    elif shared != [None] * 3:
        raise InputError("--coordinator, --processes and --process go together")
    cache.enable()


def _outputs(options: argparse.Namespace) -> dict[str, Path]:
    return {flag: path for flag in _OUTPUTS if (path := getattr(options, flag, None)) is not None}


def _spare_inputs(options: argparse.Namespace, flag: str) -> None:
    """Refuses an output that is, by any of its names, a file that another flag names or that has been read so far."""
    from jaxepi.files.text import files_read, same_file

    path = getattr(options, flag)
    named = [path for other, path in vars(options).items() if isinstance(path, Path) and other not in _OUTPUTS]
    if any(same_file(path, source) for source in (*named, *files_read)):
        raise InputError(f"--{flag} would overwrite {path}, which this run reads")


def _keep_output_for_results() -> None:
    """The library that connects processes prints on standard output. From now on that goes to standard error."""
    sys.stdout = os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding, errors="replace")
    os.dup2(2, 1)


def model_of(options: argparse.Namespace) -> "Model":
    """The model that a command names, with its values set."""
    changes = assignments("--set", options.set, _value)
    prepare(options)
    from jaxepi.files.models import load

    model = load(options.model, fitted=options.fitted)
    # Only now is it known which tables the model reads.
    for flag in _outputs(options):
        _spare_inputs(options, flag)
    try:
        return model.set(**changes) if changes else model
    except InputError as error:
        raise InputError(f"--set {', '.join(_to_blame(model, changes, error))}: {error}") from None


def _to_blame(model: "Model", changes: Mapping[str, float | list[float]], error: InputError) -> list[str]:
    """The names of the changes without which this error would not have come."""

    def fails_alike(without: str) -> bool:
        try:
            model.set(**{name: value for name, value in changes.items() if name != without})
        except InputError as other:
            return str(other) == str(error)
        return False

    return [name for name in changes if not fails_alike(name)] or list(changes)


def _value(name: str, text: str) -> float | list[float]:
    if text.startswith("[") and text.endswith("]"):
        return [number(name, part) for part in text[1:-1].split(",")]
    return number(name, text)


def report(result: Any, options: argparse.Namespace, text: str | None = None) -> None:
    """Prints a result, or a `text` in its place, and writes the files that were asked for.

    Of many processes, the first does it. Each of these is tried whatever became of the others. The saved result goes
    first, since a pager can hold up the printing for good.
    """
    from jaxepi import cluster

    failures: list[Exception] = []

    def attempt(deliver: Callable[[], None]) -> None:
        try:
            deliver()
        except Exception as error:
            failures.append(error)

    if cluster.leads():
        attempt(lambda: _write(options, "out", lambda path: result.save(path)))
        attempt(lambda: _print(json.dumps(result.to_json(), allow_nan=False) if options.json else text or str(result)))
        attempt(lambda: _write(options, "plot", result.plot))
        attempt(lambda: _write(options, "html", lambda path: result.save_html(path)))
    cluster.leave()
    if failures:
        # A reader that has gone away is no news, and must not hide a file that is missing.
        *others, last = [error for error in failures if not isinstance(error, BrokenPipeError)] or failures
        for error in others:
            print(f"error: {error}", file=sys.stderr)
        raise last


def _print(text: str) -> None:
    try:
        print(text, flush=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot write to standard output: {error.strerror}") from None


def _write(options: argparse.Namespace, flag: str, write: Callable[[Path], object]) -> None:
    """Writes the file of a flag, if it was given. What cannot go there goes to the temporary folder."""
    if (path := getattr(options, flag, None)) is None:
        return
    try:
        _spare_inputs(options, flag)
        write(path)
    except InputError as error:
        rescued = _rescued(path.name, write)
        raise InputError(f"{error}. It was written to {rescued} instead" if rescued else str(error)) from None


def _rescued(name: str, write: Callable[[Path], object]) -> Path | None:
    with contextlib.suppress(OSError):
        path = Path(tempfile.mkdtemp(prefix="jaxepi-"), name)
        try:
            write(path)
        except InputError:
            shutil.rmtree(path.parent)
        else:
            return path
    return None
