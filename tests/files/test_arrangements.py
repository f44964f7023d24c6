"""Tables as R and spreadsheets write them, and line lists."""

import re
import zipfile
from datetime import date, datetime

import openpyxl
import pandas as pd
import pytest
from pytest import approx

import jaxepi as je


@pytest.mark.parametrize(
    "content",
    [
        '"day" "cases" / "1" 3 10 / "2" 4 21 / "3" 6 39',
        '# weekly cases, from the agency / "day" "cases" / "1" 3 10 / "2" 4 21 / "3" 6 39',
        '# two words / # the 12" rule, 2020 / "day" "cases" / "1" 3 10 / "2" 4 21 / "3" 6 39',
        '# a, b, c, d / "day","cases" / "1",3,10 / "2",4,21 / "3",6,39',
        "# cases / day\tcases / 1\t3\t10 / 2\t4\t21 / 3\t6\t39",
        "day cases / 11 3 10 / 12 4 21 / 14 6 39",
        "day,cases / a,3,10 / b,4,21 / c,6,39",
        'Cases by day in the north / "cases" "day" / "a" 10 3 / "b" 21 4 / "c" 39 6',
        '"","day","cases" / "1",3,10 / "2",4,21 / "3",6,39',
        "# day cases / 3 10 / 4 21 / 6 39",
        "# written by hand, 2020 / day cases / 3 10 / 4 21 / 6 39",
        ",day,cases / ,3,10 / ,4,21 / ,6,39 / ,Total,70",
        "day,cases / 3,10 / 4,21 / 6,39 / Updated March 5, 2020",
        "day,cases / Day 3,10 / Day 4,21 / Day 6,39 / Total,70",
        "day,cases,note / 3,10 / 4,21 / 6,39,late",
        "day,cases / ,(n) / 3,10 / 4,21 / 6,39",
    ],
)
def test_row_names_comments_and_margins(table, content):
    series = table(content).series("cases")
    assert (list(series.times), list(series.values)) == ([3, 4, 6], [10, 21, 39])


@pytest.mark.parametrize(
    "content",
    [
        '"cases" / "2020-03-01" 10 / "2020-03-02" 21',
        "day,cases / 1,0,10 / 2,1,21",
        "date,cases / 1,2020-03-01,10 / 2,2020-03-02,21",
    ],
)
def test_row_names_that_are_dates_or_have_no_quotes(table, content):
    series = table(content).series("cases")
    assert (list(series.times), list(series.values)) == ([0, 1], [10, 21])


@pytest.mark.parametrize(
    "content",
    [
        "day,cases / 1,5,3 / 2,6,1 / 3,7,2",
        "date,cases / 2020-03-01,5,3 / 2020-03-02,6,1",
        '"date","cases" / "2020-03-01",5,3 / "2020-03-02",6,1',
        "onset,cases / 2020-03-01,5,3 / 2020-03-02,6,1",
        "day cases / 1 9 3 / 2 6 1 / 3 7 2",
    ],
)
def test_decimal_commas_and_a_forgotten_name_are_not_taken_for_row_names(table, content):
    with pytest.raises(je.InputError, match="line 2 has 3 cells, and the header has 2"):
        table(content)


def test_a_sheet_that_stores_a_wrong_dimension(tmp_path):
    book = openpyxl.Workbook()
    for row in [[], [None, "date", "cases"], [None, date(2020, 3, 1), 10], [None, date(2020, 3, 3), 21]]:
        book.active.append(row)
    book.save(tmp_path / "sound.xlsx")
    with zipfile.ZipFile(tmp_path / "sound.xlsx") as sound, zipfile.ZipFile(tmp_path / "a1.xlsx", "w") as wrong:
        for name in sound.namelist():
            wrong.writestr(name, re.sub(rb'<dimension ref="[^"]*"', b'<dimension ref="A1"', sound.read(name)))
    assert openpyxl.load_workbook(tmp_path / "a1.xlsx", read_only=True).active.calculate_dimension() == "A1:A1"
    series = je.Table(tmp_path / "a1.xlsx").series("cases")
    assert (list(series.times), list(series.values)) == ([0, 2], [10, 21])


LINE_LISTS = [
    "id,onset,sex / 1,2020-03-01,f / 2,,m / 3,2020-03-04,m / 4,2020-03-01,m / 5,NA,f / 6,2020-03-02,f",
    "id,sex,onset / A,m, / B,f, / C,f,2020-03-01 / D,m,2020-03-04 / E,m,2020-03-01 / F,f,2020-03-02",
    "id,onset,sex / A,NA,m / C,2020-03-01,f / D,2020-03-04,m / E,2020-03-01,m / F,2020-03-02,f / G,,",
    "Cases so far / sex;age;onset / f;3;01.03.2020 / m;40; / m;7;04.03.2020 / m;;01.03.2020 / f;9;02.03.2020 / f;;",
]


@pytest.mark.parametrize("content", LINE_LISTS)
def test_a_line_list_is_refused_with_the_flag_that_counts_it(table, content):
    with pytest.raises(je.InputError, match="--count day or --count week"):
        table(content).series("cases")
    daily = table(content, count="day")
    assert (list(daily.series("count").times), list(daily.series("count").values)) == ([0, 1, 2, 3], [2, 1, 0, 1])
    assert list(daily.series("count", {"sex": "f"}).values) == [1, 1, 0, 0]
    assert "2 rows without a date" in str(daily)


@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("onset / 2020-03-01 / 2020-03-01 / 2020-03-02", "cases"),
        ("onset / 1 March 2020 / 1 March 2020 / 2 March 2020", "cases"),
        ("onset / 2020-03-01 10:00 / 2020-03-01 11:00 / 2020-03-02 09:00", "cases"),
        ("onset,age / 2020-03-01,4 / 2020-03-01,50 / 2020-03-02,7", "age"),
        ("id,onset,report / 1,2020-03-01,2020-03-04 / 2,2020-03-01,2020-03-05 / 3,2020-03-02,2020-03-05", "cases"),
    ],
)
def test_a_line_list_with_every_date_is_told_of_counting_too(table, content, column):
    with pytest.raises(je.InputError, match="--count day"):
        table(content).series(column)
    assert list(table(content, time="onset", count="day").series("count").values) == [2, 1]


@pytest.mark.parametrize(
    ("count", "start", "times", "values"),
    [
        ("week", "2020-02-24", [0, 7, 14], [2, 0, 1]),
        ("mmwr-week", "2020-02-23", [0, 7, 14], [1, 1, 1]),
        ("month", "2020-02-01", [0, 29], [1, 2]),
    ],
)
def test_counting_by_week_and_month(count, start, times, values):
    onsets = pd.to_datetime(["2020-03-01 23:00", None, "2020-02-29 08:00", "2020-03-10 12:00"])
    counted = je.Table(pd.DataFrame({"onset": onsets, "sex": "f"}), count=count)
    series = counted.series("count")
    assert (counted.start, list(series.times), list(series.values)) == (datetime.fromisoformat(start), times, values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("date,count / 2020-03-01,5 / 2020-03-02,6", "not single cases"),
        ("week,age / 2020-W10,5 / 2020-W11,6", "weeks, which cannot be counted by day"),
        ("id,onset / 1,2020-03-01 / 2,2020-03-02 / 3,soon", "line 4 has 'soon'"),
        ("day,age / 1,5 / 2,6", "needs dates"),
    ],
)
def test_what_cannot_be_counted(table, content, message):
    with pytest.raises(je.InputError, match=message):
        table(content, count="day")


def test_the_command_fits_a_line_list(saved, tmp_path, command):
    (tmp_path / "m.toml").write_text('compartments.C = 0\nparameters.k = 1\nflows.f = { to = "C", rate = "k" }')
    flags = "--observe count=new(f) --likelihood poisson --count day --start 2020-02-29 --starts 1 --json"
    run = command(
        "fit", tmp_path / "m.toml", saved(LINE_LISTS[0] + " / 7,2020-03-03,f / 8,2020-03-03,f"), *flags.split()
    )
    # The estimate of a Poisson rate is the mean: six cases in four days.
    assert run.json["estimates"]["k"]["value"] == approx(1.5, rel=1e-4)
