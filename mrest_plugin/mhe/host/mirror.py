"""Vectors that are NumPy arrays to us and CasADi objects to the user."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ...core.checks import Array


class Mirror:
    """An array, with a CasADi twin that is made on demand and from then on kept in step.

    Making a CasADi matrix costs as much as a Newton step, so only users who look pay for it.

    Parameters
    ----------
    array : ndarray
    template : CasADi structure, optional
        The twin is a numeric structure of this layout, or else a plain ``DM``.
    """

    def __init__(self, array: Array, template: Any = None) -> None:
        self._array, self._template = array, template
        self._twin: Any = None

    def __deepcopy__(self, memo: dict[int, Any]) -> Mirror:
        return Mirror(self.read().copy(), self._template)

    def read(self) -> Array:
        """Return the values, with what the user has written into the twin. Do not modify them."""
        return self._array if self._twin is None else flatten(self._twin)

    def write(self, array: Array) -> None:
        self._array = array
        if self._template is None:
            self._twin = None
        elif self._twin is not None:
            self._twin.master = ca.DM(array)

    def twin(self) -> Any:
        if self._twin is None:
            matrix = ca.DM(self._array)
            self._twin = matrix if self._template is None else self._template(matrix)
        return self._twin


def flatten(value: Any) -> Array:
    """Return the entries of a CasADi matrix or numeric structure, or of an array."""
    value = getattr(value, "cat", value)
    if isinstance(value, ca.DM) and value.is_dense():
        return np.array(value.nonzeros(), float)
    return np.array(value, float).ravel("F")
