"""Local times, stated offsets and the end of summer time."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...core.checks import Array
from ...core.errors import InputError
from ..options import Options

_HOUR = np.timedelta64(1, "h")
_ZERO = np.timedelta64(0, "us")


def localise(local: Array, offset: Array | None, cells: pd.Series, options: Options) -> pd.Index:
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
