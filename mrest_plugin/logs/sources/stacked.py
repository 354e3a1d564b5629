"""Further headers among the rows of a table: repeats of its own, or those of other tables."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.checks import Array
from ..cells.kinds import cell_kind, is_value
from ..cells.numbers import cell_text
from ..names import is_plain_time, mentions_time, words
from ..report import Report
from .layout import Layout

_MOST_HEADER_ROWS = 8


class Header(NamedTuple):
    """All are line numbers."""

    first: int  # of any titles above it
    names: int
    data: int
    is_repeat: bool  # of the header before it


def find_headers(cells: pd.DataFrame, layout: Layout, report: Report) -> list[Header]:
    """Return the headers below the first, and report rows that may be one."""
    if layout.header is None or layout.start >= len(layout.rows):
        return []
    kinds = [cell_kind(cell) for cell in layout.rows[layout.start]]
    key = next((kinds.index(kind) for kind in ("date", "clock", "number") if kind in kinds), 0)
    wordy = _rows_of_words(cells, key)
    previous = [_filled(row) for row in layout.rows[layout.header : layout.start] if any(row)]
    headers, doubtful, done = [], [], 0
    rows_of_words = np.flatnonzero(wordy)
    for i in rows_of_words[cells.iloc[rows_of_words].notna().any(axis=1)].tolist():
        if i < done:
            continue
        rows = [_filled(row) for row in cells.iloc[i : i + _MOST_HEADER_ROWS].to_numpy(object)]
        names = rows[0]
        count = next((n for n, row in enumerate(rows) if n and _has_values(row)), None)
        same = bool(previous) and names == previous[0]
        if count is None or not (same or _covers(names, rows[count])):
            continue
        if not same and not _names_the_time(names, rows[count], previous, key):
            doubtful.append(i)
            continue
        first = i
        while first > done and wordy[first - 1]:
            first -= 1
        own = [row for row in rows[:count] if row]
        is_repeat = same and own == previous[: len(own)]
        top, line, data = cells.index[[first, i, i + count]].tolist()
        headers.append(Header(top, line, data, is_repeat))
        doubtful = [row for row in doubtful if row < first]
        previous, done = previous if is_repeat else own, i + count
    if doubtful:
        reason = "a row of words may be the header of another table, which header= can name"
        report.note(reason, lines=cells.index[doubtful])
    return headers


def _rows_of_words(cells: pd.DataFrame, key: int) -> Array:
    """Where there is no time in the `key` column, and nothing in any column of pure numbers."""
    wordy = np.ones(len(cells), bool)
    for _, column in cells.items():
        if column.dtype.kind in "iufM":
            wordy &= column.isna().to_numpy()
    rows = np.flatnonzero(wordy)
    if rows.size and key in cells:
        texts = np.asarray(cells[key], object)[rows]
        wordy[rows] = ~np.char.isdigit(texts.astype("U1"))
        rows, texts = rows[wordy[rows]], texts[wordy[rows]]
        wordy[rows] = [not is_value(cell_text(cell)) for cell in texts]
    return wordy


def _filled(row: list[str] | Array) -> dict[int, str]:
    texts = ((i, cell_text(cell).strip()) for i, cell in enumerate(row))
    return {i: text.removesuffix(".0") for i, text in texts if cell_kind(text) != "gap"}


def _has_values(row: dict[int, str]) -> bool:
    return any(map(is_value, row.values()))


def _covers(names: dict[int, str], data: dict[int, str]) -> bool:
    """Whether a row has only words, with one above each number of the row of data."""
    numbers = {i for i, cell in data.items() if cell_kind(cell) == "number"}
    return len(names) > 1 and not _has_values(names) and numbers - {0} <= set(names)


def _names_the_time(
    names: dict[int, str], data: dict[int, str], previous: list[dict[int, str]], key: int
) -> bool:
    if previous and names.get(key) == previous[0].get(key):
        return True
    # "Unit 2 time" and "Time offline (h)" are names, and "Time changed" is a remark.
    return any(
        mentions_time(name) and (name[-1] in ")]" or is_plain_time(words(name)[-1]))
        for i, name in names.items()
        if is_value(data.get(i, ""))
    )
