"""jaxepi opens the files in fixtures/ that hold what the first release lacked. They never change."""

import math
import shutil

import numpy as np
import pytest
from pytest import approx

import jaxepi as je
from jaxepi.files.stored import Checkpoint
from tests.support import ROOT

FORMAT_1 = ROOT / "tests/fixtures/format1"


def test_a_model_with_environments_random_pulses_and_a_table():
    mean = je.simulate(FORMAT_1 / "chance.toml", times=[2], noise=False).mean
    expected = {"regime": 2 / 4, "ou": 2 * 2, "shock": 2 * 3 / 2, "echo": 0, "doses": 2, "curves": 1 + 3 + 2}
    assert {part: mean[f"by_{part}"][0] for part in expected} == approx(expected, abs=1e-3)


def test_a_model_with_each_kind_of_distributed_delay():
    assert je.describe(FORMAT_1 / "delays.toml").to_json()["delays"] == {
        "a": {"kind": "gamma", "mean": 0.5, "shape": 2},
        "b": {"kind": "lognormal", "mean": 0.25, "sd": 0.1},
        "c": {"kind": "uniform", "low": 0.5, "high": 1},
        "d": {"kind": "table", "times": [1, 2], "weights": [3, 1]},
    }


def test_claims_about_the_long_run():
    assert [claim["verdict"] for claim in je.check(FORMAT_1 / "long_run_claims.toml").claims] == ["supported"] * 6


# Each fit saw Poisson counts of 56 in four weeks, and twice as many among the old. The posterior's prior is
# gamma(44, 72), and so it is gamma(44 + 56, 72 + 28).
@pytest.mark.parametrize(
    ("kind", "model", "rate", "next_week"),
    [
        ("noisy", "noisy", 2, {"cases": 14}),
        ("individuals", "steady", 2, {"cases": 14}),
        ("posterior", "steady", 2, {"cases": 7}),
        ("strata", "strata", [2, 4], {"cases[young]": 14, "cases[old]": 28}),
    ],
)
def test_a_fit_gives_its_values_and_a_forecast(kind, model, rate, next_week):
    path = FORMAT_1 / f"{model}.toml"
    fitted = FORMAT_1 / f"{kind}_fit.nc"
    assert je.load(path, fitted=fitted).parameters["rate"] == approx(rate, rel=0.05)
    found = je.forecast(path, fitted=fitted, ahead=7).scenarios["baseline"]
    assert {column: summary["mean"][0] for column, summary in found.items()} == approx(next_week, rel=0.05)


@pytest.fixture
def resumed(tmp_path, monkeypatch):
    """Runs a command on one fading case, from a checkpoint that holds all its work."""
    monkeypatch.setattr(Checkpoint, "save", lambda *_: pytest.fail("the work was done again"))

    def run(kind, command, *arguments, **options):
        checkpoint = shutil.copy(FORMAT_1 / f"{kind}_checkpoint.nc", tmp_path)
        return command(FORMAT_1 / "fading.toml", *arguments, **options, checkpoint=checkpoint, resume=True)

    return run


def four_standard_errors(paths):
    """Of a share of the paths, at most."""
    return 2 / math.sqrt(paths)


def test_a_checkpoint_of_individuals_with_an_outcome(resumed):
    options = {"individuals": True, "show": {"twice": "2 * I"}, "outcome": {"left": "final(I)"}}
    found = resumed("individuals", je.simulate, times=[1], paths=512, **options)
    left = approx(math.exp(-1), abs=four_standard_errors(512))
    assert (found.outcomes["left"]["mean"], found.mean["twice"][0] / 2) == (left, left)


def test_a_checkpoint_of_a_map_of_extinction(resumed):
    found = resumed("extinction", je.sweep, {"gamma": [1, 2]}, individuals=True, fast=True, until=1, paths=512)
    extinct = found.individuals["extinction_probability"]["value"]
    assert extinct == approx(1 - np.exp([-1, -2]), abs=four_standard_errors(512))


def test_a_checkpoint_of_a_map_of_outcomes(resumed):
    found = resumed("outcomes", je.sweep, {"gamma": [1, 2]}, outcome={"left": "final(I)"}, until=1)
    assert found.outcomes["left"]["mean"] == approx(np.exp([-1, -2]))


def test_a_checkpoint_of_a_sensitivity_analysis(resumed):
    options = {"outcome": {"left": "final(I)"}, "sensitivity": True, "samples": 64, "until": 1}
    found = resumed("sensitivity", je.sweep, {"gamma": (1, 2)}, **options)
    assert found.sensitivity["left"]["gamma"]["prcc"]["value"] == approx(-1)
