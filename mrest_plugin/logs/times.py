"""One time a row, from numbers, stamps or a date and a clock, in the right time zone."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..core.checks import Array
from ..core.errors import InputError
from .cells import parse_numbers
from .dates import parse_stamps
from .options import Options
from .table import Table

_HOUR = np.timedelta64(1, "h")
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "us")
_ZERO = np.timedelta64(0, "us")


def read_times(table: Table, columns: tuple[int, ...], options: Options) -> pd.Index:
    """Return floats or datetimes, with NaN or NaT where a row has no readable time."""
    cells, name = table.cells[columns[0]], table.names[columns[0]]
    kind = table.kind(columns[0])
    if cells.dtype.kind == "m":
        return pd.Index(cells.dt.total_seconds())
    if cells.dtype.kind == "M" and len(columns) == 1:
        times = pd.DatetimeIndex(cells).as_unit("us")
        if times.tz is not None:
            return times.tz_convert(options.timezone or "UTC")
        return _localise(times.to_numpy(), None, cells, options)
    if options.time_format not in (None, "excel") and cells.dtype.kind != "M":
        return _with_format(table, columns, options)
    if kind in ("date", "clock"):
        others = [
            table.cells[i] for i in table.cells if i != columns[0] and table.kind(i) == "date"
        ]
        days, clock, offset = parse_stamps(cells, name, options.dayfirst, others)
    else:
        numbers = parse_numbers(cells, name, table.decimal).values
        if options.time_format is None and len(columns) == 1:
            return pd.Index(numbers)
        if options.time_format is None:
            raise InputError(f"column {name!r} holds no dates; pass time= or time_format='excel'")
        days = _SPREADSHEET_EPOCH + np.round(numbers * 86400e3).astype("m8[ms]")
        clock, offset = np.zeros(len(days), "m8[us]"), None
    if len(columns) == 2:
        _, clock, offset = parse_stamps(table.cells[columns[1]], name, True)
    elif kind == "clock":
        return _seconds(clock, cells, name)
    else:
        clock[np.isnat(clock)] = _ZERO  # some instruments write midnight as a bare date
    return _localise(days + clock, offset, cells, options)


def looks_like_serial_dates(times: pd.Index) -> bool:
    """Days since 1900 from 2000 to 2050, with more decimals than a clock in seconds would have."""
    if times.dtype.kind != "f" or not 36526 < times.min() <= times.max() < 54789:
        return False
    return bool((times != times.round(4)).any())


def _with_format(table: Table, columns: tuple[int, ...], options: Options) -> pd.Index:
    parts = [
        table.cells[c].astype(str).str.strip().str.removesuffix(".0")
        if table.cells[c].dtype.kind == "f"
        else table.cells[c].astype(str).str.strip()
        for c in columns
    ]
    text = parts[0] if len(parts) == 1 else parts[0] + " " + parts[1]
    zoned = "%z" in str(options.time_format).lower()
    try:
        parsed = pd.to_datetime(text, format=options.time_format, errors="coerce", utc=zoned)
    except ValueError as error:
        raise InputError(f"time_format is not a strptime format: {error}") from None
    times = pd.DatetimeIndex(parsed).as_unit("us")
    if zoned:
        return times.tz_convert(options.timezone or "UTC")
    return _localise(times.to_numpy(), None, text, options)


def _seconds(clock: Array, cells: pd.Series, name: str) -> pd.Index:
    seconds = pd.Series(clock / np.timedelta64(1, "s"), index=cells.index)
    steps = seconds.dropna().diff()
    if seconds.max() <= 86400 and (steps < -43200).any():
        raise InputError(
            f"column {name!r} has no dates and seems to pass midnight on line {steps.idxmin()}; "
            f"name a date and a time column with time=(date, time)"
        )
    return pd.Index(seconds.to_numpy())


def _localise(local: Array, offset: Array | None, cells: pd.Series, options: Options) -> pd.Index:
    """Apply the offsets that the cells state, and `timezone` to those that state none."""
    zoned = np.zeros(len(local), bool) if offset is None else ~np.isnat(offset)
    if options.timezone is None and not zoned.any():
        _refuse_repeated_hour(local, cells)
        return pd.DatetimeIndex(local)
    utc = local - offset if zoned.any() else local.copy()
    plain = np.flatnonzero(~zoned & ~np.isnat(local))
    if plain.size:
        if options.timezone is None:
            raise InputError(
                f"{_cell(cells, plain[0])} has no time zone and other rows have; pass timezone="
            )
        utc[plain] = _to_utc(local[plain], cells.iloc[plain], options)
    return pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(options.timezone or "UTC")


def _cell(cells: pd.Series, row: int | np.integer) -> str:
    return f"{str(cells.iloc[row])!r} on line {cells.index[row]}"


def _to_utc(local: Array, cells: pd.Series, options: Options) -> Array:
    one, other = (
        pd.DatetimeIndex(local)
        .tz_localize(options.timezone, ambiguous=np.full(len(local), summer), nonexistent="NaT")
        .tz_convert(None)
        .to_numpy()
        for summer in (True, False)
    )
    if np.isnat(one).any():
        raise InputError(
            f"{_cell(cells, np.isnat(one).argmax())} does not exist in {options.timezone}; if the "
            f"clock ignores summer time, pass a fixed offset such as timezone='+01:00'"
        )
    earlier, later = np.minimum(one, other), np.maximum(one, other)
    twice = np.flatnonzero(earlier != later)
    if twice.size and options.ambiguous is None:
        raise InputError(
            f"{_cell(cells, twice[0])} occurs twice in {options.timezone}; pass "
            f"ambiguous='infer' to go by the order of the rows, or 'earlier' or 'later'"
        )
    if options.ambiguous == "infer":
        nights = local[twice].astype("M8[D]")
        for night in np.unique(nights):
            rows = twice[nights == night]
            back = _steps_back(local[rows])
            if len(back) != 1:
                raise InputError(
                    f"the order of the rows does not settle {_cell(cells, rows[0])}; pass "
                    f"ambiguous='earlier' or 'later'"
                )
            earlier[rows[back[0] :]] = later[rows[back[0] :]]
    return later if options.ambiguous == "later" else earlier


def _steps_back(local: Array) -> Array:
    """Rows where the clock goes back by up to an hour or, failing those, stands still."""
    steps = np.diff(local)
    rows = np.flatnonzero(steps <= _ZERO)
    back = rows[(steps[rows] < _ZERO) & (steps[rows] >= -_HOUR)]
    return 1 + (back if back.size else rows[steps[rows] == _ZERO])


def _refuse_repeated_hour(local: Array, cells: pd.Series) -> None:
    """Notice the end of summer time in a file that is otherwise in order."""
    rows = _steps_back(local)
    when = pd.DatetimeIndex(local[rows[:1000]])
    europe = (when.month == 10) & (when.day >= 25)
    elsewhere = when.month.isin([4, 11]) & (when.day <= 7)
    if rows.size and all(
        (europe | elsewhere) & (when.day_of_week == 6) & when.hour.isin([1, 2, 3])
    ):
        raise InputError(
            f"the clock goes back at {_cell(cells, rows[0])}, as at the end of summer time, so "
            f"local times occur twice; pass timezone= with ambiguous='infer', or timezone='UTC' "
            f"to take them as they stand"
        )
