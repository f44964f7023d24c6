"""The cost as cores, paths, steps, the delay and the compartments grow, and the memory."""

import shutil

import numpy as np

import jaxepi as je
from benchmarks.timing import MODEL_FILE, Report, in_new_process, table, timed
from jaxepi import machine, runtime
from jaxepi.plots.figure import colour, legend, panels

_PROGRAM = """
import re, time, jaxepi
model, times = jaxepi.load({path!r}), []
for _ in range({runs}):
    start = time.perf_counter()
    jaxepi.simulate(model, until={steps} * 0.01, dt=0.01, paths={paths})
    times.append(time.perf_counter() - start)
print(min(times), int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1.024e-6)
"""


def _apart(paths: int, steps: int, runs: int, *prefix: str) -> list[float]:
    """The seconds and the peak gigabytes of a process of its own."""
    program = _PROGRAM.format(path=str(MODEL_FILE), paths=paths, steps=steps, runs=runs)
    return list(map(float, in_new_process(program, *prefix).split()))


def _groups(number: int) -> je.Model:
    flows = {
        "infection": je.Flow("S", "I", lambda x, p: 0.3 * x.S * x.I, lambda x, p: 0.05 * x.S * x.I, brownian="w"),
        "recovery": je.Flow("I", "S", lambda x, p: 0.1 * x.ago(1.0).I),
    }
    return je.Model(axis=je.Groups(number), compartments={"S": 0.9, "I": 0.1}, flows=flows)


def _seconds(model: je.Model, paths: int = 8192, steps: int = 1000) -> float:
    return timed(lambda: je.simulate(model, until=steps * 0.01, dt=0.01, paths=paths), 1).seconds


def run() -> Report:
    model, factors = je.load(MODEL_FILE), (1, 10, 100)
    costs = {
        "paths, from 8,192": [_seconds(model, paths=8192 * factor) for factor in factors],
        "steps, from 1,000": [_seconds(model, steps=1000 * factor) for factor in factors],
        "delay, from 10 steps": [_seconds(model.set(tau=0.1 * factor), 65_536) for factor in factors],
        "compartments, from 4": [_seconds(_groups(2 * factor)) for factor in factors],
    }
    sections = [
        "## Time as one size grows",
        table(
            ["what grows", "seconds", "10 times: ratio", "100 times: ratio"],
            [[name, own[0], *np.divide(own[1:], own[0])] for name, own in costs.items()],
        ),
    ]
    sizes = [(100_000, 1000), (1_000_000, 1000), (100_000, 10_000)]
    sections += [
        "## Peak memory of the whole process",
        table(["paths", "steps", "GB"], [[f"{p:,}", f"{s:,}", _apart(p, s, 1)[1]] for p, s in sizes]),
    ]
    if runtime.devices()[0].platform == "cpu" and machine.cores() > 1 and shutil.which("taskset"):
        # The two take turns, so that a busy spell of the machine does not fall on one alone.
        turns = [[_apart(262_144, 1000, 3, "taskset", "-c", cores)[0] for cores in ("0", "0,1")] for _ in range(3)]
        one, two = np.min(turns, axis=0)
        sections.append(f"## Cores\n\nTwo cores run 262,144 paths {one / two:.2f} times as fast as one.")

    figure, (axes,) = panels(1, "Cost as one size grows")
    for index, (name, own) in enumerate(costs.items()):
        axes.loglog(factors, np.divide(own, own[0]), "os^D"[index] + "-", color=colour(index), label=name)
    axes.set(xlabel="size, as a multiple of the first", ylabel="time, as a multiple of the first")
    legend(axes)
    return sections, figure
