"""A do-mpc model's step and output as symbolic functions, which CasADi can differentiate twice.

A continuous model takes one Dormand-Prince 5(4) step, and reports its error, so that the caller can
choose the lengths and then hold them while it differentiates.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from scipy.integrate import RK45

from ....core.checks import Array
from ....models.evaluation import compile_function

TINY = 1e-200
"""Under a root, so that its derivative is finite even where nothing needs it."""
_TOLERANCE = 1e-7
_JACOBIAN_TOLERANCE = 1e-4
_SMALLEST_SCALE = 1e-6  # of min(1, the largest state), below which errors are not relative
_NEWTON = {
    "abstol": 1e-300,  # the units of the residual are not known
    "abstolStep": 1e-11,
    "max_iter": 50,
    "error_on_fail": False,
    "show_eval_warnings": False,
}


class Dynamics:
    """The model for a longer state.

    That is the estimator's, then a noise on the rate of each of the `noisy` states, then the values
    that replace the `varying` entries of the known vector. A step leaves the additions as they are.

    Attributes
    ----------
    step : (state, z, known, h, deviations) -> (state, Jacobian, error)
        `z` is a guess at the algebraic states. The step is good enough if `error` is at most 1.
        A discrete model steps if h > 0.
    output : (state, z, known) -> (channels, Jacobian, z)
    """

    def __init__(self, functions: Any, noisy: list[int], varying: list[int]) -> None:
        self._functions, self._noisy, self._varying = functions, noisy, varying
        self.size = functions.dim_x + len(noisy) + len(varying)
        self.n_z, self.n_known = functions.rhs.nnz_in(1), functions.rhs.nnz_in(2)
        self._solve = _algebraic_solver(functions.alg) if self.n_z else None

        x, z, known = (ca.MX.sym("s", n) for n in (self.size, self.n_z, self.n_known))
        h, deviations = ca.MX.sym("h"), ca.MX.sym("deviations", self.size)
        after, missed = self._advance(x, z, known, h)
        F = ca.jacobian(after, x)
        error = _error(x, after, missed, deviations) if functions.continuous else 0
        self.step = _compiled("step", [x, z, known, h, deviations], [after, F, error])
        arguments = self._arguments(x, z, known)
        y = functions.meas(*arguments)
        self.output = _compiled("output", [x, z, known], [y, ca.jacobian(y, x), arguments[1]])

    def _arguments(self, x: Any, z: Any, known: Any) -> tuple[Any, Any, Any]:
        state = x[: self._functions.dim_x]
        known = replaced(known, self._varying, x[self.size - len(self._varying) :, 0])
        return state, self._solve(state, z, known) if self._solve else z, known

    def _advance(self, x: Any, z: Any, known: Any, h: Any) -> tuple[Any, Any]:
        """Return the state after the step, and an estimate of its error."""
        functions = self._functions
        moving = functions.rhs.nnz_out(0)
        if not functions.continuous:
            after = ca.vertcat(functions.rhs(*self._arguments(x, z, known)), x[moving:, 0])
            return ca.if_else(h > 0, after, x), None

        stages: list[Any] = []
        held = x[functions.dim_x : functions.dim_x + len(self._noisy), 0]
        noise = replaced(ca.MX(self.size, 1), self._noisy, held)

        def rate(point: Any) -> Any:
            of_model = functions.rhs(*self._arguments(point, z, known))
            return ca.vertcat(of_model, ca.DM(self.size - moving, 1)) + noise

        def change(weights: Array) -> Any:
            pairs = zip(weights, stages, strict=False)
            return h * sum(float(weight) * stage for weight, stage in pairs if weight)

        for weights in RK45.A:
            stages.append(rate(x + change(weights)))
        after = x + change(RK45.B)
        stages.append(rate(after))
        return after, change(RK45.E)


def replaced(vector: Any, places: list[int], values: Any) -> Any:
    """Return a symbolic vector with other values in some places."""
    vector = ca.MX(vector)
    for i, place in enumerate(places):
        vector[place] = values[i]
    return vector


def _error(x: Any, after: Any, missed: Any, deviations: Any) -> Any:
    """Return the error over what is allowed. At a steady state only the Jacobian shows any."""
    sizes = ca.fmax(ca.fabs(x), ca.fabs(after)) + deviations
    sizes += _SMALLEST_SCALE * ca.fmin(1, ca.mmax(sizes)) + 1e-100
    direction = sizes * ca.DM(np.cos(np.arange(x.numel())))  # no mode of a model is blind to it
    of_jacobian = ca.jtimes(missed, x, direction) / _JACOBIAN_TOLERANCE
    return ca.sqrt(ca.sumsqr(missed / _TOLERANCE / sizes) + ca.sumsqr(of_jacobian / sizes) + TINY)


def _compiled(name: str, inputs: list[Any], outputs: list[Any]) -> ca.Function:
    """As `compile_function`, but the zeros of a Jacobian stay out of the products with it."""
    function = ca.Function(name, inputs, outputs)
    try:
        return function.expand()
    except RuntimeError:  # it holds a solver
        return function


def _algebraic_solver(alg: ca.Function) -> ca.Function:
    """Return (state, guess, known) -> z, with NaN where Newton's method finds no root."""
    state, guess, known = (ca.MX.sym("s", alg.nnz_in(i)) for i in range(3))
    scaled, units = ca.MX.sym("scaled", guess.numel()), ca.MX.sym("units", guess.numel())
    given = ca.vertcat(state, known, units)
    residual = compile_function("g", [scaled, given], [alg(state, scaled * units, known)])
    newton = ca.rootfinder("newton", "newton", residual, _NEWTON)
    # The root does not depend on its units, so neither do the derivatives.
    sizes = ca.if_else(ca.fabs(guess) > 1e-100, ca.fabs(guess), ca.DM.ones(guess.numel()))
    z = sizes * newton(guess / sizes, ca.vertcat(state, known, sizes))

    point = ca.vertcat(state, guess)
    g = alg(state, guess, known)
    terms = ca.fabs(ca.jacobian(g, point)) @ ca.fabs(point)
    is_root = compile_function("is_root", [state, guess, known], [ca.fabs(g) <= 1e-7 * terms])
    found = ca.if_else(is_root(state, z, known), z, np.full(guess.numel(), np.nan))
    return ca.Function("solve", [state, guess, known], [found])
