"""jaxepi against C programs that are each written for one model, with every number a constant."""

import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxepi as je
from benchmarks.grouped import seir_text
from benchmarks.timing import MODEL_FILE, Report, agree, table, timed

_FLAGS = ["-O3", "-march=native", "-mprefer-vector-width=512", "-ffast-math", "-fopenmp"]
_TURNS = 4
"""The two sides take turns, so that a busy spell of the machine does not fall on one alone."""
_STANDARD_ERRORS = 4.5


class Job(NamedTuple):
    """A C program, its steps of single paths, and jaxepi's answer to the same question with the gap that is allowed."""

    source: str
    steps: float
    ours: Callable[[], tuple[float, float]]


def _mean(model: je.Model, paths: int, dt: float, **options: object) -> tuple[float, float]:
    result = je.simulate(model, **({"until": 1000 * dt} | options), dt=dt, paths=paths)
    return result.mean["I"][-1], _STANDARD_ERRORS * result.sd["I"][-1] * np.sqrt(2 / paths)


def _exponents(model: je.Model) -> tuple[float, float]:
    found = je.stability(model, paths=16_384, until=230.4, dt=0.05).to_json()["exponents"]["infected"]
    both = found["almost_sure"], found["mean_square"]
    return sum(own["value"] for own in both), sum(np.ptp(own["interval"]) for own in both)


def _jobs(folder: Path) -> dict[str, Job]:
    (folder / "groups.toml").write_text(seir_text(16))
    groups = je.load(folder / "groups.toml")
    siqs = je.load(MODEL_FILE)
    return {
        "`simulate` siqs_saturated": Job("siqs.c", 65_536e3, lambda: _mean(siqs, 65_536, 0.01)),
        "the same, with only the last time saved": Job(
            "siqs.c", 65_536e3, lambda: _mean(siqs, 65_536, 0.01, until=None, times=[10])
        ),
        "`simulate` an SEIR with 16 groups": Job("groups.c", 16_384e3, lambda: _mean(groups, 16_384, 0.1)),
        "`stability` siqs_saturated": Job("exponents.c", 2 * 1.5 * 16_384 * 4608, lambda: _exponents(siqs)),
    }


def _compare(job: Job, folder: Path) -> list[float]:
    program = folder / "program"
    subprocess.run(["gcc", *_FLAGS, Path(__file__).parent / job.source, "-lm", "-o", program], check=True)
    theirs, ours = [], []
    for _ in range(_TURNS):
        seconds, answer = map(float, subprocess.check_output([program]).split())
        found = timed(job.ours, 4)
        agree(job.source, answer, *found.result)
        theirs.append(seconds)
        ours.append(found.seconds)
    return [1e9 * min(theirs) / job.steps, 1e9 * min(ours) / job.steps, min(ours) / min(theirs)]


def run() -> Report:
    if not shutil.which("gcc"):
        raise SystemExit("this part needs gcc")
    with tempfile.TemporaryDirectory() as name:
        rows = [[title, *_compare(job, Path(name))] for title, job in _jobs(Path(name)).items()]
    return [
        "The times are for one step of one path, on every core. jaxepi's are those of the whole call, once compiled.",
        table(["", "C, ns", "jaxepi, ns", "jaxepi over C"], rows),
    ], None
