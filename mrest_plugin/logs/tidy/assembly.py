"""From a table to one reading a row."""

from __future__ import annotations

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.checks import Array
from ...core.errors import InputError
from ..cells.numbers import ABOVE, BELOW, GAPS, cell_text
from ..cells.units import SECONDS
from ..options import Options
from ..report import Report
from ..sources.table import Table
from ..times.reading import TimeColumns, Times, clock_kind, in_time_unit, read_times
from .channels import Choice, Readings, long_readings, wide_readings
from .roles import Roles, find_roles
from .series import SeriesCheck
from .splitting import choose_rows, split_series


class Tidy(NamedTuple):
    """The readings that go with one clock."""

    log: pd.DataFrame
    headers: Array | None  # the line of each reading's header, if the file has several
    units: dict[str, str]
    scale: str | None  # the unit or zone of the times, if it is stated
    start: str | float | None


def make_tidy(tables: list[Table], choice: Choice, options: Options, report: Report) -> list[Tidy]:
    """Of a file's tables, those with no time or no numbers are passed over, if there are others."""
    with_numbers = [table for table in tables if "number" in map(table.kind, table.cells)]
    parts, failures = [], []
    for table in tables:
        if with_numbers and table not in with_numbers:
            report.note("left out a table with no numbers", lines=table.headers[:1])
            continue
        try:
            chosen = choose_rows(table, options)
            clocks = find_roles(chosen, options, report)
        except InputError as error:
            report.note(f"left out a table: {error}", lines=table.headers[:1])
            failures.append((len(table.cells), error))
            continue
        parts += [_tidy(chosen, roles, choice, options, report) for roles in clocks]
    if not parts:
        raise max(failures, key=lambda failure: failure[0])[1]
    return parts


def _tidy(table: Table, roles: Roles, choice: Choice, options: Options, report: Report) -> Tidy:
    times = _sample_times(table, roles, options, report)
    time = times.index
    readings = (long_readings if roles.long else wide_readings)(
        table, roles, choice, options, report
    )
    for column in reversed(roles.split):
        readings = split_series(table, column, readings, report)
    present = ~np.isnan(readings.values)
    timeless = np.asarray(time.isna())
    if roles.time and timeless.any():
        lost = timeless & present.any(axis=1)
        table.note(report, "left out rows with no readable time", roles.time.parts[-1], lost)
        present[timeless] = False
    arrival = _read_arrivals(table, roles, times, present, options, report)
    if options.split != ():
        SeriesCheck(table, roles, time, readings, present).run(report)
    log, headers = _spread(table, time, arrival, readings, present)
    return Tidy(log, headers, readings.units, times.scale, _start(time))


def _sample_times(table: Table, roles: Roles, options: Options, report: Report) -> Times:
    if roles.time is None:
        return _evenly_spaced(table, roles, options, report)
    times, column = read_times(table, roles.time, options, report), roles.time.parts[0]
    if len(times.index) and times.index.isna().all():
        raise InputError(
            f"column {table.names[column]!r} holds no readable time, only the like of "
            f"{table.sample(column)[:1]}; pass time= or time_format="
        )
    return times


def _evenly_spaced(table: Table, roles: Roles, options: Options, report: Report) -> Times:
    """Count the rows of each series from 0."""
    filled = table.cells.notna().any(axis=1).to_numpy()
    empty = ~filled & np.logical_or.accumulate(filled[::-1])[::-1]
    if empty.any():
        report.note("counted empty rows as periods with no reading", lines=table.cells.index[empty])
    counts = np.arange(len(filled))
    if keys := [table.labels(column)[0] for column in roles.long[:1] + roles.split]:
        counts = pd.Series(counts).groupby(keys).cumcount().to_numpy()
    is_number = isinstance(options.period, Real) and not isinstance(options.period, np.timedelta64)
    return in_time_unit(counts * options.step, None if is_number else "s", options)


def _spread(
    table: Table, time: pd.Index, arrival: pd.Index, readings: Readings, present: Array
) -> tuple[pd.DataFrame, Array | None]:
    # Sorting the rows before they are spread out sorts fewer things.
    order: Any = slice(None) if time.is_monotonic_increasing else time.argsort(kind="stable")
    present = present[order]
    full = present.all()
    counts = present.shape[1] if full else present.sum(axis=1)
    parts = [part[order] for part in (readings.values, readings.side)]
    parts.append(np.broadcast_to(readings.codes, present.shape)[order])
    values, side, codes = (part.ravel() if full else part[present] for part in parts)
    columns = {
        "time": time[order].repeat(counts),
        "channel": pd.Index(readings.names, dtype=str).take(codes),
        "value": values,
        "below": side == BELOW,
        "arrival": arrival[order].repeat(counts),
    }
    if (side == ABOVE).any():
        columns["above"] = side == ABOVE
    headers = None
    if table.is_stacked or len(table.headers) > 1:
        parts = np.searchsorted(table.headers, table.cells.index) - 1
        headers = np.array(table.headers)[parts][order].repeat(counts)
    return pd.DataFrame(columns, copy=False), headers


def _start(time: pd.Index) -> str | float | None:
    """The time of the first row, or of the last if the newest comes first."""
    time = time.dropna() if time.hasnans else time
    if not len(time):
        return None
    start = time[-1] if time.is_monotonic_decreasing else time[0]
    return start.isoformat() if isinstance(start, pd.Timestamp) else float(start)


def _is_filled(cells: pd.Series) -> Array:
    return np.array([cell_text(cell).strip().lower() not in GAPS for cell in cells], bool)


def _read_arrivals(
    table: Table, roles: Roles, times: Times, present: Array, options: Options, report: Report
) -> pd.Index:
    time = times.index
    unknown = time.where(np.zeros(len(time), bool))
    if not roles.arrival or table.cells[roles.arrival[0]].isna().all():
        return unknown
    column = roles.arrival[0]
    arrival, scale = read_times(table, TimeColumns(roles.arrival), options, report)
    if arrival.isna().all():
        arrival = unknown
    kinds = clock_kind(time), clock_kind(arrival)
    if kinds[0] == kinds[1] and scale and times.scale and scale != times.scale:
        if scale in SECONDS:
            arrival = arrival * SECONDS[scale] / SECONDS[times.scale]
        else:
            kinds = f"in {times.scale}", f"in {scale}"
    if kinds[0] != kinds[1]:
        raise InputError(
            f"the times are {kinds[0]} and the arrivals in {table.names[column]!r} are "
            f"{kinds[1]}; choose like columns with time= and arrival=, or pass timezone="
        )
    damaged = arrival.isna() & table.cells[column].notna().to_numpy() & present.any(axis=1)
    damaged[damaged] = _is_filled(table.cells[column][damaged])
    # With no arrival they would count as punctual, and so be known too early.
    table.note(report, "left out rows with an unreadable arrival", column, damaged)
    present[damaged] = False
    return arrival
