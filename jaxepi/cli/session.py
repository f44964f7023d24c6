"""What happens before and after the call behind a command."""

import argparse
import json
import os
import sys
from typing import Any

from jaxepi.cli.options import assignments, number
from jaxepi.errors import InputError, located


def prepare(options: argparse.Namespace) -> None:
    """Refuses files that cannot be written before any work is done, and sets up JAX."""
    from jaxepi import cache, cluster
    from jaxepi.files import stored
    from jaxepi.files.text import check_writable
    from jaxepi.plots import figure

    read = (getattr(options, flag, None) for flag in ("data", "table", "checkpoint"))
    inputs = [path.resolve() for path in read if path]
    for flag, suffixes in (("out", stored.SUFFIXES), ("plot", figure.SUFFIXES), ("html", (".html", ".htm"))):
        if (path := getattr(options, flag, None)) is not None:
            check_writable(path, suffixes)
            if path.resolve() in inputs:
                raise InputError(f"--{flag} would overwrite {path}, which this run reads")
    shared = [getattr(options, flag, None) for flag in ("coordinator", "processes", "process")]
    if None not in shared:
        _keep_output_for_results()
        cluster.join(options.coordinator, options.processes, options.process)
    elif shared != [None] * 3:
        raise InputError("--coordinator, --processes and --process go together")
    cache.enable()


def _keep_output_for_results() -> None:
    """The library that connects processes prints on standard output. From now on that goes to standard error."""
    sys.stdout = os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding, errors="replace")
    os.dup2(2, 1)


def model_of(options: argparse.Namespace) -> Any:
    """The model that a command names, with its values set."""
    changes = assignments("--set", options.set, _value)
    prepare(options)
    from jaxepi.files.models import load

    model = load(options.model, fitted=options.fitted)
    with located("--set"):
        return model.set(**changes) if changes else model


def _value(name: str, text: str) -> Any:
    if text.startswith("[") and text.endswith("]"):
        return [number(name, part) for part in text[1:-1].split(",")]
    return number(name, text)


def report(result: Any, options: argparse.Namespace) -> None:
    """Prints a result, and writes the files that were asked for. Of many processes, the first does it."""
    from jaxepi import cluster

    if cluster.leads():
        print(json.dumps(result.to_json(), allow_nan=False) if options.json else result, flush=True)
        if options.out:
            result.save(options.out)
        if options.plot:
            result.plot(options.plot)
    cluster.leave()
