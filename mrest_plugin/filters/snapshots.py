"""Private copies of what users may later change in place, so that a replay sees it as it was."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.checks import Array, as_array, as_covariance
from ..core.errors import InputError
from ..core.gaussian import RepeatedUpdate
from ..core.quick_checks import covariance, matrix

_SCALARS = (float, int, str, bool, type(None), np.number, np.bool_)


class Snapshots(dict[Any, Any]):
    """What a filter can work out again, chiefly the latest checked copy of each matrix."""

    def checked(self, name: str, value: Any, check: Callable[..., Any], *sizes: int) -> Any:
        """Return ``check(name, value, *sizes)``, which must make a copy, unless it is known."""
        try:
            key: Any = value.tobytes(), value.shape, value.dtype, sizes, check
        except AttributeError:
            key = value if isinstance(value, float | int) else object(), sizes, check
        known = self.get(name)
        if known is None or known[0] != key:
            self[name] = known = key, check(name, value, *sizes)
        return known[1]

    def kernel(self, shape: tuple[int, ...]) -> RepeatedUpdate:
        """Return the filter's workspace for an update whose H has this shape."""
        if shape not in self:
            self[shape] = RepeatedUpdate(*shape)
        return self[shape]


def broadcast_covariance(name: str, value: Any, size: int) -> Array:
    """Do as `covariance`, but add a scalar to every entry, as filterpy does with `kf.Q`."""
    if isinstance(value, (float, int)) or getattr(value, "size", None) == 1:
        return np.full((size, size), as_covariance(name, value, 1).item())
    return covariance(name, value, size)


def transition(name: str, value: Any, size: int) -> Array:
    """Return a square matrix."""
    return matrix(name, value, size, size)


def deferred(check: Callable[..., Array]) -> Callable[..., Array | str]:
    """Return a check that gives its error message in place of raising it. See `usable`."""

    def lenient(*arguments: Any) -> Array | str:
        try:
            return check(*arguments)
        except InputError as error:
            return str(error)

    return lenient


deferred_covariance = deferred(covariance)
deferred_matrix = deferred(matrix)


def usable(value: Array | str) -> Array:
    """Return the result of a deferred check, or raise its error now."""
    if isinstance(value, str):
        raise InputError(value)
    return value


def input_effect(B: Array, u: Any, size: int) -> Array:
    """Return B u as a flat vector, for every shape of B and u that filterpy users give."""
    if type(u) is np.ndarray and u.dtype == float and u.ndim and B.shape == (size, len(u)):
        flat = u.ravel()
        if len(flat) == len(u) and math.isfinite(sum(flat.tolist())):
            return B.dot(flat)
    u = as_array("u", u)
    if B.ndim == 0 and (u.size in (1, size) or not B):
        return np.broadcast_to(B * u.ravel(), size).copy() if B else np.zeros(size)
    if B.ndim == 0:
        raise InputError(f"u must have shape ({size},) when B is a scalar, got shape {u.shape}")
    if B.ndim > 2 or len(B) != size:
        raise InputError(f"B must have shape ({size}, any), got shape {B.shape}")
    B = B.reshape(size, -1)
    if u.ndim == 0 and not u:  # filterpy's way of saying that there is no input
        return np.zeros(size)
    if u.size != B.shape[1] or max(u.shape, default=1) != u.size:
        raise InputError(f"u must have shape ({B.shape[1]},), got shape {u.shape}")
    return B.dot(u.ravel())


def frozen(value: Any) -> Any:
    """Return a copy of a function's argument. Functions, and what cannot be copied, are shared."""
    if isinstance(value, _SCALARS) or callable(value):
        return value
    if type(value) is np.ndarray and value.dtype.kind != "O":
        return value.copy()
    if type(value) is dict:
        return {key: frozen(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(frozen, value))
    try:
        return copy.deepcopy(value)
    except (TypeError, copy.Error):
        return value


def is_plain(value: Any, longest: float = np.inf) -> bool:
    """Return whether a value is numbers and text only, in containers no longer than `longest`."""
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "fiub"
    if type(value) in (list, tuple, dict):
        items = value.items() if type(value) is dict else value
        return len(value) <= longest and all(is_plain(item, longest) for item in items)
    return isinstance(value, _SCALARS) and not isinstance(value, np.complexfloating)
