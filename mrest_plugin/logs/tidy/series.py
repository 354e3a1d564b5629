"""The check that no channel holds the readings of several series.

There are three signs: times that repeat once for each label in some column, labels that take
turns while the values jump with them, and a time that starts again.
"""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from ...core.checks import Array
from ...core.errors import InputError
from ..cells.numbers import SWITCHES
from ..names import SERIES, VALUE, phrase
from ..report import Report
from ..sources.table import Table
from .channels import Readings
from .roles import Roles

_NO_SERIES = re.compile(
    r"\b(?:rep|replicate|repeat|duplicate|injection|aliquot|dilution|operator|analyst|user"
    r"|comments?|notes?|remarks?)\b"
)
_MOST_NUMBERED_SERIES = 96
_ENOUGH_READINGS = 15_000


class SeriesCheck:
    """Refuses or reports rows that belong to different series, but would share a channel."""

    def __init__(
        self, table: Table, roles: Roles, time: pd.Index, readings: Readings, present: Array
    ) -> None:
        self._table, self._roles, self._readings = table, roles, readings
        self._time, self._present = time, present
        self._moments = time.asi8 if time.dtype.kind == "M" else time.to_numpy()

    def run(self, report: Report) -> None:
        table, roles, time = self._table, self._roles, self._time
        if not self._present.any():
            return
        suspects = [i for i in roles.rest if i not in self._readings.flags and self._may_label(i)]
        suspects.sort(key=lambda i: (not self._is_named(i), table.kind(i) == "number"))
        sample = self._found(self._stretches()) if suspects else None
        for column in suspects:
            if message := self._judge(column, sample):
                return report.note(message)
        if not roles.long and _has_lost_seconds(time):
            report.note("many rows share each minute, as when a spreadsheet has dropped seconds")
        in_order = time.is_monotonic_increasing or time.is_monotonic_decreasing
        if not in_order and not roles.arrival and len(table.headers) < 2:
            self._note_restart(report)

    def _is_named(self, column: int) -> bool:
        name = phrase(self._table.names[column])
        return bool(SERIES.fullmatch(name)) or (name == "unit" and not self._roles.long)

    def _may_label(self, column: int) -> bool:
        table = self._table
        if _NO_SERIES.search(phrase(table.names[column])):
            return False
        if table.kind(column) != "number":
            is_switch = all(cell.lower() in SWITCHES for cell in table.sample(column))
            return table.kind(column) == "text" and not is_switch
        whole = all(cell.removesuffix(".0").isdigit() for cell in table.sample(column))
        return whole and table.cells[column].nunique() <= _MOST_NUMBERED_SERIES

    def _stretches(self) -> Array:
        """The rows, or in a long log those of 30 stretches of time, which show the signs too."""
        rows = np.flatnonzero(self._time.notna())
        share = np.count_nonzero(self._present) // _ENOUGH_READINGS
        if share < 2:
            return rows
        edges = np.quantile(
            self._moments[rows[:: 1 + len(rows) // 20_000]], np.linspace(0, 1, 30 * share + 1)[1:-1]
        )
        return rows[np.searchsorted(edges, self._moments[rows]) % share == 0]

    def _found(self, rows: Array) -> pd.DataFrame:
        """One row for each reading in these rows of the table, in order of time."""
        rows = rows[np.argsort(self._moments[rows], kind="stable")]
        own, places = np.nonzero(self._present[rows])
        rows = rows[own]
        columns = {
            "row": rows,
            "channel": np.broadcast_to(self._readings.codes, self._present.shape)[rows, places],
            "moment": self._moments[rows],
            "value": self._readings.values[rows, places],
        }
        return pd.DataFrame(columns)

    def _judge(self, column: int, found: pd.DataFrame) -> str | None:
        """Refuse if this column surely tells series apart. Return a note if it may."""
        table, names = self._table, self._readings.names
        cells = table.cells[column].iloc[found["row"]]
        codes, labels = pd.factorize(cells)
        if len(labels) < 2:
            return None
        found = found.assign(label=codes)[codes >= 0]
        distinct = found.drop_duplicates(["channel", "moment", "label"])
        repeats = distinct.duplicated(["channel", "moment"]).mean()
        spans = distinct.groupby(["channel", "label"])["moment"].agg(["min", "max"])
        recur = (spans["max"] > spans["min"]).mean() >= 0.5
        name, is_named = table.names[column], self._is_named(column)
        is_text = table.kind(column) == "text"
        names = [other for other in names if other != name]
        one_column = not self._roles.long and len(names) == 1
        is_long = one_column and phrase(names[0]) in VALUE  # with an unfamiliar channel column
        take_turns = recur and (is_text or is_named or is_long) and overlap(spans).any()
        if repeats and (is_named or (recur and (is_text or repeats >= 0.25))):
            cause = f"times repeat for each value of {name!r}"
            sure = is_named or (is_text and (is_long or repeats >= 0.25))
        elif take_turns and ((is_named and is_text) or _jump_with_labels(found)):
            cause, sure = f"the values of {name!r} take turns", is_text and (is_named or is_long)
        elif is_long and is_text and (repeats or recur):
            cause, sure = f"{name!r} may name the channels", False
        else:
            return None
        advice = f"split={name!r} or where={{{name!r}: {str(labels[0])!r}}}"
        if one_column:
            advice = f"channel={name!r} and value={names[0]!r}, or {advice}"
        message = (
            f"{cause}, so the rows {'hold' if sure else 'may hold'} several series; pass {advice}, "
            f"or split=False if they are one"
        )
        if sure:
            raise InputError(message)
        return message

    def _note_restart(self, report: Report) -> None:
        """Notice a channel that runs through the same times twice, as two runs in one table do."""
        rows, places = np.nonzero(self._present)
        channels = np.broadcast_to(self._readings.codes, self._present.shape)[rows, places]
        order = np.argsort(channels, kind="stable")
        timeless = np.asarray(self._time.isna())
        for own in np.split(rows[order], np.flatnonzero(np.diff(channels[order])) + 1):
            times = self._moments[own]
            steps = np.diff(times)
            if (steps < 0).sum() > (steps > 0).sum():  # the newest comes first
                times, steps = -times, -steps
            back = np.flatnonzero(steps < 0) + 1
            if not back.size:
                continue
            first, second = np.split(times, back[:2])[:2]
            far_back = first[-1] - second[0] >= (first[-1] - first[0]) / 2
            # Rows that are merely out of order rise for a few steps only.
            marked = second[0] == first[0] or timeless[own[back[0]] - 1]
            long_enough = np.diff([0, *back, len(times)]).min() >= (2 if marked else 4)
            if far_back and second[-1] > first[0] and long_enough:
                return report.note(
                    "the time starts again, so the rows may hold several runs; split= or where= "
                    "can part them by a column, and split=False says that they are one",
                    lines=self._table.cells.index[own[back]],
                )


def overlap(spans: pd.DataFrame) -> pd.Series:
    """Which spans begin before an earlier one of their channel, the first level, has ended."""
    spans = spans.sort_values(["min", "max"], kind="stable")
    reached = spans["max"].groupby(level=0).cummax().groupby(level=0).shift()
    return spans["min"] < reached


def _has_lost_seconds(time: pd.Index) -> bool:
    top = time[:600].dropna()
    if time.dtype.kind != "M" or len(top) < 20 or 2 * top.nunique() > len(top) + 2:
        return False
    return top.nunique() > 2 and abs(top.unique().diff().median()) == pd.Timedelta(minutes=1)


def _jump_with_labels(found: pd.DataFrame) -> bool:
    """Whether some channel moves much less within each label than from one row to the next."""
    mixed, apart = (
        found.groupby(keys)["value"].diff().abs().groupby(found["channel"]).median()
        for keys in (["channel"], ["channel", "label"])
    )
    return bool(((mixed > 3 * apart) & (apart > 0)).any())
