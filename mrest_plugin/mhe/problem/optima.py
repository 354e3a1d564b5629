"""Second tries, where the fast path may have found only a local optimum.

An active-set method stays on a bound for as long as it pulls at all. That is suspect if the pull is
weak, and the state so poorly known that the model bends within its uncertainty. In 2A -> B, A = 0
is such a place: nothing reacts there, so no small step shows that some A would explain the data
better.

A long way from the start is suspect too. There IPOPT, which takes another way, has its say.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ...core.checks import Array
from ...solver.programme import Solution
from ..records import Belief, Node
from .table import Table
from .window import Window

Solved = tuple[Solution, dict[str, Any]]

# What it may cost, to first order, to move a standard deviation inside.
_WEAK = 50.0
# How far the linearised model must be off there, in standard deviations.
_BENT = 0.02
# A long way takes more iterations than this, and changes a state by this share of its size.
_MANY_ITERATIONS, _FAR = 10, 0.5


def lower(first: Solved, second: Solved) -> Solved:
    """Return the second solution only if it is clearly better."""
    cost, stats = first[1]["cost"], second[1]
    return second if stats["success"] and stats["cost"] < cost - 1e-6 * (1 + abs(cost)) else first


class Optima:
    """Chooses between the solution on the bounds and one found from inside."""

    def __init__(self, window: Window, table: Table) -> None:
        self._window, self._table = window, table
        # Which state a column of the table is a value of, after the start of its stage.
        self._state_of = np.zeros((table.width, window.stage.n_state))
        self._state_of[table.at["end"]] = np.eye(window.stage.n_state)
        self._state_of[table.states[1:-1], np.arange(window.stage.n_x)] = 1.0

    def best(
        self,
        solution: Solution,
        stats: dict[str, Any],
        places: Array,
        bounds: Array,
        nodes: Sequence[Node],
        prior: Belief,
        solve: Callable[[Solution], Solved],
    ) -> Solved:
        """Return the better optimum. `places` is where the problem's table lies in its vectors."""
        if not (np.count_nonzero(solution.side) and self._curved):
            return solution, stats
        inwards = self._weakly_held(solution, places, prior)
        if not np.count_nonzero(inwards):
            return solution, stats
        table = self._table
        least, most = table.physical(bounds[:, places[-1]], "end")
        move = np.sign(inwards) * np.minimum(np.abs(inwards), 0.5 * (most - least))
        if not move.any():
            return solution, stats
        solved = table.read(solution, places)
        # A long window may close with a stage beyond its nodes.
        rows = [node.row for node in nodes] + [nodes[-1].row] * (len(places) - len(nodes))
        points = table.points(solved.values, np.array(rows))
        if not self._bends(points[len(nodes) - 1], nodes[-1], move, prior):
            return solution, stats

        stage, ends = self._window.stage, table.physical(solved.values, "end") + move
        points[:, stage.at["state"]] += move
        points[:, stage.at["collocation"]] += np.tile(move[: stage.n_x], len(table.states) - 2)
        inside = Solution(table.values(points, ends), *np.zeros((2, *places.shape)))
        blank = Solution(solution.values, *np.zeros((2, len(solution.values))))
        return lower((solution, stats), solve(table.write(inside, places, blank)))

    def came_far(self, start: Solution, solution: Solution, stats: dict[str, Any]) -> bool:
        """Tell whether the fast path took a long way to the window's solution."""
        if stats["solver"] != "fast" or stats["iter_count"] <= _MANY_ITERATIONS:
            return False
        if stats.get("met_kinks"):  # on which IPOPT would spend all its iterations in vain
            return False
        places = self._window.problem.variables["state"]
        before, after = start.values[places], solution.values[places]
        size = np.maximum(np.abs(before), np.abs(after)).max(axis=0)
        return self._curved and bool((np.abs(after - before) > _FAR * size).any())

    @cached_property
    def _curved(self) -> bool:
        terms = self._window.problem.programme.terms
        return not all(term.derivatives.has_linear_rows for term in terms)

    def _weakly_held(self, solution: Solution, places: Array, prior: Belief) -> Array:
        """Return a standard deviation inwards for each weakly held state, and 0 for the others."""
        table, side = self._table, solution.side.take(places)

        def by_state(entries: Array) -> Array:
            return entries[0, table.at["start"]] + np.add.reduce(entries).dot(self._state_of)

        deviations = np.sqrt(np.abs(prior.P.diagonal()))
        pull = by_state(np.abs(solution.multipliers.take(places) * side))
        weak = pull * deviations < _WEAK * table.scaling[table.at["end"]]
        return -np.sign(by_state(side)) * deviations * weak

    def _bends(self, point: Array, node: Node, move: Array, prior: Belief) -> bool:
        stage = self._window.stage
        with np.errstate(all="ignore"):
            (output,), (jacobian,) = stage.linearise(point[None], by_state_only=True)
            error = np.abs(stage.moved(point, move) - output - jacobian @ move)
            variances = np.abs(np.append(prior.P.diagonal(), node.R.diagonal()))
            return not (error <= _BENT * np.sqrt(variances) + 1e-9 * np.abs(output)).all()
