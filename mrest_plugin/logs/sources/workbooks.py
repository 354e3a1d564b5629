"""One sheet of an .xlsx, .xlsb, .xls or .ods workbook as text, to be read like any other table."""

from __future__ import annotations

import csv
import datetime as dt
import io
import re
import zipfile
from typing import Any

from ...core.errors import InputError
from ..cells.kinds import is_value
from ..cells.numbers import cell_text, is_quantity
from ..names import SERIES, mentions_time, phrase
from ..report import Report
from .files import check_size
from .xlsx import SheetXml, check_extent, sheet_parts

_ZERO_1904 = dt.datetime(1904, 1, 1)
_ODS_TAG = re.compile(rb"<table:(?:covered-)?table(-row|-cell)?( [^>]*)?/?>")


def is_workbook(content: bytes) -> bool:
    return content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def workbook_to_text(
    content: bytes, sheet: str | int | None, max_bytes: int, report: Report
) -> bytes:
    """Return the sheet as tab-separated UTF-8."""
    try:
        rows = _Workbook(content, max_bytes, report).rows(sheet)
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in calamine's Rust is not an Exception
        raise InputError(f"it is not a readable .xlsx, .xls or .ods workbook ({error})") from error
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for row in rows:
        writer.writerow([_as_text(cell) for cell in row])
        check_size("the sheet's text", text.tell(), max_bytes)
    return text.getvalue().encode()


class _Workbook:
    def __init__(self, content: bytes, max_bytes: int, report: Report) -> None:
        from python_calamine import CalamineWorkbook

        self._report = report
        self._xml: dict[str, SheetXml] = {}
        self._has_percentages = False
        if content.startswith(b"PK"):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                unpacked = sum(member.file_size for member in archive.infolist())
                check_size("the unpacked workbook", unpacked, max_bytes)
                self._xml = sheet_parts(archive)
                if "content.xml" in archive.namelist():
                    sheets = archive.read("content.xml")
                    self._has_percentages = b'type="percentage"' in sheets
                    _check_ods_extents(sheets)
        self._book = CalamineWorkbook.from_filelike(io.BytesIO(content))

    def rows(self, choice: str | int | None) -> list[list[Any]]:
        """The cells of the chosen sheet as it shows them."""
        sheet = self._choose(choice)
        rows = sheet.to_python(skip_empty_area=False)
        if xml := self._xml.get(sheet.name):
            xml.restore(rows, self._report)
        elif self._has_percentages or _seems_to_have_percentages(rows):
            self._report.note("any cells shown as percentages were read as fractions, 50 % as 0.5")
        for corners in sheet.merged_cell_ranges or ():
            _fill_merged(rows, *corners)
        return rows

    def _load(self, name: str) -> Any:
        if name in self._xml:  # before calamine makes room for every cell, empty or not
            check_extent(name, *self._xml[name].extent())
        sheet = self._book.get_sheet_by_name(name)
        if sheet.end and name not in self._xml:
            filled = sum(len(row) - row.count("") for row in sheet.iter_rows())
            check_extent(name, sheet.end[0] + 1, sheet.end[1] + 1, filled)
        return sheet

    def _choose(self, choice: str | int | None) -> Any:
        from python_calamine import SheetTypeEnum, SheetVisibleEnum

        sheets = [one for one in self._book.sheets_metadata if one.typ == SheetTypeEnum.WorkSheet]
        names = [sheet.name for sheet in sheets]
        if choice is not None:
            for position, name in enumerate(names):
                if choice in (position, name):
                    return self._load(name)
            raise InputError(f"unknown sheet {choice!r}; it has {names}")
        sheets.sort(key=lambda sheet: sheet.visible != SheetVisibleEnum.Visible)
        filled = [one for one in (self._load(sheet.name) for sheet in sheets) if _has_table(one)]
        # A sheet of settings often comes before that of the readings.
        filled.sort(key=lambda sheet: not _has_rows_of_values(sheet))
        if len(filled) > 1:
            others = [sheet.name for sheet in filled[1:]]
            self._report.note(f"read the sheet {filled[0].name!r} and not {others}; sheet= chooses")
        return filled[0] if filled else self._load(names[0])


def _check_ods_extents(xml: bytes) -> None:
    """calamine makes room for all cells of an .ods as it opens it, and one tag may be a million."""
    name, rows, height, column, width, filled = "", 0, 0, 0, 0, 0
    for kind, attributes in _ODS_TAG.findall(xml):
        repeats = re.search(rb'-repeated="(\d+)"', attributes)
        count = int(repeats[1]) if repeats else 1
        if kind == b"-row":
            rows, column = rows + count, 0
        elif kind == b"-cell":
            column += count
            if b"value-type=" in attributes:
                height, width, filled = rows, max(width, column), filled + 1
        else:
            check_extent(name, height, width, filled)
            name = b"".join(re.findall(rb':name="([^"]*)"', attributes)).decode()
            rows = height = width = filled = 0
    check_extent(name, height, width, filled)


def _has_table(sheet: Any) -> bool:
    return sum(len(row) - row.count("") > 1 for row in sheet.to_python(nrows=200)) > 1


def _has_rows_of_values(sheet: Any) -> bool:
    rows = sheet.to_python(nrows=200)
    return any(sum(is_value(_as_text(cell)) for cell in row) > 1 for row in rows)


def _seems_to_have_percentages(rows: list[list[Any]]) -> bool:
    """For formats whose styles are out of reach: a column headed % with nothing above 1."""
    for column in zip(*rows, strict=True):
        numbers = [cell for cell in column if type(cell) is float]
        headed = any(isinstance(cell, str) and "%" in cell for cell in column[:20])
        if headed and numbers and 0 < max(numbers) <= 1:
            return True
    return False


def _fill_merged(rows: list[list[Any]], first: tuple[int, int], last: tuple[int, int]) -> None:
    """A date or label that is merged downwards holds for each row. A reading counts once."""
    top, column = first
    if top >= len(rows) or column >= len(rows[top]) or not _is_below_header(rows, top):
        return
    cell = rows[top][column]
    if type(cell) in (int, float) or is_quantity(_as_text(cell)):
        heads = [row[column] for row in rows[: min(top, 50)] if isinstance(row[column], str)]
        if not any(mentions_time(head) or SERIES.fullmatch(phrase(head)) for head in heads):
            return
    for row in rows[top + 1 : last[0] + 1]:
        row[column] = cell


def _is_below_header(rows: list[list[Any]], row: int) -> bool:
    return any(is_value(_as_text(cell)) for cell in rows[row])


def _as_text(cell: Any) -> str:
    if type(cell) is float and cell.is_integer() and abs(cell) < 1e15:
        return str(int(cell))
    if isinstance(cell, dt.date) and cell.year in (1900, 1904):
        # An elapsed time that passes 24 h is a date in the calendar's first year, which in 1900
        # has a 29 February.
        before_leap_day = cell.month < 3
        zero = dt.datetime(1899, 12, 30 + before_leap_day) if cell.year == 1900 else _ZERO_1904
        return cell_text(dt.datetime.fromisoformat(cell.isoformat()) - zero)
    return cell_text(cell)
