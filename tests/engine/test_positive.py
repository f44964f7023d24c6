"""The schemes that keep a compartment positive wherever the model does."""

import math

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxepi as je
from jaxepi import runtime
from jaxepi.engine.schemes import POSITIVE_WEAK2, TRIALS
from jaxepi.engine.values import Sets
from jaxepi.model.model import equations_of
from jaxepi.simulation.fixed import run_fixed
from jaxepi.simulation.request import Request
from jaxepi.theory.local import local_of
from tests.support import case, model

GEOMETRIC = """
compartments = { x = 1, W = 0 }
flows.growth = { to = "x", rate = "-0.5 * x", noise = "0.8 * x", brownian = "w" }
flows.motion = { to = "W", rate = 0, noise = 1, brownian = "w" }
"""


@pytest.mark.parametrize(
    ("flow", "kept"),
    [
        ('rate = "S * I / (1 + I)", noise = "S * I"', {"S": False, "I": False}),
        ('rate = "S * I", noise = "demographic"', {"S": True, "I": True}),
        ('rate = "min(S, 3) * I", noise = "S * I^0.5"', {"S": False, "I": True}),
        ('rate = "S * I(t - 1)", noise = "S * I(t - 1)"', {"S": False}),
        ('rate = "S(t - 1) * I", noise = "S * I"', {"I": False}),
        ('rate = "S * I", noise = "I"', {"I": False}),
        ('rate = "S * I", noise = 0.1', {}),
    ],
)
def test_boundaries_are_read_from_the_flows(flow, kept):
    own = model(f'compartments = {{ S = 1, I = 1 }}\nflows.infection = {{ from = "S", to = "I", {flow} }}')
    assert {own.compartments[found.variable]: found.attainable for found in equations_of(own).boundaries} == kept


@pytest.mark.parametrize(("scheme", "strong", "weak"), [("positive_euler", 0.5, 1), ("positive_weak2", 1, 2)])
def test_orders(scheme, strong, weak):
    # Steps at which the bias stands clear of the sampling error, and at which few paths are held back.
    steps = np.array([1 / 16, 1 / 32, 1 / 64]) * weak**2
    gaps = []
    for dt in steps:
        kept = je.simulate(model(GEOMETRIC), times=[1], dt=dt, scheme=scheme, paths=2**20, keep=2**20).kept
        gaps.append(kept["x"][0] - np.exp(-0.82 + 0.8 * kept["W"][0]))
    assert np.polyfit(np.log(steps), np.log(np.abs(gaps).mean(axis=1)), 1)[0] > strong - 0.1
    assert np.polyfit(np.log(steps), np.log(np.abs(np.mean(gaps, axis=1))), 1)[0] > weak - 0.25


@pytest.mark.parametrize("scheme", ["positive_euler", "positive_weak2"])
@pytest.mark.both
def test_no_step_is_so_long_that_a_path_goes_negative_or_loses_people(scheme):
    found = je.simulate("sis", until=3, dt=0.07, scheme=scheme, paths=512, keep=512)
    assert (found.failed, found.went_negative) == (0, {"S": 0, "I": 0})
    assert found.kept["I"].min() > 0
    assert found.kept["S"] + found.kept["I"] == approx(100)
    assert je.simulate("sis", until=3, dt=0.07, paths=512).went_negative["I"] > 0.5


def test_square_root_noise_is_absorbed_at_zero():
    feller = model('compartments = { x = 1 }\nflows.chance = { to = "x", rate = 0, noise = "sqrt(x)" }')
    found = je.simulate(feller, times=[1, 2], paths=16_384, keep=16_384)
    early, late = found.kept["x"]
    assert (found.failed, late.min(), late[early == 0].max()) == (0, 0, 0)
    assert (np.mean(late == 0), late.mean()) == approx((math.exp(-1), 1), abs=0.03)


@pytest.mark.parametrize("name", ["proportional_noise", "sir_noise_on_each", "sisv_noise_on_each", "two_strains"])
def test_with_default_settings_no_path_fails(name):
    found = je.simulate(case(name), until=500, paths=1024)
    assert (found.failed, any(found.went_negative.values())) == (0, False)


def test_a_model_that_goes_negative_still_does():
    harvest = model('compartments = { x = 1 }\nflows.harvest = { from = "x", rate = 1, noise = "0.01 * x" }')
    assert je.simulate(harvest, times=[2], scheme="positive_weak2").mean["x"] == approx([-1], abs=0.01)


@pytest.mark.parametrize(("dt", "held_back"), [(0.001, False), (0.07, True)])
def test_a_run_that_begins_with_a_trial_has_the_paths_of_the_positive_scheme(dt, held_back):
    sis = je.load("sis")

    @runtime.own_settings()
    def run(scheme, incidental):
        request = Request(np.array([0.7]), True, 64, dt, scheme, keep=64, explain=False, incidental=incidental)
        return run_fixed(local_of(equations_of(sis)), Sets.of(sis.values), request).summary.kept[1]

    assert np.isnan(run(TRIALS[POSITIVE_WEAK2], False)).any() == held_back
    assert run(POSITIVE_WEAK2, True) == approx(run(POSITIVE_WEAK2, False), rel=1e-9)


def test_a_filter_keeps_its_particles_positive():
    # A step leaves 1 - 1.9 / 2 of x without the noise, so every step is held back.
    brisk = model("""
        compartments = { x = 1 }
        parameters = { birth = 0.01 }
        flows.birth = { to = "x", rate = "birth" }
        flows.death = { from = "x", rate = "1.9 * x", noise = "0.1 * x" }
    """)
    data = pd.DataFrame({"t": [0.5, 1, 1.5, 2], "x": [0.13, 0.03, 0.01, 0.01]})
    options = {"free": [], "scale": 1, "dt": 0.5, "particles": 64, "starts": 1}
    assert math.isfinite(je.fit(brisk, data, **options).log_likelihood)
