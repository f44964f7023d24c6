"""Small models with known answers, and the way to the reference values and the real data."""

import functools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import pytest
import xarray

import jaxepi as je

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
REFERENCE = ROOT / "tests/reference"
CASES = ROOT / "tests/cases"


class Run(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=lambda word: pytest.fail(f"{word} is not strict JSON"))


def limited(*arguments, **limits):
    """The command in a process of its own, under limits of the kernel such as `FSIZE=2000` or `CPU=5`."""
    caps = "".join(f"resource.setrlimit(resource.RLIMIT_{name}, ({own}, {own}));" for name, own in limits.items())
    # Python would store a truncated module where the limit is on the size of a file.
    python = [sys.executable, "-B", "-c", f"import resource; {caps} from jaxepi.cli.main import run; run()"]
    done = subprocess.run([*python, *map(str, arguments)], capture_output=True, text=True, check=False)
    return Run(done.returncode, done.stdout, done.stderr)


def planted(checkpoint, value):
    """Puts a value in place of the first R0 in a sweep's checkpoint. Only a run that goes on from it can give that."""
    dataset = xarray.load_dataset(checkpoint)
    dataset["array0"][0] = value
    dataset.to_netcdf(checkpoint, engine="h5netcdf")
    return checkpoint


def shared(name):
    """Real data, which stay outside the repository. Without them a test is skipped, or in CI fails."""
    if not (SHARED / name).exists():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"../shared/{name} is missing")
    return SHARED / name


def on_both_jax(cases, chosen):
    """The cases of a slow test, of which CI repeats only the chosen ones on the other version of JAX."""
    return [pytest.param(own, marks=[pytest.mark.both] * (own in chosen)) for own in cases]


def paper_cases(*models):
    cases = [
        case for case in json.loads((REFERENCE / "paper_cases.json").read_text())["cases"] if case["model"] in models
    ]
    assert cases
    return [(je.load(case["model"]).set(**case["parameters"], **case["initial"]), case) for case in cases]


@functools.cache
def model(text):
    """The model in some TOML. Equal texts share their compiled programs."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model.toml")).write_text(text, encoding="utf-8")
        return je.load(path)


def scalar(rate, noise=None, *, start=1, history=None, calculus="ito", **parameters):
    """dx = rate dt + noise dW."""
    return model(f"""
        nonnegative = false
        calculus = "{calculus}"
        compartments = {{ x = {start} }}
        parameters = {{ {", ".join(f"{name} = 1" for name in parameters)} }}
        history = {{ {"" if history is None else f'x = "{history}"'} }}
        flows.change = {{ to = "x", rate = "{rate}" {"" if noise is None else f', noise = "{noise}"'} }}
    """).set(**parameters)


def lagged(tau, history=None):
    """x' = -a x(t - tau)."""
    return scalar("-a * x(t - tau)", history=history, a=1, tau=tau)


def linear_sde(a=0.0, b=0.0, c=0.0, d=0.0, tau=1.0):
    """dx = (a x + b x(t - tau)) dt + (c x + d x(t - tau)) dW."""
    return scalar("a * x + b * x(t - tau)", "c * x + d * x(t - tau)", a=a, b=b, c=c, d=d, tau=tau)


def final(result, name="x"):
    return result.mean[name][-1]


def covers(exponent, value):
    return exponent.interval[0] <= value <= exponent.interval[1]


KERMACK = """
compartments = { y1 = 5, y2 = 0.1, y3 = 1 }
parameters = { a = 1, b = 10 }
flows.infection = { from = "y1", to = "y2", rate = "y1 * y2(t - a)" }
flows.recovery = { from = "y2", to = "y3", rate = "y2" }
flows.waning = { from = "y3", to = "y1", rate = "y2(t - b)" }
"""

STIFF = """
compartments = { A = 1, B = 0, C = 0 }
parameters = { k = 1e4 }
flows.fast = { from = "A", to = "B", rate = "k * A" }
flows.slow = { from = "B", to = "C", rate = "B" }
"""

PULSED_SIR = """
infected = ["I"]
compartments = { S = 0.05, I = 1e-4, R = 0.9499 }
parameters = { m = 0.02, beta = 1800, g = 100, p = 0.5, T = 1 }
pulses.vaccination = { from = "S", to = "R", amount = "p * S", every = "T" }
[flows]
birth = { to = "S", rate = "m" }
infection = { from = "S", to = "I", rate = "beta * S * I" }
recovery = { from = "I", to = "R", rate = "g * I" }
death_S = { from = "S", rate = "m * S" }
death_I = { from = "I", rate = "m * I" }
death_R = { from = "R", rate = "m * R" }
"""


@functools.cache
def case(name):
    """One of the hard models in tests/cases."""
    return je.load(CASES / f"{name}.toml")


def verdicts(claims):
    return {claim["id"]: claim["verdict"] for claim in je.check(claims).to_json()["claims"]}


def infected(result, kind="almost_sure"):
    return result.exponents["infected"][kind]
