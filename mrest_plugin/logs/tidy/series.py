"""Several series in one table: choosing one, splitting them, and never merging them unnoticed."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ...core.checks import Array
from ...core.errors import InputError
from ..names import SERIES, VALUE, fold, matches, phrase
from ..options import Options, as_tuple
from ..report import Report
from ..sources.table import Table
from .channels import Readings
from .roles import Roles

_NO_SERIES = re.compile(
    r"\b(?:rep|replicate|repeat|duplicate|injection|aliquot|dilution|operator|analyst|user"
    r"|comments?|notes?|remarks?)\b"
)
_MOST_NUMBERED_SERIES = 96


def choose_rows(table: Table, options: Options) -> Table:
    """Keep the rows that `where=` asks for."""
    for key, wanted in options.where.items():
        if options.several and not matches(table.names, key):
            continue
        codes, labels = table.labels(table.locate("where", key))
        known = [_plain(label) for label in labels]
        for label in as_tuple(wanted):
            if _plain(label) not in known:
                raise InputError(
                    f"where= asks for {label!r} in {key!r}, which has {labels[:-1][:20]}"
                )
        chosen = np.isin(known, [_plain(label) for label in as_tuple(wanted)])
        table = replace(table, cells=table.cells[chosen[codes]])
    return table


def _plain(label: object) -> str:
    return fold(label).removesuffix(".0")


def split_series(table: Table, column: int, readings: Readings, report: Report) -> Readings:
    """Put each row's label in front of its channels' names."""
    codes, labels = table.labels(column)
    labels = [re.sub(r"^(\d+)\.0$", r"\1", label) for label in labels]
    unlabelled = np.array([not label for label in labels])[codes]
    lost = unlabelled & ~np.isnan(readings.values).all(axis=1)
    table.note(report, "left out rows with no label to split by", column, lost)
    return readings._replace(
        names=[f"{label} {name}" for label in labels for name in readings.names],
        codes=codes[:, None] * len(readings.names) + readings.codes,
        values=np.where(unlabelled[:, None], np.nan, readings.values),
        units={f"{a} {name}": unit for a in labels if a for name, unit in readings.units.items()},
    )


def check_series(
    table: Table, roles: Roles, time: pd.Index, readings: Readings, present: Array, report: Report
) -> None:
    """Refuse or report rows that belong to different series, but would share a channel."""
    suspects = [i for i in roles.rest if i not in readings.flags and _may_label(table, i)]
    suspects.sort(key=lambda i: (not _is_named(table, i), table.kind(i) == "number"))
    in_order = time.is_monotonic_increasing or time.is_monotonic_decreasing
    if in_order and not roles.long and time.is_unique:
        suspects = [i for i in suspects if _is_named(table, i) or _has_one_value(readings)]
    if in_order and not suspects:
        return
    rows, places = np.nonzero(present)
    channels = np.broadcast_to(readings.codes, present.shape)[rows, places]
    moments = pd.factorize(time, sort=True)[0][rows]
    for column in suspects:
        if _check_labels(table, column, roles, readings, rows, channels, moments, report):
            return
    if not in_order and not roles.arrival and len(table.headers) < 2:
        _note_restart(table, rows, channels, moments, report)


def _is_named(table: Table, column: int) -> bool:
    return bool(SERIES.fullmatch(phrase(table.names[column])))


def _has_one_value(readings: Readings) -> bool:
    return len(readings.names) == 1 and phrase(readings.names[0]) in VALUE


def _may_label(table: Table, column: int) -> bool:
    if _NO_SERIES.search(phrase(table.names[column])):
        return False
    if table.kind(column) != "number":
        return table.kind(column) == "text"
    whole = all(cell.removesuffix(".0").isdigit() for cell in table.sample(column))
    return whole and table.cells[column].nunique() <= _MOST_NUMBERED_SERIES


def _check_labels(
    table: Table,
    column: int,
    roles: Roles,
    readings: Readings,
    rows: Array,
    channels: Array,
    moments: Array,
    report: Report,
) -> bool:
    """Return whether the column was reported. The arrays have an entry for each reading."""
    codes, labels = table.labels(column)
    if len(labels) < 3:
        return False
    found = pd.DataFrame({"channel": channels, "label": codes[rows], "moment": moments})
    found = found[found["label"] < len(labels) - 1]
    distinct = found.drop_duplicates()
    told_apart = distinct.duplicated(["channel", "moment"]).sum()
    spans = distinct.groupby(["channel", "label"])["moment"].agg(["min", "max"])
    name, is_named = table.names[column], _is_named(table, column)
    is_text = table.kind(column) == "text"
    recur = (spans["max"] > spans["min"]).mean() >= 0.5
    if told_apart and (is_named or recur):
        cause = f"times repeat for each value of {name!r}"
        sure = is_named or (is_text and 4 * told_apart >= len(found))
        if not sure and not is_text and 4 * told_apart < len(found):
            return False
    elif recur and is_text and (is_named or _has_one_value(readings)) and overlap(spans).any():
        cause, sure = f"the values of {name!r} take turns", is_named
    else:
        return False
    advice = f"pass split={name!r} or where={{{name!r}: {labels[0]!r}}}"
    if not roles.long and len(readings.names) == 1:
        advice = f"pass channel={name!r} and value={readings.names[0]!r}, or{advice[4:]}"
    message = f"{cause}, so the rows hold several series; {advice}, or split=False if they are one"
    if sure:
        raise InputError(message)
    report.note(message.replace("rows hold", "rows may hold"))
    return True


def overlap(spans: pd.DataFrame) -> pd.Series:
    """Which spans begin before an earlier one of their channel, the first level, has ended."""
    spans = spans.sort_values(["min", "max"], kind="stable")
    before = spans.groupby(level=0).shift()
    reached = before["max"].groupby(level=0).cummax()
    return (spans["min"] < reached) | (spans["min"] == before["min"])


def _note_restart(
    table: Table, rows: Array, channels: Array, moments: Array, report: Report
) -> None:
    """Notice a channel that runs through the same times twice, as two runs in one table do."""
    order = np.argsort(channels, kind="stable")
    edges = np.flatnonzero(np.diff(channels[order])) + 1
    for own in np.split(order, edges):
        times = moments[own]
        steps = np.diff(times)
        if (steps < 0).sum() > (steps > 0).sum():  # the newest comes first
            times, steps = -times, -steps
        back = np.flatnonzero(steps < 0) + 1
        if not back.size:
            continue
        lengths = np.diff([0, *back, len(times)])
        again = times[back[0] : back[0] + lengths[1]]
        runs_twice = again[-1] > times[0] and -steps[back[0] - 1] > np.ptp(times[: back[0]]) / 2
        if runs_twice and lengths.min() >= (2 if again[0] == times[0] else 4):
            report.note(
                "the time starts again, so the rows may hold several runs; split= or where= can "
                "part them by a column, and split=False says that they are one",
                lines=table.cells.index[rows[own[back]]],
            )
            return
