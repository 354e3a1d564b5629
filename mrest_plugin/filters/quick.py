"""The linear filter's commonest calls, without the general engine's bookkeeping.

At a few states a step's time goes to Python calls, not arithmetic. `predict` and `update` here do
what the engine does, to the last bit, for a step with unchanged matrices and for its first,
punctual update. For all else they return False, having changed nothing.

With constant matrices P soon repeats itself exactly, alone or in a short cycle. From then on the
covariance arithmetic is looked up, and the history shares its results.
"""

from __future__ import annotations

from math import isfinite
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from numpy.linalg import inv

from ..core.gaussian import RepeatedUpdate
from ..core.readings import Readings
from .filterpy_internals import fading, renew_likelihood
from .records import Belief, Call, Correction, Instant, LinearSensor, LinearStep
from .reports import padded
from .snapshots import input_effect

_LONGEST_CYCLE = 256
_FLOAT = np.dtype(float)
_record: Any = tuple.__new__  # half the cost of a NamedTuple's own constructor


class Cycle:
    """Notices when P comes round again, and from then on keeps results by the P they start from."""

    def __init__(self) -> None:
        self.predicted: dict[bytes, Any] = {}
        self.updated: dict[Any, Any] = {}
        self.found = False
        self._mark, self._steps, self._span = b"", 0, 1

    def passes(self, key: bytes) -> bool:
        """Take note of a P whose result is not kept yet, and return whether to keep it."""
        self._steps += 1
        if key == self._mark:
            self.found, self._steps = True, 0
        elif self._steps > self._span:  # Brent's method: move the mark at doubling intervals
            self.predicted.clear()
            self.updated.clear()
            self.found, self._mark, self._steps = False, key, 0
            self._span = min(2 * self._span, _LONGEST_CYCLE)
        return self.found


class Routine(NamedTuple):
    """The last step and sensor that the engine checked, and the attributes that they came from."""

    step: LinearStep
    sensor: LinearSensor
    F: bytes
    Q: bytes | float
    H: bytes
    R: bytes | float
    cycle: Cycle
    kernel: RepeatedUpdate  # for a complete vector


def learn(kf: Any) -> None:
    """Note the step that the engine has just taken with the filter's own matrices."""
    if kf._continuous is not None or kf.project is not None:
        return
    step, sensor = kf._timeline.last.step, kf._timeline.last.sensor
    if (
        type(kf.F) is type(kf.H) is type(sensor.H) is type(sensor.R) is ndarray
        and isinstance(kf.Q, ndarray | float | int)
        and isinstance(kf.R, ndarray | float | int)
        and len(sensor.H) == kf._channels.size
    ):
        keys = (m.tobytes() if type(m) is ndarray else m for m in (kf.F, kf.Q, kf.H, kf.R))
        step, kernel = step._replace(push=None), kf._kernel(sensor, kf._channels.all_rows)
        kf._memo["routine"] = _record(Routine, (step, sensor, *keys, Cycle(), kernel))


def predict(kf: Any, u: Any) -> bool:
    """Take the same step as last time, with the input `u`."""
    try:
        step, sensor, F_key, Q_key, H_key, R_key, cycle, _ = kf._memo["routine"]
        dt, _, F, Q, _, fade, _ = step
        timeline, shown, Q_now, R_now = kf._timeline, kf.x, kf.Q, kf.R
        x, P, _, _ = timeline.last.posterior
        key = P.tobytes()
        if (
            kf.P.tobytes() != key
            or shown.tobytes() != x.tobytes()
            or kf.F.tobytes() != F_key
            or kf.H.tobytes() != H_key
            or (Q_now.tobytes() if type(Q_now) is ndarray else float(Q_now)) != Q_key
            or (R_now.tobytes() if type(R_now) is ndarray else float(R_now)) != R_key
            or kf.dt != dt
            or fading(kf) != fade
            or not (kf._continuous is kf.project is None)
        ):
            return False
    except (KeyError, AttributeError, TypeError, ValueError):  # no routine yet, or no array now
        return False

    x = F.dot(x)
    if u is not None and kf.B is not None:
        push = input_effect(kf._checked_B(kf.B), u, len(x))
        step = _record(LinearStep, (dt, None, F, Q, push, fade, None))
        x += push
    known = cycle.predicted
    if known and key in known:
        P = known[key]
    else:
        P = F.dot(P).dot(F.T)
        if fade != 1.0:
            P *= fade
        P = P + Q
        if cycle.passes(key):
            known[key] = P

    prior = _record(Belief, (x, P, None, None))
    instant = _record(Instant, (timeline.next_time(dt), step, sensor, (), prior, prior, (), False))
    if shown.ndim == 2:
        x = x[:, None]
    try:
        timeline.append(instant, dt, kf._max_delay)
        kf.x, kf.P, kf.x_prior, kf.P_prior = x.copy(), P.copy(), x.copy(), P.copy()
    except BaseException:  # Ctrl-C part of the way
        if timeline.last is instant:
            kf.__dict__.update(kf._published(instant, False))
        raise
    return True


def update(kf: Any, z: Any) -> bool:
    """Fuse the newest instant's first readings."""
    try:
        _, sensor, _, _, H_key, R_key, cycle, kernel = kf._memo["routine"]
        timeline, shown, R_now = kf._timeline, kf.x, kf.R
        time, step, _, calls, prior, _, _, _ = timeline.last
        x, P, _, _ = prior
        key: Any = P.tobytes()
        if (
            calls
            or kf.P.tobytes() != key
            or shown.tobytes() != x.tobytes()
            or kf.H.tobytes() != H_key
            or (R_now.tobytes() if type(R_now) is ndarray else float(R_now)) != R_key
            or not (kf.gate is kf.project is None and kf.inv is inv)
        ):
            return False
    except (KeyError, AttributeError, TypeError, ValueError):
        return False
    channels = kf._channels
    size = channels.size
    if (
        type(z) is ndarray
        and z.dtype is _FLOAT
        and z.shape in ((size,), (size, 1))
        and isfinite(sum((values := z.flatten()).tolist()))
    ):
        readings = _record(Readings, (channels.all_rows, values, None, None, None))
    else:
        readings = channels.parse(z)
        rows, values, below, _, _ = readings
        if not rows or below is not None:
            return False
        if len(rows) < size:
            kernel, key = kf._kernel(sensor, rows), (key, rows)

    known = cycle.updated
    if known and key in known:
        S, K, SI, P = known[key]
    else:
        S, K, SI, P = results = kernel.covariances(P)
        if cycle.found and len(known) < 2 * _LONGEST_CYCLE:
            known[key] = results
    H = kernel.H
    y = values - H.dot(x)
    shift = K.dot(y)
    x = x + shift

    correction = _record(Correction, (readings, y, S, None, K, shift, H, None, None, None, None))
    calls = (_record(Call, (readings, sensor, size, False)),)
    posterior = _record(Belief, (x, P, None, None))
    instant = _record(Instant, (time, step, sensor, calls, prior, posterior, (correction,), False))
    if len(y) < size:
        values, y, S, SI, K = padded(readings.rows, size, values, y, S, SI, K)
    else:
        values, y, S, SI, K = values.copy(), y.copy(), S.copy(), SI.copy(), K.copy()
    if shown.ndim == 2:
        x, y, values = x[:, None], y[:, None], values[:, None]
    try:
        timeline.swap(-1, (instant,))
        kf.x, kf.P, kf.x_post, kf.P_post = x.copy(), P.copy(), x.copy(), P.copy()
        kf.z, kf.y, kf.S, kf.SI, kf.K, kf._report = values, y, S, SI, K, (time, size, correction)
        renew_likelihood(kf)
    except BaseException:
        if timeline.last is instant:
            kf.__dict__.update(kf._published(instant, True), z=values, y=y, S=S, SI=SI, K=K)
            kf._report = time, size, correction
            renew_likelihood(kf)
        raise
    return True
