"""The body of a text file, through the quickest route that pandas has for it."""

from __future__ import annotations

import csv
import io
import os
import re
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

from ...core.checks import Array
from ...core.errors import InputError
from ..cells.numbers import GAPS
from ..options import Options
from .files import check_size
from .layout import Layout, line_starts

_GAP_SPELLINGS = sorted({spell(gap) for gap in GAPS for spell in (str, str.upper, str.title)})
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:\d\d)?")
_FEW_CELLS = 2**22


def read_rows(
    text: bytes,
    path: Any,
    layout: Layout,
    mark: str,
    labels: set[int],
    named: int,
    options: Options,
) -> pd.DataFrame:
    """Return the cells by position and line, in at least `named` columns.

    `path` is a file that holds `text`, or None. The columns in `labels` stay text.
    """
    skipped = layout.ends[layout.start - 1] if layout.start else 0
    offset = line_starts(text, skipped)[-1]
    # pandas can split a path among threads, but skips only plain lines reliably.
    if text[:offset].count(b"\n") != skipped or skipped != layout.start or b'"' in text[:offset]:
        path = None
    top = [row for row in layout.rows[layout.start : layout.start + 20] if any(row)]
    iso = [
        i
        for i, cells in enumerate(zip(*top, strict=False))
        if all(map(_ISO.fullmatch, cells)) and i not in labels and options.time_format is None
    ]
    # As a category, a column of 007 and 010 would come back as numbers.
    padded = {i for row in layout.rows for i in labels if re.match(r"0\d", "".join(row[i : i + 1]))}

    def read(width: int) -> pd.DataFrame:
        stream = io.BytesIO(text)
        stream.seek(offset)
        source: Any = stream if path is None else os.path.abspath(path)
        if _is_mostly_padding(text, width, options.max_bytes):
            body, width = _without_padding(text[offset:], layout.delimiter, named, skipped)
            source = io.BytesIO(body)
        with warnings.catch_warnings():
            # A column may come back as a mixture of types, and what follows takes that.
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            warnings.simplefilter("ignore", FutureWarning)
            return pd.read_csv(
                source,
                skiprows=skipped if isinstance(source, str) else 0,
                compression=None,
                sep=layout.delimiter,
                decimal="." if mark == layout.delimiter else mark,
                names=range(width),
                dtype={i: str if i in padded else "category" for i in labels if i < width},
                na_values={i: [""] if i in labels else _GAP_SPELLINGS for i in range(width)},
                keep_default_na=False,
                parse_dates=iso or False,
                date_format="ISO8601",
                skipinitialspace=text.find(b" ", offset) >= 0,  # which slows the parser
                skip_blank_lines=False,
            )

    try:
        try:
            width = max(named, 1, *map(len, layout.rows[layout.header or 0 :]))
            cells = read(width)
        except pd.errors.ParserError:  # a row further down is longer than any at the top
            width = int(_records(text[offset:], layout.delimiter)[1].max())
            cells = read(width)
        if any(_may_have_false_dates(cells[i], text) for i in iso):
            iso.clear()
            cells = read(width)
        cells.index = skipped + _lines(text, offset, layout.delimiter, len(cells))
    except (pd.errors.ParserError, csv.Error) as error:
        raise InputError(f"cannot split it into cells; is a quote left open? ({error})") from None
    return cells


def _may_have_false_dates(column: pd.Series, text: bytes) -> bool:
    """pandas takes "now" and "today" for dates, and 2024 or 2024-05 for the first of a month."""
    if column.dtype.kind != "M":
        return False
    if column.max().timestamp() > time.time() - 2 * 86400 and (b"now" in text or b"today" in text):
        return True
    if column.dt.tz is not None:
        return False
    times = column.dropna().to_numpy() if column.hasnans else column.to_numpy()
    day = np.timedelta64(1, "D")
    ticks_a_day = int(day / np.timedelta64(1, column.dt.unit))
    firsts = np.flatnonzero(times.view(np.int64) % ticks_a_day == 0)
    firsts = firsts[times[firsts] == times[firsts].astype("M8[M]")]
    if not firsts.size:
        return False
    # A true one is followed by another time of its day, or follows one of the day before.
    others = np.delete(times, firsts)
    if not others.size:
        return True
    following = firsts - np.arange(len(firsts))
    after = others.take(following, mode="clip") - times[firsts]
    before = times[firsts] - others.take(following - 1, mode="clip")
    is_last = following == len(others)
    fits = np.where(is_last, (before > 0 * day) & (before <= day), np.abs(after) <= day)
    return not fits.all()


def _records(body: bytes, delimiter: str) -> tuple[Array, Array]:
    """The line on which each row begins, and its number of cells."""
    stream = io.StringIO(body.decode(), newline="")
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
    ends, widths = np.array([(0, 0), *((reader.line_num, len(row)) for row in reader)]).T
    return ends[:-1] + 1, widths[1:]


def _lines(text: bytes, offset: int, delimiter: str, rows: int) -> pd.Index:
    """Number the rows below `offset` by line, from 1. A quoted cell may span several."""
    if text.find(b'"', offset) >= 0 and text.count(b"\n", offset, -1) >= rows:
        lines = _records(text[offset:], delimiter)[0]
        if len(lines) == rows:
            return pd.Index(lines)
    return pd.RangeIndex(1, rows + 1)


def _is_mostly_padding(text: bytes, width: int, max_bytes: int) -> bool:
    """One long row makes pandas pad all the others, so a small file can fill the memory."""
    if width < 32 and len(text) * width <= max_bytes:
        return False
    lines = text.count(b"\n") or text.count(b"\r")
    check_size(f"a table of {lines:,} rows by {width:,}", lines * width, max_bytes)
    return lines * width > max(_FEW_CELLS, 2 * len(text))


def _without_padding(body: bytes, delimiter: str, named: int, skipped: int) -> tuple[bytes, int]:
    """Return the rows without empty cells at their ends, and the width that remains."""
    padding = f"{delimiter} \r\n".encode()
    body = b"\n".join(line.rstrip(padding) for line in body.splitlines())
    lines, widths = _records(body, delimiter)
    width = max(int(widths.max(initial=1)), named)
    if len(lines) * width > max(_FEW_CELLS, 16 * len(body)):
        where = f"line {skipped + lines[widths.argmax()]}" if width > named else "the header"
        raise InputError(
            f"{where} has {width:,} cells and most rows have {np.median(widths):.0f}, so the table "
            f"would fill the memory; shorten that line"
        )
    return body, width
