"""The most probable point of a Gaussian within linear limits.

    minimise (x - mean)' inv(P) (x - mean)   subject to   lower <= A x <= upper

With ``P = L L'`` and ``x = mean + L v`` this is the shortest ``v`` within a polyhedron. That form
needs no inverse, so `P` may be singular, and it is free of the states' units. DAQP, a dual
active-set solver in CasADi's wheel, solves it.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import casadi
import numpy as np
from scipy.linalg.lapack import dpstrf

from ..core.checks import Array

# Of the size of a row's terms: the violation that rounding alone can cause.
_ROUNDING = 1e-13
# The same for a row that has no variance, in which a whole run's rounding errors add up.
_DRIFT = 1e-10
# A row's standard deviation, against that of its terms, below which it is a rounding error.
_NO_VARIANCE = 5e-8
# In standard deviations of a row. Limits closer than zero_tol would count as an equality.
_DAQP_OPTIONS = {"primal_tol": 1e-10, "zero_tol": 1e-14}


def nearest_feasible(
    mean: Array, P: Array, A: Array, lower: Array, upper: Array
) -> tuple[Array, Array] | None:
    """Return the solution and the indices of its active rows, or None if there is no solution."""
    value = A @ mean
    magnitude = np.abs(A)
    size = magnitude @ np.abs(mean)
    violation = np.maximum(lower - value, value - upper)
    if (violation <= _ROUNDING * size).all():
        return mean, np.empty(0, dtype=int)

    deviations = np.sqrt(np.maximum(P.diagonal(), 0.0))
    L = _square_root(P, deviations)
    G = A @ L
    spread = np.sqrt(np.einsum("ij,ij->i", G, G))
    term_spread = magnitude @ deviations
    movable = spread > _NO_VARIANCE * term_spread
    allowance = _DRIFT * (size + term_spread)
    if (violation > allowance)[~movable].any():
        return None
    if not movable.any():
        return mean, np.empty(0, dtype=int)

    rows = np.flatnonzero(movable)
    # Rows that repeat each other must not conflict by a rounding error. The margin also keeps
    # equalities from the solver, which refuses dependent ones.
    for margin in (_ROUNDING * (size + spread), allowance):
        v, multipliers = _shortest(
            G[rows] / spread[rows, None],
            (lower - value - margin)[rows] / spread[rows],
            (upper - value + margin)[rows] / spread[rows],
        )
        x = mean + L @ v
        reached = A @ x
        # A dual method's iterate is optimal as soon as it is feasible.
        if (np.maximum(lower - reached, reached - upper) <= 2 * allowance).all():
            return x, rows[multipliers != 0]
    return None


def _square_root(P: Array, deviations: Array) -> Array:
    """Return a square `L` with ``L L' = P``, with zero columns beyond the rank of `P`."""
    scale = np.where(deviations > 0, deviations, 1.0)
    factor, pivots, rank, _ = dpstrf(P / scale / scale[:, None], lower=1)
    factor[:, rank:] = 0.0
    L = np.empty_like(P)
    L[pivots - 1] = factor * _triangle(len(P))
    return L * deviations[:, None]


@lru_cache(maxsize=32)
def _triangle(size: int) -> Array:
    return np.tri(size)


def _shortest(G: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    rows, columns = G.shape
    solver = _solver(rows, columns)
    free = np.full(columns, np.inf)
    v, multipliers = np.zeros(columns), np.zeros(rows)
    # By position among conic's inputs: h, g, a, lba, uba, lbx, ubx.
    arguments = (np.ones(columns), np.zeros(columns), G.ravel("F"), lower, upper, -free, free)
    buffer, solve = solver.buffer()
    for position, argument in enumerate(arguments):
        buffer.set_arg(position, argument.data)
    buffer.set_res(0, v.data)
    buffer.set_res(2, multipliers.data)
    solve()
    return v, multipliers


@lru_cache(maxsize=256)
def _solver(rows: int, columns: int) -> Any:
    structure = {"h": casadi.Sparsity.diag(columns), "a": casadi.Sparsity.dense(rows, columns)}
    options = {"error_on_fail": False, "daqp": _DAQP_OPTIONS}
    return casadi.conic("window", "daqp", structure, options)
