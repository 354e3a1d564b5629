"""Linear constraints on the states of a window: bounds, equalities, monotonicity and curvature.

Each one restricts a quantity ``w @ x``, and becomes rows of ``lower <= A @ window <= upper``.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from ...core.checks import Array, as_array, as_matrix, as_number, check_names
from ...core.errors import InputError


def weights_of(of: Any, size: int, names: Sequence[str]) -> Array:
    """Return one row of weights on the state for each quantity that `of` describes."""
    if of is None:
        return np.eye(size)
    if isinstance(of, str | Integral):
        of = {of: 1.0}
    if isinstance(of, Mapping):
        weights = np.zeros((1, size))
        for state, weight in of.items():
            weights[0, _position(state, size, names)] += as_number(f"of[{state!r}]", weight)
    elif isinstance(of, list | tuple) and any(isinstance(item, str | Mapping) for item in of):
        weights = np.vstack([weights_of(item, size, names) for item in of])
    else:
        weights = as_matrix("of (a weight for each state)", of, None, size)
    if not len(weights) or not weights.any(axis=1).all():
        raise InputError(f"of must give some state a weight other than zero, got {of!r}")
    return weights


def _position(state: Any, size: int, names: Sequence[str]) -> int:
    if isinstance(state, str):
        if not names:
            raise InputError(
                f"of must use indices, since only a filter made by from_model has state names, "
                f"got {state!r}"
            )
        check_names("state", [state], names)
        return list(names).index(state)
    if isinstance(state, bool) or not isinstance(state, Integral) or not -size <= int(state) < size:
        raise InputError(f"of must use state indices from 0 to {size - 1}, got {state!r}")
    return int(state)


def _limits(name: str, value: Any, absent: float) -> Array:
    """Return flat limits, in which None and the infinity `absent` both mean no limit."""
    entries = np.array(value, dtype=object).ravel()
    free = np.array([entry is None or entry == absent for entry in entries], dtype=bool)
    limits = np.full(len(entries), absent)
    limits[~free] = as_array(name, entries[~free].tolist())
    return limits


def one_each(name: str, values: Array, count: int) -> Array:
    """Return a value for each of `count` quantities, from one for all or one each."""
    if len(values) not in (1, count):
        raise InputError(f"{name} must be one number or have shape ({count},), got {values.shape}")
    return np.broadcast_to(values, count)


class Constraint:
    """Base of the constraints: limits on the `order`-th difference in time of some quantities."""

    order: ClassVar[int] = 0
    of: Any
    name: str | None

    def limits(self, count: int) -> tuple[Array, Array]:
        """Return the lower and the upper limit for each of `count` quantities."""
        raise NotImplementedError

    def __repr__(self) -> str:
        if self.name is not None:
            return f"{type(self).__name__}({self.name})"
        given = {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]
        arguments = (
            f"{key}={value.tolist() if isinstance(value, np.ndarray) else value!r}"
            for key, value in given.items()
            if value is not None
        )
        return f"{type(self).__name__}({', '.join(arguments)})"


@dataclass(frozen=True, eq=False, repr=False)
class Bounds(Constraint):
    """Keep states, or linear combinations of them, between limits at every instant.

    Parameters
    ----------
    lower, upper : float or array_like, optional
        One limit for all quantities, or one each. None or an infinity means no limit.
    of : int, str, dict or array_like, optional
        What is constrained; by default every state. An index or a name is one state. A dict from
        indices or names to weights, or a vector with a weight for each state, is one linear
        combination. A matrix, or a list of names or dicts, is several.
    name : str, optional
        Stands for the arguments in reports and errors.
    """

    lower: Any = None
    upper: Any = None
    _: KW_ONLY
    of: Any = None
    name: str | None = None

    def __post_init__(self) -> None:
        if self.lower is None and self.upper is None:
            raise InputError("Bounds needs lower, upper or both, got neither")
        self.limits(max(np.size(self.lower), np.size(self.upper)))

    def limits(self, count: int) -> tuple[Array, Array]:
        lower = one_each("lower", _limits("lower", self.lower, -np.inf), count)
        upper = one_each("upper", _limits("upper", self.upper, np.inf), count)
        if (lower > upper).any():
            raise InputError(
                f"the bounds contradict each other: lower must not exceed upper, "
                f"got lower={self.lower!r} and upper={self.upper!r}"
            )
        return lower, upper


@dataclass(frozen=True, eq=False, repr=False)
class LinearEquality(Constraint):
    """Hold linear combinations of states at given values at every instant, as a balance does.

    Parameters
    ----------
    of : int, str, dict or array_like
        What is constrained, as for `Bounds`.
    value : float or array_like
        One value for all quantities, or one each.
    name : str, optional
        Stands for the arguments in reports and errors.
    """

    of: Any
    value: Any
    _: KW_ONLY
    name: str | None = None

    def __post_init__(self) -> None:
        as_array("value", self.value)

    def limits(self, count: int) -> tuple[Array, Array]:
        value = one_each("value", as_array("value", self.value).ravel(), count)
        return value, value


@dataclass(frozen=True, eq=False, repr=False)
class Shape(Constraint):
    """Base of the constraints that give a difference in time one `sign`."""

    sign: ClassVar[int]
    of: Any
    _: KW_ONLY
    name: str | None = None

    def limits(self, count: int) -> tuple[Array, Array]:
        zero, infinity = np.zeros(count), np.full(count, np.inf)
        return (zero, infinity) if self.sign > 0 else (-infinity, zero)


class Nondecreasing(Shape):
    """A quantity does not fall within the window, which must hold at least two states.

    Parameters
    ----------
    of : int, str, dict or array_like
        What is constrained, as for `Bounds`.
    name : str, optional
        Stands for `of` in reports and errors.
    """

    order, sign = 1, 1


class Nonincreasing(Shape):
    """A quantity does not rise within the window, which must hold at least two states.

    Parameters
    ----------
    of : int, str, dict or array_like
        What is constrained, as for `Bounds`.
    name : str, optional
        Stands for `of` in reports and errors.
    """

    order, sign = 1, -1


class Convex(Shape):
    """A quantity's slope does not fall within the window, which must hold at least three states.

    Parameters
    ----------
    of : int, str, dict or array_like
        What is constrained, as for `Bounds`.
    name : str, optional
        Stands for `of` in reports and errors.
    """

    order, sign = 2, 1


class Concave(Shape):
    """A quantity's slope does not rise within the window, which must hold at least three states.

    Parameters
    ----------
    of : int, str, dict or array_like
        What is constrained, as for `Bounds`.
    name : str, optional
        Stands for `of` in reports and errors.
    """

    order, sign = 2, -1


def differences(order: int, steps: Sequence[float]) -> Array:
    """Return the matrix that takes `order`-th differences of values that lie `steps` apart.

    A second difference is the height of the chord above the middle value, doubled. That is
    ``[1, -2, 1]`` on an even grid, and has the sign of the curvature on any grid.
    """
    identity = np.eye(len(steps) + 1)
    if order == 0:
        return identity
    first = identity[1:] - identity[:-1]
    if order == 1:
        return first
    lengths = np.maximum(steps, 1e-300)[:, None]
    before, after = lengths[:-1], lengths[1:]
    return 2 * (before * first[1:] - after * first[:-1]) / (before + after)
