"""Numbers as people and instruments write them."""

from __future__ import annotations

import datetime as dt
import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.checks import Array
from ...core.errors import InputError
from ...core.readings import Above, Below
from .units import split_unit

# Cells that say "no reading", in any letter case. "n.d." is absent: it may mean "not detected".
GAPS = frozenset(
    {"", "-", "--", "---", "\u2013", "\u2014", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat"}
    | {"null", "none", "bad", "bad input", "no data"}
)

SWITCHES = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0, "wahr": 1.0, "falsch": 0.0}
BELOW, ABOVE = -1, 1

_NUMBER = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", re.ASCII)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # a fraction, or thousands
_LIMIT = re.compile(r"(?:[<>]=?|[≤≥])\s*")
_LOOSE_SIGN = re.compile(r"^([+-]) +(?=\d)|^([\d.,]+)(-)$")  # "+ 2.5" and "2.5-"
_SPELLING = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2019": "'"})
_SPELLING |= {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}  # full-width forms


class DecimalMark(NamedTuple):
    mark: str
    stated: bool  # by the user, so the other mark can only group thousands


class Numbers(NamedTuple):
    values: Array  # NaN in gaps and unreadable cells
    side: Array  # BELOW or ABOVE where the value is a limit, else 0
    unreadable: Array
    units: Array | None = None  # typed in each cell, or ""; None if no cell has one


def cell_text(cell: Any) -> str:
    """Spell a cell of a workbook or a DataFrame so that it reads back without doubt."""
    if isinstance(cell, str):
        return cell
    if cell is None or cell is pd.NaT:
        return ""
    if isinstance(cell, Below):
        return f"< {cell_text(cell.limit)}"
    if isinstance(cell, Above):
        return f"> {cell_text(cell.limit)}"
    if isinstance(cell, dt.timedelta):
        minutes, seconds = divmod(abs(cell.total_seconds()), 60)
        sign = "-" if cell.days < 0 else ""
        return f"{sign}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    text = str(cell)
    return text + "0" if _EITHER.fullmatch(text) else text


def _split(cell: str) -> tuple[str, int, str]:
    """The digits, the side of a limit, and the unit."""
    if _NUMBER.fullmatch(cell):
        return cell, 0, ""
    text, side = cell.translate(_SPELLING).strip(), 0
    if text.startswith('="') and text.endswith('"'):  # keeps a spreadsheet from reformatting it
        text = text[2:-1]
    if limit := _LIMIT.match(text):
        text, side = text[limit.end() :], BELOW if text[0] in "<≤" else ABOVE
    digits, unit = split_unit(_LOOSE_SIGN.sub(r"\1\3\2", text))
    return digits, side, unit


def is_number(cell: str) -> bool:
    """Whether a cell is a number or a limit. A label such as "24 h" is not."""
    digits, _, unit = _split(cell)
    return not unit and _is_digits(digits)


def is_quantity(cell: str) -> bool:
    """Whether a cell is a number or a limit, with or without a unit."""
    return _is_digits(_split(cell)[0])


def _is_digits(text: str) -> bool:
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


def detect_decimal(cells: Iterable[str], delimiter: str, stated: str | None) -> DecimalMark:
    """Return the decimal mark that is stated, or that most of these cells prove."""
    if stated:
        return DecimalMark(stated, True)
    texts = [_split(cell)[0] for cell in cells]
    marks = [_proven_mark(text) for text in texts]
    if "," in marks or "." in marks:
        return DecimalMark("," if marks.count(",") > marks.count(".") else ".", False)
    # Spreadsheets turn to semicolons because the comma is their decimal mark.
    commas = any("," in text and _EITHER.fullmatch(text) for text in texts)
    return DecimalMark("," if commas and delimiter == ";" else ".", False)


def parse_numbers(column: pd.Series, name: str, decimal: DecimalMark) -> Numbers:
    """Read a column. A cell is a number, a limit, a gap or unreadable."""
    side, unreadable = np.zeros(len(column), np.int8), np.zeros(len(column), bool)
    if column.dtype.kind in "iuf":
        values = column.to_numpy(dtype=float, na_value=np.nan)
        infinite = np.isinf(values)
        return Numbers(np.where(infinite, np.nan, values), side, infinite)
    if column.dtype != object and len(column) > 1000 and column.iloc[::100].nunique() <= 10:
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
        firsts = np.searchsorted(np.maximum.accumulate(codes), np.arange(len(distinct)))
        once = parse_numbers(column.iloc[firsts].astype(object), name, decimal)
        units = None if once.units is None else once.units[codes]
        return Numbers(once.values[codes], once.side[codes], once.unreadable[codes], units)

    values = _plain_numbers(column, decimal.mark)
    units = None
    rest = np.flatnonzero(~np.isfinite(values))
    values[rest] = np.nan
    rest = rest[column.iloc[rest].notna()]
    if rest.size:
        cells = column.iloc[rest]
        # As objects, True and 1 would be one spelling.
        codes, distinct = pd.factorize(cells.map(cell_text) if cells.dtype == object else cells)
        texts = np.array([cell_text(cell) for cell in distinct], dtype=object)
        unusual = _unusual_numbers(texts, name, decimal, column.index[rest], codes)
        values[rest], side[rest], unreadable[rest] = (part[codes] for part in unusual[:3])
        if unusual.units is not None:
            units = np.full(len(column), "", object)
            units[rest] = unusual.units[codes]
    return Numbers(values, side, unreadable, units)


def _plain_numbers(column: pd.Series, mark: str) -> Array:
    """The quick pass: all that `float` reads as the file means it, and NaN for the rest."""
    nan = math.nan
    if isinstance(column.dtype, pd.StringDtype) and column.dtype.storage == "pyarrow":
        pattern = rf"[+-]?[0-9]+(?:[{mark}][0-9]+)?(?:[eE][+-]?[0-9]+)?"
        plain = column.str.fullmatch(pattern, na=False).to_numpy(bool)
        text = column.array[plain] if mark == "." else column[plain].str.replace(",", ".").array
        values = np.full(len(column), nan)
        values[plain] = text.astype("Float64").to_numpy(float)
        return values

    def number(cell: Any) -> float:
        if type(cell) is not str:
            return cell if type(cell) is float else nan
        if "_" in cell or (mark == "," and "." in cell):
            return nan
        try:
            return float(cell if mark == "." else cell.replace(",", "."))
        except ValueError:
            return nan

    return np.fromiter(map(number, np.asarray(column, object).tolist()), float, len(column))


def _unusual_numbers(
    texts: Array, name: str, decimal: DecimalMark, lines: pd.Index, codes: Array
) -> Numbers:
    """Limits, units, thousands, the other decimal mark, gaps and text. Each spelling comes once."""
    digits, sides, units = zip(*map(_split, texts), strict=True)
    other = "," if decimal.mark == "." else "."
    proven = {_proven_mark(text) for text in digits if other in text}
    if decimal.stated:
        proven = {decimal.mark}
    values = np.full(len(texts), np.nan)
    for i, text in enumerate(digits):
        if not _is_digits(text):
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
    typed = np.where(readable, np.array(units, object), "")
    return Numbers(
        np.where(readable, values, np.nan),
        np.where(readable, sides, 0),
        ~readable & ~gaps,
        typed if any(typed) else None,
    )
