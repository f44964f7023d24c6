"""How often the 95% intervals hold the exact value, over 100 seeds with default settings."""

import math
from collections.abc import Callable, Sequence

from scipy.special import lambertw

import jaxepi as je
from benchmarks import fitting, reference
from benchmarks.timing import Report, table
from jaxepi.engine.values import Sets
from jaxepi.exponents.assessment import ALMOST_SURE, assess
from jaxepi.exponents.base import find_bases
from jaxepi.exponents.invasion import invaded_by
from jaxepi.exponents.settings import Effort
from jaxepi.exponents.staying import law_around
from jaxepi.model.model import equations_of
from jaxepi.theory.local import local_of

SEEDS = range(100)


def _linear(a: float, b: float, c: float, d: float) -> je.Model:
    change = je.Flow(None, "X", lambda x, p: a * x.X + b * x.ago(1.0).X, lambda x, p: c * x.X + d * x.ago(1.0).X)
    return je.Model(compartments={"X": 1}, flows={"change": change}, nonnegative=False)


def _mean_reverting() -> je.Model:
    flows = {
        "infection": je.Flow("S", "I", lambda x, p: x.b * x.S * x.I),
        "end": je.Flow("I", "S", lambda x, p: x.I / 2),
    }
    beta = je.OU(mean=0.4, reversion=0.5, noise=0.2)
    return je.Model(compartments={"S": 0.99, "I": 0.01}, infected=["I"], environment={"b": beta}, flows=flows)


def _delayed_noise(a: float, d: float) -> float:
    """The mean-square exponent of dX = a X dt + d X(t-1) dW solves z = 2 a + d² exp(−z)."""
    return float(lambertw(d**2 * math.exp(-2 * a)).real + 2 * a)


def _exponents(name: str, model: je.Model, exact: dict[str, float]) -> list[list[object]]:
    found = [je.stability(model, seed=seed).exponents for seed in SEEDS]
    rows = []
    for kind, value in exact.items():
        own = [(each.get("infected") or each["all"])[kind] for each in found]
        covered = sum(exponent.interval[0] <= value <= exponent.interval[1] for exponent in own)
        rows.append([name, kind.replace("_", " "), value, covered, max(exponent.half_width for exponent in own)])
    return rows


def _long_runs() -> list[list[object]]:
    """Stationary means from Itô's formula, or where that gives none from the density, and invasion rates."""

    def mean(model: je.Model, name: str) -> Callable[[int], Sequence[float]]:
        """As `stability` gives it at the endemic state, without the wait for the exponents there."""
        local = local_of(equations_of(model))
        (base,) = find_bases(local, Sets.of(model.values), "endemic")
        return lambda seed: law_around(local, base, Effort(seed), dying=False)["mean"][name]["interval"]

    def invasion(model: je.Model) -> Callable[[int], Sequence[float]]:
        """As `stability --invader I2` gives it, without the wait for the mean square."""
        local = local_of(equations_of(invaded := invaded_by(model, ["I2"])))
        bases = find_bases(local, Sets.of(invaded.values), "disease-free")
        groups = {"I2": [local.declared.index("I2")]}
        return lambda seed: assess(local, bases, groups, [ALMOST_SURE], Effort(seed))[0]["I2"][ALMOST_SURE].interval

    # No drift is linear in this mean, so no control variate gives it away. I² has a gamma law.
    noise = 1.25
    growth = je.Flow(None, "I", lambda x, p: x.I * (1 - x.I**2), lambda x, p: noise * x.I)
    crowded = je.Model(compartments={"I": 1}, flows={"growth": growth}, infected=["I"])
    shape = 1 / noise**2 - 1 / 2
    strains = je.load("two_strains")
    problems = [
        (
            f"dI = I (1 − I²) dt + {noise} I dW, near its threshold of √2",
            "mean of I",
            noise * math.gamma(shape + 0.5) / math.gamma(shape),
            mean(crowded, "I"),
        ),
        ("sir_noise", "mean of I", 0.1, mean(je.load("sir_noise"), "I")),
        ("two_strains", "invasion of I2", 0.067, invasion(strains)),
        (
            "two_strains with s1 = 1, the resident near its threshold",
            "invasion of I2",
            0.355,
            invasion(strains.set(s1=1)),
        ),
    ]
    rows = []
    for name, quantity, value, interval in problems:
        found = [interval(seed) for seed in SEEDS]
        covered = sum(low <= value <= high for low, high in found)
        rows.append([name, quantity, value, covered, max(high - low for low, high in found) / 2])
    return rows


def run() -> Report:
    problems = [
        ("dX = -0.3 X dt + X dW", _linear(-0.3, 0, 1, 0), {"almost_sure": -0.8, "mean_square": 0.4}),
        ("dX = -X dt + 1.6 X(t-1) dW", _linear(-1, 0, 0, 1.6), {"mean_square": _delayed_noise(-1, 1.6)}),
        ("siqs_saturated", je.load("siqs_saturated"), {"almost_sure": -0.185, "mean_square": 0.13}),
        ("sis", je.load("sis"), {"almost_sure": -1.125, "mean_square": 22.25}),
        ("sis_regimes", je.load("sis_regimes"), {"almost_sure": -0.04, "mean_square": 0.4}),
        ("sir_jumps", je.load("sir_jumps"), {"almost_sure": 0.45 + math.log(0.6), "mean_square": 0.26}),
        ("SIS with an Ornstein-Uhlenbeck beta", _mean_reverting(), {"almost_sure": -0.1, "mean_square": 0.12}),
    ]
    exponents = [row for problem in problems for row in _exponents(*problem)]
    fits = [fitting.fit(reference.observed(seed), 8, seed).estimates for seed in SEEDS]
    rows = [
        [name, value, sum(own[name]["interval"][0] <= value <= own[name]["interval"][1] for own in fits)]
        for name, value in reference.TRUTH.items()
    ]
    return [
        "## Exponents",
        table(["problem", "exponent", "exact", "covered, of 100", "widest half-width"], exponents),
        "## The long run",
        table(["problem", "quantity", "exact", "covered, of 100", "widest half-width"], _long_runs()),
        "## Fits of siqs_saturated to 100 simulated data sets",
        table(["parameter", "truth", "covered, of 100"], rows),
    ], None
