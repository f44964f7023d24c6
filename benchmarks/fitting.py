"""A fit of a delay model from 64 starts, with compilation, against SciPy's least squares."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import jaxepi as je
from benchmarks import reference
from benchmarks.timing import Report, agree, table, timed

STARTS = 64
_PATIENCE = 12
GUESS = {"beta": 0.05, "gamma": 0.5, "tau": 1.2}
BOUNDS = {"beta": (0.005, 1), "gamma": (0.02, 2), "tau": (0.3, 6)}


def fit(data: np.ndarray, starts: int, seed: int = 0) -> Any:
    """jaxepi's fit, with its intervals."""
    model = je.load("siqs_saturated").set(**GUESS, **dict(zip("SIQ", reference.START, strict=True)))
    frame = pd.DataFrame({"t": reference.TIMES, "I": data[0], "Q": data[1]})
    return je.fit(model, frame, free=list(GUESS), bounds=BOUNDS, starts=starts, seed=seed)


def _least_squares(
    solve: Callable[[dict[str, float]], np.ndarray], data: np.ndarray, seconds: float
) -> tuple[np.ndarray, int]:
    """The best fit, and how many of the starts were begun within the time allowed."""
    deadline = time.perf_counter() + seconds

    def residuals(logs: np.ndarray) -> np.ndarray:
        return (solve(dict(zip(GUESS, np.exp(logs), strict=True))) - data).ravel()

    low, high = np.log(list(BOUNDS.values())).T
    starts = np.random.default_rng(0).uniform(low, high, (STARTS, 3))
    begun = (start for start in starts if time.perf_counter() < deadline)
    fits = [least_squares(residuals, start, bounds=(low, high), diff_step=1e-4, max_nfev=40) for start in begun]
    return np.exp(min(fits, key=lambda found: found.cost).x), len(fits)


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


def run() -> Report:
    data = reference.observed(0)
    ours = timed(lambda: fit(data, STARTS), 0)
    rows = [["jaxepi, with profile intervals", STARTS, ours.seconds, 1.0]]
    for name, solver in (
        ("jitcdde", _jitcdde),
        ("solve_ivp by the method of steps", lambda: reference.method_of_steps),
    ):
        start = time.perf_counter()
        best, done = _least_squares(solver(), data, _PATIENCE * ours.seconds)
        seconds = time.perf_counter() - start
        for value, own in zip(best, ours.result.estimates.values(), strict=False):
            agree(name, value, own["value"], own["se"] / 10)
        rows.append([f"least_squares over {name}", done, seconds, seconds / ours.seconds])
    return [
        "## beta, gamma and tau of siqs_saturated, from 64 starts",
        (
            f"A peer is stopped once it has taken {_PATIENCE} times as long as jaxepi. Its own time is that of a first "
            "call, and it uses every core. SciPy uses one."
        ),
        table(["", "starts done", "seconds, with compiling", "time over jaxepi's"], rows),
    ], None
