"""Zones, centuries, words and seasons that a plausible reading would get wrong."""

from datetime import datetime

import openpyxl
import pandas as pd
import pytest
from pytest import approx

import jaxepi as je


def column(header, times):
    """A table whose cases count the rows, so that any reordering shows."""
    return " / ".join([f"{header},cases", *(f"{time},{row}" for row, time in enumerate(times.split(";")))])


@pytest.mark.parametrize(("count", "values"), [("day", [2, 1, 2]), ("week", [3, 2])])
def test_each_case_counts_on_its_own_local_date(table, count, values):
    stamps = ["27T10:00+01:00", "27T15:00+01:00", "28T12:00+02:00", "29T00:30+02:00", "29T09:00+02:00"]
    stamps = [f"2021-03-{stamp}" for stamp in stamps]
    frame = pd.DataFrame({"onset": pd.to_datetime(stamps, utc=True).tz_convert("Europe/Berlin")})
    for read in (table(" / ".join(["onset", *stamps]), count=count), je.Table(frame, count=count)):
        assert list(read.series("count").values) == values


def test_one_moment_in_two_zones_is_two_dates():
    onsets = list(map(datetime.fromisoformat, ["2021-03-01T23:30+00:00", "2021-03-02T08:30+09:00"]))
    assert list(je.Table(pd.DataFrame({"onset": onsets}), count="day").series("count").values) == [1, 1]


@pytest.mark.parametrize("first", ["2021-10-30", "2021-03-27"])
@pytest.mark.parametrize("zone", ["Europe/London", "Europe/Berlin", "America/New_York", "Atlantic/Azores"])
@pytest.mark.parametrize("step", [1, 7])
def test_local_midnights_written_in_utc(first, zone, step):
    moments = pd.date_range(f"{first} 12:00", periods=4, freq=f"{step}D").normalize()
    moments = moments.tz_localize(zone, ambiguous=[True] * 4, nonexistent="shift_forward").tz_convert("UTC")
    for index in (moments, moments.tz_localize(None)):
        assert list(je.Table(pd.DataFrame({"n": range(4)}, index)).series("n").times) == [0, step, 2 * step, 3 * step]


def test_hours_around_one_midnight_stay_hours(table):
    assert table(column("date", "2021-03-01 23:00;2021-03-02 00:00")).series("cases").times == approx([0, 1 / 24])


@pytest.mark.parametrize(
    ("header", "times", "flags", "start", "days"),
    [
        ("date", "12/30/68;12/31/68;1/1/69;1/2/69", {}, "1968-12-30", [0, 1, 2, 3]),
        ("date", "31 Dec 68;1 Jan 69", {}, "1968-12-31", [0, 1]),
        ("date", "12/31/99;1/1/00", {}, "1999-12-31", [0, 1]),
        ("date", "12/31/1918;1/1/19", {}, "1918-12-31", [0, 1]),
        ("date", "13/1/70;13/1/25", {}, "1970-01-13", [0, 55 * 365 + 14]),
        ("month", "Nov-68;Dec-68;Jan-69;Feb-69", {}, "1968-11-01", [0, 30, 61, 92]),
        ("month", "Nov-18;Dec-18;Jan-19", {"year": 1918}, "1918-11-01", [0, 30, 61]),
        ("date", "21/01/57;22/01/57", {"start": "1957-01-20"}, "1957-01-20", [1, 2]),
        ("date", "21/01/57;22/01/57", {"year": 1957}, "1957-01-21", [0, 1]),
        ("date", "21/01/57;22/01/57", {"year": 1957, "start": "20/01/57"}, "1957-01-20", [1, 2]),
        ("date", "28/02/00;01/03/00", {"year": 1900}, "1900-02-28", [0, 1]),
        ("Perioden", "2020KW02;2020KW03;2020KW04;2021KW01", {}, "2020-04-01", [0, 91, 183, 275]),
        ("kwartaal", "2020KW01;2020KW02", {}, "2020-01-01", [0, 91]),
        ("Perioden", "2020KW04;2020KW05", {}, "2020-01-20", [0, 7]),
        ("Perioden", "2020KW04;2021KW01", {"dates": "iso-weeks"}, "2020-01-20", [0, 350]),
        ("week", "2020-W01;2020-W02", {"dates": "months"}, "2020-01-01", [0, 31]),
        ("year,month", "2020,1;2020,2", {"dates": "quarters"}, "2020-01-01", [0, 91]),
        ("year,week", "2020,W1;2020,W2", {"dates": "quarters"}, "2020-01-01", [0, 91]),
        ("period", "2020-S1;2020-S2;2021-S1;2021-S2", {}, "2020-01-01", [0, 182, 366, 547]),
        ("semestre", "2020-S1;2020-S2", {}, "2020-01-01", [0, 182]),
        ("period", "2020-H2;2021-H1", {}, "2020-07-01", [0, 184]),
        ("period", "2020-S2;2020-S3", {}, "2020-01-06", [0, 7]),
        ("y\u0131l,hafta", "2019,10;2020,11", {}, "2019-03-04", [0, 371]),
        ("fiscal_year,month", "2020,5;2021,6", {"time": "fiscal_year,month"}, "2020-05-01", [0, 396]),
        ("date", "30 listopada 2020;1 grudnia 2020", {}, "2020-11-30", [0, 1]),
        ("date", "30 Kas\u0131m 2020;1 ARALIK 2020", {}, "2020-11-30", [0, 1]),
        ("date", "14 Mayis 2020;15 May\u0131s 2020", {}, "2020-05-14", [0, 1]),
        ("date", "31 ianuarie 2020;1 februarie 2020", {}, "2020-01-31", [0, 1]),
        ("date", "31. maaliskuuta 2020;1. huhtikuuta 2020", {}, "2020-03-31", [0, 1]),
        ("date", "30. června 2020;1. července 2020", {}, "2020-06-30", [0, 1]),
        ("date", "červen 2020;červenec 2020", {}, "2020-06-01", [0, 30]),
    ],
)
def test_centuries_words_and_flags(table, header, times, flags, start, days):
    read = table(column(header, times), **flags)
    series = read.series("cases")
    assert (read.start, list(series.times)) == (datetime.fromisoformat(start), days)
    assert list(series.values) == list(range(len(days)))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("years", [range(1925, 2021), range(1921, 2021), range(1920, 2020, 10)])
def test_a_series_of_nearly_a_century(table, years, order):
    read = table(column("date", ";".join(f"15/01/{year % 100:02}" for year in years[::order])))
    assert read.start == datetime(years[0], 1, 15)
    assert list(read.series("cases").values) == list(range(len(years)))[::order]


@pytest.mark.parametrize(
    ("header", "times", "flags", "message"),
    [
        ("date", "21/01/57;22/01/57", {"year": 1958}, "no date in --year 1958"),
        ("date", "21/01/1957;22/01/1957", {"year": 1957}, "its own years"),
        ("date", "13/1/00;13/1/50;13/1/25;13/1/75", {}, "Write them with four"),
        ("Perioden", "2020KW01;2020KW02;2020KW03;2020KW04", {}, "--dates quarters"),
        ("jaar,KW", "2020,3;2020,4;2021,1;2021,2", {}, "--dates quarters or --dates iso-weeks"),
        ("year,week", "2021,11;2021,12;2022,1", {}, "--dates months or --dates iso-weeks"),
        ("date", "2020-03;2020-04;2021-01;2021-02", {}, "--dates quarters"),
        ("date", "1. listopada 2020;2. listopada 2020", {}, "'1. listopada 2020' where its date should be"),
        ("period", "2020-S1;2020-S2", {}, "--dates half-years"),
        ("season,week", "2018/19,40;2018/19,41;2019/20,42", {}, "'season' goes from 2018/19 to 2019/20 on line 4"),
        ("season,week", "2018/19,40;,41;2019/20,42", {"year": 2018}, "'season' goes from"),
        ("s,week", "2018-2019,52;2019-2020,1;2019-2020,2", {}, "calendar year"),
        ("winter,week", "18/19,40;19/20,41", {}, "--where 'winter=18/19'"),
        ("fiscal_year,month", "2020,4;2020,5;2021,6", {}, "--time 'fiscal_year,month'"),
        ("period,month", "FY20,4;FY21,5", {}, "'period' goes from"),
        ("év,week", "2019,10;2020,11;2021,12", {}, "'év' goes from"),
    ],
)
def test_doubts_name_their_cause(table, header, times, flags, message):
    with pytest.raises(je.InputError, match=message):
        table(column(header, times), **flags).series("cases")


@pytest.mark.parametrize(
    ("header", "times", "flags", "where", "numbers"),
    [
        ("season,week", "2018/19,40;2019/20,41", {"time": "week"}, {}, [40, 41]),
        ("season,week", "2018/19,40;2018/19,41;2019/20,42", {}, {"season": "2018/19"}, [40, 41]),
        ("fiscal_year,month", "2020,11;2020,12;2021,1", {}, {}, [11, 12, 13]),
        ("tests,week", "1950,1;2010,2;2044,3", {}, {}, [1, 2, 3]),
        ("deaths,week", "10,1;11,2;12,3", {}, {}, [1, 2, 3]),
        ("season,week", "2018/19,60;2019/20,61", {}, {}, [60, 61]),
    ],
)
def test_columns_that_say_nothing_against_the_numbers(table, header, times, flags, where, numbers):
    assert list(table(column(header, times), **flags).series("cases", where).times) == numbers


def test_a_workbook_whose_dates_were_half_converted(tmp_path, table):
    def workbook(*converted):
        book = openpyxl.Workbook()
        for row in [("date", "cases"), *zip([*converted, "13/03/2021", "14/03/2021"], range(4), strict=True)]:
            book.active.append(row)
        book.save(tmp_path / "half.xlsx")
        return tmp_path / "half.xlsx"

    for flags in ({}, {"dates": "dmy"}):
        with pytest.raises(je.InputError, match="day and month swapped"):
            je.Table(workbook(datetime(2021, 11, 3), datetime(2021, 12, 3)), **flags)
    with pytest.raises(je.InputError, match="day and month swapped"):
        table(column("date", "2021-11-03 00:00:00;2021-12-03 00:00:00;13/03/2021"))
    assert list(je.Table(workbook(datetime(2021, 3, 11), datetime(2021, 3, 12))).series("cases").times) == [0, 1, 2, 3]
