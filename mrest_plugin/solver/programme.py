"""What the two solvers share: a nonlinear programme, its solution, and bound CasADi calls."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..core.checks import Array
from ..models.evaluation import may_fail
from .derivatives import Derivatives


class Term(NamedTuple):
    """A function (x, p) -> (f, g) that occurs in a programme, with a row for each occurrence.

    Attributes
    ----------
    unknowns : ndarray of int
        Where its x and then its g lie in the programme's [x; g], in ascending order.
    parameters : ndarray of int
        Where its p lies in the programme's.
    """

    derivatives: Derivatives
    unknowns: Array
    parameters: Array


class Programme:
    """Minimise f(x, p) with bounds on the vector [x; g(x, p)].

    It is given as a function (x, p) -> (f, g), or as terms whose costs add up.

    Attributes
    ----------
    terms : list of Term
    used : ndarray of bool
        The entries of [x; g] that matter. The rest are variables that appear nowhere and rows that
        repeat another, which the host's layout holds and which would make Newton's matrix singular.
    quantity : ndarray of int
        For each entry of x, which of the model's quantities it is a value of; -1 for noise.
    """

    def __init__(self, function: ca.Function | list[Term], used: Array, quantity: Array) -> None:
        self.used, self.quantity = used, quantity
        if isinstance(function, list):
            self.terms = function
        else:
            self.function = function
            places = np.arange(len(used))[None], np.arange(function.nnz_in(1))[None]
            self.terms = [Term(Derivatives(function), *places)]
        unused = np.flatnonzero(~used)
        self._unused = unused[unused < len(quantity)], unused[unused >= len(quantity)]

    def __deepcopy__(self, memo: dict[int, Any]) -> Programme:
        return self

    @cached_property
    def function(self) -> ca.Function:
        """(x, p) -> (f, g)."""
        x = ca.MX.sym("x", len(self.quantity))
        p = ca.MX.sym("p", sum(term.parameters.size for term in self.terms))
        cost, rows, places = 0, [], []
        for derivatives, unknowns, parameters in self.terms:
            own, own_rows = np.hsplit(unknowns, [derivatives.function.nnz_in(0)])
            f, g = derivatives.function.map(len(unknowns))(
                *(
                    ca.reshape(whole[picked.ravel().tolist(), 0], *picked.T.shape)
                    for whole, picked in ((x, own), (p, parameters))
                )
            )
            cost += ca.sum2(f)
            rows.append(ca.vec(g))
            places.append(own_rows.ravel())
        g = ca.vertcat(*rows)[np.argsort(np.concatenate(places)).tolist(), 0]
        return ca.Function("nlp", [x, p], [cost, g])

    def without_unused(self, bounds: Array, values: Array) -> Array:
        """Return `bounds` with the unused variables held at `values`, and the unused rows free."""
        variables, rows = self._unused
        if len(variables) or len(rows):
            bounds = bounds.copy()
        if len(variables):
            bounds[0][variables] = bounds[1][variables] = values[variables]
        if len(rows):
            bounds[0][rows], bounds[1][rows] = -np.inf, np.inf
        return bounds


class Declined(Exception):
    """The fast path cannot solve this problem. The message says why."""


class Solution(NamedTuple):
    """Three vectors over [x; g], with CasADi's sign for the multipliers.

    `side` is -1 where the lower bound is active, 1 where the upper one is, and 0 elsewhere.
    """

    values: Array
    multipliers: Array
    side: Array


def failure(status: str) -> dict[str, Any]:
    """Return the statistics of a solve that got nowhere."""
    return {
        "success": False,
        "return_status": status,
        "unified_return_status": "SOLVER_RET_UNKNOWN",
        "iter_count": 0,
        "cost": np.inf,
    }


class Call:
    """A function of vectors, bound to arrays, which spares CasADi's conversions on every call."""

    def __init__(self, function: ca.Function, *arguments: Array) -> None:
        self.function = function
        self.arguments = arguments or tuple(
            np.zeros(function.nnz_in(i)) for i in range(function.n_in())
        )
        self.result = np.zeros(function.nnz_out(0))
        self._buffer, self._run = function.buffer()
        self._may_fail = may_fail(function)
        for i, argument in enumerate(self.arguments):
            self._buffer.set_arg(i, argument.data)
        self._buffer.set_res(0, self.result.data)

    def __deepcopy__(self, memo: dict[int, Any]) -> Call:
        # The buffer holds raw addresses, so a copy binds its own arrays.
        return Call(self.function, *copy.deepcopy(self.arguments, memo))

    def __call__(self, *arguments: Array) -> Array:
        """Evaluate at the given arguments, or the bound ones. The next call reuses the result."""
        for i, argument in enumerate(arguments):
            self.arguments[i][:] = argument
        self._run()
        if self._may_fail and self._buffer.ret():
            self.result[:] = np.nan
        return self.result
