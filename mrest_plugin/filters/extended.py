"""The extended Kalman filter."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from ..core.checks import Array, as_array, as_count
from ..core.errors import InputError
from . import quick
from .functions import UserFunction
from .fusion import linear_update
from .linearisation import Linearisation
from .methods import overrides, settings_of
from .nonlinear import given
from .records import Belief, Call, Correction, FunctionStep, Instant, LinearStep
from .reports import Likelihood
from .snapshots import frozen, input_effect, transition

_NO_ARGS = ()


class MultirateExtendedKalmanFilter(Linearisation, Likelihood, ExtendedKalmanFilter):
    """filterpy's ``ExtendedKalmanFilter``, for readings that are partial, late or withdrawn.

    The model is::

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
    dt, t0, channels, max_delay, gate, project
        As for `MultirateKalmanFilter`.
    """

    _kind = "extended Kalman filter"
    FJacobian: Any = None
    HJacobian: Any = None
    _given_fx = False  # a subclass with its own predict_x may use the name fx for something else
    _u_given = False  # tells predict(u=0) from the 0 that predict_x gets for no input
    _takes_quick_path = True

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls._takes_quick_path = quick.is_inherited(cls, MultirateExtendedKalmanFilter)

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
        dt: float = 1.0,
        t0: float = 0.0,
        channels: Sequence[str] | None = None,
        max_delay: float | None = None,
        gate: float | Mapping[str, float] | None = None,
        project: Callable[[Array], Any] | None = None,
    ) -> None:
        super().__init__(
            as_count("dim_x", dim_x, minimum=1),
            as_count("dim_z", dim_z, minimum=1),
            as_count("dim_u", dim_u),
        )
        if FJacobian is not None and fx is None and self.fx is None:
            raise InputError("FJacobian needs the fx that it belongs to, got fx=None")
        self._set_functions(fx=fx, hx=hx, FJacobian=FJacobian, HJacobian=HJacobian)
        self._given_fx = fx is not None
        self._configure(
            dt=dt, t0=t0, channels=channels, max_delay=max_delay, gate=gate, project=project
        )

    def set_continuous(self, Qc: Any) -> None:
        """Give the process noise as a spectral density, and declare that `fx` honours its `dt`.

        A late reading is then fused at its exact time, and a step has the noise ``Qc * dt``. A
        subclass's `predict_x` finds the step's length in ``self.dt``.
        """
        if self.fx is None and not self._has_own_step():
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
        own_step = self._has_own_step()
        usual = dt is self.fx is None and not (fx_args or own_step) and self._takes_quick_path
        if not (usual and quick.predict(self, u, self.F, self.Q)):
            self._predict(self._step(u, dt, fx_args, own_step))
            if usual:
                quick.learn(self, self.F, self.Q)

    def predict_x(self, u: Any = 0, **fx_args: Any) -> None:
        """Step `x` alone. `predict` calls this if a subclass overrides it, on replay too."""
        if not self._given_fx:
            step = self._linear_step(u, self.dt, np.zeros(0))
            x = self._linearised_step(np.ravel(self.x), self.P, step, self.t)[0]
        else:
            no_input = u is None or (type(u) is int and u == 0 and not self._u_given)
            kwargs = fx_args if no_input else {**fx_args, "u": u}
            x = UserFunction("fx", self.fx, self.t, (self.dt,), kwargs).vector(self.x, self.dim_x)
        self.x = x.reshape(np.shape(self.x))

    def update(
        self,
        z: Any,
        HJacobian: Callable[..., Any] | None = None,
        Hx: Callable[..., Any] | None = None,
        R: Any = None,
        args: Any = _NO_ARGS,
        hx_args: Any = _NO_ARGS,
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
        if (
            R is t is self._awaited is None
            and args is hx_args is _NO_ARGS
            and residual is np.subtract
            and not kwargs
            and callable(HJacobian)
            and callable(Hx)
            and quick.update(self, z, HJacobian, Hx)
        ):
            return
        options = _options(HJacobian, Hx, args, hx_args)
        if kwargs or residual is not np.subtract:
            options.update(
                given(residual=None if residual is np.subtract else residual, kwargs=kwargs)
            )
        self._update(z, R, t, options)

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
        options = {**_options(HJacobian, Hx, args, hx_args), "at_origin": True}
        own_step = self._given_fx and self._has_own_step()  # filterpy's ignores predict_x
        self._predict(self._step(u, None, {}, own_step), (z, None, options))

    def _has_own_step(self) -> bool:
        return overrides(self, "predict_x", MultirateExtendedKalmanFilter)

    def _step(self, u: Any, dt: Any, fx_args: dict[str, Any], own_step: bool) -> Any:
        length = self._length(dt)
        continuous, Q = self._process_noise(length, as_host=not self._given_fx)
        if self.fx is None and not own_step:
            if fx_args:
                raise InputError(
                    f"predict got {list(fx_args)}, but the filter has no fx to take them"
                )
            return self._linear_step(u, length, Q)
        kwargs = frozen(fx_args if u is None else {**fx_args, "u": u})
        if own_step:
            fx, FJacobian = (self.fx, self.FJacobian) if self._given_fx else (None, None)
            step = FunctionStep(
                length, continuous, Q, fx, kwargs, FJacobian, None, settings_of(self)
            )
            self._memo["live"] = step
            return step
        return FunctionStep(length, continuous, Q, self.fx, kwargs, self.FJacobian)

    def _linear_step(self, u: Any, dt: float, Q: Array) -> LinearStep:
        F = self._memo.checked("F", self.F, transition, self.dim_x)
        if u is None or self.B is None:
            return LinearStep(dt, None, F, Q, None)
        B = self._memo.checked("B", self.B, as_array)
        return LinearStep(dt, None, F, Q, input_effect(B, u, self.dim_x))

    def _advance(self, belief: Any, step: Any, time: float) -> Any:
        x, F, Q = self._linearised_step(belief.x, belief.P, step, time)
        if type(step) is FunctionStep:
            self._memo["F of"] = step, F
        return Belief(x, F.dot(belief.P).dot(F.T) + Q, None, belief.x)

    def _slope(self, belief: Any, instant: Instant) -> Array:
        return self._linearised_step(belief.x, belief.P, instant.step, instant.time)[1]

    def _fuse(self, belief: Any, call: Call, time: float, layer: int) -> tuple[Any, Correction]:
        y, H, R = self._linearised_readings(belief.x, belief.P, call, time, belief.origin)
        kernel = self._memo.kernel(H.shape)
        x, P, correction = linear_update(belief.x, belief.P, call.readings, y, H, R, kernel=kernel)
        return Belief(x, P, None, belief.origin), correction

    def _published(self, instant: Instant, updated: bool) -> dict[str, Any]:
        attributes = super()._published(instant, updated)
        if "F of" in self._memo:
            step, F = self._memo.pop("F of")
            if step is instant.step and getattr(step, "fx", None) is not None:
                attributes["F"] = F
        return attributes


def _options(HJacobian: Any, Hx: Any, args: Any, hx_args: Any) -> dict[str, Any]:
    options = {} if Hx is None else {"hx": Hx}
    if HJacobian is not None:
        options["HJacobian"] = HJacobian
    for name, value in (("args", args), ("hx_args", hx_args)):
        if not isinstance(value, tuple):
            options[name] = (value,)
        elif value:
            options[name] = value
    return options
