"""Checks at the public boundary. Each names the argument, what was expected and what came."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .errors import InputError

Array: TypeAlias = NDArray[Any]

# Relative to the correlation matrix, so that the units of the variables do not matter.
_COVARIANCE_TOLERANCE = 1e-8
_NO_NUMBERS = (str, bytes, np.timedelta64, np.datetime64)  # though NumPy turns them into floats


def is_real(value: Any) -> bool:
    """Return whether a value is a real number. NumPy's time differences only pose as one."""
    return isinstance(value, Real) and not isinstance(value, np.timedelta64)


def as_array(name: str, value: Any) -> Array:
    """Return a new array of finite floats."""
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufO" or (
            array.dtype.kind == "O" and any(isinstance(v, _NO_NUMBERS) for v in array.flat)
        ):
            raise TypeError
        array = array.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold real numbers, got {value!r}") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, got {value!r}")
    return array


def as_number(name: str, value: Any, *, minimum: float = -math.inf, above: bool = False) -> float:
    """Return one finite float that is at least `minimum`, or greater if `above`."""
    if (type(value) is float or is_real(value)) and math.isfinite(value):
        number = float(value)
    else:
        array = as_array(name, value)
        if array.size != 1:
            raise InputError(f"{name} must be one number, got shape {array.shape}")
        number = array.item()
    if number < minimum or (above and number == minimum):
        relation = "greater than" if above else "at least"
        raise InputError(f"{name} must be {relation} {minimum:g}, got {number:g}")
    return number


def as_count(name: str, value: Any, *, minimum: int = 0) -> int:
    """Return a whole number that is at least `minimum`."""
    is_whole = isinstance(value, Integral) and not isinstance(value, bool | np.timedelta64)
    if not is_whole or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, got {value!r}")
    return int(value)


def as_vector(name: str, value: Any, size: int) -> Array:
    """Return a flat array from a flat, row or column vector of `size` entries."""
    array = as_array(name, value)
    if array.size != size or (size and max(array.shape, default=1) != size):
        raise InputError(f"{name} must have shape ({size},), got shape {array.shape}")
    return array.reshape(size)


def as_matrix(name: str, value: Any, rows: int | None, columns: int | None) -> Array:
    """Return a 2-D array. `None` leaves a dimension free."""
    array = as_array(name, value)
    matrix = np.atleast_2d(array)
    if (
        matrix.ndim != 2
        or rows not in (None, len(matrix))
        or columns not in (None, matrix.shape[1])
    ):
        expected = ", ".join("any" if size is None else str(size) for size in (rows, columns))
        raise InputError(f"{name} must have shape ({expected}), got shape {array.shape}")
    return matrix


def as_covariance(name: str, value: Any, size: int) -> Array:
    """Return a positive semidefinite matrix from a variance, a diagonal or a matrix."""
    array = as_array(name, value)
    if array.ndim == 0:
        matrix = np.eye(size) * array
    elif array.shape == (size,):
        matrix = np.diag(array)
    elif array.shape == (size, size):
        matrix = array
    else:
        raise InputError(
            f"{name} must be a scalar or have shape ({size},) or ({size}, {size}), "
            f"got shape {array.shape}"
        )
    if size:
        _check_semidefinite(name, matrix)
    return matrix


def _tolerance(matrix: Array) -> float:
    """A matrix that has been through single precision has that precision's rounding errors."""
    with np.errstate(over="ignore"):
        was_single = (matrix.astype(np.float32) == matrix).all()
    return (
        2 * len(matrix) * float(np.finfo(np.float32).eps) if was_single else _COVARIANCE_TOLERANCE
    )


def _check_semidefinite(name: str, matrix: Array) -> None:
    variances = matrix.diagonal()
    # A computed covariance can hold rounding errors where its variances should be zero.
    floor = 1e-7 * np.abs(variances).max()
    scale = np.sqrt(np.where(variances > 1e-16 * floor, variances, floor or 1.0))
    correlation = matrix / np.outer(scale, scale)
    asymmetry = np.abs(correlation - correlation.T)
    tolerance = _tolerance(matrix)
    if asymmetry.max() > tolerance:
        i, j = np.unravel_index(asymmetry.argmax(), asymmetry.shape)
        raise InputError(
            f"{name} must be symmetric, got {name}[{i}, {j}] = {matrix[i, j]:g} "
            f"and {name}[{j}, {i}] = {matrix[j, i]:g}"
        )
    if np.linalg.eigvalsh(correlation)[0] < -tolerance:
        raise InputError(
            f"{name} must be positive semidefinite, got an indefinite matrix with the eigenvalue "
            f"{np.linalg.eigvalsh(matrix)[0]:g}"
        )


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Refuse a value that is not one of the named options."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {list(choices)}, got {value!r}")


def check_names(kind: str, names: Iterable[Any], known: Collection[str]) -> None:
    """Refuse a name that is not known, and list those that are."""
    for name in names:
        if name not in known:
            raise InputError(f"unknown {kind} {name!r}; the known ones are {list(known)}")
