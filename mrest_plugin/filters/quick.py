"""The commonest calls of the linear and extended filters, without the engine's bookkeeping.

At a few states a step's time goes to Python calls, not arithmetic. The functions here do what the
engine does, to the last bit, for a linear step with unchanged matrices and for its first, punctual
update. For all else they return False, having changed nothing.

With constant matrices P soon repeats itself exactly, alone or in a short cycle. From then on the
covariance arithmetic is looked up, and the history shares its results.
"""

from __future__ import annotations

import inspect
from dataclasses import dataclass
from math import isfinite
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.linalg import inv

from ..core.checks import as_array
from ..core.errors import InputError
from ..core.gaussian import RepeatedUpdate
from ..core.readings import Readings
from .filterpy_internals import fading, renew_likelihood
from .records import Belief, Call, Correction, FunctionSensor, Instant, LinearSensor, LinearStep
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


@dataclass(slots=True)
class Routine:
    """The last step and sensor that the engine checked, and the attributes that they came from."""

    step: LinearStep
    sensor: Any
    F: bytes
    Q: bytes | float
    H: bytes | None  # None for the extended filter
    R: bytes | float
    cycle: Cycle
    F_transposed: ndarray
    kernel: RepeatedUpdate  # for a complete vector


def is_inherited(subclass: type, base: type) -> bool:
    """Return whether a subclass leaves the engine alone, so that these functions can stand in."""
    return all(
        getattr(subclass, name) is getattr(base, name)
        for name in dir(base)
        if name[0] == "_" != name[1] and inspect.isfunction(getattr(base, name))
    )


def learn(kf: Any) -> None:
    """Note the step that the engine has just taken with the filter's own matrices."""
    last, size = kf._timeline.last, kf._channels.size
    step, sensor = last.step, last.sensor
    linear = type(sensor) is LinearSensor
    if (
        kf._continuous is kf.project is None
        and type(kf.F) is type(sensor.R) is ndarray
        and isinstance(kf.Q, (ndarray, float, int))
        and isinstance(kf.R, (ndarray, float, int))
        and len(sensor.R) == size
        and (not linear or type(kf.H) is type(sensor.H) is ndarray)
    ):
        kf._memo["routine"] = Routine(
            step if step.push is None else step._replace(push=None),
            sensor,
            kf.F.tobytes(),
            kf.Q.tobytes() if isinstance(kf.Q, ndarray) else kf.Q,
            kf.H.tobytes() if linear else None,
            kf.R.tobytes() if isinstance(kf.R, ndarray) else kf.R,
            Cycle(),
            step.F.T,
            kf._memo.kernel((size, kf.dim_x)),
        )


def predict(kf: Any, u: Any) -> bool:
    """Take the same step as last time, with the input `u`."""
    try:
        routine, timeline, shown, Q, R = kf._memo["routine"], kf._timeline, kf.x, kf.Q, kf.R
        step, sensor, belief = routine.step, routine.sensor, timeline.last.posterior
        x, P, dt, fade = belief.x, belief.P, step.dt, step.fading
        key = P.tobytes()
        if (
            kf.P.tobytes() != key
            or shown.tobytes() != x.tobytes()
            or kf.F.tobytes() != routine.F
            or (Q.tobytes() if type(Q) is ndarray else float(Q)) != routine.Q
            or (R.tobytes() if type(R) is ndarray else float(R)) != routine.R
            or kf.dt != dt
            or not (kf._continuous is kf.project is None)
            or (
                (kf.H.tobytes() != routine.H or fading(kf) != fade)
                if routine.H
                else (kf.hx is not sensor.hx or kf.HJacobian is not sensor.HJacobian)
            )
        ):
            return False
    except (KeyError, AttributeError, TypeError, ValueError):  # no routine yet, or no array now
        return False

    F, cycle = step.F, routine.cycle
    x = F.dot(x)
    if u is not None and kf.B is not None:
        push = input_effect(kf._memo.checked("B", kf.B, as_array), u, len(x))
        step = _record(LinearStep, (dt, None, F, step.Q, push, fade, None))
        x += push
    known = cycle.predicted
    if known and key in known:
        P = known[key]
    else:
        P = F.dot(P).dot(routine.F_transposed)
        if fade != 1.0:
            P *= fade
        P += step.Q
        if cycle.passes(key):
            known[key] = P

    prior = _record(Belief, (x, P, None, None))
    instant = _record(Instant, (timeline.next_time(dt), step, sensor, (), prior, prior, (), False))
    if shown.ndim == 2:
        x = x[:, None]
    try:
        timeline.append(instant, dt, kf._max_delay)
        kf.__dict__["x"], kf.P, kf.x_prior, kf.P_prior = x.copy(), P.copy(), x.copy(), P.copy()
    except BaseException:  # Ctrl-C part of the way
        if timeline.last is instant:
            kf.__dict__.update(kf._published(instant, False))
        raise
    return True


def update(kf: Any, z: Any, HJacobian: Any = None, Hx: Any = None) -> bool:
    """Fuse the newest instant's first readings. The extended filter brings both functions."""
    try:
        routine, timeline, shown, R = kf._memo["routine"], kf._timeline, kf.x, kf.R
        last, sensor = timeline.last, routine.sensor
        prior = last.prior
        x, P = prior.x, prior.P
        key: Any = P.tobytes()
        if (
            last.calls
            or kf.P.tobytes() != key
            or shown.tobytes() != x.tobytes()
            or (R.tobytes() if type(R) is ndarray else float(R)) != routine.R
            or not (kf.gate is kf.project is None)
            or (
                (kf.H.tobytes() != routine.H or kf.inv is not inv)
                if routine.H
                else (kf.hx is not sensor.hx or kf.HJacobian is not sensor.HJacobian)
            )
        ):
            return False
    except (KeyError, AttributeError, TypeError, ValueError):
        return False
    channels, time, R, kernel = kf._channels, last.time, sensor.R, routine.kernel
    rows, size = channels.all_rows, channels.size
    if (
        type(z) is ndarray
        and z.dtype is _FLOAT
        and z.shape in channels.shapes
        and isfinite(sum((values := z.flatten()).tolist()))
    ):
        readings = _record(Readings, (rows, values, None, None, None))
    else:
        try:
            readings = channels.parse(z)
        except InputError:  # the engine knows whether it is another sensor's
            return False
        rows, values = readings.rows, readings.values
        if not rows or readings.below is not None:
            return False
        kernel, key = kf._memo.kernel((len(rows), len(x))), (key, rows)

    if Hx is None:
        call = _record(Call, (readings, sensor, size, False))
        H, R = (sensor.H, R) if len(rows) == size else kf._rows_of(sensor, rows)
        y, cycle = values - H.dot(x), routine.cycle
        known = cycle.updated
        if known and key in known:
            S, K, SI, P = known[key]
        else:
            S, K, SI, P = results = kernel.covariances(P, H, R)
            if cycle.found and len(known) < 2 * _LONGEST_CYCLE:
                known[key] = results
    else:
        own = _record(FunctionSensor, (Hx, R, {}, HJacobian, (), (), None, None, False))
        call = _record(Call, (readings, own, size, True))
        y, H, R = kf._linearised_readings(x, P, call, time)
        S, K, SI, P = kernel.covariances(P, H, R)
    shift = K.dot(y)
    x = x + shift

    made = _record(Correction, (readings, y, S, None, K, shift, H, None, None, None, None))
    posterior = _record(Belief, (x, P, None, None))
    instant = _record(Instant, (time, last.step, sensor, (call,), prior, posterior, (made,), False))
    if len(rows) < size:
        values, y, S, SI, K = padded(rows, size, values, y, S, SI, K)
    else:
        values, y, S, SI, K = values.copy(), y.copy(), S.copy(), SI.copy(), K.copy()
    if shown.ndim == 2:
        x, y, values = x[:, None], y[:, None], values[:, None]
    try:
        timeline.swap(-1, (instant,))
        kf.__dict__["x"], kf.P, kf.x_post, kf.P_post = x.copy(), P.copy(), x.copy(), P.copy()
        kf.z, kf.y, kf.S, kf.SI, kf.K, kf._report = values, y, S, SI, K, (time, size, made)
        renew_likelihood(kf)
    except BaseException:
        if timeline.last is instant:
            kf.__dict__.update(kf._published(instant, True), z=values, y=y, S=S, SI=SI, K=K)
            kf._report = time, size, made
            renew_likelihood(kf)
        raise
    return True
