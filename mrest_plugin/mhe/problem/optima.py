"""A second try from inside, where a solution on a bound may be only a local optimum.

An active-set method stays on a bound for as long as it pulls at all. That is suspect if the pull is
weak, and the state so poorly known that the model bends within its uncertainty. In 2A -> B, A = 0
is such a place: nothing reacts there, so no small step shows that some A would explain the data
better.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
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


class Optima:
    """Chooses between the solution on the bounds and one found from inside."""

    def __init__(self, window: Window, table: Table) -> None:
        self._window, self._table = window, table

    def best(
        self,
        solution: Solution,
        stats: dict[str, Any],
        places: Array,
        bounds: Array,
        nodes: Sequence[Node],
        rows: Array,
        prior: Belief,
        solve: Callable[[Solution], Solved],
    ) -> Solved:
        """Return the better optimum. `places` is where the problem's table lies in its vectors."""
        if not solution.side.any():
            return solution, stats
        table = self._table
        solved = table.read(solution, places)
        move = self._move_inside(solved, bounds[:, places], prior)
        if not move.any():
            return solution, stats
        points = table.points(solved.values, rows)
        if not self._bends(points[len(nodes) - 1], nodes[-1], move, prior):
            return solution, stats

        stage, ends = self._window.stage, table.physical(solved.values, "end") + move
        points[:, stage.at["state"]] += move
        points[:, stage.at["collocation"]] += np.tile(move[: stage.n_x], len(table.states) - 2)
        inside = Solution(table.values(points, ends), *np.zeros((2, *places.shape)))
        blank = Solution(solution.values, *np.zeros((2, len(solution.values))))
        other, other_stats = solve(table.write(inside, places, blank))
        if (
            other_stats["success"]
            and other_stats["cost"] < stats["cost"] - 1e-6 * abs(stats["cost"]) - 1e-6
        ):
            return other, other_stats
        return solution, stats

    def _move_inside(self, solved: Solution, bounds: Array, prior: Belief) -> Array:
        """Return a standard deviation inwards for each weakly held state, or half its range."""
        table, n_x = self._table, self._window.stage.n_x
        move = np.zeros(len(prior.x))
        for i, variance in enumerate(prior.P.diagonal()):
            columns = table.states[1:, i] if i < n_x else [table.at["end"].start + i]
            side = np.append(solved.side[:, columns], solved.side[0, i])
            if not side.any():
                continue
            pulls = np.append(solved.multipliers[:, columns], solved.multipliers[0, i])
            deviation = np.sqrt(abs(variance))
            if np.abs(pulls * side).sum() / table.scaling[i] * deviation < _WEAK:
                lower, upper = bounds[:, -1, columns[-1]] * table.scaling[i]
                move[i] = -np.sign(side.sum()) * min(deviation, 0.5 * (upper - lower))
        return move

    def _bends(self, point: Array, node: Node, move: Array, prior: Belief) -> bool:
        stage, points = self._window.stage, np.array([point, point])
        points[1, stage.at["state"]] += move
        with np.errstate(all="ignore"):
            outputs, jacobians = stage.linearise(points, by_state_only=True)
            error = np.abs(outputs[1] - outputs[0] - jacobians[0] @ move)
            variances = np.abs(np.append(prior.P.diagonal(), node.R.diagonal()))
            return not (error <= _BENT * np.sqrt(variances) + 1e-9 * np.abs(outputs[1])).all()
