"""`jaxepi.sweep`."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxepi import runtime
from jaxepi.api import checks
from jaxepi.api.outcomes import Asked, map_outcomes, sensitivity_of
from jaxepi.api.record import announced, doubts_about_the_mean, run_record
from jaxepi.engine.values import Sets
from jaxepi.errors import InputError, choose, finite, numerical
from jaxepi.exponents.counted_fate import Mapper, check_sets
from jaxepi.exponents.sweeping import sweep_sets
from jaxepi.files.columns import read_columns
from jaxepi.files.models import ModelLike, load
from jaxepi.model.model import Model, equations_of, settable, without_white_noise
from jaxepi.results.outcome_map import OutcomeMap
from jaxepi.results.sensitivity import Sensitivity
from jaxepi.results.sweep import Sweep
from jaxepi.simulation.pace import default_horizon
from jaxepi.theory.local import local_of
from jaxepi.theory.r0 import elasticities, r0_of
from jaxepi.words import plural

MOST_SETS = 1_000_000
_FAST_BUDGET = 2e7
"""With `fast`, the steps of single paths that one set may take."""
_REMARKS_SHOWN = 5
_DEFAULT_FACTORS = np.geomspace(0.5, 2, 9)


@runtime.own_settings()
@numerical("the sweep")
def sweep(
    model: ModelLike,
    vary: Mapping[str, Sequence[float]] | None = None,
    *,
    table: Any = None,
    outcome: Mapping[str, str] | Sequence[str] | None = None,
    sensitivity: bool = False,
    samples: int | None = None,
    noise: bool = True,
    at: str = "disease-free",
    of: str | Iterable[str] | None = None,
    fast: bool = False,
    individuals: bool = False,
    scheme: str | None = None,
    paths: int | None = None,
    until: float | None = None,
    dt: float | None = None,
    float32: bool = False,
    seed: int = 0,
    devices: int | None = None,
    checkpoint: checks.PathLike | None = None,
    resume: bool = False,
) -> Sweep | OutcomeMap | Sensitivity:
    """R0 and both exponents, or else some outcomes, over a grid or a table of parameter sets.

    Args:
        model: A model, a catalog name, a path, or the result of a fit.
        vary: The values along each axis of a grid. By default, those of the parameter that raises R0 the most.
        table: In place of a grid, one set a row: a file, a DataFrame, or a mapping of equally long columns.
        outcome: What to map in place of the exponents, as in `simulate`.
        sensitivity: In place of a map, gives the Sobol indices and partial rank correlations of the outcomes, or by
            default of R0. `vary` then holds the two ends of each range.
        samples: Their base sample, a power of two. For k varied names, k + 2 times as many sets are run.
        noise: For outcomes, False switches the noise off.
        at: "disease-free", "endemic" or "trajectory".
        of: The compartments to measure, by default the infected.
        fast: Aims at verdicts only. Paths go where the verdict is still open, and intervals elsewhere stay wide.
        individuals: Also maps the extinction of whole individuals, as in `stability`. With `fast` that leaves out the
            quasi-stationary laws.
        scheme: For individuals, "exact" or "leap". For outcomes, any that `simulate` takes.
        paths: The number of paths for each set, as in `stability`. For outcomes by default 1,024, or for their
            sensitivity 64.
        until: The horizon.
        dt: The step.
        float32: Runs the paths of the exponents in single precision. Its error is measured, and joins the intervals.
        seed: The seed.
        devices: How many devices to use, by default all.
        checkpoint: A file in which to keep the work done so far.
        resume: Goes on from that file.
    """
    model = load(model)
    effort = checks.effort(seed, paths, until, dt, devices, float32)
    if samples is not None and not sensitivity:
        raise InputError("--samples goes with --sensitivity")
    if (outcomes := checks.expressions("outcome", outcome)) or sensitivity:
        _refuse_beside_outcomes(
            for_exponents=bool(fast or of or at != checks.PLACES[0]), sensitivity=sensitivity, table=table
        )
        asked = Asked(model, outcomes or {"r0": "r0"}, effort, noise, individuals, scheme, checkpoint, resume)
        if sensitivity:
            return announced(sensitivity_of(asked, vary, samples, MOST_SETS))
        return announced(map_outcomes(asked, *_sets(model, vary, table)))
    if not noise:
        raise InputError("in a sweep, --no-noise goes with --outcome. For the exponents, --set the noise to 0")
    names = checks.names("compartment", of, model.compartments) or model.infected or model.compartments
    choose("place", at, checks.PLACES)
    axes, shape, sets = _sets(model, vary, table)
    settings = {"at": at, "of": names, "fast": fast, "paths": paths, "until": until, "dt": dt, "seed": effort.seed}
    variables = tuple(map(model.compartments.index, names))
    checks.counting_scheme(scheme, individuals)
    fates = None
    if individuals:
        local = local_of(equations_of(model))
        check_sets(local, sets)
        fates = Mapper(
            local, variables, effort.until or default_horizon(local, Sets.of(model.values)), scheme, not fast
        )
        settings |= {"individuals": True, "scheme": scheme, "until": fates.until}
    identity = {"command": "sweep", "axes": [(name, axis.tolist()) for name, axis in axes.items()], "shape": shape}
    # A checkpoint of format 1 may not name the precision, and is then in double precision.
    store = checks.checkpoint(checkpoint, resume, model, identity | settings | {"float32": float32 or None})
    effort = effort.for_verdicts(budget=_FAST_BUDGET) if fast else effort
    cells = sweep_sets(without_white_noise(model) if individuals else model, sets, at, variables, effort, store, fates)
    warnings = [*_summed_up(cells.remarks, len(sets)), *doubts_about_the_mean(model)]
    run = run_record("sweep", model, devices, **settings, float32=float32)
    return announced(Sweep(axes=axes, _shape=shape, _cells=cells, run=run, warnings=tuple(warnings)))


def _refuse_beside_outcomes(*, for_exponents: bool, sensitivity: bool, table: object) -> None:
    if for_exponents:
        raise InputError("--at, --of and --fast are for the exponents, which a sweep of outcomes leaves out")
    if sensitivity and table is not None:
        raise InputError("--sensitivity chooses its own sets, from --vary NAME=LOW:HIGH, and takes no --table")


def _summed_up(remarks: Iterable[str | None], cells: int) -> list[str]:
    """A warning for each of the commonest remarks on the cells."""
    counts = Counter(filter(None, remarks))
    shown = counts.most_common(_REMARKS_SHOWN)
    warnings = [f"In {number:,} of {plural(cells, 'cell')}: {remark}" for remark, number in shown]
    if len(counts) > len(shown):
        warnings.append(f"The saved result has {plural(len(counts) - len(shown), 'more remark')}.")
    return warnings


def _sets(
    model: Model, vary: Mapping[str, Any] | None, table: Any
) -> tuple[dict[str, np.ndarray], tuple[int, ...], Sets]:
    """The values of each varied name, the shape of the result, and every set."""
    if table is None:
        given = vary or _default_grid(model)
    elif vary:
        raise InputError("give either a grid with --vary or a --table, not both")
    else:
        given = table if isinstance(table, Mapping) else read_columns(table)
    axes = {settable(model, name): _axis(model, name, values) for name, values in given.items()}
    shape = tuple(map(len, axes.values()))
    if table is not None:
        if len(set(shape)) != 1:
            raise InputError("the columns of the table must be equally long")
        shape = shape[:1]
    if math.prod(shape) > MOST_SETS:
        raise InputError(f"the sweep has {math.prod(shape):,} sets, and the limit is {MOST_SETS:,}. Vary fewer values")
    columns = np.meshgrid(*axes.values(), indexing="ij") if table is None else axes.values()
    return axes, shape, Sets.of(model.values, dict(zip(axes, map(np.ravel, columns), strict=True)))


def _axis(model: Model, name: str, values: Any) -> np.ndarray:
    if np.ndim(values) != 1 or not len(values):
        raise InputError(f"the values of {name} must be a list of one or more numbers")
    axis = np.array([finite(f"each value of {name}", value) for value in values])
    checks.each_value(model, name, axis)
    return axis


def _default_grid(model: Model) -> dict[str, np.ndarray]:
    """Nine values from half to twice the parameter that raises R0 the most, or else the first one."""
    local = local_of(equations_of(model))
    effects = elasticities(local, model.values, r0_of(local, Sets.of(model.values))[0])
    names = [name for name, value in model.parameters.items() if not np.ndim(value) and value]
    if not names:
        raise InputError("say what to vary, with --vary NAME=LOW:HIGH:COUNT")
    name = max(names, key=lambda name: np.nan_to_num(effects.get(name, 0)))
    return {name: model.parameters[name] * _DEFAULT_FACTORS}
