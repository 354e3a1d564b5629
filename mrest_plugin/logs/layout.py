"""Finding the delimiter, the header and the first row of data in the top of a text file."""

from __future__ import annotations

import csv
import io
import re
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

from ..core.errors import InputError
from .cells import GAPS, is_number
from .dates import stamp_kind
from .names import TIME_WORDS, phrase

_HEAD_ROWS = 300
_UNIT = re.compile(
    r"[(\[].*[)\]]|[%°].*|[mµuk]?(?:g|l|mol|m3)/\w+|s|sec|min|h|hrs?|deg ?[CF]|K|m?bar|rpm|-"
    r"|(?:hh|dd|yyyy)[-:./].*",
    re.IGNORECASE,
)


class Layout(NamedTuple):
    delimiter: str
    rows: list[list[str]]  # the top of the file, trimmed
    ends: list[int]  # the line on which each of those rows ends
    header: int | None  # index into rows
    start: int  # index of the first row of data


@lru_cache(maxsize=4096)
def cell_kind(cell: str) -> str:
    """Return "gap", "number", "date", "clock" or "text"."""
    if cell.strip().lower() in GAPS:
        return "gap"
    return "number" if is_number(cell) else stamp_kind(cell) or "text"


def _is_value(cell: str) -> bool:
    return cell_kind(cell) not in ("gap", "text")


def is_unit_row(row: list[str]) -> bool:
    filled = [cell for cell in row if cell]
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in filled) > len(filled)


def _split(head: str, delimiter: str) -> tuple[list[list[str]], list[int]]:
    reader = csv.reader(io.StringIO(head, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows, ends = [], []
    try:
        for row in islice(reader, _HEAD_ROWS):
            rows.append([cell.strip() for cell in row])
            ends.append(reader.line_num)
    except csv.Error:
        pass  # an endless field: either the wrong delimiter, or the full read will report it
    return rows, ends


def find_layout(head: str, delimiter: str | None, header: int | bool | None) -> Layout:
    """The right delimiter is the one that leaves the most text in numbers and dates."""
    splits = {mark: _split(head, mark) for mark in delimiter or "\t;,|"}
    scores = {
        mark: sum(len(c) for row in rows[-40:] if len(row) > 1 for c in row if _is_value(c))
        or sum(len(row) > 1 for row in rows) / (_HEAD_ROWS + 1)
        for mark, (rows, _) in splits.items()
    }
    delimiter = max(scores, key=scores.__getitem__)
    rows, ends = splits[delimiter]
    if not any(map(any, rows)):
        raise InputError("it is empty")
    if not scores[delimiter]:
        raise InputError(
            "it needs a time column and at least one more, separated by commas, semicolons or "
            "tabs; pass delimiter= for anything else"
        )
    if header is False:
        index = None
    elif header is None or header is True:
        index = _find_header(rows)
    elif header in ends:
        index = ends.index(header)
    else:
        raise InputError(f"header must be a line from 1 to {ends[-1]}, got {header}")
    start = 0 if index is None else index + 1
    start = next((i for i in range(start, len(rows)) if any(map(_is_value, rows[i]))), start)
    return Layout(delimiter, rows, ends, index, start)


def _find_header(rows: list[list[str]]) -> int:
    """Of the rows of words above the data, take the one most like a list of column names."""
    filled = [[cell for cell in row if cell] for row in rows]
    data = [
        i
        for i, row in enumerate(filled)
        if sum(map(_is_value, row)) > 1 or (len(row) > 1 and _is_value(row[0]))
    ]
    leading = [i for i in data if _is_value(filled[i][0])]
    width = max((len(filled[i]) for i in leading or data), default=2)
    ranks = {}
    # One row of values may be a title, such as the date and time of the export.
    for i, row in enumerate(filled[: leading[1] if len(leading) > 1 else None]):
        kinds = {cell_kind(cell) for cell in row}
        if len(rows[i]) < 2 or not row or _is_value(row[0]) or kinds & {"date", "clock"}:
            continue
        names_time = len(row) > 1 and any(phrase(cell) in TIME_WORDS for cell in row)
        if not names_time and (i in data or 2 * len(row) < width):
            continue
        above_data = not leading or i < leading[0]
        full = min(len(row), width)
        ranks[i] = (names_time, not is_unit_row(row), full, "number" not in kinds, above_data, i)
    if not ranks:
        raise InputError(
            "found no row of column names; pass header= with its line number, or header=False "
            "and the columns by position (time=, and channel= and value= for one reading a row)"
        )
    best = rows[max(ranks, key=ranks.__getitem__)]
    return rows.index(best)  # the first, if it is repeated
