"""Channels by position or name, and the parsing of what users hand over as readings."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from numbers import Integral
from typing import Any

import numpy as np

from .checks import Array, as_number, is_real
from .errors import InputError
from .gaussian import identity
from .quick_checks import covariance
from .readings import Above, Below, Readings, new_readings, withdraw

_FLOAT = np.dtype(float)
_FLOATS = frozenset({float, np.float64})


class Channels:
    """The names of a measurement vector's entries. Never modified.

    Entries called ``name[0]``, ``name[1]``, ... can also be addressed together, as ``name``.

    Parameters
    ----------
    names : sequence of str, or int
        One name an entry. A count gives the names ``z[0]``, ``z[1]``, ...
    """

    def __init__(self, names: Iterable[str] | int) -> None:
        self.named = not isinstance(names, Integral)
        if isinstance(names, int | Integral):
            names = [f"z[{i}]" for i in range(int(names))]
        if isinstance(names, str | set | frozenset) or not isinstance(names, Iterable):
            raise InputError(f"channels must be a list of names, got {names!r}")
        self.names: tuple[str, ...] = tuple(names)
        if not all(isinstance(name, str) for name in self.names):
            raise InputError(f"channels must be a list of names, got {list(self.names)}")
        if len(set(self.names)) != len(self.names):
            raise InputError(f"channels must be distinct, got {list(self.names)}")
        self.size = len(self.names)
        self.all_rows = tuple(range(self.size))
        self.shapes = (self.size,), (self.size, 1)
        self._rows: dict[str, tuple[int, ...]] = {}
        for row, name in enumerate(self.names):
            if entry := re.fullmatch(r"(.+)\[\d+\]", name):
                self._rows[entry[1]] = (*self._rows.get(entry[1], ()), row)
        self._rows.update({name: (row,) for row, name in enumerate(self.names)})

    @classmethod
    def from_sizes(cls, sizes: Mapping[str, int]) -> Channels:
        """Return the channels of variables with the given numbers of entries."""
        return cls(
            name if size == 1 else f"{name}[{i}]"
            for name, size in sizes.items()
            for i in range(size)
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> Channels:
        return self

    def rows(self, channel: Any) -> tuple[int, ...]:
        """Return the positions that a name or a position stands for."""
        if isinstance(channel, str):
            if channel in self._rows:
                return self._rows[channel]
        elif isinstance(channel, Integral) and 0 <= int(channel) < self.size:
            return (int(channel),)
        raise InputError(f"unknown channel {channel!r}; the known ones are {list(self.names)}")

    def parse(self, z: Any, R: Any = None, name: str = "z") -> Readings:
        """Return the readings in `z`, which the user knows as the argument `name`.

        `z` is None, a vector with an entry for each channel, or a dict or Series by channel. NaN,
        None, ``pd.NA`` and masked entries were not sampled. `R` is the readings' own variance: a
        scalar, a dict by channel, or a diagonal or matrix over all channels or over those sampled.
        """
        readings, in_order = self._parse_floats(z), True
        if readings is None:
            readings, in_order = self._parse_entries(z, name)
        if R is None or not readings.rows:
            return readings
        return readings._replace(R=self._own_covariance(R, readings.rows, in_order))

    def numbers(self, z: Any) -> Array:
        """Return `z` as a complete vector, with NaN where it is censored or was not sampled."""
        readings, full = self.parse(z), np.full(self.size, np.nan)
        full[list(readings.rows)] = np.where(readings.censored(), np.nan, readings.values)
        return full

    def retract(
        self, calls: Sequence[Readings], channel: Any, value: Any, time: float
    ) -> list[Readings]:
        """Return one instant's `calls` without a channel's readings, or the one equal to `value`.

        The result lines up with `calls`, and holds an empty record where nothing is left of one.
        """
        rows = self.rows(channel)
        only = None if value is None else self.parse({channel: value}, name="value")
        remaining = withdraw(calls, rows, only)
        if remaining is None:
            held = [
                f"{self.names[row]} {call.spelled(place)}"
                for call in calls
                for place, row in enumerate(call.rows)
            ]
            which = "" if value is None else f" equal to {value!r}"
            raise InputError(
                f"there is no reading of channel {channel!r}{which} at t={time:.12g} to retract; "
                f"that instant holds {', '.join(held) or 'no readings'}"
            )
        return remaining

    def thresholds(self, name: str, value: Any) -> Array | None:
        """Return a positive threshold for each channel from None, a number or a dict by channel."""
        if value is None:
            return None
        limits = np.full(self.size, np.inf)
        if not isinstance(value, Mapping):
            limits[:] = as_number(name, value, minimum=0.0, above=True)
            return limits
        for channel, limit in value.items():
            rows = list(self.rows(channel))
            if limit is not None:
                limits[rows] = as_number(f"{name}[{channel!r}]", limit, minimum=0.0, above=True)
        return limits

    def _parse_floats(self, z: Any) -> Readings | None:
        """Take the usual forms quickly: a vector, a list or a number, of finite floats and NaN."""
        if type(z) is np.ndarray and z.dtype is _FLOAT and z.shape in self.shapes:
            values = z.flatten()
        elif type(z) in _FLOATS and self.size == 1:
            values = np.array([z])
        elif type(z) is list and len(z) == self.size and _FLOATS.issuperset(map(type, z)):
            values = np.array(z)
        else:
            return None
        entries = values.tolist()
        if math.isfinite(sum(entries)):
            return new_readings(self.all_rows, values)
        rows, numbers = [], []
        for row, entry in enumerate(entries):
            if entry == entry:
                rows.append(row)
                numbers.append(entry)
        return new_readings(tuple(rows), np.array(numbers)) if math.isfinite(sum(numbers)) else None

    def _parse_entries(self, z: Any, name: str) -> tuple[Readings, bool]:
        entries: dict[int, Any] = {}
        if hasattr(z, "iloc") and z.ndim == 2 and 1 in z.shape:  # keep a DataFrame's labels
            z = z.iloc[0] if z.shape[0] == 1 else z.iloc[:, 0]
        if type(z) is dict or isinstance(z, Mapping) or self._is_by_name(z):
            for channel, value in z.items():
                rows = self.rows(channel)
                if not entries.keys().isdisjoint(rows):
                    raise InputError(
                        f"{name} gives channel {channel!r} twice; hand a replicate over on its own"
                    )
                if len(rows) == 1 and isinstance(value, float):
                    entries[rows[0]] = value
                elif not _is_missing(value):
                    flat = _flatten(f"{name}[{channel!r}]", value, len(rows))
                    entries.update(zip(rows, flat, strict=True))
        elif not _is_missing(z):
            entries = dict(enumerate(_flatten(name, z, self.size)))

        sampled: list[int] = []
        below: list[int] = []
        above: list[int] = []
        values = []
        for row in sorted(entries):
            entry = entries[row]
            if type(entry) is not float or not math.isfinite(entry):
                if _is_missing(entry):
                    continue
                if isinstance(entry, Below | Above):
                    (below if isinstance(entry, Below) else above).append(len(sampled))
                    entry = entry.limit
                elif not (is_real(entry) or isinstance(entry, Decimal | np.bool_)) or math.isinf(
                    entry
                ):
                    raise InputError(
                        f"{name} must hold finite numbers, Below, Above, or NaN for not sampled; "
                        f"got {entry!r} for channel {self.names[row]!r}"
                    )
            sampled.append(row)
            values.append(entry)
        under = np.isin(np.arange(len(sampled)), below) if below else None
        over = np.isin(np.arange(len(sampled)), above) if above else None
        in_order = list(entries) == sorted(entries)
        return Readings(tuple(sampled), np.array(values, float), under, above=over), in_order

    def _is_by_name(self, value: Any) -> bool:
        """A Series goes by its labels, unless the channels have no names and it has its own."""
        return _is_labelled_series(value) and (
            self.named or all(label in self._rows for label in value.index)
        )

    def _own_covariance(self, R: Any, rows: tuple[int, ...], in_order: bool) -> Array:
        count = len(rows)
        if isinstance(R, Mapping) or self._is_by_name(R):
            full = np.zeros((self.size, self.size))
            shared = np.ones(self.size, bool)
            for channel, value in R.items():
                block = list(self.rows(channel))
                full[np.ix_(block, block)] = covariance(f"R[{channel!r}]", value, len(block))
                shared[block] = False
            full[np.ix_(shared, shared)] = np.nan
            return full[np.ix_(rows, rows)]
        if isinstance(R, float | int):
            return identity(count) * as_number("R", R, minimum=0.0)
        if count == self.size:
            return covariance("R", R, count)
        shape = np.asarray(R, dtype=object).shape
        if shape in ((self.size,), (self.size, self.size)):
            # What it says of channels that were not sampled may be NaN, like their readings.
            return covariance("R", np.asarray(R)[np.ix_(*[rows] * len(shape))], count)
        if shape not in ((count,), (count, count)):
            return covariance("R", R, self.size)[np.ix_(rows, rows)]
        if not in_order:
            raise InputError(
                "R has an entry for each reading, but the readings are not in the channels' order "
                f"{[self.names[row] for row in rows]}; reorder them, or give R as a dict by name"
            )
        return covariance("R", R, count)


def _is_labelled_series(value: Any) -> bool:
    # Recognised by its looks, so that pandas need not be imported.
    return (
        hasattr(value, "iloc")
        and value.ndim == 1
        and any(isinstance(label, str) for label in value.index)
    )


def _is_missing(value: Any) -> bool:
    if isinstance(value, float | np.floating | Decimal):
        return math.isnan(value)
    return value is None or value is np.ma.masked or type(value).__name__ == "NAType"


def _flatten(name: str, value: Any, size: int) -> list[Any]:
    """Return the entries of a flat, row or column vector as Python objects."""
    try:
        if hasattr(value, "__array__") and not isinstance(value, np.ndarray):
            value = np.asarray(value)
        if isinstance(value, np.ndarray) and value.dtype.kind in "mM":
            raise InputError(f"{name} must hold numbers, got {value.dtype}")
        array = value if isinstance(value, np.ma.MaskedArray) else np.asarray(value, dtype=object)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a vector of {size} numbers, got {value!r}") from None
    if array.size != size or (size and max(array.shape, default=1) != size):
        found = f"shape {array.shape}" if array.ndim else repr(value)
        raise InputError(f"{name} must have shape ({size},), got {found}")
    return [_unwrap(entry) for entry in array.ravel().tolist()]


def _unwrap(entry: Any) -> Any:
    """Return the number in a one-entry array, such as ``x[0]`` of a column vector."""
    if isinstance(entry, np.ndarray) and entry.size == 1:
        return entry.ravel().tolist()[0]
    return entry
