"""Wide tables, grids, formulas, and the spellings of age bands."""

import zipfile
from datetime import datetime

import openpyxl
import pytest

import jaxepi as je


@pytest.mark.parametrize(
    ("content", "time", "start", "days"),
    [
        ("year,Nov,Dec,Total / 2019,1,2,3 / 2020,3,4,7", "year,month", "2019-11-01", [0, 30, 366, 396]),
        ("Jahr,Q1,Q2 / 2019,1,2 / 2020,3,4", "Jahr,quarter", "2019-01-01", [0, 90, 365, 456]),
        ("week,2019,2020,2021 / 52,1,2,4 / 53,,3,", "year,week", "2019-12-23", [0, 364, 371, 735]),
        ("month,X2019,X2020 / Jan,1,3 / Feb,2,4", "year,month", "2019-01-01", [0, 31, 365, 396]),
    ],
)
def test_a_grid_names_the_flag_that_joins_it(table, content, time, start, days):
    with pytest.raises(je.InputError, match=f"--time {time} and observe value"):
        table(content).series("value")
    read = table(content, time=time)
    series = read.series("value")
    assert (read.start, list(series.times), list(series.values)) == (datetime.fromisoformat(start), days, [1, 2, 3, 4])


def test_an_empty_cell_of_a_grid_is_a_missing_value(table):
    values = table("year,Jan,Feb,Mar / 2019,1,NA,3", time="year,month").series("value").values
    assert list(values) == pytest.approx([1, float("nan"), 3], nan_ok=True)


def test_a_column_of_a_grid_is_still_a_series(table):
    assert list(table("year,Jan,Feb,Mar / 2019,1,2,3 / 2020,4,5,6").series("Feb").times) == [2019, 2020]
    assert list(table("day,X2019,X2020,X2021 / 1,1,2,3 / 2,4,5,6").series("X2020").values) == [2, 5]


def test_a_year_that_repeats_suggests_the_column_that_completes_it(table):
    content = "Meldejahr,MW,cases / 2021,17,1 / 2021,18,2"
    with pytest.raises(je.InputError, match=r"same time.*--time Meldejahr,MW"):
        table(content).series("cases")
    assert list(table(content, time="Meldejahr,MW").series("cases").times) == [0, 7]


@pytest.mark.parametrize(
    "content",
    [
        '"","region","X2020.01.22","X2020.01.23","X2020.01.24" / "1","Italy",0,2,3 / "2","Spain",1,1,5',
        "region,X1.22.20,X1.23.20,X1.24.20 / Italy,0,2,3 / Spain,1,1,5",
        "State,Country,Lat,Long,1/22/20,1/23/20,1/24/20 / ,Italy,41.9,12.5,0,2,3 / ,Spain,40.1,-3.7,1,1,5",
    ],
)
def test_wide_tables_from_r_and_with_few_dates(table, content):
    read = table(content)
    series = read.series("Italy")
    assert (read.start, list(series.times), list(series.values)) == (datetime(2020, 1, 22), [0, 1, 2], [0, 2, 3])


def test_the_dots_of_r_do_not_put_the_day_first(table):
    with pytest.raises(je.InputError, match="--dates mdy"):
        table("region,X3.1.20,X3.2.20 / Italy,0,2")


def workbook(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return path


def test_formulas_without_values_are_refused_where_they_are_used(tmp_path):
    path = workbook(tmp_path / "f.xlsx", [["day", "cases", "twice"], [1, 5, 10], [2, 6, "=2*B3"]])
    assert list(je.Table(path).series("cases").values) == [5, 6]
    with pytest.raises(je.InputError, match="line 3 has a formula whose value was not saved"):
        je.Table(path).series("twice")
    with pytest.raises(je.InputError, match="line 3 has a formula"):
        je.Table(workbook(path, [["date", "n"], [datetime(2020, 3, 1), 5], ["=A2+1", "=B2"], ["=A3+1", "=B3"]]))
    with pytest.raises(je.InputError, match="line 2 has a formula"):
        je.read_groups(workbook(path, [[1, 2], ["=B1", 4]]))


def test_formulas_with_values_are_read(tmp_path):
    path = workbook(tmp_path / "f.xlsx", [["day", "cases"], [1, "=2+3"], [2, '=""'], [3, 7]])
    with zipfile.ZipFile(path) as bare, zipfile.ZipFile(tmp_path / "saved.xlsx", "w") as saved:
        for name in bare.namelist():
            content = bare.read(name).replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
            saved.writestr(name, content.replace(b"<v></v>", b"<v>5</v>", 1).replace(b'r="B3"', b'r="B3" t="str"'))
    values = je.Table(tmp_path / "saved.xlsx").series("cases").values
    assert list(values) == pytest.approx([5, float("nan"), 7], nan_ok=True)


BANDS = ["0-4", "5-14", "15+"]


@pytest.mark.parametrize(
    "names",
    [
        "X.0.5.;X.5.15.;X15.",
        "00_04;05_14;15_plus",
        "<5;5-14;>=15",
        "X.5;X5.14;X..15",
        "0 to 4;5 to 14;15 and over",
        "Under 5 years;5\u201314 years;over 14",
        "[0,5);[5,15);[15,Inf)",
        "age_0_4;age_5_14;age_15_99",
        "0-5;5-15;15-100",
    ],
)
def test_spellings_of_age_bands(saved, names):
    path = saved(";".join(names.split(";")[::-1]) + " / 9;8;7 / 6;5;4 / 3;2;1")
    assert je.read_groups(path, BANDS).contacts.tolist() == [[1, 2, 3], [4, 5, 6], [7, 8, 9]]


@pytest.mark.parametrize(
    ("found", "wanted"),
    [
        ("0-9;10-19", ["0-4", "10-64"]),
        ("0-9;10-19", ["0-9", "10-64"]),
        ("0-9;10-19", ["0-9", "10+"]),
        ("[0,5);10+", ["0-9", "10+"]),
        ("0-4 months;5+", ["<5", ">=5"]),
    ],
)
def test_bands_with_other_ends_are_refused(saved, found, wanted):
    with pytest.raises(je.InputError, match="names the groups"):
        je.read_groups(saved(f"{found} / 1;2 / 3;4"), wanted)


@pytest.mark.parametrize(
    ("content", "matrix"),
    [
        ("participant,contact,value / a,a,1 / a,b,2 / b,a,3 / b,b,4", [[1, 2], [3, 4]]),
        ("contact.age.group,age.group,n / b,b,4 / b,a,2 / a,b,3 / a,a,1", [[1, 2], [3, 4]]),
        ('"","part","cnt","m" / "1",a,a,1 / "2",b,a,3 / "3",a,b,2 / "4",b,b,4', [[1, 2], [3, 4]]),
        ("from,to,value / a,a,1 / a,b,2 / b,a,2 / b,b,4", [[1, 2], [2, 4]]),
    ],
)
def test_a_long_table_of_contacts(saved, content, matrix):
    assert je.read_groups(saved(content), ["a", "b"]).contacts.tolist() == matrix


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("from,to,value / a,a,1 / a,b,2 / b,a,3 / b,b,4", "'from' and 'to' do not say whose contacts"),
        ("from,to,value / 0,0,1 / 0,5,2 / 5,0,3 / 5,5,4", "whose contacts"),
        ("participant,contact,value / a,a,1 / a,b,2 / b,b,4", "the pair b, a has no row"),
        ("participant,contact,value / a,a,1 / a,b,2 / b,a,3 / b,b,4 / a,a,5", "several rows"),
    ],
)
def test_a_long_table_that_is_no_one_matrix(saved, content, message):
    with pytest.raises(je.InputError, match=message):
        je.read_groups(saved(content))


def test_a_matrix_with_two_like_columns_is_not_a_long_table(saved):
    matrix = [[1, 1, 0], [1, 2, 5], [2, 1, 7]]
    assert je.read_groups(saved("a,b,c / 1,1,0 / 1,2,5 / 2,1,7")).contacts.tolist() == matrix
