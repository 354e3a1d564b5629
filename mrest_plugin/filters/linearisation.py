"""Steps and readings as values and Jacobians, from whichever functions the user has given."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.checks import Array
from .functions import UserFunction, numerical_jacobian
from .methods import left_by, run_method
from .nonlinear import NonlinearFilter
from .records import Call, LinearStep
from .snapshots import frozen


class Linearisation(NonlinearFilter):
    """A part of `MultirateExtendedKalmanFilter`."""

    predict_x: Callable[..., None]

    def _shaped(self, x: Array) -> Array:
        """Return a flat vector in the layout of the user's `x`."""
        return x[:, None] if self.x.ndim == 2 else x

    def _linearised_step(
        self, x: Array, P: Array, step: Any, time: float
    ) -> tuple[Array, Array, Array]:
        """Return the next state from `x`, the Jacobian there, and the step's noise covariance."""
        if isinstance(step, LinearStep):
            x = step.F.dot(x)
            return x if step.push is None else x + step.push, step.F, step.Q
        if step.attributes is None:
            return *self._linearised_fx(x, P, step, time), step.Q
        size, kwargs = self.dim_x, frozen(step.kwargs)
        start = {"x": self._shaped(x), "P": P, "dt": step.dt, "_t0": time - step.dt}
        start["_u_given"] = "u" in kwargs
        if step.continuous is not None:
            start["Q"] = step.Q
        live = self._memo.pop("live", None) is step
        u = kwargs.pop("u", 0)
        after, written = run_method(
            self, step.attributes, start, lambda: self.predict_x(u, **kwargs), live
        )
        self._keep_written(step, written)
        x_next = left_by("predict_x", after, "x", (size,), time)
        if step.fx is None:
            F = left_by("predict_x", after, "F", (size, size), time)
        else:
            F = self._linearised_fx(x, P, step, time)[1]
        if step.continuous is not None or np.ndim(after["Q"]) < 2:
            return x_next, F, step.Q
        return x_next, F, left_by("predict_x", after, "Q", (size, size), time)

    def _linearised_fx(self, x: Array, P: Array, step: Any, time: float) -> tuple[Array, Array]:
        size, arguments = self.dim_x, (time, (step.dt,), step.kwargs)
        fx = UserFunction("fx", step.fx, *arguments)
        if step.FJacobian is None and self._is_modelled(step.fx):
            x_next, F = UserFunction("fx", self._model.linearise_step, *arguments)(x)
            jacobian = UserFunction("the Jacobian of fx", None, time)
            return fx.checked(x_next, (size,)), jacobian.checked(F, (size, size))
        x_next = fx.vector(self._shaped(x), size)
        if step.FJacobian is None:
            return x_next, numerical_jacobian(
                lambda v: fx.vector(self._shaped(v), size), x, P, x_next
            )
        jacobian = UserFunction("FJacobian", step.FJacobian, *arguments)
        return x_next, jacobian.checked(jacobian(self._shaped(x)), (size, size))

    def _linearised_readings(
        self, x: Array, P: Array, call: Call, time: float, origin: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """Return the residual, the Jacobian and the noise covariance of one layer, at `x`."""
        readings, sensor, size = call.readings, call.sensor, call.size
        rows, shape = readings.rows, (size, self.dim_x)
        hx = UserFunction("hx", sensor.hx, time, sensor.hx_args, sensor.kwargs, rows)
        at = origin if sensor.at_origin and origin is not None else x
        if sensor.HJacobian is not None:
            jacobian = UserFunction(
                "HJacobian", sensor.HJacobian, time, sensor.args, sensor.kwargs, rows
            )
            H = jacobian.checked(jacobian(self._shaped(at)), shape, axis=0)
            predicted = hx.checked(hx(self._shaped(x)), (size,))
        elif self._is_modelled(sensor.hx):
            predicted, H = UserFunction(
                "hx", self._model.linearise_output, time, (), sensor.kwargs
            )(x)
            predicted = hx.checked(predicted, (size,))
            H = UserFunction("the Jacobian of hx", None, time, rows=rows).checked(H, shape, axis=0)
        else:
            predicted = hx.vector(self._shaped(x), size)
            H = numerical_jacobian(lambda v: hx.vector(self._shaped(v), size), x, P, predicted)
        if sensor.residual is None:
            y = readings.values - (predicted.take(rows) if len(rows) < size else predicted)
        else:
            z = predicted.copy()
            z.put(rows, readings.values)
            residual = UserFunction(
                "residual", sensor.residual, time, (self._shaped(predicted),), rows=rows
            )
            y = residual.vector(self._shaped(z), size).take(rows)
        return y, H.take(rows, 0) if len(rows) < size else H, readings.noise(sensor.R)
