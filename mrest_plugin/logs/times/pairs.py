"""Tables that stand side by side, each with a time column of its own."""

from __future__ import annotations

import re
from itertools import pairwise
from typing import NamedTuple

import pandas as pd

from ..cells.numbers import parse_numbers
from ..cells.units import SECONDS, time_unit
from ..names import OTHER_EVENT, TIME_WORDS, VALUE, mentions_time, phrase, words
from ..report import Report
from ..sources.table import Table

_FILLER = {*TIME_WORDS, *VALUE, "valuey", "y", "x", "pv"}
_SAME_ROW = re.compile(r"\b(?:end|stop|finish|utc|gmt|local|since|min|max)\b")


class Block(NamedTuple):
    columns: list[int]
    times: list[int]  # those of them that hold times


def side_by_side(table: Table, free: list[int], guess: bool, report: Report) -> list[Block]:
    """Split the `free` columns into those of each clock, if there are several.

    Names settle it, as in "Time, A, Time, B" and "A time, A, B time, B". If `guess` is set, a
    second time with a name like the first's also counts, and is announced.
    """
    times = [i for i in free if _may_be_time(table, i)]
    if len(times) > 1:
        times = [i for i in times if table.kind(i) != "number" or _counts_on(table, i)]
    # A date and its clock stand together, and count as one.
    starts = [i for i in times if i - 1 not in times]
    if len(starts) < 2:
        return []
    twins_on_right = times[-1] == free[-1] and starts[0] > free[0] and _is_twin(table, *starts[:2])
    if twins_on_right or all(_shares_tag(table, i, i - 1) for i in starts):
        edges = [i + 1 for i in times[:-1] if i + 1 not in times]  # each time follows its values
    else:
        edges = []
        for start in starts[1:]:
            values = next((i for i in free if i > start and i not in times), None)
            if values is None or not _is_like(table, starts[0], start):
                continue
            if _is_twin(table, starts[0], start) or _shares_tag(table, start, values):
                edges.append(start)
            elif guess and _seems_own(table, starts[0], start, values):
                reason = "taken as the time of the columns on its right; time= names one for all"
                report.note(reason, column=table.names[start])
                edges.append(start)
    spans = [range(*bounds) for bounds in pairwise([0, *edges, len(table.names)])] if edges else []
    return [
        Block([i for i in free if i in span], [i for i in times if i in span]) for span in spans
    ]


def _may_be_time(table: Table, column: int) -> bool:
    name, kind = table.names[column], table.kind(column)
    if kind != "number":
        return kind in ("date", "clock")
    if name[:1] == "T" and words(name)[:1] == ["t"]:
        return False  # a temperature
    return mentions_time(name) or words(name)[:1] == ["t"]


def _counts_on(table: Table, column: int) -> bool:
    numbers = _numbers(table, column).dropna()
    in_order = numbers.is_monotonic_increasing or numbers.is_monotonic_decreasing
    is_repeated = table.names.count(table.names[column]) > 1
    return is_repeated or (in_order and 2 * numbers.nunique() > len(numbers))


def _numbers(table: Table, column: int) -> pd.Series:
    """In seconds, if the unit is stated."""
    numbers = parse_numbers(table.cells[column], table.names[column], table.decimal).values
    return pd.Series(numbers * SECONDS[time_unit(table.heading(column)) or "s"])


def _keeps_pace(table: Table, first: int, second: int) -> bool:
    """Whether a second column of numbers is the first one's clock, shifted or in another unit."""
    if table.kind(first) != "number":
        return False
    one, other = _numbers(table, first), _numbers(table, second)
    return one.isna().equals(other.isna()) and (other - one).std() <= 0.01 * one.std()


def _is_like(table: Table, one: int, other: int) -> bool:
    return (table.kind(one) == "number") == (table.kind(other) == "number")


def _is_twin(table: Table, first: int, second: int) -> bool:
    """Whether two names differ at most in a number at the end, or in the unit of unlike clocks."""
    stems = {re.sub(r"[\d\s]+$", "", phrase(table.names[i])) for i in (first, second)}
    same_unit = time_unit(table.heading(first)) == time_unit(table.heading(second))
    return len(stems) == 1 and (same_unit or not _keeps_pace(table, first, second))


def _tag(table: Table, column: int) -> list[str]:
    return [word for word in words(table.names[column]) if word not in _FILLER]


def _shares_tag(table: Table, time: int, values: int) -> bool:
    named = values >= 0 and mentions_time(table.names[time])
    return named and bool(_tag(table, time)) and _tag(table, time) == _tag(table, values)


def _seems_own(table: Table, first: int, second: int, values: int) -> bool:
    name = phrase(table.names[second])
    if table.kind(values) != "number" or OTHER_EVENT.search(name) or _SAME_ROW.search(name):
        return False
    has_first, has_second, has_value = (table.cells[i].notna() for i in (first, second, values))
    if (has_value & ~has_second).any():
        return False
    if (has_first != has_second).any() and (has_value == has_second).all():
        return True  # the two tables differ in length
    same_unit = time_unit(table.heading(first)) == time_unit(table.heading(second))
    tagged = mentions_time(name) and bool(_tag(table, first) and _tag(table, second))
    return tagged and same_unit and not _keeps_pace(table, first, second)
