"""Statuses, limits, units in cells, and damage."""

import io

import pandas as pd
import pytest

from mrest_plugin import InputError, read_log
from tests.logs.reading import check, outcome

ENDS = [(0, 1), (2, 3)]


@pytest.mark.parametrize("top", ["t,tag,value,{}", "t,skip,y,{}"])
@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("Quality", "192", "8"),
        ("OPCQuality", "216", "68"),
        ("Quality", "0xC0", "0x18"),
        ("StatusCode", "0", "2147483648"),
        ("Status", "Good, non-specific", "BadNotConnected"),
        ("Status", "OK", "Uncertain"),
        ("Status", "Approved", "Not approved"),
        ("Valid", "True", "False"),
        ("Questionable", "False", "True"),
        ("Q", "Good", "Bad"),
    ],
)
def test_bad_readings_are_left_out(top, name, good, bad):
    text = top.format(name) + f'\n0,y,1,"{good}"\n1,y,0,"{bad}"\n2,y,3,"{good}"\n'
    check(text, {"y": ENDS}, f"marked as bad ('{bad}' on line 3)", channels="y")


def test_an_unknown_status_is_not_good():
    text = "t,tag,value,status\n0,y,1,Good\n1,y,2,Manual\n2,y,3,Good\n"
    check(text, {"y": ENDS}, "unknown status")
    check(text, {"y": [(0, 1), (1, 2), (2, 3)]}, good="manual")
    codes = "t,tag,value,quality\n0,y,1,3\n1,y,2,0\n2,y,3,3\n"
    assert "did not understand the status codes ['3', '0']" in outcome(codes)[1]
    check(codes, {"y": ENDS}, "unknown status", good=3)


@pytest.mark.parametrize("header", ["t,a,Quality,b,Quality", "t,a,a.Status,b,b.Status"])
def test_each_tag_has_its_own_status(header):
    text = f"{header}\n0,1,192,0,0\n1,0,24,5,192\n2,3,192,0,0\n"
    check(text, {"a": ENDS, "b": [(1, 5)]}, "marked as bad")


def test_several_statuses_for_one_value():
    text = "t,y,unit,Good,Questionable\n0,1,m,1,0\n1,9,m,0,0\n1.5,9,m,1,1\n2,3,m,1,0\n"
    check(text, {"y": ENDS}, "marked as bad", channels="y")


def test_a_list_of_phases_is_no_quality():
    text = "t,y,Status\n0,1,Running\n1,2,Running\n2,3,Complete\n"
    check(text, {"y": [(0, 1), (1, 2), (2, 3)]}, channels="y")


def test_a_channel_may_be_called_quality_or_status():
    text = "t,y,Quality,Pump status\n0,1,0.9,1\n2,3,0.8,0\n"
    check(text, {"y": ENDS, "Quality": [(0, 0.9), (2, 0.8)], "Pump status": [(0, 1), (2, 0)]})


@pytest.mark.parametrize(
    "text",
    [
        "t,y\n0,<1\n1,2\n2,>= 3\n",
        "t,,y\n0,<,1\n1,=,2\n2,>,3\n",
        "t,y,y qualifier\n0,1,ND\n1,2,\n2,3,>\n",
        "t,test,result,sign\n0,y,1,<\n1,y,2,\n2,y,3,>\n",
    ],
)
def test_limits(text):
    check(text, {"y": [(0, "<1.0"), (1, 2), (2, ">3.0")]})


def test_the_column_above_is_there_only_when_needed_and_survives_a_round_trip():
    plain, limited = "t,a\n0,<1\n", "t,b\n1,> 9\n"
    assert "above" not in read_log(io.StringIO(plain))
    log = read_log([io.StringIO(plain), io.StringIO(limited)])
    assert log["above"].tolist() == [False, True]
    pd.testing.assert_frame_equal(read_log(log), log)


def test_units_in_cells():
    log = read_log(io.StringIO("t;a;b\n0;1,5 mS/cm;20%\n1;<0,5 mS/cm;21 %\n"))
    assert list(log["value"]) == [1.5, 20, 0.5, 21]
    assert log.attrs["units"] == {"a": "mS/cm", "b": "%"}
    mixed = "t,y [V],z\n0,1 V,1 V\n1,900 mV,900 mV\n2,3 V,3 V\n"
    check(mixed, {"y [V]": ENDS}, "'900 mV' on line 3")
    check(mixed, {"y [V]": ENDS}, "'z': left out a column of numbers in several units")
    check("t,tag,value\n0,a,1 V\n0,b,5 K\n2,a,3 V\n", {"a": ENDS, "b": [(0, 5)]})
    check("t,y,well\n0,1,1A\n2,3,2A\n", {"y": ENDS}, "column of text")


def test_signs_that_stand_apart():
    check("t,y\n0,+ 1.5\n1,- 2.5\n2,3.5-\n", {"y": [(0, 1.5), (1, -2.5), (2, -3.5)]})


def test_a_long_table_with_no_rows():
    with pytest.raises(InputError, match="no readings"):
        outcome("t,tag,value,quality\n")


def test_true_and_false():
    text = "t,y,valve\n0,1,On\n2,3,off\n"
    check(text, {"y": ENDS}, "read as 1 and 0 if channels= names it")
    check(text, {"valve": [(0, 1), (2, 0)]}, channels="valve")
    check("t,tag,value\n0,v,true\n1,v,FALSE\n", {"v": [(0, 1), (1, 0)]})


def test_a_sensor_that_is_down_for_most_of_the_time():
    text = "t,y\n0,1\n" + "".join(f"0.{i},Comm Fail\n" for i in range(1, 9))
    check(text, {"y": [(0, 1)]}, "unreadable cells")


def test_a_long_column_of_few_spellings():
    cells = ["<1 V", "", "2 V", "open", "2 V", "2 V", "> 3 V"] * 200
    series, message = outcome("t,y\n" + "".join(f"{t},{c}\n" for t, c in enumerate(cells)))
    assert series["y"][-5:] == [(1393, "<1.0"), (1395, 2), (1397, 2), (1398, 2), (1399, ">3.0")]
    assert "'open' on line 5 and 199 more" in message


def test_numbered_tags_keep_their_zeros():
    check("t,tag,value\n0,007,1\n0,010,2\n", {"007": [(0, 1)], "010": [(0, 2)]})


def test_missing_value_codes():
    text = "t,y\n0,1\n1,-9999.0\n1.5,LOST\n2,3\n"
    assert "kept -9999, which looks like a code" in outcome(text + "3,2\n" * 4)[1]
    check(text, {"y": ENDS}, missing=[-9999, "lost", 0])
    check(text.replace(",", ";").replace(".", ","), {"y": ENDS}, missing=["-9999", "LOST"])


def test_thousands_that_look_like_fractions():
    text = "t;n\n0;880\n1;990\n2;1.110\n"
    with pytest.raises(InputError, match=r"990 beside 1.110.*decimal="):
        outcome(text)
    check(text, {"n": [(0, 880), (1, 990), (2, 1110)]}, decimal=",")
    check(text, {"n": [(0, 880), (1, 990), (2, 1.11)]}, decimal=".")
    check(text.replace("1.110", "1.11"), {"n": [(0, 880), (1, 990), (2, 1.11)]})


@pytest.mark.parametrize("quote", ["", '"'])
def test_a_last_line_that_is_cut_anywhere(quote):
    rows = [["t", "a", "b"], *([str(t), "12.25", "34.75"] for t in range(30))]
    text = "\n".join(",".join(f"{quote}{cell}{quote}" for cell in row) for row in rows)
    for end in range(text.rindex("\n"), len(text) + 1):
        series, message = outcome(text[:end])
        assert {value for _, value in series["a"]} == {12.25}
        assert series["b"][-1][1] == 34.75 or "cut short" in message


def test_quotes():
    stray = 't,note,y\n0,"so far,1\n1,a 3" pipe,2\n2,"x,3\n'
    check(stray, {"y": [(0, 1), (1, 2), (2, 3)]}, "left open (line 2 and 1 more)", channels="y")
    lines = 't,note,y\n0,"fed\nfive, then\n7",1\n1,,oops\n2,,3\n'
    check(lines, {"y": ENDS}, "'oops' on line 5", channels="y")


@pytest.mark.parametrize("text", ["t,y\n0,1\n1,2\n", "t,tag,value\n0,y,1\n1,y,2\n"])
def test_the_result_can_be_edited_and_the_source_stays(text):
    frame = pd.read_csv(io.StringIO(text), dtype={"t": float, "y": float, "value": float})
    before = frame.copy()
    for log in (read_log(frame), read_log(io.StringIO(text))):
        row = [0.5, "z", 0.5, True, 7.0]
        for column, cell in zip(log, row, strict=True):
            log.loc[log.index == 0, column] = cell
        assert log.iloc[0].tolist() == row
    pd.testing.assert_frame_equal(frame, before)
