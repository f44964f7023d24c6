"""The hot programs on a GPU: measured if there is one, and else counted, as compiled for three cards."""

import functools

import jax

from benchmarks.census import cards, jobs
from benchmarks.timing import Report, table, timed
from jaxepi import runtime

_LAUNCH_SECONDS = 4e-6
_WAIT_SECONDS = 10e-6


def _counted() -> list[str]:
    calls = {job: jobs.first_call(job) for job in (*jobs.COMMANDS, *jobs.FUNCTIONS)}
    header = [
        "",
        "steps",
        "launches a step",
        "waits a step",
        "MB a step",
        "peak MB",
        "compiling, s",
        "modelled µs a step",
    ]
    sections = [
        "**No GPU was used.** Each program was compiled for the card, and its launches, waits and bytes were counted.",
        "For exact events, a step is one event of every path.",
        (
            f"The last column is a model, and no measurement. It adds {1e6 * _LAUNCH_SECONDS:g} µs for each launch, "
            f"{1e6 * _WAIT_SECONDS:g} µs for each wait, and the bytes at the card's full bandwidth. It leaves out "
            "arithmetic, which limits a T4 in double precision, and also caches and any overlap of the three."
        ),
    ]
    for card in cards.CARDS:
        rows = []
        for job, call in calls.items():
            step, _, memory, compiling = jobs.census(call, card)
            seconds = step.launches * _LAUNCH_SECONDS + step.waits * _WAIT_SECONDS + step.bytes / card.bandwidth
            rows.append(
                [job, call.events or call.steps, *step[:2], step.bytes / 1e6, memory / 1e6, compiling, 1e6 * seconds]
            )
        sections += [f"## Compiled for the {card.name}", table(header, rows)]
    return sections


def measured(names: list[str]) -> list[str]:
    """Times some jobs on the devices at hand."""
    rows = []
    for name in names:
        if name in jobs.FUNCTIONS:
            function, argument = jobs.FUNCTIONS[name]()
            found = timed(functools.partial(jax.jit(function), argument))
        else:
            found = timed(jobs.COMMANDS[name])
        peak = (runtime.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
        rows.append([name, found.seconds, found.compiling, peak and peak / 1e6])
    return ["## Measured, as whole calls", table(["", "seconds", "compiling, s", "peak MB so far"], rows)]


def run() -> Report:
    if runtime.devices()[0].platform != "cpu":
        return measured([*jobs.COMMANDS, *jobs.FUNCTIONS]), None
    if not cards.can_compile():
        return [f"Nothing was counted, since JAX's CUDA plugin is missing. To get it: `{cards.INSTALL}`."], None
    return _counted(), None
