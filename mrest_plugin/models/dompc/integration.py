"""The flow of a continuous model over one step, and its Jacobian.

A filter restarts the integration at every step and for every sigma point. A multistep code such
as CVODES spends most of such a short run climbing from order one, so each point first gets a
budget of Dormand-Prince 8(5,3) steps, evaluated with their step control inside CasADi. A point
that exhausts the budget is stiff and goes to CVODES. A model with algebraic states goes to IDAS.

Nothing is remembered between calls and every point has its own step sizes, so a result depends
on its own arguments only. The Jacobian solves the variational equation under error control: at a
steady state the state alone would allow a step far too long for it.
"""

from __future__ import annotations

from contextlib import redirect_stderr
from functools import cached_property
from io import StringIO
from typing import Any

import casadi as ca
import numpy as np
from scipy.integrate import DOP853

from ...core.checks import Array
from ...core.errors import ModelError
from ..evaluation import PointFunction, compile_function, symbols_for
from .algebraic import AlgebraicSolver

_TOLERANCE = 1e-9
_JACOBIAN_TOLERANCE = 1e-8
# Errors are relative to each state's own size, down to this share of min(1, largest state).
_SMALLEST_SCALE = 1e-6
# A state that dies away is followed down to this share of the largest size that it has had.
_SHARE_OF_PEAK = 1e-3
_EXPLICIT_BUDGET = 200
# Beyond this many equations a graph of vector operations is faster to build and to run.
_LARGEST_SCALAR_GRAPH = 15
_SUNDIALS_OPTIONS = {
    "reltol": 1e-10,
    "abstol": 1e-10,
    "max_num_steps": 100_000,
    "disable_internal_warnings": True,
    "show_eval_warnings": False,
    "ad_weight": 0,
}


class Flow:
    """Integrates x' = rate(x, z, known). Entries of x beyond the rate's length are constant."""

    def __init__(self, rate: ca.Function, algebraic: AlgebraicSolver) -> None:
        self._rate = rate
        self._algebraic = algebraic
        self._moving = rate.nnz_out(0)

    @cached_property
    def _explicit(self) -> PointFunction:
        return _explicit_attempt(self._rate, jacobian=False)

    @cached_property
    def _explicit_with_jacobian(self) -> PointFunction:
        return _explicit_attempt(self._rate, jacobian=True)

    @cached_property
    def _implicit(self) -> ca.Function:
        return _sundials(self._rate, self._algebraic.residual, jacobian=False)

    @cached_property
    def _implicit_linearised(self) -> ca.Function:
        return _sundials(self._rate, self._algebraic.residual, jacobian=True)

    def __call__(self, points: Array, known: Array, dt: float) -> Array:
        """Return the moving entries of each row of `points` after the time `dt`."""
        if self._algebraic.size:
            ends, unfinished = np.empty((len(points), self._moving)), np.arange(len(points))
        else:
            ends, unfinished = self._run(self._explicit, points, known, dt)
        if len(unfinished):
            starts = self._algebraic.solve(points[unfinished], known)
            for i, start in zip(unfinished, starts, strict=True):
                ends[i] = _call_sundials(self._implicit, start, known, dt)[:, 0]
        return ends[:, : self._moving]

    def linearise(self, x: Array, known: Array, dt: float) -> tuple[Array, Array]:
        """Return the moving entries of `x` after the time `dt`, and their Jacobian."""
        n = self._moving
        if not self._algebraic.size:
            start = np.concatenate([x[:n], np.eye(n, x.size).ravel(), x[n:]])
            ends, unfinished = self._run(self._explicit_with_jacobian, start[None], known, dt)
            if not len(unfinished):
                return ends[0, :n], ends[0, n : n + n * x.size].reshape(n, x.size)
        start = self._algebraic.solve(x[None], known)[0]
        result = _call_sundials(self._implicit_linearised, start, known, dt)
        return result[:, 0], result[:, 1:]

    def _run(
        self, attempt: PointFunction, starts: Array, known: Array, dt: float
    ) -> tuple[Array, Array]:
        """Take explicit steps. Return where each row got to, and the rows that did not finish."""
        binding = attempt.bind(len(starts))
        points, results = binding.points, binding.results
        binding.shared[:] = known
        first = 2 + self._moving
        points[:, :2], points[:, 2:first], points[:, first:] = dt, 0.0, starts
        time_left = results[:, 0]
        for _ in range(_EXPLICIT_BUDGET):
            binding.run()
            if binding.failed():
                time_left[:] = dt
                break
            if not np.count_nonzero(time_left):
                break
            points[:] = results
        return results[:, first:].copy(), time_left.nonzero()[0]


def _scale(size: Any) -> Any:
    return size + _SMALLEST_SCALE * ca.fmin(1, ca.mmax(size)) + 1e-100


def _derivative(rate: ca.Function, kind: Any, *, jacobian: bool) -> ca.Function:
    """Return (y, constants, known) -> y', where y is the states and then any Jacobian, by rows."""
    n, columns = rate.nnz_out(0), rate.nnz_in(0)
    own = symbols_for(rate)
    x, constants, known = (own.sym("s", length) for length in (n, columns - n, rate.nnz_in(2)))
    state = ca.vertcat(x, constants)
    value = rate(state, ca.DM(0, 1), known)
    if not jacobian:
        return compile_function("derivative", [x, constants, known], [value])
    slopes = ca.jacobian(value, state).T
    results = [ca.densify(value), slopes[:n, :], slopes[n:, :]]
    linearised = ca.Function("linearised", [x, constants, known], results)

    y = kind.sym("y", n + n * columns)
    constants, known = kind.sym("constants", columns - n), kind.sym("known", rate.nnz_in(2))
    x, entries = ca.vertsplit(y, [0, n, y.numel()])
    value, by_states, by_constants = linearised(x, constants, known)
    # J' = f_x J + [0, f_constants]. Transposed, the sparse product runs down whole columns of J.
    direct = ca.densify(ca.vertcat(ca.DM(n, n), by_constants))
    change = ca.mac(ca.reshape(entries, columns, n), by_states, direct)
    return ca.Function("derivative", [y, constants, known], [ca.vertcat(value, ca.vec(change))])


def _explicit_attempt(rate: ca.Function, *, jacobian: bool) -> PointFunction:
    """One trial step on the row (time left, step size, peaks, states, any Jacobian, constants)."""
    n, columns = rate.nnz_out(0), rate.nnz_in(0)
    size = n + n * columns * jacobian
    kind = symbols_for(rate) if size <= _LARGEST_SCALAR_GRAPH else ca.MX
    derivative = _derivative(rate, kind, jacobian=jacobian)
    y, constants, known = (kind.sym("s", derivative.nnz_in(i)) for i in range(3))
    time_left, proposal, peaks = kind.sym("time_left"), kind.sym("proposal"), kind.sym("peaks", n)
    h = ca.fmin(proposal, time_left)
    stages: list[Any] = []

    def combine(weights: Array) -> Any:
        return sum(float(w) * stage for w, stage in zip(weights, stages, strict=False) if w)

    for weights in DOP853.A:
        stages.append(derivative(y + h * combine(weights), constants, known))
    new = y + h * combine(DOP853.B)

    magnitude = ca.fmax(ca.fabs(y), ca.fabs(new))
    allowed = _TOLERANCE * _scale(ca.fmax(magnitude[:n], _SHARE_OF_PEAK * peaks))
    if jacobian:
        allowed = ca.vertcat(allowed, _JACOBIAN_TOLERANCE * (1 + magnitude[n:]))
    fifth, third = (ca.sumsqr(h * combine(weights) / allowed) for weights in (DOP853.E5, DOP853.E3))
    error = fifth / ca.sqrt(fifth + 0.01 * third + 1e-300)
    accepted = error <= 1  # false for NaN, which then shrinks the step like any large error
    growth = ca.if_else(error < 1e6, ca.fmin(0.8 * (error + 1e-30) ** -0.125, 6), 0.14)
    after = ca.vertcat(
        ca.if_else(accepted, time_left - h, time_left),
        h * growth,
        ca.fmax(peaks, ca.fabs(y[:n])),
        ca.if_else(accepted, new, y),
        constants,
    )
    before = ca.vertcat(time_left, proposal, peaks, y, constants)
    return PointFunction(ca.Function("attempt", [before, known], [ca.densify(after)]))


def _sundials(rate: ca.Function, residual: ca.Function, *, jacobian: bool) -> ca.Function:
    """Return ((x, z), known, dt) -> the end state, with its Jacobian beside it if wanted."""
    n, columns, n_z = rate.nnz_out(0), rate.nnz_in(0), rate.nnz_in(1)
    kind = ca.SX if symbols_for(rate) is symbols_for(residual) is ca.SX else ca.MX
    # Time runs from 0 to 1 and each variable is in units of its size, so one tolerance fits all.
    x, x_unit, z, z_unit, g_unit, constants, known, dt = (
        kind.sym("s", length) for length in (n, n, n_z, n_z, n_z, columns - n, rate.nnz_in(2), 1)
    )
    arguments = ca.vertcat(x * x_unit, constants), z * z_unit, known
    problem = {
        "x": x,
        "z": z,
        "p": ca.vertcat(x_unit, z_unit, g_unit, constants, known, dt),
        "ode": dt * rate(*arguments) / x_unit,
        "alg": residual(*arguments) / g_unit,
    }
    options = _SUNDIALS_OPTIONS
    if n_z:
        # IDAS's own search for a consistent start fails at tight tolerances. With time as the
        # square of its clock, all rates start at zero, which is what it assumes without a search.
        problem["t"] = kind.sym("clock")
        problem["ode"] *= 2 * problem["t"]
        options = options | {"calc_ic": False, "suppress_algebraic": True}
    integrator = ca.integrator("flow", "idas" if n_z else "cvodes", problem, 0, 1, options)

    state, z, known, dt = (ca.MX.sym("s", size) for size in (columns, n_z, rate.nnz_in(2), 1))
    units = ca.MX.sym("units", n + 2 * n_z)
    x_unit, z_unit, g_unit = ca.vertsplit(units, [0, n, n + n_z, n + 2 * n_z])
    moving, constants = ca.vertsplit(state, [0, n, columns])
    parameters = ca.vertcat(units, constants, known, dt)
    g = residual(state, z, known)
    g_z = ca.jacobian(g, z)
    # This Newton step leaves z as it is, but starts its sensitivities consistently.
    z_start = z - ca.solve(ca.diag(1 / g_unit) @ g_z, g / g_unit, "qr") if n_z else z
    end = x_unit * integrator(x0=moving / x_unit, z0=z_start / z_unit, p=parameters)["xf"]
    if jacobian:
        end = ca.horzcat(end, ca.jtimes(end, state, ca.DM.eye(columns)))
    in_units = ca.Function("in_units", [state, z, known, dt, units], [ca.densify(end)])
    sizes = _scale(ca.fabs(ca.vertcat(moving, z)))
    sizes = ca.if_else(ca.mmax(sizes) > 1e-90, sizes, _SMALLEST_SCALE * ca.DM.ones(n + n_z))
    sizes = ca.vertcat(sizes, ca.fabs(g_z) @ sizes[n:, 0])
    return ca.Function(
        "sundials", [ca.vertcat(state, z), known, dt], [in_units(state, z, known, dt, sizes)]
    )


def _call_sundials(function: ca.Function, start: Array, known: Array, dt: float) -> Array:
    try:
        with redirect_stderr(StringIO()):  # CasADi prints its arguments before it raises
            return function(start, known, dt).full()
    except RuntimeError as error:
        if "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None
        raise ModelError(
            f"the model could not be integrated over {dt:g} from the state {start}: "
            "its rate is not finite there, or the solution does not last that long"
        ) from error
