"""The fast path as a whole: Newton's method, and what it needs where a model is not smooth."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.checks import Array
from .budget import Budget
from .newton import NewtonSolver
from .programme import Declined, Programme, Solution, failure


class FastPath:
    """Solves a programme from a warm start, or says why not."""

    def __init__(self, programme: Programme) -> None:
        self._programme, self._newton = programme, NewtonSolver(programme)

    def __deepcopy__(self, memo: dict[int, Any]) -> FastPath:
        return FastPath(self._programme)  # it holds only working space

    def solve(
        self, start: Solution, p: Array, bounds: Array, stated_once: Array, budget: Budget
    ) -> tuple[Solution, dict[str, Any]]:
        """Return a local minimum or else `start`, and the statistics. See `Solvers.solve`."""
        began, self._newton.iterations = budget.work, 0

        def spend() -> None:
            if status := budget.exceeded(began):
                raise Declined(status)
            budget.work += 1

        limits = self._programme.without_unused(stated_once, start.values)
        try:
            with np.errstate(all="ignore"):
                solution, figures = self._newton.solve(start, p, limits, spend)
        except Declined as reason:
            stats = failure(str(reason))
            return start, stats | {"solver": "fast", "iter_count": self._newton.iterations}
        if stated_once is not bounds:
            np.minimum(np.maximum(solution.values, bounds[0]), bounds[1], out=solution.values)
        return solution, {
            "solver": "fast",
            "success": True,
            "return_status": "Solve_Succeeded",
            "unified_return_status": "SOLVER_RET_SUCCESS",
            "iter_count": self._newton.iterations,
            "iterations": {name: [value] for name, value in figures.items()},
            "cost": figures["obj"],
        }
