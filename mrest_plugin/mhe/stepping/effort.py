"""The solves of one step: their common budget, and their statistics together."""

from __future__ import annotations

from time import perf_counter
from typing import Any

from ...core.checks import Array
from ...solver.budget import Budget
from ...solver.chain import Chain
from ...solver.programme import Solution
from ...solver.solvers import Solvers

_LARGEST_FOR_IPOPT = 2500


class Effort:
    """Every solve of a step goes through one of these. For `patient`, see `Budget`.

    Attributes
    ----------
    revised : int
        How many stages behind the window the step has revised.
    """

    def __init__(self, choice: str, seconds: float | None, patient: bool) -> None:
        self.choice, self.timed, self._seconds = choice, seconds is not None, seconds
        self._budget, self._began = Budget(seconds, patient=patient), perf_counter()
        self._solves: list[dict[str, Any]] = []
        self.revised = 0

    @property
    def exhausted(self) -> bool:
        return self._budget.expired

    @property
    def out_of_time(self) -> bool:
        return self._seconds is not None and perf_counter() - self._began > self._seconds

    def choice_for_history(self, size: int) -> str:
        """Return the solvers for a stretch of the history with `size` variables and rows.

        IPOPT is built for each length, which cannot be interrupted and is slow for a long one.
        """
        too_slow = self.timed or (size > _LARGEST_FOR_IPOPT and not self._budget.patient)
        return "fast" if too_slow else self.choice

    def renew(self) -> None:
        """Allow the work of another step, for one that is taken again. The time runs on."""
        self._budget.work = 0

    def solve(
        self,
        solvers: Solvers | Chain,
        start: Solution,
        parameters: Array,
        bounds: Array,
        once: Array,
        choice: str | None = None,
    ) -> tuple[Solution, dict[str, Any]]:
        """See `Solvers.solve`. The default `choice` is the user's."""
        choice = choice or self.choice
        solution, stats = solvers.solve(choice, start, parameters, bounds, once, self._budget)
        self._solves.append(stats)
        return solution, stats

    def total(self, outcome: dict[str, Any]) -> dict[str, Any]:
        """Return the statistics of the solve that decided the step, with the work of all."""
        stats = outcome | {"solves": len(self._solves), "revised_stages": self.revised}
        if len(self._solves) > 1:
            for name in ("iter_count", "t_wall_total"):
                stats[name] = sum(each.get(name, 0) for each in self._solves)
            if slow := [each for each in self._solves if each.get("fast_path_declined")]:
                stats["solver"] = slow[0]["solver"]
                stats["fast_path_declined"] = slow[0]["fast_path_declined"]
        return stats
