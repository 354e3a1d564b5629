"""Functions of the state that pass through algebraic variables.

With 0 = g(x, z), a quantity f(x, z) is a function of x alone, and its Jacobian is
f_x - f_z inv(g_z) g_x.
"""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property

import casadi as ca
import numpy as np

from ...core.checks import Array
from ...core.errors import ModelError
from ..evaluation import PointFunction, compile_function, symbols_for

_ITERATIONS = 100
_HALVINGS = 30
# Newton's method converges quadratically, so the step after one this small is a rounding error.
_STEP_TOLERANCE = 1e-10
_ROUNDING = 8 * np.finfo(float).eps
# Tried in turn when the user gives no guess. Zero comes last: it is so often a singular point.
_DEFAULT_GUESSES = (1.0, 1e-3, 1e3, -1.0, 0.0)


def _at_points(function: ca.Function, *, jacobian: bool) -> PointFunction:
    """Wrap f(x, z, known) as a function of the point (x, z): f, or the rows of [f, f_x, f_z]."""
    x, z, known = (symbols_for(function).sym("s", function.nnz_in(i)) for i in range(3))
    point, value = ca.vertcat(x, z), function(x, z, known)
    if jacobian:
        value = ca.vec(ca.horzcat(value, ca.jacobian(value, point)).T)
    return PointFunction(compile_function("at_points", [point, known], [value]))


class AlgebraicSolver:
    """Solves 0 = g(x, z, known) for z by a damped Newton method.

    Every solve starts from the same guess, never from the last solution, so that a replay finds
    the same root. The tests for progress and convergence do not depend on the units of g, which
    CasADi's root finders' do: a charge balance of order 1e-14 passes theirs at any z.
    """

    def __init__(self, residual: ca.Function, guess: Array | None) -> None:
        self.residual = residual
        self.size = residual.nnz_in(1)
        self._guesses = _DEFAULT_GUESSES if guess is None else (guess,)
        self._linearised = _at_points(residual, jacobian=True)

    def with_residual(self, residual: ca.Function) -> AlgebraicSolver:
        """Return a solver with the same guess, for the same equations in other terms."""
        other = AlgebraicSolver(residual, None)
        other._guesses = self._guesses
        return other

    def solve(self, points: Array, known: Array) -> Array:
        """Return the rows (x, z) for the rows x of `points`."""
        if not self.size:
            return points
        solved = np.hstack([points, np.full((len(points), self.size), np.nan)])
        for guess in self._guesses:
            failed = np.isnan(solved[:, -1])
            start = solved[failed]
            start[:, -self.size :] = guess
            with np.errstate(all="ignore"):
                solved[failed] = self._newton(start, known)
            if not np.isnan(solved[:, -1]).any():
                return solved
        raise ModelError(
            "the model's algebraic equations could not be solved at the state "
            f"{points[np.isnan(solved[:, -1])][0]}; pass z0, a guess near their solution"
        )

    def slope(self, solved: Array, known: Array) -> Array:
        """Return dz/dx at one row (x, z)."""
        rows = self._rows(solved, known)
        return -_solve_each(rows[..., -self.size :], rows[..., 1 : -self.size])[0]

    def _rows(self, points: Array, known: Array) -> Array:
        return self._linearised(points, known).reshape(len(points), self.size, -1)

    def _newton(self, points: Array, known: Array) -> Array:
        z = points[:, -self.size :]
        rows = self._rows(points, known)
        active = np.ones(len(points), dtype=bool)
        for _ in range(_ITERATIONS):
            g, g_z = rows[..., :1], rows[..., -self.size :]
            step = -_solve_each(g_z, g)[..., 0]
            z[active & ~np.isfinite(step).all(axis=1)] = np.nan
            # A root at zero has no relative accuracy: there, g vanishes to within its own terms.
            terms = np.abs(rows[..., 1:]) @ np.abs(points)[..., None]
            done = (np.abs(step) <= _STEP_TOLERANCE * np.abs(z)) | (
                np.abs(g) <= _ROUNDING * terms
            ).all(axis=1)
            finished = active & done.all(axis=1)
            z[finished] += step[finished]
            active &= ~finished & ~np.isnan(z[:, -1])
            if not active.any():
                return points
            step[~active] = 0.0
            start, length = z.copy(), np.abs(step).max(axis=1)
            for _ in range(_HALVINGS):
                z[:] = start + step
                rows = self._rows(points, known)
                remaining = np.abs(_solve_each(g_z, rows[..., :1])).max(axis=(1, 2))
                worse = active & ~((remaining < length) & np.isfinite(rows).all(axis=(1, 2)))
                if not worse.any():
                    break
                step[worse] /= 2
            else:
                # No progress: a root if only rounding stands in the way, else a dead end.
                at_root = length <= _STEP_TOLERANCE * np.abs(points).max(axis=1)
                z[worse & ~at_root] = np.nan
                active &= ~worse
        z[active] = np.nan
        return points


def _solve_each(matrices: Array, right: Array) -> Array:
    """Solve a stack of systems. A singular one gives NaN."""
    with suppress(np.linalg.LinAlgError):
        return np.linalg.solve(matrices, right)
    solutions = np.full(right.shape, np.nan)
    for i, matrix in enumerate(matrices):
        with suppress(np.linalg.LinAlgError):
            solutions[i] = np.linalg.solve(matrix, right[i])
    return solutions


class StateFunction:
    """A function f(x, z, known) with z eliminated."""

    def __init__(self, function: ca.Function, algebraic: AlgebraicSolver) -> None:
        self._function = function
        self._algebraic = algebraic if function.jac_sparsity(0, 1).nnz() else None
        self._unused = np.zeros((1, algebraic.size))
        self._values = _at_points(function, jacobian=False)

    @cached_property
    def _linearised(self) -> PointFunction:
        return _at_points(self._function, jacobian=True)

    def _with_z(self, points: Array, known: Array) -> Array:
        if self._algebraic:
            return self._algebraic.solve(points, known)
        if self._unused.size:
            return np.hstack([points, self._unused.repeat(len(points), axis=0)])
        return points

    def __call__(self, points: Array, known: Array) -> Array:
        """Return f for each row of `points`."""
        return self._values(self._with_z(points, known), known)

    def linearise(self, x: Array, known: Array) -> tuple[Array, Array]:
        """Return f and df/dx at one point."""
        point = self._with_z(x[None], known)
        rows = self._linearised(point, known).reshape(-1, 1 + point.size)
        jacobian = rows[:, 1 : 1 + x.size].copy()
        if self._algebraic:
            jacobian += rows[:, 1 + x.size :] @ self._algebraic.slope(point, known)
        return rows[:, 0].copy(), jacobian
