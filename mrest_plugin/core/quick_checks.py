"""Checks for matrices that may change at every step. The usual one passes in a few operations."""

from __future__ import annotations

from math import isfinite
from typing import Any

import numpy as np

from . import lapack
from .checks import Array, as_covariance, as_matrix

_FLOAT = np.dtype(float)


def is_finite(array: Array) -> bool:
    """Return True only if all entries are finite. Huge ones may give False as well."""
    return isfinite(sum(array.ravel().tolist()) if array.size < 25 else np.vdot(array, array))


def matrix(name: str, value: Any, rows: int | None, columns: int) -> Array:
    """Do as `as_matrix`."""
    if type(value) is np.ndarray and value.dtype is _FLOAT and value.ndim == 2:
        shape = len(value) if rows is None else rows, columns
        if value.shape == shape and is_finite(value):
            return value.copy()
    return as_matrix(name, value, rows, columns)


def covariance(name: str, value: Any, size: int) -> Array:
    """Do as `as_covariance`."""
    if size and type(value) is np.ndarray and value.dtype is _FLOAT and value.shape == (size, size):
        factor, failed = lapack.factor(value)
        # An entry that is not finite reaches a pivot, or else it spoils the symmetry.
        is_definite = not failed and isfinite(sum(factor.diagonal().tolist()))
        if is_definite and (value.tobytes() == value.T.tobytes() or _is_symmetric(value, factor)):
            return value.copy()
    return as_covariance(name, value, size)


def _is_symmetric(value: Array, factor: Array) -> bool:
    scale = factor.diagonal()
    return bool((np.abs(value - value.T) <= 1e-9 * scale * scale[:, None]).all())
