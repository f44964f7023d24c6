"""The branches of `analyze --threshold`, against closed forms."""

import math

import numpy as np
import pytest
from pytest import approx

import jaxepi as je
from tests.support import model, scalar

# The endemic states solve beta (1 - I) (1 + c I) = 1. For c > 1 the branch turns back, at beta = 4 c / (1 + c)^2.
SIS = """
infected = ["I"]
compartments = { S = 0.9, I = 0.1 }
parameters = { beta = 0.9, c = 0, imported = 0 }
flows.infection = { from = "S", to = "I", rate = "beta * S * I * (1 + c * I) + imported * S" }
flows.recovery = { from = "I", to = "S", rate = "I" }
"""
POLYNOMIAL = "p + a * x + p * b * x + c * x^2 + d * x^3 + e * (p > 0.3)"


@pytest.fixture(autouse=True)
def _short_scan(monkeypatch):
    """A quarter of the usual values leaves the halving more to do, and takes less time."""
    monkeypatch.setattr("jaxepi.api.analyze.SCANNED", 33)


def polynomial(**coefficients):
    return scalar(POLYNOMIAL, **dict.fromkeys("pabcde", 0) | coefficients)


def bifurcations(result):
    data = result.to_xarray()
    last = data["bifurcation_state"].values[:, -1]
    return list(zip(data["bifurcation_kind"].values, data["bifurcation_value"].values, last, strict=True))


def drawn(result):
    """The points of the diagram's lines, by what the legend calls them."""
    lines = result.plot().axes[0].lines
    return {
        verdict: [line.get_xydata().T for line in lines if line.get_label() == verdict]
        for verdict in ("stable", "unstable")
    }


def test_a_forward_bifurcation():
    found = je.analyze(model(SIS), threshold={"beta": (0.2, 3)})
    assert bifurcations(found) == [("branch point", approx(1), 0)]
    lines = drawn(found)
    beta, infected = np.hstack(lines["stable"])
    assert infected == approx(np.maximum(1 - 1 / beta, 0), abs=1e-9)
    assert (beta.min(), beta.max()) == (0.2, 3)
    ((beta, infected),) = lines["unstable"]
    assert (beta.min(), beta.max(), infected.any()) == (approx(1, abs=1e-4), 3, False)


def test_a_backward_bifurcation_and_its_fold():
    found = je.analyze(model(SIS).set(c=4), threshold={"beta": (0.1, 1.7)})
    assert bifurcations(found) == [("fold", approx(16 / 25), approx(3 / 8, abs=1e-5)), ("branch point", approx(1), 0)]
    for verdict, sign in (("stable", 1), ("unstable", -1)):
        ((beta, infected),) = (line for line in drawn(found)[verdict] if line[1].any())
        assert infected == approx((3 + sign * np.sqrt(25 - 16 / beta)) / 8, abs=1e-8)
        assert (beta.min(), beta.max()) == approx((16 / 25, 1.7 if sign > 0 else 1), abs=1e-4)


def test_the_hopf_point_of_the_delayed_logistic_equation():
    found = je.analyze(scalar("x * (1 - x(t - tau))", tau=1), threshold={"tau": (1, 2)})
    assert bifurcations(found) == [("Hopf point", approx(math.pi / 2), approx(1))]
    ((tau, x),) = drawn(found)["stable"]
    assert (tau.min(), tau.max(), x) == (1, approx(math.pi / 2, abs=1e-4), approx(1))


def test_both_folds_of_a_hysteresis_are_marked_and_are_thresholds():
    found = je.analyze(polynomial(a=1, d=-1), threshold={"p": (-1, 1)})
    p = 2 / 27**0.5
    assert bifurcations(found) == [("fold", approx(s * p), approx(-s / 3**0.5, abs=1e-4)) for s in (-1, 1)]
    assert [(own["value"], own["stable"]) for own in found.thresholds] == [(approx(-p), "above"), (approx(p), "below")]


def test_a_fold_that_lies_on_a_value_of_the_scan():
    found = je.analyze(polynomial(c=-1), threshold={"p": (-1, 1)})
    assert bifurcations(found) == [("fold", approx(0, abs=1e-9), approx(0, abs=1e-9))]
    assert len(found.thresholds) == 1


@pytest.mark.parametrize("coefficients", [{"a": -1, "e": 1}, {"a": -0.3, "b": 1}])
def test_no_line_crosses_a_jump_or_a_pole(coefficients):
    found = je.analyze(polynomial(**coefficients), threshold={"p": (0.1, 1)})
    sides = [(p.min() > 0.3, p.max() > 0.3) for lines in drawn(found).values() for p, _ in lines]
    assert (sorted(sides), bifurcations(found)) == ([(False, False), (True, True)], [])


def test_no_disease_free_branch_is_drawn_where_cases_are_imported():
    found = je.analyze(model(SIS), threshold={"imported": (0, 0.1)})
    rate, infected = np.hstack([line for lines in drawn(found).values() for line in lines])
    assert (0.9 * infected + rate) * (1 - infected) == approx(infected, abs=1e-10)
    assert rate.max() == 0.1


def test_both_folds_outlast_the_thinner_scans_of_a_distributed_delay(monkeypatch):
    monkeypatch.setattr("jaxepi.api.analyze.SCANNED", 9)
    lagging = """
        nonnegative = false
        compartments = { x = 1 }
        parameters = { p = 0 }
        delays.wait = { kind = "gamma", mean = 0.1, shape = 2.5 }
        flows.change = { to = "x", rate = "p + x(t - wait) - x^3" }
    """
    # The roots are slow to find with more nodes, and the same nodes once more thin the scan just as well.
    again = iter([model(lagging)])
    monkeypatch.setattr("jaxepi.api.analyze.finer", lambda _: next(again, None))
    found = je.analyze(model(lagging), threshold={"p": (-3, 5)})
    assert [own["value"] for own in found.thresholds] == approx([-2 / 27**0.5, 2 / 27**0.5])
