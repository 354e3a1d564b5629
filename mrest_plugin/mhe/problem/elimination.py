"""Solving a stage's equations for its inner variables, and taking those out of its derivatives.

With equations e(d, i) = 0 for the inner variables i and outputs o(d, i), the outputs' derivative by
what drives the stage is o_d - o_i inv(e_i) e_d. There are fewer outputs than entries of d, so the
transposed system is solved. All this is done for many points at once.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from ...core.checks import Array
from ...models.evaluation import PointFunction, symbols_for

_NEWTON_STEPS = 30
# Up to this many inner variables, dense algebra is quicker than sparse.
_SMALL = 30
# From this many points on, it pays to try one Jacobian for all.
_MANY = 8
# Sparse patterns are kept for this many different numbers of points.
_KEPT_PATTERNS = 8
_NOTHING = np.zeros(0)


class _Matrices:
    """The pattern of a symbolic matrix, and algebra on its entries at many points: a row each."""

    def __init__(self, matrix: Any, sparse: bool) -> None:
        self._sparse, self._shape = sparse, matrix.shape
        matrix = matrix if sparse else ca.densify(matrix)
        self.entries = ca.vec(matrix.nz[:]) if matrix.nnz() else ca.DM(0, 1)
        self._rows = np.array(matrix.sparsity().row(), np.int32)
        self._starts = np.array(matrix.sparsity().colind()[:-1], np.int32)
        self._diagonals: dict[int, csc_array] = {}

    def dense(self, entries: Array) -> Array:
        return entries.reshape(len(entries), *self._shape[::-1]).swapaxes(1, 2)

    def dot(self, entries: Array, right: Array) -> Array:
        if not self._sparse:
            return self.dense(entries) @ right
        product = self._on_diagonal(entries) @ right.reshape(-1, right.shape[2])
        return product.reshape(len(entries), -1, right.shape[2])

    def solve(self, entries: Array, right: Array) -> Array:
        """Return the solutions, with NaN where a matrix is singular."""
        try:
            if not self._sparse:
                return np.linalg.solve(self.dense(entries), right)
            # The blocks are too small for SuperLU to gain by grouping columns.
            factors = splu(self._on_diagonal(entries), relax=1, panel_size=1)
            return factors.solve(right.reshape(-1, right.shape[2])).reshape(right.shape)
        except (np.linalg.LinAlgError, RuntimeError):
            if len(entries) == 1:
                return np.full(right.shape, np.nan)
            return np.vstack([self.solve(entries[[k]], right[[k]]) for k in range(len(entries))])

    def _on_diagonal(self, entries: Array) -> csc_array:
        """Return the points' matrices as the blocks of one, which the next call may overwrite."""
        count = len(entries)
        if count not in self._diagonals:  # making a sparse matrix takes longer than using it
            if len(self._diagonals) == _KEPT_PATTERNS:
                self._diagonals.clear()
            self._diagonals[count] = self._pattern(count)
        matrix = self._diagonals[count]
        matrix.data = entries.ravel()
        return matrix

    def _pattern(self, count: int) -> csc_array:
        size, (height, width) = len(self._rows), self._shape
        blocks = np.arange(count, dtype=np.int32)[:, None]
        rows = (self._rows + height * blocks).ravel()
        starts = np.append(self._starts + size * blocks, np.int32(len(rows)))
        return csc_array((np.zeros(len(rows)), rows, starts), (count * height, count * width))


class _Evaluated:
    """Some symbolic matrices as one function of the point."""

    def __init__(self, point: Any, *matrices: _Matrices) -> None:
        entries = [each.entries for each in matrices]
        inputs = [point, type(point).sym("nothing", 0)]
        result = ca.densify(ca.vertcat(*entries))
        self._function = PointFunction(ca.Function("stage", inputs, [result], {"cse": True}))
        edges = np.cumsum([0, *(each.numel() for each in entries)]).tolist()
        self._parts = list(map(slice, edges, edges[1:]))
        for each in matrices:
            del each.entries  # symbols, which are not to be copied

    def __call__(self, points: Array) -> list[Array]:
        results = self._function(points, _NOTHING)
        return [results[:, part] for part in self._parts]


def _jacobian(values: Any, point: Any, columns: slice) -> Any:
    if isinstance(point, ca.SX):  # derives only what is asked for
        return ca.jacobian(values, point[columns, 0])
    return ca.jacobian(values, point)[:, columns]


class Linearisation:
    """The outputs and their derivatives by the columns `by` of a point.

    `function` gives a point's equations, one for each of its `inner` columns, then its outputs.
    """

    def __init__(self, function: ca.Function, inner: slice, by: slice) -> None:
        point = symbols_for(function).sym("point", function.nnz_in(0))
        values, count = function(point), inner.stop - inner.start
        # With the values as a first column, the outputs get a Newton step of the inner variables.
        direct = ca.horzcat(values, _jacobian(values, point, by)).T
        self._outputs = _Matrices(direct[:, count:], sparse=False)
        self._has_inner, matrices = count > 0, [self._outputs]
        if count:
            through = _jacobian(values, point, inner).T
            self._outputs_by_inner = _Matrices(through[:, count:], sparse=False)
            self._equations = _Matrices(direct[:, :count], count > _SMALL)
            self._equations_by_inner = _Matrices(through[:, :count], count > _SMALL)
            matrices += [self._outputs_by_inner, self._equations, self._equations_by_inner]
        self._evaluate = _Evaluated(point, *matrices)

    def __call__(self, points: Array) -> tuple[Array, Array]:
        outputs, *through = self._evaluate(points)
        both = self._outputs.dense(outputs)
        if self._has_inner:
            both = both - self._through(self._outputs_by_inner.dense(through[0]), *through[1:])
        both = both.swapaxes(1, 2)
        return both[:, :, 0], both[:, :, 1:]

    def through_inner(self, point: Array, gradient: Array) -> Array:
        """Return what a `gradient` by the inner variables adds to that by the columns."""
        _, _, equations, by_inner = self._evaluate(point[None])
        return -self._through(gradient[None, :, None], equations, by_inner)[0, 1:, 0]

    def _through(self, gradients: Array, equations: Array, by_inner: Array) -> Array:
        return self._equations.dot(equations, self._equations_by_inner.solve(by_inner, gradients))


class InnerSolver:
    """Newton's method for the `inner` columns of points. For `function`, see `Linearisation`."""

    def __init__(self, function: ca.Function, inner: slice) -> None:
        self._function, self._inner, self._count = function, inner, inner.stop - inner.start

    def settle(self, points: Array) -> bool:
        """Solve in place, and tell whether that converged."""
        if not self._count or (len(points) >= _MANY and self._settle_together(points)):
            return True
        inner, (jacobian, evaluate) = points[:, self._inner], self._newton
        for _ in range(_NEWTON_STEPS):
            residuals, entries = evaluate(points)
            change = jacobian.solve(entries, residuals[:, :, None])[:, :, 0]
            if not np.isfinite(change).all():
                return False
            inner -= change
            if _is_small(change, inner, 1e-7):
                return True
        return False

    def _settle_together(self, points: Array) -> bool:
        """Iterate with the first point's Jacobian, which serves while the points are close."""
        jacobian, evaluate = self._newton
        entries, trial, last = evaluate(points[:1])[1], points.copy(), np.inf
        inner = trial[:, self._inner]
        for _ in range(_NEWTON_STEPS):
            change = jacobian.solve(entries, self._residuals(trial)[0].T[None])[0].T
            inner -= change
            if _is_small(change, inner, 1e-11):
                points[:] = trial
                return True
            if not (size := np.abs(change).max()) < 0.3 * last:
                break
            last = size
        return False

    @cached_property
    def _newton(self) -> tuple[_Matrices, _Evaluated]:
        point, residuals = self._symbols()
        jacobian = _Matrices(_jacobian(residuals, point, self._inner), self._count > _SMALL)
        return jacobian, _Evaluated(point, _Matrices(residuals, sparse=False), jacobian)

    @cached_property
    def _residuals(self) -> _Evaluated:
        point, residuals = self._symbols()
        return _Evaluated(point, _Matrices(residuals, sparse=False))

    def _symbols(self) -> tuple[Any, Any]:
        point = symbols_for(self._function).sym("point", self._function.nnz_in(0))
        return point, self._function(point)[: self._count, 0]


def _is_small(change: Array, values: Array, tolerance: float) -> bool:
    size = np.abs(values)
    return bool((np.abs(change) <= tolerance * size + 1e-14 * size.max()).all())
