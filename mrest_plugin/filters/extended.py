"""The extended Kalman filter."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from ..core.checks import Array, as_count
from ..core.errors import InputError
from .base import USUAL_DT
from .engine.equations import Equations
from .engine.functions import UserFunction, numerical_jacobian
from .engine.fusion import RepeatedUpdates, linear_update
from .engine.methods import run_method, settings_of, step_length
from .engine.records import (
    Call,
    Correction,
    FunctionStep,
    Instant,
    LinearStep,
    new_belief,
    new_linear_step,
)
from .engine.reports import last_log_likelihood
from .engine.snapshots import Checked, CheckedPair, any_array, input_effect, transition
from .engine.state import FilterState, Nested
from .nonlinear import FunctionEquations, NonlinearFilter, given


class ExtendedEquations(FunctionEquations):
    """The Kalman filter on a model that is linearised at the latest estimate:

    advance    F = dfx/dx at x    x = fx(x, dt)    P = F P F' + Q
    fuse       H = dhx/dx at x    y = z - hx(x)    and then as the linear filter
    """

    kind = "extended Kalman filter"
    takes_long_states = True
    built = (*FunctionEquations.built, "given_fx")

    def __init__(self, state: FilterState) -> None:
        super().__init__(state)
        self.given_fx = False  # a subclass with its own predict_x may mean something else by `fx`
        self._F, self._B = Checked("F", transition), Checked("B", any_array)
        self._usual_step = CheckedPair(lambda F, Q, sizes: self.linear_step(None, sizes[1]))
        self._repeated = RepeatedUpdates()
        self._settings: dict[str, Any] = {}
        self._jacobian: tuple[Any, Any] = None, None  # the last step by fx, and its F

    def configure(self, **options: Any) -> None:
        super().configure(**options)
        self.given_fx |= options.get("fx") is not None

    def advance(self, belief: Any, step: Any, time: float, earlier: Array | None = None) -> Any:
        x, F, P, Q = self.linearised_step(belief.x, belief.P, step, time)
        P = F.dot(P).dot(F.T)
        P += Q
        return new_belief(x, P, None, belief.x)

    def fuse(self, belief: Any, call: Call, time: float, layer: int) -> tuple[Any, Correction]:
        x, P, origin = belief.x, belief.P, belief.origin
        y, H, R = self.linearised_readings(x, P, call, time, origin)
        P, correction = linear_update(P, call.readings, y, H, R, np.linalg.inv, self._repeated)
        return new_belief(x + correction.shift, P, None, origin), correction

    def slope(self, belief: Any, instant: Instant) -> Array:
        return self.linearised_step(belief.x, belief.P, instant.step, instant.time)[1]

    def linearised_step(
        self, x: Array, P: Array, step: Any, time: float
    ) -> tuple[Array, Array, Array, Array]:
        """Return the next state from `x`, the Jacobian there, and the P and Q that go with it."""
        if type(step) is LinearStep:
            x = step.F.dot(x)
            return x if step.push is None else x + step.push, step.F, P, step.Q
        if step.attributes is None:
            return *self._linearised_fx(x, P, step, time), P, step.Q
        return self._linearised_predict_x(x, P, step, time)

    def _linearised_fx(self, x: Array, P: Array, step: Any, time: float) -> tuple[Array, Array]:
        size, shaped = len(x), self.shaped
        arguments = time, (step.dt,), self.state.arguments(step.kwargs)
        fx = UserFunction("fx", step.fx, *arguments)
        if step.FJacobian is not None:
            jacobian = UserFunction("FJacobian", step.FJacobian, *arguments)
            x_next = fx.vector(shaped(x), size)
            F = jacobian.checked(jacobian(shaped(x)), (size, size))
        elif self.is_modelled(step.fx):
            x_next, F = UserFunction("fx", self.model.linearise_step, *arguments)(x)
            x_next = fx.checked(x_next, (size,))
            F = UserFunction("the Jacobian of fx", None, time).checked(F, (size, size))
        else:
            x_next = fx.vector(shaped(x), size)
            F = numerical_jacobian(lambda v: fx.vector(shaped(v), size), x, P, x_next)
        self._jacobian = step, F
        return x_next, F

    def _linearised_predict_x(
        self, x: Array, P: Array, step: Any, time: float
    ) -> tuple[Array, Array, Array, Array]:
        """Run a subclass's `predict_x`. filterpy then uses the F, P and Q that it leaves."""
        kf, state, size = self.kf, self.state, len(x)
        start = {"x": self.shaped(x), "P": P, **step_length(kf, step.attributes, step.dt)}
        if step.continuous is not None:
            start["Q"] = step.Q
        kwargs = dict(state.arguments(step.kwargs))
        nested = Nested(time - step.dt, has_input="u" in kwargs)
        u, live = kwargs.pop("u", 0), state.is_first_run(step)
        after = run_method(
            state, lambda: kf.predict_x(u, **kwargs), step.attributes, start, nested, live
        )
        x_next, Q = after.left("predict_x", "x", (size,), time), step.Q
        if step.fx is None:
            F = after.left("predict_x", "F", (size, size), time)
        else:
            F = self._linearised_fx(x, P, step, time)[1]
        if "Q" in after.written:
            Q = self.read_Q("Q", after.attributes["Q"], size)
        if "P" in after.changed:
            P = after.left("predict_x", "P", (size, size), time)
        return x_next, F, P, Q

    def linearised_readings(
        self, x: Array, P: Array, call: Call, time: float, origin: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """Return the residual, the Jacobian and the noise covariance of one layer, at `x`."""
        readings, sensor, size = call.readings, call.sensor, call.size
        rows, shape, arguments = readings.rows, (size, len(x)), self.state.arguments
        kwargs, hx_args = sensor.kwargs, sensor.hx_args
        kwargs, point = kwargs and arguments(kwargs), self.shaped(x)
        hx = UserFunction("hx", sensor.hx, time, hx_args and arguments(hx_args), kwargs, rows)
        if sensor.HJacobian is not None:
            args = sensor.args and arguments(sensor.args)
            jacobian = UserFunction("HJacobian", sensor.HJacobian, time, args, kwargs, rows)
            at = self.shaped(origin) if sensor.at_origin and origin is not None else point
            H = jacobian.checked(jacobian(at), shape, 0)
            predicted = hx.checked(hx(point), (size,))
        elif self.is_modelled(sensor.hx):
            predicted, H = UserFunction("hx", self.model.linearise_output, time, (), kwargs)(x)
            predicted = hx.checked(predicted, (size,))
            H = UserFunction("the Jacobian of hx", None, time, rows=rows).checked(H, shape, 0)
        else:
            predicted = hx.vector(point, size)
            H = numerical_jacobian(lambda v: hx.vector(self.shaped(v), size), x, P, predicted)
        if sensor.residual is None:
            y = readings.values - (predicted.take(rows) if len(rows) < size else predicted)
        else:
            z = predicted.copy()
            z.put(rows, readings.values)
            subtracted = (self.shaped(predicted),)
            residual = UserFunction("residual", sensor.residual, time, subtracted, rows=rows)
            y = residual.vector(self.shaped(z), size).take(rows)
        return y, H.take(rows, 0) if len(rows) < size else H, readings.noise(sensor.R)

    # Between attributes and records.

    def step(self, u: Any, dt: Any, fx_args: dict[str, Any], by_predict_x: bool) -> Any:
        kf, state = self.kf, self.state
        length = state.length(dt)
        if kf.fx is None and not by_predict_x:
            if fx_args:
                raise InputError(
                    f"predict got {list(fx_args)}, but the filter has no fx to take them"
                )
            if u is state.continuous is None:
                return self._usual_step.of(kf.F, kf.Q, (kf.dim_x, length))
            return self.linear_step(u, length)
        continuous, Q = self.process_noise(length)
        kwargs = self.step_arguments(fx_args if u is None else {**fx_args, "u": u})
        if not by_predict_x:
            return FunctionStep(length, continuous, Q, kf.fx, kwargs, kf.FJacobian)
        fx, FJacobian = (kf.fx, kf.FJacobian) if self.given_fx else (None, None)
        self._settings = settings = settings_of(kf, self._settings)
        step = FunctionStep(length, continuous, Q, fx, kwargs, FJacobian, attributes=settings)
        return state.mark_live(step)

    def linear_step(self, u: Any, dt: float, Q: Array | None = None) -> LinearStep:
        kf, Q = self.kf, self.process_noise(dt)[1] if Q is None else Q
        push = None if u is None or kf.B is None else input_effect(self._B.of(kf.B), u, kf.dim_x)
        return new_linear_step(dt, None, self._F.of(kf.F, kf.dim_x), Q, push)

    def broadcasts_Q(self) -> bool:
        return not self.given_fx

    def shown(self, instant: Instant, updated: bool) -> dict[str, Any]:
        attributes = Equations.shown(self, instant, updated)
        if not updated and self._jacobian[0] is instant.step is not None:
            attributes["F"] = self._jacobian[1].copy()
        return attributes


class MultirateExtendedKalmanFilter(
    NonlinearFilter, ExtendedKalmanFilter, equations=ExtendedEquations
):
    """filterpy's ``ExtendedKalmanFilter``, for readings that are partial, late or withdrawn.

    The model is:

        x[k] = fx(x[k-1], dt) + w,    w ~ N(0, Q)
        z[k] = hx(x[k]) + v,          v ~ N(0, R)

    Without `fx` the step is filterpy's: ``F x + B u``, or a subclass's `predict_x`. After a late
    reading every step and update since is linearised again, about the corrected estimates.

    Parameters
    ----------
    dim_x, dim_z, dim_u : int
        As in filterpy.
    fx : callable, optional
        ``fx(x, dt, **args)`` returns the next state. The `args` are those given to `predict`.
    hx : callable, optional
        ``hx(x)`` returns all channels. With it, `update` needs no functions.
    FJacobian, HJacobian : callable, optional
        Their Jacobians, with the same arguments. One that is missing is taken numerically.
    dt, t0, channels, max_delay, gate, project, valid, relative_noise
        As for `MultirateKalmanFilter`.
    """

    FJacobian: Any = None
    HJacobian: Any = None
    log_likelihood = property(last_log_likelihood)

    def __init__(
        self,
        dim_x: int,
        dim_z: int,
        dim_u: int = 0,
        *,
        fx: Callable[..., Any] | None = None,
        hx: Callable[..., Any] | None = None,
        FJacobian: Callable[..., Any] | None = None,
        HJacobian: Callable[..., Any] | None = None,
        dt: float = USUAL_DT,
        t0: float = 0.0,
        channels: Sequence[str] | None = None,
        max_delay: float | None = None,
        gate: float | Mapping[str, float] | None = None,
        project: Callable[[Array], Any] | None = None,
        valid: Mapping[str, Any] | None = None,
        relative_noise: float | Mapping[str, float] | None = None,
    ) -> None:
        engine = self._multirate
        engine.reset()
        super().__init__(
            as_count("dim_x", dim_x, minimum=1),
            as_count("dim_z", dim_z, minimum=1),
            as_count("dim_u", dim_u),
        )
        if FJacobian is not None and fx is None and self.fx is None:
            raise InputError("FJacobian needs the fx that it belongs to, got fx=None")
        engine.configure(
            dt=None if dt is USUAL_DT else dt,
            t0=t0,
            channels=channels,
            max_delay=max_delay,
            gate=gate,
            project=project,
            valid=valid,
            relative_noise=relative_noise,
            fx=fx,
            hx=hx,
            FJacobian=FJacobian,
            HJacobian=HJacobian,
        )

    def set_continuous(self, Qc: Any) -> None:
        """Give the process noise as a spectral density, and declare that `fx` honours its `dt`.

        A late reading is then fused at its exact time, and a step has the noise ``Qc * dt``. A
        subclass's `predict_x` finds the step's length in ``self.dt``.
        """
        if self.fx is None and not (_has_predict_x(self) or self._multirate.equations.own_predict):
            raise InputError("set_continuous needs an fx or a predict_x that honours dt, got none")
        super().set_continuous(Qc)

    def predict(self, u: Any = None, *, dt: float | None = None, **fx_args: Any) -> None:
        """Take one step, and move the clock `t` on.

        Parameters
        ----------
        u : optional
            The input. `fx` gets it as the keyword `u`, and only if it is given.
        dt : float, optional
            The step's length. By default the filter's.
        **fx_args
            Further keywords for `fx` and `FJacobian`.
        """
        engine = self._multirate
        engine.predict(engine.equations.step(u, dt, fx_args, _has_predict_x(self)))

    def predict_x(self, u: Any = 0, **fx_args: Any) -> None:
        """Step `x` alone. `predict` calls this if a subclass overrides it, on replay too."""
        equations, nested = self._multirate.own, self._multirate.state.nested
        if equations.given_fx:
            no_input = u is None or (
                type(u) is int and u == 0 and not (nested and nested.has_input)
            )
            kwargs = fx_args if no_input else {**fx_args, "u": u}
            x = UserFunction("fx", self.fx, self.t, (self.dt,), kwargs).vector(self.x, self.dim_x)
        else:
            step = equations.linear_step(u, self.dt, np.zeros(0))
            x = equations.linearised_step(np.ravel(self.x), self.P, step, self.t)[0]
        self.x = x.reshape(np.shape(self.x))

    def update(
        self,
        z: Any,
        HJacobian: Callable[..., Any] | None = None,
        Hx: Callable[..., Any] | None = None,
        R: Any = None,
        args: Any = (),
        hx_args: Any = (),
        residual: Callable[..., Any] = np.subtract,
        *,
        t: float | None = None,
        **kwargs: Any,
    ) -> None:
        """Fuse readings. Afterwards `x` and `P` belong to the present, whatever `t` is.

        Parameters
        ----------
        z, R, t
            As for `MultirateKalmanFilter.update`.
        HJacobian, Hx : callable, optional
            As in filterpy. By default the filter's own.
        args, hx_args, residual : optional
            As in filterpy. `residual` gets complete vectors, with the prediction in the place of a
            channel that was not sampled.
        **kwargs
            Keywords for both functions, such as a do-mpc model's `u`.
        """
        options = _options(HJacobian, Hx, args, hx_args)
        if kwargs or residual is not np.subtract:
            options |= given(residual=None if residual is np.subtract else residual, kwargs=kwargs)
        self._multirate.update(z, R, t, options)

    def predict_update(
        self,
        z: Any,
        HJacobian: Callable[..., Any] | None = None,
        Hx: Callable[..., Any] | None = None,
        args: Any = (),
        hx_args: Any = (),
        u: Any = None,
    ) -> None:
        """Predict and update in one call. As in filterpy, `HJacobian` gets the state before it."""
        engine = self._multirate
        options = {**_options(HJacobian, Hx, args, hx_args), "at_origin": True}
        by_predict_x = engine.own.given_fx and _has_predict_x(self)  # filterpy's ignores predict_x
        engine.predict(engine.equations.step(u, None, {}, by_predict_x), (z, None, options))


def _has_predict_x(kf: Any) -> bool:
    return getattr(kf.predict_x, "__func__", None) is not MultirateExtendedKalmanFilter.predict_x


def _options(HJacobian: Any, Hx: Any, args: Any, hx_args: Any) -> dict[str, Any]:
    """Return the fields of the sensor that a call gives. A lone argument needs no tuple."""
    options = {} if Hx is None else {"hx": Hx}
    if HJacobian is not None:
        options["HJacobian"] = HJacobian
    if not isinstance(args, tuple) or args:
        options["args"] = args if isinstance(args, tuple) else (args,)
    if not isinstance(hx_args, tuple) or hx_args:
        options["hx_args"] = hx_args if isinstance(hx_args, tuple) else (hx_args,)
    return options
