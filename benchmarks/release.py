"""This checkout against the last release, on the jobs of the other parts. The two take turns, in new processes."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.census import cards
from benchmarks.timing import MODEL_FILE, Report, agree, table

RELEASE = "de5b06e"
_ROOT = MODEL_FILE.parents[1]
_TURNS = 3
_SAME_ANSWER = 0.02
"""The two agree within this share. Seeded paths are equal, and a particle filter has its own scatter."""

_PRELUDE = """
import time, warnings
start = time.perf_counter()
import jax, numpy as np, pandas as pd, jaxepi as je
warnings.simplefilter("ignore")
def best(call, answer):
    times = []
    for _ in range(1 + {repeats}):
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    print(min(times[1:] or times), answer(result))
"""


def _ensemble(model: str, options: str, repeats: int = 8) -> tuple[str, int]:
    return f"best(lambda: je.simulate({model}, {options}), lambda found: found.mean['I'][-1])", repeats


def _command(text: str, answer: str, warm: bool = False) -> tuple[str, int]:
    code = f"""
import json, os, subprocess, sys, tempfile
from pathlib import Path
from benchmarks.grouped import seir_text
with tempfile.TemporaryDirectory() as cache:
    for groups in (20, 85):
        Path(cache, f"groups{{groups}}.toml").write_text(seir_text(groups))
    command = [sys.executable, "-m", "jaxepi", *{text!r}.replace("FOLDER", cache).split(), "--json"]
    call = lambda: json.loads(subprocess.check_output(command, env=os.environ | dict(XDG_CACHE_HOME=cache)))
    best(call, lambda found: {answer})
"""
    return code, 2 if warm else 0


_GROUPS = """je.Model(axis=je.Groups(20), compartments=dict(S=0.9, I=0.1), flows=dict(
    infection=je.Flow("S", "I", lambda x, p: 0.3 * x.S * x.I, lambda x, p: 0.05 * x.S * x.I, brownian="w"),
    recovery=je.Flow("I", "S", lambda x, p: 0.1 * x.ago(1.0).I)))"""
_GRADIENT = """
model = je.load("siqs_saturated")
jax.config.update("jax_enable_x64", True)
run = je.pure.paths(model, [10], dt=0.01, paths=16_384, devices=jax.device_count())
slopes = jax.jit(jax.grad(lambda values: run(values)["I"].mean()))
best(lambda: slopes(dict(model.parameters)), lambda found: found["beta"])
"""
_DELAY_FIT = """
from benchmarks import fitting, reference
data = reference.observed(0)
best(lambda: fitting.fit(data, 64), lambda found: found.estimates["tau"]["value"])
"""
_FILTER = """
times = np.arange(1, 13)
data = pd.DataFrame(dict(t=times, I=2 * np.exp(-0.15 * times) + 0.5 * np.sin(2 * times)))
call = lambda: je.fit("siqs_saturated", data, free="beta", particles=1024, starts=1)
best(call, lambda found: found.log_likelihood)
"""
_EXPONENT = "found['exponents']['infected']['almost_sure']['value']"
_MAIN_JOB = f"stability {MODEL_FILE}", _EXPONENT
_SCHOOL = f"fit sir {_ROOT / 'examples/boarding_school.csv'} --observe in_bed=I --start 1978-01-21"
_LONG_RUN = "until=10, dt=0.01, paths=65_536"
JOBS = {
    "simulate siqs_saturated from its file, which the release compiles at each call": _ensemble(
        repr(str(MODEL_FILE)), _LONG_RUN
    ),
    "the same in float32": _ensemble(repr(str(MODEL_FILE)), f"{_LONG_RUN}, float32=True"),
    "the same with weak2": _ensemble(repr(str(MODEL_FILE)), "times=[5], dt=1 / 16, scheme='weak2', paths=2**18"),
    "simulate seiqs_pulse": _ensemble("'seiqs_pulse'", _LONG_RUN),
    "simulate sis": _ensemble("'sis'", "until=0.1, dt=1e-4, paths=65_536"),
    "simulate with 20 groups": (f"model = {_GROUPS}\n" + _ensemble("model", "until=10, dt=0.01, paths=8192")[0], 3),
    "one adaptive solve": _ensemble("'siqs_saturated'", "until=100, noise=False", repeats=200),
    "a gradient, by reverse mode": (_GRADIENT, 3),
    "the delay fit, with compiling": (_DELAY_FIT, 0),
    "a particle filter, with compiling": (_FILTER, 0),
    "`stability`, first run": _command(*_MAIN_JOB),
    "`stability`, second run": _command(*_MAIN_JOB, warm=True),
    "`analyze`, first run": _command("analyze siqs_saturated", "found['r0']"),
    "`fit`, first run": _command(_SCHOOL, "found['log_likelihood']"),
    "a 32 by 32 map of verdicts, first run": _command(
        "sweep siqs_saturated --vary beta=0:0.08:32 --vary noise=0:0.1:32 --fast", "np.mean(found['almost_sure'])"
    ),
    "a 24 by 24 map with full intervals, first run": _command(
        "sweep siqs_saturated --vary beta=0:0.08:24 --vary noise=0:0.1:24", "np.mean(found['almost_sure'])"
    ),
    "`simulate` with 20 groups, first run": _command(
        "simulate FOLDER/groups20.toml --until 100 --dt 0.1 --paths 65536", "found['mean']['I'][-1]"
    ),
    "`stability` with 85 groups, first run": _command("stability FOLDER/groups85.toml", _EXPONENT),
}
"""For each job: code that prints its seconds and its answer, and how often to repeat the call after the first."""

_FOR_A100 = """
import contextlib
from benchmarks.census import capture, cards, jobs
from jaxepi import runtime
if hasattr(runtime, "on_cpu"):  # The release has no layout to ask for, and no legs to count.
    runtime.on_cpu = lambda: False
    capture._counting_legs = lambda _: contextlib.nullcontext()
with jax.enable_x64(True):
    with capture.captured_calls() as calls:
        jobs.COMMANDS[{job!r}]()
    print(sum(call.compile_for(cards.A100).seconds for call in calls), len(calls))
"""


def unpack_release(folder: Path) -> None:
    """Puts the release's package into a folder."""
    archive = subprocess.run(["git", "archive", RELEASE, "jaxepi"], cwd=_ROOT, capture_output=True)
    if archive.returncode:
        raise SystemExit(f"this part needs a git clone that holds commit {RELEASE}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)


def in_checkout(folder: Path, code: str) -> str:
    """What some Python prints when it finds the package jaxepi in this folder."""
    path = os.pathsep.join(filter(None, [str(_ROOT), os.getenv("PYTHONPATH")]))
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=folder, env=os.environ | {"PYTHONPATH": path}, capture_output=True, text=True
    )
    if done.returncode:
        raise SystemExit(done.stderr)
    return done.stdout


def compare(release: Path, name: str, code: str, repeats: int, turns: int = _TURNS) -> list[object]:
    """The best seconds of the release and of this checkout, and their ratio."""
    code = _PRELUDE.format(repeats=repeats) + code
    printed = np.array(
        [[in_checkout(folder, code).split() for folder in (release, _ROOT)] for _ in range(turns)], float
    )
    before, now = printed[..., 0].min(axis=0)
    expected, found = printed[0, :, 1]
    agree(f"For {name}, the release", expected, found, _SAME_ANSWER * abs(expected))
    print(f"{name}: {before / now:.2f}", file=sys.stderr)
    return [name, before, now, before / now]


def run() -> Report:
    header = ["", f"{RELEASE}, s", "now, s", "then over now"]
    with tempfile.TemporaryDirectory() as name:
        unpack_release(release := Path(name))
        rows = [compare(release, job, *JOBS[job]) for job in JOBS]
        sections = [f"## On the CPU\n\nEach figure is the best of {_TURNS} processes.", table(header, rows)]
        if cards.can_compile():
            rows = [compare(release, job, _FOR_A100.format(job=job), 0, 2) for job in ("simulate, euler", "stability")]
            sections += ["## Compiling a command's ensembles for the A100", table(header, rows)]
    return sections, None
