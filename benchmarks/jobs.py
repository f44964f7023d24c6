"""Whole commands from a cold and a warm start, and a gradient."""

import json
import os
import subprocess
import sys
import tempfile
import time

import jax
import numpy as np

import jaxepi as je
from benchmarks.timing import MODEL_FILE, Report, agree, table, timed
from jaxepi import runtime
from jaxepi.words import plural

_ROOT = MODEL_FILE.parents[1]
MAP = "sweep siqs_saturated --vary beta=0:0.08:64 --vary noise=0:0.1:64 --fast --json"
COMMANDS = [
    "--help",
    "stability siqs_saturated",
    "analyze siqs_saturated",
    "fit sir examples/boarding_school.csv --observe in_bed=I --start 1978-01-21",
    MAP,
]


def run_twice(text: str) -> tuple[list[float], str, int]:
    """The seconds of a first and a second run with one cache, the output, and how often the ensemble was compiled."""
    with tempfile.TemporaryDirectory() as cache:
        settings = {"JAX_COMPILATION_CACHE_DIR": cache, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        command, seconds = [sys.executable, "-m", "jaxepi", *text.split()], []
        for _ in range(2):
            start = time.perf_counter()
            output = subprocess.check_output(command, env=os.environ | settings, cwd=_ROOT, stderr=subprocess.DEVNULL)
            seconds.append(time.perf_counter() - start)
        programs = [name for name in os.listdir(cache) if name.startswith("jit_on_one") and not name.endswith("atime")]
    return seconds, output.decode(), len(programs)


def _map_errors(output: str, programs: int) -> str:
    found = json.loads(output)
    growth = (np.array(found["axes"]["beta"])[:, None] + 0.01) * 10 - 0.46
    variance = (10 * np.array(found["axes"]["noise"])) ** 2
    exact = np.array([growth - variance / 2, 2 * growth + variance])
    verdicts = np.array(list(found["verdicts"].values()))
    wrong = np.count_nonzero((verdicts == "stable") & (exact > 0) | (verdicts == "unstable") & (exact < 0))
    return (
        f"The map compiled {plural(programs, 'ensemble program')}. Of its {verdicts.size:,} verdicts, "
        f"{wrong} lie on the wrong side of the exact boundaries, and "
        f"{np.count_nonzero(verdicts == 'inconclusive')} are inconclusive."
    )


def _gradient() -> str:
    model, paths = je.load("siqs_saturated"), 16_384
    forward = timed(lambda: je.simulate(model, until=10, dt=0.01, paths=paths))
    run = je.pure.paths(model, [10], dt=0.01, paths=paths, devices=len(runtime.devices()))
    values = dict(model.parameters)
    mean = jax.jit(lambda values: run(values)["I"].mean())
    reverse = jax.jit(jax.value_and_grad(mean))
    backward = timed(lambda: reverse(values))
    agree("the pure layer", backward.result[0], forward.result.mean["I"][-1], 1e-8)
    above, below = (mean(values | {"beta": values["beta"] + nudge}) for nudge in (1e-6, -1e-6))
    difference = (above - below) / 2e-6
    agree("a finite difference", difference, backward.result[1]["beta"], 1e-4 * abs(difference))
    runs = {"`simulate`": forward, f"reverse mode in {len(values)} parameters": backward}
    rows = [[name, own.seconds, own.seconds / forward.seconds, own.compiling] for name, own in runs.items()]
    return table(["the mean of I(10), 16,384 paths, every core", "seconds", "forward runs", "compiling, s"], rows)


def run() -> Report:
    runs = {text: run_twice(text) for text in COMMANDS}
    return [
        "## Commands, with start-up\n\nThe second run finds its programs in the cache.",
        table(["`jaxepi`", "first run, s", "second run, s"], [[f"`{text}`", *own[0]] for text, own in runs.items()]),
        _map_errors(*runs[MAP][1:]),
        "## A gradient of siqs_saturated",
        _gradient(),
    ], None
