"""The default horizon of `simulate` shows the epidemic, and compiles nothing of its own."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.special import lambertw

import jaxepi as je
from jaxepi.engine.runs import ensemble, pilot
from jaxepi.simulation import solved
from jaxepi.simulation.horizon import Horizon
from tests.support import STIFF, lagged, model

SIRS = """
infected = ["I"]
compartments = { S = 762, I = 1, R = 0 }
parameters = { beta = 1.5, gamma = 0.5, waning = 0 }
flows.infection = { from = "S", to = "I", rate = "beta * S * I / (S + I + R)" }
flows.recovery = { from = "I", to = "R", rate = "gamma * I" }
flows.waning = { from = "R", to = "S", rate = "waning * R" }
"""
LATE_CASE = SIRS + 'pulses.arrival = { from = "S", to = "I", amount = "1", at = [300] }'
LOCKDOWN = SIRS.replace("beta * S", "where(t < 60, 0.2, beta) * S")
SEASONAL = """
infected = ["I"]
compartments = { S = 0.6, I = 0.4 }
flows.infection = { from = "S", to = "I", rate = "0.5 * (1 + 0.3 * sin(2 * pi * t / 365)) * S * I" }
flows.recovery = { from = "I", to = "S", rate = "0.3 * I" }
"""
FADING_BY_NOISE = """
infected = ["I"]
compartments = { I = 1 }
flows.growth = { to = "I", rate = "0.1 * I * (1 - I)", noise = "I * (1 - I / 2)" }
"""


def final_size(r0, s, i):
    n = s + i
    return n + n / r0 * lambertw(-r0 * s / n * np.exp(-r0)).real


@pytest.mark.parametrize(
    "values",
    [{}, {"S": 1e9, "beta": 0.51}, {"beta": 1500, "gamma": 500}, {"beta": 0.25, "I": 100}],
    ids=["school", "slow start", "years", "below the threshold"],
)
def test_an_outbreak_fills_the_horizon(values):
    sir = model(SIRS).set(**values)
    run = je.simulate(sir)
    given = sir.values
    done = run.mean["R"] / final_size(given["beta"] / given["gamma"], given["S"], given["I"])
    assert done[-1] > 0.99
    assert done[30] < 0.99
    assert f"t = {run.run['until']:g}" in run.notes[0]


def test_it_is_the_run_of_that_horizon_which_says_nothing_of_it():
    chosen = je.simulate(model(SIRS))
    given = je.simulate(model(SIRS), until=chosen.run["until"])
    assert given.mean["I"] == approx(chosen.mean["I"], rel=1e-12)
    assert given.notes == ()


def test_an_endemic_level_is_reached_and_slow_waves_do_not_hide_the_first():
    run = je.simulate(model(SIRS).set(waning=0.2))
    assert run.mean["S"][-1] == approx(763 / 3, rel=0.02)
    assert run.run["until"] <= 60
    peak = 763 - 763 / 3 * (1 + np.log(762 * 3 / 763))
    assert je.simulate(model(SIRS).set(waning=1e-3)).mean["I"].max() == approx(peak, rel=0.05)


@pytest.mark.parametrize(("text", "values"), [(LATE_CASE, {"I": 0, "S": 763}), (LOCKDOWN, {})], ids=["pulse", "switch"])
def test_an_outbreak_that_comes_late_is_waited_for(text, values):
    done = je.simulate(model(text).set(**values)).mean["R"] / final_size(3, 762, 1)
    assert done[-1] == approx(1, abs=0.01)
    assert done[40] < 0.5


def test_a_quick_transient_does_not_hide_a_slow_motion():
    # B empties as exp(-t), ten thousand times as slowly as it fills.
    assert 4 <= je.simulate(model(STIFF)).run["until"] <= 10


def test_cycles_are_neither_too_few_nor_too_many():
    assert 3 <= je.simulate(model(SEASONAL)).run["until"] / 365 <= 12
    # x' = -x(t - pi/2) has the solution cos t.
    assert 3 <= je.simulate(lagged(np.pi / 2)).run["until"] / (2 * np.pi) <= 12


def test_a_model_that_never_moves_keeps_the_horizon_of_its_rates():
    assert "from the rates" in je.simulate(model(SIRS).set(I=0)).notes[0]


@pytest.mark.parametrize("values", [{}, {"S": 1e9, "beta": 0.51}])
def test_a_final_size_is_final(values):
    sir = model(SIRS).set(**values)
    given = sir.values
    run = je.simulate(sir, outcome={"size": "final(R)"})
    assert run.outcomes["size"]["mean"] == approx(final_size(given["beta"] / 0.5, given["S"], 1), rel=1e-7)
    assert run.mean["R"][10] < 0.99 * run.mean["R"][-1]


def test_a_passage_long_after_the_outbreak_is_still_found():
    def drift(_, y):
        return [-1.5 * y[0] * np.exp(y[1]) / 763, 1.5 * y[0] / 763 - 0.5]

    crossing = solve_ivp(drift, (0, 200), [762, 0], events=lambda _, y: y[1] - np.log(1e-5), rtol=1e-10).t_events[0]
    assert je.simulate(model(SIRS), passage="I < 1e-5").passage == approx(crossing, rel=1e-3)


def test_noise_that_moves_a_model_at_rest_sets_the_horizon():
    # Without noise I stays at 1. With it, every path fades in the end, at the rate 1/2 - 0.1.
    mean = je.simulate(model(FADING_BY_NOISE), paths=512).mean["I"]
    assert mean[-1] < 0.02 < mean[30]


def test_previews_compile_no_program_of_their_own():
    def programs():
        return np.array(
            [own.cache_info().misses for own in (solved._program, pilot._compiled, ensemble.compiled_tiles)]
        )

    text = "nonnegative = false" + SIRS.replace('"gamma * I"', '"gamma * I", noise = "0.1 * I"')
    pulsed = model(text + 'pulses.vaccination = { from = "S", to = "R", amount = "0.01 * S", every = 4 }')
    for options, expected in [({"noise": False}, [1, 0, 0]), ({"paths": 64}, [0, 1, 1])]:
        before = programs()
        assert je.simulate(pulsed, **options).run["until"] < 500
        assert (programs() - before).tolist() == expected


def test_a_checkpoint_that_ran_to_the_bound_goes_on_to_there(tmp_path, monkeypatch):
    options = {"paths": 512, "checkpoint": tmp_path / "c.nc"}
    with monkeypatch.context() as release:
        release.setattr("jaxepi.api.simulate.chosen_horizon", lambda _, __, own: Horizon(own.times[-1], "", 0))
        first = je.simulate(model(FADING_BY_NOISE), **options)
    resumed = je.simulate(model(FADING_BY_NOISE), **options, resume=True)
    assert (resumed.run["until"], resumed.notes[:1]) == (first.run["until"], first.notes[1:2])
