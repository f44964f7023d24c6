"""Small steps that answers rest on, and that a wide tolerance elsewhere would let go wrong unseen."""

import csv
import math
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from pytest import approx
from scipy import stats

import jaxepi as je
from jaxepi import cache
from jaxepi.engine.arrays import flatten
from jaxepi.exponents.exponent import Exponent, largest
from jaxepi.exponents.sweeping import REGIONS, VERDICTS, regions_of
from jaxepi.files.stored import write_csv
from jaxepi.longrun.extinction import chance_and_time
from jaxepi.statistics import student
from tests.support import model

PATHS = 4096
OF_A_VARIANCE = 4 * math.sqrt(2 / PATHS)
"""Four standard errors of a normal sample's variance, as a share of it."""


def test_students_factor():
    freedoms = [7, 15, 63, 1000]
    assert list(map(student, freedoms)) == approx(stats.t.ppf(0.975, freedoms), abs=1e-3)


@pytest.mark.parametrize(
    ("value", "interval", "exact", "verdict"),
    [
        (-1, (-2, -0.1), None, "stable"),
        (-1, (-2, 0.1), None, "inconclusive"),
        (-1, (-2, -0.1), 0.1, "inconclusive"),
        (1, (0.1, 2), None, "unstable"),
        (1, (-0.1, 2), None, "inconclusive"),
        (1, (0.1, 2), -0.1, "inconclusive"),
    ],
)
def test_a_verdict_needs_the_whole_interval_on_one_side(value, interval, exact, verdict):
    assert Exponent(value, interval, "ensemble", exact).verdict == verdict


def test_a_block_that_may_grow_leaves_the_whole_in_doubt():
    whole = largest([Exponent(-1, (-1.1, -0.9), "ensemble"), Exponent(-2, (-5, 1), "ensemble")])
    assert (whole.value, whole.interval, whole.verdict) == (-1, (-1.1, 1), "inconclusive")


@pytest.mark.parametrize(
    ("almost_sure", "mean_square", "region"),
    [
        ("stable", "stable", "mean-square stable"),
        ("stable", "unstable", "almost surely stable only"),
        ("unstable", "unstable", "unstable"),
        ("stable", "inconclusive", "inconclusive"),
        ("unstable", "stable", "inconclusive"),
    ],
)
def test_the_regions_of_a_map(almost_sure, mean_square, region):
    (found,) = regions_of(np.array([[VERDICTS.index(almost_sure), VERDICTS.index(mean_square)]]))
    assert REGIONS[found] == region


def test_no_two_cells_of_a_sweep_share_their_paths():
    assert len(set(je.sweep("sis", table={"beta": [0.5] * 8}, paths=32, dt=0.01, until=1).mean_square)) == 8


@pytest.mark.parametrize("hits", [0, 3, 20])
def test_a_chance_has_wilsons_interval(hits):
    fates = SimpleNamespace(survived=np.ones(20), alive=[20])
    run = SimpleNamespace(passage=np.where(np.arange(20) < hits, 1, np.inf), summary=fates)
    found = chance_and_time(None, (), 0, (run, run), until=2, dt=0.1, order=1)["probability"]
    assert found["interval"] == approx(stats.binomtest(hits, 20).proportion_ci(method="wilson"), abs=1e-6)


def test_an_environment_starts_from_its_stationary_law():
    """The integral to t has the variance (σ² / θ³)(θt − 1 + exp(−θt)). From the mean it would be 15 times less."""
    integral = model("""
        nonnegative = false
        compartments = { y = 0 }
        environment.w = { kind = "ou", mean = 0, reversion = 0.1, noise = 1 }
        flows.change = { to = "y", rate = "w" }
    """)
    found = je.simulate(integral, times=[1], dt=0.05, paths=PATHS)
    assert found.sd["y"][0] ** 2 == approx((0.1 + math.expm1(-0.1)) / 0.1**3, rel=OF_A_VARIANCE)


def test_noise_in_space_is_white_whatever_the_cells():
    """Its integral over a length L is a Brownian motion with the variance L t."""
    field = model("""
        nonnegative = false
        compartments = { u = 0 }
        space = { length = 2, cells = 8 }
        flows.change = { to = "u", rate = 0, noise = 1 }
    """)
    assert je.simulate(field, times=[1], dt=0.5, paths=PATHS).sd["u"][0] ** 2 == approx(2, rel=OF_A_VARIANCE)


def test_a_pulse_of_part_of_a_person_keeps_its_mean():
    arrivals = model("""
        compartments = { X = 0 }
        pulses.arrival = { to = "X", amount = "2.3", at = [0.5] }
        flows.none = { from = "X", rate = "0 * X" }
    """)
    counts = je.simulate(arrivals, individuals=True, scheme="leap", times=[1], dt=1, paths=PATHS, keep=PATHS).kept["X"]
    assert (set(counts.ravel()), counts.mean()) == ({2, 3}, approx(2.3, abs=4 * math.sqrt(0.3 * 0.7 / PATHS)))


def test_the_doubling_time():
    assert je.analyze(je.load("sir").set(beta=0.75, gamma=0.5)).doubling_time == approx(math.log(2) / 0.25)


def test_no_text_in_a_csv_file_begins_as_a_formula_and_a_negative_number_stays_one(tmp_path):
    texts = ["=a", "+a", "-a", "@a", "\ta"]
    write_csv([[*texts, -1.5]], path := tmp_path / "r.csv")
    assert next(csv.reader([path.read_text()])) == [*(f"'{text}" for text in texts), "-1.5"]


def test_a_stored_trace_serves_only_its_own_shapes_and_types(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_folder", tmp_path)
    for given in (np.ones(2, "float32"), np.ones(3, "float32"), np.ones(3, "int32")):
        found = jax.jit(cache.remembered(flatten, jax.devices()[0]))((given,))
        np.testing.assert_array_equal(found, given, strict=True)
    assert len(list(tmp_path.iterdir())) == 3
