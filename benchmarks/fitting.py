"""A fit of a delay model from 64 starts, with compilation, against SciPy's least squares."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import jaxepi as je
from benchmarks import reference
from benchmarks.timing import Report, agree, in_new_process, table, timed

STARTS = 64
_TURNS = 5
GUESS = {"beta": 0.05, "gamma": 0.5, "tau": 1.2}
BOUNDS = {"beta": (0.005, 1), "gamma": (0.02, 2), "tau": (0.3, 6)}


def fit(data: np.ndarray, starts: int, seed: int = 0) -> Any:
    """jaxepi's fit, with its intervals."""
    model = je.load("siqs_saturated").set(**GUESS, **dict(zip("SIQ", reference.START, strict=True)))
    frame = pd.DataFrame({"t": reference.TIMES, "I": data[0], "Q": data[1]})
    return je.fit(model, frame, free=list(GUESS), bounds=BOUNDS, starts=starts, seed=seed)


def _least_squares(solve: Callable[[dict[str, float]], np.ndarray], data: np.ndarray) -> np.ndarray:
    def residuals(logs: np.ndarray) -> np.ndarray:
        return (solve(dict(zip(GUESS, np.exp(logs), strict=True))) - data).ravel()

    low, high = np.log(list(BOUNDS.values())).T
    starts = np.random.default_rng(0).uniform(low, high, (STARTS, 3))
    fits = [least_squares(residuals, start, bounds=(low, high), diff_step=1e-4, max_nfev=40) for start in starts]
    return np.exp(min(fits, key=lambda found: found.cost).x)


def _jitcdde() -> Callable[[dict[str, float]], np.ndarray]:
    warnings.filterwarnings("ignore", "The target time is smaller")
    import symengine
    from jitcdde import UnsuccessfulIntegration, jitcdde, t, y

    beta, gamma, tau = symbols = symengine.symbols("beta gamma tau")
    infection, back = (beta + 0.01) * y(0) * y(1) / (1 + 0.5 * y(1)), gamma * symengine.exp(-0.1 * tau) * y(2, t - tau)
    equations = [
        1.2 - 0.12 * y(0) - infection + back,
        infection - (0.16 + gamma) * y(1),
        gamma * y(1) - back - 0.14 * y(2),
    ]
    solver = jitcdde(equations, control_pars=symbols, max_delay=BOUNDS["tau"][1], verbose=False)
    solver.compile_C()

    def solve(values: dict[str, float]) -> np.ndarray:
        solver.purge_past()
        solver.constant_past(reference.START)
        solver.set_parameters(*values.values())
        solver.set_integration_parameters(rtol=1e-6, atol=1e-9, first_step=1e-2)
        solver.adjust_diff()
        try:
            return np.array([solver.integrate(when)[1:] for when in reference.TIMES]).T
        except UnsuccessfulIntegration:
            return np.full((2, len(reference.TIMES)), 1e3)

    return solve


_OURS = "jaxepi, with profile intervals and R0"
_WAYS = {
    _OURS: lambda data: [own["value"] for own in fit(data, STARTS).estimates.values()],
    "least_squares over jitcdde": lambda data: _least_squares(_jitcdde(), data),
    "least_squares over solve_ivp by the method of steps": lambda data: _least_squares(reference.method_of_steps, data),
}


def first_call(way: str) -> None:
    """Prints the seconds and the estimates of one way to fit."""
    data = reference.observed(0)
    found = timed(lambda: _WAYS[way](data), 0)
    print(found.seconds, *found.result[: len(GUESS)])


def run() -> Report:
    times: dict[str, list[float]] = {way: [] for way in _WAYS}
    estimates = fit(reference.observed(0), STARTS).estimates
    # The two that are close take turns, so that a busy spell of the machine does not fall on one alone.
    *close, slow = _WAYS
    for way in [*close * _TURNS, slow]:
        seconds, *best = map(float, in_new_process(f"import {__name__} as own; own.first_call({way!r})").split())
        times[way].append(seconds)
        for name, value in zip(GUESS, best, strict=True):
            agree(way, value, estimates[name]["value"], estimates[name]["se"] / 10)
    rows = [[way, len(own), min(own), max(own), min(own) / min(times[_OURS])] for way, own in times.items()]
    return [
        f"## beta, gamma and tau of siqs_saturated, from {STARTS} starts",
        "Each run is the first call of a new process, with no cache. jaxepi uses every core, and SciPy one.",
        table(["", "runs", "best, s", "worst, s", "best over jaxepi's"], rows),
    ], None
