"""Which of a table's columns hold the time at which its readings were taken."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ..cells.dates import DAY_FIRST, MONTH_FIRST, Stamps
from ..names import OTHER_EVENT, SAMPLED, TIME_WORDS, is_plain_time, mentions_time, phrase, words
from ..report import Report
from ..sources.table import Table
from .reading import TimeColumns, has_dotted_clock

_TIME_OF = ("sample", "sampling", "batch", "process", "run", "culture", "fermentation", "relative")
_CALENDAR = (
    ("year", "yyyy", "yy", "yr", "jahr"),
    ("month", "mm", "mo", "mon", "monat"),
    ("day", "dd", "dy", "tag"),
    ("hour", "hr", "hh", "stunde"),
    ("minute", "mm", "min", "mn", "mi"),
    ("second", "sec", "ss", "sekunde"),
)
_DAY_COUNTS = ("day", "days", "doy", "day of year", "julian day", "culture day")
_MILLISECONDS = ("ms", "msec", "millitm", "millisecond", "milliseconds")


def find_time(table: Table, free: list[int], is_long: bool, report: Report) -> TimeColumns:
    """Choose among the `free` columns."""
    parts = _calendar_parts(table, free) or _stamps_or_numbers(table, free, is_long, report)
    after = parts[-1] + 1
    if (
        after in free
        and phrase(table.names[after]) in _MILLISECONDS
        and table.kind(parts[0]) == "date"
    ):
        numbers = pd.to_numeric(table.cells[after], errors="coerce")
        if numbers.between(0, 999).all() and (numbers % 1 == 0).all() and numbers.any():
            return TimeColumns(parts, after)
    return TimeColumns(parts)


def _time_rank(name: str, position: int) -> tuple[int, int] | None:
    """Lower for a name more like "time". None if it is not like it at all."""
    parts = words(name)
    if parts[:1] == ["t"] and name[0] == "T" and position > 0:
        return None  # a temperature
    if parts[:1] and parts[0] in TIME_WORDS:
        return TIME_WORDS.index(parts[0]), len(parts) + (name[0] == "T" and parts[0] == "t")
    # "Flow time" is a reading, but is seldom the first column.
    if is_plain_time(name) or ("time" in parts and (position == 0 or parts[0] in _TIME_OF)):
        return len(TIME_WORDS), len(parts)
    return None


def _calendar_parts(table: Table, free: list[int]) -> tuple[int, ...]:
    """Year, month, day and as much of the clock as has columns, unless there are whole dates."""
    names = {i: phrase(table.names[i]) for i in free}
    parts: list[int] = []
    for choices in _CALENDAR:
        found = [i for i in free if names[i] in choices and i not in parts]
        if not found or table.kind(found[0]) != "number":
            break
        parts.append(found[0])
    if len(parts) < 3 or any(table.kind(i) in ("date", "clock") for i in free):
        return ()
    has_century = pd.to_numeric(table.cells[parts[0]], errors="coerce").median() > 1800
    return tuple(parts) if has_century and "time" not in names.values() else ()


def _stamps_or_numbers(
    table: Table, free: list[int], is_long: bool, report: Report
) -> tuple[int, ...]:
    ranks = {i: rank for i in free if (rank := _time_rank(table.names[i], i))}
    by_name = sorted(ranks, key=ranks.__getitem__)
    dates = [i for i in free if table.kind(i) == "date"]
    dotted = [i for i in dates if i - 1 in dates and _is_clock_name(table.names[i])]
    dotted = [i for i in dotted if has_dotted_clock(table, i)]
    dates = _best_first(table, [i for i in dates if i not in dotted])
    clocks = [i for i in dict.fromkeys(by_name + free) if table.kind(i) == "clock"]
    counts = _best_first(table, [i for i in by_name if table.kind(i) in ("number", "clock")])
    numbers = [i for i in counts if table.kind(i) == "number"]
    if dates:
        return _with_date(table, dates, clocks + dotted, numbers, is_long, report)
    if clocks and (serial := [i for i in numbers if phrase(table.names[i]) in ("date", "datum")]):
        return serial[0], clocks[0]
    if counts and (
        is_long or not _is_constant(table, counts[0]) or _are_replicates(table, counts[0])
    ):
        _refuse_hour_of_day(table, counts)
        return (counts[0],)
    if others := [i for i in clocks + by_name if i not in counts]:
        return (others[0],)
    advice = "name it with time=, or pass period= if the rows are evenly spaced"
    if counts:
        raise InputError(
            f"{table.names[counts[0]]!r} holds a constant, so is not the time; {advice}"
        )
    guesses = {} if table.is_stacked else dict.fromkeys(free[:1], "it comes first")
    guesses |= {i: "it is named so" for i in free[1:] if mentions_time(table.names[i])}
    for i, cause in guesses.items():
        if table.kind(i) == "number" and _rises(table, i):
            reason = f"taken as the time because {cause} and rises; time= confirms or changes that"
            report.note(reason, column=table.names[i])
            return (i,)
    raise InputError(f"found no time column among {table.names}; {advice}")


def _best_first(table: Table, columns: list[int]) -> list[int]:
    """The sample's time beats others, and a column that is half empty or constant comes last."""
    if len(columns) < 2:
        return columns
    half = max(table.cells[i].count() for i in columns) / 2

    def key(i: int) -> tuple[bool, bool, int]:
        event = _event(table, i)
        if event < 0 and table.kind(i) == "number" and not _rises(table, i):
            event = 0  # may be the time that sampling takes
        # One day's samples share a date, however many days their results take.
        one_day = event < 0 and table.kind(i) == "date"
        return table.cells[i].count() <= half, _is_constant(table, i) and not one_day, event

    return sorted(columns, key=key)


def _event(table: Table, column: int) -> int:
    """-1 for the time of the sample, 1 for that of something else, and 0 if the name is silent."""
    name = phrase(table.names[column])
    return 1 if OTHER_EVENT.search(name) else -1 if SAMPLED.search(name) else 0


def _is_constant(table: Table, column: int) -> bool:
    if len(set(table.sample(column))) > 1:
        return False
    return table.cells[column].nunique() == 1 and table.cells.notna().any(axis=1).sum() > 1


def _are_replicates(table: Table, column: int) -> bool:
    return len(table.cells) <= 3 and phrase(table.names[column]) in ("time", "t")


def _rises(table: Table, column: int) -> bool:
    return table.cells[column].is_monotonic_increasing and not _is_constant(table, column)


def _with_date(
    table: Table,
    dates: list[int],
    clocks: list[int],
    numbers: list[int],
    is_long: bool,
    report: Report,
) -> tuple[int, ...]:
    date, name = dates[0], table.names[dates[0]]
    event = _event(table, date)
    moving = [i for i in numbers if not _is_constant(table, i)]
    if event > 0 and moving and _event(table, moving[0]) < 0:
        return (moving[0],)
    if _has_time_of_day(table, date):
        if not _is_constant(table, date):
            return (date,)
        if others := [i for i in moving + clocks if not _is_constant(table, i)]:
            return (others[0],)
    elif own := [i for i in clocks if _event(table, i) <= 0 or event > 0]:
        own.sort(key=lambda i: (_event(table, i) != event, i != date + 1))
        return date, own[0]
    elif stamps := [i for i in dates[1:] if _refines(table, i, date)]:
        return (stamps[0],)
    elif numbers and table.cells[date].dropna().duplicated().any():
        raise InputError(
            f"the time may be in {name!r}, which has no time of day, or in "
            f"{table.names[numbers[0]]!r}; choose with time="
        )
    elif unread := [i for i in table.cells if _is_unread_clock(table, i)]:
        raise InputError(
            f"{name!r} has no time of day, and {table.names[unread[0]]!r} holds the like of "
            f"{table.sample(unread[0])[:1]}; pass time=(date, time) with time_format=, or "
            f"time={name!r} for the dates alone"
        )
    if not is_long and len(table.cells) > 3 and _is_constant(table, date):
        report.note("is the same in every row; time= or period= can give the times", column=name)
    return (date,)


def _is_clock_name(name: str) -> bool:
    return phrase(name) in ("time", "zeit", "uhrzeit", "heure", "hora", "ora", "tid", "tijd")


def _is_unread_clock(table: Table, column: int) -> bool:
    is_text = _is_clock_name(table.names[column]) and table.kind(column) == "text"
    return is_text and any(cell[:1].isdigit() for cell in table.sample(column))


def _has_time_of_day(table: Table, column: int) -> bool:
    cells = [*table.sample(column), *table.cells[column].iloc[:3]]
    return bool((Stamps(pd.Series(cells, dtype=object)).clock > np.timedelta64(0, "us")).any())


def _refines(table: Table, stamp: int, date: int) -> bool:
    """Whether a column with times of day tells when the rows were taken better than bare dates."""
    if not _has_time_of_day(table, stamp) or _event(table, stamp) > max(_event(table, date), 0):
        return False
    if _event(table, date) >= 0 and is_plain_time(table.names[stamp]):
        return True
    top = table.cells[[stamp, date]].dropna().iloc[:200]
    one, other = Stamps(top[stamp]), Stamps(top[date])
    orders = (DAY_FIRST, MONTH_FIRST)
    same_day = any((one.days(a) == other.days(b)).all() for a in orders for b in orders)
    return same_day or (_event(table, date) >= 0 and top[date].duplicated().any())


def _refuse_hour_of_day(table: Table, candidates: list[int]) -> None:
    """Beside a count of days, a time that starts again each day is only half of the time."""
    days = table.named(_DAY_COUNTS)
    other = next((i for i in candidates if i != days), None)
    if days is None or other is None:
        return
    day = pd.to_numeric(table.cells[days], errors="coerce")
    if table.kind(other) == "clock":
        time = pd.Series(Stamps(table.cells[other]).clock / np.timedelta64(1, "D"), day.index)
        lags = day.max() - day.min() > time.max() - time.min() + 0.9
    else:
        time, lags = pd.to_numeric(table.cells[other], errors="coerce"), False
    if lags or ((day.diff() > 0) & (time.diff() < 0)).any():
        raise InputError(
            f"the time seems to be split between {table.names[days]!r} and "
            f"{table.names[other]!r}; add them up in one column, or choose one with time="
        )
