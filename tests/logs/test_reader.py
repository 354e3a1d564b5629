"""Options, reports and refusals of `read_log`."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from openpyxl import Workbook

from mrest_plugin import InputError, MrestWarning, read_log


def read(text, **options):
    return read_log(io.StringIO(text), **options)


def stamps(*cells, **options):
    return [
        str(t) for t in read("time;y\n" + "".join(f"{c};1\n" for c in cells), **options)["time"]
    ]


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["03/04/2020"], {"dayfirst": True}, ["2020-04-03 00:00:00"]),
        (["03/04/2020"], {"dayfirst": False}, ["2020-03-04 00:00:00"]),
        (["03.04.2020 7:05"], {}, ["2020-04-03 07:05:00"]),
        (["3/3/2020 12:30 AM"], {}, ["2020-03-03 00:30:00"]),
        (["3/13/2020 12:30\u202fPM"], {}, ["2020-03-13 12:30:00"]),
        (["29.02.2020 24:00"], {}, ["2020-03-01 00:00:00"]),
        (["2020-01-01 10:00:00,25"], {}, ["2020-01-01 10:00:00.250000"]),
        (["30.11.2020 23:59:00", "01.12.2020"], {}, ["2020-11-30 23:59:00", "2020-12-01 00:00:00"]),
        (["2020-06-01T10:00:00-03:30"], {}, ["2020-06-01 13:30:00+00:00"]),
        (["2020-06-01 10:00 CEST"], {}, ["2020-06-01 08:00:00+00:00"]),
        (["2020-06-01T10:00Z"], {"timezone": "Asia/Tokyo"}, ["2020-06-01 19:00:00+09:00"]),
        (["2020-06-01 10:00"], {"timezone": "Europe/Berlin"}, ["2020-06-01 10:00:00+02:00"]),
        (["202006011030"], {"time_format": "%Y%m%d%H%M"}, ["2020-06-01 10:30:00"]),
        (["44165.4277777778"], {"time_format": "excel"}, ["2020-11-30 10:16:00"]),
        (["0:00:30", "25:00:00"], {}, ["30.0", "90000.0"]),
    ],
)
def test_times(cells, options, expected):
    assert stamps(*cells, **options) == expected


AUTUMN = [f"2020-10-25 {clock}" for clock in ("01:50", "02:10", "02:50", "02:20", "03:00")]


def test_a_local_time_that_occurs_twice():
    with pytest.raises(InputError, match=r"line 5.*timezone="):
        stamps(*AUTUMN)
    with pytest.raises(InputError, match=r"line 3.*ambiguous="):
        stamps(*AUTUMN, timezone="Europe/Berlin")
    for choice, summer in (("infer", 3), ("earlier", 4), ("later", 1)):
        times = stamps(*AUTUMN, timezone="Europe/Berlin", ambiguous=choice)
        assert [time[-6:] for time in times] == ["+02:00"] * summer + ["+01:00"] * (5 - summer)
    assert len(stamps(*AUTUMN, timezone="UTC")) == 5


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time,y\n03/04/2020,1\n03/04/2020,2", {}, "'03/04/2020' on line 2.*dayfirst="),
        ("time,y\n13/04/2020,1\n04/13/2020,2", {}, "day first.*line 2.*month first.*line 3"),
        ("time,y\n20-11-30,1", {}, "time_format="),
        ("time,y\n2020-03-29 02:30,1", {"timezone": "Europe/Berlin"}, "does not exist"),
        ("time,y\n2020-03-01 02:30,1\n2020-03-01 03:30Z,1", {}, "line 2 has no time zone"),
        ("time,y\n23:59:00,1\n00:01:00,2", {}, "midnight on line 3"),
        ("date,time,y\n2020-01-01,0,1\n2020-01-01,5,2", {}, "choose with time="),
        ("date,time,y\n44259,08:00,1", {}, "time_format='excel'"),
        ("t\ty\n0\t950\n1\t1,200", {}, "'1,200' on line 3.*decimal="),
        ("t,y\n0,1,5\n1,2,5", {}, "more fields than the 2 names"),
        ("t,y,y\n0,1,2", {}, r"positions \[1, 2\]"),
        ("a,b\n3,1\n2,5", {}, "no time column"),
        ("0,1\n1,2\n2,3", {}, "header=False"),
        ("t y\n0 1", {}, "delimiter="),
        ('t,y\n0,"1\n1,2', {}, "quote"),
        ("t,y\n", {}, "no readings"),
        ("\n", {}, "empty"),
        ("t,y\n0,\0\0 1", {}, "NUL"),
        ("t,y\nsoon,1", {}, "no readable time.*soon"),
        ("t,y,arrival\n0,1,2020-01-01", {}, "numbers and the arrivals"),
        ("t,y\n0,1", {"time": "when"}, r"time='when'.*\['t', 'y'\]"),
        ("t,y\n0,1", {"channels": ["z"]}, "unknown channel 'z'.*'y'"),
        ("t,y\n0,1", {"channels": 3}, "channels must be"),
        ("t,y\n0,1", {"value": "y"}, "both channel= and value="),
        ("t,y\n0,1", {"timezone": "Mars/Base"}, "timezone must"),
        ("t,y\n0,1", {"decimal": ";"}, "decimal must"),
        ("t,y\n0,1", {"header": 9}, "header must"),
        ("t,y\n0,1", {"max_bytes": 5}, "max_bytes="),
    ],
)
def test_refusals_name_the_cause(text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1.234,5", "1.200", "0,5"], {}, [1234.5, 1200, 0.5]),
        (["1,234.5", "1,200", "0.5"], {}, [1234.5, 1200, 0.5]),
        (["1,200", "950"], {"decimal": "."}, [1200, 950]),
        (["1,200", "950"], {}, [1.2, 950]),
        (["1 234,5", "\u22122,5E-01"], {}, [1234.5, -0.25]),
        (["0.5", "0.25", "1,5"], {}, [0.5, 0.25, 1.5]),
        (["1"] * 400 + ["1,5", "1,234"], {}, [1] * 400 + [1.5, 1.234]),
    ],
)
def test_numbers(cells, options, expected):
    text = "t;y\n" + "".join(f"{t};{cell}\n" for t, cell in enumerate(cells))
    assert list(read(text, **options)["value"]) == expected


def test_what_is_left_out_is_reported_with_its_line():
    text = (
        "Run 7\nt,y,who,on\n0,1,Ann,True\n1,10%,Bob,False\n2,inf,7,True\n3,1_0,Cy,True\n"
        "4,~9,Di,True\n5,2,,\n6,3,,\n7,4,,\nMean,2.5,,\n"
    )
    with pytest.warns(MrestWarning, match=r"'y': left out unreadable cells \('10%' on line 4") as w:
        log = read(text)
    assert len(w) == 1
    assert log[["time", "value"]].to_numpy().tolist() == [[0, 1], [5, 2], [6, 3], [7, 4]]
    lines = {note["column"]: note["lines"] for note in log.attrs["report"]}
    everywhere = [3, 4, 5, 6, 7]
    assert lines == {None: [1], "y": [4, 5, 6, 7], "who": everywhere, "on": everywhere, "t": [11]}


def test_an_impossible_date_is_reported():
    with pytest.warns(MrestWarning, match="'31.11.2020' on line 3"):
        assert stamps("30.11.2020", "31.11.2020") == ["2020-11-30 00:00:00"]


@pytest.mark.parametrize("position", [2, 500])
def test_a_slipped_row_is_reported_not_misread(position):
    rows = [f"{t},1.5,2.5" for t in range(600)]
    rows[position] = f"{position},1,5,2.5"
    with pytest.warns(MrestWarning, match=f"line {position + 2}"):
        log = read("\n".join(["t,a,b", *rows]))
    assert set(log["value"]) == {1.5, 2.5}
    assert len(log) == 2 * 599


def test_names_skip_a_field_that_is_always_empty():
    log = read("Task\nDate;CO2;Pressure\n30.11.2020 10:17:12;  0.062;;1.020\n")
    assert dict(zip(log["channel"], log["value"], strict=True)) == {"CO2": 0.062, "Pressure": 1.02}


def test_choosing_renaming_and_arrivals():
    text = "ID,Reported,Drawn,cX,cS\nA,13/04/2020 09:00,03/04/2020 08:00,1.5,2\nB,,04/04/2020,2,3\n"
    log = read(text, time="drawn", arrival="REPORTED", channels={"cx": "biomass"})
    assert list(log["channel"]) == ["biomass"] * 2
    assert list(log["time"]) == [pd.Timestamp("2020-04-03 08:00"), pd.Timestamp("2020-04-04")]
    assert list(log["arrival"]) == [pd.Timestamp("2020-04-13 09:00"), pd.NaT]


def test_a_reading_with_an_unreadable_arrival_does_not_become_punctual():
    with pytest.warns(MrestWarning, match="unreadable arrival.*'later' on line 3"):
        log = read("t,y,arrival\n0,1,4\n1,2,later\n2,3,NA\n")
    np.testing.assert_equal(log[["value", "arrival"]].to_numpy(), [[1, 4], [3, np.nan]])


def test_a_historian_export_with_quality_and_units():
    text = "Tag,Timestamp,Value,Unit,Quality\n007,0,1.5,K,Good\nNA,0,2,g/L,Good\n007,1,0,K,Bad\n"
    with pytest.warns(MrestWarning, match="marked as bad"):
        log = read(text)
    assert list(log["channel"]) == ["007", "NA"]
    assert log.attrs["units"] == {"007": "K", "NA": "g/L"}


def test_no_header_row():
    log = read("4\t0\tGLC\t< 0.5\n4\t1\tLAC\t2\n", header=False, time=1, channel=2, value=3)
    assert log.iloc[:, :4].to_numpy().tolist() == [[0, "GLC", 0.5, True], [1, "LAC", 2, False]]


def test_several_sources_merge_and_an_overlap_counts_once():
    first, second = "t,y\n0,1\n2,5\n2,5\n", "t;z;y\n1;7;\n2;;5\n3;;6\n"
    log = read_log([io.StringIO(first), io.StringIO(second)], channels=["y", "z"])
    assert list(log["value"]) == [1, 7, 5, 5, 6]
    with pytest.raises(InputError, match="do not compare"):
        read_log([io.StringIO(first), io.StringIO("t,y\n2020-01-01,1")])


def test_sheets(tmp_path):
    book = Workbook()
    book.active.append(["A cover page"])
    for title, value in (("one", 1.234), ("two", 2)):
        sheet = book.create_sheet(title)
        sheet.append(["t", "y"])
        sheet.append([0, value])
    book.save(path := tmp_path / "book.xlsx")
    with pytest.warns(MrestWarning, match="sheet 'one'"):
        assert read_log(path)["value"][0] == 1.234
    assert read_log(path, sheet="two")["value"][0] == 2
    with pytest.raises(InputError, match="unknown sheet"):
        read_log(path, sheet="three")
    sheet.append([1, "=B2+1"])
    book.save(path)
    with pytest.warns(MrestWarning, match="formulas with no saved result"):
        read_log(path, sheet="two")
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(InputError, match=r"not a readable \.xlsx"):
        read_log(path)


def test_size_limits(tmp_path):
    with open(sparse := tmp_path / "huge.csv", "wb") as file:
        file.truncate(513 * 2**20)
    with pytest.raises(InputError, match="size limit of 536,870,912 bytes"):
        read_log(sparse)
    with zipfile.ZipFile(packed := tmp_path / "book.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", " " * 2**21)
    with pytest.raises(InputError, match="unpacked workbook"):
        read_log(packed, max_bytes=2**20)
    with pytest.raises(InputError, match="rows by 2,002"):
        read("t,y\n0,1" + "," * 2000 + "\n" * 2000, max_bytes=2**20)


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_path_reads_like_a_stream(tmp_path, newline):
    lines = [
        "Title",
        "",
        "time,y",
        "s,K",
        "2020-03-29T00:30+01:00,1",
        "",
        "2020-03-29T03:30+02:00,2",
    ]
    (path := tmp_path / "log.gz").write_bytes(newline.join(lines).encode())
    log = read_log(path)
    pd.testing.assert_frame_equal(log, read(newline.join(lines)))
    assert [str(t) for t in log["time"]] == [
        "2020-03-28 23:30:00+00:00",
        "2020-03-29 01:30:00+00:00",
    ]


@pytest.mark.parametrize("header", ["T,t", "y,Sample time", "Flow time,TIME", "y,elapsed_s"])
def test_the_time_column_need_not_come_first(header):
    assert list(read(f"{header}\n300,0\n301,1\n")["time"]) == [0, 1]


def test_a_word_is_not_a_date():
    with pytest.warns(MrestWarning, match="'today' on line 32"):
        assert len(stamps(*["2020-01-01 10:00:00"] * 30, "today")) == 30


def test_only_one_of_several_sources_needs_the_arrival_column():
    historian = pd.DataFrame({"time": [0.0, 1.0], "T": [300.0, 301.0]})
    lab = pd.DataFrame({"time": [0.5], "Reported": [4.0], "c": [0.9]})
    log = read_log([historian, lab], arrival="reported")
    assert list(log["channel"]) == ["T", "c", "T"]
    assert list(log["arrival"].fillna(-1)) == [-1, 4, -1]
    with pytest.raises(InputError, match="arrival='known' is not a column"):
        read_log([historian, lab], arrival="known")


def test_the_start_is_the_first_row_even_with_no_reading():
    log = read("ts;c\n09.12.2020 09:39;NA\n09.12.2020 09:48;1,6\n")
    assert log.attrs["start"] == "2020-12-09T09:39:00"
    assert read("time,c\n2,1\n1,1\n0.5,NA\n").attrs["start"] == 0.5


def test_a_time_that_is_split_into_days_and_hours_is_refused():
    with pytest.raises(InputError, match="split between 'Day' and 'Hour'"):
        read("Day,Hour,c\n0,0,1\n0,12,2\n1,0,3\n")
    assert list(read("Day,Hour,c\n0,0,1\n0,12,2\n1,24,3\n")["time"].unique()) == [0, 12, 24]


def test_a_dict_is_not_taken_for_a_list_of_paths():
    with pytest.raises(InputError, match="source must be"):
        read_log({"time": [0], "c": [1]})
