"""The same table gives the same DataFrame, however it was saved."""

import io
from datetime import datetime, timedelta

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from mrest_plugin import Below, read_log
from tests.logs.forms import CHOICES, NAMES, ROWS, Form, expected_log


@pytest.mark.parametrize(
    ("option", "choice"), [(option, choice) for option in CHOICES for choice in CHOICES[option][1:]]
)
def test_each_form(tmp_path, option, choice):
    path = tmp_path / "log.dat"
    path.write_bytes(Form(**{option: choice}).save())
    assert_frame_equal(read_log(path), expected_log())


@st.composite
def tables(draw):
    names = draw(st.lists(st.sampled_from([*NAMES, "pH", "Na", "CO2, %"]), min_size=1, unique=True))
    number = st.floats(-1e6, 1e6, allow_subnormal=False) | st.integers(0, 9999).map(float)
    cell = number | st.none() | st.floats(0.01, 10).map(Below)
    steps = draw(st.lists(st.integers(1, 10**6), max_size=6))
    offsets = [sum(steps[:i]) for i in range(len(steps) + 1)]
    if draw(st.booleans()):
        times = [datetime(2023, 12, 13, 9) + timedelta(seconds=s) for s in offsets]
    else:
        times = [s / 8 for s in offsets]
    # The first row settles the decimal mark, and its date the order of day and month.
    rows = [[0.5] * len(names)] + [[draw(cell) for _ in names] for _ in steps]
    return names, list(zip(times, rows, strict=True))


@settings(max_examples=100)
@given(tables(), st.builds(Form, **{key: st.sampled_from(CHOICES[key]) for key in CHOICES}))
def test_any_table_in_any_combination_of_forms(table, form):
    log = read_log(io.BytesIO(form.save(*table)))
    assert_frame_equal(log, expected_log(*table), rtol=1e-12, atol=0)


@pytest.mark.filterwarnings("ignore::mrest_plugin.MrestWarning")
@settings(max_examples=100)
@given(st.data())
def test_a_damaged_file_is_read_or_refused_by_name(data):
    content = bytearray(Form(delimiter=";", title=True, units=True).save())
    for _ in range(data.draw(st.integers(1, 4))):
        at = data.draw(st.integers(0, len(content)))
        content[at : at + data.draw(st.integers(0, 30))] = data.draw(
            st.sampled_from([b"", b'"', b";", b"\n", b",", b"9", b"\xff", b"x", b":"])
        )
    try:
        log = read_log(io.BytesIO(content))
    except ValueError as error:
        assert type(error).__name__ == "InputError"
    else:
        assert log["time"].is_monotonic_increasing
        assert log[["time", "value"]].notna().all(axis=None)


def test_frames_wide_indexed_long_and_tidy():
    cells = [[f"<{c.limit}" if isinstance(c, Below) else c for c in row] for _, row in ROWS]
    indexed = pd.DataFrame(cells, columns=NAMES, index=[time for time, _ in ROWS])
    wide = indexed.reset_index(names="when")
    long = wide.melt("when", var_name="tag")
    for frame in (indexed, wide, long, expected_log()):
        before = frame.copy()
        assert_frame_equal(read_log(frame), expected_log())
        assert_frame_equal(frame, before)
    assert_frame_equal(read_log(io.StringIO(expected_log().to_csv(index=False))), expected_log())


@pytest.mark.filterwarnings("ignore:(?s).*decoded as")
@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["Температура реактора", "Глюкоза", "Плотность"]),
        ("cp1250", ["Stężenie glukozy", "Gęstość", "Ciśnienie"]),
        ("cp932", ["温度センサー", "グルコース濃度", "密度"]),
        ("cp1252", ["Größe µm", "Température °C", "O² ‰"]),
    ],
)
def test_code_pages(encoding, names):
    content = Form(encoding=encoding).save(names)
    assert_frame_equal(read_log(io.BytesIO(content)), expected_log(names))
    assert_frame_equal(read_log(io.BytesIO(content), encoding=encoding), expected_log(names))


def test_a_stray_byte_and_decomposed_accents_keep_the_names():
    content = "t,Dichte a\u0308,Größe,".encode() + "°C\n0,1,2,3\n".encode("cp1252")
    assert list(read_log(io.BytesIO(content))["channel"]) == ["Dichte ä", "Größe", "°C"]
