import datetime

import numpy as np
import openpyxl
import pytest
from pytest import approx

import jaxepi as je
from tests.support import shared

DAYS = [datetime.date(2020, 3, day) for day in (11, 12, 13, 15)]
CASES = [980.5, 1200.25, 15300, 7]


def read(tmp_path, content, column="cases", **options):
    (path := tmp_path / "data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return je.Table(path, **options).series(column)


def written(separator=",", date="%Y-%m-%d", number=str, header=("date", "cases")):
    return "\n".join(
        separator.join(row)
        for row in [header, *((day.strftime(date), number(x)) for day, x in zip(DAYS, CASES, strict=True))]
    )


@pytest.mark.parametrize(
    "content",
    [
        written(),
        written("\t").replace("\n", "\r\n").encode("utf-16"),
        written(";", "%d.%m.%Y", lambda x: f"{x:,}".translate(str.maketrans(",.", ".,")), ("Fälle am", "cases")).encode(
            "cp1252"
        ),
        written(",", "%m/%d/%y", lambda x: f'"{x:,}"').encode("utf-8-sig"),
        written("|", "%d %b %Y", lambda x: f"{x:,}".replace(",", "\u202f")),
        written(" ", "%Y%m%d").replace("\n", "\r"),
        "Cases, 2020\nSource: an agency\n\n"
        + written(date="%Y-%m-%dT18:00:00").replace("\n", "\n,\n")
        + "\n\nTotal,17487.75\n* provisional",
        "sep=;\n" + written(";", '"%B %d, %Y"'),
        "region,3/11/20,3/12/20,3/13/20,3/15/20\ncases,980.5,1200.25,15300,7\ndeaths,0,1,2,3",
        "date,series,count\n"
        + "".join(f"{day},cases,{x}\n{day},deaths,1\n" for day, x in zip(DAYS[::-1], CASES[::-1], strict=True)),
    ],
)
def test_spellings_of_one_table(tmp_path, content):
    series = read(tmp_path, content)
    assert (list(series.times), list(series.values)) == ([0, 1, 2, 4], CASES)


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Weekly report"], [], ["date", "cases"], *zip(DAYS, CASES, strict=True)]:
        book.active.append(row)
    book.save(tmp_path / "data.xlsx")
    assert list(je.Table(tmp_path / "data.xlsx", start="2020-03-01").series("cases").times) == [10, 11, 12, 14]


@pytest.mark.parametrize(
    ("content", "message", "remedy", "answer"),
    [
        ("date,cases\n03/04/2020,1\n04/04/2020,2", "--dates", {"dates": "mdy"}, ([0, 31], [1, 2])),
        ("t;cases\n1;1.234\n2;2.345", "--decimal", {"decimal": ","}, ([1, 2], [1234, 2345])),
        ("t,place,cases\n1,a,5\n1,b,6\n2,a,7\n2,b,8", "--where 'place=a'", {"where": {"place": "b"}}, ([1, 2], [6, 8])),
        ("n,cases\n1,5\n2,6", "--time", {"time": "n"}, ([1, 2], [5, 6])),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(tmp_path, content, message, remedy, answer):
    with pytest.raises(je.InputError, match=message):
        read(tmp_path, content)
    series = read(tmp_path, content, **remedy)
    assert (list(series.times), list(series.values)) == answer


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("t,cases\n1,5\n2,<5\n3,6", "'<5' on line 3 is not a number"),
        ("t,cases\n1,5\n2,6,7\n3,6", "line 3 has 3 cells"),
        ("date,cases\n2020-03-01,1\n2020-03-02,1\n2020-02-31,2\n2020-03-04,3", "line 4"),
        ("1,5\n2,6", "no header"),
        ('t,cases\n1,"5\n2,6\n3,7', "never closed"),
    ],
)
def test_a_broken_file_names_the_cause(tmp_path, content, message):
    with pytest.raises(je.InputError, match=message):
        read(tmp_path, content)


def test_marks_for_missing_values(tmp_path):
    assert list(np.isnan(read(tmp_path, "t,cases\n1,NA\n2,\n3,-\n4,0\n5,n/a").values)) == [
        True,
        True,
        True,
        False,
        True,
    ]


def test_rki():
    table = je.Table(shared("data/agency_rki_nowcast_2021.csv"))
    series = table.series(table.columns[1])
    assert (len(series.times), series.values.sum(), series.values.max()) == (360, 2411556, 28019)
    assert "2020-03-02 to 2021-02-24" in str(table)


def test_isciii():
    path = shared("data/agency_isciii_spain_2020.csv")
    regions = {line[:2] for line in path.read_text("latin-1").splitlines() if line[2:3] == ","}
    assert "1,349 rows" in str(je.Table(path))
    assert "2020-02-20 to 2020-04-30" in str(je.Table(path))
    assert (
        len(regions),
        sum(je.Table(path, where={"CCAA": name}).series("Fallecidos").values[-1] for name in regions),
    ) == (19, 24824)


def test_cdc():
    series = je.Table(shared("data/agency_cdc_ilinet_national.csv")).series("ILITOTAL")
    assert (len(series.times), np.nansum(series.values), set(np.diff(series.times))) == (1095, 9468903, {7})


def test_jhu():
    table = je.Table(shared("data/agency_jhu_confirmed_wide_2020.csv"), where={"Country/Region": "Italy"})
    assert (len(table.series("value").times), table.series("Italy").values[-1]) == (76, 132547)
    assert "263 rows with 76 times" in str(table)
    assert "to 2020-04-06" in str(table)


@pytest.mark.parametrize(
    ("name", "column", "rows"),
    [
        ("covid_italy_national", "isolamento_domiciliare", 1781),
        ("ebola_kikwit_1995", "onset", 192),
        ("measles_london_biweekly_1944_1964", "London", 546),
        ("measles_niamey_2003", "tot_cases", 31),
        ("plague_eyam_1666", "I", 8),
    ],
)
def test_the_other_real_files_need_no_flag(name, column, rows):
    assert len(je.Table(shared(f"data/{name}.csv")).series(column).times) == rows


def test_a_rate_reads_a_table(tmp_path):
    (tmp_path / "doses.csv").write_text("day,doses\n0,0\n1,\n2,4\n3,4")
    (tmp_path / "m.toml").write_text(
        'compartments = { V = 0 }\ntables.doses = { file = "doses.csv", column = "doses" }\nflows.shots = { to '
        '= "V", rate = "doses" }'
    )
    result = je.simulate(tmp_path / "m.toml", times=[2, 4])
    assert result.mean["V"] == approx([4, 12], rel=1e-6)
    assert "covers t = 0 to 3" in result.warnings[0]
