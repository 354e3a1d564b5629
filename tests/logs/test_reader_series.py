"""Series never merge unnoticed, and the header is the row of names."""

import io

import numpy as np
import pandas as pd
import pytest

from mrest_plugin import InputError, read_log
from tests.logs.reading import check, outcome

VESSELS = "Vessel,t,X\nleft,0,1\nleft,2,3\nright,0,5\nright,2,7\n"
LEFT, RIGHT = [(0, 1), (2, 3)], [(0, 5), (2, 7)]


def test_several_vessels_are_refused_chosen_or_split():
    for options in ({}, {"channels": ["X"]}):
        with pytest.raises(InputError, match=r"times repeat for each value of 'Vessel'.*split="):
            outcome(VESSELS, **options)
    check(VESSELS, {"left X": LEFT, "right X": RIGHT}, split="vessel")
    check(VESSELS, {"X": RIGHT}, where={"Vessel": "Right"})
    check(VESSELS, {"X": sorted(LEFT + RIGHT)}, split=False, channels="X")
    with pytest.raises(InputError, match=r"'middle'.*'left', 'right'"):
        outcome(VESSELS, where={"Vessel": "middle"})
    with pytest.raises(InputError, match="split='Site' is not a column"):
        outcome([VESSELS, VESSELS], split=["Vessel", "Site"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,Punkt,Zahl\n0,a,1\n0,b,5\n2,a,3\n2,b,7\n", "channel='Punkt' and value='Zahl'"),
        ("t,Batch no,X\n0,1,1\n2,1,3\n0,2,5\n2,2,7\n", "each value of 'Batch no'"),
        ("t,tag,value,line\n0,a,1,N\n0,a,5,S\n2,a,3,N\n2,a,7,S\n", "each value of 'line'"),
        ("t,Reactor,X\n0,A,1\n1,B,5\n2,A,3\n3,B,7\n", "take turns"),
        ("t,Id,Value\n0,a,1\n1,b,50\n2,a,2\n3,b,51\n", "channel='Id' and value='Value'"),
    ],
)
def test_a_dropped_column_that_tells_series_apart(text, message):
    with pytest.raises(InputError, match=message):
        outcome(text)


def test_a_series_that_joins_a_long_log_late():
    t = np.r_[np.arange(90_000), np.arange(70_000, 90_000)]
    frame = pd.DataFrame({"t": t, "rig": ["a"] * 90_000 + ["b"] * 20_000, "X": 1.5})
    with pytest.warns(match="times repeat for each value of 'rig'"):
        read_log(frame, channels="X")


@pytest.mark.parametrize(
    "text",
    [
        "t,Sample,X\n0,s1,1\n0,s2,5\n2,s3,3\n2,s4,7\n",
        "t,Replicate,X\n0,a,1\n0,b,5\n2,a,3\n2,b,7\n",
    ],
)
def test_replicates_stay_one_series(text):
    check(text, {"X": [(0, 1), (0, 5), (2, 3), (2, 7)]}, channels="X")


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("t,id,value\n0,1,20\n1,2,7.5\n2,1,20.5\n3,2,7\n", "'id' take turns"),
        ("t,Point,value\n0,a,20\n1,a,21\n2,b,7\n3,b,8\n", "'Point' may name the channels"),
        ("t,y\n" + "".join(f"2022-03-04 08:0{k // 6},1\n" for k in range(30)), "dropped seconds"),
    ],
)
def test_weaker_signs_are_reported(text, warning):
    assert warning in outcome(text)[1]


def test_a_remark_is_no_header():
    assert outcome("t,a\n0,1\nTime changed,by hand\n2,3\n")[0] == {"a": LEFT}


def test_a_time_that_starts_again_is_reported():
    check("t,X\n0,1\n2,3\n0,5\n2,7\n", {"X": sorted(LEFT + RIGHT)}, "time starts again")
    check("t,X\n0,1\n3,3\n1,5\n2,7\n", {"X": [(0, 1), (1, 5), (2, 7), (3, 3)]})


def test_stacked_tables():
    check("t,a\n0,1\n2,3\n\nNext\nt,c,b\ns,K,K\n0,,5\n2,,7\n", {"a": LEFT, "b": RIGHT})
    exchanged = "t,a,b\n0,1,5\nt,b,a\n2,7,3\n"
    check(exchanged, {"a": LEFT, "b": RIGHT})
    shared = "t,a,n\n0,1,1\n2,3,3\nt,b,n\n0,5,5\n2,7,7\n"
    expected = {"a": LEFT, "b": RIGHT, "n (line 1)": LEFT, "n (line 4)": RIGHT}
    check(shared, expected, "several tables have ['n']")
    settings = "No,Low,High\n1,0,10\n2,0,20\n\nt,a\n0,1\n2,3\n"
    assert outcome(settings)[0] == {"a": LEFT}


def test_a_repeated_header():
    check("t,a\n0,1\nPage 2\nt,a\n2,3\n", {"a": LEFT}, "repeated header")
    twice = "Run 1\nt,a\n0,1\n2,3\n\nRun 2\nt,a\n0,5\n2,7\n"
    for text in (twice, twice.replace("0,5", "0,1")):
        with pytest.raises(InputError, match=r"second header on line 7.*table="):
            outcome(text)
    check(twice, {"a": LEFT}, table=0)
    check(twice, {"a": RIGHT}, table=1)
    with pytest.raises(InputError, match=r"lines \[2, 7\], got 2"):
        outcome(twice, table=2)


def test_a_row_of_words_that_may_be_a_header_is_reported():
    check("t,a\n0,1\nWhen,b\n2,3\n", {"a": LEFT}, "may be the header of another table")


@pytest.mark.parametrize(
    "header",
    ["t,pH,pH\n,PV,SP", "t,pH,\n,PV,SP\nh,-,-"],
)
def test_a_header_of_several_rows(header):
    text = f"{header}\n0,1,5\n2,3,7\n"
    check(text, {"pH PV": LEFT, "pH SP": RIGHT})
    with pytest.raises(InputError, match=r"unknown channel 'pH'.*'pH PV'"):
        outcome(text, channels=["pH"])


def test_names_above_a_row_that_does_not_tell_the_columns_apart():
    check(",a,b\nt,PV,PV\n0,1,5\n2,3,7\n", {"a PV": LEFT, "b PV": RIGHT})
    check("t,F,F\n,kg/h,L/h\n0,1,5\n2,3,7\n", {"F (kg/h)": LEFT, "F (L/h)": RIGHT})
    check(",a,b\nt,,\n0,1,5\n2,3,7\n", {"a": LEFT, "b": RIGHT})


def test_namesakes_merge_only_by_position():
    text = "t,y,y\n0,1,5\n2,3,7\n"
    with pytest.raises(InputError, match=r"positions \[1, 2\]"):
        outcome(text, channels=["y"])
    check(text, {"y": sorted(LEFT + RIGHT)}, channels={1: "y", 2: "y"})


@pytest.mark.parametrize(
    ("top", "units"),
    [
        (",a,b\n,Nm3/h,psig", {"a": "Nm3/h", "b": "psig"}),
        ("At,a,b\nminutes,NTU,furlongs", {"a": "NTU", "b": "furlongs"}),
        ("At,a,b\n19d,8n,8n", {}),
        ("At,a,b\ndatetime,float,float", {}),
        ("At,a,b\nTS,kPa,1\n,Avg,Avg", {"a": "kPa", "b": "1"}),
        ("Axis,Time\nRate,10\nChannels,2\n\nAt,a,b", {}),
        ("Axis,Time,Time\nFrom,0,0\nStep,1,1\nEnd,,\nAt,a,b", {}),
        ("# a remark, with commas, and more\n" * 700 + "At,a,b", {}),
    ],
)
def test_the_header_is_the_row_of_names(top, units):
    log = read_log(io.StringIO(f"{top}\n2022-03-04 08:00,1,5\n2022-03-04 09:00,3,7\n"))
    assert list(log["channel"]) == ["a", "b"] * 2
    assert log.attrs["units"] == units


def test_a_doubt_between_two_rows_of_words_is_reported():
    text = "At,a\nWann,Zoll\n2022-03-04 08:00,1\n"
    assert "not the one above it" in outcome(text)[1]
    check(text, {"a": [("2022-03-04 08:00", 1)]}, header=1)


def test_the_header_may_be_on_any_line():
    check(("x" * 200 + "\n") * 6000 + "t;a\n0;1\n2;3\n", {"a": LEFT}, header=6001)
