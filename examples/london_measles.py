"""Fits a seasonal model with births to measles in London from 1944 to 1964, without noise and with it.

    python examples/london_measles.py measles.csv

The file has a row for each two weeks, with the reported cases in the column `London` and the births in `B`. It is not
shipped here. The unit of time is two weeks. The fit with noise takes half an hour on one core.
"""

import sys
from pathlib import Path

import jax.numpy as jnp
import pandas as pd

import jaxepi as je

PEOPLE = 3.3e6
STEPS_A_YEAR = 26
VISITORS = 1
"""The infectious people from elsewhere, without whom the disease would die out between two epidemics."""


def infections(x, p):
    season = 1 + p.amplitude * jnp.cos(2 * jnp.pi * (x.t - p.peak) / STEPS_A_YEAR)
    return p.beta * season * x.S * (x.I + VISITORS) / PEOPLE


def fits(path: str):
    """The fit without noise, and then the one with white noise on the infections."""
    data = pd.read_csv(path)
    rows = len(data)
    data["t"] = data.index + 1
    births = je.Table(data.assign(t=data.index * rows / (rows - 1)), time="t").series("B")
    model = je.Model(
        compartments={"S": 1.5e5, "E": lambda p: 1.6 * p.I0, "I": lambda p: p.I0},
        parameters={"beta": 60, "amplitude": 0.15, "peak": 2, "noise": 0.1, "reported": 0.45, "I0": 150},
        definitions={"births": births},
        infected=["E", "I"],
        flows={
            "birth": je.Flow(None, "S", lambda x, p: x.births),
            "infection": je.Flow("S", "E", infections, lambda x, p: p.noise * infections(x, p)),
            "onset": je.Flow("E", "I", lambda x, p: 14 / 8 * x.E),
            "recovery": je.Flow("I", None, lambda x, p: 14 / 5 * x.I),
        },
        name="measles",
    )
    options = {"observe": {"London": "reported * new(recovery)"}, "likelihood": "negbin", "time": "t"}
    yield je.fit(model, data, free="beta,amplitude,peak,reported,S,I0", **options)
    yield je.fit(model, data, free="beta,amplitude,peak,noise,reported,S,I0", **options)


if __name__ == "__main__":
    if len(sys.argv) != 2 or not Path(sys.argv[1]).is_file():
        sys.exit(__doc__)
    for fit in fits(sys.argv[1]):
        print(fit, end="\n\n", flush=True)
