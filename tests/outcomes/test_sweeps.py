"""Maps of outcomes and their sensitivity, against closed forms."""

import json

import numpy as np
import pytest
import xarray
from pytest import approx
from scipy.stats import rankdata

import jaxepi as je
from tests.support import ROOT, scalar

KEYS = json.loads((ROOT / "tests/surface.json").read_text())["json"]


def covered(found, kind, expected):
    """Whether each parameter's interval holds the true index, and is narrow enough to tell."""
    intervals = [own[kind]["interval"] for own in found.values()]
    return all(low <= true <= high < low + 0.4 for (low, high), true in zip(intervals, expected, strict=True))


def test_a_map_of_the_peak(command, tmp_path):
    flags = "--vary=beta=0.2:2:4", "--vary=gamma=0.25:0.5:2", "--outcome=peak=highest(I)", "--outcome=r0", "--until=400"
    files = "--plot", tmp_path / "a.png", "--out", tmp_path / "a.nc", "--checkpoint", tmp_path / "c.nc"
    found = command("sweep", "sir", *flags, *files, "--json").json
    r0 = np.divide.outer(*found["axes"].values())
    peak = np.where(r0 > 1, 763 - 763 / r0 * (1 + np.log(762 * r0 / 763)), 1)
    assert list(found) == KEYS["sweep --outcome"]
    assert np.array(found["outcomes"]["peak"]["mean"]) == approx(peak, rel=1e-6)
    assert xarray.load_dataset(tmp_path / "a.nc")["quantiles"].sel(outcome="r0", level=0.5).values == approx(r0)
    assert command("sweep", "sir", *flags, *files, "--resume", "--json").json["outcomes"] == found["outcomes"]


def test_a_set_that_blows_up_has_no_outcome_and_a_remark():
    found = je.sweep(scalar("a * x^2", a=1), table={"a": [0.5, 2]}, until=1, outcome={"end": "final(x)"})
    table = found.to_pandas()
    assert table["mean"].tolist() == approx([2, np.nan], nan_ok=True)
    assert (table["remark"][0], "blew up" in table["remark"][1]) == ("", True)
    assert any("in 1 of 2 sets" in warning for warning in found.warnings)


def test_the_indices_of_ishigamis_function():
    ishigami = scalar("sin(a) + 7 * sin(b)^2 + 0.1 * c^4 * sin(a)", start=0, a=0, b=0, c=0)
    ranges = dict.fromkeys("abc", (-np.pi, np.pi))
    result = je.sweep(ishigami, ranges, sensitivity=True, until=1, outcome={"y": "final(x)", "flat": "final(t)"})
    a, b, both = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    found = result.sensitivity["y"]
    for kind, parts in (("first", [a, b, 0]), ("total", [a + both, b, both])):
        expected = np.array(parts) / (a + b + both)
        assert covered(found, kind, expected)
        assert [own[kind]["value"] for own in found.values()] == approx(expected, abs=0.03)
    assert list(result.to_json()) == KEYS["sweep --sensitivity"]
    assert result.to_json()["sensitivity"]["flat"]["a"]["first"]["value"] is None
    assert result.warnings == ("flat has no indices, since it does not vary over the ranges.",)


def test_rank_correlations_of_r0_are_those_of_a_regression(command, tmp_path):
    flags = "--vary=beta=1:2", "--vary=gamma=0.2:0.6", "--vary=S=500:900", "--samples=64", "--plot", tmp_path / "a.svg"
    found = command("sweep", "sir", "--sensitivity", *flags, "--out", tmp_path / "a.nc", "--json").json
    points = xarray.load_dataset(tmp_path / "a.nc")["points"].values
    ranks = rankdata(np.column_stack([points, points[:, 0] / points[:, 1]]), axis=0)
    for place, own in enumerate(found["sensitivity"]["r0"].values()):
        others = np.column_stack([np.ones(len(ranks)), np.delete(ranks, [place, 3], axis=1)])
        left = ranks[:, [place, 3]] - others @ np.linalg.lstsq(others, ranks[:, [place, 3]])[0]
        assert own["prcc"]["value"] == approx(np.corrcoef(left.T)[0, 1])


def test_the_sampling_error_of_noisy_means_is_taken_out():
    # The error of each mean has half of the parameters' variance. Left in, it would give c a total index of 1 / 3.
    drifting = scalar("a + 2 * b + 0 * c", "3.65", start=0, a=0, b=0, c=0)
    ranges = dict.fromkeys("abc", (0, 1))
    result = je.sweep(drifting, ranges, sensitivity=True, until=1, dt=1, samples=512, outcome={"y": "final(x)"})
    assert covered(result.sensitivity["y"], "first", [0.2, 0.8, 0])
    assert covered(result.sensitivity["y"], "total", [0.2, 0.8, 0])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--sensitivity", "--vary NAME=LOW:HIGH"),
        ("--sensitivity --vary=beta=1:2:5", "as LOW:HIGH"),
        ("--sensitivity --vary=beta=2:1", "from a lower to a higher"),
        ("--sensitivity --vary=beta=1:2 --samples=1000", "powers of two"),
        ("--vary=beta=1:2:3 --samples=64", "goes with --sensitivity"),
        ("--vary=beta=1:2:3 --outcome=r0 --fast", "for the exponents"),
    ],
)
def test_flags_that_do_not_fit_are_refused(command, flags, message):
    run = command("sweep", "sir", *flags.split())
    assert (run.status, message in run.err) == (2, True), run.err
