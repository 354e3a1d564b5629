"""Shapes read from the model's derivatives at the measured states of a window."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import casadi
import numpy as np

from ...core.checks import Array, as_array
from ...core.errors import InputError, ModelError
from ..evaluation import PointFunction, compile_function, symbols_for
from ..symbolic import as_expression
from .shapes import Constraint, one_each

Derivatives = Callable[[Array, Mapping[str, Any]], Array]
"""From states, one a row, and a step's arguments to the rows (dx/dt, d2x/dt2)."""

Trend = tuple[int, int, float, float]
"""Over one step: the sign of the slope and that of the curvature, each 0 if it is within its
tolerance or changes, and then the slope at the step's start and at its end."""


@dataclass(frozen=True, eq=False, repr=False)
class InferredShapes(Constraint):
    """Give each quantity, window by window, the shape that the measurements and the model imply.

    The model's first and second time derivatives are evaluated at the states that the readings of
    each instant give on their own. A quantity whose second derivative stays above `curvature`
    throughout the window is convex there, and one that stays below ``-curvature`` is concave.
    Failing that, `slope` decides in the same way whether it is nondecreasing or nonincreasing.

    Parameters
    ----------
    of : int, str, dict or array_like, optional
        The quantities, as for `Bounds`. By default every state.
    slope, curvature : float or array_like
        The tolerances, per time and per time squared: one for all quantities, or one each.
    rhs : callable, optional
        ``rhs(x, **args)`` returns dx/dt for CasADi symbols, where `args` are those of `predict`.
        A filter made by `from_model` does not need it.
    name : str, optional
        Stands for the arguments in reports and errors.
    """

    of: Any = None
    _: KW_ONLY
    slope: Any = 0.0
    curvature: Any = 0.0
    rhs: Callable[..., Any] | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        for name in ("slope", "curvature"):
            if (as_array(name, getattr(self, name)) < 0).any():
                raise InputError(f"{name} must be at least 0, got {getattr(self, name)!r}")
        if self.rhs is not None and not callable(self.rhs):
            raise InputError(f"rhs must be a function, got {self.rhs!r}")

    def limits(self, count: int) -> tuple[Array, Array]:
        """Return the tolerances of the slope and of the curvature."""
        return (
            one_each("slope", as_array("slope", self.slope).ravel(), count),
            one_each("curvature", as_array("curvature", self.curvature).ravel(), count),
        )

    def derivatives(self, size: int, model: Any) -> Derivatives:
        """Return the derivatives of `rhs`, or else of the filter's `ModelFunctions`."""
        if self.rhs is not None:
            return _OfFunction(self.rhs, size)
        if model is None:
            raise InputError(
                "InferredShapes needs rhs, or else a filter made by from_model; got neither"
            )
        return _OfContinuousModel(model) if model.continuous else _OfDiscreteModel(model)


def trend_of(values: Sequence[float], slope: float, curvature: float) -> Trend:
    """Judge the slope and curvature at a step's start, then those at its end, by the tolerances."""

    def sign(start: float, end: float, tolerance: float) -> int:
        if start > tolerance and end > tolerance:
            return 1
        return -1 if start < -tolerance and end < -tolerance else 0

    start, start_bend, end, end_bend = values
    return sign(start, end, slope), sign(start_bend, end_bend, curvature), start, end


def shape_of(trends: Sequence[Trend]) -> tuple[int, int] | None:
    """Return the order and the sign of the shape that a quantity has over all these steps."""
    slopes, curvatures, starts, ends = zip(*trends, strict=True)
    sign = curvatures[0]
    # Where an input changes, the slope jumps, and may do so against the curvature.
    if sign and curvatures.count(sign) == len(trends) > 1:
        jumps = map(operator.sub, starts[1:], ends)
        if (min(jumps) >= 0) if sign > 0 else (max(jumps) <= 0):
            return 2, sign
    return (1, slopes[0]) if slopes[0] and slopes.count(slopes[0]) == len(trends) else None


def _two_derivatives(point: Any, known: Any, rate: Any, motion: Any) -> PointFunction:
    """`rate` is dx/dt, and `motion` the rate of all of `point`, which may hold more than x."""
    both = casadi.vertcat(rate, casadi.jtimes(rate, point, motion))
    return PointFunction(compile_function("derivatives", [point, known], [both]))


class _OfFunction:
    def __init__(self, rhs: Callable[..., Any], size: int) -> None:
        self._rhs, self._size = rhs, size
        self._traced: dict[tuple[tuple[str, int], ...], PointFunction] = {}

    def __call__(self, points: Array, arguments: Mapping[str, Any]) -> Array:
        values = {name: as_array(name, value).ravel() for name, value in arguments.items()}
        layout = tuple((name, value.size) for name, value in values.items())
        if layout not in self._traced:
            x = casadi.SX.sym("x", self._size)
            symbols = {name: casadi.SX.sym(name, size) for name, size in layout}
            rate = as_expression("rhs", self._rhs(x, **symbols), self._size)
            known = casadi.vertcat(casadi.SX(0, 1), *symbols.values())
            self._traced[layout] = _two_derivatives(x, known, rate, rate)
        return self._traced[layout](points, np.concatenate([np.zeros(0), *values.values()]))


class _OfContinuousModel:
    def __init__(self, model: Any) -> None:
        self._model = model
        kind = (
            casadi.SX if {symbols_for(model.rhs), symbols_for(model.alg)} == {casadi.SX} else None
        )
        x, z, known = ((kind or casadi.MX).sym("s", model.rhs.nnz_in(i)) for i in range(3))
        constant = casadi.DM(model.dim_x - model.rhs.nnz_out(0), 1)  # the estimated parameters
        motion = rate = casadi.vertcat(model.rhs(x, z, known), constant)
        if z.numel():
            residual = model.alg(x, z, known)
            drift = casadi.jtimes(residual, x, rate)
            motion = casadi.vertcat(rate, -casadi.solve(casadi.jacobian(residual, z), drift))
        self._function = _two_derivatives(casadi.vertcat(x, z), known, rate, motion)

    def __call__(self, points: Array, arguments: Mapping[str, Any]) -> Array:
        try:
            return self._function(*self._model.rhs_arguments(points, **arguments))
        except ModelError:  # noise has put a measured state outside the model's domain
            return np.full((len(points), 2 * points.shape[1]), np.nan)


class _OfDiscreteModel:
    """Differences over the next two steps take the place of derivatives."""

    def __init__(self, model: Any) -> None:
        self._model = model

    def __call__(self, points: Array, arguments: Mapping[str, Any]) -> Array:
        dt = self._model.t_step
        try:
            second = self._model.step(points, **arguments)
            third = self._model.step(second, **arguments)
        except ModelError:
            return np.full((len(points), 2 * points.shape[1]), np.nan)
        return np.hstack([(second - points) / dt, (third - 2 * second + points) / dt**2])
