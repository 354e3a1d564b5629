"""The body of a text file, through the quickest route that pandas has for it."""

from __future__ import annotations

import csv
import io
import os
import re
import time
import warnings
from typing import Any

import pandas as pd

from ..core.errors import InputError
from .cells import GAPS
from .files import check_size
from .layout import Layout
from .options import Options

_GAP_SPELLINGS = sorted({spell(gap) for gap in GAPS for spell in (str, str.upper, str.title)})
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:\d\d)?")


def read_rows(
    text: bytes, path: Any, layout: Layout, mark: str, labels: set[int], options: Options
) -> pd.DataFrame:
    """Return the cells by position and line. `path` is a file that holds `text`, or None."""
    skipped = layout.ends[layout.start - 1] if layout.start else 0
    offset = 0
    for _, end in zip(range(skipped), re.finditer(rb"\r\n?|\n|\Z", text), strict=False):
        offset = end.end()
    # pandas can split a path among threads, but skips only plain lines reliably.
    if text[:offset].count(b"\n") != skipped or skipped != layout.start or b'"' in text[:offset]:
        path = None
    top = [row for row in layout.rows[layout.start : layout.start + 20] if any(row)]
    iso = [
        i
        for i, cells in enumerate(zip(*top, strict=False))
        if all(map(_ISO.fullmatch, cells)) and i not in labels and options.time_format is None
    ]

    def read(width: int) -> pd.DataFrame:
        if len(text) * width > options.max_bytes:
            _check_cells(text, width, options.max_bytes)
        stream = io.BytesIO(text)
        stream.seek(offset)
        with warnings.catch_warnings():
            # A column may come back as a mixture of types, and what follows takes that.
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            warnings.simplefilter("ignore", FutureWarning)
            return pd.read_csv(
                stream if path is None else os.path.abspath(path),
                skiprows=0 if path is None else skipped,
                compression=None,
                sep=layout.delimiter,
                decimal="." if mark == layout.delimiter else mark,
                names=range(width),
                dtype={i: "category" for i in labels if i < width},
                na_values={i: [""] if i in labels else _GAP_SPELLINGS for i in range(width)},
                keep_default_na=False,
                parse_dates=iso or False,
                date_format="ISO8601",
                skipinitialspace=True,
                skip_blank_lines=False,
            )

    try:
        try:
            cells = read(max(map(len, layout.rows[layout.header or 0 :])))
        except pd.errors.ParserError:  # a row further down is longer than any at the top
            body = io.StringIO(text[offset:].decode(), newline="")
            cells = read(max(map(len, csv.reader(body, delimiter=layout.delimiter))))
        if any(_reaches_today(cells[i]) for i in iso) and (b"now" in text or b"today" in text):
            iso.clear()  # pandas takes those two words for dates
            cells = read(cells.shape[1])
    except (pd.errors.ParserError, csv.Error) as error:
        raise InputError(f"cannot split it into cells; is a quote left open? ({error})") from None
    cells.index = pd.RangeIndex(skipped + 1, skipped + 1 + len(cells))
    return cells


def _reaches_today(times: pd.Series) -> bool:
    return times.dtype.kind == "M" and times.max().timestamp() > time.time() - 2 * 86400


def _check_cells(text: bytes, width: int, max_bytes: int) -> None:
    """One long row makes pandas pad all the others, so a small file can fill the memory."""
    lines = text.count(b"\n") or text.count(b"\r")
    check_size(f"a table of {lines:,} rows by {width:,}", lines * width, max_bytes)
