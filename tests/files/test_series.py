"""The series in a table: groups of a long table, and times that have no row."""

from datetime import datetime

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxepi as je
from jaxepi.files.table import gap_warning
from tests.support import model

NAN = np.nan


def test_a_group_of_a_long_table_keeps_the_tables_start(table):
    long = table("date,age,n / 2020-03-01,young,1 / 2020-03-02,young,2 / 2020-03-02,old,3 / 2020-03-03,Old,4")
    old = long.series("n", {"age": "old"})
    assert (long.start, long.labels("age")) == (datetime(2020, 3, 1), ["young", "old"])
    assert (list(old.times), list(old.values)) == ([1, 2], [3, 4])
    assert table("t,n / 1,5 / 2,6").start is None


@pytest.mark.parametrize(
    ("content", "times"),
    [
        ("day,n / 1,5 / 2,6 / 4,7", [1, 2, 3, 4]),
        ("t,n / 0.25,5 / 0.5,6 / 1,7", [0.25, 0.5, 0.75, 1]),
        ("date,n / 2021-01-04,5 / 2021-01-11,6 / 2021-01-25,7", [0, 7, 14, 21]),
        ("date,n / 2021-01-01,5 / 2021-02-01,6 / 2021-04-01,7", [0, 31, 59, 90]),
        ("date,n / 2021-01-31,5 / 2021-02-28,6 / 2021-04-30,7", [0, 28, 59, 89]),
    ],
)
def test_absent_rows_are_warned_of_until_the_user_says_what_they_mean(table, content, times):
    assert "1 of its 4 regular times" in gap_warning(table(content), "n")
    for absent, values in {"missing": [5, 6, NAN, 7], "zero": [5, 6, 0, 7], "carried": [5, 6, 7]}.items():
        told = table(content, absent=absent)
        assert gap_warning(told, "n") is None
        assert_array_equal(told.series("n").values, values)
        assert list(told.series("n").times) == (times if len(values) == 4 else [*times[:2], times[3]])


@pytest.mark.parametrize(
    "content",
    [
        "date,n / 2021-01-01,5 / 2021-02-01,6 / 2021-03-01,7 / 2021-04-01,7",
        "t,n / 0,5 / 0.7,6 / 2.3,7",
        "day,n / 1,5 / 4,6 / 9,7 / 12,1",
    ],
)
def test_whole_and_irregular_series_have_no_gaps(table, content):
    assert gap_warning(table(content), "n") is None


@pytest.mark.parametrize(("absent", "rate"), [("missing", 10), ("carried", 100 / 12), ("zero", 100 / 12)])
def test_the_meaning_of_absent_days_decides_the_rate(table, absent, rate):
    """The estimate of a Poisson rate is the cases over the time in which they were counted."""
    days = table(" / ".join(["day,n", *(f"{day},10" for day in (1, 2, 3, 4, 5, 8, 9, 10, 11, 12))]), absent=absent)
    steady = model('compartments.C = 0\nparameters.k = 1\nflows.f = { to = "C", rate = "k" }')
    fit = je.fit(steady, days, observe={"n": "new(f)"}, likelihood="poisson", starts=1)
    assert fit.model.parameters["k"] == pytest.approx(rate, rel=1e-4)


def test_a_model_file_has_the_flags_as_keys(saved, tmp_path):
    saved("week,doses / 52,7 / 1,7")
    text = 'compartments.V = 0\nflows.f = { to = "V", rate = "doses" }\n'
    text += '[tables.doses]\nfile = "data.csv"\ncolumn = "doses"'
    (path := tmp_path / "m.toml").write_text(text)
    with pytest.raises(je.InputError, match=r"--year.*each flag is a key"):
        je.load(path)
    path.write_text(text + '\nyear = 2020\ndates = "iso-weeks"')
    assert "covers t = 0 to 14" in je.simulate(path, times=[20]).warnings[0]
