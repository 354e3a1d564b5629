"""Numbers as people and instruments write them."""

from __future__ import annotations

import datetime as dt
import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.checks import Array
from ..core.errors import InputError
from ..core.readings import Below

# Cells that say "no reading", in any letter case. "n.d." is absent: it may mean "not detected".
GAPS = frozenset(
    {"", "-", "--", "---", "\u2013", "\u2014", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat"}
    | {"null", "none", "bad", "bad input", "no data"}
)

_NUMBER = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", re.ASCII)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # a fraction, or thousands
_LIMIT = re.compile(r"(?:<=?|≤)\s*")
_SPELLING = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2019": "'"})
_SPELLING |= {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}  # full-width forms


class DecimalMark(NamedTuple):
    mark: str
    stated: bool  # by the user, so the other mark can only group thousands


class Numbers(NamedTuple):
    values: Array  # NaN in gaps and unreadable cells
    below: Array
    unreadable: Array


def cell_text(cell: Any) -> str:
    """Spell a cell of a workbook or a DataFrame so that it reads back without doubt."""
    if isinstance(cell, str):
        return cell
    if cell is None or cell is pd.NaT:
        return ""
    if isinstance(cell, Below):
        return f"< {cell_text(cell.limit)}"
    if isinstance(cell, dt.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    text = str(cell)
    return text + "0" if _EITHER.fullmatch(text) else text


def _split_limit(cell: str) -> tuple[str, bool]:
    text = cell.translate(_SPELLING).strip()
    limit = _LIMIT.match(text)
    return (text[limit.end() :], True) if limit else (text, False)


def is_number(cell: str) -> bool:
    text = _split_limit(cell)[0]
    return bool(_NUMBER.fullmatch(text) or _GROUPED.fullmatch(text))


def _proven_mark(text: str) -> str | None:
    """The decimal mark that this number shows, if it can be read in one way only."""
    if _EITHER.fullmatch(text):
        return None
    if grouped := _GROUPED.fullmatch(text):
        if grouped[1] in ".,":
            return "," if grouped[1] == "." else "."
    elif not _NUMBER.fullmatch(text):
        return None
    return "," if "," in text else "." if "." in text else None


def detect_decimal(cells: Iterable[str], delimiter: str) -> str:
    """Return the decimal mark that most of these cells prove."""
    texts = [_split_limit(cell)[0] for cell in cells]
    marks = [_proven_mark(text) for text in texts]
    if "," in marks or "." in marks:
        return "," if marks.count(",") > marks.count(".") else "."
    # Spreadsheets turn to semicolons because the comma is their decimal mark.
    commas = any("," in text and _EITHER.fullmatch(text) for text in texts)
    return "," if commas and delimiter == ";" else "."


def parse_numbers(column: pd.Series, name: str, decimal: DecimalMark) -> Numbers:
    """Read a column. A cell is a number, a limit, a gap or unreadable."""
    if column.dtype.kind in "iuf":
        values = column.to_numpy(dtype=float, na_value=np.nan)
        infinite = np.isinf(values)
        if infinite.any():
            values = np.where(infinite, np.nan, values)
        return Numbers(values, np.zeros(len(values), bool), infinite)

    cells = np.asarray(column, dtype=object)
    values = _plain_numbers(cells, decimal.mark)
    below, unreadable = np.zeros((2, len(cells)), bool)
    rest = np.flatnonzero(~np.isfinite(values))
    values[rest] = np.nan
    rest = rest[pd.notna(cells[rest])]
    if rest.size:
        codes, texts = pd.factorize(np.array([cell_text(c) for c in cells[rest]], dtype=object))
        numbers = _unusual_numbers(texts, name, decimal, column.index[rest], codes)
        values[rest], below[rest], unreadable[rest] = (part[codes] for part in numbers)
    return Numbers(values, below, unreadable)


def _plain_numbers(cells: Array, mark: str) -> Array:
    """The quick pass: all that `float` reads as the file means it, and NaN for the rest."""
    nan = math.nan

    def number(cell: Any) -> float:
        if type(cell) is not str:
            return cell if type(cell) is float else nan
        if "_" in cell or (mark == "," and "." in cell):
            return nan
        try:
            return float(cell if mark == "." else cell.replace(",", "."))
        except ValueError:
            return nan

    return np.fromiter(map(number, cells.tolist()), float, len(cells))


def _unusual_numbers(
    texts: Array, name: str, decimal: DecimalMark, lines: pd.Index, codes: Array
) -> Numbers:
    """Limits, thousands, the other decimal mark, gaps and text. Each spelling comes once."""
    split = [_split_limit(text) for text in texts]
    other = "," if decimal.mark == "." else "."
    proven = {_proven_mark(text) for text, _ in split if other in text}
    if decimal.stated:
        proven = {decimal.mark}
    values = np.full(len(texts), np.nan)
    for i, (text, _) in enumerate(split):
        if not is_number(text) or _LIMIT.match(text):
            continue
        mark = _proven_mark(text) or decimal.mark
        if other in text and _EITHER.fullmatch(text):
            if (other in proven) == (decimal.mark in proven):
                raise InputError(
                    f"{text!r} on line {lines[np.argmax(codes == i)]} of column {name!r} is a "
                    f"fraction or a number of thousands; pass decimal='.' or decimal=','"
                )
            mark = other if other in proven else decimal.mark
        values[i] = float(re.sub(r"[ ',]" if mark == "." else r"[ '.]", "", text).replace(",", "."))
    readable = np.isfinite(values)
    gaps = np.array([text.strip().lower() in GAPS for text in texts])
    below = np.array([limit for _, limit in split]) & readable
    return Numbers(np.where(readable, values, np.nan), below, ~readable & ~gaps)
