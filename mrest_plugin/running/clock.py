"""Between a log's clock, which may hold dates, and an estimator's."""

from __future__ import annotations

import datetime as dt
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..core.checks import Array, as_number
from ..core.errors import InputError

_DATES = str | dt.date | np.datetime64
_DURATIONS = str | dt.timedelta | np.timedelta64


@dataclass(frozen=True)
class Clock:
    """The log's `start` is the estimator's `t0`, and `unit` is the estimator's unit of time."""

    start: Any
    unit: Any
    t0: float

    @classmethod
    def of(cls, times: pd.Series, t0: float, start: Any, time_unit: Any) -> Clock:
        """Return the clock for a log with these times."""
        if times.dtype.kind != "M":
            if isinstance(time_unit, _DURATIONS):
                raise InputError(
                    f"time_unit must be a number for a log with numeric times, such as 60 for a "
                    f"log in seconds and a model in minutes; got {time_unit!r}"
                )
            unit = as_number(
                "time_unit", 1 if time_unit is None else time_unit, minimum=0, above=True
            )
            return cls(t0 * unit if start is None else as_number("start", start), unit, t0)
        if not isinstance(time_unit, _DURATIONS) or _duration("time_unit", time_unit).value <= 0:
            raise InputError(
                f"the times are dates, so time_unit must give the estimator's unit of time, such "
                f"as 's', 'min' or 'h'; got {time_unit!r}"
            )
        first = times.min()
        start = _moment("start", start, first)
        start = start if first.tz is None else start.tz_convert(first.tz)
        return cls(start, _duration("time_unit", time_unit), t0)

    @classmethod
    def starting_at(cls, start: Any, t0: float, time_unit: Any) -> Clock:
        """Return the clock for times like `start`, which is a date or a number."""
        if not isinstance(start, _DATES):
            return cls.of(pd.Series([0.0]), t0, as_number("start", start), time_unit)
        try:
            times = pd.Series([pd.Timestamp(start)])
        except ValueError:
            raise InputError(f"start must be a date or a number, got {start!r}") from None
        return cls.of(times, t0, start, time_unit)

    @cached_property
    def dated(self) -> bool:
        return isinstance(self.start, pd.Timestamp)

    def to_estimator(self, times: pd.Series) -> Array:
        elapsed = ((times - self.start) / self.unit).to_numpy(float)
        # With no conversion to make, rounding must not move a time either.
        return times.to_numpy(float) if self._is_identity() else self.t0 + elapsed

    def to_log(self, times: Array) -> pd.Index:
        if self.dated:
            micro = np.round((times - self.t0) * (self.unit / pd.Timedelta(1, "us")))
            return (self.start + pd.TimedeltaIndex(micro.astype("m8[us]"))).rename("time")
        same = self._is_identity()
        return pd.Index(times if same else self.start + (times - self.t0) * self.unit, name="time")

    def time_of(self, t: float) -> Any:
        """Return the log's time for one time of the estimator."""
        return self.to_log(np.array([t])).item()

    def _is_identity(self) -> bool:
        return not self.dated and self.unit == 1 and self.start == self.t0

    @cached_property
    def _nanoseconds(self) -> tuple[int, int]:
        return self.start.value, self.unit.value

    def moment(self, name: str, value: Any) -> float:
        """Return the estimator's time for one time of the log."""
        if self.dated:
            time = _moment(name, value, self.start)
            try:  # pandas' own arithmetic is several times slower
                start, unit = self._nanoseconds
                return self.t0 + (time.value - start) / unit
            except OverflowError:  # before 1677 or after 2262
                return self.t0 + (time - self.start) / self.unit
        time = as_number(name, value)
        return time if self._is_identity() else self.t0 + (time - self.start) / self.unit

    def span(self, name: str, value: Any) -> float:
        """Return a duration, or a number in the estimator's unit, in that unit."""
        if self.dated and isinstance(value, _DURATIONS):
            value = _duration(name, value) / self.unit
        return as_number(name, value, minimum=0.0)


def _duration(name: str, value: Any) -> pd.Timedelta:
    try:
        bare_unit = isinstance(value, str) and value.isalpha()
        duration = pd.Timedelta(f"1{value}" if bare_unit else value)
        # pandas would take a bare "5" as nanoseconds.
        if pd.isna(duration) or (isinstance(value, str) and not re.search("[A-Za-z:]", value)):
            raise ValueError
    except ValueError:
        raise InputError(f"{name} must be a duration such as '45min', got {value!r}") from None
    return duration


def _moment(name: str, value: Any, like: pd.Timestamp) -> pd.Timestamp:
    """Return `value`, or `like` for None. A value without a time zone gets that of `like`."""
    if value is None:
        return like
    try:
        moment = pd.Timestamp(value) if isinstance(value, _DATES) else pd.NaT
        if moment is not pd.NaT and moment.tz is None and like.tz is not None:
            # NaT if a change to or from summer time skips or repeats it
            moment = moment.tz_localize(like.tz, ambiguous="NaT", nonexistent="NaT")
        if moment is pd.NaT or (like.tz is None and moment.tz is not None):
            raise ValueError
        return moment
    except ValueError:
        raise InputError(f"{name} must be a time like the log's {like}, got {value!r}") from None
