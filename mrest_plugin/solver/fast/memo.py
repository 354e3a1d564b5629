"""Work that is not done again while its inputs stay the same, as the bounds mostly do."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from ...core.checks import Array

Result = TypeVar("Result")


class Memo(Generic[Result]):
    """A function of arrays of fixed shapes that keeps its last result, which nobody may modify.

    The arrays are compared bit for bit, so no result depends on an earlier call. The function must
    not return views of them.
    """

    def __init__(self, function: Callable[..., Result]) -> None:
        self._function = function
        self._last: tuple[Any, Any] = None, None

    def __call__(self, *arrays: Array) -> Result:
        key = tuple(map(np.ndarray.tobytes, arrays))
        if key != self._last[0]:
            self._last = key, self._function(*arrays)
        return self._last[1]
