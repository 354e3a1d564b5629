"""Damage to a text file that would put wrong numbers into the cells."""

from __future__ import annotations

import csv
import re

from ...core.errors import InputError
from ..cells.kinds import cell_kind, is_value
from ..cells.numbers import is_number
from ..report import Report

_TAIL_BYTES = 2**16
_ALL_BUT_QUOTES_AND_ENDS = bytes(set(range(256)) - set(b'"\r\n'))
_TO_CLOSING_QUOTE = re.compile(rb'(?:[^"]|"")*+"')


def drop_cut_cell(text: bytes, delimiter: str, report: Report) -> bytes:
    """Remove the last cell of a file that was copied while its last line was being written."""
    if text.endswith((b"\n", b"\r")):
        return text
    *above, last = text[-_TAIL_BYTES:].decode(errors="ignore").splitlines()[-21:] or [""]
    cells = _cells(last, delimiter)
    start = _first_value(cells)
    rows = [_cells(line, delimiter) for line in above]
    rows = [row for row in rows if _first_value(row) == start]
    if start is None or not rows:
        return text
    if len(cells) < min(map(len, rows)) or (last.count('"') % 2 and f'"{cells[-1]}' in last):
        reason = "the last line is cut short, so its last cell was left out"
        report.note(reason, lines=[len(text.splitlines())], cells=[last])
        cut = re.search(f'"?{re.escape(cells[-1])}"?$'.encode(), text[-_TAIL_BYTES:])
        return text[: len(text) - len(cut[0])] if cut else text
    decimals = {_decimals(row[-1]) for row in rows}
    if len(rows) == 20 and len(decimals) == 1 and 0 <= _decimals(cells[-1]) < decimals.pop():
        reason = "the last number has fewer decimals than those above, and may be cut short"
        report.note(reason, lines=[len(text.splitlines())], cells=[cells[-1]])
    return text


def _cells(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def _first_value(cells: list[str]) -> tuple[int, str] | None:
    """The position and kind of the first number or time, which the rows of a table share."""
    return next(((i, cell_kind(cell)) for i, cell in enumerate(cells) if is_value(cell)), None)


def _decimals(cell: str) -> int:
    match = re.fullmatch(r"\s*[+-]?\d+[.,]?(\d*)", cell)
    return len(match[1]) if match else -1


def drop_stray_quotes(text: bytes, delimiter: str, report: Report) -> bytes:
    """Remove each quote that would swallow the rows below it into one cell."""
    if b'"' not in text or not _has_odd_line(text):
        return text
    mark = re.escape(delimiter).encode()
    cell = rb'(?: *"(?:[^"]|"")*+"|(?! *"))[^%b]*+' % mark
    left_open = re.compile(rb'(?:%b%b)*+ *(")(?:[^"]|"")*+\Z' % (cell, mark))
    lines = text.splitlines(keepends=True)
    strays = []
    i = position = 0
    while i < len(lines):
        opened = left_open.match(lines[i], position) if b'"' in lines[i] else None
        if opened and (closed := _closing(lines, i, delimiter)):
            i, position = closed
            continue
        if opened:
            before, after = lines[i][: opened.start(1)], lines[i][opened.end(1) :]
            # "1,5 may be one number or two.
            if is_number(after.decode().split(delimiter)[0]):
                raise InputError(f"a quote before a number is left open on line {i + 1}; close it")
            lines[i] = before + after
            strays.append(i + 1)
        i, position = i + 1, 0
    if strays:
        report.note("ignored a quote that is left open", lines=strays)
    return b"".join(lines)


def _has_odd_line(text: bytes) -> bool:
    skeleton = text.translate(None, _ALL_BUT_QUOTES_AND_ENDS)
    return skeleton.count(b'"') != 2 * skeleton.count(b'""')


def _closing(lines: list[bytes], first: int, delimiter: str) -> tuple[int, int] | None:
    """The line and position after a cell of several lines, or None if its quote is a stray."""
    row = lines[first].decode().split(delimiter)
    start = _first_value([cell.strip('"') for cell in row])
    for i in range(first + 1, len(lines)):
        closed = _TO_CLOSING_QUOTE.match(lines[i])
        inside = (closed[0] if closed else lines[i]).decode().split(delimiter)
        as_wide = lines[i].decode().count(delimiter) + 1 >= len(row)
        if start and as_wide and len(inside) > 1 and _first_value(inside) == start:
            return None
        if closed:
            rest = lines[i][closed.end() :]
            ends_cell = not rest.strip() or rest.lstrip(b" ").startswith(delimiter.encode())
            return (i, closed.end()) if ends_cell else None
    return None
