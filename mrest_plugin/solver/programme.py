"""What the two solvers share: a nonlinear programme, its solution, and bound CasADi calls."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..core.checks import Array


@dataclass(frozen=True, eq=False)
class Programme:
    """Minimise f(x, p) with bounds on the vector [x; g(x, p)].

    Attributes
    ----------
    function : casadi.Function
        (x, p) -> (f, g).
    used : ndarray of bool
        The entries of [x; g] that matter. The rest are variables that appear nowhere and rows that
        repeat another, which the host's layout holds and which would make Newton's matrix singular.
    quantity : ndarray of int
        For each entry of x, which of the model's quantities it is a value of; -1 for noise.
    """

    function: ca.Function
    used: Array
    quantity: Array

    def __deepcopy__(self, memo: dict[int, Any]) -> Programme:
        return self


class Solution(NamedTuple):
    """Three vectors over [x; g], with CasADi's sign for the multipliers.

    `side` is -1 where the lower bound is active, 1 where the upper one is, and 0 elsewhere.
    """

    values: Array
    multipliers: Array
    side: Array


class Call:
    """A function of vectors, bound to arrays, which spares CasADi's conversions on every call."""

    def __init__(self, function: ca.Function, *arguments: Array) -> None:
        self.function = function
        self.arguments = arguments or tuple(
            np.zeros(function.nnz_in(i)) for i in range(function.n_in())
        )
        self.result = np.zeros(function.nnz_out(0))
        self._buffer, self._run = function.buffer()
        for i, argument in enumerate(self.arguments):
            self._buffer.set_arg(i, argument.data)
        self._buffer.set_res(0, self.result.data)

    def __deepcopy__(self, memo: dict[int, Any]) -> Call:
        # The buffer holds raw addresses, so a copy binds its own arrays.
        return Call(self.function, *copy.deepcopy(self.arguments, memo))

    def __call__(self, *arguments: Array) -> Array:
        """Evaluate at the given arguments, or the bound ones. The next call reuses the result."""
        for bound, argument in zip(self.arguments, arguments, strict=False):
            bound[:] = argument
        self._run()
        if self._buffer.ret():
            self.result[:] = np.nan
        return self.result
