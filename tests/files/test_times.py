"""A column of times is read in the one way that fits, or refused with the flag that settles it."""

from datetime import datetime

import pandas as pd
import pytest
from pytest import approx

import jaxepi as je


def column(header, times):
    """A table whose cases count the rows, so that any reordering shows."""
    return " / ".join([f"{header},cases", *(f"{time},{row}" for row, time in enumerate(times.split(";")))])


@pytest.mark.parametrize(
    ("header", "times", "start", "days"),
    [
        ("year,month", "2020,11;2020,12;2021,1", "2020-11-01", [0, 30, 61]),
        ("Monat,Jahr", "März,2021;April,2021;Mai,2021", "2021-03-01", [0, 31, 61]),
        ("año,mes,día", "2020,2,28;2020,3,1;2020,3,2", "2020-02-28", [0, 2, 3]),
        ("day,month,year", "30,Dec,2020;31,Dec,2020;1,Jan,2021", "2020-12-30", [0, 1, 2]),
        ("Year,Month", "2020,Nov;,Dec;2021,Jan", "2020-11-01", [0, 30, 61]),
        ("Year of diagnosis,Week of diagnosis", "2018,52;2019,1", "2018-12-24", [0, 7]),
        ("Diagnosejahr,Diagnosemonat", "2018,12;2019,1", "2018-12-01", [0, 31]),
        ("day", "2020365;2020366;2021001", "2020-12-30", [0, 1, 2]),
        ("date", "Mon 09/03/2020;Fri 13/03/2020", "2020-03-09", [0, 4]),
        ("year,quarter", "2020,Q4;2021,Q1;2021,Q2", "2020-10-01", [0, 92, 182]),
        ("year,week,day", "2020,53,6;2020,53,7;2021,1,1", "2021-01-02", [0, 1, 2]),
        ("year,day", "2020,365;2020,366;2021,1", "2020-12-30", [0, 1, 2]),
        ("year,month,day,hour", "2020,1,31,18;2020,2,1,0;2020,2,1,6", "2020-01-31 18:00", [0, 0.25, 0.5]),
        ("date,time", "2020-03-01,00:00;2020-03-01,12:00;2020-03-02,00:00", "2020-03-01", [0, 0.5, 1]),
        ("year_week", "2021-08;2021-09;2021-10", "2021-02-22", [0, 7, 14]),
        ("year_week", "2021-12;2021-13;2021-15", "2021-03-22", [0, 7, 21]),
        ("Meldewoche", "08/2021;09/2021;10/2021", "2021-02-22", [0, 7, 14]),
        ("viikko", "2021-08;2021-09;2021-10", "2021-02-22", [0, 7, 14]),
        ("period", "2021-12;2021-13;2021-14", "2021-03-22", [0, 7, 14]),
        ("period", "2020-11;2020-12;2021-01", "2020-11-01", [0, 30, 61]),
        ("date", "2021-08;2021-09;2021-10", "2021-08-01", [0, 31, 61]),
        ("month", "3/2020;4/2020;5/2020", "2020-03-01", [0, 31, 61]),
        ("date", "3/2020;4/2020;5/2020", "2020-03-01", [0, 31, 61]),
        ("Monat", "11.2020;12.2020;01.2021", "2020-11-01", [0, 30, 61]),
        ("month", "Nov-20;Dec-20;Jan-21", "2020-11-01", [0, 30, 61]),
        ("TIME", "2020M11;2020M12;2021M01", "2020-11-01", [0, 30, 61]),
        ("week", "201851;201852;201901", "2018-12-17", [0, 7, 14]),
        ("yearweek", "201810;201811;201812", "2018-03-05", [0, 7, 14]),
        ("week", "2018.51;2018.52;2019.01", "2018-12-17", [0, 7, 14]),
        ("week", "1851;1852;1901", "2018-12-17", [0, 7, 14]),
        ("time", "201851;201852;201901", "2018-12-17", [0, 7, 14]),
        ("month", "201811;201812;201901", "2018-11-01", [0, 30, 61]),
        ("periodo", "201811;201812;201901", "2018-11-01", [0, 30, 61]),
        ("date", "210330;210331;210401", "2021-03-30", [0, 1, 2]),
        ("date", "30032021;31032021;01042021", "2021-03-30", [0, 1, 2]),
        ("day", "20200330.0;20200331.0;20200401.0", "2020-03-30", [0, 1, 2]),
        ("MMWR_year,MMWR_week", "2015,1;2015,2", "2015-01-04", [0, 7]),
        ("epiyear,epiweek", "2015,1;2015,2", "2015-01-04", [0, 7]),
        ("MMWR Week", "2015-W01;2015-W02", "2015-01-04", [0, 7]),
        ("SE", "202052;202053;202101", "2020-12-20", [0, 7, 14]),
        ("iso_year,iso_week", "2015,52;2016,1", "2015-12-21", [0, 14]),
        ("Jahr,KW", "2015,52;2016,1", "2015-12-21", [0, 14]),
        ("week", "2015-W52;2016-W01", "2015-12-21", [0, 14]),
        ("year,week", "2014,52;2014,53;2015,1", "2014-12-21", [0, 7, 14]),
        ("year,week", "2015,51;2015,52;2016,1", "2015-12-20", [0, 7, 14]),
        ("year,week", "2020,W52;2020,W53;2021,W01", "2020-12-21", [0, 7, 14]),
        ("periodo", "Settimana 10 2020;Settimana 11 2020", "2020-03-02", [0, 7]),
        ("periodo", "10 settembre 2020;11 settembre 2020", "2020-09-10", [0, 1]),
        ("settimana", "Sett. 10 2020;Sett. 11 2020", "2020-03-02", [0, 7]),
        ("x", "2020年第10周;2020年第11周", "2020-03-02", [0, 7]),
        ("x", "2020年3月5日;2020年3月6日", "2020-03-05", [0, 1]),
        ("x", "2020-Q4;2021-Q1", "2020-10-01", [0, 92]),
        ("fecha", "martes 3 de marzo de 2020;miércoles 4 de marzo de 2020", "2020-03-03", [0, 1]),
        ("week", "Week ending 7 March 2020;Week ending 14 March 2020", "2020-03-07", [0, 7]),
        ("date (dd/mm/yyyy)", "01/02/2020;01/03/2020", "2020-02-01", [0, 29]),
        ("date", "01/10/2020;01/11/2020;01/12/2020;01/01/2021", "2020-10-01", [0, 31, 61, 92]),
        ("published,year,week", "2021-05-01,2021,8;2021-05-01,2021,9", "2021-02-22", [0, 7]),
        ("date,year_week", "2021-02-22,2021-08;2021-02-23,2021-08", "2021-02-22", [0, 1]),
        ("date", "2020-01-01 00:00;2020-01-02 12:00;2020-01-04 00:00", "2020-01-01", [0, 1.5, 3]),
    ],
)
def test_times_with_one_reading(table, header, times, start, days):
    read = table(column(header, times))
    series = read.series("cases")
    assert (read.start, list(series.times)) == (datetime.fromisoformat(start), days)
    assert list(series.values) == list(range(len(days)))


@pytest.mark.parametrize(
    ("header", "times", "days"),
    [
        ("year,month", "2020,11;2020,12;2021,1", [0, 30, 61]),
        ("month,year", "11,2020;12,2020;1,2021", [0, 30, 61]),
        ("a,b", "2020,11;2020,12;2021,1", [0, 30, 61]),
        ("a,b", "2020,12;2020,13;2020,15", [0, 7, 21]),
        ("a,b,c", "2020,3,31;2020,4,1", [0, 1]),
    ],
)
def test_columns_that_the_user_names_are_read_by_the_same_evidence(table, header, times, days):
    assert list(table(column(header, times), time=header).series("cases").times) == days


@pytest.mark.parametrize(
    ("header", "times", "numbers"),
    [
        ("week", "51;52;1;2", [51, 52, 53, 54]),
        ("week", "52;53;1;2", [52, 53, 54, 55]),
        ("KW", "49;51;1;3", [49, 51, 53, 55]),
        ("day", "30;31;1;2", [30, 31, 32, 33]),
        ("day", "27;28;1;2", [27, 28, 29, 30]),
        ("mois", "11;12;1", [11, 12, 13]),
        ("hour", "22;23;0;1", [22, 23, 24, 25]),
        ("season,week", "2019/20,51;2019/20,52;2019/20,1", [51, 52, 53]),
        ("week", "Week 51;Week 52;Week 1", [51, 52, 53]),
        ("week", ";".join(map(str, [*range(40, 53), *range(1, 40)])), list(range(40, 92))),
        ("year", "2018;2019;2020", [2018, 2019, 2020]),
        ("time", "2020.25;2020.50;2020.75;2021.00", [2020.25, 2020.5, 2020.75, 2021]),
        ("week", "1001;1002;1003", [1001, 1002, 1003]),
        ("hours", "200001;200002;200003", [200001, 200002, 200003]),
        ("month,day", "3,5;3,6;3,8", [5, 6, 8]),
        ("year", "98;99;00;01", [98, 99, 100, 101]),
        ("year,months", "1999,12;2000,12;2001,6", [1999, 2000, 2001]),
        ("year,month,day", "2020,3,30;2020,3,31;2020,4,32", [30, 31, 32]),
        ("id,t", "2020-01,1;2020-02,2", [1, 2]),
        ("day,se", "1,2;2,3;3,4", [1, 2, 3]),
    ],
)
def test_numbers_stay_numbers_and_count_on_where_they_start_again(table, header, times, numbers):
    series = table(column(header, times)).series("cases")
    assert (list(series.times), list(series.values)) == (numbers, list(range(len(numbers))))


@pytest.mark.parametrize(
    ("content", "times", "values"),
    [
        ("week,cases / 2,82 / 1,39 / 52,21 / 51,10", [51, 52, 53, 54], [10, 21, 39, 82]),
        ("day,cases / 3,30 / 1,10 / 2,20", [1, 2, 3], [10, 20, 30]),
        ("day,cases / 7,70 / 1,10 / 12,120 / 4,40", [1, 4, 7, 12], [10, 40, 70, 120]),
        ("week,cases / 1,1 / 10,10 / 2,2 / 3,3 / 4,4", [1, 2, 3, 4, 10], [1, 2, 3, 4, 10]),
        ("year,month,cases / 2021,1,3 / 2021,2,4 / 2020,11,1 / 2020,12,2", [0, 30, 61, 92], [1, 2, 3, 4]),
    ],
)
def test_rows_that_are_only_out_of_order_are_sorted(table, content, times, values):
    series = table(content).series("cases")
    assert (list(series.times), list(series.values)) == (times, values)


def test_groups_share_the_weeks_that_start_again(table):
    long = table("age,week,n / a,51,1 / a,52,2 / a,1,3 / a,2,4 / b,52,5 / b,1,6")
    assert list(long.series("n", {"age": "b"}).times) == [52, 53]
    late_group_first = table("age,week,n / a,1,3 / a,2,4 / b,51,5 / b,52,5 / b,1,6")
    with pytest.raises(je.InputError, match="from 52 to 1 on line 6"):
        late_group_first.series("n", {"age": "b"})


@pytest.mark.parametrize(
    ("header", "times", "given", "remedy", "days"),
    [
        ("period", "2021-08;2021-09;2021-10", {}, {"dates": "months"}, [0, 31, 61]),
        ("period", "2021-08;2021-09;2021-10", {}, {"dates": "iso-weeks"}, [0, 7, 14]),
        ("time", "202108;202109;202110", {}, {"dates": "months"}, [0, 31, 61]),
        ("a,b", "2021,8;2021,9;2021,10", {"time": "a,b"}, {"dates": "months"}, [0, 31, 61]),
        ("year,week", "2015,52;2016,1", {}, {"dates": "mmwr-weeks"}, [0, 7]),
        ("year,week", "2015,1;2015,2", {"start": "2015-01-01"}, {"dates": "mmwr-weeks"}, [3, 10]),
        ("periodo", "Sett. 10 2020;Sett. 11 2020", {}, {"dates": "iso-weeks"}, [0, 7]),
        ("date", "01/02/2020;01/03/2020;01/04/2020;01/05/2020", {}, {"dates": "mdy"}, [0, 1, 2, 3]),
        ("date", "200301;200302;200303", {}, {"dates": "ymd"}, [0, 1, 2]),
        ("week", "50;51;2;3", {}, {"year": 2020}, [0, 7, 35, 42]),
        ("week", "20;21;22;1;2", {}, {"year": 2021}, [0, 7, 14, 231, 238]),
        ("week", "52;1", {}, {"year": 2021}, [0, 7]),
        ("t", "51;52;1;2", {}, {"dates": "numbers"}, [1, 2, 51, 52]),
        ("date", "28 Feb;1 Mar", {}, {"year": 2020}, [0, 2]),
        ("date", "Dec 31;Jan 1", {}, {"year": 2020}, [0, 1]),
        ("date", "Mar-20;Mar-21;Mar-22", {}, {"year": 2020}, [0, 1, 2]),
        ("Datum", "30.12.;31.12.;02.01.", {}, {"year": 2020}, [0, 1, 3]),
        ("month", "November;December;January", {}, {"year": 2020}, [0, 30, 61]),
        ("month,day", "3,5;3,19;4,20", {}, {"year": 2020}, [0, 14, 46]),
    ],
)
def test_times_with_several_readings_name_the_flag_that_settles_them(table, header, times, given, remedy, days):
    ((flag, value),) = remedy.items()
    with pytest.raises(je.InputError, match="--year" if flag == "year" else f"--{flag} {value}"):
        table(column(header, times), **given).series("cases")
    assert list(table(column(header, times), **given, **remedy).series("cases").times) == days


@pytest.mark.parametrize(
    ("header", "times", "message"),
    [
        ("year,week", "2019,51;2019,52;2019,1;2020,2", "lines 3 and 4 follow each other but for their years"),
        ("year,week", "2019,51;2019,52;2019,1;2019,2", "but for their years"),
        ("year,week", "2021,51;2022,52;2022,1;2022,2", "but for their years"),
        ("year,month", "2019,2;2019,1;2019,12;2019,11", "but for their years"),
        ("iso_year,iso_week", "2014,52;2014,53", "2014-53 is no week"),
        ("year,week", "2021,52;2021,53", "2021-53"),
        ("year,week", "2021,0;2021,1;2021,2", "2021-0"),
        ("period", "2021-52;2021-53", "2021-53 is no week and no month"),
        ("year,month,week", "2020,1,4;2020,2,1;2020,2,2", "within each month"),
        ("year,week", "2020,50;2020,about 51;2020,52", "line 3 has '2020, about 51'"),
        ("biweek", "2020-25;2020-26;2021-01", "neither weeks nor months"),
        ("month", "2020.8;2020.9;2020.1", "month 1 and month 10 alike"),
        ("day", "1230;1231;101", "from 1231 to 101"),
        ("date", "Mar 10 2020;Mar 11 2020;Marhc 12 2020", "line 4"),
        ("t", "<5;6", "not a number"),
        ("year,week", "19,52;20,1", "four digits"),
        ("week", "201851;201852;201860", "line 4 has '201860'"),
        ("month", "2021-12;2021-13", "2021-13 is no month"),
        ("year,month,day", "2021,2,28;2021,2,29;2021,3,1", "line 3"),
        ("day", "20;25;29;2;6;8", "add columns for the year and the month"),
        ("week", "51;52;1;2;51", "add a column for the year"),
        ("season", "2018-19;2019-20;2020-21", "--time"),
        ("year", "2018-19;2019-20;2020-21", "season"),
        ("period", "2020-S1;2020-S2;2021-S1", "2020-S1"),
        ("date", "43891;43892", "spreadsheet"),
        ("date", "2020-03-01 01:00Z;2020-03-01 02:00", "time zone"),
        ("date", "13/01/2020;01/14/2020", "day first"),
    ],
)
def test_times_with_no_reading_name_the_cause(table, header, times, message):
    with pytest.raises(je.InputError, match=message):
        table(column(header, times)).series("cases")


def test_the_corner_of_a_wide_table_names_its_times(table):
    assert list(table("year_week,2021-08,2021-09,2021-10 / cases,1,2,3").series("cases").times) == [0, 7, 14]


def test_the_reading_is_reported(table):
    assert "(MMWR weeks), 2015-01-04" in str(table(column("MMWR_year,MMWR_week", "2015,1;2015,2")))
    assert "ISO weeks; say --dates mmwr-weeks" in str(table(column("year,week", "2015,1;2015,2")))
    assert "counted on" in str(table(column("week", "51;52;1")))


def test_a_start_may_be_written_as_the_table_writes_its_times(table):
    assert list(table(column("year_week", "2021-08;2021-09"), start="2021-07").series("cases").times) == [7, 14]
    assert list(table(column("date", "2021-08-01;2021-08-02"), start="2021-07").series("cases").times) == [31, 32]


@pytest.mark.parametrize("first", ["2021-03-28 00:00", "2021-10-31 01:00"])
def test_hours_across_a_change_of_the_clocks_count_the_time_that_passed(tmp_path, first):
    frame = pd.DataFrame({"cases": [1, 2, 3, 4]}, pd.date_range(first, periods=4, freq="h", tz="Europe/Berlin"))
    frame.to_csv(tmp_path / "hours.csv")
    for data in (frame, tmp_path / "hours.csv"):
        assert 24 * je.Table(data).series("cases").times == approx([0, 1, 2, 3])


def test_days_across_a_change_of_the_clocks_stay_whole():
    frame = pd.DataFrame({"cases": [1, 2, 3]}, pd.date_range("2021-03-27", periods=3, tz="Europe/Berlin"))
    assert list(je.Table(frame).series("cases").times) == [0, 1, 2]


@pytest.mark.parametrize(
    "arrange",
    [
        lambda frame: frame.set_index("date", drop=False),
        lambda frame: frame.set_index(["place", "date"]),
        lambda frame: frame.set_index(["place", "date"], drop=False),
        lambda frame: frame.set_index("date", drop=False).rename_axis(None),
        lambda frame: frame.set_index("date").to_period("W"),
        lambda frame: frame.set_index("date")["cases"],
        lambda frame: frame.assign(date=frame["date"].dt.strftime("%Y%m%d").astype(int)),
        lambda frame: frame.assign(date=frame["date"].dt.date).set_index("date").rename_axis(None),
        lambda frame: frame.join(frame["date"].dt.isocalendar()).drop(columns=["date", "day"]),
        lambda frame: frame.join(frame["date"].dt.isocalendar()).drop(columns="date"),
    ],
)
def test_a_dataframe_however_it_is_indexed(arrange):
    frame = pd.DataFrame({"date": pd.date_range("2020-12-21", periods=3, freq="7D"), "place": "a", "cases": [1, 2, 3]})
    read = je.Table(arrange(frame))
    assert (read.start, list(read.series("cases").times)) == (datetime(2020, 12, 21), [0, 7, 14])
