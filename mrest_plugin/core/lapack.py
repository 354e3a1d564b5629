"""Cholesky's factorisation and solve, by SciPy for small matrices and by NumPy for large ones.

SciPy's bare LAPACK calls cost a fraction of NumPy's. But each library ships its own BLAS, and once
both use threads, taking turns between them can make a filter's step thirty times slower. The
products are NumPy's, so whatever is large enough for threads goes to NumPy too.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.linalg.lapack import dposv, dpotrf, dtrtri

from .checks import Array

# OpenBLAS keeps to one thread under this many entries of a matrix or a right-hand side.
_THREADED = 1024
# The same for the order of a triangular matrix that it inverts.
_THREADED_INVERSE = 128


@lru_cache(maxsize=64)
def identity(size: int) -> Array:
    """Return a shared, read-only identity matrix."""
    matrix = np.eye(size)
    matrix.flags.writeable = False
    return matrix


def factor(S: Array, lower: bool = False) -> tuple[Array, int]:
    """Return the triangular factor of S, and whether that failed as S is not positive definite."""
    if S.size < _THREADED:
        return dpotrf(S, lower)
    try:
        return np.linalg.cholesky(S, upper=not lower), False
    except np.linalg.LinAlgError:
        return S, True


def factor_and_solve(S: Array, B: Array) -> tuple[Array, Array, int]:
    """Return the upper triangular factor of S, inv(S) B, and whether that failed."""
    if B.size < _THREADED and S.size < _THREADED:
        return dposv(S, B)
    try:
        upper = np.linalg.cholesky(S, upper=True)
        # NumPy solves by LU, whose accuracy depends on the units unless they are taken out.
        scale = np.sqrt(S.diagonal())
        solution = np.linalg.solve(S / scale / scale[:, None], (B.T / scale).T)
    except np.linalg.LinAlgError:
        return S, B, True
    return upper, (solution.T / scale).T, False


def inverse(S: Array) -> tuple[Array, int]:
    """Return inv(S), and whether that failed as S is not positive definite."""
    if S.size < _THREADED or len(S) >= _THREADED_INVERSE:
        # Transposed, they are in LAPACK's order.
        return factor_and_solve(S.T, identity(len(S)).T)[1:]
    lower, failed = factor(S, lower=True)
    if failed:
        return S, failed
    root, failed = dtrtri(lower.T)
    return root.dot(root.T), failed
