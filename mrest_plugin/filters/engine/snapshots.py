"""Private copies of what users may later change in place, so that a replay sees it as it was.

A snapshot is never modified, so all records share one for as long as its source is unchanged.
"""

from __future__ import annotations

import io
import math
import pickle
from collections import deque
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from types import MethodType, ModuleType
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
from numpy import ndarray

from ...core.checks import Array, as_array, as_covariance
from ...core.errors import CheckpointError, InputError
from ...core.quick_checks import covariance, matrix

CONTAINERS = (list, tuple, dict, deque)
LONGEST_COPIED = 64  # a longer container is not copied entry by entry at every step

_SCALARS = (float, int, str, bool, type(None), np.number, np.bool_)
_DEEPEST = 5  # beyond this, containers may hold themselves, which pickle can deal with
_SMALL = 512  # bytes; finding a smaller array's last snapshot costs more than a new one
_latest: WeakValueDictionary[int, Any] = WeakValueDictionary()  # by the id of their sources

# The model's matrices.


class Checked:
    """The checked copy of one matrix, ``check(name, value, size)``, made again when it changes."""

    __slots__ = ("_check", "_key", "_name", "_result", "_shape", "_size")

    def __init__(self, name: str, check: Callable[[str, Any, Any], Any]) -> None:
        self._name, self._check = name, check
        self._key: Any = None
        self._shape = self._size = None

    def of(self, value: Any, size: Any = None) -> Any:
        try:
            key, shape = value.tobytes(), value.shape
        except AttributeError:
            key, shape = value if isinstance(value, float | int) else object(), None
        if key != self._key or shape != self._shape or size != self._size:
            result = self._check(self._name, value, size)
            self._result, self._key, self._shape, self._size = result, key, shape, size
        return self._result


class CheckedPair:
    """The record ``make(a, b, size)`` of two matrices, made again when either changes."""

    __slots__ = ("_a", "_a_bytes", "_b", "_b_bytes", "_make", "_record", "_size")

    def __init__(self, make: Callable[[Any, Any, Any], Any]) -> None:
        self._make = make
        nothing: Any = object()
        self._a = self._b = self._size = self._record = nothing
        self._a_bytes = self._b_bytes = b""

    def of(self, a: Any, b: Any, size: Any) -> Any:
        if (
            a is self._a
            and b is self._b
            and a.tobytes() == self._a_bytes
            and b.tobytes() == self._b_bytes
            and size == self._size
        ):
            return self._record
        record = self._make(a, b, size)
        if type(a) is type(b) is ndarray:
            known = record, a, b, a.tobytes(), b.tobytes(), size
            self._record, self._a, self._b, self._a_bytes, self._b_bytes, self._size = known
        return record


def broadcast_covariance(name: str, value: Any, size: int) -> Array:
    """Do as `covariance`, but add a scalar to every entry, as filterpy does with `kf.Q`."""
    if isinstance(value, (float, int)) or getattr(value, "size", None) == 1:
        return np.full((size, size), as_covariance(name, value, 1).item())
    return covariance(name, value, size)


def transition(name: str, value: Any, size: int) -> Array:
    """Return a square matrix."""
    return matrix(name, value, size, size)


def any_array(name: str, value: Any, size: None) -> Array:
    """Return an array of any shape, as B may be."""
    return as_array(name, value)


def deferred_covariance(name: str, value: Any, size: int) -> Array | str:
    """Return a covariance, or the message of its refusal. See `usable`."""
    try:
        return covariance(name, value, size)
    except InputError as error:
        return str(error)


def deferred_matrix(name: str, value: Any, shape: tuple[int, int]) -> Array | str:
    """Return a matrix, or the message of its refusal. See `usable`."""
    try:
        return matrix(name, value, *shape)
    except InputError as error:
        return str(error)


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


# Functions' arguments, and a subclass's attributes.


@dataclass(frozen=True, eq=False)
class Kept:
    """An object of any class as it was, taken apart by pickle.

    Its arrays are snapshots of their own. Functions and filters are referred to, and not copied.
    An object that pickle refuses has no `structure`, and a replay sees it as it is by then.
    """

    original: Any
    structure: bytes
    parts: list[Any]

    def matches(self, structure: bytes, parts: list[Any]) -> bool:
        return structure == self.structure and all(map(identical, parts, self.parts))

    def restored(self) -> Any:
        """Return the user's own object if it is unchanged, or else a copy of what it was."""
        if not self.structure or self.matches(*taken_apart(self.original)):
            return self.original
        return _Assembler(self.structure, self.parts).load()

    def __deepcopy__(self, memo: dict[int, Any]) -> Kept:
        if not self.structure:
            return self
        return Kept(deepcopy(self.original, memo), self.structure, deepcopy(self.parts, memo))


class LeftOut(NamedTuple):
    """Stands in a pickle for an argument that could not be stored."""

    name: str


def snapshot(value: Any, depth: int = 0) -> Any:
    """Return a record of `value` for `fresh`. A function is its own record."""
    if isinstance(value, _SCALARS) or callable(value):
        return value
    if _is_numeric_array(value):
        if value.nbytes < _SMALL:
            return value.copy()
        if not identical(known := _latest.get(id(value)), value):
            _latest[id(value)] = known = value.copy()
        return known
    if type(value) in CONTAINERS and len(value) <= LONGEST_COPIED and depth < _DEEPEST:
        return _mapped(lambda item: snapshot(item, depth + 1), value)
    known, (structure, parts) = _latest.get(id(value)), taken_apart(value)
    if not (isinstance(known, Kept) and known.matches(structure, parts)):
        parts = [snapshot(part) if _is_numeric_array(part) else part for part in parts]
        _latest[id(value)] = known = Kept(value, structure, parts)
    return known


def fresh(value: Any) -> Any:
    """Return a copy of a snapshot or of plain data, which its receiver may write to."""
    if type(value) is np.ndarray:
        return value.copy()
    if type(value) in CONTAINERS:
        return _mapped(fresh, value)
    if type(value) is LeftOut:
        raise CheckpointError(
            f"a replay needs an argument of type {value.name}, which no pickle holds"
        )
    return value.restored() if type(value) is Kept else value


def identical(a: Any, b: Any) -> bool:
    """Return whether two values of plain data are the same in type and in every bit."""
    if a is b:
        return True
    if type(a) is not type(b):
        return False
    if isinstance(a, np.ndarray):
        return (a.shape, a.dtype) == (b.shape, b.dtype) and a.tobytes() == b.tobytes()
    if type(a) is dict:
        return identical(list(a.items()), list(b.items()))
    if type(a) in CONTAINERS:
        return len(a) == len(b) and all(map(identical, a, b))
    return isinstance(a, (*_SCALARS, MethodType)) and bool(a == b or (a != a and b != b))


def is_plain(value: Any, longest: float = np.inf) -> bool:
    """Return whether a value is numbers and text only, in containers no longer than `longest`."""
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "fiub"
    if type(value) in CONTAINERS:
        items = value.items() if type(value) is dict else value
        return len(value) <= longest and all(is_plain(item, longest) for item in items)
    return isinstance(value, _SCALARS) and not isinstance(value, np.complexfloating)


def _is_numeric_array(value: Any) -> bool:
    return type(value) is np.ndarray and not value.dtype.hasobject


def _mapped(function: Callable[[Any], Any], container: Any) -> Any:
    if type(container) is dict:
        return {key: function(item) for key, item in container.items()}
    if type(container) is deque:
        return deque(map(function, container), container.maxlen)
    return type(container)(map(function, container))


def taken_apart(value: Any) -> tuple[bytes, list[Any]]:
    """Return the `structure` and the `parts` of a `Kept`."""
    file = io.BytesIO()
    divider = _Divider(file)
    try:
        divider.dump(value)
    except Exception:  # a lock, a file, or a class that refuses in its own way
        return b"", []
    return file.getvalue(), [part for _, part in divider.parts.values()]


class _Divider(pickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.parts: dict[int, tuple[int, Any]] = {}

    def persistent_id(self, value: Any) -> int | None:
        is_filter = hasattr(type(value), "_multirate")
        if is_filter or _is_numeric_array(value) or callable(value) or type(value) is ModuleType:
            return self.parts.setdefault(id(value), (len(self.parts), value))[0]
        return None


class _Assembler(pickle.Unpickler):
    def __init__(self, structure: bytes, parts: list[Any]) -> None:
        super().__init__(io.BytesIO(structure))
        self._parts = fresh(parts)

    def persistent_load(self, place: int) -> Any:
        return self._parts[place]
