"""From a wide or a long table to one reading a row."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.checks import Array
from ..core.errors import InputError
from .cells import GAPS, Numbers, cell_text, parse_numbers
from .columns import Roles, find_roles, matches, named
from .names import QUALITY, UNIT, fold, trim
from .options import Column, Options
from .report import Report
from .table import Table
from .times import looks_like_serial_dates, read_times


class Tidy(NamedTuple):
    log: pd.DataFrame
    units: dict[str, str]
    offered: list[str]  # every name that `channels=` could choose
    chosen: set[Column]  # the keys of `channels=` that were found
    found_arrival: bool
    start: str | float | None


class _Readings(NamedTuple):
    """Arrays with a row for each row of the table, and a column for each reading in it."""

    names: list[str]
    codes: Array  # into names
    values: Array
    below: Array


def clock_kind(times: Any) -> str:
    if times.dtype.kind != "M":
        return "numbers"
    return "dates with a time zone" if getattr(times.dtype, "tz", None) else "local dates"


def make_tidy(table: Table, options: Options, report: Report) -> Tidy:
    roles = find_roles(table, options, report)
    time = read_times(table, roles.time, options)
    if looks_like_serial_dates(time):
        reason = "kept as numbers; if they are a spreadsheet's dates, pass time_format='excel'"
        report.note(reason, column=table.names[roles.time[0]])
    if len(time) and time.isna().all():
        cells = table.sample(roles.time[0])[:1]
        raise InputError(
            f"column {table.names[roles.time[0]]!r} holds no readable time, only the like of "
            f"{cells}; pass time= or time_format="
        )
    tidy = Tidy(pd.DataFrame(), {}, [], set(), roles.found_arrival, _start(time))
    readings = (_long if roles.long else _wide)(table, roles, options, report, tidy)
    present = ~np.isnan(readings.values)
    timeless = np.asarray(time.isna())
    if timeless.any():
        lost = timeless & present.any(axis=1)
        _note_cells(report, "left out rows with no readable time", table, roles.time[-1], lost)
        present[timeless] = False
    arrival = _read_arrivals(table, roles, time, present, options, report)

    # Sorting the rows before they are spread out sorts fewer things.
    order: Any = slice(None) if time.is_monotonic_increasing else time.argsort(kind="stable")
    present = present[order]
    full = present.all()
    counts = present.shape[1] if full else present.sum(axis=1)
    codes, values, below = (
        np.broadcast_to(part, present.shape)[order].ravel()
        if full
        else np.broadcast_to(part, present.shape)[order][present]
        for part in readings[1:]
    )
    columns = {
        "time": time[order].repeat(counts),
        "channel": pd.Index(readings.names, dtype=str).take(codes),
        "value": values,
        "below": below,
        "arrival": arrival[order].repeat(counts),
    }
    return tidy._replace(log=pd.DataFrame(columns, copy=False))


def _start(time: pd.Index) -> str | float | None:
    """The time of the first row, or of the last if the newest comes first."""
    time = time.dropna() if time.hasnans else time
    if not len(time):
        return None
    start = time[-1] if time.is_monotonic_decreasing else time[0]
    return start.isoformat() if isinstance(start, pd.Timestamp) else float(start)


def _note_cells(report: Report, reason: str, table: Table, column: int, rows: Array) -> None:
    if rows.any():
        cells = table.cells[column][rows]
        report.note(reason, column=table.names[column], lines=cells.index, cells=cells.array)


def _is_filled(cells: pd.Series) -> Array:
    return np.array([cell_text(cell).strip().lower() not in GAPS for cell in cells], bool)


def _read_arrivals(
    table: Table, roles: Roles, time: pd.Index, present: Array, options: Options, report: Report
) -> pd.Index:
    unknown = time.where(np.zeros(len(time), bool))
    if not roles.arrival or table.cells[roles.arrival[0]].isna().all():
        return unknown
    column = roles.arrival[0]
    arrival = read_times(table, roles.arrival, options)
    if arrival.isna().all():
        arrival = unknown
    if clock_kind(arrival) != clock_kind(time):
        raise InputError(
            f"the times are {clock_kind(time)} and the arrivals in {table.names[column]!r} are "
            f"{clock_kind(arrival)}; choose like columns with time= and arrival=, or pass timezone="
        )
    damaged = arrival.isna() & table.cells[column].notna().to_numpy() & present.any(axis=1)
    damaged[damaged] = _is_filled(table.cells[column][damaged])
    # With no arrival they would count as punctual, and so be known too early.
    _note_cells(report, "left out rows with an unreadable arrival", table, column, damaged)
    present[damaged] = False
    return arrival


def _choose(names: list[str], options: Options, tidy: Tidy) -> dict[int, str]:
    """The new name of each chosen position."""
    tidy.offered.extend(name for name in names if name)
    if options.channels is None:
        return dict(enumerate(names))
    chosen = {}
    for key, new in options.channels.items():
        for position in matches(names, key):
            chosen[position] = new or names[position] or str(position)
            tidy.chosen.add(key)
    return dict(sorted(chosen.items()))


def _wide(table: Table, roles: Roles, options: Options, report: Report, tidy: Tidy) -> _Readings:
    kept: dict[int, Numbers] = {}
    chosen = _choose(table.names, options, tidy)
    for column, name in chosen.items():
        if options.channels is None and column in roles.time + roles.arrival:
            continue
        numbers = parse_numbers(table.cells[column], name, table.decimal)
        count = np.count_nonzero(~np.isnan(numbers.values))
        if options.channels is None and numbers.unreadable.sum() > count:
            filled = numbers.unreadable | ~np.isnan(numbers.values)
            what = "text"
            if table.kind(column) not in ("text", "number"):
                what = "other times, which time= or arrival= can name"
            _note_cells(report, f"left out a column of {what}", table, column, filled)
            continue
        _note_cells(report, "left out unreadable cells", table, column, numbers.unreadable)
        if not count:
            report.note("no readings", column=name, warn=False)
        elif not name:
            report.note(f"left out the unnamed column at position {column}; channels= can name it")
        else:
            kept[column] = numbers
            if column in table.units:
                tidy.units[name] = table.units[column]
    names = [chosen[column] for column in kept]
    if options.channels is None and len(set(names)) < len(names):
        name = next(name for name in names if names.count(name) > 1)
        raise InputError(
            f"the columns at positions {matches(table.names, name)} are all called {name!r}; name "
            f"them by position with channels={{position: name}}, alike if they are replicates"
        )
    values = np.empty((len(table.cells), len(kept)))
    below = np.zeros(values.shape, bool)
    for i, numbers in enumerate(kept.values()):
        values[:, i], below[:, i] = numbers.values, numbers.below
    return _Readings(names, np.arange(len(kept)), values, below)


def _labels(cells: pd.Series) -> tuple[Array, list[str]]:
    """Codes into trimmed labels, of which the last is "" and stands for an empty cell."""
    codes, labels = pd.factorize(cells)
    return codes % (len(labels) + 1), [trim(label) for label in labels] + [""]


def _long(table: Table, roles: Roles, options: Options, report: Report, tidy: Tidy) -> _Readings:
    channel, value = roles.long
    codes, labels = _labels(table.cells[channel])
    chosen = _choose(labels, options, tidy)
    names = [chosen.get(code, "") for code in range(len(labels))]
    spellings: dict[str, str] = {}
    for name in filter(None, names):
        if (first := spellings.setdefault(fold(name), name)) != name:
            report.note(f"kept {first!r} and {name!r} apart; channels= can give them one name")
    wanted = np.isin(codes, list(chosen))
    values, below, unreadable = parse_numbers(table.cells[value], table.names[value], table.decimal)
    _note_cells(report, "left out unreadable cells", table, value, unreadable & wanted)
    wanted &= ~np.isnan(values)
    nameless = wanted & np.array([not name for name in names])[codes]
    _note_cells(report, "left out values with no channel", table, value, nameless)
    wanted &= ~nameless

    flag, quality, unit = named(table, ["below"]), named(table, QUALITY), named(table, UNIT)
    if flag is not None:
        flags, texts = _labels(table.cells[flag])
        below = below | np.isin(np.char.lower(texts), ["true", "1", "1.0", "yes"])[flags]
    if quality is not None:
        flags, texts = _labels(table.cells[quality])
        bad = wanted & np.char.startswith(np.char.lower(texts), "bad")[flags]
        _note_cells(report, "left out readings marked as bad", table, quality, bad)
        wanted &= ~bad
    if unit is not None:
        flags, texts = _labels(table.cells[unit])
        for pair in pd.unique((codes * len(texts) + flags)[wanted]):
            name, text = names[pair // len(texts)], texts[pair % len(texts)]
            if text and tidy.units.setdefault(name, text) != text:
                report.note(f"{name!r} comes in both {tidy.units[name]} and {text}, unconverted")
    used = {*roles.time, *roles.arrival, *roles.long, flag, quality, unit}
    for column, name in enumerate(table.names):
        if column not in used and table.cells[column].notna().any():
            reason = "left out: the table has one reading a row"
            report.note(reason, column=name, warn=options.value is None and not options.channels)
    values = np.where(wanted, values, np.nan)
    return _Readings(names, codes[:, None], values[:, None], below[:, None])
