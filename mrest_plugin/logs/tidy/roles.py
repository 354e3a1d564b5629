"""Which columns hold the time, the arrival, the channel's name, the value and its status."""

from __future__ import annotations

from typing import Any, NamedTuple

from ...core.errors import InputError
from ..names import ARRIVAL, CHANNEL, VALUE, matches, phrase
from ..options import Options, as_tuple
from ..report import Report
from ..sources.table import Table
from ..times.finding import find_time
from ..times.pairs import side_by_side
from ..times.reading import TimeColumns


class Roles(NamedTuple):
    """The columns that go with one clock."""

    time: TimeColumns | None  # None if there is a period instead
    arrival: tuple[int, ...]
    long: tuple[int, ...]  # the channel and value columns, if there is one reading a row
    split: tuple[int, ...]
    columns: list[int]  # all of them, with those above

    @property
    def rest(self) -> list[int]:
        taken = (self.time.all if self.time else ()) + self.arrival + self.long + self.split
        return [column for column in self.columns if column not in taken]


def find_roles(table: Table, options: Options, report: Report) -> list[Roles]:
    """Return the roles for each of the table's clocks. Most tables have one."""
    long = _long_columns(table, options)
    split = tuple(
        table.locate("split", column)
        for column in options.split or ()
        if not options.several or _has_any(table, column)
    )
    wanted = options.arrival
    if wanted is not None and options.several and not _has_any(table, wanted):
        report.note(f"has no column {wanted!r} for the arrival", warn=False)
        wanted = None  # as a historian's export, read together with a laboratory's
    if wanted is not None:
        arrival = _locate_time(table, "arrival", wanted)
    else:
        arrival = tuple(i for i, name in enumerate(table.names) if phrase(name) in ARRIVAL)[:1]
    named = () if options.time is None else _locate_time(table, "time", options.time)
    arrival = () if arrival == named and wanted is None else arrival
    chosen_by = [i for key in options.where for i in matches(table.names, key)[:1]]
    everything = [i for i in range(len(table.names)) if i not in chosen_by]
    roles = Roles(None, arrival, long, split, everything)
    if options.period is not None:
        return [roles]
    free = [i for i in everything if i not in arrival + long + split]
    blocks = [] if long or arrival else side_by_side(table, free, not named, report)
    if not blocks:
        time = TimeColumns(named) if named else find_time(table, free, bool(long), report)
        return [roles._replace(time=time)]
    clocks = []
    for columns, times in blocks:
        if named and named[0] in columns:
            time = TimeColumns(named)
        elif len(times) == 1:
            time = TimeColumns((times[0],))
        else:
            time = find_time(table, columns, False, report)
        clocks.append(roles._replace(time=time, columns=columns))
    return clocks


def _has_any(table: Table, wanted: Any) -> bool:
    return any(matches(table.names, part) for part in as_tuple(wanted))


def _locate_time(table: Table, option: str, wanted: Any) -> tuple[int, ...]:
    parts = as_tuple(wanted)
    if len(parts) not in (1, 2):
        raise InputError(f"{option} must be a column, or a date and a time column, got {wanted!r}")
    return tuple(table.locate(option, part) for part in parts)


def _long_columns(table: Table, options: Options) -> tuple[int, ...]:
    channel, value = table.named(CHANNEL), table.named(VALUE)
    if options.value is not None:
        value = table.locate("value", options.value)
    if options.channel is not None:
        channel = table.locate("channel", options.channel)
    elif channel is not None and table.kind(channel) == "number":
        is_tag = phrase(table.names[channel]) in ("channel", "tag", "tag id")
        channel = channel if is_tag else None
    if channel is not None and value is not None:
        return channel, value
    if options.channel is not None or options.value is not None:
        raise InputError(
            f"a table with one reading a row needs both channel= and value=; the columns are "
            f"{table.names}. To choose among the columns of a wide table, use channels="
        )
    return ()
