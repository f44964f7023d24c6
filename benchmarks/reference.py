"""siqs_saturated without noise, solved by SciPy's method of steps. It shares no code with jaxepi."""

from collections.abc import Mapping

import numpy as np
from scipy.integrate import solve_ivp

TIMES = np.arange(1.0, 41)
TRUTH = {"beta": 0.1, "gamma": 0.3, "tau": 2.0}
START = [9.0, 0.1, 0.0]
NOISE = 0.03


def _lost(t: float, y: np.ndarray) -> float:
    """Ends a solve on its way to the pole of the incidence at I = -2, where the solver would crawl for minutes."""
    return y[1] + 1


_lost.terminal = True


def method_of_steps(values: Mapping[str, float], rtol: float = 1e-6) -> np.ndarray:
    """(2, times) I and Q. The parameters that are not given are the catalog's."""
    beta, gamma, tau = (values[name] for name in TRUTH)
    release, past, y, pieces = gamma * np.exp(-0.1 * tau), (lambda t: START), START, []
    for begin in np.arange(0, TIMES[-1], tau):

        def change(t: float, y: np.ndarray, past=past) -> list[float]:
            infection, back = (beta + 0.01) * y[0] * y[1] / (1 + 0.5 * y[1]), release * past(t - tau)[2]
            return [
                1.2 - 0.12 * y[0] - infection + back,
                infection - (0.16 + gamma) * y[1],
                gamma * y[1] - back - 0.14 * y[2],
            ]

        piece = solve_ivp(change, (begin, begin + tau), y, dense_output=True, rtol=rtol, atol=1e-3 * rtol, events=_lost)
        if piece.status:
            return np.full((2, len(TIMES)), 1e3)
        past, y = piece.sol, piece.y[:, -1]
        if len(inside := TIMES[(begin < TIMES) & (begin + tau >= TIMES)]):
            pieces.append(piece.sol(inside)[1:])
    return np.hstack(pieces)[:, : len(TIMES)]


def observed(seed: int) -> np.ndarray:
    """The solution at the true values, with Gaussian errors."""
    return method_of_steps(TRUTH, 1e-10) + np.random.default_rng(seed).normal(0, NOISE, (2, len(TIMES)))
