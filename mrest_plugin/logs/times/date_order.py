"""Whether the day, the month or the year comes first.

A number above 12 rules one order out. The rows decide between those that remain: in the right
order a log moves on in small steps, and in a wrong one it leaps by months or years.
"""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

from ...core.checks import Array
from ...core.errors import InputError
from ..cells.dates import DAY_FIRST, MONTH_FIRST, YEAR_FIRST, Stamps
from ..report import Report

_DAY = np.timedelta64(1, "D")
_FAR = 5  # times as long a way through the rows
_FORMATS = {
    YEAR_FIRST: r"\b(?:yy|jj)[-/.]mm[-/.](?:dd|tt)",
    DAY_FIRST: r"\b(?:dd?|tt)[-/.]mm?[-/.](?:y|j)",
    MONTH_FIRST: r"\bmm?[-/.]dd?[-/.]y",
}
_ADVICE = "pass dayfirst=True or dayfirst=False"


class DateOrder:
    """The evidence on the order of one column's dates.

    Parameters
    ----------
    stamps : Stamps
    clock : ndarray
        Each row's time of day, which may come from another column.
    name : str
    report : Report
    """

    def __init__(self, stamps: Stamps, clock: Array, name: str, report: Report) -> None:
        self._stamps, self._clock, self._name, self._report = stamps, clock, name, report

    def days(self, dayfirst: bool | None, heading: str, others: Iterable[Stamps]) -> Array:
        """Each row's date. The `heading` may state a format, and `others` are the table's dates."""
        if dayfirst is not None or not self._stamps.marks:
            order = MONTH_FIRST if dayfirst is False else DAY_FIRST
        else:
            order = self._choose(heading, others)
        return self._stamps.days(order, swapped=self._were_swapped(order))

    def _choose(self, heading: str, others: Iterable[Stamps]) -> str:
        orders = self._possible(self._stamps)
        may_be_year = self._stamps.short_years and orders != [MONTH_FIRST]
        for order, pattern in _FORMATS.items():
            stated = re.search(pattern, heading, re.IGNORECASE)
            if stated and (may_be_year if order == YEAR_FIRST else order in orders):
                return order
        if may_be_year and self._year_comes_first(orders):
            return self._announce(YEAR_FIRST)
        cell = self._stamps.example(lambda first, other: first != other)
        if len(orders) == 1 or cell is None:
            return orders[0]
        day, month = self._times(DAY_FIRST), self._times(MONTH_FIRST)
        if self._stamps.marks == {"."}:  # day.month.year wherever points are in use
            return self._announce(MONTH_FIRST) if _beats(month, day) else DAY_FIRST
        shown = {tuple(self._possible(other)) for other in others} - {tuple(orders)}
        if len(shown) == 1:
            return shown.pop()[0]
        if _beats(day, month) or _beats(month, day):
            return self._announce(DAY_FIRST if _beats(day, month) else MONTH_FIRST)
        raise InputError(
            f"{cell} of column {self._name!r} may have the day or the month first; {_ADVICE}"
        )

    def _possible(self, stamps: Stamps) -> list[str]:
        day_first = stamps.example(lambda a, b: (a > 12) & (a <= 31) & (b <= 12))
        month_first = stamps.example(lambda a, b: (b > 12) & (b <= 31) & (a <= 12))
        if day_first and month_first:
            raise InputError(
                f"column {self._name!r} has the day first in {day_first} and the month first in "
                f"{month_first}; correct the file, or {_ADVICE}"
            )
        if day_first or month_first:
            return [DAY_FIRST if day_first else MONTH_FIRST]
        return [DAY_FIRST, MONTH_FIRST]

    def _year_comes_first(self, orders: list[str]) -> bool:
        first = self._times(YEAR_FIRST)
        last = min(map(self._times, orders), key=lambda times: (-len(times), _way(times)))
        if len(last) > len(first) or not len(first):
            return False
        if len(first) > 2 * len(last) or _beats(first, last):
            return True
        if _way(first) > _FAR * _way(last):
            return False
        cell = self._stamps.example(lambda first, _: first >= 0)
        advice = "pass dayfirst= if it ends with it, or else time_format="
        if "-" in self._stamps.marks or _way(last) > _FAR * _way(first):
            raise InputError(
                f"{cell} of column {self._name!r} may begin or end with its year; {advice}"
            )
        if "/" in self._stamps.marks and (first != last).any():
            self._report.note(f"took {cell} to end with its year; {advice}", column=self._name)
        return False

    def _were_swapped(self, order: str) -> bool:
        """A spreadsheet of another country converts the dates that it can, and those wrongly."""
        if not self._stamps.is_mixed:
            return False
        plain, swapped = self._times(order), self._times(order, swapped=True)
        if len(swapped) < len(plain) or _way(swapped) >= _way(plain):
            return False
        sure = _in_order(swapped) and _way(plain) > _FAR * _way(swapped)
        self._report.note(
            "mixes date cells and text dates, as when a spreadsheet has exchanged day and month; "
            + ("changed them back, which puts the rows in order" if sure else "check the dates"),
            column=self._name,
        )
        return sure

    def _times(self, order: str, *, swapped: bool = False) -> Array:
        times = self._stamps.days(order, swapped=swapped) + self._clock
        return times[~np.isnat(times)]

    def _announce(self, order: str) -> str:
        option = "time_format" if order == YEAR_FIRST else "dayfirst"
        self._report.note(
            f"read the dates as {order}, by the order of the rows; {option}= overrides that",
            column=self._name,
        )
        return order


def _way(times: Array) -> float:
    """The days travelled from the first row to the last."""
    return float(np.abs(np.diff(times) / _DAY).sum())


def _in_order(times: Array) -> bool:
    steps = np.diff(times) / _DAY
    return bool((steps >= 0).all() or (steps <= 0).all())


def _runs_through_midnight(times: Array) -> bool:
    """Whether the date changes in a step no longer than those within a day."""
    steps = np.abs(np.diff(times) / _DAY)
    new_day = np.diff(times.astype("M8[D]")).astype(bool)
    within = steps[~new_day & (steps > 0)]
    return bool(len(within) and (steps[new_day] <= 1.5 * np.median(within)).any())


def _beats(one: Array, other: Array) -> bool:
    if len(one) < len(other) or _way(other) <= _way(one):
        return False
    if _runs_through_midnight(one) and not _runs_through_midnight(other):
        return True
    # Three dates are too often in order by chance.
    in_order = len(np.unique(one)) > 3 and _in_order(one) and not _in_order(other)
    return in_order and _way(other) > _FAR * _way(one)
