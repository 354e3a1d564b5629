"""Tables that stand side by side, each with a time column of its own."""

from __future__ import annotations

import re
from itertools import pairwise

import numpy as np
import pandas as pd

from ..cells.units import time_unit
from ..names import OTHER_EVENT, TIME_WORDS, VALUE, mentions_time, phrase, words
from ..report import Report
from ..sources.table import Table

_FILLER = {*TIME_WORDS, *VALUE, "stamp", "y", "x", "pv"}


def side_by_side(table: Table, free: list[int], guess: bool, report: Report) -> list[list[int]]:
    """Split the `free` columns into those of each clock.

    Names settle it, as in "Time, A, Time, B" and "A time, A, B time, B". If `guess` is set, a
    second time with a name like the first's also counts, and is announced.
    """
    times = [i for i in free if _is_time(table, i)]
    # A date and its clock stand together, and count as one.
    starts = [i for i in times if i - 1 not in times]
    if len(starts) < 2:
        return [free]
    if all(_shares_tag(table, i, i - 1) for i in starts):  # each time follows its values
        edges = [i - 1 for i in starts[1:]]
    else:
        edges = []
        for start in starts[1:]:
            values = next((i for i in free if i > start and i not in times), None)
            if values is None or not _is_like(table, starts[0], start):
                continue
            if _stem(table, start) == _stem(table, starts[0]) or _shares_tag(table, start, values):
                edges.append(start)
            elif guess and _seems_own(table, starts[0], start, values):
                reason = "taken as the time of the columns on its right; time= names one for all"
                report.note(reason, column=table.names[start])
                edges.append(start)
    bounds = pairwise([0, *edges, len(table.names)])
    return [[i for i in free if left <= i < right] for left, right in bounds]


def _is_time(table: Table, column: int) -> bool:
    name, kind = table.names[column], table.kind(column)
    if kind != "number":
        return kind in ("date", "clock")
    if not mentions_time(name) and (words(name)[:1] != ["t"] or name[0] == "T"):
        return False
    if phrase(name) == "t" and name[0] == "T":
        return False  # a temperature
    numbers = pd.to_numeric(table.cells[column], errors="coerce").dropna()
    return numbers.is_monotonic_increasing and numbers.is_unique


def _is_like(table: Table, one: int, other: int) -> bool:
    return (table.kind(one) == "number") == (table.kind(other) == "number")


def _stem(table: Table, column: int) -> str:
    """The name without its unit, and without the number that tells its copies apart."""
    return re.sub(r"[\d\s]+$", "", phrase(table.names[column]))


def _tag(table: Table, column: int) -> list[str]:
    return [word for word in words(table.names[column]) if word not in _FILLER]


def _shares_tag(table: Table, time: int, values: int) -> bool:
    named = values >= 0 and mentions_time(table.names[time])
    return named and bool(_tag(table, time)) and _tag(table, time) == _tag(table, values)


def _seems_own(table: Table, first: int, second: int, values: int) -> bool:
    name = table.names[second]
    if table.kind(values) != "number" or OTHER_EVENT.search(phrase(name)):
        return False
    has_first, has_second, has_value = (table.cells[i].notna() for i in (first, second, values))
    if (has_value & ~has_second).any():
        return False
    if (has_first != has_second).any() and (has_value == has_second).all():
        return True  # the two tables differ in length
    if not (mentions_time(name) and _tag(table, first) and _tag(table, second)):
        return False
    if table.kind(first) != "number":
        return True
    # A second clock that keeps pace with the first belongs to the same rows.
    one, other = (pd.to_numeric(table.cells[i], errors="coerce") for i in (first, second))
    same_unit = time_unit(table.heading(first)) == time_unit(table.heading(second))
    return same_unit and not np.allclose((other - one).diff().dropna(), 0)
