"""Dates and times of day, in any mixture of layouts.

A column has few layouts: replace each digit by 0 and a million stamps fall into a handful of
patterns. Each pattern is matched once, and its digits are then read for all its rows together.
That copes with a bare date among full stamps, and is several times faster than `strptime`.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.checks import Array
from ..core.errors import InputError
from .cells import cell_text

_WIDTH = 48
_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"0" * 9)
_MONTHS = "january february march april may june july august september october november december"
# Hours east of Greenwich. Abbreviations with several meanings (CST, IST, BST) are left out.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2}
_ZONES |= {"eet": 2, "eest": 3, "jst": 9, "est": -5, "edt": -4, "mst": -7, "mdt": -6}
_ZONES |= {"pst": -8, "pdt": -7}

_CLOCK = (
    r"(?P<hour>0{1,4}):(?P<minute>00)(?::(?P<second>00)(?:[.,](?P<fraction>0{1,9}))?)?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?"
)
_ZONE = rf"\s*(?P<zone>{'|'.join(_ZONES)})?(?:(?P<sign>[+-])(?P<east>00?)(?::?(?P<east_min>00))?)?"
_DATES = [
    r"(?P<year>0000)(?P<mark>[-/.])(?P<month>00?)(?P=mark)(?P<day>00?)",
    r"(?P<first>00?)(?P<mark>[-/.]) ?(?P<other>00?)(?P=mark) ?(?P<year>0000|00)",
    r"(?P<day>00?)\.?[-/ ]?(?P<name>[a-z]{3,9})[.,]?[-/ ]?(?P<year>0000|00)",
    r"(?P<name>[a-z]{3,9})\.?[- ](?P<day>00?),?[- ](?P<year>0000)",
]
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_LAYOUTS = [
    re.compile(rf"\s*{layout}\s*", re.IGNORECASE)
    for layout in (
        *(rf"{_WEEKDAY}{date}(?:(?:[T_:]|,?\s+){_CLOCK}{_ZONE})?" for date in _DATES),
        r"(?P<year>0000)(?P<month>00)(?P<day>00)T(?P<hour>00)(?P<minute>00)(?P<second>00)?" + _ZONE,
        _CLOCK + _ZONE,
    )
]
_FIELDS = ("year", "month", "day", "first", "other", "hour", "minute", "second")


class Stamps(NamedTuple):
    """All in microseconds. `days` is NaT where a cell has no date."""

    days: Array
    clock: Array  # since midnight; NaT where a cell has no time of day
    offset: Array  # east of Greenwich; NaT where a cell names no zone


class _Layout(NamedTuple):
    match: re.Match[str]
    rows: Array | slice
    characters: Array
    fields: dict[str, Array]


def _match(pattern: str) -> re.Match[str] | None:
    for layout in _LAYOUTS:
        if match := layout.fullmatch(pattern):
            name = match.groupdict().get("name")
            return match if name is None or _month_number(name) else None
    return None


def _month_number(name: str) -> int:
    months = enumerate(_MONTHS.split(), start=1)
    return next((number for number, month in months if month.startswith(name.lower())), 0)


def _ascii(cell: object) -> bytes:
    text = unicodedata.normalize("NFKC", cell_text(cell)).strip()
    return text.encode("ascii", errors="replace")[:_WIDTH]


def stamp_kind(cell: object) -> str | None:
    """Return "date", "clock" for a time of day alone, or None."""
    match = _match(_ascii(cell).translate(_DIGITS_TO_ZERO).decode())
    return match and ("date" if "year" in match.groupdict() else "clock")


def _by_layout(column: pd.Series) -> Iterator[_Layout]:
    cells = np.asarray(column, object)
    if not len(cells):
        return
    try:
        text = cells.astype(f"S{_WIDTH}")
    except (UnicodeError, ValueError):
        text = np.array([_ascii(cell) for cell in cells], dtype=f"S{_WIDTH}")
    characters = text.view(np.uint8).reshape(-1, _WIDTH)
    patterns = np.frombuffer(text.tobytes().translate(_DIGITS_TO_ZERO), dtype=text.dtype)
    words = patterns.view(np.uint64).reshape(len(text), -1)
    changes = np.flatnonzero((words[1:] != words[:-1]).ravel()) // words.shape[1] + 1
    starts = np.unique(np.append(0, changes))
    codes, distinct = pd.factorize(patterns[starts].astype(object))
    codes = np.repeat(codes, np.diff(starts, append=len(text)))
    groups = {0: slice(None)} if len(distinct) == 1 else pd.Series(codes).groupby(codes).indices
    for code, rows in groups.items():
        if match := _match(distinct[code].decode()):
            own = characters[rows]
            yield _Layout(match, rows, own, {key: _digits(match, own, key) for key in _FIELDS})


def _digits(match: re.Match[str], characters: Array, field: str) -> Array:
    number = np.zeros(len(characters), np.int32)
    if match.groupdict().get(field):
        for position in range(*match.span(field)):
            number *= 10
            number += characters[:, position] - ord("0")
    return number


def parse_stamps(
    column: pd.Series, name: str, dayfirst: bool | None, others: Sequence[pd.Series] = ()
) -> Stamps:
    """Read a column of dates, times of day or both. What cannot be read is NaT.

    `others` are columns of dates in the same table, which may show whether the day comes first.
    """
    size = len(column)
    stamps = Stamps(*(np.full(size, "NaT", dtype) for dtype in ("M8[us]", "m8[us]", "m8[us]")))
    layouts = list(_by_layout(column))
    if dayfirst is None:
        try:
            dayfirst = _day_comes_first(layouts, column, name)
        except InputError:
            together = pd.concat([column, *others])
            dayfirst = _day_comes_first(list(_by_layout(together)), together, name)
    for match, rows, characters, fields in layouts:
        found = match.groupdict()
        valid = np.ones(len(characters), bool)
        if found.get("hour"):
            clock, valid = _clock(match, characters, fields)
            stamps.clock[rows] = np.where(valid, clock, np.timedelta64("NaT", "us"))
        if found.get("year"):
            stamps.days[rows] = _days(found, fields, dayfirst, valid)
        if found.get("zone") or found.get("sign"):
            minutes = 60 * _digits(match, characters, "east")
            minutes += _digits(match, characters, "east_min")
            minutes *= -1 if found["sign"] == "-" else 1
            minutes += 60 * _ZONES[(found["zone"] or "z").lower()]
            stamps.offset[rows] = minutes.astype("m8[m]")
    return stamps


def _clock(
    match: re.Match[str], characters: Array, fields: dict[str, Array]
) -> tuple[Array, Array]:
    found = match.groupdict()
    hour, minute, second = fields["hour"], fields["minute"], fields["second"]
    valid = (minute < 60) & (second <= 60)
    if found.get("half"):
        valid &= hour <= 12
        hour = hour % 12 + 12 * (found["half"].lower() == "p")
    seconds = (hour * 60 + minute) * 60 + second
    if "year" in found:
        valid &= seconds <= 86400  # alone, a clock may be a duration
    micro = seconds.astype(np.int64) * 10**6
    if found.get("fraction"):
        fraction = _digits(match, characters, "fraction").astype(np.int64)
        micro += fraction * 10**6 // 10 ** len(found["fraction"])
    return micro.view("m8[us]"), valid


def _days(found: dict[str, str], fields: dict[str, Array], dayfirst: bool, valid: Array) -> Array:
    year, month, day = fields["year"], fields["month"], fields["day"]
    if "first" in found:
        day, month = (fields["first"], fields["other"])[:: 1 if dayfirst else -1]
    elif "name" in found:
        month = np.full_like(day, _month_number(found["name"]))
    if len(found["year"]) == 2:
        year = year + np.where(year < 69, 2000, 1900)
    months = (year - 1970) * 12 + month - 1
    first = months.min()
    starts = np.arange(first, months.max() + 2).astype("M8[M]").astype("M8[D]")
    days = starts[months - first] + (day - 1)
    valid = valid & (month >= 1) & (month <= 12) & (day >= 1) & (days < starts[months - first + 1])
    return np.where(valid, days, np.datetime64("NaT", "us"))


def _day_comes_first(layouts: list[_Layout], column: pd.Series, name: str) -> bool:
    unordered = [layout for layout in layouts if "first" in layout.match.groupdict()]

    def example(test: str) -> str | None:
        for match, rows, _, fields in unordered:
            first, other = fields["first"], fields["other"]
            hits = {
                "day first": (first > 12) & (first <= 31) & (other <= 12),
                "month first": (other > 12) & (other <= 31) & (first <= 12),
                # Points mean day.month.year wherever they are in use.
                "either": (first != other) & (match["mark"] != "."),
                "year first": (first > 0) & (match["mark"] == "-" and len(match["year"]) == 2),
            }[test]
            if hits.any():
                row = np.arange(len(column))[rows][hits.argmax()]
                return f"{column.iloc[row]!r} on line {column.index[row]}"
        return None

    if cell := example("year first"):
        raise InputError(
            f"{cell} of column {name!r} may begin or end with its year; pass dayfirst= if it "
            f"ends with it, or else time_format="
        )
    day_first, month_first = example("day first"), example("month first")
    advice = "pass dayfirst=True or dayfirst=False"
    if day_first and month_first:
        raise InputError(
            f"column {name!r} has the day first in {day_first} and the month first in "
            f"{month_first}; correct the file, or {advice}"
        )
    if not day_first and not month_first and (cell := example("either")):
        raise InputError(f"{cell} of column {name!r} may have the day or the month first; {advice}")
    return not month_first
