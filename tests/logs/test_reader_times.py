"""Which column is the time, and how its cells are meant."""

import io

import pandas as pd
import pytest

from mrest_plugin import InputError, read_log
from tests.logs.reading import check, outcome


def times(cells, name="time", **options):
    text = f"{name};y\n" + "".join(f"{cell};1\n" for cell in cells)
    series, message = outcome(text, **options)
    return [time for time, _ in series["y"]], message


@pytest.mark.parametrize("layout", ["%y/%m/%d", "%y-%m-%d", "%y.%m.%d", "%d/%m/%Y", "%m/%d/%Y"])
@pytest.mark.parametrize("step", [1, -1])
def test_a_log_that_runs_through_midnight_shows_its_layout(layout, step):
    true = pd.date_range("2019-03-04 20:00", periods=9, freq="h")
    found, message = times(true.strftime(f"{layout} %H:%M")[::step])
    assert found == list(true.strftime("%Y-%m-%d %H:%M"))
    assert "by the order of the rows" in message


def test_daily_rows_show_their_layout_where_a_month_ends():
    true = pd.date_range("2018-02-20", "2018-06-20")
    assert times(true.strftime("%y/%m/%d"))[0] == list(true.strftime("%Y-%m-%d %H:%M"))
    found, _ = times(["04/02/2022", "11/02/2022", "04/03/2022", "11/03/2022"])
    assert found[1] == "2022-02-11 00:00"


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/06/2022", "02/06/2022", "03/06/2022", "04/06/2022"], "day or the month first"),
        (["22/06/14", "22/06/15", "22/06/16"], "begin or end with its year"),
    ],
)
def test_dates_that_are_in_order_either_way_are_refused(cells, message):
    with pytest.raises(InputError, match=message):
        times(cells)


def test_a_short_year_with_no_evidence_is_announced():
    found, message = times(["22/06/14 08:00", "22/06/14 09:00"])
    assert found[0] == "2014-06-22 08:00"
    assert "to end with its year" in message


@pytest.mark.parametrize(
    ("name", "cells", "expected"),
    [
        ("Date (MM/DD/YYYY)", ["02/03/2022"], ["2022-02-03 00:00"]),
        ("Date [dd/mm/yy]", ["02/03/22"], ["2022-03-02 00:00"]),
        ("Date (yy-mm-dd)", ["22-03-04"], ["2022-03-04 00:00"]),
        ("Date (dd/mm/yyyy)", ["02/23/2022"], ["2022-02-23 00:00"]),
        ("Elapsed [min:sec]", ["01:15", "75:00"], [75, 4500]),
        ("Elapsed [hh:mm]", ["01:15"], [4500]),
        ("time", ["01:15.5"], [75.5]),
        ("time", ["-0:30:00", "1.00:00:10", "2 days 00:00:00"], [-1800, 86410, 172800]),
        ("time", ["1 h 30 min"], [5400]),
        ("time", ["1 h", "90 min"], [1, 1.5]),
        ("time", ["3. März 2022 08:00", "4 août 2022"], ["2022-03-03 08:00", "2022-08-04 00:00"]),
        ("time", ["2022年3月4日 8:00"], ["2022-03-04 08:00"]),
        ("time", ["08:05:00 14/03/2022"], ["2022-03-14 08:05"]),
        ("time", ["2022-03-14 08:05 (UTC+1)"], ["2022-03-14 07:05+00:00"]),
        ("time", ["14.3.2022 8.05.00"], ["2022-03-14 08:05"]),
        ("time", ["Fri Mar  4 08:00:00 2022"], ["2022-03-04 08:00"]),
        ("date", ["20220331", "20220401"], ["2022-03-31 00:00", "2022-04-01 00:00"]),
    ],
)
def test_formats_and_units(name, cells, expected):
    assert times(cells, name) == (expected, "")


def test_a_zone_in_the_header_counts_once_a_zone_is_asked_for():
    cells, name = ["2022-03-04 08:00"], "Time (GMT-05:00)"
    assert times(cells, name)[0] == ["2022-03-04 08:00"]
    assert times(cells, name, timezone="UTC")[0] == ["2022-03-04 13:00+00:00"]
    with pytest.raises(InputError, match=r"UTC-5.*UTC\+0.*timezone="):
        outcome([f"{name},a\n{cells[0]},1\n", f"Time (UTC),b\n{cells[0]},1\n"])


def test_clocks_in_different_units():
    sources = ["t [s],a\n1800,1\n", "Age,b\nhours,g/L\n2,5\n"]
    with pytest.raises(InputError, match=r"is in s.*is in h.*time_unit="):
        outcome(sources)
    check(sources, {"a": [(30, 1)], "b": [(120, 5)]}, time_unit="min")
    log = read_log(io.StringIO("time (min),y,arrival (h)\n30,1,2\n"))
    assert log["arrival"][0] == 120


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Year,Month,Day,Hour,y\n2022,2,28,23,1\n2022,3,1,0,2\n", ["02-28 23:00", "03-01 00:00"]),
        (
            "Date,Time,y\n2022-03-04,18.30.00,1\n2022-03-04,19.00.00,2\n",
            ["03-04 18:30", "03-04 19:00"],
        ),
        ("Date,Time,y\n2022-03-04,08:00,1\n,09:00,2\n", ["03-04 08:00", "03-04 09:00"]),
        ("Approved,Collected,y\n2022-03-09 10:00,2022-03-04,1\n", ["03-04 00:00"]),
        ("Sample date,Report time,y\n2022-03-04,10:00,1\n", ["03-04 00:00"]),
        ("Day,Logged,y\n2022-03-04,2022-03-04 10:00,1\n", ["03-04 10:00"]),
        ("Stamp,y,y_peak\n2022-03-04 00:00,1,2022-03-03 15:10\n", ["03-04 00:00"]),
        (
            "From,At,y\n2022-03-01 07:00,2022-03-04 08:00,1\n2022-03-01 07:00,2022-03-04 09:00,2\n",
            ["03-04 08:00", "03-04 09:00"],
        ),
    ],
)
def test_the_time_of_the_sample_is_found(text, expected):
    assert [time[5:] for time, _ in outcome(text)[0]["y"]] == expected


def test_milliseconds_in_a_column_of_their_own():
    log = read_log(io.StringIO("Date,Time,ms,y\n2022-03-04,08:00:01,250,1\n"))
    assert list(log["time"]) == [pd.Timestamp("2022-03-04 08:00:01.25")]


@pytest.mark.parametrize(
    ("header", "warning"),
    [
        ("Time,a,Time,b", ""),
        ("Time1,a,Time2,b", ""),
        ("a time,a,b time,b", ""),
        ("Probe time,a,Lab time,b", "taken as the time of the columns on its right"),
        ("a,,b,\nmin,K,min,K", ""),
    ],
)
def test_a_tag_keeps_its_own_time(header, warning):
    expected = {"a": [(0, 5), (1, 6), (2, 7)], "b": [(0.5, 8), (4, 9)]}
    check(f"{header}\n0,5,0.5,8\n1,6,4,9\n2,7,,\n", expected, warning)


@pytest.mark.parametrize("header", ["a,Time,b,Time", "a,a time,b,b time"])
def test_a_time_may_follow_its_values(header):
    check(f"{header}\n5,0,8,0.5\n6,1,9,4\n", {"a": [(0, 5), (1, 6)], "b": [(0.5, 8), (4, 9)]})


@pytest.mark.parametrize("second", ["Time (h)", "Time since feed", "Flow time"])
def test_a_second_clock_for_the_same_rows_is_a_channel(second):
    series, message = outcome(f"Time (min),a,{second},b\n0,5,0,8\n60,6,1,9\n120,7,2,9\n")
    assert series["b"] == [(0, 8), (60, 9), (120, 9)]
    assert second in series and not message


def test_a_constant_is_not_the_time_and_a_period_gives_one():
    for text in ("u,Ts\n1,2\n3,\n5,\n", "Ts,u\n2,1\n2,3\n2,5\n"):
        with pytest.raises(InputError, match=r"'Ts' holds a constant.*period="):
            outcome(text)
        check(text, {"u": [(0, 1), (2, 3), (4, 5)]}, period=2, channels="u")
    check("u\n1\n\n5\n", {"u": [(0, 1), (120, 5)]}, "counted empty rows", period="1 min")
    check("tag,value\na,1\nb,2\na,3\n", {"a": [(0, 1), (0.5, 3)], "b": [(0, 2)]}, period=0.5)


@pytest.mark.parametrize("footer", ["2022", "2022-03", "2023"])
def test_a_footer_is_no_date(footer):
    stamps = pd.date_range("2022-03-01", periods=30, freq="min").astype(str)
    found, message = times([*stamps, footer])
    assert len(found) == 30
    assert f"'{footer}' on line 32" in message


def test_clocks_that_have_lost_a_part():
    assert "AM and PM" in times([f"2022-03-04 {hour}:30" for hour in (11, 12, 1, 2)])[1]
    with pytest.raises(InputError, match="pass the hour on line 4"):
        times(["59:58.5", "59:59.5", "00:00.5"])
    for text in ("Day,Time,y\n0,09:00,1\n1,09:30,2\n", "DOY,Hour,y\n1,23,1\n2,0,2\n"):
        with pytest.raises(InputError, match="split between"):
            outcome(text)
    with pytest.raises(InputError, match="has no time of day, and 'Time' holds"):
        outcome("Date,Time,y\n2022-03-04,8 o'clock,1\n")


@pytest.mark.parametrize(
    "options", [{"period": 0}, {"period": "10"}, {"period": 1, "time": "t"}, {"time_unit": "y"}]
)
def test_bad_options(options):
    with pytest.raises(InputError, match=next(iter(options))):
        outcome("t,y\n0,1\n", **options)
