"""The most probable point of a Gaussian within linear limits.

    minimise (x - mean)' inv(P) (x - mean)   subject to   lower <= A x <= upper

With ``P = L L'`` and ``x = mean + L v`` this is the shortest ``v`` within a polyhedron. That form
needs no inverse, so `P` may be singular, and it is free of the states' units. DAQP, a dual
active-set solver in CasADi's wheel, solves it. SciPy steps in where the rows are too nearly
dependent for that.
"""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Any

import casadi
import numpy as np
from scipy.optimize import nnls

from ...core.checks import Array
from ...core.gaussian import square_root

# Of the size of a row's terms: the violation that rounding alone can cause.
_ROUNDING = 1e-13
# The same for a row that has no variance, in which a whole run's rounding errors add up.
_DRIFT = 1e-10
# A row's standard deviation, against that of its terms, below which it is a rounding error.
_NO_VARIANCE = 5e-8
# In standard deviations of a row. Limits closer than zero_tol would count as an equality.
_DAQP_OPTIONS = {"primal_tol": 1e-10, "zero_tol": 1e-14}


class Polyhedron:
    """The points with ``lower <= A @ x <= upper``."""

    def __init__(self, A: Array, lower: Array, upper: Array) -> None:
        self.A, self.lower, self.upper = A, lower, upper
        self._magnitude = np.abs(A)

    def __reduce__(self) -> tuple[Any, ...]:
        # The solver's binding holds raw addresses, so a copy makes its own.
        return type(self), (self.A, self.lower, self.upper)

    def nearest(self, mean: Array, P: Array) -> tuple[Array, list[int]] | None:
        """Return the solution and its active rows, or None if there is no solution."""
        value, size = self.A.dot(mean), self._magnitude.dot(np.abs(mean))
        least, most = self.lower - value, self.upper - value
        violation = np.maximum(least, -most)
        if not np.count_nonzero(violation > _ROUNDING * size):
            return mean, []

        L = square_root(P)
        G = self.A.dot(L)
        spread = np.sqrt(np.square(G).sum(axis=1))
        term_spread = self._magnitude.dot(np.sqrt(np.abs(P.diagonal())))
        size += term_spread
        allowance, fixed = _DRIFT * size, spread <= _NO_VARIANCE * term_spread
        floor, ceiling = least, most
        if np.count_nonzero(fixed):
            if (violation > allowance)[fixed].any():
                return None
            floor, ceiling = np.where(fixed, -np.inf, least), np.where(fixed, np.inf, most)
            spread[fixed] = 1.0

        solver = self._shortest
        np.divide(G.T, spread, out=solver.columns)
        # Rows that repeat each other must not conflict by a rounding error. The margin also keeps
        # equalities from the solver, which refuses dependent ones.
        for run, margin in (
            (solver.run, _ROUNDING * size),
            (solver.run, allowance),
            (solver.run_carefully, allowance),
        ):
            np.divide(floor - margin, spread, out=solver.lower)
            np.divide(ceiling + margin, spread, out=solver.upper)
            run()
            change = G.dot(solver.v)
            # A dual method's iterate is optimal as soon as it is feasible.
            if (np.maximum(least - change, change - most) <= 2 * allowance).all():
                return mean + L.dot(solver.v), solver.multipliers.nonzero()[0].tolist()
        return None

    @cached_property
    def _shortest(self) -> _ShortestVector:
        return _ShortestVector(*self.A.shape)


class _ShortestVector:
    """DAQP bound to arrays: fill `columns`, `lower` and `upper`, call `run()`, read `v`."""

    def __init__(self, rows: int, size: int) -> None:
        self.columns, self.v = np.zeros((size, rows)), np.zeros(size)
        self.lower, self.upper, self.multipliers = np.zeros((3, rows))
        hessian, gradient, free = np.ones(size), np.zeros(size), np.full(size, np.inf)
        # In the order of conic's inputs: h, g, a, lba, uba, lbx, ubx.
        self._inputs = hessian, gradient, self.columns, self.lower, self.upper, -free, free
        self._buffer, self.run = _solver(rows, size).buffer()
        for position, array in enumerate(self._inputs):
            self._buffer.set_arg(position, array.data)
        self._buffer.set_res(0, self.v.data)
        self._buffer.set_res(2, self.multipliers.data)

    def run_carefully(self) -> None:
        """Solve Lawson and Hanson's dual instead. DAQP squares the rows' condition; this does not.

        For G v >= h, the u >= 0 that minimises |[G h]' u - (0, ..., 0, 1)| marks the active rows.
        """
        sides = np.block([[self.columns, -self.columns], [self.lower, -self.upper]])
        limited = np.isfinite(sides[-1])
        target, weights = np.eye(len(sides))[-1], np.zeros(len(limited))
        with suppress(RuntimeError):  # out of iterations
            weights[limited] = nnls(sides[:, limited], target, maxiter=10 * len(limited))[0]
        active = sides[:, weights > 0]
        self.v[:] = np.linalg.lstsq(active[:-1].T, active[-1])[0]
        self.multipliers[:] = weights.reshape(2, -1).sum(axis=0)


@lru_cache(maxsize=256)
def _solver(rows: int, size: int) -> Any:
    structure = {"h": casadi.Sparsity.diag(size), "a": casadi.Sparsity.dense(rows, size)}
    options = {"error_on_fail": False, "daqp": _DAQP_OPTIONS}
    return casadi.conic("window", "daqp", structure, options)
