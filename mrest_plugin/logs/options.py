"""The options of `read_log`, checked once."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..core.checks import as_count, check_choice
from ..core.errors import InputError
from .cells.units import SECONDS

Column: TypeAlias = str | int


@dataclass(frozen=True)
class Options:
    time: Column | tuple[Column, Column] | None
    arrival: Column | tuple[Column, Column] | None
    channels: dict[Column, str | None] | None  # to the new name, if there is one
    channel: Column | None
    value: Column | None
    header: int | bool | None
    dayfirst: bool | None
    time_format: str | None
    timezone: Any
    ambiguous: str | None
    decimal: str | None
    delimiter: str | None
    encoding: str | None
    sheet: str | int | None
    max_bytes: int
    table: int | None
    where: Mapping[Column, Any]
    split: tuple[Column, ...] | None  # empty if the rows are said to be one series
    good: tuple[Any, ...]
    missing: tuple[Any, ...]
    period: Any
    time_unit: str | None
    several: bool  # sources, of which only some may have the arrival column

    def __post_init__(self) -> None:
        as_count("max_bytes", self.max_bytes, minimum=1)
        if self.header is not None and not isinstance(self.header, bool):
            as_count("header (a line number, or False)", self.header, minimum=1)
        if self.dayfirst not in (None, True, False):
            raise InputError(f"dayfirst must be True, False or None, got {self.dayfirst!r}")
        if self.decimal is not None:
            check_choice("decimal", self.decimal, [".", ","])
        if self.ambiguous is not None:
            check_choice("ambiguous", self.ambiguous, ["infer", "earlier", "later"])
        if self.delimiter is not None and not (
            isinstance(self.delimiter, str) and len(self.delimiter.encode()) == 1
        ):
            raise InputError(f"delimiter must be one ASCII character, got {self.delimiter!r}")
        if self.timezone is not None:
            try:
                pd.Timestamp(0, tz=self.timezone)
            except (KeyError, TypeError, ValueError):
                raise InputError(
                    f"timezone must be like 'Europe/Berlin' or '+01:00', got {self.timezone!r}"
                ) from None
        if self.table is not None:
            as_count("table", self.table, minimum=0)
        if not isinstance(self.where, Mapping):
            raise InputError(f"where must be a dict from column to label, got {self.where!r}")
        if not all(isinstance(code, str | Real) for code in self.missing):
            raise InputError(f"missing must hold numbers or text, got {list(self.missing)}")
        if self.time_unit is not None:
            check_choice("time_unit", self.time_unit, list(SECONDS))
        if self.period is not None:
            if self.time is not None:
                raise InputError("period= is for a table with no time column; leave out time=")
            if not 0 < self.step < math.inf:
                raise InputError(
                    f"period must be a positive number or a duration such as '10 s', "
                    f"got {self.period!r}"
                )

    @property
    def step(self) -> float:
        """The period as a number, in seconds if it is a duration. NaN if it is neither."""
        if isinstance(self.period, str | dt.timedelta | np.timedelta64):
            has_unit = any(map(str.isalpha, str(self.period))) or ":" in str(self.period)
            duration = pd.to_timedelta(self.period, errors="coerce")
            return duration.total_seconds() if has_unit else math.nan
        return float(self.period) if isinstance(self.period, Real) else math.nan


def as_tuple(given: Any) -> tuple[Any, ...]:
    """The items of an option that takes one thing or several."""
    if given is None:
        return ()
    return tuple(given) if np.iterable(given) and not isinstance(given, str) else (given,)
