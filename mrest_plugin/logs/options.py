"""The options of `read_log`, checked once."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import pandas as pd

from ..core.checks import as_count, check_choice
from ..core.errors import InputError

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
