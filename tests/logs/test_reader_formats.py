"""Workbooks, Parquet, code pages, and small files that could fill the memory."""

import io
import subprocess
import sys
import zipfile
from datetime import date, datetime, time

import pandas as pd
import pytest
import xlwt
from openpyxl import Workbook
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from mrest_plugin import InputError, read_log
from tests.logs.reading import check, outcome


def xlsx(rows, change=lambda sheet: None):
    book, content = Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    change(book.active)
    book.save(content)
    return content.getvalue()


def formatted(column, layout):
    def change(sheet):
        for cell in sheet[column][1:]:
            cell.number_format = layout

    return change


@pytest.mark.parametrize("mac", [False, True])
@pytest.mark.parametrize("layout", ["h:mm", "[h]:mm:ss"])
def test_elapsed_time_passes_24_hours(layout, mac):
    def change(sheet):
        formatted("A", layout)(sheet)
        if mac:
            sheet.parent.epoch = CALENDAR_MAC_1904

    days = [0.5, 1, 2.25, 70.5]
    check(
        xlsx([["Age", "y"], *([d, 1] for d in days)], change), {"y": [(d * 86400, 1) for d in days]}
    )


def test_percentages_and_errors_are_read_as_shown():
    content = xlsx([["t", "y"], [0, 0.07], [1, "#DIV/0!"], [2, 0.01234]], formatted("B", "0.0%"))
    check(content, {"y": [(0, 7), (2, 1.234)]}, "'#DIV/0!' on line 3")
    check(xlsx([["t", "y"], [0, 0.5]], formatted("B", '0.0" %"')), {"y": [(0, 0.5)]})


def test_merged_labels_hold_for_each_row_and_a_merged_reading_counts_once():
    def change(sheet):
        for cells in ("A2:A3", "B2:B3", "D2:D3"):
            sheet.merge_cells(cells)

    rows = [
        ["Tank", "Date", "Time", "y", "z"],
        [4, date(2022, 3, 4), time(8), 1, 2],
        [None, None, time(9), None, 3],
    ]
    expected = {"4 y": [("2022-03-04 08:00", 1)]}
    expected["4 z"] = [("2022-03-04 08:00", 2), ("2022-03-04 09:00", 3)]
    check(xlsx(rows, change), expected, split="Tank")


def test_dates_that_a_spreadsheet_has_turned_round():
    cells = [datetime(2022, 10, 3, 8), datetime(2022, 12, 3, 8), "14/03/2022 08:00"]
    expected = {"y": [(f"2022-03-{day} 08:00", 1) for day in (10, 12, 14)]}
    check(xlsx([["Date", "y"], *([c, 1] for c in cells)]), expected, "mixes date cells and text")


def test_a_sheet_of_settings_is_passed_over():
    def change(sheet):
        data = sheet.parent.create_sheet("Data")
        data.append(["t", "y"])
        data.append([0, 1])

    check(xlsx([["Rig", "A"], ["Volume", 2]], change), {"y": [(0, 1)]}, "read the sheet 'Data'")


def test_xls():
    book, content = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("log")
    for column, name in enumerate(["Time", "y", "Share %"]):
        sheet.write(0, column, name)
    sheet.write(1, 0, datetime(2022, 3, 4, 8), xlwt.easyxf(num_format_str="DD.MM.YY hh:mm"))
    sheet.write(1, 1, 1.234)
    sheet.write(1, 2, 0.5, xlwt.easyxf(num_format_str="0%"))
    book.save(content)
    expected = {"y": [("2022-03-04 08:00", 1.234)], "Share %": [("2022-03-04 08:00", 0.5)]}
    check(content.getvalue(), expected, "percentages were read as fractions")


def ods(rows):
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text", "manifest")
    )
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", f"<manifest:manifest {spaces}/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body><office:spreadsheet>"
            f'<table:table table:name="log">{body}</table:table>'
            f"</office:spreadsheet></office:body></office:document-content>",
        )
    return content.getvalue()


def test_ods():
    cell = '<table:table-cell office:value-type="{}" office:{}value="{}"></table:table-cell>'.format
    rows = [
        cell("string", "string-", "Time") + cell("string", "string-", "y"),
        cell("date", "date-", "2022-03-04T08:00:00") + cell("float", "", 1.234),
    ]
    check(ods(rows), {"y": [("2022-03-04 08:00", 1.234)]})


def test_parquet(tmp_path):
    frame = pd.DataFrame({"y": [1.5, None, 2.5]}, pd.date_range("2022-03-04", periods=3, tz="UTC"))
    frame.to_parquet(path := tmp_path / "log.parquet")
    pd.testing.assert_frame_equal(read_log(path), read_log(frame))
    with pytest.raises(InputError, match="not a readable Parquet"):
        outcome(path.read_bytes()[:-20])


@pytest.mark.parametrize(
    ("content", "kind"), [(b"<html><table>", "XML or HTML"), (b'[{"t": 0, "y": 1}]', "JSON")]
)
def test_other_formats_are_named(content, kind):
    with pytest.raises(InputError, match=kind):
        outcome(content)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1250", ["Výška hladiny", "Otáčky míchadla", "Přítok"]),
        ("cp1254", ["Karıştırma hızı", "Yoğunluk"]),  # noqa: RUF001
        ("cp850", ["Kühlung °C", "Füllstand"]),
        ("gbk", ["压力", "液位", "搅拌速度"]),
    ],
)
def test_an_uncertain_encoding_is_announced(encoding, names):
    content = f"t;{';'.join(names)}\n0{';1' * len(names)}\n".encode(encoding)
    check(content, {name: [(0, 1)] for name in names}, "decoded as")


UNDER_A_CAP = """
import resource, sys, warnings
from mrest_plugin import InputError, read_log

warnings.simplefilter("ignore")
read_log(sys.argv[1])
cap = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + 400 * 2**20
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for path in sys.argv[2:]:
    try:
        print(len(read_log(path)))
    except InputError as error:
        print("memory" if "would fill the memory" in str(error) else error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the cap")
def test_one_long_row_or_far_cell_does_not_fill_the_memory(tmp_path):
    def with_row(position, tail):
        lines = ["t,y", *(f"{t},1" for t in range(100_000))]
        lines[position] += tail
        return "\n".join(lines).encode()

    def far(cell, **attributes):
        rows = [["t", "y"], *([t, 1] for t in range(2000))]
        return xlsx(rows, lambda sheet: [setattr(sheet[cell], *one) for one in attributes.items()])

    empty = '<table:table-cell table:number-columns-repeated="16000"/>'
    one = '<table:table-cell office:value-type="float" office:value="1"></table:table-cell>'
    files = [
        (xlsx([["t", "y"], [0, 1]]), None),
        *((with_row(position, "," * 4000), "100000") for position in (0, 5, 90_000)),
        (with_row(90_000, ",1" * 4000), "memory"),
        (far("XFD1", number_format="0.0"), "2000"),
        (far("XFD1048576", value=1), "memory"),
        (ods([one] * 2000 + [empty + one]), "memory"),
    ]
    paths = [tmp_path / str(i) for i in range(len(files))]
    for path, (content, _) in zip(paths, files, strict=True):
        path.write_bytes(content)
    run = subprocess.run(
        [sys.executable, "-c", UNDER_A_CAP, *paths], capture_output=True, text=True
    )
    assert run.stdout.splitlines() == [expected for _, expected in files[1:]], run.stderr
