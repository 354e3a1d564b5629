"""The options that say how far a channel is believed: `valid` and `relative_noise`."""

from __future__ import annotations

import math
import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .channels import Channels
from .checks import Array, as_number, is_real
from .errors import InputError, MrestWarning
from .readings import Readings

_PACKAGE = __name__.partition(".")[0]


def valid_ranges(
    name: str, valid: Any, names: Channels, inputs: Sequence[str] = ()
) -> Array | None:
    """Return a row (low, high) for each channel and then each input, from a dict by name."""
    if valid is None:
        return None
    if not isinstance(valid, Mapping):
        raise InputError(f"{name} must be a dict of (low, high) by channel, got {valid!r}")
    if inputs:  # a measured input has one name for both
        others = [f"{u} (input)" if u in names.names else u for u in inputs]
        both = Channels([*names.names, *others])
    else:
        both = names
    ranges = np.tile([-np.inf, np.inf], (both.size, 1))
    for channel, ends in valid.items():
        ranges[list(both.rows(channel))] = as_range(f"{name}[{channel!r}]", ends)
    for place, u in enumerate(inputs, names.size):
        if u in names.names:
            ranges[place] = ranges[names.names.index(u)]
    return ranges


def as_range(name: str, ends: Any) -> tuple[float, float]:
    """Return (low, high). None or an infinity leaves that side open."""
    if isinstance(ends, tuple | list | np.ndarray) and np.asarray(ends, object).shape == (2,):
        low = -math.inf if ends[0] is None else ends[0]
        high = math.inf if ends[1] is None else ends[1]
        if is_real(low) and is_real(high) and low <= high:
            return float(low), float(high)
    raise InputError(f"{name} must be (low, high) with low <= high, got {ends!r}")


def is_outside(values: Any, side: Any, low: Any, high: Any) -> Any:
    """Return which readings cannot lie in their range. `side` is as in `Readings.side`."""
    return ((values < low) & (side <= 0)) | ((values > high) & (side >= 0))


def within(
    readings: Readings,
    ranges: Array | None,
    names: Sequence[str],
    time: float,
    *,
    warn: bool = True,
) -> Readings:
    """Return the readings that lie in their `valid_ranges`, and warn of each of the others."""
    if ranges is None or not readings.rows:
        return readings
    low, high = ranges.take(readings.rows, 0).T
    outside = is_outside(readings.values, readings.side(), low, high)
    if not outside.any():
        return readings
    for i in np.flatnonzero(outside & warn).tolist():
        _warn(
            f"the reading {names[readings.rows[i]]} {readings.spelled(i)} of t={time:.12g} is "
            f"outside its valid range ({low[i]:g}, {high[i]:g}), and was set aside"
        )
    return readings.select(np.flatnonzero(~outside).tolist())


def noise_shares(name: str, relative_noise: Any, names: Channels) -> Array | None:
    """Return a share for each channel from None, a number or a dict by channel."""
    if relative_noise is None:
        return None
    if not isinstance(relative_noise, Mapping):
        return np.full(names.size, as_number(name, relative_noise, minimum=0.0))
    shares = np.zeros(names.size)
    for channel, share in relative_noise.items():
        shares[list(names.rows(channel))] = as_number(f"{name}[{channel!r}]", share, minimum=0.0)
    return shares


def with_shares(readings: Readings, shares: Array | None) -> Readings:
    """Return the readings with their channels' `noise_shares`, if any of them has one."""
    if shares is None or not (own := shares.take(readings.rows)).any():
        return readings
    return readings._replace(share=own)


def _warn(message: str) -> None:
    """Warn at the user's line. `warnings.warn` would remember every text of a dead sensor."""
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE:
        frame = frame.f_back
    module = frame.f_globals.get("__name__", "<unknown>")
    warnings.warn_explicit(message, MrestWarning, frame.f_code.co_filename, frame.f_lineno, module)
