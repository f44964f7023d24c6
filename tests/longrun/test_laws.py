"""Stationary laws, invasion, and the verdict in words. Right values are closed forms."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import jaxepi as je
from tests.support import CASES, case, covers, model


def holds(estimate, value, share=0.05):
    """Whether the interval has the value, to its seven digits, and a half-width of at most a share of it."""
    low, high = estimate["interval"]
    return low - 1e-6 * abs(value) <= value <= high + 1e-6 * abs(value) and high - low <= 2 * share * abs(value)


@pytest.mark.parametrize(("noise", "mean", "variance"), [(0.03, 1.206273, 10.60763), (0.025, 4.255319, 24.44545)])
def test_the_sis_near_its_threshold(noise, mean, variance):
    found = je.stability(je.load("sis").set(noise=noise), at="endemic")
    law = found.stationary
    assert (found.verdict, holds(law["mean"]["I"], mean), holds(law["variance"]["I"], variance)) == ("persists", 1, 1)
    # The linear-noise approximation is a wrong method here, and the same check rejects it.
    assert not any(holds(law[kind]["I"], law["linear_noise"][kind]["I"]) for kind in ("mean", "variance"))
    assert holds(law["covariance"]["S"]["I"], -variance)
    # The mean of f' − g'² / 2 for dI = f dt + g dW.
    assert covers(
        found.exponents["all"]["almost_sure"], 5 - mean - noise**2 / 2 * (4 * variance + (100 - 2 * mean) ** 2)
    )
    assert "stable" not in str(found)
    # Paths that linger near zero, where log I has the drift λ and the variance v, give the mean square −λ² / 2v.
    variance_near_zero = (100 * noise) ** 2
    assert covers(found.exponents["all"]["mean_square"], -((5 - variance_near_zero / 2) ** 2) / 2 / variance_near_zero)


def test_noise_in_proportion_to_the_infected(command, tmp_path):
    plot = tmp_path / "law.png"
    found = command("stability", CASES / "proportional_noise.toml", "--at", "endemic", "--json", "--plot", plot).json
    law = found["stationary"]
    assert (holds(law["mean"]["S"], 0.8), holds(law["mean"]["I"], 0.1), plot.exists()) == (True, True, True)
    assert (found["warnings"], found["exponents"]["all"]["mean_square"]["run"]["lost"]) == ([], 0)


@pytest.mark.parametrize(("name", "mean"), [("sir_noise_on_each", 0.48 / 0.6), ("sisv_noise_on_each", 0.445 / 0.8)])
def test_noise_on_each_compartment(name, mean):
    law = je.stability(case(name), at="endemic").stationary
    assert (law["settled"], law["failed"], holds(law["mean"]["S"], mean)) == (True, 0, True)
    if name == "sir_noise_on_each":
        assert holds(law["mean"]["I"], (1 - mean) / 2)


def test_slow_births_and_a_weak_noise():
    law = je.stability(case("sir_days_env_noise"), at="endemic").stationary
    low, high = law["variance"]["I"]["interval"]
    assert law["linear_noise"]["variance"]["I"] == approx(9612, rel=1e-3)
    assert 0.9 * 9612 < low < 9612 < high < 1.1 * 9612


@pytest.mark.both
def test_quantiles_and_density_of_the_logistic_equation():
    logistic = model("""
        infected = ["I"]
        compartments = { I = 1 }
        flows.growth = { to = "I", rate = "I * (1 - I)", noise = "0.7 * I" }
    """)
    law = je.stability(logistic, at="endemic").stationary
    exact = stats.gamma(2 / 0.49 - 1, scale=0.49 / 2)
    low, high = law["quantile_intervals"]["I"].T
    assert ((low < exact.ppf(law["levels"])) & (exact.ppf(law["levels"]) < high) & (high < 1.15 * low)).all()
    edges, values = law["density"]["I"].values()
    assert values == approx(np.diff(exact.cdf(edges)) / np.diff(edges), abs=0.04)


@pytest.mark.parametrize(("noise", "finite"), [(1.1, "mean"), (2.0, "mean"), (0.3, "variance")])
def test_a_heavy_tail_never_gives_a_narrow_wrong_interval(noise, finite):
    # The law is inverse gamma, with the mean 1 and the tail index 1 + 2 / noise².
    heavy = model(f'compartments = {{ x = 1 }}\nflows.change = {{ to = "x", rate = "1 - x", noise = "{noise} * x" }}')
    law = je.stability(heavy).stationary
    assert holds(law["mean"]["x"], 1, math.inf)
    low, high = law["variance"]["x"]["interval"]
    assert low <= (noise**2 / (2 - noise**2) if noise**2 < 2 else math.inf) <= high
    assert finite == "mean" or math.isfinite(high)


def test_where_the_disease_dies_out_no_endemic_law_exists():
    found = je.stability("sis", at="endemic")
    assert (found.verdict, found.stationary) == ("dies out", None)
    assert any("no endemic law exists" in note for note in found.notes)


@pytest.mark.parametrize(
    ("build", "verdict"),
    [
        (lambda: je.load("sis"), "dies out"),
        (lambda: je.load("sis").set(noise=0.02), "persists"),
        (lambda: je.load("sir"), "dies out"),
        (lambda: case("bistable_sis"), "inconclusive"),
        (lambda: case("bistable_sis").set(beta=3), "dies out"),
        (lambda: case("logistic_host_small_start"), "persists"),
        (lambda: je.load("sir_pulse").set(theta=0.1), "persists"),
        (lambda: je.load("sir_pulse").set(theta=0.8, T=1), "dies out"),
    ],
)
def test_the_verdict_in_words(build, verdict):
    found = je.stability(build())
    assert (found.verdict, verdict in str(found)) == (verdict, True)


@pytest.mark.parametrize(("flags", "rate", "verdict"), [((), 0.067, "persists"), (("--no-noise",), -0.09, "dies out")])
def test_invasion(command, flags, rate, verdict):
    found = command("stability", CASES / "two_strains.toml", "--invader", "I2", *flags, "--json").json
    assert (holds(found["exponents"]["chosen"]["almost_sure"], rate, 0.25), found["verdict"]) == (True, verdict)


def test_an_invader_takes_its_latent_class_along_and_needs_to_stay_absent():
    strains = model("""
        infected = ["I", "E", "J"]
        compartments = { S = 0.8, I = 0.1, E = 0.05, J = 0.05 }
        definitions = { N = "S + I + E + J" }
        flows.resident = { from = "S", to = "I", rate = "2 * S * I / N" }
        flows.recovery = { from = "I", to = "S", rate = "I" }
        flows.invader = { from = "S", to = "E", rate = "8 * S * J / N" }
        flows.onset = { from = "E", to = "J", rate = "E" }
        flows.return = { from = "J", to = "S", rate = "J" }
    """)
    # At S = 1/2 the rate z solves (z + 1)² = 4.
    assert je.stability(strains, invader="J").exponents["chosen"]["almost_sure"].value == approx(1)
    with pytest.raises(je.InputError, match="S cannot invade"):
        je.stability("two_strains", invader="S")
    with pytest.raises(je.InputError, match="neither --at nor --of"):
        je.stability("two_strains", invader="I2", at="endemic")


REINFORCED = """
    infected = ["I"]
    compartments = { S = 0.47, I = 0.53 }
    parameters = { k = 6.5, sigma = 0.2, imports = 0.01 }
    flows.infection = { from = "S", to = "I", rate = "0.5 * S * I * (1 + k * I) + imports * S" }
    flows.recovery = { from = "I", to = "S", rate = "I", noise = "sigma * S * I" }
"""


@pytest.mark.parametrize(("values", "rival"), [({}, 0.0223), ({"k": 8, "sigma": 0.1, "imports": 0}, 0)])
def test_a_second_attractor_is_named_and_its_saddle_opens_the_mean_square(values, rival):
    # By the Feynman-Kac operator the second model's mean square is +0.373, while typical perturbations fade at −1.4.
    found = je.stability(model(REINFORCED).set(**values), at="endemic")
    assert found.stationary["rival"]["I"] == approx(rival, abs=1e-3)
    assert any("one basin" in warning for warning in found.warnings)
    assert (found.verdict, found.exponents["all"]["mean_square"].interval[1]) == ("inconclusive", math.inf)


@pytest.mark.parametrize(("sigma", "attracts"), [(0.2, True), (0.1, False)])
def test_a_disease_free_state_that_only_the_noise_makes_stable_is_a_rival(sigma, attracts):
    # A few cases grow at 0.01 − sigma² / 2. Where that is negative, Feller's test says that every path ends at I = 0.
    barely_above_one = model(REINFORCED.replace("0.5 * S", "1.01 * S")).set(k=8, imports=0, sigma=sigma)
    rival = je.stability(barely_above_one, at="endemic", paths=64).stationary["rival"]
    assert rival == (approx({"S": 1, "I": 0}) if attracts else None)


@pytest.mark.parametrize(("loss", "noise"), [(1e-6, 0), (1e-7, 0.05)])
def test_a_population_that_each_case_makes_smaller_does_not_keep_its_disease(loss, noise):
    # The integral of I is at most the population over the loss, so I tends to zero.
    host = model("""
        infected = ["I"]
        compartments = { S = 999000, I = 1000 }
        parameters = { loss = 0, noise = 0 }
        flows.infection = { from = "S", to = "I", rate = "0.5 * S * I / (S + I)", noise = "noise * S * I / (S + I)" }
        flows.recovery = { from = "I", to = "S", rate = "0.1 * I" }
        flows.death = { from = "I", rate = "loss * I" }
    """)
    found = je.stability(host.set(loss=loss, noise=noise))
    assert (found.verdict, "drifting" in found.reason) == ("inconclusive", True)
    assert je.stability(host.set(noise=noise)).verdict == "persists"


def test_a_missing_resident_is_reported():
    found = je.stability(case("two_strains").set(I1=0), invader="I2", noise=False)
    assert any("There is no I1" in warning for warning in found.warnings)


def test_with_imported_cases_a_closed_population_has_no_disease_free_state():
    with pytest.raises(je.ComputationError, match="infection enters when there is none"):
        je.stability(model(REINFORCED))


SEPARATE_GROUPS = """
infected = ["I"]
compartments = { I = [0.3, 0.3] }
parameters = { beta = [1, 0.6], sigma = [0.4, 0.8] }
groups = { names = 2, contacts = [[1, 0], [0, 1]] }
flows.infection = { to = "I", rate = "beta * (1 - I) * contact(I)" }
flows.recovery = { from = "I", rate = "0.4 * I", noise = "sigma * I" }
"""


def test_a_group_that_fades_slowly_is_not_hidden_by_the_total():
    # The second group fades at the rate 0.12. The first has the gamma law of shape 6.5 and scale 0.08.
    law = je.stability(model(SEPARATE_GROUPS), at="endemic", seed=1).stationary
    assert (holds(law["mean"]["I"], 0.52), holds(law["variance"]["I"], 0.0416)) == (True, True)


def test_the_verdict_is_that_of_the_groups_that_the_start_reaches():
    unseeded = model(SEPARATE_GROUPS).set(beta=[0.2, 1], sigma=[0.4, 0.4], I=[0.3, 0])
    found = je.stability(unseeded)
    assert (found.verdict, "do not reach every strain or group" in found.reason) == ("dies out", True)
    assert je.stability(unseeded.set(I=[0.3, 1e-6])).verdict == "persists"
    assert je.stability(unseeded, at="endemic", noise=False).at["I"] == approx(0.6)
