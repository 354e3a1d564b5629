"""Delimited text as tables."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ..cells.kinds import cell_kind, is_value
from ..cells.numbers import cell_text, detect_decimal
from ..cells.units import is_unit_row
from ..names import CHANNEL, FLAG, matches, mentions_time, phrase
from ..options import Options
from ..report import Report
from .header import read_header
from .layout import Layout, find_layout, line_starts
from .rows import read_rows
from .stacked import Header, find_headers
from .table import Table


def read_tables(
    text: bytes, delimiter: str, options: Options, report: Report, path: Any = None
) -> list[Table]:
    """Return the tables in the text. `path` is a file that holds the same text, or None."""
    layout = find_layout(text, delimiter, options.header)
    whole = _read(text, layout, options, path)
    further = find_headers(whole.cells, layout, report)
    if options.header is None:
        _note_rival_header(layout, report)
    top = 0 if layout.header is None else layout.ends[layout.header]
    headers = [Header(1, top, top + 1, False), *further]
    if options.table is not None and options.table >= len(headers):
        raise InputError(
            f"table must be from 0 to {len(headers) - 1}, for the headers on lines "
            f"{[header.names for header in headers]}, got {options.table}"
        )
    if not further:
        return [_finish(whole, layout, headers, 0, report)]

    chosen = [i for i, header in enumerate(headers) if not header.is_repeat]
    spans = list(zip(chosen, [*chosen[1:], len(headers)], strict=True))
    if options.table is not None:
        spans = [(options.table, options.table + 1)]
    starts = line_starts(text, headers[-1].first)
    offsets = [starts[header.first - 1] for header in headers] + [len(text)]
    tables = []
    for first, stop in spans:
        part, above = text[offsets[first] : offsets[stop]], headers[first].first - 1
        layout = find_layout(part, delimiter, headers[first].names - above)
        table = replace(_read(part, layout, options, None), is_stacked=len(spans) > 1)
        table.cells.index += above
        tables.append(_finish(table, layout, headers[first:stop], above, report))
    return tables


def _note_rival_header(layout: Layout, report: Report) -> None:
    """Of two like rows of words, the lower may be units that are not known as such."""
    if not layout.header or "".join(layout.rows[layout.header - 1]).startswith("#"):
        return
    above, names = (list(filter(None, row)) for row in layout.rows[layout.header - 1 :][:2])
    if len(set(above)) == len(above) >= len(names) == len(set(names)) and not (
        any(map(is_value, above)) or any(map(mentions_time, names)) or is_unit_row(above)
    ):
        reason = "took this row for the names, and not the one above it; header= chooses"
        report.note(reason, lines=[layout.ends[layout.header]], cells=[" ".join(names)])


def _read(text: bytes, layout: Layout, options: Options, path: Any) -> Table:
    names, units = read_header(layout)
    top = layout.rows[layout.start : layout.start + 100]
    decimal = detect_decimal((c for row in top for c in row), layout.delimiter, options.decimal)
    # "Na" is sodium, "007" is a tag and "Bad" is a status, so labels stay as they were written.
    labels = {
        i for i, name in enumerate(names) if phrase(name) in CHANNEL or FLAG.search(phrase(name))
    }
    labels |= {i for row in top for i, cell in enumerate(row) if cell.lower() == "good"}
    for column in (options.channel, *options.where, *(options.split or ())):
        if column is not None:
            labels.update([column] if isinstance(column, int) else matches(names, column))
    cells = read_rows(text, path, layout, decimal.mark, labels, len(names), options)
    if layout.header is None:
        names = [str(position) for position in cells.columns]
    return Table(cells, names, decimal, units, text, layout.delimiter)


def _finish(
    table: Table, layout: Layout, headers: list[Header], above: int, report: Report
) -> Table:
    """Take out what is not data. The text of `layout` began below `above` lines."""
    titles = [i for i in range(layout.start) if i != layout.header and any(layout.rows[i])]
    if titles:
        lines = [above + layout.ends[i] for i in titles]
        texts = [" ".join(layout.rows[i]).strip() for i in titles]
        report.note("title or unit rows", lines=lines, cells=texts, warn=False)
    cells = table.cells
    if repeats := headers[1:]:
        reason = "joined the rows under a repeated header; table= chooses one part"
        report.note(reason, lines=[header.names for header in repeats])
        lines = [line for header in repeats for line in range(header.first, header.data)]
        cells = cells[~cells.index.isin(lines)]
    if cells.shape[1] > len(table.names):
        cells = _fit_to_names(cells, table.names, report)
    return replace(table, cells=cells, headers=[header.names for header in headers])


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
