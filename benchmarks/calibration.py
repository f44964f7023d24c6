"""Do the intervals of fits with noise, and of forecasts, hold the truth as often as they say?

NumPy simulates each outbreak, with a step far shorter than jaxepi's.
"""

from collections import Counter

import numpy as np
import pandas as pd

import jaxepi as je
from benchmarks.timing import Report, table

SETS = 100
_PEOPLE = 100_000
_FIRST_CASES = 40
_TRUE = {"beta": 0.3, "gamma": 0.2, "noise": 0.05, "reported": 0.4}
_START = {"beta": 0.35, "gamma": 0.22, "noise": 0.08, "reported": 0.3}
_DISPERSION = 30
_PARTICLES = 512
_STEPS_A_DAY = 200
_WEEKS = 20
_WEEKS_KNOWN = 8
_WEEKS_AHEAD = 4
_OBSERVE = {"cases": "reported * new(recovery)"}


def _model(with_noise: bool) -> je.Model:
    noise = (lambda x, p: p.noise * x.S * x.I / _PEOPLE) if with_noise else None
    return je.Model(
        compartments={"S": _PEOPLE - _FIRST_CASES, "I": _FIRST_CASES, "R": 0},
        parameters=_START,
        flows={
            "infection": je.Flow("S", "I", lambda x, p: p.beta * x.S * x.I / _PEOPLE, noise),
            "recovery": je.Flow("I", "R", lambda x, p: p.gamma * x.I),
        },
    )


def outbreaks(noise: float, seed: int) -> list[pd.DataFrame]:
    """Weekly reports, with a negative binomial scatter."""
    rng = np.random.default_rng(seed)
    susceptible, ill = np.full(SETS, _PEOPLE - _FIRST_CASES, float), np.full(SETS, _FIRST_CASES, float)
    recovered = np.zeros((_WEEKS, SETS))
    h = 1 / _STEPS_A_DAY
    for step in range(7 * _WEEKS * _STEPS_A_DAY):
        infected = (_TRUE["beta"] * h + noise * np.sqrt(h) * rng.normal(size=SETS)) * susceptible * ill / _PEOPLE
        leaving = _TRUE["gamma"] * h * ill
        susceptible, ill = susceptible - infected, ill + infected - leaving
        recovered[step // (7 * _STEPS_A_DAY)] += leaving
    counts = rng.negative_binomial(_DISPERSION, _DISPERSION / (_DISPERSION + _TRUE["reported"] * recovered))
    return [pd.DataFrame({"t": 7 * np.arange(1, _WEEKS + 1), "cases": own}) for own in counts.T]


def of_fits() -> list[list[str | int]]:
    """How often each 95% interval holds the truth, and how often it is closed."""
    model, free = _model(with_noise=True), list(_TRUE)
    held, closed, converged = Counter(), Counter(), 0
    for seed, data in enumerate(outbreaks(_TRUE["noise"], seed=1)):
        fit = je.fit(
            model,
            data,
            observe=_OBSERVE,
            free=free,
            likelihood="negbin",
            scale=_DISPERSION,
            particles=_PARTICLES,
            seed=seed,
        )
        converged += fit.converged
        for name in free:
            low, high = fit.estimates[name]["interval"]
            held[name] += low <= _TRUE[name] <= high
            closed[name] += low > 0 and high < np.inf
    return [[name, held[name], closed[name], converged] for name in free]


def of_forecasts(with_noise: bool) -> list[str | int]:
    """How often the 90% interval holds the count of each week ahead, and their sum."""
    model = _model(with_noise).set(gamma=_TRUE["gamma"], noise=_TRUE["noise"])
    options = {"observe": _OBSERVE, "free": ["beta", "reported"], "likelihood": "negbin"}
    options |= {"particles": _PARTICLES, "scale": _DISPERSION} if with_noise else {}
    held = np.zeros(_WEEKS_AHEAD + 1, int)
    for seed, data in enumerate(outbreaks(_TRUE["noise"] * with_noise, seed=2)):
        fit = je.fit(model, data.head(_WEEKS_KNOWN), seed=seed, **options)
        samples = je.forecast(fit, ahead=7 * _WEEKS_AHEAD, seed=seed).samples["baseline"]["cases"]
        came = data.cases.to_numpy()[_WEEKS_KNOWN:][:_WEEKS_AHEAD]
        low, high = np.quantile(np.column_stack([samples, samples.sum(axis=1)]), [0.05, 0.95], axis=0)
        held += (low <= (truth := np.append(came, came.sum()))) & (truth <= high)
    return ["with noise" if with_noise else "without noise", *held.tolist()]


def run() -> Report:
    weeks = [f"week {week + 1}" for week in range(_WEEKS_AHEAD)]
    return [
        f"{SETS} outbreaks of an SIR with white noise on its infections, seen as {_WEEKS} weekly counts. Each fit "
        f"starts away from the truth, and has {_PARTICLES} particles.",
        table(["parameter", "95% intervals that hold it", "that are closed", "fits that converged"], of_fits()),
        f"{SETS} outbreaks, fitted on their first {_WEEKS_KNOWN} weeks. The table counts the 90% intervals that hold "
        "what came. The transmission and the reporting are estimated, and without noise the dispersion too.",
        table(["model", *weeks, "their sum"], [of_forecasts(with_noise) for with_noise in (False, True)]),
    ], None
