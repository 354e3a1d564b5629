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
    if _is_finite_array(value, rows, columns):
        return value.copy()
    return as_matrix(name, value, rows, columns)


def covariance(name: str, value: Any, size: int) -> Array:
    """Do as `as_covariance`."""
    if size and _is_finite_array(value, size, size):
        factor, failed = lapack.factor(value)
        if not failed and (value.tobytes() == value.T.tobytes() or _is_symmetric(value, factor)):
            return value.copy()
    return as_covariance(name, value, size)


def _is_finite_array(value: Any, rows: int | None, columns: int) -> bool:
    return (
        type(value) is np.ndarray
        and value.ndim == 2
        and value.shape == (len(value) if rows is None else rows, columns)
        and value.dtype is _FLOAT
        and is_finite(value)
    )


def _is_symmetric(value: Array, factor: Array) -> bool:
    scale = factor.diagonal()
    return bool((np.abs(value - value.T) <= 1e-9 * scale * scale[:, None]).all())
