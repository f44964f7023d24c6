"""Results as tidy tables, and in a notebook."""

from xml.etree import ElementTree

import numpy as np
from pytest import approx

import jaxepi as je
from tests.support import ROOT, model

DECAY = """
name = "<b>$decay$</b>"
infected = ["I"]
groups.names = ["<young>", "old"]
compartments = { S = 100, I = [10, 20] }
parameters = { beta = 0.002, gamma = [0.5, 0.25] }
flows.infection = { from = "S", to = "I", rate = "beta * S * I" }
flows.recovery = { from = "I", to = "S", rate = "gamma * I" }
"""


def cells(result):
    """The text of each row of the tables that a notebook shows."""
    page = ElementTree.fromstring(result._repr_html_())
    assert page.find(".//b") is None
    return [[cell.text for cell in row] for row in page.iter("tr")]


def test_a_simulation_has_a_row_for_each_series_time_and_group():
    result = je.simulate(model(DECAY).set(beta=0), times=[1, 2], totals="recovery")
    table = result.to_pandas()
    assert len(table) == 2 * 2 * 2 + 2
    infected = table[table["variable"] == "I"].set_index(["group", "time"])
    assert infected.loc[("<young>", 2), ["mean", "q50"]].tolist() == approx([10 * np.exp(-1)] * 2)
    assert infected.loc[("old", 1), "mean"] == approx(20 * np.exp(-0.25))
    assert table["mean"].iloc[-1] == approx(30 - 10 * np.exp(-1) - 20 * np.exp(-0.5))
    assert cells(result)[0] == ["t", "S", "I", "total recovery"]
    assert "<b>$decay$</b>" in "".join(ElementTree.fromstring(result._repr_html_()).itertext())


def test_an_analysis_has_a_row_for_each_number():
    result = je.analyze(model(DECAY).set(beta=0.01))
    table = result.to_pandas()
    assert table.query("quantity == 'r0'")["value"].item() == approx(0.01 * 120 / 0.25)
    assert table.query("quantity == 'outbreak'")["value"].tolist() == approx([1 - 0.5 / 1.1, 1 - 0.25 / 1.2])
    stable = table.query("quantity == 'state' and verdict == 'stable' and name == 'S'")
    assert dict(zip(stable["group"], stable["value"], strict=True)) == approx({"<young>": 50, "old": 25})
    assert cells(result)[0][0] == "equilibrium"


def test_a_sweep_has_a_row_for_each_set():
    grid = je.sweep("sir", {"beta": [1, 2], "gamma": [0.25, 0.5, 4]})
    rows = je.sweep("sir", table={"beta": [1, 2, 2], "gamma": [0.5, 4, 4]})
    for result, size in ((grid, 6), (rows, 3)):
        table = result.to_pandas()
        assert list(table.columns[:3]) == ["beta", "gamma", "r0"]
        assert table["r0"].tolist() == approx((table["beta"] / table["gamma"]).tolist())
        assert len(table) == len(cells(result)) - 1 == size


def test_exponents_claims_and_estimates_are_tables_too():
    exponents = je.stability(sir := je.load("sir").set(beta=1, gamma=0.25))
    assert exponents.to_pandas().query("of == 'infected'")["value"].tolist() == approx([0.75, 1.5])
    report = je.check(ROOT / "tests/fixtures/format1/claims.toml")
    assert report.to_pandas()["verdict"].tolist() == ["supported"]
    fit = je.fit(sir, ROOT / "examples/boarding_school.csv", observe={"in_bed": "I"}, start="1978-01-21", starts=1)
    assert fit.to_pandas().set_index("name").loc["beta", "value"] == approx(1.669, abs=0.002)
    for result, word in ((exponents, "unstable"), (report, "supported"), (fit, "beta")):
        assert any(word in row for row in cells(result))
