"""Readings in a window: kept so that they can be fused again, and linearised anywhere."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...core import gaussian
from ...core.checks import Array
from ...core.readings import merge
from ..engine.records import Call, Correction
from .records import Observation, Slot

Linearised = tuple[Array, Array, Array]
"""The residual, the Jacobian and the noise covariance."""


def linearised(linearise: Callable[[Call], Linearised], observation: Observation) -> Linearised:
    """Linearise readings, less the part of their noise that the earlier ones have revealed."""
    _, call, _, earlier, extra, _ = observation
    if earlier is None and extra is None:
        return linearise(call)
    both = observation if earlier is None else joined(observation)
    rows = both.call.readings.rows
    y, H, R = linearise(both.call)
    added = np.zeros(len(rows)) if both.extra is None else both.extra.take(rows)
    used, own = np.isfinite(added), np.array([row in call.readings.rows for row in rows])
    R = R + np.diag(np.where(used, added, 0.0))
    new, old = own & used, ~own & used
    shared = R[new][:, old]
    if not shared.any():
        return y[new], H[new], R[new][:, new]
    weights = gaussian.gain(shared, R[old][:, old])
    return (
        y[new] - weights.dot(y[old]),
        H[new] - weights.dot(H[old]),
        R[new][:, new] - weights.dot(shared.T),
    )


def joined(observation: Observation) -> Observation:
    """Return an observation and its earlier one as a single layer."""
    time, call, point, earlier, extra, _ = observation
    if earlier.extra is not None:
        extra = earlier.extra if extra is None else extra + earlier.extra
    call = call._replace(readings=merge([earlier.call.readings, call.readings]))
    return Observation(time, call, point, None, extra)


def partner(slot: Slot, call: Call, alike: Callable[[Any, Any], bool]) -> Observation | None:
    """Return the layer that a late result would have joined, had it been on time."""
    for layer in slot.layers:
        if (
            not (call.follows or layer.call.follows)
            and set(layer.call.readings.rows).isdisjoint(call.readings.rows)
            and alike(layer.call.sensor, call.sensor)
        ):
            return layer
    return None


def with_relative_noise(observation: Observation, y: Array, R: Array) -> Observation:
    """Return an observation whose relative noise is fixed, by the residual of its prediction."""
    call, readings = observation.call, observation.call.readings
    extra = np.zeros(call.size)
    extra[list(readings.rows)] = (
        readings.with_relative_noise(R, readings.values - y) - R
    ).diagonal()
    call = call._replace(readings=readings._replace(share=None))
    return observation._replace(call=call, extra=extra)


def as_fused(observation: Observation, made: Correction) -> Observation:
    """Return an observation with the gate's verdicts, and the stand-ins for censored readings."""
    if made.stand_in is None or made.extra is None:
        return observation
    call, readings, used = observation.call, observation.call.readings, _used(made)
    extra = np.zeros(call.size)
    extra[list(readings.rows)] = np.where(used, made.extra, np.inf)
    if observation.extra is not None:
        extra += observation.extra
    values = readings.values + np.where(used, made.stand_in - made.y, 0.0)
    call = call._replace(readings=readings._replace(values=values, below=None, above=None))
    return observation._replace(call=call, extra=extra, linear=None)


def with_layer(slot: Slot, observation: Observation) -> Slot:
    """Return the slot with an observation of its state among its layers."""
    if observation.earlier is None:
        return slot._replace(layers=(*slot.layers, observation))
    layers = (joined(observation) if old is observation.earlier else old for old in slot.layers)
    return slot._replace(layers=tuple(layers))


def with_measurement(slot: Slot, made: Correction, y: Array, H: Array, R: Array) -> Slot:
    """Return the slot with its least-squares state moved by readings whose residual there is y."""
    if made.stand_in is not None:
        numbers = _used(made) & ~made.readings.censored()
        y, H, R = y[numbers], H[numbers], R[np.ix_(numbers, numbers)]
    weighted = gaussian.solve(R, H).T
    information = weighted.dot(H) + (0.0 if slot.information is None else slot.information)
    measured = slot.measured + gaussian.solve(information, weighted.dot(y))
    return slot._replace(measured=measured, information=information, trends=None)


def _used(made: Correction) -> Array:
    """False for what the gate refused, and for limits that say nothing: they have no stand-in."""
    silent = made.readings.censored() & (made.stand_in == 0) & (made.extra == 0)
    return ~(silent if made.rejected is None else silent | made.rejected)
