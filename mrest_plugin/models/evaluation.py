"""Calling CasADi functions on many points without paying for conversions."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ..core.checks import Array

# Buffers are kept for this many different numbers of points.
_KEPT_BINDINGS = 8


def compile_function(name: str, inputs: list[Any], outputs: list[Any]) -> ca.Function:
    """Make a function with dense results, in scalar operations where the model allows that."""
    function = ca.Function(name, inputs, [ca.densify(output) for output in outputs])
    if function.is_a("SXFunction"):
        return function
    try:
        return function.expand()
    except RuntimeError:  # it holds a node, such as a linear solver, that has no scalar form
        return function


def symbols_for(function: ca.Function) -> Any:
    """Return the fastest symbol class that `function` can be called with."""
    return ca.SX if function.is_a("SXFunction") else ca.MX


def may_fail(function: ca.Function) -> bool:
    """Tell whether an evaluation can give up, as a solver inside it can. Arithmetic cannot."""
    return not function.is_a("SXFunction") or bool(function.find_functions())


class Binding:
    """A function bound to arrays: fill `points` and `shared`, call `run()`, read `results`."""

    def __init__(self, function: ca.Function, count: int) -> None:
        self.points = np.zeros((count, function.nnz_in(0)))
        self.shared = np.zeros(function.nnz_in(1))
        self.results = np.zeros((count, function.nnz_out(0)))
        self._function = function if count == 1 else function.map(count, [False, True], [False])
        self._buffer, self.run = self._function.buffer()
        self._may_fail = may_fail(function)
        self._buffer.set_arg(0, self.points.data)
        self._buffer.set_arg(1, self.shared.data)
        self._buffer.set_res(0, self.results.data)

    def failed(self) -> bool:
        """Tell whether the last run gave up, as a solver inside the model can."""
        return self._may_fail and bool(self._buffer.ret())


class PointFunction:
    """A function (point, shared values) -> vector, evaluated for all rows of an array at once."""

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self._bindings: dict[int, Binding] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        # A binding holds raw addresses, so a copy makes its own.
        return type(self), (self.function,)

    def bind(self, count: int) -> Binding:
        """Return the binding for `count` points. Its arrays are reused by the next caller."""
        if count not in self._bindings:
            if len(self._bindings) == _KEPT_BINDINGS:
                del self._bindings[next(iter(self._bindings))]  # the oldest
            self._bindings[count] = Binding(self.function, count)
        return self._bindings[count]

    def __call__(self, points: Array, shared: Array) -> Array:
        binding = self.bind(len(points))
        binding.points[:] = points
        binding.shared[:] = shared
        binding.run()
        if binding.failed():
            return np.full_like(binding.results, np.nan)
        return binding.results.copy()
