"""The commonest calls of the linear and extended filters, without the engine's bookkeeping.

At a few states a step's time goes to Python calls, not arithmetic. The functions here do what the
engine does, to the last bit, for a linear step and for its first, punctual update, while the
sensor stays the same. For all else they return False, having changed nothing.

With constant matrices P soon settles; see `gaussian.steadied`. From then on the covariance
arithmetic is not repeated, and the history shares its results.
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
from ..core.gaussian import RepeatedUpdate, steadied
from ..core.readings import Readings
from .filterpy_internals import fading, renew_likelihood
from .records import Belief, Call, Correction, FunctionSensor, Instant, LinearSensor, LinearStep
from .reports import padded
from .snapshots import broadcast_covariance, input_effect, transition

_FLOAT = np.dtype(float)
_record: Any = tuple.__new__  # half the cost of a NamedTuple's own constructor


@dataclass(slots=True)
class Routine:
    """The last step and sensor that the engine checked, and the attributes that they came from."""

    step: LinearStep
    sensor: Any
    F: bytes
    Q: bytes | float
    H: bytes | None  # None for the extended filter
    R: bytes | float
    F_transposed: ndarray
    kernel: RepeatedUpdate  # for a complete vector
    steady: tuple[Any, Any] = (None, None)  # a prior P, and a posterior that leads back to it
    fused: tuple[Any, Any, Any] = (None, None, None)  # the last update's prior P, rows and results


def is_inherited(subclass: type, base: type) -> bool:
    """Return whether a subclass leaves the engine alone, so that these functions can stand in."""
    return all(
        getattr(subclass, name) is getattr(base, name)
        for name in dir(base)
        if name[0] == "_" != name[1] and inspect.isfunction(getattr(base, name))
    )


def learn(kf: Any, F: Any, Q: Any) -> None:
    """Note the step that the engine has just taken, with the matrices `F` and `Q`."""
    last, size = kf._timeline.last, kf._channels.size
    step, sensor = last.step, last.sensor
    linear = type(sensor) is LinearSensor
    if (
        kf._continuous is kf.project is None
        and type(F) is type(sensor.R) is ndarray
        and isinstance(Q, (ndarray, float, int))
        and isinstance(kf.R, (ndarray, float, int))
        and len(sensor.R) == size
        and (not linear or type(kf.H) is type(sensor.H) is ndarray)
    ):
        kf._memo["routine"] = Routine(
            step if step.push is None else step._replace(push=None),
            sensor,
            F.tobytes(),
            Q.tobytes() if isinstance(Q, ndarray) else Q,
            kf.H.tobytes() if linear else None,
            kf.R.tobytes() if isinstance(kf.R, ndarray) else kf.R,
            step.F.T,
            kf._memo.kernel((size, kf.dim_x)),
        )


def predict(kf: Any, u: Any, F: Any, Q: Any) -> bool:
    """Take a step as long as the last one. A scalar `Q` is read as the attribute is."""
    try:
        routine, timeline, shown, R = kf._memo["routine"], kf._timeline, kf.x, kf.R
        step, sensor, last = routine.step, routine.sensor, timeline.last
        belief, before = last.posterior, last.prior.P
        x, P, dt, fade = belief.x, belief.P, step.dt, step.fading
        F_key = F.tobytes()
        Q_key = Q.tobytes() if type(Q) is ndarray else float(Q)
        if (
            kf.P.tobytes() != P.tobytes()
            or shown.tobytes() != x.tobytes()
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

    if F_key != routine.F or Q_key != routine.Q:
        F = step.F if F_key == routine.F else transition("F", F, len(x))
        Q = step.Q if Q_key == routine.Q else broadcast_covariance("Q", Q, len(x))
        step = _record(LinearStep, (dt, None, F, Q, None, fade, None))
        kf._memo["routine"] = routine = Routine(
            step, sensor, F_key, Q_key, routine.H, routine.R, F.T, routine.kernel
        )
    F = step.F
    x = F.dot(x)
    if u is not None and kf.B is not None:
        push = input_effect(kf._memo.checked("B", kf.B, as_array), u, len(x))
        step = _record(LinearStep, (dt, None, F, step.Q, push, fade, None))
        x += push
    if P is routine.steady[1] and before is routine.steady[0]:
        P = before
    else:
        P = F.dot(P).dot(routine.F_transposed)
        if fade != 1.0:
            P *= fade
        P += step.Q
        if routine.H and (P := steadied(P, before)) is before:
            routine.steady = before, belief.P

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
        if (
            last.calls
            or kf.P.tobytes() != P.tobytes()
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
        kernel = kf._memo.kernel((len(rows), len(x)))

    if Hx is None:
        call = _record(Call, (readings, sensor, size, False))
        H, R = (sensor.H, R) if len(rows) == size else kf._rows_of(sensor, rows)
        y, fused = values - H.dot(x), routine.fused
        if P is not fused[0] or rows != fused[1]:
            routine.fused = fused = P, rows, kernel.covariances(P, H, R)
        S, K, SI, P = fused[2]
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
