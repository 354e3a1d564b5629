"""A filter's options `gate`, `valid` and `relative_noise`, applied to what a call brings."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...core.channels import Channels
from ...core.checks import Array
from ...core.errors import InputError
from ...core.readings import Readings
from ...core.screening import is_outside, noise_shares, valid_ranges, with_shares, within
from .records import Call
from .state import FilterState, Nested


def set_options(state: FilterState, gate: Any, valid: Any, relative_noise: Any) -> None:
    """Check those that are given, and make them attributes."""
    kf, channels = state.kf, state.channels
    channels.thresholds("gate", gate)
    valid_ranges("valid", valid, channels, _input_names(kf))
    shares = noise_shares("relative_noise", relative_noise, channels)
    if shares is not None and _is_subclass(kf) and not isinstance(relative_noise, Mapping):
        relative_noise = dict(enumerate(shares.tolist()))
    for name, value in (("gate", gate), ("valid", valid), ("relative_noise", relative_noise)):
        if value is not None:
            setattr(kf, name, value)


def option(kf: Any, name: str) -> Any:
    """Return `valid` or `relative_noise`. What is no dict, a subclass has for its own purposes."""
    value = getattr(kf, name)
    return value if isinstance(value, Mapping) or not _is_subclass(kf) else None


def ranges_of(state: FilterState) -> Array | None:
    """Return the valid range of each channel, and then of each of a do-mpc model's inputs."""
    return valid_ranges("valid", option(state.kf, "valid"), state.channels, _input_names(state.kf))


def screened(call: Call, state: FilterState, time: float) -> Call:
    """Return the call without its invalid readings, and with a gate and a share on the others."""
    kf, channels, readings = state.kf, state.channels, call.readings
    relative_noise = option(kf, "relative_noise")
    gates = channels.thresholds("gate", kf.gate)
    shares = noise_shares("relative_noise", relative_noise, channels)
    if call.size == channels.size:
        readings = within(readings, ranges_of(state), channels.names, time)
    else:  # another sensor, to which only a number for all channels applies
        gates = _for_all(kf.gate, gates, call.size)
        shares = _for_all(relative_noise, shares, call.size)
    if gates is not None:
        readings = readings._replace(gate=gates.take(readings.rows))
    return call._replace(readings=with_shares(readings, shares))


def screened_within(call: Call, state: FilterState, nested: Nested) -> Call:
    """Do as `screened` for readings that a subclass's method has made of its own arguments."""
    screen, channels = nested.screen, state.channels
    if screen is None or call.size != channels.size:
        return call
    rows = call.readings.rows
    readings = call.readings.select([i for i, row in enumerate(rows) if row in screen.rows])
    readings = within(readings, ranges_of(state), channels.names, nested.time, warn=nested.live)
    options: Readings = screen.select([screen.rows.index(row) for row in readings.rows])
    return call._replace(readings=readings._replace(gate=options.gate, share=options.share))


def check_input(state: FilterState, u: Any) -> None:
    """Refuse an input of a do-mpc model that lies outside its valid range."""
    names = _input_names(state.kf)
    if u is None or not names or (ranges := ranges_of(state)) is None:
        return
    low, high = ranges[state.channels.size :].T
    if np.isinf(low).all() and np.isinf(high).all():
        return
    values = Channels(names).numbers(u)
    for i in np.flatnonzero(is_outside(values, 0, low, high)):
        raise InputError(
            f"the input {names[i]} must be in its valid range ({low[i]:g}, {high[i]:g}), "
            f"got {values[i]:g}"
        )


def _for_all(given: Any, values: Array | None, size: int) -> Array | None:
    return None if values is None or isinstance(given, Mapping) else np.full(size, values[0])


def _input_names(kf: Any) -> tuple[str, ...]:
    return () if kf.model_functions is None else kf.model_functions.input_names


def _is_subclass(kf: Any) -> bool:
    return not type(kf).__module__.startswith("mrest_plugin.")
