"""The optimality conditions of a programme, evaluated in the order that makes them banded.

The unknowns z are the variables and the multipliers of the rows. The residual is the gradient of
the Lagrangian for a variable and the value of g for a row, and Newton's matrix is [H J'; J 0].
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ..core.checks import Array
from ..models.evaluation import symbols_for
from .banded import BandMatrix, band_order
from .programme import Call, Programme


class Conditions:
    """Set `z` and `p` in place, then call `evaluate` and `linearise`.

    Attributes
    ----------
    order : ndarray of int
        The entry of [x; g] that each unknown belongs to.
    is_variable : ndarray of bool
    residual : ndarray
    """

    def __init__(self, programme: Programme) -> None:
        self._programme = programme
        x, p, multipliers, f, g = self._symbols()
        gradient = ca.gradient(f, x)
        hessian, jacobian = ca.jacobian(gradient, x), ca.jacobian(g, x)
        rows, columns, _ = _pattern(hessian, jacobian)
        order = band_order(rows, columns, x.numel() + g.numel())
        self._place = np.argsort(order)
        self.order = np.flatnonzero(programme.used)[order]
        self.is_variable = order < x.numel()
        self.z, self.p = np.zeros(len(order)), np.zeros(p.numel())

        residual = ca.vertcat(ca.gradient(f + ca.dot(multipliers, g), x), g)[order.tolist()]
        self._evaluate = self._bind("residual", x, p, multipliers, ca.vertcat(residual, f))
        self._matrices = {False: self._matrix(x, p, multipliers, hessian, jacobian)}
        matrix = self._matrices[False][2]
        self._curvatures = np.flatnonzero(matrix.rows == matrix.columns)
        self.width = matrix.width

    @property
    def residual(self) -> Array:
        return self._evaluate.result[:-1]

    @property
    def cost(self) -> float:
        return self._evaluate.result[-1]

    def evaluate(self) -> bool:
        """Compute `residual` and `cost`, and tell whether they are finite."""
        return bool(np.isfinite(self._evaluate()).all())

    def linearise(self, exact: bool) -> BandMatrix:
        """Return Newton's matrix: exact, or without the curvature of the rows (Gauss-Newton)."""
        if exact not in self._matrices:  # many problems never need it, and it is slow to derive
            x, p, multipliers, f, g = self._symbols()
            hessian = ca.hessian(f + ca.dot(multipliers, g), x)[0]
            self._matrices[True] = self._matrix(x, p, multipliers, hessian, ca.jacobian(g, x))
        call, source, matrix = self._matrices[exact]
        matrix.values = call().take(source)
        return matrix

    def convex_cost(self) -> bool:
        """Tell whether the cost curved upwards along every variable when last linearised."""
        return self._matrices[False][2].values[self._curvatures].min(initial=0.0) >= 0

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

    def _bind(self, name: str, x: Any, p: Any, multipliers: Any, result: Any) -> Call:
        if isinstance(x, ca.SX):
            z = ca.vertcat(x, multipliers)[np.argsort(self._place).tolist()]
        else:  # a permutation of MX symbols is not a symbol
            z = ca.MX.sym("z", len(self._place))
            inner = ca.Function("inner", [ca.vertcat(x, multipliers), p], [result])
            result = inner(z[self._place.tolist()], p)
        function = ca.Function(name, [z, p], [ca.densify(result)], {"cse": True})
        return Call(function, self.z, self.p)

    def _matrix(
        self, x: Any, p: Any, multipliers: Any, hessian: Any, jacobian: Any
    ) -> tuple[Call, Array, BandMatrix]:
        rows, columns, source = _pattern(hessian, jacobian)
        entries = [ca.vec(matrix.nz[:]) for matrix in (ca.triu(hessian), jacobian) if matrix.nnz()]
        matrix = BandMatrix(self._place[rows], self._place[columns], len(self._place))
        return self._bind("matrix", x, p, multipliers, ca.vertcat(*entries)), source, matrix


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
