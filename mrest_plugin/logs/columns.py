"""Which column holds the time, the arrival, the channel's name and the value."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.errors import InputError
from .dates import parse_stamps
from .names import ARRIVAL, CHANNEL, TIME_WORDS, VALUE, fold, phrase, words
from .options import Options
from .report import Report
from .table import Table

_TIME_OF = ("sample", "sampling", "batch", "process", "run")


class Roles(NamedTuple):
    time: tuple[int, ...]
    arrival: tuple[int, ...]
    long: tuple[int, ...]  # the channel and value columns, if there is one reading a row
    found_arrival: bool  # the column that `arrival=` names


def matches(names: Sequence[str], wanted: Any) -> list[int]:
    """Positions of a column given by position, by exact name, or else in any letter case."""
    if isinstance(wanted, Integral):
        return [int(wanted)] if 0 <= int(wanted) < len(names) else []
    exact = [i for i, name in enumerate(names) if name == wanted]
    return exact or [i for i, name in enumerate(names) if fold(name) == fold(wanted)]


def named(table: Table, choices: Sequence[str]) -> int | None:
    """The column with the earliest of these usual names."""
    phrases = [phrase(name) for name in table.names]
    return next((phrases.index(choice) for choice in choices if choice in phrases), None)


def _parts(wanted: Any) -> Sequence[Any]:
    return wanted if isinstance(wanted, tuple | list) else [wanted]


def _has_any(table: Table, wanted: Any) -> bool:
    return any(matches(table.names, part) for part in _parts(wanted))


def _locate(table: Table, option: str, wanted: Any) -> tuple[int, ...]:
    parts = _parts(wanted)
    if len(parts) not in (1, 2):
        raise InputError(f"{option} must be a column, or a date and a time column, got {wanted!r}")
    for part in parts:
        if not matches(table.names, part):
            raise InputError(f"{option}={part!r} is not a column; the columns are {table.names}")
    return tuple(matches(table.names, part)[0] for part in parts)


def find_roles(table: Table, options: Options, report: Report) -> Roles:
    long = _long_columns(table, options)
    wanted = options.arrival
    if wanted is not None and options.several and not _has_any(table, wanted):
        report.note(f"has no column {wanted!r} for the arrival", warn=False)
        wanted = None  # as a historian's export, read together with a laboratory's
    if wanted is not None:
        arrival = _locate(table, "arrival", wanted)
    else:
        arrival = tuple(i for i, name in enumerate(table.names) if phrase(name) in ARRIVAL)[:1]
    if options.time is not None:
        time = _locate(table, "time", options.time)
        arrival = () if arrival == time and wanted is None else arrival
    else:
        free = [i for i in range(len(table.names)) if i not in arrival + long]
        time = _find_time(table, free, report)
    return Roles(time, arrival, long, wanted is not None)


def _long_columns(table: Table, options: Options) -> tuple[int, ...]:
    channel, value = named(table, CHANNEL), named(table, VALUE)
    if options.value is not None:
        value = _locate(table, "value", options.value)[0]
    if options.channel is not None:
        channel = _locate(table, "channel", options.channel)[0]
    elif channel is not None and table.kind(channel) == "number":
        channel = channel if phrase(table.names[channel]) in ("channel", "tag") else None
    if channel is not None and value is not None:
        return channel, value
    if options.channel is not None or options.value is not None:
        raise InputError(
            f"a table with one reading a row needs both channel= and value=; the columns are "
            f"{table.names}. To choose among the columns of a wide table, use channels="
        )
    return ()


def _time_rank(name: str, position: int) -> tuple[int, int] | None:
    """Lower for a name more like "time". None if it is not like it at all."""
    parts = words(name)
    if parts[:1] == ["t"] and name[0] == "T" and position > 0:
        return None  # a temperature
    if parts[:1] and parts[0] in TIME_WORDS:
        return TIME_WORDS.index(parts[0]), len(parts) + (name[0] == "T" and parts[0] == "t")
    # "Flow time" is a reading, but is seldom the first column.
    if "time" in parts and (position == 0 or parts[0] in _TIME_OF):
        return len(TIME_WORDS), len(parts)
    return None


def _has_time_of_day(table: Table, column: int) -> bool:
    cells = [*table.sample(column), *table.cells[column].iloc[:3]]
    clock = parse_stamps(pd.Series(cells, dtype=object), "", True).clock
    return bool((clock > np.timedelta64(0, "us")).any())


def _refuse_hour_of_day(table: Table, candidates: list[int]) -> None:
    """Beside a count of days, a time that starts again each day is only half of the time."""
    days = [i for i in candidates if phrase(table.names[i]) in ("day", "days")]
    if not days or len(candidates) < 2:
        return
    other = next((i for i in candidates if i not in days), days[0])
    day, time = (pd.to_numeric(table.cells[i], errors="coerce").diff() for i in (days[0], other))
    if ((day > 0) & (time < 0)).any():
        raise InputError(
            f"the time seems to be split between {table.names[days[0]]!r} and "
            f"{table.names[other]!r}; add them up in one column, or choose one with time="
        )


def _find_time(table: Table, free: list[int], report: Report) -> tuple[int, ...]:
    kinds = {i: "clock" if table.cells[i].dtype.kind == "m" else table.kind(i) for i in free}
    ranks = {i: rank for i in free if (rank := _time_rank(table.names[i], i))}
    by_name = sorted(ranks, key=ranks.__getitem__)
    dates, clocks, numbers = (
        [i for i in dict.fromkeys(order) if kinds[i] == kind]
        for kind, order in (("date", free), ("clock", by_name + free), ("number", by_name))
    )
    if len(dates) > 1:
        half = max(table.cells[i].count() for i in dates) / 2
        dates.sort(
            key=lambda i: (table.cells[i].count() <= half, "sampl" not in fold(table.names[i]))
        )
    if dates:
        if _has_time_of_day(table, dates[0]):
            return (dates[0],)
        if clocks:
            return dates[0], dates[0] + 1 if dates[0] + 1 in clocks else clocks[0]
        if stamps := [i for i in dates if _has_time_of_day(table, i)]:
            return (stamps[0],)
        if numbers and table.cells[dates[0]].dropna().duplicated().any():
            raise InputError(
                f"the time may be in {table.names[dates[0]]!r}, which has no time of day, or in "
                f"{table.names[numbers[0]]!r}; choose with time="
            )
        return (dates[0],)
    if clocks and (serial := [i for i in numbers if phrase(table.names[i]) in ("date", "datum")]):
        return serial[0], clocks[0]
    if named_times := [i for i in by_name if kinds[i] in ("number", "clock")]:
        _refuse_hour_of_day(table, named_times)
        return (named_times[0],)
    if by_name or clocks:
        return ((clocks or by_name)[0],)
    if free and kinds[free[0]] == "number" and table.cells[free[0]].is_monotonic_increasing:
        reason = (
            "taken as the time because it comes first and rises; time= confirms or changes that"
        )
        report.note(reason, column=table.names[free[0]])
        return (free[0],)
    raise InputError(f"found no time column among {table.names}; name it with time=")
