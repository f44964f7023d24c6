"""Checks of the arguments that several calls share."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxepi import cluster
from jaxepi.engine.layout import chosen_layout
from jaxepi.engine.loops.adaptive import SOLVERS
from jaxepi.engine.planner import limits
from jaxepi.engine.planner.individuals import scheme_named
from jaxepi.engine.schemes import COUNTING_SCHEMES, SCHEMES, Scheme
from jaxepi.errors import InputError, choose, finite, located, positive, whole
from jaxepi.exponents.settings import Effort
from jaxepi.files.stored import Checkpoint, Structure
from jaxepi.model import identity
from jaxepi.model.model import Model, equations_of
from jaxepi.model.parts import Rate
from jaxepi.theory.local import local_of

MOST_TIMES = 1_000_000
USUAL_TIMES = 101
PLACES = ("disease-free", "endemic", "trajectory")
PathLike = str | os.PathLike[str]
_TIGHTEST = 1e-14
_LOOSEST = 0.1
"""Below the first tolerance rounding decides the error, and above the second its estimate means nothing."""
_MOST_PATHS = 2**31
_NAMED = re.compile(r"([^=<>!]*)=(?!=)(.*)", re.DOTALL)


def times(given: Any) -> np.ndarray:
    """Saved times, which must not decrease or lie before the start."""
    listed = given if np.ndim(given) else [given]
    if not 0 < len(listed) <= MOST_TIMES:
        raise InputError(f"give between 1 and {MOST_TIMES:,} times")
    all_finite = isinstance(listed, np.ndarray) and listed.ndim == 1 and listed.dtype.kind == "f"
    all_finite = all_finite and bool(np.isfinite(listed).all())
    saved = np.array(listed if all_finite else [finite("each time", time) for time in listed], float)
    if saved[0] < 0 or (np.diff(saved) <= 0).any():
        raise InputError("the times must increase, from 0 or later")
    return saved


def tolerance(rtol: float) -> float:
    """A relative tolerance that float64 can meet."""
    if not _TIGHTEST <= finite("rtol", rtol) <= _LOOSEST:
        raise InputError(f"rtol must lie between {_TIGHTEST:g} and {_LOOSEST:g}, not {rtol!r}")
    return float(rtol)


def names(kind: str, given: str | Iterable[str] | None, known: Iterable[str]) -> tuple[str, ...]:
    """Some of the `known` names, given as a list or with commas between them."""
    listed = [name.strip() for name in given.split(",")] if isinstance(given, str) else given or ()
    choices = list(known)
    return tuple(dict.fromkeys(choose(kind, name, choices) for name in listed))


def expressions(
    flag: str, given: Mapping[str, str | Rate] | Sequence[str] | None, functions: bool = False
) -> dict[str, Any]:
    """Expressions by name, from a mapping, or from one or more texts NAME=EXPR. A bare EXPR is its own name."""
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        texts: Sequence[Any] = given if isinstance(given, list | tuple) else [] if given is None else [given]
        if not all(isinstance(text, str) for text in texts):
            raise InputError(f"{flag} takes a mapping from names to expressions, or texts NAME=EXPR, not {given!r}")
        pairs = [(match[1], match[2]) if (match := _NAMED.fullmatch(text)) else (text, text) for text in texts]
    found = {}
    for name, expression in pairs:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"{flag} needs a name for {expression!r}, as in NAME=EXPR")
        if name.strip() in found:
            raise InputError(f"{flag} gives {name.strip()} twice")
        if not (isinstance(expression, str) or (functions and callable(expression))):
            raise InputError(f"{flag}: {name} must be an expression in a string, not {expression!r}")
        found[name.strip()] = expression
    return found


def effort(
    seed: int, paths: int | None, until: float | None, dt: float | None, devices: int | None, float32: bool = False
) -> Effort:
    """What the user fixed about an ensemble."""
    chosen_layout(devices)
    return Effort(
        whole("seed", seed, 0),
        None if paths is None else whole("paths", paths, 1, _MOST_PATHS),
        None if until is None else positive("until", until),
        None if dt is None else positive("dt", dt),
        devices,
        dtype="float32" if float32 else "float64",
    )


def measurable(model: Model, effort: Effort, individuals: bool) -> None:
    """Refuses exponents that are known to be out of reach before anything is compiled."""
    equations = equations_of(model)
    local_of(equations).check_size()
    if individuals:
        limits.check_ensemble(effort.paths or 1)
    elif equations.random:
        limits.check_measurement(effort.paths, effort.until, effort.dt)


def scheme(given: str | Scheme | None, individuals: bool, float32: bool = False) -> None:
    """Refuses a scheme that does not exist, or does not suit the kind of run."""
    if not isinstance(given, Scheme | None):
        choose("scheme", given, [*SCHEMES, *SOLVERS, *COUNTING_SCHEMES])
    if individuals:
        scheme_named(given)
    elif given in COUNTING_SCHEMES:
        raise InputError(f"the scheme {given} counts whole individuals, and goes with --individuals")
    if individuals and float32:
        raise InputError("single precision cannot count individuals beyond 16 million. Leave out --float32")


def counting_scheme(given: str | None, individuals: bool) -> None:
    """The same for a command that has a scheme only for individuals."""
    if given is not None:
        scheme(choose("scheme", given, COUNTING_SCHEMES), individuals)


def each_value(model: Model, name: str, values: Iterable[float]) -> None:
    """Refuses a range unless the model can run at both of its ends."""
    for value in (min(values), max(values)):
        with located(f"with {name} = {value:g}"):
            model.set(**{name: value})


def checkpoint(
    path: PathLike | None,
    resume: bool,
    model: Model,
    settings: Mapping[str, object],
    given: Iterable[str | Rate | None] = (),
) -> Checkpoint | None:
    """The checkpoint of a run, if one is wanted. Of many processes, only the first touches the file.

    Args:
        path: The file.
        resume: Whether to go on from it.
        model: The model.
        settings: All else that decides the result, as JSON can hold it.
        given: The arguments that may be functions of (x, p), which the settings can only name.
    """
    if path is None:
        if resume:
            raise InputError("--resume needs the file to go on from, as --checkpoint FILE")
        return None
    values = {name: np.asarray(value).tolist() for name, value in model.values.items()}
    digest = identity.structure_of(model, _wording(settings), [function for function in given if callable(function)])
    run = {"equations": identity.fingerprint(model), "values": values, **settings}
    store = Checkpoint(Path(path), run, Structure(digest, identity.METHOD))
    refusal = None
    try:
        if cluster.leads():
            store.open(resume)
    except InputError as error:
        refusal = str(error)
    if refusal := cluster.gather(refusal)[0]:
        raise InputError(refusal)
    return store


def _wording(setting: object) -> str:
    """All the text that a user gave in some settings."""
    if isinstance(setting, Mapping | list | tuple):
        return " ".join(filter(None, map(_wording, setting.values() if isinstance(setting, Mapping) else setting)))
    return setting if isinstance(setting, str) else ""
