"""The window's problem over any number of stages, for solving the kept history at once.

It has the same stages and the same form of prior. What a user adds to `nlp_obj` and `nlp_cons`
refers to the window's own variables, so it is not here. A single slack stays as its window left it.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...core import gaussian
from ...core.checks import Array
from ...models.evaluation import compile_function, symbols_for
from ...solver.chain import Chain
from ...solver.programme import Solution
from ..records import Belief, Node
from .packing import NO_READINGS
from .table import Table
from .window import Window, state_once


class LongProblem(NamedTuple):
    """A filled problem. `places` is where its table lies in [x; g]."""

    places: Array
    parameters: Array
    bounds: Array
    stated_once: Array


class LongWindow:
    """Fills the problem in for a stretch of nodes."""

    def __init__(self, window: Window, table: Table, options: dict[str, Any]) -> None:
        self._window, self._table, self._options = window, table, options
        at = table.at
        self._bounded = np.r_[at["y"], at["u"], at["noise"], at["v"]]  # in the packer's order

    def stage_bounds(self, nodes: Sequence[Node], limits: Array) -> Array:
        """Return the two tables of bounds for `nodes`, from those of the user's `limits`."""
        at, packed = self._table.at, self._window.packer.at
        rows, bounds = np.array([node.row for node in nodes]), limits.copy()
        for side, name in zip(bounds, ("lower", "upper"), strict=True):
            given = rows[:, packed[name]]
            side[:, self._bounded] = np.where(np.isnan(given), side[:, self._bounded], given)
        for k, node in enumerate(nodes):
            if node.waived or not node.length:
                freed = np.r_[at["nl_cons"], self._table.dependent]
                if node.length:
                    freed = freed[self._window.waived_rows(node.waived)]
                bounds[0, k, freed], bounds[1, k, freed] = -np.inf, np.inf
        return bounds

    def closing_stage(self, last: Node, u: Array, bounds: Array) -> tuple[Node, Array]:
        """Return a stage of no length that states `set_nl_cons` for the newest state.

        `u` and `bounds` are those of the `last` stage.
        """
        at, window = self._table.at, self._window
        node = last._replace(calls=(NO_READINGS,), length=0.0, u=u, gated=(), faulty=(), entry=None)
        node = window.packer.node(node)
        closing = self.stage_bounds([node], bounds[:, None])[:, 0]
        closing[:, at["inner"]] = [[-np.inf], [np.inf]]
        final = at["nl_cons"].start + window.problem.terms.final
        closing[:, final] = bounds[:, final]
        return node, closing

    def fill(self, prior: Belief, rows: Array, stage_bounds: Array) -> LongProblem:
        """Return the problem for packed nodes with the given two tables of bounds."""
        table, at, size = self._table, self._table.at, len(prior.x)
        own, stages = at["own"].stop - at["own"].start, np.arange(len(rows))[:, None]
        n_variables, n_rows = 2 * size + own * len(rows), table.width - at["end"].stop
        variables = size + own * stages + np.arange(at["end"].stop)
        places = np.hstack([variables, n_variables + size + n_rows * stages + np.arange(n_rows)])

        bounds = np.zeros((2, places.max() + 1))
        bounds[:, :size] = [[-np.inf], [np.inf]]
        bounds[:, places[0, at["start"]]] = stage_bounds[:, 0, at["start"]]
        bounds[:, places[:, size:]] = stage_bounds[:, :, size:]
        # These states equal the next ones, which have the same bounds.
        idle = places[rows[:, self._window.packer.at["length"].start] == 0]
        constant = self._window.constant_parameters
        freed = [idle[:, at["start"]], idle[:, at["inner"]], places[:, constant]]
        twins = places[:, table.twins].swapaxes(0, 1)
        parameters = np.concatenate([prior.x, gaussian.square_root(prior.P).ravel(), rows.ravel()])
        return LongProblem(places, parameters, bounds, state_once(bounds, twins, freed))

    def start(self, problem: LongProblem, table: Solution) -> Solution:
        """Return the vectors that hold a table."""
        blank = Solution(*np.zeros((3, problem.bounds.shape[1])))
        return self._table.write(table, problem.places, blank)

    @cached_property
    def chain(self) -> Chain:
        """The solvers, which many runs never need."""
        problem, table = self._window.problem, self._table
        quantity = problem.programme.quantity[table.places[0, table.at["variables"]]]
        first = quantity[table.at["start"]]
        quantities = np.append(np.full(len(first), -1), first), quantity[table.at["own"]]
        return Chain(self._head(), self._stage(), len(first), *quantities, self._options)

    def _head(self) -> ca.Function:
        """Return ([e, state], [mean, L]) -> (e'e, state - mean - L e)."""
        scaling, symbol = self._window.problem.terms.state_scaling, self._symbol
        size = len(scaling)
        own, given = symbol.sym("own", 2 * size), symbol.sym("prior", size + size * size)
        e, state = ca.vertsplit(own, size)
        L = ca.reshape(given[size:], size, size).T
        gap = state - (given[:size] + L @ e) / ca.DM(scaling)
        return compile_function("head", [own, given], [ca.sumsqr(e), gap])

    def _stage(self) -> ca.Function:
        """Return (start, own variables, packed node) -> (cost, rows)."""
        window, table, symbol = self._window, self._table, self._symbol
        at, packed = table.at, window.packer.at
        start = symbol.sym("start", window.stage.n_state)
        own = symbol.sym("own", at["own"].stop - at["own"].start)
        row = symbol.sym("row", window.packer.size)
        values = ca.vertcat(start, own) * ca.DM(table.scaling)
        still = ca.DM.zeros(0 if window.problem.drifts else window.stage.n_p, 1)
        point = ca.vertcat(
            values[: at["noise"].stop, 0],
            still,
            *(values[at[kind], 0] for kind in ("kick", "inner")),
            *(row[packed[name], 0] for name in ("tvp", "p_set", "length", "jump")),
        )
        cost, host_rows, our_rows, _ = window.problem.terms.function(
            point,
            *(values[at[kind], 0] for kind in ("end", "v", "outliers", "slack")),
            *(row[packed[name], 0] for name in ("y", "read", "T")),
        )
        return compile_function("stage", [start, own, row], [cost, ca.vertcat(host_rows, our_rows)])

    @property
    def _symbol(self) -> Any:
        return symbols_for(self._window.problem.terms.function)
