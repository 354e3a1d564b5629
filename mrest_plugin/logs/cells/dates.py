"""Dates and times of day, in any mixture of layouts.

A column has few layouts: replace each digit by 0 and a million stamps fall into a handful of
patterns. Each pattern is matched once, and its digits are then read for all its rows together.
That copes with a bare date among full stamps, and is several times faster than `strptime`.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.checks import Array
from .numbers import cell_text

_WIDTH = 48
_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"0" * 9)
# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTHS = (
    "january janvier enero gennaio janeiro januari janner",
    "february fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
# Hours east of Greenwich. Abbreviations with several meanings (CST, IST, BST) are left out.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2}
_ZONES |= {"eet": 2, "eest": 3, "jst": 9, "est": -5, "edt": -4, "mst": -7, "mdt": -6}
_ZONES |= {"pst": -8, "pdt": -7}

_CLOCK = (
    r"(?P<hour>0{1,4}):(?P<minute>00|0(?=:))"
    r"(?::(?P<second>00?)(?:(?:[.,]|:(?=000))(?P<fraction>0{1,9}))?)?"
    r"\s*(?:(?P<half>[ap])\.? ?m\.?)?"
)
_ZONE = (
    rf"\s*\(?(?P<zone>{'|'.join(_ZONES)})?"
    r"(?:(?P<sign>[+-])(?P<east>00?)(?::?(?P<east_min>00))?)?\)?"
)
_DATES = [
    r"(?P<year>0000)(?P<mark>[-/.])(?P<month>00?)(?P=mark)(?P<day>00?)",
    r"(?P<first>00?)(?P<mark>[-/.]) ?(?P<other>00?)(?P=mark) ?(?P<year>0000|00)\.?",
    r"(?P<day>00?)\.?[-/ ]?(?P<name>[a-z]{3,9})[.,]?[-/ ]?(?P<year>0000|00)",
    r"(?P<name>[a-z]{3,9})\.?[- ](?P<day>00?),?[- ](?P<year>0000)",
]
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_LAYOUTS = [
    re.compile(rf"\s*{layout}\s*", re.IGNORECASE)
    for layout in (
        *(rf"{_WEEKDAY}{date}(?:(?:[T_:-]|,?\s+(?:- )?){_CLOCK}{_ZONE})?" for date in _DATES),
        *(rf"{date} (?P<hour>00?)\.(?P<minute>00)(?:\.(?P<second>00))?" for date in _DATES[:2]),
        r"(?P<year>0000)(?P<month>00)(?P<day>00)[T_](?P<hour>00)(?P<minute>00)(?P<second>00)?"
        + _ZONE,
        r"(?P<year>0000)(?P<month>00)(?P<day>00)\s+" + _CLOCK + _ZONE,
        _WEEKDAY + r"(?P<name>[a-z]{3}) +(?P<day>00?) " + _CLOCK + _ZONE + r" ?(?P<year>0000)",
        r"(?P<minus>-)?(?:(?P<count>0{1,3})(?:\.| ?d(?:ays?)?,? ?))?" + _CLOCK,
        r"(?P<minute>00?):(?P<second>00)[.,](?P<fraction>0{1,9})",
        *(rf"{_CLOCK},? +{date}" for date in _DATES),
        r"(?P<hour>0{1,4}) ?h ?(?P<minute>00?) ?m(?:in)?(?: ?(?P<second>00?) ?s)?",
        _CLOCK + _ZONE,
    )
]
_FIELDS = ("year", "month", "day", "first", "other", "hour", "minute", "second")

DAY_FIRST, MONTH_FIRST, YEAR_FIRST = "day, month, year", "month, day, year", "year, month, day"


class _Layout(NamedTuple):
    match: re.Match[str]
    rows: Array | slice
    characters: Array
    fields: dict[str, Array]


class Stamps:
    """A column of dates, times of day or both. What cannot be read is NaT.

    Attributes
    ----------
    clock : ndarray
        The time since midnight. With `minutes_first`, a bare 12:30 is minutes and seconds.
    offset : ndarray
        East of Greenwich, where a cell names its zone.
    marks : set of str
        The separators of those dates, such as 03/04/2020, whose order is open.
    short_years : bool
        Whether there are such dates, and all have a year of two digits.
    """

    def __init__(self, column: pd.Series, *, minutes_first: bool = False) -> None:
        self._column = column
        self._layouts = list(_by_layout(column))
        self._open = [one for one in self._layouts if "first" in one.match.groupdict()]
        self.marks = {one.match["mark"] for one in self._open}
        self.short_years = {len(one.match["year"]) for one in self._open} == {2}
        self.clock, self.offset = np.full((2, len(column)), "NaT", "m8[us]")
        self._impossible = np.zeros(len(column), bool)
        for layout in self._layouts:
            found = layout.match.groupdict()
            if found.get("minute"):
                self.clock[layout.rows], valid = _clock(layout, minutes_first)
                self._impossible[layout.rows] = ~valid
            if found.get("zone") or found.get("sign"):
                self.offset[layout.rows] = _offset(layout)
        self.clock[self._impossible] = np.timedelta64("NaT", "us")

    @property
    def is_mixed(self) -> bool:
        """Whether some dates have an open order and others begin with their year."""
        return bool(self._open) and any("month" in one.match.groupdict() for one in self._layouts)

    def days(self, order: str, *, swapped: bool = False) -> Array:
        """Each date's midnight. `swapped` exchanges day and month in dates like 2020-04-03."""
        days = np.full(len(self._column), "NaT", "M8[us]")
        for layout in self._layouts:
            if "year" in layout.match.groupdict():
                days[layout.rows] = _days(layout, order, swapped)
        days[self._impossible] = np.datetime64("NaT", "us")
        return days

    def example(self, test: Callable[[Array, Array], Array]) -> str | None:
        """Quote a date of open order whose first two numbers pass the test."""
        for _, rows, _, fields in self._open:
            if (hits := test(fields["first"], fields["other"])).any():
                row = np.arange(len(self._column))[rows][hits.argmax()]
                return f"{self._column.iloc[row]!r} on line {self._column.index[row]}"
        return None


def _match(pattern: str) -> re.Match[str] | None:
    for layout in _LAYOUTS:
        if match := layout.fullmatch(pattern):
            name = match.groupdict().get("name")
            if name is None or _month_number(name):
                return match
    return None


def _month_number(name: str) -> int:
    """From 1 to 12, or 0 unless the name begins the names of one month only."""
    numbers = [i for i, names in enumerate(_MONTHS, start=1) if f" {name.lower()}" in f" {names}"]
    return numbers[0] if len(numbers) == 1 else 0


def _ascii(cell: object) -> bytes:
    text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", cell_text(cell))).strip()
    text = re.sub(r"(?<=\d)[年月]", "-", text).replace("日", " ")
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


def _clock(layout: _Layout, minutes_first: bool) -> tuple[Array, Array]:
    """The time since midnight or the duration, and where it is a possible one."""
    match, _, characters, fields = layout
    found = match.groupdict()
    hour, minute, second = fields["hour"], fields["minute"], fields["second"]
    valid = (minute < 60) & (second <= 60)
    if found.get("half"):
        valid &= hour <= 12
        hour = hour % 12 + 12 * (found["half"].lower() == "p")
    hour = hour + 24 * _digits(match, characters, "count")
    seconds = (hour * 60 + minute) * 60 + second
    if "year" in found:
        valid &= seconds <= 86400  # alone, a clock may be a duration
    elif minutes_first and not found["second"]:
        seconds //= 60
    micro = seconds.astype(np.int64) * 10**6
    if found.get("fraction"):
        fraction = _digits(match, characters, "fraction").astype(np.int64)
        micro += fraction * 10**6 // 10 ** len(found["fraction"])
    return (-micro if found.get("minus") else micro).view("m8[us]"), valid


def _offset(layout: _Layout) -> Array:
    match, _, characters, _ = layout
    minutes = 60 * _digits(match, characters, "east") + _digits(match, characters, "east_min")
    minutes *= -1 if match["sign"] == "-" else 1
    return (minutes + 60 * _ZONES[(match["zone"] or "z").lower()]).astype("m8[m]")


def _days(layout: _Layout, order: str, swapped: bool) -> Array:
    found, fields = layout.match.groupdict(), layout.fields
    year, month, day = fields["year"], fields["month"], fields["day"]
    if "name" in found:
        month = np.full_like(day, _month_number(found["name"]))
    elif "first" not in found:
        month, day = (day, month) if swapped else (month, day)
    elif order == YEAR_FIRST:
        year, month, day = fields["first"], fields["other"], year
    else:
        day, month = (fields["first"], fields["other"])[:: 1 if order == DAY_FIRST else -1]
    if len(found["year"]) == 2:
        year = year + np.where(year < 69, 2000, 1900)
    return calendar_days(year, month, day)


def calendar_days(year: Array, month: Array, day: Array) -> Array:
    """Midnight of each date, or NaT where there is no such date."""
    months = (year - 1970) * 12 + month - 1
    first = months.min()
    starts = np.arange(first, months.max() + 2).astype("M8[M]").astype("M8[D]")
    days = starts[months - first] + (day - 1)
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (days < starts[months - first + 1])
    return np.where(valid, days, np.datetime64("NaT", "us"))
