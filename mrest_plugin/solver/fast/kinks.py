"""Kinks: the places where fmin, fmax, fabs or if_else changes branch, or a root's domain ends.

Each has a *switch*, a value whose sign picks the branch. Newton's method cannot end on a kink,
since either branch sends it to the other. But with a kink *held* to one branch, and a row that
keeps its switch on that side, the programme is smooth and the kink is a bound like any other.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from ...core.checks import Array
from ..derivatives import Derivatives
from ..programme import Call, Programme, Term

# (a, b) -> the switch, and the result where it is positive and where it is negative.
_BRANCHES: dict[int, Callable[..., tuple[Any, Any, Any]]] = {
    ca.OP_FMAX: lambda a, b: (a - b, a, b),
    ca.OP_FMIN: lambda a, b: (a - b, b, a),
    ca.OP_FABS: lambda a: (a, a, -a),
    ca.OP_SIGN: lambda a: (a, 1, -1),
    ca.OP_LT: lambda a, b: (b - a, 1, 0),
    ca.OP_LE: lambda a, b: (b - a, 1, 0),
}
# These are defined on one side of zero only.
_EDGES = {ca.OP_SQRT, ca.OP_LOG, ca.OP_POW, ca.OP_CONSTPOW}


class _Exposed(NamedTuple):
    """A term with a parameter and a row added for each kink, and (x, p) -> its switches."""

    derivatives: Derivatives
    switches: ca.Function
    is_edge: list[bool]
    in_rows: list[bool]


# Every length of a chain has the same terms.
_exposed: WeakKeyDictionary[Derivatives, _Exposed] = WeakKeyDictionary()


class Kinks:
    """The kinks of a programme. Those in a function that has no scalar form cannot be seen.

    Attributes
    ----------
    programme : Programme
        The original with one more parameter and row for each kink, after all the others. A
        parameter of 1 or -1 holds that branch and makes the row the switch; 0 leaves the kink be.
    is_edge : ndarray of bool
        Which are the edge of a domain, with no branch on the negative side.
    in_rows : ndarray of bool
        Which have an effect on the rows, and not on the cost alone.
    """

    def __init__(self, programme: Programme) -> None:
        size, n_parameters = len(programme.used), sum(t.parameters.size for t in programme.terms)
        terms, self._switches = [], []
        is_edge: list[bool] = []
        in_rows: list[bool] = []
        for derivatives, unknowns, parameters in programme.terms:
            if derivatives not in _exposed:
                _exposed[derivatives] = _expose(derivatives.function)
            exposed, count = _exposed[derivatives], len(unknowns)
            added = len(is_edge) + np.arange(count * len(exposed.is_edge)).reshape(count, -1)
            is_edge += exposed.is_edge * count
            in_rows += exposed.in_rows * count
            places = (
                np.hstack([unknowns, size + added]),
                np.hstack([parameters, n_parameters + added]),
            )
            terms.append(Term(exposed.derivatives, *places))
            x = unknowns[:, : derivatives.function.nnz_in(0)]
            self._switches.append((Call(exposed.switches.map(count)), x.ravel(), places[1].ravel()))
        self.is_edge, self.in_rows = np.array([is_edge, in_rows], bool)
        used = np.append(programme.used, np.ones(len(is_edge), bool))
        self.programme = Programme(terms, used, programme.quantity)

    def switches(self, x: Array, p: Array) -> Array:
        """Return the value of every switch. `p` ends with the branches that are held."""
        return np.concatenate([call(x[own], p[given]) for call, own, given in self._switches])


def _expose(function: ca.Function) -> _Exposed:
    """Write `function` out again, operation by operation, with a choice of branch at each kink."""
    scalar = function.is_a("SXFunction")
    operations = [function.instruction_id(k) for k in range(function.n_instructions() * scalar)]
    if ca.OP_CALL in operations or not (_EDGES | _BRANCHES.keys()).intersection(operations):
        inputs = function.mx_in()
        return _Exposed(Derivatives(function), ca.Function("none", inputs, [ca.MX(0, 1)]), [], [])

    x, p = inputs = function.sx_in()
    outputs = [[ca.SX(0)] * function.nnz_out(i) for i in range(2)]
    work: dict[int, tuple[Any, bool]] = {}  # by place: an expression, and whether it varies with x
    branches, switches, is_edge = [], [], []
    for k, operation in enumerate(operations):
        source, target = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_CONST:
            work[target[0]] = ca.SX(function.instruction_constant(k)), False
        elif operation == ca.OP_INPUT:
            work[target[0]] = inputs[source[0]][source[1]], source[0] == 0
        elif operation == ca.OP_OUTPUT:
            outputs[target[0]][target[1]] = work[source[0]][0]
        else:
            operands, varies = zip(*(work[place] for place in source), strict=True)
            result = (ca.SX.unary if len(source) == 1 else ca.SX.binary)(operation, *operands)
            edge = operation in _EDGES and varies[0] and not operands[-1].is_integer()
            if edge or (operation in _BRANCHES and any(varies)):
                branch, switch = ca.SX.sym("branch"), operands[0]
                if not edge:
                    switch, positive, negative = _BRANCHES[operation](*operands)
                    result = ca.if_else(branch, ca.if_else(branch > 0, positive, negative), result)
                branches.append(branch)
                switches.append(switch)
                is_edge.append(edge)
            work[target[0]] = result, any(varies)

    inputs, g = [x, ca.vertcat(p, *branches)], ca.vertcat(ca.SX(0, 1), *outputs[1])
    met = {symbol.element_hash() for symbol in ca.symvar(g)}
    in_rows = [branch.element_hash() in met for branch in branches]
    rows = [ca.if_else(*pair, 0) for pair in zip(branches, switches, strict=True)]
    held = ca.Function("held", inputs, [outputs[0][0], ca.vertcat(g, *rows)])
    values = ca.Function("switches", inputs, [ca.vertcat(*switches)])
    return _Exposed(Derivatives(held), values, is_edge, in_rows)
