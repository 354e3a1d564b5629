"""A programme made of a head and any number of like stages."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ..core.checks import Array
from ..models.evaluation import compile_function, symbols_for
from .budget import Budget
from .derivatives import Derivatives
from .programme import Programme, Solution, Term
from .solvers import Solvers

_KEPT_LENGTHS = 4


class Chain:
    """The derivatives of one stage serve for all, so a new length needs no symbolic work.

    Parameters
    ----------
    head : casadi.Function
        (own variables, p) -> (f, g).
    stage : casadi.Function
        (link, own variables, p) -> (f, g).
    n_link : int
        The link is this many variables: the last ones of the stage, or the head, before.
    head_quantity, stage_quantity : ndarray of int
        `Programme.quantity` for the own variables.
    options : dict
        For IPOPT.
    """

    def __init__(
        self,
        head: ca.Function,
        stage: ca.Function,
        n_link: int,
        head_quantity: Array,
        stage_quantity: Array,
        options: dict[str, Any],
    ) -> None:
        self._head, self._stage = _derivatives(head), _derivatives(stage)
        self._n_link, self._options = n_link, options
        self._quantities = np.asarray(head_quantity, int), np.asarray(stage_quantity, int)
        self._solvers: dict[int, Solvers] = {}

    @property
    def derivatives(self) -> list[Derivatives]:
        """Those of the head and of a stage."""
        return [self._head, self._stage]

    def solve(
        self,
        choice: str,
        start: Solution,
        parameters: Array,
        bounds: Array,
        stated_once: Array,
        budget: Budget | None = None,
    ) -> tuple[Solution, dict[str, Any]]:
        """As `Solvers.solve`. Each of x, g and p holds the head's entries, then each stage's."""
        head, stage = self._head.function, self._stage.function
        count, rest = divmod(
            len(start.values) - head.nnz_in(0) - head.nnz_out(1),
            len(self._quantities[1]) + stage.nnz_out(1),
        )
        if rest or count < 0 or len(parameters) != head.nnz_in(1) + count * stage.nnz_in(1):
            raise ValueError(
                f"{len(start.values)} values and {len(parameters)} parameters do not make a head "
                "and a whole number of stages"
            )
        solvers = self._solvers.pop(count, None) or Solvers(
            self._programme(count), self._options, np.zeros(0, bool)
        )
        self._solvers[count] = solvers
        if len(self._solvers) > _KEPT_LENGTHS:
            del self._solvers[next(iter(self._solvers))]
        return solvers.solve(choice, start, parameters, bounds, stated_once, budget)

    def _programme(self, count: int) -> Programme:
        head, stage = self._head.function, self._stage.function
        first, each = self._quantities
        quantity = np.concatenate([first, np.tile(each, count)])
        n, n_head_rows = len(quantity), head.nnz_out(1)

        def runs(start: int, stride: int, width: int) -> Array:
            return start + stride * np.arange(count)[:, None] + np.arange(width)

        own = np.concatenate([np.arange(len(first)), n + np.arange(n_head_rows)])
        terms = [Term(self._head, own[None], np.arange(head.nnz_in(1))[None])]
        if count:
            variables = runs(len(first) - self._n_link, len(each), stage.nnz_in(0))
            rows = runs(n + n_head_rows, stage.nnz_out(1), stage.nnz_out(1))
            parameters = runs(head.nnz_in(1), stage.nnz_in(1), stage.nnz_in(1))
            terms.append(Term(self._stage, np.hstack([variables, rows]), parameters))
        size = n + n_head_rows + count * stage.nnz_out(1)
        return Programme(terms, np.ones(size, bool), quantity)


def _derivatives(function: ca.Function) -> Derivatives:
    """Return those of `function`, with all its inputs but the last joined into one."""
    symbol = symbols_for(function)
    *variables, p = (symbol.sym("input", function.nnz_in(i)) for i in range(function.n_in()))
    f, g = function(*variables, p)
    return Derivatives(compile_function("term", [ca.vertcat(*variables), p], [f, ca.vec(g)]))
