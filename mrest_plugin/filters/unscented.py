"""The unscented Kalman filter. Its mathematics is in `sigma_points.py`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from filterpy.kalman import UnscentedKalmanFilter, unscented_transform

from ..core import gaussian
from ..core.checks import Array, as_array, as_count
from ..core.errors import InputError
from ..core.quick_checks import covariance
from .base import rows_of
from .engine.filterpy_internals import set_unscented_dt, unscented_dt
from .engine.methods import overrides
from .engine.records import Belief, FunctionStep
from .engine.reports import last_log_likelihood
from .nonlinear import NonlinearFilter, given
from .sigma_points import UnscentedEquations, deviations

Function = Callable[..., Any]


class MultirateUnscentedKalmanFilter(
    NonlinearFilter, UnscentedKalmanFilter, equations=UnscentedEquations
):
    """filterpy's ``UnscentedKalmanFilter``, for readings that are partial, late or withdrawn.

    The model is:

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
    t0, channels, max_delay, gate, project, valid, relative_noise
        As for `MultirateKalmanFilter`.
    """

    dt = property(unscented_dt, set_unscented_dt, doc="The length of a step.")
    log_likelihood = property(last_log_likelihood)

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
        valid: Mapping[str, Any] | None = None,
        relative_noise: float | Mapping[str, float] | None = None,
    ) -> None:
        dim_x, dim_z = as_count("dim_x", dim_x, minimum=1), as_count("dim_z", dim_z, minimum=1)
        if not hasattr(points, "sigma_points") or getattr(points, "n", dim_x) != dim_x:
            found = f"n={points.n}" if hasattr(points, "n") else repr(points)
            raise InputError(f"points must be sigma points for dim_x={dim_x}, got {found}")
        hooks = sqrt_fn, x_mean_fn, z_mean_fn, residual_x, residual_z, state_add
        self._multirate.reset()
        super().__init__(dim_x, dim_z, dt, hx, fx, points, *hooks)
        self._multirate.configure(
            t0=t0,
            channels=channels,
            max_delay=max_delay,
            gate=gate,
            project=project,
            valid=valid,
            relative_noise=relative_noise,
            vectorized=vectorized,
            fx=fx,
            hx=hx,
        )

    def predict(
        self,
        dt: float | None = None,
        UT: Function | None = None,
        fx: Function | None = None,
        **fx_args: Any,
    ) -> None:
        """Take one step, and move the clock `t` on. The arguments are filterpy's."""
        engine = self._multirate
        engine.predict(engine.equations.step(dt, UT, fx, fx_args, _has_process_sigmas(self)))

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
        self._multirate.update(
            z, R, t, (UT or hx or hx_args) and given(UT=UT, hx=hx, kwargs=hx_args)
        )

    def compute_process_sigmas(self, dt: float, fx: Function | None = None, **fx_args: Any) -> None:
        """Set `sigmas_f` to the points after a step. `predict` calls a subclass's override."""
        equations, time = self._multirate.own, self.t + (dt or 0.0)
        step = FunctionStep(dt, None, self.Q, self.fx if fx is None else fx, fx_args)
        equations.state.mark_live(fx_args, fx_args)
        self.sigmas_f = equations.propagated(
            equations.drawn(np.ravel(self.x), self.P, time), step, time
        )

    def batch_filter(
        self, zs: Any, Rs: Any = None, dts: Any = None, UT: Any = None, saver: Any = None
    ) -> tuple[Array, Array]:
        """Predict and update for each of `zs`, as in filterpy. Any of them may be partial."""
        zs, Rs, dts = rows_of(zs), rows_of(Rs), rows_of(dts)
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
        xs, Ps, dts = as_array("Xs", Xs), as_array("Ps", Ps), rows_of(dts)
        for name, values in (("Ps", Ps), ("Qs", Qs)):
            if values is not None and len(values) != len(xs):
                raise InputError(f"{name} must have the length {len(xs)} of Xs, got {len(values)}")
        equations, gains, t = self._multirate.own, np.zeros(Ps.shape), self.t
        for k in range(len(xs) - 2, -1, -1):
            dt = dts[k] if np.ndim(dts) else dts
            step = equations.step(dt, UT, None, {}, _has_process_sigmas(self))
            equations.state.is_first_run(step)  # it is no step of the filter's own
            if Qs is not None:
                step = step._replace(Q=covariance("Qs", Qs[k + 1], self.dim_x))
            prior, cross = equations.predicted_with_cross(Belief(xs[k], Ps[k]), step, t)
            shift = deviations("residual_x", self.residual_x, xs[k + 1][None], prior.x, t)[0]
            change, Ps[k] = gaussian.smooth_step(Ps[k], cross, prior.P, shift, Ps[k + 1])
            xs[k], gains[k] = xs[k] + change, gaussian.gain(cross, prior.P)
        return xs, Ps, gains


def _has_process_sigmas(kf: Any) -> bool:
    return overrides(kf, "compute_process_sigmas", MultirateUnscentedKalmanFilter)
