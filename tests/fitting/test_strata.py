"""Groups, arrays of unknowns, reporting delays and curves in time. SciPy makes the data."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.integrate import quad, solve_ivp
from scipy.interpolate import CubicSpline
from scipy.stats import gamma

import jaxepi as je
from tests.support import model, scalar

GROUPS = ["0-17", "[18,65)", "65+"]
AGES = """
    infected = ["I"]
    groups = { names = ["0-17", "[18,65)", "65+"], contacts = [[3, 2, 0.2], [1, 3, 0.4], [0.4, 1.6, 1]] }
    compartments = { S = [2000, 4000, 1000], I = 5, R = 0 }
    parameters = { beta = 0.1, gamma = 0.3, weight = [1, 1, 1] }
    flows.infection = { from = "S", to = "I", rate = "beta * weight * S * contact(I / (S + I + R))" }
    flows.recovery = { from = "I", to = "R", rate = "gamma * I" }
"""
BETAS = np.array([0.15, 0.1, 0.2])
DAYS = np.arange(2, 42, 2)


def by_age():
    contacts, start = np.array([[3, 2, 0.2], [1, 3, 0.4], [0.4, 1.6, 1]]), np.array([2000, 4000, 1000])

    def change(t, y):
        infections = BETAS * y[:3] * (contacts @ (y[3:] / (start + 5)))
        return [*-infections, *(infections - 0.25 * y[3:])]

    susceptible = solve_ivp(change, (0, 40), [*start, 5, 5, 5], t_eval=[0, *DAYS], rtol=1e-10).y[:3]
    return pd.DataFrame({"t": DAYS, **dict(zip(GROUPS, -np.diff(susceptible), strict=True))})


def long_table():
    return by_age().melt("t", var_name="age", value_name="cases").sample(frac=1, random_state=0).sort_values("t")


def values(fit):
    return {name: own["value"] for name, own in fit.estimates.items()}


def test_a_long_table_gives_each_group_its_own_beta_and_all_one_gamma(command, tmp_path):
    (path := tmp_path / "ages.toml").write_text(AGES)
    long_table().to_csv(tmp_path / "long.csv", index=False)
    flags = "--by age --observe cases=new(infection) --free beta[*],gamma --scale 1 --bounds beta=0:1 --starts 1 --json"
    found = command("fit", path, tmp_path / "long.csv", *flags.split(), "--out", tmp_path / "fit.nc").json
    estimates = {name: own["value"] for name, own in found["estimates"].items()}
    assert estimates == approx(
        {f"beta[{name}]": beta for name, beta in zip(GROUPS, BETAS, strict=True)} | {"gamma": 0.25}, rel=1e-4
    )
    assert je.load(path, fitted=tmp_path / "fit.nc").values["beta"] == approx(BETAS, rel=1e-4)


def test_one_group_and_a_sum_of_groups_determine_some_entries_of_an_array():
    data = by_age().assign(adults=lambda own: own["[18,65)"] + own["65+"])
    observe = {"0-17": "new(infection)[0-17]", "adults": 'new(infection)["[18,65)", 65+]'}
    found = je.fit(model(AGES), data, observe=observe, free="weight[0-17], weight[65+], gamma", scale=1, starts=1)
    assert values(found) == approx({"weight[0-17]": 1.5, "weight[65+]": 2, "gamma": 0.25}, rel=1e-3)
    assert found.model.values["weight"][1] == 1


def test_a_label_that_is_no_group_must_be_given_its_meaning():
    table = long_table().replace({"65+": "old"})
    options = {"by": "age", "free": "gamma", "scale": 1, "starts": 1}
    with pytest.raises(je.InputError, match=r"'old', which is no group.*--observe 'cases\[old\]="):
        je.fit(model(AGES), table, observe={"cases": "new(infection)"}, **options)
    found = je.fit(model(AGES).set(beta=BETAS), table, observe={"cases[old]": "new(infection)[65+]"}, **options)
    assert values(found) == approx({"gamma": 0.25}, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observe": {"65+": "I[65]"}}, r"unknown group '65'"),
        ({"observe": {"65+": "I[]"}}, "unknown group ''"),
        ({"free": "weight[old]"}, "weight: unknown entry 'old'"),
        ({"free": "weight", "bounds": {"weight[old]": (0, 1)}}, r"unknown estimated value 'weight\[old\]'"),
        ({"observe": {"65+": "new(infection, wait)"}}, "unknown name 'wait'"),
        ({"scale": 1, "likelihood": "poisson"}, "no parameter of its own"),
    ],
)
def test_bad_names(options, message):
    with pytest.raises(je.InputError, match=message):
        je.fit(model(AGES), by_age(), **{"observe": {"65+": "I"}} | options)


def test_a_model_without_groups_has_none_to_pick():
    data = pd.DataFrame({"t": [1, 2], "x": [1, 2]})
    with pytest.raises(je.InputError, match="none to pick from"):
        je.fit(scalar("a", a=1), data, observe={"x": "x[old]"})
    with pytest.raises(je.InputError, match="no groups to estimate it for"):
        je.fit(scalar("a", a=1), data, free="a[*]")


GROWING = """
    compartments = { I = 10 }
    history = { I = 0 }
    parameters = { r = 0.2, wait = 3 }
    delays.report = { kind = "gamma", mean = "wait", shape = 3 }
    flows.infection = { to = "I", rate = "r * I * (t < 12)" }
"""


@pytest.mark.parametrize(
    ("delay", "reported_by"), [("report", gamma(3, scale=4.3 / 3).cdf), ("wait", lambda age: float(age > 4.3))]
)
def test_a_reporting_delay_is_estimated_with_the_rate(delay, reported_by):
    def total(t):
        cases = lambda s: 2.5 * np.exp(0.25 * s) * reported_by(t - s)  # noqa: E731
        return quad(cases, 0, min(t, 12), points=[max(t - 4.3, 0)])[0]

    data = pd.DataFrame({"t": np.arange(1, 25), "cases": np.diff([total(t) for t in range(25)])})
    found = je.fit(model(GROWING), data, observe={"cases": f"new(infection, {delay})"}, scale=1, starts=1)
    assert values(found) == approx({"r": 0.25, "wait": 4.3}, rel=2e-3)


def test_a_spline_and_a_step_function_take_one_line():
    times = np.array([1, 2.5, 4, 7, 9])
    spline = CubicSpline([1, 3, 4, 8], [2, -1, 0.5, 1], bc_type="natural")
    area = [quad(lambda s: spline(np.clip(s, 1, 8)), 0, t, points=[1, 3, 4])[0] for t in times]
    curved = scalar("spline(t, 1, 2, 3, a, 4, b, 8, 1)", start=0, a=1, b=1)
    options = {"scale": 1, "starts": 1, "bounds": {"a": (-5, 5)}}
    assert values(je.fit(curved, pd.DataFrame({"t": times, "x": area}), **options)) == approx(
        {"a": -1, "b": 0.5}, abs=1e-3
    )
    steps = scalar("piecewise(t, 1, a, 3, 6, b)", start=0, a=2.2, b=-2)
    assert je.simulate(steps, times=times).mean["x"] == approx([1, 3.1, 7.6, 11.6, 7.6])


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ("piecewise(t, 1, 5)", "write it as piecewise"),
        ("piecewise(t, 1, 5, 2, 4, 3)", "must rise, and 4 follows 5"),
        ("spline(t, 0, 1, a, 2)", "plain numbers"),
    ],
)
def test_bad_curves(rate, message):
    with pytest.raises(je.InputError, match=message):
        scalar(rate, a=1)


def test_an_empty_list_estimates_nothing():
    data = pd.DataFrame({"t": [1, 2], "x": [3, 6]})
    found = je.fit(scalar("a", a=2), data, free=[], likelihood="poisson")
    assert found.estimates == {}
    assert found.log_likelihood == approx(3 * np.log(3) - 3 - np.log(6) + 6 * np.log(5) - 5 - np.log(720))


def test_counts_with_absent_days_bring_a_warning():
    data = pd.DataFrame({"t": [1, 2, 3, 4, 5, 8, 9, 10, 11, 12], "cases": 10})
    options = {"observe": {"cases": "new(change)"}, "likelihood": "poisson", "starts": 1}
    with pytest.warns(je.ResultWarning) as caught:
        je.fit(scalar("a", a=2), data, **options)
    assert any("--absent" in str(warning.message) for warning in caught)
    assert values(je.fit(scalar("a", a=2), je.Table(data, absent="missing"), **options)) == approx({"a": 10})


RATE = {"observe": {"cases": "new(change)"}, "likelihood": "poisson", "starts": 1}


def test_a_weekly_column_in_a_daily_table_can_count_its_week():
    data = pd.DataFrame({"t": np.arange(1, 29), "cases": [*[np.nan] * 6, 700] * 4})
    with pytest.warns(je.ResultWarning, match="--absent carried"):
        je.fit(scalar("a", a=2), data, free=[], **RATE)
    assert values(je.fit(scalar("a", a=2), je.Table(data, absent="carried"), **RATE)) == approx({"a": 100})


def test_each_month_counts_its_own_days_from_the_first_on():
    data = pd.DataFrame({"month": ["2023-01", "2023-02", "2023-03", "2023-04"], "cases": [3100, 2800, 3100, 3000]})
    assert any("--last-day" in note for note in je.fit(scalar("a", a=2), data, free=[], **RATE).notes)
    found = je.fit(scalar("a", a=100), je.Table(data, last_day=True), free=[], **RATE)
    assert found.to_xarray()["predicted"].values == approx(data.cases)


def test_weeks_end_on_their_last_day_also_in_a_line_list():
    weeks = je.Table(pd.DataFrame({"week": ["2024-W01", "2024-W02"], "cases": 1}), last_day=True)
    listed = pd.DataFrame({"onset": ["2024-01-02", "2024-01-14"], "id": ["a", "b"]})
    assert weeks.series("cases").times == approx([6, 13])
    counted = je.Table(listed, count="week", last_day=True)
    assert counted.series("count").times == approx([6, 13])
    assert all("2024-01-07 to 2024-01-14, in days since 2024-01-01" in str(table) for table in (weeks, counted))
    with pytest.raises(je.InputError, match="--last-day needs dates"):
        je.Table(pd.DataFrame({"t": [1, 2], "cases": 1}), last_day=True)
