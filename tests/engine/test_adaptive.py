import math

import numpy as np
import pytest
from pytest import approx

import jaxepi as je
from tests.support import KERMACK, STIFF, final, lagged, model, paper_cases, scalar


@pytest.mark.parametrize(
    ("rate", "start", "history", "time", "answer"),
    [
        ("-1.5 * x(t - 1) * (1 + x)", 0, "t", 20, -0.2351846255),
        ("3.5 * x * (1 - x(t - 0.74) / 19)", 19.001, "19", 40, 2.053996101),
        ("0.2 * x(t - 14) / (1 + x(t - 14)^10) - 0.1 * x", 0.5, None, 500, 1.010443112),
        ("-x(t - 1)", 1, "0", 10, 0.05297343474),
    ],
)
def test_delay_equations_with_known_answers(rate, start, history, time, answer):
    assert final(je.simulate(scalar(rate, start=start, history=history), times=[time], rtol=1e-11)) == approx(
        answer, rel=1e-6
    )


@pytest.mark.both
def test_two_delays():
    result = je.simulate(model(KERMACK), times=[40], rtol=1e-10)
    assert [final(result, name) for name in result.mean] == approx(
        [0.09124912057, 0.02029950034, 5.988451379], rel=1e-7
    )


@pytest.mark.parametrize(
    ("tau", "answer"), [(0, 0.36787944), (1e-9, 0.36787944), (0.01, 0.36418207), (0.25, 0.26057943)]
)
def test_short_delays(tau, answer):
    assert final(je.simulate(lagged(tau), times=[1])) == approx(answer, abs=2e-8)


@pytest.mark.parametrize(
    "name", ["siqr_delay", "staged_siqrs", "siqs_saturated", "seiqs_delay", "seiqs_pulse", "siqs_growth"]
)
def test_trajectories_of_the_papers(name):
    for paper, case in paper_cases(name):
        result = je.simulate(paper, times=[10, 50], noise=False, rtol=1e-10)
        for index, time in enumerate(("10", "50")):
            assert {key: mean[index] for key, mean in result.mean.items()} == approx(
                case["without_noise"][time], rel=1e-7, abs=1e-9
            )


@pytest.mark.parametrize("dt", [None, 0.01])
def test_the_unit_of_time_does_not_matter(dt):
    for unit in (1, 1e-11, 1e6):
        result = je.simulate(scalar("-x / c", c=unit), until=unit, dt=dt and dt * unit)
        assert final(result) == approx(math.exp(-1), rel=1e-7)


def test_a_stiff_model_is_solved_and_a_fixed_step_is_flagged():
    assert final(je.simulate(model(STIFF), times=[1]), "B") == approx(0.36791623, abs=1e-8)
    with pytest.raises(je.ComputationError, match=r"stiff.*--dt"):
        je.simulate(model(STIFF), until=1, dt=0.01)


def test_a_very_stiff_model_gets_the_implicit_solver():
    result = je.simulate(scalar("-1e9 * (x - cos(t))"), times=[3], rtol=1e-6)
    assert (result.run["scheme"], final(result)) == ("kvaerno5", approx(math.cos(3), rel=1e-5))


def test_a_deep_trough_keeps_its_relative_accuracy():
    assert final(je.simulate(scalar("-200 * cos(t) * x"), times=[math.pi])) == approx(1, rel=1e-3)


def test_a_rate_that_jumps_in_time():
    assert final(je.simulate(scalar("where(3 < t < 3.5, 2, 0)", start=0), times=[10], rtol=1e-10)) == approx(
        1, rel=1e-7
    )


def test_a_blow_up_gives_no_last_iterate():
    result = je.simulate(scalar("x^2"), times=[0.5, 2])
    assert (result.mean["x"][0], result.failed) == (approx(2), 1)
    assert np.isnan(final(result))
    assert "blew up at t = 1" in result.warnings[0]


def test_an_undefined_rate_is_a_failure():
    with pytest.raises(je.ComputationError, match="failed at t = 1"):
        je.simulate(scalar("sqrt(1 - t)"), until=2)
