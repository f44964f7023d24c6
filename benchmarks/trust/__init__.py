"""A cross-examination: generated models, put to this checkout and to the release, and marked against SciPy."""

import hashlib
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax

from benchmarks.release import RELEASE, unpack_release
from benchmarks.timing import Report, table
from benchmarks.trust.examination import MEMBERS, OPEN, RIGHT, TRACEBACK, WRONG, Examination, Mark
from jaxepi import machine

ROOT = Path(__file__).parents[2]
_SUBJECT = Path(__file__).with_name("subject.py")
_FAMILIES = 60
_SEED = 7351904


def _answers(checkout: Path, questions: str) -> dict[str, Any]:
    """What a checkout answers, in a process of its own.

    A full run is long. If TRUST_FOLDER names a folder, the answers are kept there, and a run that was
    stopped goes on from them, as long as neither the questions nor the code have changed.
    """
    sources = [_SUBJECT, *sorted((checkout / "jaxepi").rglob("*.py"))]
    digest = hashlib.sha256(b"".join([jax.__version__.encode(), questions.encode(), *map(Path.read_bytes, sources)]))
    kept = Path(folder, f"{digest.hexdigest()}.json") if (folder := os.getenv("TRUST_FOLDER")) else None
    if kept and kept.exists():
        return json.loads(kept.read_text())[0]
    environment = os.environ | {"PYTHONPATH": str(checkout), "JAX_NUM_CPU_DEVICES": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-P", _SUBJECT]
    done = subprocess.run(command, input=questions, env=environment, capture_output=True, text=True, check=True)
    if kept:
        kept.parent.mkdir(parents=True, exist_ok=True)
        kept.write_text(done.stdout)
    return json.loads(done.stdout)[0]


def examine(seed: int, number: int, checkouts: Sequence[Path]) -> list[list[Mark]]:
    """The marks of each checkout on one family."""
    examination = Examination(seed, number)
    questions = json.dumps([examination.questions()])
    marks = []
    for checkout in checkouts:
        try:
            marks.append(list(examination.marks(_answers(checkout, questions))))
        except subprocess.CalledProcessError as crash:
            marks.append([Mark("any", TRACEBACK, f"family {number}: {crash.stderr}")])
    return marks


def _rows(name: str, marks: list[Mark]) -> list[list[object]]:
    rows = []
    for question in (*sorted({mark.question for mark in marks}), "all"):
        counts = Counter(mark.outcome for mark in marks if question in (mark.question, "all"))
        rows.append([name, question, counts.total(), *(counts[outcome] for outcome in (RIGHT, WRONG, OPEN, TRACEBACK))])
    return rows


def _coverage(name: str, marks: list[Mark]) -> list[object]:
    every = [mark for mark in marks if mark.covered is not None]
    shares = ([mark.covered for mark in own] for own in (every, [mark for mark in every if mark.sampled]))
    return [name, *(f"{sum(own)} of {len(own)}, {sum(own) / max(1, len(own)):.1%}" for own in shares)]


def run() -> Report:
    seed = int(os.getenv("TRUST_SEED", _SEED))
    spawning = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as name, ProcessPoolExecutor(machine.cores(), spawning) as pool:
        unpack_release(release := Path(name))
        jobs = [pool.submit(examine, seed, number, (ROOT, release)) for number in range(_FAMILIES)]
        now, then = [], []
        for number, job in enumerate(jobs):
            ours, theirs = job.result()
            now += ours
            then += theirs
            print(f"family {number} is marked", file=sys.stderr)
            for mark in ours:
                if mark.outcome != RIGHT or mark.covered is False:
                    print(f"{mark.outcome}: {mark.about}", file=sys.stderr)
    sides = {"now": now, RELEASE: then}
    return [
        f"{_FAMILIES * MEMBERS} models, seed {seed}: {_FAMILIES} sets of equations with {MEMBERS} sets of values each.",
        table(
            ["", "question", "asked", RIGHT, WRONG, OPEN, TRACEBACK],
            [row for own in sides.items() for row in _rows(*own)],
        ),
        table(
            ["", "intervals that hold the exponent", "of those from an ensemble"],
            [_coverage(*own) for own in sides.items()],
        ),
    ], None
