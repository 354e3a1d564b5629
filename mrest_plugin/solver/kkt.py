"""The optimality conditions of a programme, evaluated in the order that makes them banded.

The unknowns z are the variables and the multipliers of the rows. The residual is the gradient of
the Lagrangian for a variable and the value of g for a row, and Newton's matrix is [H J'; J 0].
"""

from __future__ import annotations

import math
from typing import Any

import casadi as ca
import numpy as np

from ..core.checks import Array
from ..models.evaluation import symbols_for
from .banded import BandMatrix, band_order
from .programme import Call, Programme


class Conditions:
    """Set `z` and `p` in place, then call `evaluate` or `linearise`.

    Attributes
    ----------
    order : ndarray of int
        The entry of [x; g] that each unknown belongs to.
    is_variable : ndarray of bool
    residual : ndarray
    cost : float
    magnitude, weights : ndarray
        For a value of one of the model's quantities, that quantity's largest value in the window
        and its reciprocal; 0 for the other unknowns. They are set by `linearise` and `measure`.
    finite, convex : bool
        Whether the last linearisation was finite, and curved upwards along every variable.
    """

    def __init__(self, programme: Programme) -> None:
        self._programme = programme
        x, p, multipliers, f, g = symbols = self._symbols()
        gradient = ca.gradient(f, x)
        hessian, jacobian = ca.jacobian(gradient, x), ca.jacobian(g, x)
        rows, columns, _ = _pattern(hessian, jacobian)
        order = band_order(rows, columns, x.numel() + g.numel())
        self._place = np.argsort(order)
        self.order = np.flatnonzero(programme.used)[order]
        self.is_variable = order < x.numel()
        self.z, self.p = np.zeros(len(order)), np.zeros(p.numel())
        quantity = programme.quantity[programme.used[: len(programme.quantity)]]
        kinds = np.unique(quantity[quantity >= 0])
        self._members = [np.flatnonzero(quantity == kind).tolist() for kind in kinds]
        self._group = np.full(len(order), len(kinds))
        for group, members in enumerate(self._members):
            self._group[self._place[members]] = group

        residual = ca.vertcat(ca.gradient(f + ca.dot(multipliers, g), x), g)[order.tolist()]
        self._evaluate = self._bind("residual", symbols, residual, f, ca.sum1(residual))
        self._measure = self._bind("measure", symbols, self._magnitudes(x))
        self._matrices = {False: self._matrix(symbols, gradient, hessian, jacobian)}
        self.width = self._matrices[False][2].width

    def evaluate(self) -> bool:
        """Compute `residual` and `cost`, and tell whether they are finite."""
        result = self._evaluate()
        self.residual, self.cost = result[:-2], result.item(-2)
        return math.isfinite(self.cost + result.item(-1))

    def measure(self) -> None:
        self._spread(self._measure())

    def linearise(self, exact: bool) -> BandMatrix:
        """Compute `residual`, and return Newton's matrix: exact, or without the rows' curvature."""
        if exact not in self._matrices:  # many problems never need it, and it is slow to derive
            x, _, multipliers, f, g = symbols = self._symbols()
            hessian = ca.hessian(f + ca.dot(multipliers, g), x)[0]
            self._matrices[True] = self._matrix(
                symbols, ca.gradient(f, x), hessian, ca.jacobian(g, x)
            )
        call, source, matrix = self._matrices[exact]
        result, start = call(), len(self.z) + 2 * len(self._members) + 2
        self.residual, matrix.values = result[: len(self.z)], result[start:].take(source)
        self._spread(result[len(self.z) : start])
        self.convex, self.finite = result.item(-1) >= 0, math.isfinite(result.dot(result))
        return matrix

    def _spread(self, magnitudes: Array) -> None:
        self.magnitude = magnitudes.take(self._group)
        self.weights = magnitudes[len(self._members) + 1 :].take(self._group)

    def _magnitudes(self, x: Any) -> Any:
        largest = ca.vertcat(*(ca.mmax(ca.fabs(x[members])) for members in self._members))
        typical = ca.fmax(largest, 1e-30)
        return ca.vertcat(typical, 0, 1 / typical, 0)

    def functions(self) -> list[ca.Function]:
        """Return the functions that every solve calls, for code generation."""
        return [self._evaluate.function, self._matrices[False][0].function]

    def load(self, library: str) -> None:
        """Call the compiled versions of `functions` from now on."""
        self._evaluate, matrix = (
            Call(ca.external(function.name(), library), self.z, self.p)
            for function in self.functions()
        )
        self._matrices[False] = matrix, *self._matrices[False][1:]

    def _symbols(self) -> tuple[Any, ...]:
        function, used = self._programme.function, self._programme.used
        symbol, count = symbols_for(function), function.nnz_in(0)
        x, p = symbol.sym("x", int(used[:count].sum())), symbol.sym("p", function.nnz_in(1))
        f, g = function(x[np.maximum(np.cumsum(used[:count]) - 1, 0).tolist()], p)
        g = g[np.flatnonzero(used[count:]).tolist()]
        return x, p, symbol.sym("multipliers", g.numel()), f, g

    def _bind(self, name: str, symbols: tuple[Any, ...], *results: Any) -> Call:
        (x, p, multipliers, *_), result = symbols, ca.vertcat(*results)
        if isinstance(x, ca.SX):
            z = ca.vertcat(x, multipliers)[np.argsort(self._place).tolist()]
        else:  # a permutation of MX symbols is not a symbol
            z = ca.MX.sym("z", len(self._place))
            inner = ca.Function("inner", [ca.vertcat(x, multipliers), p], [result])
            result = inner(z[self._place.tolist()], p)
        function = ca.Function(name, [z, p], [ca.densify(result)])
        return Call(function, self.z, self.p)

    def _matrix(
        self, symbols: tuple[Any, ...], gradient: Any, hessian: Any, jacobian: Any
    ) -> tuple[Call, Array, BandMatrix]:
        x, _, multipliers, _, g = symbols
        rows, columns, source = _pattern(hessian, jacobian)
        residual = ca.vertcat(gradient + jacobian.T @ multipliers, g)[
            np.argsort(self._place).tolist()
        ]
        entries = [ca.vec(matrix.nz[:]) for matrix in (ca.triu(hessian), jacobian) if matrix.nnz()]
        flattest = ca.mmin(ca.diag(hessian))
        call = self._bind("matrix", symbols, residual, self._magnitudes(x), *entries, flattest)
        return call, source, BandMatrix(self._place[rows], self._place[columns], len(self._place))


def _pattern(hessian: Any, jacobian: Any) -> tuple[Array, Array, Array]:
    """Return the rows and columns of [H J'; J 0], and their places in the entries of triu(H), J."""
    upper = np.array(ca.triu(hessian.sparsity()).get_triplet(), int)
    lower = np.array(jacobian.sparsity().get_triplet(), int)
    lower[0] += hessian.shape[0]
    rows, columns = np.hstack([upper, lower])
    mirrored = np.flatnonzero(rows != columns)
    return (
        np.concatenate([rows, columns[mirrored]]),
        np.concatenate([columns, rows[mirrored]]),
        np.concatenate([np.arange(len(rows)), mirrored]),
    )
