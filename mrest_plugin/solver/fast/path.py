"""The fast path as a whole: Newton's method, and what it needs where a model is not smooth."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property, partial
from itertools import chain
from typing import Any

import numpy as np

from ...core.checks import Array
from ..budget import Budget, Effort
from ..inside import narrowed, nudged
from ..programme import Declined, Programme, Solution, failure
from .kinks import Kinks
from .newton import Found, NewtonSolver, NotFinite, Task
from .pieces import Pieces, Zigzag


class FastPath:
    """Solves a programme from a warm start, or says why not."""

    def __init__(self, programme: Programme) -> None:
        self._programme, self._newton = programme, NewtonSolver(programme)

    def __deepcopy__(self, memo: dict[int, Any]) -> FastPath:
        return FastPath(self._programme)  # it holds only working space

    @np.errstate(all="ignore")
    def solve(
        self, start: Solution, p: Array, bounds: Array, stated_once: Array, budget: Budget
    ) -> tuple[Solution, dict[str, Any]]:
        """Return a local minimum or else `start`, and the statistics. See `Solvers.solve`."""
        effort, pieces = Effort(budget), None

        def watch(point: Solution, aim: Array, weight: int) -> None:
            nonlocal pieces
            pieces = pieces or Pieces(self._kinks, task)
            pieces.watch(point, aim, weight)

        limits = self._programme.without_unused(stated_once, start.values)
        task = Task(start, p, limits, bounds, effort, watch)
        try:
            try:
                found = self._from_inside(self._newton, task)
            except Zigzag as stopped:
                assert pieces
                found = pieces.descend(stopped.point, partial(self._from_inside, self._held))
        except Declined as reason:
            return start, failure(str(reason)) | {"iter_count": effort.steps}
        return found.solution, {
            "success": True,
            "return_status": "Solve_Succeeded",
            "unified_return_status": "SOLVER_RET_SUCCESS",
            "iter_count": effort.steps,
            "iterations": {"obj": [found.cost], "inf_pr": [found.inf_pr], "inf_du": [found.inf_du]},
            "cost": found.cost,
            "met_kinks": pieces is not None and pieces.holds_any,
        }

    @cached_property
    def _kinks(self) -> Kinks:
        return Kinks(self._programme)

    @cached_property
    def _held(self) -> NewtonSolver:
        return NewtonSolver(self._kinks.programme)

    def _from_inside(self, newton: NewtonSolver, task: Task) -> Found:
        """Solve. Where the model is not finite, keep off the bounds, and then move the start."""
        try:
            return newton.solve(task)
        except NotFinite as stopped:
            point, quantity = stopped.point, self._programme.quantity
        task = task._replace(
            bounds=narrowed(task.bounds, point.values, quantity),
            domain=narrowed(task.domain, point.values, quantity),
            inside=True,
        )
        for start in chain([point], nudged(point, task.domain, quantity)):
            with suppress(NotFinite):
                return newton.solve(task._replace(start=start))
        raise Declined("the model or its derivative is not finite")
