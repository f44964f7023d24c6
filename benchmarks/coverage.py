"""How often the 95% intervals hold the exact value, over 100 seeds with default settings."""

import math

from scipy.special import lambertw

import jaxepi as je
from benchmarks import fitting, reference
from benchmarks.timing import Report, table

SEEDS = range(100)


def _linear(a: float, b: float, c: float, d: float) -> je.Model:
    change = je.Flow(None, "X", lambda x, p: a * x.X + b * x.ago(1.0).X, lambda x, p: c * x.X + d * x.ago(1.0).X)
    return je.Model(compartments={"X": 1}, flows={"change": change}, nonnegative=False)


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


def run() -> Report:
    problems = [
        ("dX = -0.3 X dt + X dW", _linear(-0.3, 0, 1, 0), {"almost_sure": -0.8, "mean_square": 0.4}),
        ("dX = -X dt + 1.6 X(t-1) dW", _linear(-1, 0, 0, 1.6), {"mean_square": _delayed_noise(-1, 1.6)}),
        ("siqs_saturated", je.load("siqs_saturated"), {"almost_sure": -0.185, "mean_square": 0.13}),
        ("sis", je.load("sis"), {"almost_sure": -1.125, "mean_square": 22.25}),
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
        "## Fits of siqs_saturated to 100 simulated data sets",
        table(["parameter", "truth", "covered, of 100"], rows),
    ], None
