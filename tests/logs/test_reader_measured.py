"""The measured logs, against `pandas.read_csv` with options written for each file."""

import numpy as np
import pandas as pd
import pytest

from mrest_plugin import MrestWarning, read_log


def assert_holds(log, time, table):
    filled = table.dropna(axis=1, how="all")
    assert set(log["channel"]) == set(filled)
    for name, column in filled.items():
        rows = log[log["channel"] == name]
        np.testing.assert_allclose(rows["value"], column.dropna(), rtol=1e-12)
        assert list(rows["time"]) == list(time[column.notna()])


def test_temperature_rig(measured_data):
    paths = sorted((measured_data / "tclab").glob("*.csv"))
    assert paths
    for path in paths:
        table = pd.read_csv(path)
        assert_holds(read_log(path), table.pop("Time"), table)


@pytest.mark.parametrize("run", ["F5", "F7"])
def test_yeast(measured_data, run):
    names = ["Date", "Time [min]", "Concentration [Vol.%]", "", "Pressure [Bar]"]
    for file, options in {
        "offline.csv": {},
        "online.CSV": {"encoding": "latin-1", "decimal": ",", "skiprows": [1, 2]},
        "CO2.dat": {"skiprows": 2, "names": names},
    }.items():
        path = measured_data / "yeast" / run / file
        table = pd.read_csv(path, sep=";", **options)
        assert_holds(
            read_log(path), pd.to_datetime(table.pop(table.columns[0]), dayfirst=True), table
        )


def test_export_with_text_columns(measured_data):
    (path,) = (measured_data / "exports").glob("SampleResults*")
    with pytest.warns(MrestWarning, match="(?s)Sample ID.*10.00%"):
        log = read_log(path)
    table = pd.read_csv(path, encoding="utf-8", encoding_errors="replace", na_values=["10.00%"])
    time = pd.to_datetime(table["Date & Time"], format="%m/%d/%Y %I:%M:%S %p")
    assert_holds(
        log, time, table.select_dtypes("number").rename(columns=lambda n: n.replace("\ufffd", "°"))
    )


def test_export_without_a_header(measured_data):
    (path,) = (measured_data / "exports").glob("roche_*")
    with pytest.warns(MrestWarning, match="'ADMIN' on line 1"):
        log = read_log(path, header=False, time=1, channel=2, value=9)
    table = pd.read_csv(path, sep="\t", header=None, skiprows=1).sort_values(1, kind="stable")
    assert list(log["channel"]) == list(table[2])
    assert list(log["value"]) == [float(cell.lstrip("< ")) for cell in table[9]]
    assert list(log["below"]) == [cell.startswith("<") for cell in table[9]]
