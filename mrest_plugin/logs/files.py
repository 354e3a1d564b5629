"""From a file to text: the size limit, character encodings and workbooks."""

from __future__ import annotations

import codecs
import csv
import io
import os
import re
import zipfile
from typing import Any

from ..core.errors import InputError
from .cells import cell_text
from .report import Report

MAX_BYTES = 512 * 2**20

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = [f"cp{n}" for n in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 949, 950)]
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook; save it as plain .xlsx or CSV",
    b"\x1f\x8b": "compressed; unpack it, or pass gzip.open(path)",
    b"%PDF": "a PDF; export the table as CSV or .xlsx",
}
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_FORMULA_WITHOUT_RESULT = re.compile(rb'(?<!t="str")><f[ >][^<]*</f>(?:<v ?/>|<v></v>|</c>)')


def check_size(what: str, size: int, max_bytes: int) -> None:
    if size > max_bytes:
        raise InputError(
            f"{what} is over the size limit of {max_bytes:,} bytes; split it, or raise max_bytes="
        )


def read_bytes(source: Any, max_bytes: int) -> bytes | str:
    """Return the content of a path or an open file."""
    if hasattr(source, "read"):
        content = source.read(max_bytes + 1)
    else:
        with open(source, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            check_size("the file", size, max_bytes)
            content = file.read(size or max_bytes + 1)  # a pipe states no size
    check_size("the file", len(content), max_bytes)
    return content


def to_utf8(content: bytes | str, encoding: str | None, report: Report) -> bytes:
    """Return the text in UTF-8 with no byte-order mark."""
    if isinstance(content, bytes):
        for start, advice in _OTHER_FORMATS.items():
            if content.startswith(start):
                raise InputError(f"the file is {advice}")
        if encoding is None and content.isascii() and b"\0" not in content:
            return content.rstrip(b"\x1a")  # the end-of-file mark of DOS
        try:
            content = content.decode(encoding) if encoding else _decode(content, report)
        except (UnicodeError, LookupError) as error:
            raise InputError(f"cannot decode it ({error}); pass encoding=") from None
    content = content.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in content:
        raise InputError("it holds NUL characters, so it is damaged or is not a text file")
    return content.encode()


def _decode(content: bytes, report: Report) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return content.decode(encoding)
    head = content[:4096].rstrip(b"\0")
    if head.count(0) > len(head) // 5:
        little_endian = head[1::2].count(0) > head[::2].count(0)
        return content.decode("utf-16-le" if little_endian else "utf-16-be")
    text = content.decode(errors="surrogateescape")
    if not _STRAY_BYTE.search(text):
        return text
    # No number depends on what follows, but the spelling of a name may.
    if len(content) - len(text) > 2 * len(_STRAY_BYTE.findall(text)):
        report.note("decoded as UTF-8, with stray bytes as cp1252", warn=False)
        return _STRAY_BYTE.sub(lambda byte: _as_western(bytes([ord(byte[0]) & 0xFF])), text)
    encoding = _guess_code_page(content)
    report.note(f"decoded as {encoding}; encoding= overrides that", warn=encoding != "cp1252")
    return content.decode(encoding)


def _guess_code_page(content: bytes) -> str:
    """Western European, unless the words with other characters look wrong in it."""
    from charset_normalizer import from_bytes

    start = re.search(rb"[\x80-\xff]", content)
    head = content[max(start.start() - 100, 0) if start else 0 :][:65536]
    cells = dict.fromkeys(cell for cell in re.split(rb"[\t\r\n;,]", head) if not cell.isascii())
    sample = b" ".join(cells)
    # Units and accented words are too short for statistics, which would guess at random.
    western = re.sub(r"[°µ²³±·‰€£§ºª\xa0\u2013\u2014\u2018-\u201e]", " ", _as_western(sample))
    if not re.search(r"[^\0-\x7f]{3}|[^\0-\x7fÀ-ÿ]", western):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=[*_CODE_PAGES, "gb18030"], threshold=0.5).best()
    return best.encoding if best else "cp1252"


def _as_western(sample: bytes) -> str:
    return sample.decode("cp1252", errors="replace")


def is_workbook(content: bytes | str) -> bool:
    return isinstance(content, bytes) and content.startswith(b"PK\x03\x04")


def workbook_to_text(
    content: Any, sheet: str | int | None, max_bytes: int, report: Report
) -> bytes:
    """Return one sheet as tab-separated UTF-8, so that it is read like any other table."""
    from openpyxl import load_workbook

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            check_size("the unpacked workbook", unpacked, max_bytes)
            sheets = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
            if any(_FORMULA_WITHOUT_RESULT.search(archive.read(name)) for name in sheets):
                report.note("formulas with no saved result were left out; recalculate and save")
        book = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        return _sheet_to_text(_choose_sheet(book.worksheets, sheet, report), max_bytes)
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib, the XML parser and openpyxl share no base class
        raise InputError(f"it is not a readable .xlsx workbook ({error})") from error


def _choose_sheet(sheets: list[Any], choice: str | int | None, report: Report) -> Any:
    for sheet in sheets:
        sheet.reset_dimensions()  # the stated ones are often wrong
    if choice is not None:
        for position, sheet in enumerate(sheets):
            if choice in (position, sheet.title):
                return sheet
        raise InputError(f"unknown sheet {choice!r}; it has {[sheet.title for sheet in sheets]}")
    filled = [sheet for sheet in sheets if _rows_with_two_cells(sheet) > 1] or sheets[:1]
    filled.sort(key=lambda sheet: sheet.sheet_state != "visible")
    if len(filled) > 1:
        others = [sheet.title for sheet in filled[1:]]
        report.note(f"read the sheet {filled[0].title!r} and not {others}; sheet= chooses")
    return filled[0]


def _rows_with_two_cells(sheet: Any) -> int:
    rows = sheet.iter_rows(max_row=200, values_only=True)
    return sum(sum(cell is not None for cell in row) > 1 for row in rows)


def _sheet_to_text(sheet: Any, max_bytes: int) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for row in sheet.iter_rows(values_only=True):
        writer.writerow([cell_text(cell) for cell in row])
        check_size("the sheet's text", text.tell(), max_bytes)
    return text.getvalue().encode()
