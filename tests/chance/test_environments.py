"""Regimes, Ornstein-Uhlenbeck processes and random pulses: their laws, and the exponents under them."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.linalg import expm

import jaxepi as je
from tests.support import covers, infected, model

pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.ResultWarning")

TWO_REGIMES = """
compartments = { X = 1 }
parameters = { a0 = -0.4, a1 = 0.5, q01 = 0.6, q10 = 0.9 }
environment.regime = { kind = "markov", rates = [[0, "q01"], ["q10", 0]] }
flows.change = { to = "X", rate = "where(regime == 0, a0, a1) * X" }
"""
STABLE_PAIR = """
compartments = { X = 1, Y = 1 }
environment.regime = { kind = "markov", rates = [[0, 2], [2, 0]] }
flows.x = { to = "X", rate = "-X + 4 * Y * (regime == 0)" }
flows.y = { to = "Y", rate = "-Y + 4 * X * (regime == 1)" }
"""
COMPENSATED = """
compartments = { X = 1 }
flows.change = { to = "X", rate = "0.05 * X", noise = "0.2 * X" }
pulses.shock = { to = "X", rate = 1, amount = "-0.4 * X", compensated = true }
"""
PULSED = """
compartments = { X = 1 }
parameters = { a = -0.3, j = 0.5, often = 0.5 }
flows.change = { to = "X", rate = "a * X" }
pulses.shock = { to = "X", rate = "often", amount = "j * X" }
"""
OU_BETA = """
infected = ["I"]
compartments = { S = 0.99, I = 0.01 }
parameters = { b0 = 0.4, theta = 0.5, sigma = 0.2, gamma = 0.5 }
environment.b = { kind = "ou", mean = "b0", reversion = "theta", noise = "sigma" }
flows.infection = { from = "S", to = "I", rate = "b * S * I" }
flows.recovery = { from = "I", to = "S", rate = "gamma * I" }
"""
SIZED = """
compartments = { X = 1 }
parameters = { rate = 4 }
flows.change = { from = "X", rate = "0.8 * X" }
pulses.shock = { to = "X", rate = 1, size = "exponential(rate)", amount = "(exp(size) - 1) * X" }
"""
EVERYTHING = """
nonnegative = false
compartments = { A = 0, B = 0, C = 0, D = 0, E = 0, F = 0 }
environment.r = { kind = "markov", rates = [[0, 1, 0], [0, 0, 2], [3, 0, 0]], start = 0 }
environment.x = { kind = "ou", mean = 1, reversion = 2, noise = 2, start = -1 }
flows.a = { to = "A", rate = "r == 2" }
flows.b = { to = "B", rate = "x" }
flows.f = { to = "F", rate = "(r == 2) - (r(t - 0.5) == 2)" }
pulses.c = { to = "C", rate = 3, size = "normal(1, 2)", amount = "size", clock = "both" }
pulses.d = { to = "D", amount = "-size", clock = "both", compensated = true }
pulses.e = { to = "E", rate = 2, size = "choice(1, 4)", amount = "size" }
"""


def exponents(text, **changes):
    found = je.stability(model(text).set(**changes)).exponents
    return found.get("infected") or found["all"]


def is_narrow(exponent):
    return exponent.half_width <= max(0.015, 0.02 * abs(exponent.value))


@pytest.mark.parametrize(
    ("text", "almost_sure", "mean_square"),
    [
        pytest.param(STABLE_PAIR, 0.399, 1.0195107, id="two stable regimes"),
        pytest.param(COMPENSATED, -0.0808256, 0.3, id="compensated pulses"),
        pytest.param(PULSED, -0.0972674, 0.025, id="plain pulses"),
        pytest.param(OU_BETA, -0.1, 0.12, id="mean-reverting rate"),
        # E size = 1 / 4, and E exp(2 size) = 4 / (4 - 2).
        pytest.param(SIZED, -0.55, -0.6, id="large sizes"),
    ],
)
def test_both_exponents(text, almost_sure, mean_square):
    found = exponents(text)
    assert covers(found["almost_sure"], almost_sure)
    assert covers(found["mean_square"], mean_square)
    assert all(map(is_narrow, found.values()))
    assert found["mean_square"].exact == approx(mean_square, abs=1e-6)


@pytest.mark.both
def test_rare_stays_carry_the_mean_square_and_a_plain_average_misses_them():
    found = je.stability(model(TWO_REGIMES), moments=[1])
    both = found.exponents["all"]
    assert covers(both["almost_sure"], -0.04)
    assert covers(both["mean_square"], 0.4)
    assert all(map(is_narrow, both.values()))
    assert both["mean_square"].exact == approx(0.4, abs=1e-9)
    (first,) = found.to_json()["moments"]["all"]
    assert first["interval"][0] <= 0.093725 <= first["interval"][1]
    plain = je.simulate(model(TWO_REGIMES), times=[100, 200], dt=0.1, scheme="weak2")
    squares = plain.mean["X"] ** 2 + plain.sd["X"] ** 2
    assert np.diff(np.log(squares))[0] / 100 < 0.2


def test_slow_reversion_takes_the_paths_of_a_moment_far_from_the_mean():
    # They sit 2 sigma² / theta² above it, which is 11 standard deviations.
    found = exponents(OU_BETA, b0=0.2, theta=0.02, sigma=0.012)["mean_square"]
    assert covers(found, 0.12)
    assert found.exact == approx(0.12, abs=1e-6)


def test_a_lognormal_rate_has_no_finite_mean_square():
    found = je.stability("sis_ou")
    assert covers(infected(found), 0.03875)
    assert is_narrow(infected(found))
    assert infected(found, "mean_square").value == math.inf


def test_sizes_with_too_heavy_a_tail_and_a_firing_that_leaves_nothing():
    assert exponents(SIZED, rate=1.8)["mean_square"].value == math.inf
    found = exponents(PULSED, a=0.4, j=-1)
    assert found["almost_sure"].value == -math.inf
    assert covers(found["mean_square"], 0.3)


def test_jumps_that_multiply_the_susceptibles():
    # Compensated jumps leave the mean of S at 1, and k of them in a row raise the rate like 1.3^k.
    found = exponents("""
        infected = ["I"]
        compartments = { S = 1, I = 0.01 }
        flows.birth = { to = "S", rate = "0.5 - 0.5 * S" }
        flows.infection = { from = "S", to = "I", rate = "0.4 * S * I" }
        flows.removal = { from = "I", rate = "0.5 * I" }
        pulses.s = { to = "S", rate = 1, amount = "0.3 * S", compensated = true, clock = "one" }
        pulses.i = { to = "I", amount = "0.5 * I", compensated = true, clock = "one" }
    """)
    assert found["almost_sure"].value == approx(-0.6 + math.log(1.5))
    assert found["mean_square"].value == math.inf


def test_the_laws_and_a_path_that_is_the_same_in_both_layouts(monkeypatch):
    def run(paths):
        return je.simulate(model(EVERYTHING), times=[1], dt=0.02, scheme="weak2", paths=paths, keep=64, seed=3)

    found = run(paths := 40_000)

    def agrees(name, mean):
        return found.mean[name][0] == approx(mean, abs=4 * found.sd[name][0] / math.sqrt(paths))

    # With a last column that adds up the time in regime 2.
    chain = np.array([[-1, 1, 0, 0], [0, -2, 2, 0], [3, 0, -3, 1], [0, 0, 0, 0]])
    assert agrees("A", expm(chain)[0, 3])
    assert agrees("F", expm(chain)[0, 3] - expm(chain / 2)[0, 3])
    assert agrees("B", math.exp(-2))
    assert all(map(agrees, "CDE", (3, 0, 5)))
    variances = [1 - (1 - math.exp(-2)) + (1 - math.exp(-4)) / 4, 15, 15, 17]
    assert [found.sd[name][0] ** 2 for name in "BCDE"] == approx(variances, rel=0.035)
    assert found.kept["C"] + found.kept["D"] == approx(3)
    monkeypatch.setenv("JAXEPI_LAYOUT", "accelerator")
    for name, path in run(64).kept.items():
        assert path == approx(found.kept[name], abs=1e-5)


def test_without_noise_each_stands_at_its_mean_effect():
    assert je.analyze("sis_ou").r0 == approx(0.9 * math.exp(0.18))
    assert je.analyze("sis_regimes").r0 == approx((0.6 * 0.1 + 0.4 * 1) / 0.5)
    assert je.simulate(model(PULSED), times=[2], noise=False).mean["X"][0] == approx(math.exp(-0.1))


def test_a_sweep_over_a_switching_rate():
    rates = np.array([0.1, 0.6, 2])
    found = je.sweep(model(TWO_REGIMES), {"q01": rates}, fast=True).to_json()
    exact = [np.linalg.eigvals([[-0.8 - q, q], [0.9, 0.1]]).max() for q in rates]
    assert found["mean_square"] == approx(exact, abs=1e-6)


def test_a_filter_finds_the_rate_of_a_clock():
    # The count is seen all but exactly, so the estimate is the firings over the time.
    counts = np.cumsum(np.random.default_rng(1).poisson(0.7, 60))
    counting = model("""
        compartments = { N = 0 }
        parameters = { often = 0.4 }
        flows.none = { to = "N", rate = 0 }
        pulses.one = { to = "N", rate = "often", amount = 1 }
    """)
    data = pd.DataFrame({"t": np.arange(1, 61), "N": counts})
    found = je.fit(counting, data, free="often", bounds={"sd": (0.3, 0.31)}, dt=0.1, starts=1).estimates["often"]
    assert found["value"] == approx(counts[-1] / 60, rel=0.05)
    assert found["se"] == approx(math.sqrt(counts[-1]) / 60, rel=0.25)


@pytest.mark.parametrize(
    ("part", "message"),
    [
        ('environment.r = { kind = "markov", rates = [[0, -1], [1, 0]] }', "'r': rates cannot be negative"),
        ('environment.r = { kind = "markov", rates = [[0, 1, 2], [1, 0]] }', "'r': rates must be a square matrix"),
        ('environment.r = { kind = "markov", rates = [[0.9, 0.1], [1, 0]] }', "not the probabilities"),
        ('environment.r = { kind = "markov", rates = [[0, 0], [0, 0]] }', "needs a start"),
        ('environment.r = { kind = "ou", mean = 0, reversion = 0, noise = 1 }', "'r': reversion must be above zero"),
        ('pulses.p = { to = "X", rate = -1, amount = "X" }', "'p': rate must be zero or more"),
        ('pulses.p = { from = "X", rate = 1, amount = "1.2 * X" }', "'p': its amount can take more than X holds"),
        ('pulses.p = { to = "X", rate = 1, size = "normal(0, 0.3)", amount = "size * X" }', "more than X holds"),
        ('pulses.p = { to = "X", rate = 1, size = "cauchy(0, 1)", amount = "size" }', "unknown distribution"),
        ('pulses.p = { to = "X", clock = "c", amount = "X" }', "gives a rate"),
    ],
)
def test_bad_numbers_are_refused_by_name(part, message):
    with pytest.raises(je.InputError, match=message):
        model(f'compartments = {{ X = 1 }}\nflows.f = {{ from = "X", rate = "X" }}\n{part}')


def test_a_negative_path_is_blamed_on_the_environment_or_the_pulse_that_made_it():
    found = je.simulate(
        model("""
            compartments = { X = 0.1, Y = 3 }
            environment.x = { kind = "ou", mean = 0.5, reversion = 1, noise = 2 }
            flows.inflow = { to = "X", rate = "x" }
            pulses.harvest = { from = "Y", rate = 1, amount = 2 }
        """),
        until=5,
        dt=0.05,
        paths=64,
    ).to_json()["negativity"]
    assert [(own["cause"], own["culprit"]) for own in found.values()] == [("flow", "inflow"), ("pulse", "harvest")]


def test_a_regime_that_a_run_hardly_meets_widens_the_interval():
    """The third regime is entered once in 20,000 units of time, and holds a fortieth of it."""
    rare = model("""
        nonnegative = false
        compartments = { X = 1 }
        environment.r = { kind = "markov", rates = [[0, 1, 0], [1, 0, 0.0001], [0.002, 0, 0]] }
        flows.change = { to = "X", rate = "where(r == 2, 3, where(r == 1, 0.05, -0.15)) * X" }
    """)
    shares = np.array([1.0001, 1, 0.05])
    with warnings.catch_warnings(action="ignore", category=je.ResultWarning):
        found = je.stability(rare, paths=64, until=50).exponents["all"]["almost_sure"]
    assert covers(found, shares @ [-0.15, 0.05, 3] / shares.sum())


def test_an_environment_that_is_read_at_two_times_has_no_averaged_model():
    joined = model("""
        infected = ["I"]
        compartments = { I = 1 }
        environment.r = { kind = "markov", rates = [[0, 1], [1, 0]] }
        flows.infection = { to = "I", rate = "r * r(t - 5) * I", new_infection = true }
        flows.recovery = { from = "I", rate = "I" }
    """)
    with pytest.warns(je.ResultWarning, match="at different times"):
        je.analyze(joined)
