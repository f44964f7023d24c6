"""The part of `jaxepi.sweep` that maps outcomes, and gives their sensitivity."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxepi.api import checks
from jaxepi.api.record import beyond_tables, doubts_about_the_mean, run_record, unread_switches
from jaxepi.engine.seeds import split
from jaxepi.engine.values import Sets
from jaxepi.errors import InputError, finite, whole
from jaxepi.exponents.counted_fate import check_sets
from jaxepi.exponents.settings import Effort
from jaxepi.model.model import Model, equations_of, settable, without_noise
from jaxepi.results.outcome_map import OutcomeMap
from jaxepi.results.sensitivity import Sensitivity
from jaxepi.simulation.many import Measured, run_sets, runner_for, with_shorter_horizon
from jaxepi.simulation.outcomes import doubts_of
from jaxepi.simulation.pace import default_horizon
from jaxepi.simulation.questions import watch_of
from jaxepi.simulation.request import Request
from jaxepi.simulation.sensitivity import design, indices_of
from jaxepi.theory.local import local_of

_PATHS_IN_A_MAP = 1024
_PATHS_FOR_SENSITIVITY = 64
_SAMPLES = 1024
_SAMPLES_WITH_NOISE = 256
_FEWEST_SAMPLES = 32
_MOST_REMARKS = 5
_NOTABLE_NOISE = 0.01
"""A sampling error of less than this share of the variance moves no rank correlation by more than half as much."""


class Asked(NamedTuple):
    """The arguments of `sweep` that say what to run, and how."""

    model: Model
    outcomes: dict[str, str]
    effort: Effort
    noise: bool
    individuals: bool
    scheme: str | None
    checkpoint: checks.PathLike | None
    resume: bool

    @property
    def random(self) -> bool:
        """Whether two paths of one set can differ."""
        return self.individuals or (self.noise and equations_of(self.model).random)


class _Run(NamedTuple):
    measured: Measured
    step_error: dict[str, float] | None
    record: dict[str, Any]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def map_outcomes(asked: Asked, axes: dict[str, np.ndarray], shape: tuple[int, ...], sets: Sets) -> OutcomeMap:
    """Every set has the same seed, so that neighbours differ by their values, and little by chance."""
    identity = {"axes": [(name, axis.tolist()) for name, axis in axes.items()], "shape": shape}
    run = _run(asked, sets, list(axes), np.full(len(sets), asked.effort.seed), _PATHS_IN_A_MAP, identity)
    return OutcomeMap(
        axes=axes,
        step_error=run.step_error,
        _shape=shape,
        _measured=run.measured,
        run=run.record,
        notes=run.notes,
        warnings=run.warnings,
    )


def sensitivity_of(asked: Asked, vary: Mapping[str, Any] | None, samples: int | None, most_sets: int) -> Sensitivity:
    """Every set has a seed of its own, so that its sampling error can be taken out of the indices."""
    model = asked.model
    seed = asked.effort.seed
    if not vary:
        raise InputError("say what to vary and how far, with --vary NAME=LOW:HIGH")
    ranges = {settable(model, name): _range(model, name, ends) for name, ends in vary.items()}
    usual = _SAMPLES_WITH_NOISE if asked.random else _SAMPLES
    count = usual if samples is None else whole("samples", samples, _FEWEST_SAMPLES, most_sets // (len(ranges) + 2))
    if count & (count - 1):
        raise InputError(f"Sobol points come in powers of two. Set samples to {1 << count.bit_length() - 1}, say")
    if asked.random and asked.effort.paths == 1:
        raise InputError("the sampling error of a mean takes at least 2 paths to measure. Raise --paths")
    points = design(list(ranges.values()), count, seed)
    sets = Sets.of(model.values, dict(zip(ranges, points.reshape(-1, len(ranges)).T, strict=True)))
    identity = {"ranges": list(ranges.items()), "samples": count}
    run = _run(asked, sets, list(ranges), split(seed, len(sets)), _PATHS_FOR_SENSITIVITY, identity)
    found = run.measured.outcomes
    means, variances = (
        statistic.T.reshape(-1, *points.shape[:2]) for statistic in (found.mean, found.sd**2 / found.defined)
    )
    each = zip(asked.outcomes, means, variances, strict=True)
    indices = {name: indices_of(points, mean, variance, seed) for name, mean, variance in each}
    notes = [
        f"The indices of {name} are those of its mean over the paths. Sampling error adds {index.noise:.0%} of the "
        "variance between the sets. It is taken out of the Sobol indices, and weakens the rank correlations."
        for name, index in indices.items()
        if index.noise > _NOTABLE_NOISE
    ]
    obstacles = [f"{name} has no indices, since {index.obstacle}." for name, index in indices.items() if index.obstacle]
    return Sensitivity(
        ranges=ranges,
        step_error=run.step_error,
        _estimates=np.array([index.estimates for index in indices.values()]),
        _points=points[:2].reshape(-1, len(ranges)),
        _means=means[:, :2].reshape(len(means), -1),
        run=run.record | {"samples": count, "sets": len(sets)},
        notes=(*run.notes, *notes),
        warnings=(*run.warnings, *obstacles),
    )


def _range(model: Model, name: str, ends: Any) -> tuple[float, float]:
    if np.shape(ends) != (2,):
        raise InputError(f"for a sensitivity, give the range of {name} by its two ends, as LOW:HIGH")
    low, high = (finite(f"each end of the range of {name}", end) for end in ends)
    if not low < high:
        raise InputError(f"the range of {name} must run from a lower to a higher value, not from {low:g} to {high:g}")
    checks.each_value(model, name, (low, high))
    return low, high


def _run(
    asked: Asked, sets: Sets, varied: Sequence[str], seeds: np.ndarray, usual_paths: int, identity: Mapping[str, object]
) -> _Run:
    effort = asked.effort
    checks.scheme(asked.scheme, asked.individuals, effort.dtype != "float64")
    model = without_noise(asked.model) if asked.individuals and not asked.noise else asked.model
    until = effort.until or default_horizon(local_of(equations_of(model)), Sets.of(model.values))
    # One number in the place of an array changes the shapes that the equations are traced with.
    model = model.set(**{name: sets.values(0)[name] for name in varied})
    plain = local_of(equations_of(model))
    if asked.individuals:
        check_sets(plain, sets)
    watched, watch = watch_of(model, {}, asked.outcomes)
    request = Request(
        times=np.linspace(0, until, checks.USUAL_TIMES),
        noise=asked.random,
        paths=(effort.paths or usual_paths) if asked.random and watch.finals else 1,
        dt=effort.dt,
        scheme=asked.scheme,
        seed=effort.seed,
        devices=effort.devices,
        totals=watch.flows,
        dtype=effort.dtype,
        explain=False,
        individuals=asked.individuals,
        watch=watch,
    )
    settings: dict[str, Any] = {"outcome": asked.outcomes, "until": until, "paths": request.paths, "dt": effort.dt}
    settings |= {"noise": asked.random, "individuals": asked.individuals, "scheme": asked.scheme}
    settings |= {"seed": effort.seed, "float32": effort.dtype != "float64"}
    store = checks.checkpoint(asked.checkpoint, asked.resume, asked.model, {"command": "sweep", **identity, **settings})
    runner = runner_for(watched, sets, varied, request)
    if "samples" in identity and effort.until is None:
        runner = with_shorter_horizon(runner, plain, sets, varied)
        settings["until"] = until = runner.request.times[-1]
    measured = run_sets(runner, plain, sets, varied, seeds, store)

    scheme = runner.solver or runner.request.scheme
    settings |= {"scheme": getattr(scheme, "name", scheme), "dt": runner.request.dt}
    settings |= {"rtol": request.rtol} if runner.solver else {}
    remarks = Counter(filter(None, measured.remarks)).most_common(_MOST_REMARKS)
    warnings = (*runner.warnings, *(f"In {number:,} of {len(sets):,} sets: {remark}" for remark, number in remarks))
    warnings += doubts_of(watch, measured.outcomes, request.paths, until)
    warnings += beyond_tables(model, until) + unread_switches(watched) if watch.finals else ()
    warnings += doubts_about_the_mean(model) if watch.reads_r0 or not asked.noise else ()
    record = run_record("sweep", asked.model, effort.devices, **settings)
    return _Run(measured, runner.step_error, record, watch.notes, warnings)
