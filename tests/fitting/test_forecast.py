"""Forecasts and scenarios, against closed forms."""

import csv
import functools

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import jaxepi as je
from jaxepi.fitting.forecasting.scatter import scattered
from jaxepi.fitting.likelihoods import NEGBIN, POISSON
from tests.fitting.kalman import SD, kalman, walk, walked
from tests.support import ROOT, model, scalar

STEADY = """
compartments = { N = 0 }
parameters = { rate = 1 }
flows.cases = { to = "N", rate = "rate" }
"""
COUNTS = [12, 20, 9, 15]
CASES = {"observe": {"cases": "new(cases)"}, "likelihood": "poisson", "starts": 1}


@functools.cache
def steady_fit():
    data = pd.DataFrame({"date": pd.date_range("2024-02-03", periods=4, freq="7D"), "cases": COUNTS})
    return je.fit(model(STEADY), data, **CASES)


def test_the_estimates_uncertainty_and_the_scatter_make_a_negative_binomial():
    # With a flat prior on its logarithm, the rate has a gamma posterior.
    found = je.forecast(steady_fit(), ahead=28, paths=20_000)
    own = found.scenarios["baseline"]["cases"]
    assert found.dates == ["2024-03-02", "2024-03-09", "2024-03-16", "2024-03-23"]
    assert found.times == approx([28, 35, 42, 49])
    week, month = stats.nbinom(56, 4 / 5), stats.nbinom(56, 1 / 2)
    assert own["mean"] == approx(week.mean(), rel=0.02)
    assert own["sd"] == approx(week.std(), rel=0.03)
    assert own["total"]["sd"] == approx(month.std(), rel=0.03)
    assert own["total"]["quantiles"] == approx(month.ppf([0.025, 0.25, 0.5, 0.75, 0.975]), abs=1.5)


def test_scenarios_share_their_draws():
    with pytest.warns(je.ResultWarning, match="'same' changes nothing"):
        found = je.forecast(
            steady_fit(), ahead=28, scenarios={"same": {"rate": "rate"}, "less": {"rate": "0.9 * rate"}}
        )
    assert not found.differences["same"]["cases"]["sd"].any()
    averted = found.differences["less"]["cases"]["total"]
    assert averted["mean"] == approx(-5.6, rel=0.04)
    assert averted["quantiles"][-1] < 0


def test_a_forecast_starts_from_the_filtered_state_and_keeps_the_noise():
    data = walked(20, seed=3)
    fit = je.fit(walk(drift=0.3, s=0.8), data, free=[], scale=SD, particles=512, dt=1)
    found = je.forecast(fit, ahead=3, scenarios={"still": {"drift": 0}})
    _, mean, variance = kalman(data, 0.3, 0.8)
    steps, own = np.arange(1, 4), found.scenarios["baseline"]["x"]
    assert found.dates is None
    assert own["mean"] == approx(mean[-1] + 0.3 * steps, abs=0.08)
    assert own["sd"] == approx(np.sqrt(variance[-1] + 0.64 * steps + SD**2), rel=0.05)
    assert found.differences["still"]["x"]["quantiles"] == approx(np.tile(-0.3 * steps, (5, 1)))


def test_a_fit_with_noise_passes_its_uncertainty_on():
    data = walked(20, seed=3)
    fit = je.fit(walk(s=0.8), data, free="drift", bounds={"drift": (-9, 9)}, scale=SD, particles=512, dt=1, starts=1)
    drifts = np.linspace(-1, 1.5, 501)
    total, mean, variance = kalman(data, drifts, np.full(501, 0.8))
    weights, ends = np.exp(total - total.max()), mean[-1] + 40 * drifts
    centre = np.average(ends, weights=weights)
    spread = np.average((ends - centre) ** 2 + variance[-1], weights=weights) + 40 * 0.64 + SD**2
    own = je.forecast(fit, ahead=40, paths=10_000).scenarios["baseline"]["x"]
    assert (own["mean"][-1], own["sd"][-1]) == (approx(centre, abs=1), approx(np.sqrt(spread), rel=0.08))


def test_a_posterior_gives_the_draws(tmp_path):
    data = pd.DataFrame({"t": [7, 14, 21, 28], "cases": COUNTS})
    je.fit(model(STEADY), data, priors={"rate": "gamma(100, 20)"}, draws=1600, **CASES).save(tmp_path / "fit.nc")
    own = je.forecast(model(STEADY), fitted=tmp_path / "fit.nc", ahead=7).scenarios["baseline"]["cases"]
    assert own["mean"] == approx(7 * 156 / 48, rel=0.02)


def test_those_already_on_their_way_keep_the_rates_of_their_time():
    latent = model("""
        compartments = { E = 30, I = 0 }
        parameters = { rate = 10, tau = 3 }
        definitions = { infections = "rate" }
        flows.infection = { to = "E", rate = "infections" }
        flows.onset = { from = "E", to = "I", rate = "infections(t - tau)" }
    """)
    data = pd.DataFrame({"t": [2, 4, 6], "onsets": 20.0})
    fit = je.fit(latent, data, observe={"onsets": "new(onset)"}, free=[], scale=1e-6)
    found = je.forecast(fit, ahead=6, scenarios={"stop": {"rate": 0}, "sooner": {"rate": 4, "tau": 1}}, paths=100)
    assert found.scenarios["baseline"]["onsets"]["mean"] == approx([20, 20, 20], abs=1e-4)
    assert found.scenarios["stop"]["onsets"]["mean"] == approx([20, 10, 0], abs=1e-4)
    assert found.scenarios["sooner"]["onsets"]["mean"] == approx([14, 8, 8], abs=1e-4)


def test_a_scenario_may_move_a_switch_and_change_one_group():
    grouped = model("""
        groups = { names = ["young", "old"] }
        compartments = { N = 0 }
        parameters = { rate = 2, closes = 100 }
        flows.cases = { to = "N", rate = "rate * (t < closes)" }
    """)
    data = pd.DataFrame({"t": [1, 2, 3], "all": 4.0, "old": [np.nan, 4, 6]})
    fit = je.fit(grouped, data, observe={"all": "new(cases)", "old": "N[old]"}, free=[], scale=1e-6)
    found = je.forecast(fit, ahead=2, scenarios={"both": {"rate[old]": "3 * rate", "closes": 4.5}}, paths=100)
    assert found.scenarios["both"]["all"]["mean"] == approx([8, 4], abs=1e-4)
    assert found.scenarios["both"]["old"]["mean"] == approx([12, 15], abs=1e-4)


def test_months_go_on_as_months():
    months = pd.date_range("2023-09-30", periods=4, freq="ME")
    data = pd.DataFrame({"date": months, "N": 2.0 * (months - months[0]).days})
    found = je.forecast(je.fit(model(STEADY).set(rate=2), data, free=[], scale=1e-6), ahead=92, paths=100)
    assert found.dates == ["2024-01-31", "2024-02-29", "2024-03-31"]
    assert found.scenarios["baseline"]["N"]["mean"] == approx([246, 304, 366], abs=1e-4)


def test_individuals_add_their_own_scatter():
    dying = model("""
        compartments = { N = 40 }
        parameters = { rate = 0.1 }
        flows.death = { from = "N", rate = "rate * N" }
    """)
    data = pd.DataFrame({"t": [2, 4], "N": [33, 25]})
    fit = je.fit(dying, data, free=[], scale=0.01, individuals=True, particles=256)
    own = je.forecast(fit, ahead=4).scenarios["baseline"]["N"]
    survivors = stats.binom(25, np.exp([-0.2, -0.4]))
    assert (own["mean"], own["sd"]) == (approx(survivors.mean(), rel=0.01), approx(survivors.std(), rel=0.05))


@pytest.mark.parametrize("mean", [0.0, 0.02, 3.0, 4e4, 1e12])
def test_counts_have_their_distribution(mean):
    means, sizes = np.full((1, 50_000), mean), np.full(50_000, 2.0)
    for likelihood, variance in [(POISSON, mean), (NEGBIN, mean + mean**2 / 2)]:
        counts = scattered(likelihood, means, sizes, 0)
        assert counts.mean() == approx(mean, abs=4 * np.sqrt(variance / 50_000))
        assert counts.var() == approx(variance, rel=0.1)


def test_the_command_writes_the_hubs_table(command, tmp_path):
    (path := tmp_path / "steady.toml").write_text(STEADY)
    steady_fit().save(tmp_path / "fit.nc")
    flags = ["--fitted", tmp_path / "fit.nc", "--ahead", 14, "--scenario", "low:rate=min(rate, 1)"]
    found = command(
        "forecast", path, *flags, "--json", "--out", tmp_path / "hub.csv", "--plot", tmp_path / "a.png"
    ).json
    assert found["scenarios"]["low"]["cases"]["total"]["mean"] == approx(14, rel=0.03)
    rows = list(csv.DictReader((tmp_path / "hub.csv").open()))
    assert len(rows) == 2 * 2 * 23
    assert rows[-12] == {
        "reference_date": "2024-02-24",
        "scenario_id": "low",
        "target": "cases",
        "horizon": "2",
        "target_end_date": "2024-03-09",
        "output_type": "quantile",
        "output_type_id": "0.5",
        "value": "7.0",
    }
    assert "less the baseline" in command("forecast", path, *flags, "--out", tmp_path / "forecast.nc").out
    path.write_text(STEADY.replace('"rate" }', '"2 * rate" }'))
    assert "not the model that was fitted" in command("forecast", path, *flags).err


def test_a_tidy_table_has_a_row_for_each_scenario_and_date():
    table = je.forecast(steady_fit(), ahead=14, scenarios={"none": {"rate": 0}}).to_pandas()
    assert list(table.scenario) == ["baseline", "baseline", "none", "none"]
    assert list(table.date.dt.day) == [2, 9, 2, 9]
    assert list(table["q97.5"] > 0) == [True, True, False, False]


def test_a_fit_of_the_first_release_opens_and_must_be_made_again():
    path = ROOT / "tests/fixtures/format1/fit.nc"
    with pytest.raises(je.InputError, match="Run the fit again"):
        je.forecast("sir", fitted=path, ahead=7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ahead": 3}, "the rows are 7 apart"),
        ({"ahead": 1e9}, "limit of 10,000 rows"),
        ({"paths": 10**9}, "Lower --paths"),
        ({"scenarios": {"baseline": {"rate": 1}}}, "a name other than"),
        ({"scenarios": {"a": {"rat": 1}}}, "Did you mean 'rate'"),
        ({"scenarios": {"a": {"N": 1}}}, "N is a compartment"),
        ({"scenarios": {"a": {"rate": "rate * t"}}}, "only parameters"),
        ({"scenarios": {"a": {"rate": "log(-rate)"}}}, "infinite or undefined"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(je.InputError, match=message):
        je.forecast(steady_fit(), **{"ahead": 7} | options)


def test_a_forecast_needs_a_fit():
    with pytest.raises(je.InputError, match="starts from a fit"):
        je.forecast(scalar("1"), ahead=7)


@pytest.mark.filterwarnings("ignore:The optimum of rate lies on its bound")
def test_no_case_so_far_does_not_promise_none():
    fit = je.fit(model(STEADY), pd.DataFrame({"t": [7, 14, 21, 28], "cases": 0}), **CASES)
    with pytest.warns(je.ResultWarning, match="leave the interval of rate open"):
        assert je.forecast(fit, ahead=280).scenarios["baseline"]["cases"]["total"]["quantiles"][-1] > 0


def test_a_negative_count_is_named():
    with pytest.warns(je.ResultWarning, match="In 'odd', the model predicts a negative count"):
        je.forecast(steady_fit(), ahead=7, scenarios={"odd": {"rate": -1}}, paths=100)


def test_a_distributed_delay_cannot_change_midway():
    late = model(
        STEADY.replace("rate = 1 }", "rate = 1, wait = 2 }")
        + 'delays.report = { kind = "gamma", mean = "wait", shape = 2 }'
    )
    data = pd.DataFrame({"t": [7, 14], "cases": 7})
    fit = je.fit(late, data, **CASES | {"observe": {"cases": "new(cases, report)"}}, free=[])
    with pytest.raises(je.InputError, match="distribution of the delay 'report'"):
        je.forecast(fit, ahead=7, scenarios={"slow": {"wait": 5}})
