"""The symbolic work on one term of a programme. It is done once, however often the term occurs."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..core.checks import Array
from ..models.evaluation import symbols_for


class Linearisation(NamedTuple):
    """(z, p) -> [residual; f; the entries of Newton's matrix], and where those entries lie.

    They are the upper triangle of [H J'; J 0].
    """

    function: ca.Function
    rows: Array
    columns: Array


class Derivatives:
    """The derivatives of `function`: (x, p) -> (f, g), in terms of z = [x; the multipliers of g].

    The *residual* is the gradient of the Lagrangian, followed by g. Each derivative is worked out
    when it is first needed: many problems never need the exact Hessian, which is slow to derive.
    """

    def __init__(self, function: ca.Function) -> None:
        self.function = function

    def __deepcopy__(self, memo: dict[int, Any]) -> Derivatives:
        return self

    @cached_property
    def has_linear_rows(self) -> bool:
        """Whether the Gauss-Newton matrix is the exact one."""
        x, _, _, _, g = self._symbols
        return not (g.numel() and any(ca.which_depends(g, x, 2, True)))

    @cached_property
    def residual(self) -> ca.Function:
        """(z, p) -> [residual; f]."""
        x, multipliers, p, f, g = self._symbols
        result = ca.vertcat(ca.gradient(f + ca.dot(multipliers, g), x), g, f)
        return ca.Function("residual", [ca.vertcat(x, multipliers), p], [ca.densify(result)])

    @cached_property
    def gauss_newton(self) -> Linearisation:
        """Newton's matrix without the curvature of the rows."""
        x, _, _, f, _ = self._symbols
        return self._linearisation(ca.jacobian(ca.gradient(f, x), x))

    @cached_property
    def exact(self) -> Linearisation:
        x, multipliers, _, f, g = self._symbols
        return self._linearisation(ca.hessian(f + ca.dot(multipliers, g), x)[0])

    def compiled(self, library: str) -> Derivatives:
        """Return a copy that takes `residual` and `gauss_newton` from a shared library."""
        twin, matrix = copy.copy(self), self.gauss_newton
        twin.residual = ca.external(self.residual.name(), library)
        twin.gauss_newton = matrix._replace(function=ca.external(matrix.function.name(), library))
        return twin

    @cached_property
    def _symbols(self) -> tuple[Any, ...]:
        symbol = symbols_for(self.function)
        x, p = symbol.sym("x", self.function.nnz_in(0)), symbol.sym("p", self.function.nnz_in(1))
        f, g = self.function(x, p)
        return x, symbol.sym("multipliers", g.numel()), p, f, ca.vec(g)

    def _linearisation(self, hessian: Any) -> Linearisation:
        x, multipliers, p, f, g = self._symbols
        # Forward or reverse, whichever takes fewer sweeps. CasADi's default leans to forward.
        jacobian = ca.jacobian(g, x, {"helper_options": {"ad_weight": 0.5}})
        hessian = ca.triu(hessian)
        gradient = ca.gradient(f, x) + jacobian.T @ multipliers
        entries = [ca.vec(matrix.nz[:]) for matrix in (hessian, jacobian) if matrix.nnz()]
        result = ca.densify(ca.vertcat(gradient, g, f, *entries))
        upper = np.array(hessian.sparsity().get_triplet(), int)
        row, variable = np.array(jacobian.sparsity().get_triplet(), int)
        rows, columns = np.hstack([upper, [variable, x.numel() + row]])
        function = ca.Function("matrix", [ca.vertcat(x, multipliers), p], [result])
        return Linearisation(function, rows, columns)
