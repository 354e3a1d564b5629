"""Finding the delimiter, the header and the first row of data in the top of a text file."""

from __future__ import annotations

import csv
import io
import re
from itertools import islice
from typing import NamedTuple

from ...core.errors import InputError
from ..cells.kinds import cell_kind, is_value
from ..cells.numbers import is_quantity
from ..cells.units import is_storage_format, is_unit_row, unit_count
from ..names import is_plain_time, mentions_time
from ..options import Options

_HEAD_ROWS = 300
_LONGEST_PREAMBLE = 5000


class Layout(NamedTuple):
    delimiter: str
    rows: list[list[str]]  # the top of the file, trimmed
    ends: list[int]  # the line on which each of those rows ends
    header: int | None  # index into rows
    start: int  # index of the first row of data


def line_starts(text: bytes, count: int) -> list[int]:
    """The offset at which each line begins, from the first to the one after `count` lines."""
    ends = islice(re.finditer(rb"\r\n?|\n|\Z", text), count)
    return [0, *(end.end() for end in ends)]


def find_delimiter(text: bytes, given: str | None, options: Options) -> str:
    """The right delimiter is the one that leaves the most text in numbers and dates."""
    scores: dict[str, float] = {}
    for count in (_HEAD_ROWS, _LONGEST_PREAMBLE):
        splits = {mark: _split(text, mark, options.header, count)[0] for mark in given or "\t;,|"}
        scores = {
            mark: sum(len(c) for row in rows[-40:] if len(row) > 1 for c in row if is_value(c))
            or sum(len(row) > 1 for row in rows) / (len(rows) + 1)
            for mark, rows in splits.items()
        }
        if any(_reaches_data(rows) for rows in splits.values()):
            break
    delimiter = max(scores, key=scores.__getitem__)
    if not any(map(any, splits[delimiter])):
        raise InputError("it is empty")
    if not scores[delimiter] and options.period is None:
        raise InputError(
            "it needs a time column and at least one more, separated by commas, semicolons or "
            "tabs; pass delimiter= for anything else, as ' ' for spaces, or period= if it has "
            "no time column"
        )
    return delimiter


def find_layout(text: bytes, delimiter: str, header: int | bool | None) -> Layout:
    rows, ends = _split(text, delimiter, header, _HEAD_ROWS)
    if ends[-1:] >= [_HEAD_ROWS] and not _reaches_data(rows):
        rows, ends = _split(text, delimiter, header, _LONGEST_PREAMBLE)
    if not any(map(any, rows)):
        raise InputError("it is empty")
    if header is False:
        index = None
    elif header is None or header is True:
        index = _find_header(rows)
    elif header <= ends[-1]:
        index = next(i for i, end in enumerate(ends) if end >= header)
    else:
        raise InputError(f"header must be a line from 1 to {ends[-1]}, got {header}")
    start = 0 if index is None else index + 1
    start = next((i for i in range(start, len(rows)) if _starts_data(rows[i])), start)
    return Layout(delimiter, rows, ends, index, start)


def _split(
    text: bytes, delimiter: str, header: int | None, count: int
) -> tuple[list[list[str]], list[int]]:
    """The rows down to `count` lines below the header, and the line on which each ends."""
    lines = (header or 0) + count
    head = text[: line_starts(text, lines)[-1]].decode()
    reader = csv.reader(io.StringIO(head, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows, ends = [], []
    try:
        for row in reader:
            rows.append([cell.strip() for cell in row])
            ends.append(reader.line_num)
    except csv.Error:
        pass  # an endless field: either the wrong delimiter, or the full read will report it
    return rows, ends


def _is_data(row: list[str]) -> bool:
    filled = [cell for cell in row if cell]
    if len(filled) < 2:
        return False
    if is_value(filled[0]) or sum(map(is_value, filled)) > 1:
        return True
    return all(map(is_quantity, filled)) and not is_unit_row(filled)


def _reaches_data(rows: list[list[str]]) -> bool:
    return any(_is_data(row) and not row[0].startswith("#") for row in rows[-40:])


def _starts_data(row: list[str]) -> bool:
    values = {cell for cell in row if is_value(cell)}
    if values == {"1"} and not is_value(row[0]) and is_unit_row(row):
        return False  # among units, 1 stands for none
    return bool(values) or _is_data(row)


def _find_header(rows: list[list[str]]) -> int:
    """Of the rows of words above the data, take the one most like a list of column names."""
    filled = [[cell for cell in row if cell] for row in rows]
    if max(map(len, rows)) == 1:  # one column, for a table with a period
        first = next((i for i, row in enumerate(filled) if any(map(is_value, row))), 0)
        words = [i for i in range(first) if filled[i]]
        ranks: dict[int, tuple[int, ...]] = {i: (not is_unit_row(rows[i]), i) for i in words}
    else:
        ranks = _rank_rows(rows, filled)
    if not ranks:
        raise InputError(
            "found no row of column names; pass header= with its line number, or header=False "
            "and the columns by position (time=, and channel= and value= for one reading a row)"
        )
    best = rows[max(ranks, key=ranks.__getitem__)]
    return rows.index(best)  # the first, if it is repeated


def _rank_rows(rows: list[list[str]], filled: list[list[str]]) -> dict[int, tuple[int, ...]]:
    data = {i for i, row in enumerate(filled) if _is_data(row)}
    leading = sorted(i for i in data if is_value(filled[i][0]))
    width = max((len(filled[i]) for i in leading or data), default=2)
    ranks: dict[int, tuple[int, ...]] = {}
    # One row of values may be a title, such as the date and time of the export.
    for i, row in enumerate(filled[: leading[1] if len(leading) > 1 else None]):
        kinds = {cell_kind(cell) for cell in row}
        if len(rows[i]) < 2 or not row or is_value(row[0]) or kinds & {"date", "clock"}:
            continue
        if _is_setting(filled, i, leading) and _names_time(row):
            continue
        # Numbers may be names, as in "Time, 1, 2", but "Step, 10" is a setting.
        names_time = _names_time(row) and (i not in data or _starts_data_below(rows, i))
        if not names_time and (i in data or 2 * len(row) < width):
            continue
        ranks[i] = (
            not _is_below_names(filled, i),
            not rows[i][0].startswith("#") or i + 1 in data,
            names_time,
            not is_unit_row(row),
            min(len(row), width),
            "number" not in kinds,
            not leading or i < leading[0],
            i,
        )
        heads_rows = all(j in data and len(rows[j]) == len(rows[i]) for j in (i + 1, i + 2))
        if heads_rows and any(map(mentions_time, row)) and i not in data:
            break  # any header further down is another table's
    return ranks


def _names_time(row: list[str]) -> bool:
    return len(row) > 1 and any(map(is_plain_time, row))


def _starts_data_below(rows: list[list[str]], i: int) -> bool:
    below = (row for row in rows[i + 1 : i + 5] if any(row) and not is_unit_row(row))
    return _is_data(next(below, []))


def _is_setting(filled: list[list[str]], i: int, leading: list[int]) -> bool:
    """Whether a row such as "X dimension, Time, Time" is in a list of settings above the table."""
    if not leading or leading[0] <= i + 2 or len(set(filled[i][1:])) > 1:
        return False
    following = filled[i + 1]
    is_pair = len(following) > 1 and not is_value(following[0]) and is_value(following[1])
    return is_pair and not is_plain_time(filled[i][0])


def _is_below_names(filled: list[list[str]], i: int) -> bool:
    """Whether a row holds the units or formats of a row of names just above it."""
    row = filled[i]
    for above in reversed(filled[max(i - 3, 0) : i]):
        if not above or any(map(is_value, above)):
            return False
        if len(above) < len(row):
            continue
        plain_time = any(is_plain_time(cell) and not unit_count([cell]) for cell in row)
        formats = 2 * sum(map(is_storage_format, row)) > len(row)
        if plain_time and not formats and not _names_time(above):
            return False
        if 4 * unit_count(row) >= len(row) and unit_count(row) > unit_count(above):
            return True
    return False
