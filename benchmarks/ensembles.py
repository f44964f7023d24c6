"""`simulate` with its default summaries, against peers that give only the last state."""

from typing import Any

import numpy as np

import jaxepi as je
from benchmarks import compiled_peers, jax_peers
from benchmarks.timing import MODEL_FILE, Report, agree, table, timed
from jaxepi.plots.figure import BLUE, panels

PATHS, STEPS = 65_536, 1000
MODELS = "siqr_noise", "staged_siqrs", "siqs_saturated", "seiqs_delay", "seiqs_pulse", "siqs_growth", "sis"
PEERS: dict[str, tuple[Any, int, bool]] = {
    "diffrax": (jax_peers.plain_diffrax, 8192, False),
    "diffrax, sharded": (jax_peers.sharded_diffrax, 8192, False),
    "lax.scan, sharded": (jax_peers.scan, 4096, True),
    "numba": (compiled_peers.numba_loop, 16_384, True),
    "jitcsde": (compiled_peers.jitcsde_paths, 512, False),
}
"""For each peer: its builder, a number of paths that suits it, and whether it has delays and pulses."""


def _simulate(model: je.Model, dt: float) -> Any:
    return je.simulate(model, until=STEPS * dt, dt=dt, paths=PATHS)


def compare(model: je.Model, dt: float, repeats: int) -> dict[str, tuple[float, float]]:
    """For jaxepi and each peer: ns for one step of one path, and the seconds that compiling took."""
    ours = timed(lambda: _simulate(model, dt), repeats)
    found = {"jaxepi": (1e9 * ours.seconds / PATHS / STEPS, ours.compiling)}
    simpler = model.set(**{name: 0 for name in ("tau", "theta") if name in model.parameters})
    expected = {True: ours.result, False: _simulate(simpler, dt)}
    for name, (build, paths, whole) in PEERS.items():
        theirs, reference = timed(build(model if whole else simpler, paths, STEPS, dt), 2), expected[whole]
        mean, sd = reference.mean["I"][-1], reference.sd["I"][-1]
        # jitcsde takes other steps, and gives each compartment a noise of its own, so it can agree only roughly.
        allowed = 4.5 * sd * np.sqrt(1 / paths + 1 / PATHS) + 0.05 * abs(mean) * (name == "jitcsde")
        agree(name, np.mean(theirs.result), mean, allowed)
        found[name] = 1e9 * theirs.seconds / paths / STEPS, theirs.compiling
    return found


def run() -> Report:
    model = je.load(MODEL_FILE)
    headline = compare(model, 0.01, 5)
    ours = headline["jaxepi"][0]
    rows = [[name, time, time / ours, compiling or None] for name, (time, compiling) in headline.items()]

    each = {name: compare(je.load(name), 1e-4 if name == "sis" else 0.01, 2) for name in MODELS}
    others = [
        [name, found["jaxepi"][0], *(found[peer][0] / found["jaxepi"][0] for peer in PEERS)]
        for name, found in each.items()
    ]

    figure, (axes,) = panels(1, "siqs_saturated: 1,000 Euler-Maruyama steps", (7, 3))
    order = sorted(headline, key=lambda name: -headline[name][0])
    colours = [BLUE if name == "jaxepi" else "0.7" for name in order]
    axes.bar_label(axes.barh(order, [headline[name][0] for name in order], color=colours), fmt=" %.3g")
    axes.set(xlabel="ns for one step of one path (less is better)")
    return [
        "## siqs_saturated, from a model file",
        table(["", "ns a path-step", "time over jaxepi's", "compiling, s"], rows),
        "## The papers' models with noise, and sis\n\nThe peers' columns give their time over jaxepi's.",
        table(["model", "jaxepi, ns", *PEERS], others),
    ], figure
