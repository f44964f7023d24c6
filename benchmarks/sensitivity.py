"""The Sobol indices of an SIR epidemic's peak, beside those of its closed form."""

import json

import numpy as np
from scipy import stats

import jaxepi as je
from benchmarks.jobs import run_twice
from benchmarks.timing import Report, agree, table, timed

_RANGES = {"beta": (1, 2), "gamma": (0.2, 0.6), "I": (1, 10)}
_SUSCEPTIBLE = 762
_REFERENCE_SAMPLES = 2**18
_AGREEMENT = 0.01


def _peak(points: np.ndarray) -> np.ndarray:
    beta, gamma, first = points
    level = (_SUSCEPTIBLE + first) * gamma / beta
    return _SUSCEPTIBLE + first - level * (1 + np.log(_SUSCEPTIBLE / level))


def run() -> Report:
    flags = " ".join(f"--vary {name}={low}:{high}" for name, (low, high) in _RANGES.items())
    command = f"sweep sir --sensitivity {flags} --outcome peak=highest(I) --json"
    seconds, output, _ = run_twice(command)
    call = timed(lambda: je.sweep("sir", _RANGES, sensitivity=True, outcome={"peak": "highest(I)"}))
    laws = [stats.uniform(low, high - low) for low, high in _RANGES.values()]
    exact = stats.sobol_indices(func=_peak, n=_REFERENCE_SAMPLES, dists=laws, rng=0)
    found = json.loads(output)
    rows = []
    for (name, own), *expected in zip(
        found["sensitivity"]["peak"].items(), exact.first_order, exact.total_order, strict=True
    ):
        rows.append([name])
        for kind, value in zip(("first", "total"), expected, strict=True):
            agree(f"SciPy's {kind} index of {name}", value, own[kind]["value"], _AGREEMENT)
            rows[-1] += [own[kind]["value"], float(value)]
    return [
        f"`jaxepi {command}` solves {found['run']['sets']:,} sets. The second run finds its programs in the cache.",
        table(["first run, s", "second run, s", "a later call in Python, s"], [[*seconds, call.seconds]]),
        table(["parameter", "first", "SciPy on the closed form", "total", "SciPy on the closed form"], rows),
    ], None
