"""The mathematics of the unscented filter, for all points at once where no hook prevents it."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from filterpy.kalman import (
    JulierSigmaPoints,
    MerweScaledSigmaPoints,
    UnscentedKalmanFilter,
    unscented_transform,
)
from scipy.linalg import cholesky

from ..core import gaussian, lapack
from ..core.checks import Array, as_matrix
from ..core.errors import InputError, ModelError
from ..core.gaussian import square_root
from .engine.functions import UserFunction, check_function
from .engine.fusion import weigh, widened
from .engine.methods import overrides, run_method, settings_of
from .engine.records import Belief, Call, Correction, FunctionStep, Instant
from .engine.state import FilterState, Nested
from .nonlinear import FunctionEquations


class UnscentedEquations(FunctionEquations):
    """Moments are taken over sigma points X, drawn afresh from x and P, with weights Wm and Wc::

        advance    X = fx(X, dt)    x = mean(X)           P = cov(X) + Q
        fuse       Z = hx(X)        y = z - mean(Z)       S = cov(Z) + R
                   C = cov(X, Z)    K = C inv(S)          x = x + K y        P = P - K C'

    Points that the user wrote to `sigmas_f` are a belief's `members`, and serve its update.
    """

    kind = "unscented Kalman filter"
    takes_long_states = True

    def __init__(self, state: FilterState) -> None:
        super().__init__(state)
        self._settings: dict[str, Any] = {}
        # The latest of each: predict draws points to show them, and update needs them again.
        self._points: tuple[Any, Any] = None, None
        self._measured: tuple[Any, Any] = None, None

    def advance(self, belief: Any, step: Any, time: float, earlier: Array | None = None) -> Any:
        return self._advanced(belief, step, time)[0]

    def _advanced(self, belief: Any, step: Any, time: float) -> tuple[Belief, Array]:
        """Return the prediction, and the moved points' deviations from it."""
        if step.attributes is None:
            points, Q = self.propagated(self.drawn(belief.x, belief.P, time), step, time), step.Q
        else:
            points, Q = self._process_sigmas(belief, step, time)
        x, P, dx = self._moments(points, Q, step.UT, "x", time)
        self._check_spread("the predicted P", P, x, dx, time)
        return Belief(x, P), dx

    def fuse(self, belief: Any, call: Call, time: float, layer: int) -> tuple[Any, Correction]:
        kf, (readings, sensor, size, _) = self.kf, call
        points = self.points(belief, time)
        measured = self.measured(points, call, time)
        # The user's hooks take complete vectors, so channels are left out only afterwards.
        R = noise = readings.noise(sensor.R)
        partial, rows = len(R) < size, list(readings.rows)
        if partial:
            noise = np.zeros((size, size))
            noise[np.ix_(rows, rows)] = R
        predicted, S, dz = self._moments(measured, noise, sensor.UT, "z", time)
        dx = deviations("residual_x", kf.residual_x, points, belief.x, time)
        if overrides(kf, "cross_variance", UnscentedKalmanFilter):
            arguments = predicted.copy(), points.copy(), measured.copy()
            theirs = UserFunction("cross_variance", kf.cross_variance, time, arguments)
            cross = theirs.checked(theirs(belief.x), (len(belief.x), size))
        else:
            cross = self._weighted(dx, dz)
        z = readings.values
        if partial:
            z = predicted.copy()
            z[rows] = readings.values
        if kf.residual_z is np.subtract:
            y = z - predicted
        else:
            y = deviations("residual_z", kf.residual_z, z[None], predicted, time)[0]
        if partial:
            y, S, cross, dz = y[rows], S[np.ix_(rows, rows)], cross[:, rows], dz[:, rows]
        if readings.share is not None:
            fixed, R = R, readings.with_relative_noise(R, predicted[rows])
            S = S + (R - fixed)
        self._check_spread("S", S, readings.values, dz, time)

        correction = weigh(readings, y, S, cross, None, kf.inv)
        K = correction.K
        # K S is C only if `inv` is a true inverse, and a user's may be an approximation.
        KS = cross if kf.inv is np.linalg.inv else K.dot(widened(S, correction))
        P = belief.P - K.dot(KS.T)
        if gaussian.has_cancelled(P, belief.P, 1e-6) and belief.members is None:
            # Joseph's form, written for points, is a sum of squares.
            rest = dx - dz.dot(K.T)
            P = self._weighted(rest, rest) + K.dot(widened(R, correction)).dot(K.T)
        self._check_spread("the updated P", P, belief.x, dx, time)
        self._measured = time, measured
        return Belief(self.moved(belief.x, correction.shift, time), P), correction

    def slope(self, belief: Any, instant: Instant) -> Array:
        cross = self.predicted_with_cross(belief, instant.step, instant.time)[1]
        return gaussian.solve(belief.P, cross).T

    def predicted_with_cross(self, belief: Any, step: Any, time: float) -> tuple[Belief, Array]:
        """Return the prediction, and the belief's cross-covariance with it."""
        points = self.drawn(belief.x, belief.P, time)
        before = deviations("residual_x", self.kf.residual_x, points, belief.x, time)
        prior, after = self._advanced(belief, step, time)
        return prior, self._weighted(before, after)

    def moved(self, x: Array, change: Array, time: float) -> Array:
        if self.kf.state_add is np.add:
            return x + change
        return UserFunction("state_add", self.kf.state_add, time, (change.copy(),)).vector(
            x, len(x)
        )

    def drawn(self, x: Array, P: Array, time: float) -> Array:
        return sigma_points(self.kf.points_fn, x, P, self.kf.msqrt, time)

    def points(self, belief: Any, time: float) -> Array:
        """Return the points for a belief's update."""
        if belief.members is not None:
            return belief.members
        if self._points[0] is not belief:
            self._points = belief, self.drawn(belief.x, belief.P, time)
        return self._points[1]

    def _moments(
        self, points: Array, noise: Array, UT: Any, of: str, time: float
    ) -> tuple[Array, Array, Array]:
        """Return the mean, the covariance and the deviations of points in the space `of` x or z."""
        kf = self.kf
        mean_fn, residual = (kf.x_mean, kf.residual_x) if of == "x" else (kf.z_mean, kf.residual_z)
        if UT is None:
            mean = mean_of(f"{of}_mean_fn", mean_fn, points, kf.Wm, time)
            spread = deviations(f"residual_{of}", residual, points, mean, time)
            return mean, self._weighted(spread, spread) + noise, spread
        transform = UserFunction("UT", UT, time, (kf.Wm, kf.Wc, noise.copy(), mean_fn, residual))
        mean, P = transform(points)
        mean = transform.checked(mean, points.shape[1:])
        spread = deviations(f"residual_{of}", residual, points, mean, time)
        return mean, transform.checked(P, noise.shape), spread

    def _weighted(self, a: Array, b: Array) -> Array:
        """Return the cross-covariance of two sets of deviations."""
        return (a.T * self.kf.Wc).dot(b)

    def _check_spread(self, name: str, P: Array, mean: Array, spread: Array, time: float) -> None:
        """Refuse a covariance that a negative weight has made indefinite, beyond rounding."""
        if not lapack.factor(P)[1]:
            return
        summed = np.abs(self.kf.Wc).dot(spread**2) + np.abs(P.diagonal()) + (1e-6 * mean) ** 2
        scale = np.sqrt(np.where(summed > 0, summed, 1.0))
        if np.linalg.eigvalsh(P / scale / scale[:, None])[0] < -1e-9:
            raise ModelError(
                f"{name} at t={time:.12g} is not positive semidefinite: it has the eigenvalue "
                f"{np.linalg.eigvalsh(P)[0]:g}. The usual cause is a negative weight, and the "
                f"least of the sigma points' Wc is {np.min(self.kf.Wc):g}"
            )

    def _process_sigmas(self, belief: Any, step: Any, time: float) -> tuple[Array, Array]:
        """Run a subclass's `compute_process_sigmas`. Return the points and the Q that it leaves."""
        kf, state, size = self.kf, self.state, len(belief.x)
        (dt,), kwargs = step.fx_dt or (step.dt,), state.arguments(step.kwargs)
        after = run_method(
            state,
            lambda: kf.compute_process_sigmas(dt, step.fx, **kwargs),
            step.attributes,
            {"x": belief.x, "P": belief.P},
            Nested(time - step.dt),
            state.is_first_run(step),
        )
        points = after.left("compute_process_sigmas", "sigmas_f", (len(kf.Wm), size), time)
        if "Q" in after.written and step.continuous is None:
            return points, self.read_Q("Q", after.attributes["Q"], size)
        return points, step.Q

    # Between attributes and records.

    @staticmethod
    def model_arguments(dim_x: int) -> dict[str, Any]:
        # No covariance weight is negative, and an integrator's error is not magnified.
        return {"dim_x": dim_x, "points": MerweScaledSigmaPoints(dim_x, 1.0, 2.0, 0.0)}

    def step(self, dt: Any, UT: Any, fx: Any, fx_args: Any, by_method: bool) -> FunctionStep:
        if fx is not None or UT is not None:
            check_function("fx", fx)
            check_function("UT", UT)
            self.state.offer((fx, UT))
        if (fx := self.kf.fx if fx is None else fx) is None:
            raise InputError("predict needs fx, or else a filter that was given one; got neither")
        step = self.function_step(dt, fx, fx_args)
        if UT is not None and UT is not unscented_transform:
            step = step._replace(UT=UT)
        if not by_method:
            return step
        self._settings = settings_of(self.kf, self._settings)
        return self.state.mark_live(step._replace(attributes=self._settings))

    def broadcasts_Q(self) -> bool:
        return self.kf.model_functions is None

    def first_belief(self, x: Array, P: Array, time: float) -> Any:
        return Belief(x, P, self.members_left(x, P, time))

    def written(self, belief: Any, updating: bool) -> str | None:
        name = super().written(belief, updating)
        # A step draws its own points, so only an update heeds those in `sigmas_f`.
        if name is None and updating:
            return (
                None if self.members_left(belief.x, belief.P, self.state.t) is None else "sigmas_f"
            )
        return name

    def members_left(self, x: Array, P: Array, time: float) -> Array | None:
        """Return `sigmas_f`, unless it is as it was shown, or what would be drawn anyway."""
        timeline, nested, points = self.state.timeline, self.state.nested, self.kf.sigmas_f
        if timeline is not None:
            shown = self.points(timeline.last.prior, time)
        elif nested is not None and nested.belief is not None:
            shown = self.drawn(nested.belief.x, nested.belief.P, time)
        else:
            shown = np.zeros(0)
        if type(points) is np.ndarray and points.tobytes() == shown.tobytes():
            return None
        points = as_matrix("sigmas_f", points, len(self.kf.Wm), len(x))
        if (
            not points.any()
            or _are_close(points, shown)
            or _are_close(points, self.drawn(x, P, time))
        ):
            return None
        return points

    def shown(self, instant: Instant, updated: bool) -> dict[str, Any]:
        attributes = super().shown(instant, updated)
        attributes["sigmas_f"] = self.points(instant.prior, instant.time).copy()
        if updated and self._measured[0] == instant.time:
            attributes["sigmas_h"], self._measured = self._measured[1], (None, None)
        return attributes

    def configuration(self) -> dict[str, Any]:
        return {**super().configuration(), "points' Wm": self.kf.Wm, "points' Wc": self.kf.Wc}


def sigma_points(scheme: Any, x: Array, P: Array, sqrt_fn: Any, time: float) -> Array:
    """Return the scheme's points, a row each.

    The square root is the scheme's own if the user chose one, else `sqrt_fn` if there is one,
    else Cholesky's in a form that takes a singular P.
    """
    root = getattr(scheme, "sqrt", None)
    kind = type(scheme)
    if (
        kind in (MerweScaledSigmaPoints, JulierSigmaPoints)
        and root is cholesky
        and sqrt_fn is cholesky
        and scheme.subtract is np.subtract
    ):
        n = len(x)
        scale = n + scheme.kappa
        if kind is MerweScaledSigmaPoints:
            scale = (scheme.alpha**2 * scale - n) + n  # rounded as it is in the weights
        return _signs(n).dot(square_root(scale * P).T) + x
    if root is cholesky:
        scheme = copy.copy(scheme)
        scheme.sqrt = _upper_root if sqrt_fn is cholesky else sqrt_fn
    function = UserFunction("points", scheme.sigma_points, time, (P.copy(),))
    return function.checked(function(x), (scheme.num_sigmas(), len(x)))


def mean_of(role: str, function: Any, points: Array, weights: Array, time: float) -> Array:
    """Return the weighted mean, by the user's `function` if there is one."""
    if function is None:
        return weights.dot(points)
    return UserFunction(role, function, time, (weights,)).vector(points, points.shape[1])


def deviations(
    role: str, residual: Callable[..., Any], points: Array, mean: Array, time: float
) -> Array:
    """Return each point minus the mean, by the user's `residual`."""
    if residual is np.subtract:
        return points - mean
    function = UserFunction(role, residual, time)
    return function.stacked([residual(point, mean.copy()) for point in points.copy()], len(mean))


@lru_cache(maxsize=16)
def _signs(n: int) -> Array:
    return np.concatenate((np.zeros((1, n)), np.eye(n), -np.eye(n)))


def _upper_root(P: Array) -> Array:
    return square_root(P).T


def _are_close(points: Array, others: Array) -> bool:
    rounding = 1e-12 * np.abs(points).max(axis=0)
    return points.shape == others.shape and bool((np.abs(points - others) <= rounding).all())
