"""A source as named columns of raw cells, whatever it was saved as."""

from __future__ import annotations

import os
import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import InputError
from . import files
from .cells import DecimalMark, cell_text, detect_decimal
from .layout import cell_kind, find_layout, is_unit_row
from .names import CHANNEL, QUALITY, fold, phrase, trim
from .options import Options
from .report import Report
from .rows import read_rows

_HEAD_BYTES = 2**20


@dataclass
class Table:
    cells: pd.DataFrame  # columns by position, rows by line number
    names: list[str]  # "" where a column has none
    decimal: DecimalMark
    units: dict[int, str] = field(default_factory=dict)

    def sample(self, column: int) -> list[str]:
        """Some of the column's filled cells."""
        cells = self.cells[column]
        some = cells.iloc[:: max(len(cells) // 40, 1)].dropna()
        return [cell_text(cell) for cell in (some if len(some) > 9 else cells.dropna().iloc[:40])]

    def kind(self, column: int) -> str:
        """What most filled cells hold: "number", "date", "clock" or "text", or else "gap"."""
        if self.cells[column].dtype.kind in "iuf":
            return "number"
        kinds = Counter(map(cell_kind, self.sample(column)))
        del kinds["gap"]
        kinds["text"] //= 4  # footers and remarks must not hide a short column of times
        return max(kinds, key=lambda kind: (kinds[kind], kind != "text")) if kinds else "gap"


def load_table(source: Any, options: Options, report: Report) -> Table:
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, options)
    content = files.read_bytes(source, options.max_bytes)
    if files.is_workbook(content):
        text = files.workbook_to_text(content, options.sheet, options.max_bytes, report)
        return _from_text(text, "\t", options, report)
    text = files.to_utf8(content, options.encoding, report)
    declared = re.match(rb'"?sep=([ -~\t])"?[\r\n]', text[:9], re.IGNORECASE)
    delimiter = options.delimiter or (declared[1].decode() if declared else None)
    unchanged = text == content and isinstance(source, str | os.PathLike) and os.path.isfile(source)
    return _from_text(text, delimiter, options, report, source if unchanged else None)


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
    decimal = DecimalMark(options.decimal or detect_decimal(text, ""), bool(options.decimal))
    return Table(cells, [trim(name) for name in names], decimal)


def _from_text(
    text: bytes, delimiter: str | None, options: Options, report: Report, path: Any = None
) -> Table:
    layout = find_layout(text[:_HEAD_BYTES].decode(errors="ignore"), delimiter, options.header)
    rows, header, start = layout.rows, layout.header, layout.start
    names = [] if header is None else [trim(name) for name in rows[header]]
    while names and not names[-1]:
        names.pop()
    if names:
        names[0] = re.sub(r"^#\s+", "", names[0])  # as numpy.savetxt writes it
    above = [i for i in range(start) if i != header and any(rows[i])]
    if above:
        lines, cells = [layout.ends[i] for i in above], [" ".join(rows[i]).strip() for i in above]
        report.note("title or unit rows", lines=lines, cells=cells, warn=False)

    sample = (cell for row in rows[start : start + 100] for cell in row)
    mark = options.decimal or detect_decimal(sample, layout.delimiter)
    # "Na" is sodium and "007" is a tag, so a column of labels stays as it was written.
    labels = {i for i, name in enumerate(names) if phrase(name) in CHANNEL + QUALITY}
    labels |= {i for i, name in enumerate(names) if fold(name) == fold(options.channel)}
    labels |= {options.channel} if isinstance(options.channel, int) else set()
    cells = read_rows(text, path, layout, mark, labels, options)
    if header is None:
        names = [str(position) for position in cells.columns]
    elif cells.shape[1] > len(names):
        cells = _fit_to_names(cells, names, report)
    units = next((rows[i] for i in above if i > (header or 0) and is_unit_row(rows[i])), [])
    by_column = {
        i: re.sub(r"^[(\[](.*)[)\]]$", r"\1", unit) for i, unit in enumerate(units) if unit
    }
    return Table(cells, names, DecimalMark(mark, bool(options.decimal)), by_column)


def _fit_to_names(cells: pd.DataFrame, names: list[str], report: Report) -> pd.DataFrame:
    """Deal with rows that have more fields than the header has names."""
    filled = cells.notna()
    surplus = filled.iloc[:, len(names) :].any(axis=1).to_numpy()
    if 2 * surplus.sum() > filled.any(axis=1).sum():
        used = np.flatnonzero(filled.any())
        if len(used) == len(names):
            report.note("gave the names to the fields that are not always empty", warn=False)
            return cells[used].set_axis(range(len(names)), axis=1)
        extra = cells.iloc[:, len(names) :][surplus].iloc[:40].to_numpy().ravel()
        if any(cell_kind(cell_text(cell)) == "number" for cell in extra):
            raise InputError(
                f"line {cells.index[surplus][0]} and most others have more fields than the "
                f"{len(names)} names in the header; name every column, or pass header=False"
            )
    if surplus.any():
        # A number out there means that the row has slipped, as by an unquoted decimal comma.
        extra = cells.iloc[:, len(names) :][surplus]
        slipped = extra.map(lambda cell: cell_kind(cell_text(cell)) == "number").any(axis=1)
        for reason, lines in (
            ("left out rows with more numbers than the header has names", extra.index[slipped]),
            ("left out text beyond the last named column", extra.index[~slipped]),
        ):
            if len(lines):
                report.note(reason, lines=lines)
        cells = cells.drop(index=extra.index[slipped])
    return cells.iloc[:, : len(names)]
