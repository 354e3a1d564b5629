"""Columns that say something about a reading: its quality, or that it is a limit."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.checks import Array
from ..cells.numbers import ABOVE, BELOW, Numbers, is_quantity
from ..cells.statuses import Verdict, is_sign, judge
from ..names import FLAG, VALUE, fold, phrase, words
from ..options import Options
from ..report import Report
from ..sources.table import Table

_MOST_CODES = 256
_PLAIN_STATUS = re.compile(r"good|bad|ok\b|\d", re.IGNORECASE)


class Flag(NamedTuple):
    column: int
    verdicts: Array  # for each row
    is_understood: bool


def flags_of_long_table(
    table: Table, columns: list[int], options: Options, report: Report
) -> list[Flag]:
    """Return those of the `columns` that speak about the value in their row."""
    flags = [_read(table, column, options) for column in columns if _may_be_flag(table, column)]
    if not any(flag.is_understood for flag in flags):
        for flag in flags:
            _note_not_understood(table, flag, report)
    return flags


def flags_of_wide_table(
    table: Table, columns: list[int], options: Options, report: Report
) -> dict[int, list[Flag]]:
    """Return the flags of each column that has any.

    Here a name is not enough, because "Pump status" and "Quality" may be channels.
    """
    flags = [_read(table, column, options) for column in columns if _may_be_flag(table, column)]
    marked = [flag.column for flag in flags]
    values = [i for i in columns if i not in marked and _has_numbers(table, i)]
    owned: dict[int, list[Flag]] = {}
    for flag in flags:
        owners = _owners(table, flag, marked, values)
        if not owners or not _is_about_readings(table, flag):
            continue
        if flag.is_understood:
            for owner in owners:
                owned.setdefault(owner, []).append(flag)
        elif "status" not in words(table.names[flag.column]) or _is_value_column(table, owners):
            _note_not_understood(table, flag, report)
    return owned


def apply_flags(
    table: Table, flags: list[Flag], numbers: Numbers, rows: Array, report: Report
) -> None:
    """Mark limits, and take out of `numbers` what is not good, in the chosen `rows`."""
    for column, verdicts, is_understood in flags:
        numbers.side[verdicts == Verdict.BELOW] = BELOW
        numbers.side[verdicts == Verdict.ABOVE] = ABOVE
        for verdict, reason in (
            (Verdict.BAD, "left out readings marked as bad"),
            (Verdict.UNKNOWN, "left out readings with an unknown status, which good= can accept"),
        ):
            if verdict == Verdict.BAD or is_understood:
                marked = rows & (verdicts == verdict) & ~np.isnan(numbers.values)
                table.note(report, reason, column, marked)
                numbers.values[marked] = np.nan


def _has_numbers(table: Table, column: int) -> bool:
    return table.kind(column) == "number" or any(map(is_quantity, table.sample(column)))


def _may_be_flag(table: Table, column: int) -> bool:
    name = phrase(table.names[column])
    if FLAG.search(name):
        count = table.cells[column].nunique()
        is_measured = count > _MOST_CODES and table.kind(column) == "number"
        return "alarm" not in name and count > 0 and not is_measured
    if table.kind(column) != "text":
        return False
    if not any(
        is_sign(cell) or fold(cell) in ("good", "bad", "=") for cell in table.sample(column)
    ):
        return False
    labels = set(table.labels(column)[1]) - {"", "="}
    return bool(labels) and (all(map(is_sign, labels)) or "good" in map(fold, labels))


def _read(table: Table, column: int, options: Options) -> Flag:
    codes, labels = table.labels(column)
    labels = [label.removesuffix(".0") for label in labels]
    good = {fold(status).removesuffix(".0") for status in options.good}
    verdicts = np.array(judge(labels, table.names[column]), np.int8)
    verdicts[[fold(label) in good for label in labels]] = Verdict.GOOD
    # Empty cells show that the other labels mark exceptions.
    often_empty = 4 * np.count_nonzero(codes == len(labels) - 1) >= len(codes)
    known = (verdicts[:-1] != Verdict.UNKNOWN).any()
    # One "Complete" among "Running" and "Idle" does not make a list of phases a quality.
    if known and not good and "status" in words(table.names[column]):
        plain = any(_PLAIN_STATUS.match(label) for label in labels)
        known = plain or (verdicts[codes] != Verdict.UNKNOWN).mean() >= 0.5
    return Flag(column, verdicts[codes], bool(known or often_empty))


def _is_about_readings(table: Table, flag: Flag) -> bool:
    """In a wide table: not a channel of numbers, nor a list of events or phases."""
    is_numeric = table.kind(flag.column) == "number"
    if is_numeric:
        codes = pd.to_numeric(pd.Series(table.labels(flag.column)[1]), errors="coerce").dropna()
        # OPC codes are multiples of 4, unless a reading is at a limit.
        if (codes % 1 != 0).any() or (len(codes) > 3 and (codes % 4 != 0).mean() > 0.5):
            return False
    if flag.is_understood and (is_numeric or "status" in words(table.names[flag.column])):
        filled = table.cells[flag.column].notna().to_numpy()
        return bool((flag.verdicts[filled] != Verdict.UNKNOWN).any())
    return True


def _owners(table: Table, flag: Flag, marked: list[int], values: list[int]) -> list[int]:
    """The columns of values that a flag speaks about."""
    column, name = flag.column, phrase(table.names[flag.column])
    tag = _tag(FLAG.sub("", name))
    if owners := [i for i in values if tag and _tag(phrase(table.names[i])) == tag]:
        return owners
    left, right = ([i] if i in values else [] for i in (column - 1, column + 1))
    if all(is_sign(label) for label in table.labels(column)[1] if label not in ("", "=")):
        return right or left  # a sign stands before its number
    if [word for word in tag if not word.isdigit() and word not in ("data", "opc", "sample")]:
        return values if len(values) == 1 and not FLAG.search(name) else []
    before = [i for i in values if i < column]
    if all(i > max(values, default=0) for i in marked) or (len(marked) == 1 and not before):
        return values  # the status of the whole row
    return before[-1:] if min(marked) > min(values, default=0) else right


def _tag(name: str) -> list[str]:
    return [word for word in name.split() if word not in (*VALUE, "pv", "va")]


def _is_value_column(table: Table, owners: list[int]) -> bool:
    return all(set(words(table.names[i])) & set(VALUE) for i in owners)


def _note_not_understood(table: Table, flag: Flag, report: Report) -> None:
    labels = table.labels(flag.column)[1][:-1]
    report.note(
        f"did not understand the status codes {labels[:8]}, so bad readings may have been kept; "
        f"good= names those that are good",
        column=table.names[flag.column],
    )
