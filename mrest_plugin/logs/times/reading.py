"""One time a row, from numbers, stamps, or a date and a clock."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.checks import Array
from ...core.errors import InputError
from ..cells.dates import Stamps, calendar_days
from ..cells.numbers import parse_numbers
from ..cells.units import SECONDS, time_unit
from ..names import mentions_time
from ..options import Options
from ..report import Report
from ..sources.table import Table
from .date_order import DateOrder
from .zones import localise

_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "us")
_ZERO = np.timedelta64(0, "us")
_PACKED = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_ZONE = re.compile(
    r"(?<![a-z])(?:utc|gmt)(?: ?([+-])(\d\d?)(?::?(\d\d))?)?(?![a-z])", re.IGNORECASE
)


class TimeColumns(NamedTuple):
    """One column with the time, a date and a clock, or year, month, day and what follows them."""

    parts: tuple[int, ...]
    milliseconds: int | None = None

    @property
    def all(self) -> tuple[int, ...]:
        return self.parts if self.milliseconds is None else (*self.parts, self.milliseconds)


class Times(NamedTuple):
    index: pd.Index  # floats or datetimes, with NaN or NaT where a row has no readable time
    scale: str | None = None  # the unit of floats, or the zone of local dates, if it is stated


def clock_kind(times: pd.Index | pd.Series) -> str:
    if times.dtype.kind != "M":
        return "numbers"
    return "dates with a time zone" if getattr(times.dtype, "tz", None) else "local dates"


def read_times(table: Table, columns: TimeColumns, options: Options, report: Report) -> Times:
    """Read the time columns, with any unit, format or zone that their heading states."""
    first = columns.parts[0]
    cells = table.cells[first]
    if cells.dtype.kind == "m":
        return in_time_unit(cells.dt.total_seconds().to_numpy(), "s", options)
    if cells.dtype.kind == "M" and len(columns.parts) == 1:
        times = pd.DatetimeIndex(cells).as_unit("us")
        if times.tz is not None:
            return Times(times.tz_convert(options.timezone or "UTC"))
        local, offset = times.to_numpy(), None
    elif len(columns.parts) > 2:
        local, offset = _from_calendar(table, columns.parts), None
    elif layout := _strptime_format(table, first, options):
        local, offset = _with_format(table, columns.parts, layout)
    elif len(columns.parts) == 1 and table.kind(first) == "clock":
        return in_time_unit(_seconds(table, first), "s", options)
    elif len(columns.parts) == 1 and table.kind(first) != "date" and not options.time_format:
        return _from_numbers(table, first, options, report)
    else:
        local, offset = _from_stamps(table, columns.parts, options, report)
    if columns.milliseconds is not None:
        local = local + _numbers(table, columns.milliseconds).astype("m8[ms]")
    _note_twelve_hour_clock(local, table, columns.parts[-1], report)
    zone = _stated_zone(" ".join(map(table.heading, columns.parts)))
    if zone is not None and options.timezone is not None:
        stated = np.full(len(local), zone, "m8[m]")
        offset = stated if offset is None else np.where(np.isnat(offset), stated, offset)
    index = localise(local, offset, cells, options)
    return Times(index, None if zone is None or index.tz else f"UTC{zone / 60:+g}")


def in_time_unit(numbers: Array, unit: str | None, options: Options) -> Times:
    """Convert to `time_unit=`, which numbers of no stated unit are taken to have already."""
    if unit and options.time_unit and unit != options.time_unit:
        numbers = numbers * SECONDS[unit] / SECONDS[options.time_unit]
    return Times(pd.Index(numbers), options.time_unit or unit)


def _numbers(table: Table, column: int) -> Array:
    return parse_numbers(table.cells[column], table.names[column], table.decimal).values


def _stated_zone(heading: str) -> int | None:
    """Minutes east of Greenwich."""
    if (zone := _ZONE.search(heading)) is None:
        return None
    return (60 * int(zone[2] or 0) + int(zone[3] or 0)) * (-1 if zone[1] == "-" else 1)


def _from_numbers(table: Table, column: int, options: Options, report: Report) -> Times:
    name = table.names[column]
    numbers, side, _, typed = parse_numbers(table.cells[column], name, table.decimal)
    numbers[side != 0] = np.nan
    unit = time_unit(table.units.get(column, "")) or time_unit(name)
    if typed is not None:
        units = {text: time_unit(text) if text.isalpha() else None for text in pd.unique(typed)}
        unit = unit or next(filter(None, units.values()), None)
        for text in filter(None, units):
            own = units[text]
            numbers[typed == text] *= SECONDS[own] / SECONDS[unit] if own and unit else np.nan
    times = pd.Index(numbers)
    # Days since 1900 from 2000 to 2050, with more decimals than a clock in seconds would have.
    if 36526 < times.min() <= times.max() < 54789 and (times != times.round(4)).any():
        reason = "kept as numbers; if they are a spreadsheet's dates, pass time_format='excel'"
        report.note(reason, column=name)
    return in_time_unit(numbers, unit, options)


def _from_calendar(table: Table, parts: tuple[int, ...]) -> Array:
    numbers = np.array([_numbers(table, part) for part in parts])
    year, month, day = np.nan_to_num(numbers[:3]).clip(0, 9999).astype(int)
    seconds = np.array([3600.0, 60.0, 1.0])[: len(parts) - 3] @ numbers[3:]
    days = calendar_days(year, month, day)
    return days + np.where(seconds <= 86400, np.round(seconds * 1e6), np.nan).astype("m8[us]")


def _strptime_format(table: Table, column: int, options: Options) -> str | None:
    """The format that was passed, or that of dates written as one number, like 20201130."""
    if options.time_format is not None:
        is_text = options.time_format != "excel" and table.cells[column].dtype.kind != "M"
        return options.time_format if is_text else None
    cells = [cell.removesuffix(".0") for cell in table.sample(column)]
    layout = _PACKED.get(len(cells[0])) if cells else None
    if layout and mentions_time(table.names[column]) and not time_unit(table.heading(column)):
        packed = re.compile(r"(?:19[789]|20\d)\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])\d*")
        if all(packed.fullmatch(cell) and len(cell) == len(cells[0]) for cell in cells):
            return layout
    return None


def _with_format(table: Table, parts: tuple[int, ...], layout: str) -> tuple[Array, Array | None]:
    texts = [table.cells[part].astype(str).str.strip() for part in parts]
    texts = [
        text.str.removesuffix(".0") if table.cells[part].dtype.kind == "f" else text
        for part, text in zip(parts, texts, strict=True)
    ]
    clock: Array | np.timedelta64 = _ZERO
    if len(parts) == 2 and re.search("%[HIXTRc]", layout):
        texts[0] = texts[0] + " " + texts[1]
    elif len(parts) == 2:  # the format is the date's alone
        clock = Stamps(texts[1]).clock
    zoned = "%z" in layout.lower()
    try:
        parsed = pd.to_datetime(texts[0], format=layout, errors="coerce", utc=zoned)
    except ValueError as error:
        raise InputError(f"time_format is not a strptime format: {error}") from None
    local = pd.DatetimeIndex(parsed).as_unit("us").tz_localize(None).to_numpy() + clock
    return local, np.zeros(len(local), "m8[us]") if zoned else None


def _seconds(table: Table, column: int) -> Array:
    cells, name = table.cells[column], table.names[column]
    minutes_first = re.search(r"(?<![:a-z])(?:mm?|min):s", table.heading(column), re.IGNORECASE)
    clock = Stamps(cells, minutes_first=bool(minutes_first)).clock
    seconds = pd.Series(clock / np.timedelta64(1, "s"), index=cells.index)
    steps = seconds.dropna().diff()
    passes_midnight = seconds.max() <= 86400 and (steps < -43200).any()
    # A spreadsheet shows stamps with fractions of a second as 59:58.5, and saves them so.
    passes_hour = seconds.max() <= 3600 and (steps < -3500).any()
    if passes_midnight or passes_hour:
        raise InputError(
            f"column {name!r} has no dates and seems to pass "
            f"{'midnight' if passes_midnight else 'the hour'} on line {steps.idxmin()}; "
            f"name a date and a time column with time=(date, time)"
        )
    return seconds.to_numpy()


def _from_stamps(
    table: Table, parts: tuple[int, ...], options: Options, report: Report
) -> tuple[Array, Array]:
    cells, name = table.cells[parts[0]], table.names[parts[0]]
    is_date = table.kind(parts[0]) == "date"
    if not is_date and options.time_format is None:
        raise InputError(f"column {name!r} holds no dates; pass time= or time_format='excel'")
    clocks = table.cells[parts[-1]]
    if len(parts) == 2 and has_dotted_clock(table, parts[1]):
        clocks = clocks.str.replace(".", ":")
    stamps = Stamps(clocks)
    clock = stamps.clock
    if len(parts) == 1:
        clock[np.isnat(clock)] = _ZERO  # some instruments write midnight as a bare date
    if is_date:
        others = (
            Stamps(table.cells[i]) for i in table.cells if i != parts[0] and table.kind(i) == "date"
        )
        order = DateOrder(stamps if len(parts) == 1 else Stamps(cells), clock, name, report)
        days = order.days(options.dayfirst, table.heading(parts[0]), others)
    else:
        days = _SPREADSHEET_EPOCH + np.round(_numbers(table, parts[0]) * 86400e3).astype("m8[ms]")
    if len(parts) == 2 and np.isnat(days).any():
        days = _carried_down(days, clock, cells.isna().to_numpy())
    return days + clock, stamps.offset


def has_dotted_clock(table: Table, column: int) -> bool:
    """Whether a column holds the like of 18.30.00, which only its place tells from a date."""
    cells = table.sample(column)
    return bool(cells) and all(re.fullmatch(r"[012]?\d(?:\.[0-5]\d){2}", cell) for cell in cells)


def _carried_down(days: Array, clock: Array, empty: Array) -> Array:
    """A date that is written once holds for the rows below it, while their clock goes on."""
    goes_on = empty & np.append(False, np.diff(clock) >= _ZERO)
    return days[np.maximum.accumulate(np.where(goes_on, 0, np.arange(len(days))))]


def _note_twelve_hour_clock(local: Array, table: Table, column: int, report: Report) -> None:
    back = np.flatnonzero(np.diff(local) < -np.timedelta64(9, "h"))
    if back.size:
        hours = pd.DatetimeIndex(local).hour
        wraps = (hours[back] == 12).all() and (hours[back + 1] < 3).all()
        if wraps and hours.min() > 0 and hours.max() == 12:
            reason = "the clock goes from 12 back to 1, so AM and PM seem to be missing"
            report.note(reason, column=table.names[column], lines=table.cells.index[back + 1])
