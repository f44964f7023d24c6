"""The particle filter beside pypomp's, on the same model, data and particles."""

import importlib.metadata
import importlib.util
import json
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.timing import Report, agree, in_new_process, table, timed

_PEOPLE = 763
_VALUES = {"beta": 1.84, "gamma": 0.485, "sig": 0.3}
_STEPS_A_DAY = 12, 50
"""The steps that a fit takes by itself, and those with which Euler's scheme misses the log-likelihood by about 0.5."""
_CONVERGED = 400
_PARTICLES = 1024
_RUNS = 32
_AGREEING = 0.25
"""At `_CONVERGED` steps a day, the two mean log-likelihoods must be this near."""
_SCHOOL = Path(__file__).parent.parent / "examples/boarding_school.csv"

Run = Callable[[], np.ndarray]
"""Gives the log-likelihoods of some runs."""


def ours(steps: int) -> Run:
    """The filter as a fit calls it, with its predictions and filtered states."""
    import jaxepi as je
    from jaxepi import runtime
    from jaxepi.fitting.noisy.filtering import Filter

    infection = je.Flow("S", "I", lambda x, p: p.beta * x.S * x.I / _PEOPLE, lambda x, p: p.sig * x.S * x.I / _PEOPLE)
    flows = {"infection": infection, "recovery": je.Flow("I", "R", lambda x, p: p.gamma * x.I)}
    model = je.Model(compartments={"S": _PEOPLE - 1, "I": 1, "R": 0}, parameters=_VALUES, flows=flows)
    options = {"likelihood": "poisson", "free": [], "particles": _PARTICLES, "dt": 1 / steps}
    found = je.fit(model, _SCHOOL, observe={"in_bed": "I"}, start="1978-01-21", **options)._found

    @runtime.own_settings()
    def run() -> np.ndarray:
        return Filter(found.problem, found.noisy.scheme, _PARTICLES, np.random.default_rng(0))(np.zeros((_RUNS, 0)))

    return run


def pypomp(steps: int, vectorized: bool) -> Run:
    """Euler's scheme in single precision, written for one particle or for all at once."""
    import jax
    import jax.numpy as jnp
    import pypomp as pp

    def rinit(theta_, key, covars, t0):
        return {"S": _PEOPLE - 1.0, "I": 1.0}

    def rproc(X_, theta_, key, covars, t, dt):
        dw = jnp.sqrt(dt) * jax.random.normal(key, jnp.shape(X_["S"]))
        infected = (theta_["beta"] * dt + theta_["sig"] * dw) * X_["S"] * X_["I"] / _PEOPLE
        return {"S": X_["S"] - infected, "I": X_["I"] + infected - theta_["gamma"] * dt * X_["I"]}

    def dmeas(Y_, X_, theta_, covars, t):
        return jax.scipy.stats.poisson.logpmf(Y_["in_bed"], jnp.maximum(X_["I"], 1e-9))

    counts = pd.read_csv(_SCHOOL, comment="#")["in_bed"].to_numpy(float)
    model = pp.Pomp(
        ys=pd.DataFrame({"in_bed": counts}, index=np.arange(1.0, len(counts) + 1)),
        theta=pp.PompParameters(_VALUES),
        statenames=["S", "I"],
        t0=0.0,
        rinit=rinit,
        rproc=pp.vectorized(rproc) if vectorized else rproc,
        dmeas=dmeas,
        nstep=steps,
    )

    def run() -> np.ndarray:
        model.pfilter(_PARTICLES, key=jax.random.key(0), reps=_RUNS)
        return np.ravel(model.results_history[-1].logLiks)

    return run


def report(run: Run) -> None:
    """Prints the seconds a run, and the mean log-likelihood."""
    seconds, _, values = timed(run, 5)
    print(json.dumps([seconds / len(values), float(values.mean())]))


def _measured(side: str) -> list[float]:
    return json.loads(in_new_process(f"from benchmarks.filtering import *; report({side})").splitlines()[-1])


def run() -> Report:
    sides = {"jaxepi": "ours({})"}
    limit = _measured(f"ours({_CONVERGED})")[1]
    if importlib.util.find_spec("pypomp"):
        agree("pypomp", _measured(f"pypomp({_CONVERGED}, True)")[1], limit, _AGREEING)
        name = f"pypomp {importlib.metadata.version('pypomp')}"
        sides |= {name: "pypomp({}, False)", f"{name}, vectorized by hand": "pypomp({}, True)"}
    found = {(name, steps): _measured(code.format(steps)) for name, code in sides.items() for steps in _STEPS_A_DAY}
    own = {steps: found["jaxepi", steps][0] for steps in _STEPS_A_DAY}
    rows = [
        [name, steps, f"{value - limit:+.2f}", 1e3 * seconds, seconds / own[_STEPS_A_DAY[0]], seconds / own[steps]]
        for (name, steps), (seconds, value) in found.items()
    ]
    about = (
        f"An SIR with white noise on its infections, on the boarding school's 14 days: {_RUNS} runs of {_PARTICLES:,} "
        "particles. Each side has a process of its own, and every core. jaxepi steps at order 2 in double precision, "
        f"and by itself takes {_STEPS_A_DAY[0]} steps a day. pypomp steps by Euler's scheme in single precision. The "
        f"error is that of the mean log-likelihood against {limit:.2f}, on which both agree at {_CONVERGED} steps a "
        "day. Chance moves it by about 0.1. Compiling is left out."
    )
    header = ["filter", "steps a day", "error", "ms a run", "over jaxepi at its own step", "at the same step"]
    return [about, table(header, rows)], None
