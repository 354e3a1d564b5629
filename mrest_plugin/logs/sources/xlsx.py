"""What calamine does not tell about an .xlsx sheet: its extent, percentages and failed formulas."""

from __future__ import annotations

import re
import zipfile
from typing import Any, NamedTuple
from xml.etree import ElementTree

from ...core.errors import InputError
from ..report import Report

_FEW_CELLS = 2**22
_BUILT_IN_PERCENTAGES = {"9", "10"}
_CELL = rb'<(?:\w+:)?c (?=[^>]*?\br="([A-Z]{1,3})(\d+)")'
_FILLED_CELL = re.compile(_CELL + rb"[^>]*+(?<!/)>(?!</)")
_ERROR_CELL = re.compile(_CELL + rb'[^>]*?\bt="e"[^>]*>.*?v>(#[^<]*)<', re.DOTALL)
_FORMULA_WITHOUT_RESULT = re.compile(rb'(?<!t="str")><f[ >][^<]*</f>(?:<v ?/>|<v></v>|</c>)')


class SheetXml(NamedTuple):
    xml: bytes
    percent_styles: list[int]

    def extent(self) -> tuple[int, int, int]:
        """The rows and columns up to the last filled cell, and the number of filled cells."""
        cells = _FILLED_CELL.findall(self.xml)
        letters, rows = {cell[0] for cell in cells}, {cell[1] for cell in cells}
        columns = max(map(_column, letters), default=0) + 1
        return max(map(int, rows), default=0), columns, len(cells)

    def restore(self, rows: list[list[Any]], report: Report) -> None:
        """Put percentages and errors into calamine's cells as the sheet shows them."""
        if _FORMULA_WITHOUT_RESULT.search(self.xml):
            report.note("formulas with no saved result were left out; recalculate and save")
        errors = _ERROR_CELL.findall(self.xml) if b't="e"' in self.xml else []
        styles = "|".join(map(str, self.percent_styles)).encode()
        shares = re.findall(_CELL + rb'[^>]*?\bs="(?:%b)"()' % styles, self.xml) if styles else []
        for letters, number, error in errors + shares:
            row, column = int(number) - 1, _column(letters)
            if row >= len(rows) or column >= len(rows[row]):
                continue
            if error:
                rows[row][column] = error.decode()
            elif type(rows[row][column]) in (int, float):
                rows[row][column] = f"{100 * rows[row][column]:#.15g}%"


def check_extent(name: str, rows: int, columns: int, filled: int) -> None:
    if rows * columns > max(_FEW_CELLS, 64 * filled):
        raise InputError(
            f"sheet {name!r} reaches to row {rows:,} and column {columns:,} with only {filled:,} "
            f"filled cells, so it would fill the memory; delete the stray cell, or pass sheet="
        )


def sheet_parts(archive: zipfile.ZipFile) -> dict[str, SheetXml]:
    """The sheets by name, or none if this is another kind of workbook."""
    members = {name.lower().replace("\\", "/"): name for name in archive.namelist()}
    if "xl/workbook.xml" not in members:
        return {}

    def elements(member: str, path: str) -> list[ElementTree.Element]:
        if member not in members:
            return []
        return ElementTree.fromstring(archive.read(members[member])).findall(path)

    percentages = _BUILT_IN_PERCENTAGES | {
        layout.get("numFmtId")
        for layout in elements("xl/styles.xml", "{*}numFmts/*")
        if "%" in re.sub(r'"[^"]*"|[\\_*].', "", layout.get("formatCode", ""))
    }
    styles = elements("xl/styles.xml", "{*}cellXfs/*")
    percent_styles = [i for i, style in enumerate(styles) if style.get("numFmtId") in percentages]
    targets = {
        link.get("Id"): "xl/" + link.get("Target", "").lower().lstrip("/").removeprefix("xl/")
        for link in elements("xl/_rels/workbook.xml.rels", "*")
    }
    parts = {}
    for sheet in elements("xl/workbook.xml", "{*}sheets/*"):
        link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
        if member := members.get(targets.get(link, "")):
            parts[sheet.get("name", "")] = SheetXml(archive.read(member), percent_styles)
    return parts


def _column(letters: bytes) -> int:
    """A is 0."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number - 1
