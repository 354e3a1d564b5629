"""Any source as a list of tables."""

from __future__ import annotations

import io
import os
import re
from typing import Any

import pandas as pd

from ...core.errors import InputError
from ..cells.numbers import detect_decimal
from ..names import fold, trim
from ..options import Options
from ..report import Report
from .damage import drop_cut_cell, drop_stray_quotes
from .encodings import to_utf8
from .files import read_bytes
from .layout import find_delimiter
from .table import Table
from .text import read_tables
from .workbooks import is_workbook, workbook_to_text


def load_tables(source: Any, options: Options, report: Report) -> list[Table]:
    """Return the source's tables: one, unless several are stacked in a file."""
    if isinstance(source, pd.DataFrame):
        return [_from_frame(source, options)]
    content = read_bytes(source, options.max_bytes)
    if isinstance(content, bytes) and content.startswith(b"PAR1") and b"\0" in content[:64]:
        return [_from_frame(_read_parquet(content), options)]
    if isinstance(content, bytes) and is_workbook(content):
        text = workbook_to_text(content, options.sheet, options.max_bytes, report)
        return read_tables(text, "\t", options, report)
    text = to_utf8(content, options.encoding, report)
    declared = re.match(rb'"?sep=([ -~\t])"?[\r\n]', text[:9], re.IGNORECASE)
    delimiter = options.delimiter or (declared[1].decode() if declared else None)
    delimiter = find_delimiter(text, delimiter, options)
    text = drop_stray_quotes(drop_cut_cell(text, delimiter, report), delimiter, report)
    unchanged = text == content and isinstance(source, str | os.PathLike) and os.path.isfile(source)
    return read_tables(text, delimiter, options, report, source if unchanged else None)


def _read_parquet(content: bytes) -> pd.DataFrame:
    try:
        return pd.read_parquet(io.BytesIO(content))
    except ImportError:
        raise InputError(
            "this is Parquet, for which pandas.read_parquet needs an engine; pip install pyarrow"
        ) from None
    except (ValueError, OSError, NotImplementedError) as error:
        raise InputError(f"it is not a readable Parquet file ({error})") from error


def _from_frame(frame: pd.DataFrame, options: Options) -> Table:
    index = frame.index
    names = [
        " ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns
    ]
    columns = [frame.iloc[:, i].array for i in range(frame.shape[1])]
    for level, name in reversed(list(enumerate(index.names))):
        values = index.get_level_values(level)
        if name is None and values.dtype.kind in "Mmf" and "time" not in map(fold, names):
            name = "time"
        if name is not None and str(name) not in names:
            names.insert(0, str(name))
            columns.insert(0, values.array)
    cells = pd.DataFrame(dict(enumerate(columns)), index=pd.RangeIndex(len(frame)))
    text = (c for _, column in cells.iloc[:40].items() for c in column if isinstance(c, str))
    decimal = detect_decimal(text, "", options.decimal)
    return Table(cells, [trim(name) for name in names], decimal)
