import math

import numpy as np
import pytest
from pytest import approx

import jaxepi as je
from tests.support import PULSED_SIR, lagged, model, paper_cases, scalar

CLOSE = {"rel": 1e-7, "abs": 1e-9}


@pytest.mark.parametrize("name", ["siqr_delay", "staged_siqrs", "siqs_saturated", "seiqs_delay", "siqs_growth"])
def test_r0_equilibria_and_roots_of_the_papers(name):
    for paper, case in paper_cases(name):
        found = je.analyze(paper)
        assert (found.r0, found.growth_rate) == approx((case["r0"], case["disease_free"]["infection_root"]), **CLOSE)
        for expected in (case["disease_free"], *case["endemic"]):
            (point,) = (p for p in found.equilibria if p["state"] == approx(expected["state"], **CLOSE))
            assert point["rightmost_root"] == approx(complex(*expected["rightmost_root"]), **CLOSE)
            assert point["nonnegative"] == expected.get("nonnegative", True)
        assert sum(p["nonnegative"] for p in found.equilibria[1:]) == sum(p["nonnegative"] for p in case["endemic"])


def test_pulses_of_the_papers():
    for paper, case in paper_cases("seiqs_pulse"):
        found = je.analyze(paper, rtol=1e-10)
        assert (found.r0, found.periodic["floquet_multiplier"]) == approx(
            (case["r0"], case["floquet_multiplier"]), **CLOSE
        )
        assert {name: found.periodic["state"][name] for name in "SQ"} == approx(case["after_pulse"], **CLOSE)


@pytest.mark.parametrize(("a", "root"), [(1, -0.3181315052 + 1.337235701j), (2, 0.1728160028 + 1.673686414j)])
def test_published_roots(a, root):
    (point,) = je.analyze(lagged(1).set(a=a)).equilibria
    assert (point["kind"], point["rightmost_root"]) == ("other", approx(root, abs=1e-9))


def test_a_hopf_point():
    (point,) = je.analyze(scalar("-x - 2 * x(t - tau)", tau=1), threshold={"tau": (0, 3)}).thresholds
    assert (point["value"], point["frequency"], point["stable"]) == (approx(1.209199576), approx(1.732050808), "below")


@pytest.mark.parametrize(
    ("changes", "at", "tau"), [({}, "disease-free", 1.668291), ({"beta": 0.4, "k": 0.1, "b": 0.1}, "endemic", 1.911794)]
)
def test_hopf_points_of_siqs_saturated(changes, at, tau):
    base = {
        "rho": 0.4,
        "lam": 0.1,
        "nu": 0.1,
        "mu": 0.02,
        "mu1": 0.02,
        "mu2": 0.02,
        "d": 0.02,
        "beta": 0.04,
        "k": 0.01,
        "gamma": 1,
    }
    (point,) = je.analyze(je.load("siqs_saturated").set(**base | changes), threshold={"tau": (0.5, 3)}).thresholds
    assert (point["at"], point["value"]) == (at, approx(tau, abs=1e-6))


def test_the_critical_interval_between_pulses():
    (point,) = je.analyze(model(PULSED_SIR), threshold={"T": (0.5, 4)}).thresholds
    assert point["value"] == approx(1.956945, abs=1e-6)


def test_seasonal_r0_is_that_of_the_mean_rate():
    seasonal = model("""
        infected = ["I"]
        compartments = { S = 0.9, I = 0.1 }
        parameters = { beta = 3 }
        flows.infection = { from = "S", to = "I", rate = "beta * (1 + 0.5 * sin(2 * pi * t / 7)) * S * I" }
        flows.recovery = { from = "I", to = "S", rate = "2 * I" }
    """)
    found = je.analyze(seasonal)
    assert (found.r0, found.periodic["period"], found.periodic["floquet_multiplier"]) == approx((1.5, 7, math.exp(7)))


def test_a_closed_population_is_judged_on_its_own_surface():
    found = je.analyze("sir")
    assert [point["state"] for point in found.equilibria] == [approx({"S": 763, "I": 0, "R": 0})]
    assert (found.equilibria[0]["neutral_directions"], found.equilibria[0]["rightmost_root"]) == (2, approx(1))
    assert found.elasticities == approx({"beta": 1, "gamma": -1})


def test_broken_conditions_of_r0_are_named():
    growing = model("""
        infected = ["I"]
        compartments = { S = 1, I = 0.1 }
        flows.infection = { from = "S", to = "I", rate = "S * I" }
        flows.growth = { to = "I", rate = "0.5 * I" }
    """)
    assert "do not die out" in je.analyze(growing).warnings[0]


def test_no_equilibrium_is_said_and_none_is_made_up():
    found = je.analyze(scalar("1 + x^2"))
    assert (found.equilibria, found.r0) == ([], None)
    assert "found no equilibrium" in found.warnings[0]
    with pytest.raises(je.ComputationError, match="no equilibrium"):
        je.stability(scalar("1 + x^2"))


def test_every_root_of_a_cubic_is_found():
    found = je.analyze(scalar("-(x - 1) * (x - 2) * (x + 3)"))
    assert np.sort([point["state"]["x"] for point in found.equilibria]) == approx([-3, 1, 2])
