"""Calls of users' functions. An unfit result raises an error that names function and time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np

from ...core.checks import Array
from ...core.errors import InputError, ModelError
from ...core.quick_checks import is_finite

_FLOAT = np.dtype(float)


def check_function(name: str, function: Any) -> None:
    """Refuse what is neither a function nor None."""
    if function is not None and not callable(function):
        raise InputError(f"{name} must be a function, got {function!r}")


def set_functions(kf: Any, **functions: Any) -> None:
    """Keep those that are given. The others stay None, or a subclass's method of that name."""
    for name, function in functions.items():
        check_function(name, function)
        if function is not None:
            setattr(kf, name, function)


class UserFunction:
    """A user's function with all its arguments but the state, as called at one time.

    Parameters
    ----------
    role : str
        The name under which the user gave it, such as ``"fx"``.
    args, kwargs : optional
        The function may write to these, so they must be no part of the history.
    rows : sequence of int, optional
        The entries of the result that are needed. The others may be NaN.
    """

    __slots__ = ("args", "function", "kwargs", "role", "rows", "time")

    def __init__(
        self,
        role: str,
        function: Any,
        time: float,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
        rows: Sequence[int] | None = None,
    ) -> None:
        self.role, self.function, self.time, self.rows = role, function, time, rows
        self.args, self.kwargs = args, kwargs or {}

    def __call__(self, x: Array) -> Any:
        """Return the unchecked result for a copy of `x`."""
        try:
            if self.args or self.kwargs:
                return self.function(x.copy(), *self.args, **self.kwargs)
            return self.function(x.copy())
        except ModelError as error:
            raise ModelError(f"{self._label()} failed at t={self.time:.12g}: {error}") from error

    def vector(self, x: Array, size: int) -> Array:
        """Return the result at `x` as a flat vector."""
        return self.checked(self(x), (size,))

    def at_each(self, points: Array, size: int, copies: Iterable[Array]) -> Array:
        """Return a row of results for each row of `points`, of which it is given the `copies`."""
        function = partial(self.function, **self.kwargs) if self.kwargs else self.function
        results = list(map(function, copies, *map(repeat, self.args)))
        if _share_memory(results[0], results[-1]):  # it fills one buffer again and again
            results = [np.array(self(point)) for point in points]
        return self.stacked(results, size)

    def stacked(self, results: list[Any], size: int) -> Array:
        """Return vectors as the rows of a matrix."""
        try:
            array = np.array(results, float).reshape(len(results), size)
        except (TypeError, ValueError):
            array = np.array([self.checked(result, (size,)) for result in results])
        return self._finite(array, -1)

    def checked(self, result: Any, shape: tuple[int, ...], axis: int = -1) -> Array:
        """Return a result as a new array of the given shape, where `rows` run along `axis`."""
        if type(result) is np.ndarray and result.shape == shape and result.dtype is _FLOAT:
            return result.copy() if is_finite(result) else self._finite(result, axis).copy()
        try:
            array = np.array(result)
            if result is None or array.dtype.kind not in "fiubO":
                raise TypeError
            array = array.astype(float, copy=False)
        except (TypeError, ValueError):
            raise self._unfit(f"{result!r}", "real numbers") from None
        if array.shape != shape:
            if [n for n in array.shape if n != 1] != [n for n in shape if n != 1]:
                raise self._unfit(f"shape {array.shape}", f"shape {shape}")
            array = array.reshape(shape)
        return self._finite(array, axis)

    def _finite(self, array: Array, axis: int) -> Array:
        if not is_finite(array):
            needed = array if self.rows is None else array.take(self.rows, axis)
            if not np.isfinite(needed).all():
                raise self._unfit("NaN" if np.isnan(needed).any() else "inf", "finite numbers")
            array = np.where(np.isfinite(array), array, 0.0)
        return array

    def _label(self) -> str:
        name = getattr(self.function, "__name__", self.role)
        return self.role if name == self.role else f"{self.role} ({name})"

    def _unfit(self, found: str, expected: str) -> ModelError:
        return ModelError(
            f"{self._label()} returned {found} at t={self.time:.12g}; expected {expected}"
        )


def numerical_jacobian(
    function: Callable[[Array], Array], x: Array, P: Array, centre: Array
) -> Array:
    """Return the Jacobian at `x`, where the function's value is `centre`, by central differences.

    A step suits the state's size, or its spread if the state is near zero. Where one side fails, or
    jumps as a wrapped angle does, the other side is used alone.
    """
    sizes = np.maximum(np.abs(x), np.minimum(np.sqrt(np.abs(P.diagonal())), 1.0))
    jacobian = np.empty((len(centre), len(x)))
    for i, size in enumerate(sizes.tolist()):
        changes, widths, failure = [], [], None
        for side in (6e-6, -6e-6):
            moved = x.copy()
            moved[i] += side * (size or 1.0)
            try:
                with np.errstate(invalid="ignore"):
                    changes.append(function(moved) - centre)
                widths.append(moved[i] - x[i])
            except ModelError as error:
                failure = error
        if failure and not changes:
            raise failure
        ahead, behind = changes[0] / widths[0], changes[-1] / widths[-1]
        jacobian[:, i] = 0.5 * (ahead + behind)
        gap = np.abs(ahead - behind)
        if gap.max() * abs(widths[0]) > 0.5:
            gentler = np.where(np.abs(ahead) < np.abs(behind), ahead, behind)
            jumps = (gap * abs(widths[0]) > 0.5) & (gap > 100 * np.abs(gentler))
            jacobian[jumps, i] = gentler[jumps]
    return jacobian


def _share_memory(first: Any, last: Any) -> bool:
    if first is last:
        return isinstance(first, np.ndarray | list)
    return getattr(first, "base", None) is not None and np.shares_memory(first, last)
