"""The unscented Kalman filter."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter, unscented_transform

from ..core import gaussian
from ..core.checks import Array, as_array, as_count
from ..core.errors import InputError
from ..core.quick_checks import covariance
from .filterpy_internals import set_unscented_dt, unscented_dimensions, unscented_dt
from .functions import UserFunction, check_function
from .fusion import weigh, widened
from .methods import left_by, overrides, run_method, settings_of
from .nonlinear import NonlinearFilter, given
from .records import Belief, Call, Correction, FunctionStep, Instant
from .reports import Likelihood
from .sigma_points import deviations, mean_of, sigma_points
from .snapshots import frozen

Function = Callable[..., Any]


class MultirateUnscentedKalmanFilter(NonlinearFilter, Likelihood, UnscentedKalmanFilter):
    """filterpy's ``UnscentedKalmanFilter``, for readings that are partial, late or withdrawn.

    The model is::

        x[k] = fx(x[k-1], dt) + w,    w ~ N(0, Q)
        z[k] = hx(x[k]) + v,          v ~ N(0, R)

    Sigma points are drawn afresh for every update, so updates may follow each other, or come before
    the first predict. `P` may be singular.

    Parameters
    ----------
    dim_x, dim_z, dt, hx, fx, points, x_mean_fn, z_mean_fn, residual_x, residual_z, state_add
        As in filterpy. The functions of `z` get complete vectors, whichever channels were sampled.
    sqrt_fn : callable, optional
        Returns U with ``U.T @ U = P``. It is used unless `points` has its own ``sqrt_method``.
    vectorized : bool
        Call `fx` and `hx` once, with a row for each sigma point, and expect a row back for each.
    t0, channels, max_delay, gate, project
        As for `MultirateKalmanFilter`.
    """

    _kind = "unscented Kalman filter"

    def __init__(
        self,
        dim_x: int,
        dim_z: int,
        dt: float,
        hx: Function,
        fx: Function,
        points: Any,
        sqrt_fn: Function | None = None,
        x_mean_fn: Function | None = None,
        z_mean_fn: Function | None = None,
        residual_x: Function | None = None,
        residual_z: Function | None = None,
        state_add: Function | None = None,
        *,
        vectorized: bool = False,
        t0: float = 0.0,
        channels: Sequence[str] | None = None,
        max_delay: float | None = None,
        gate: float | Mapping[str, float] | None = None,
        project: Callable[[Array], Any] | None = None,
    ) -> None:
        dim_x, dim_z = as_count("dim_x", dim_x, minimum=1), as_count("dim_z", dim_z, minimum=1)
        if not hasattr(points, "sigma_points") or getattr(points, "n", dim_x) != dim_x:
            found = f"n={points.n}" if hasattr(points, "n") else repr(points)
            raise InputError(f"points must be sigma points for dim_x={dim_x}, got {found}")
        hooks = sqrt_fn, x_mean_fn, z_mean_fn, residual_x, residual_z, state_add
        super().__init__(dim_x, dim_z, dt, hx, fx, points, *hooks)
        self._set_functions(fx=fx, hx=hx)
        self.vectorized = vectorized
        self._configure(t0=t0, channels=channels, max_delay=max_delay, gate=gate, project=project)

    def _configure(self, **options: Any) -> None:
        self.dim_x, self.dim_z = unscented_dimensions(self)
        super()._configure(**options)

    @property
    def dt(self) -> float:
        """The length of a step."""
        return unscented_dt(self)

    @dt.setter
    def dt(self, value: float) -> None:
        set_unscented_dt(self, value)

    @classmethod
    def _model_arguments(cls, dim_x: int) -> dict[str, Any]:
        # No covariance weight is negative, and an integrator's error is not magnified.
        return {"dim_x": dim_x, "points": MerweScaledSigmaPoints(dim_x, 1.0, 2.0, 0.0)}

    def predict(
        self,
        dt: float | None = None,
        UT: Function | None = None,
        fx: Function | None = None,
        **fx_args: Any,
    ) -> None:
        """Take one step, and move the clock `t` on. The arguments are filterpy's."""
        step = self._step(dt, UT, fx, fx_args)
        if step.attributes is not None:
            self._memo["live"] = step
        self._predict(step)

    def update(
        self,
        z: Any,
        R: Any = None,
        UT: Function | None = None,
        hx: Function | None = None,
        *,
        t: float | None = None,
        **hx_args: Any,
    ) -> None:
        """Fuse readings. Afterwards `x` and `P` belong to the present, whatever `t` is.

        Parameters
        ----------
        z, R, t
            As for `MultirateKalmanFilter.update`.
        UT, hx, **hx_args : optional
            As in filterpy, except that no argument of `hx` can be called `t`.
        """
        UT = None if UT is unscented_transform else UT
        self._update(z, R, t, (UT or hx or hx_args) and given(UT=UT, hx=hx, kwargs=hx_args))

    def compute_process_sigmas(self, dt: float, fx: Function | None = None, **fx_args: Any) -> None:
        """Set `sigmas_f` to the points after a step. `predict` calls a subclass's override."""
        step = FunctionStep(dt, None, self.Q, self.fx if fx is None else fx, fx_args)
        self.sigmas_f = self._moved_points(Belief(np.ravel(self.x), self.P), step, self.t + dt)

    def batch_filter(
        self, zs: Any, Rs: Any = None, dts: Any = None, UT: Any = None, saver: Any = None
    ) -> tuple[Array, Array]:
        """Predict and update for each of `zs`, as in filterpy. Any of them may be partial."""
        count = len(zs)
        means, covariances = np.zeros((count, self.dim_x)), np.zeros((count, *[self.dim_x] * 2))
        for k in range(count):
            self.predict(dt=None if dts is None else dts[k], UT=UT)
            self.update(zs[k], None if Rs is None else Rs[k], UT=UT)
            means[k], covariances[k] = self.x.ravel(), self.P
            if saver is not None:
                saver.save()
        return means.reshape(count, *np.shape(self.x)), covariances

    def rts_smoother(
        self, Xs: Any, Ps: Any, Qs: Any = None, dts: Any = None, UT: Any = None
    ) -> tuple[Array, Array, Array]:
        """Smooth the output of `batch_filter`, as in filterpy, but do use `Qs`.

        The step from k to k + 1 has the length ``dts[k]`` and, as in filterpy's linear smoother,
        the noise ``Qs[k + 1]``. `smooth` needs no arguments, and knows those that `fx` had.
        """
        xs, Ps = as_array("Xs", Xs), as_array("Ps", Ps)
        for name, values in (("Ps", Ps), ("Qs", Qs)):
            if values is not None and len(values) != len(xs):
                raise InputError(f"{name} must have the length {len(xs)} of Xs, got {len(values)}")
        gains, t = np.zeros(Ps.shape), self.t
        for k in range(len(xs) - 2, -1, -1):
            step = self._step(dts[k] if np.ndim(dts) else dts, UT, None, {})
            if Qs is not None:
                step = step._replace(Q=covariance("Qs", Qs[k + 1], self.dim_x))
            prior, cross = self._predicted_with_cross(Belief(xs[k], Ps[k]), step, t)
            shift = deviations("residual_x", self.residual_x, xs[k + 1][None], prior.x, t)[0]
            change, Ps[k] = gaussian.smooth_step(Ps[k], cross, prior.P, shift, Ps[k + 1])
            xs[k], gains[k] = xs[k] + change, gaussian.gain(cross, prior.P)
        return xs, Ps, gains

    def _step(self, dt: Any, UT: Any, fx: Any, fx_args: dict[str, Any]) -> FunctionStep:
        if fx is not None or UT is not None:
            check_function("fx", fx)
            check_function("UT", UT)
            self._offer(fx, UT)
        if (fx := self.fx if fx is None else fx) is None:
            raise InputError("predict needs fx, or else a filter that was given one; got neither")
        length = self._length(dt)
        continuous, Q = self._process_noise(length, as_host=self._model is None)
        own = overrides(self, "compute_process_sigmas", MultirateUnscentedKalmanFilter)
        settings = settings_of(self) if own else None
        UT = None if UT is unscented_transform else UT
        return FunctionStep(
            length, continuous, Q, fx, frozen(fx_args) if fx_args else {}, None, UT, settings
        )

    def _points(self, belief: Any, time: float) -> Array:
        known = self._memo.get("points")  # predict draws them to show them, and update needs them
        if known is None or known[0] is not belief:
            points = sigma_points(self.points_fn, belief.x, belief.P, self.msqrt, time)
            self._memo["points"] = known = belief, points
        return known[1]

    def _moved_points(self, belief: Any, step: FunctionStep, time: float) -> Array:
        if step.attributes is None:
            return self._propagated(self._points(belief, time), step, time)
        after, written = run_method(
            self,
            step.attributes,
            {"x": belief.x, "P": belief.P, "_t0": time - step.dt},
            lambda: self.compute_process_sigmas(step.dt, step.fx, **frozen(step.kwargs)),
            self._memo.pop("live", None) is step,
        )
        self._keep_written(step, written)
        return left_by(
            "compute_process_sigmas", after, "sigmas_f", (len(self.Wm), self.dim_x), time
        )

    def _moments(
        self, points: Array, noise: Array, UT: Any, of: str, time: float
    ) -> tuple[Array, Array, Array]:
        """Return the mean, the covariance and the deviations of points in the space `of` x or z."""
        mean_fn, residual = (
            (self.x_mean, self.residual_x) if of == "x" else (self.z_mean, self.residual_z)
        )
        if UT is None:
            mean = mean_of(f"{of}_mean_fn", mean_fn, points, self.Wm, time)
            spread = deviations(f"residual_{of}", residual, points, mean, time)
            return mean, self._weighted(spread, spread) + noise, spread
        transform = UserFunction("UT", UT, time, (self.Wm, self.Wc, noise, mean_fn, residual))
        mean, P = transform(points)
        mean = transform.checked(mean, points.shape[1:])
        spread = deviations(f"residual_{of}", residual, points, mean, time)
        return mean, transform.checked(P, noise.shape), spread

    def _weighted(self, a: Array, b: Array) -> Array:
        """Return the cross-covariance of two sets of deviations."""
        return (a.T * self.Wc).dot(b)

    def _advance(self, belief: Any, step: Any, time: float) -> Any:
        x, P, _ = self._moments(self._moved_points(belief, step, time), step.Q, step.UT, "x", time)
        return Belief(x, P)

    def _predicted_with_cross(self, belief: Any, step: Any, time: float) -> tuple[Belief, Array]:
        before = deviations(
            "residual_x", self.residual_x, self._points(belief, time), belief.x, time
        )
        moved = self._moved_points(belief, step, time)
        x, P, after = self._moments(moved, step.Q, step.UT, "x", time)
        return Belief(x, P), self._weighted(before, after)

    def _slope(self, belief: Any, instant: Instant) -> Array:
        cross = self._predicted_with_cross(belief, instant.step, instant.time)[1]
        return gaussian.solve(belief.P, cross).T

    def _fuse(self, belief: Any, call: Call, time: float, layer: int) -> tuple[Any, Correction]:
        readings, sensor, size, _ = call
        points = self._points(belief, time)
        measured = self._measured(points, call, time)
        R = noise = readings.noise(sensor.R)
        partial, rows = len(R) < size, list(readings.rows)
        if partial:
            noise = np.zeros((size, size))
            noise[np.ix_(rows, rows)] = R
        predicted, S, dz = self._moments(measured, noise, sensor.UT, "z", time)
        dx = deviations("residual_x", self.residual_x, points, belief.x, time)
        if overrides(self, "cross_variance", UnscentedKalmanFilter):
            own = UserFunction(
                "cross_variance", self.cross_variance, time, (predicted, points, measured)
            )
            cross = own.checked(own(belief.x), (self.dim_x, size))
        else:
            cross = self._weighted(dx, dz)
        z = readings.values
        if partial:
            z = predicted.copy()
            z[rows] = readings.values
        if self.residual_z is np.subtract:
            y = z - predicted
        else:
            y = deviations("residual_z", self.residual_z, z[None], predicted, time)[0]
        if partial:
            y, S, cross, dz = y[rows], S[np.ix_(rows, rows)], cross[:, rows], dz[:, rows]

        correction = weigh(readings, y, S, cross, None, self.inv)
        K = correction.K
        P = belief.P - K.dot(cross.T)
        if _cancelled(P, belief.P):
            # The subtraction has cancelled. Joseph's form, written for points, is a sum of squares.
            rest = dx - dz.dot(K.T)
            P = self._weighted(rest, rest) + K.dot(widened(R, correction)).dot(K.T)
        self._memo["measured"] = time, measured
        x = self._moved(belief.x, correction.shift, time)
        return Belief(x, P), correction

    def _moved(self, x: Array, change: Array, time: float) -> Array:
        if self.state_add is np.add:
            return x + change
        return UserFunction("state_add", self.state_add, time, (change,)).vector(x, len(x))

    def _published(self, instant: Instant, updated: bool) -> dict[str, Any]:
        attributes = super()._published(instant, updated)
        if not updated:
            attributes["sigmas_f"] = self._points(instant.prior, instant.time).copy()
        elif "measured" in self._memo:
            time, measured = self._memo.pop("measured")
            if time == instant.time:
                attributes["sigmas_h"] = measured
        return attributes

    def _configuration(self) -> dict[str, Any]:
        return {**super()._configuration(), "points' Wm": self.Wm, "points' Wc": self.Wc}


def _cancelled(P: Array, before: Array) -> bool:
    for new, old in zip(P.diagonal().tolist(), before.diagonal().tolist(), strict=True):
        if new < 1e-6 * old:
            return True
    return False
