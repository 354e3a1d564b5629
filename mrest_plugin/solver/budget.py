"""How much time and work the solves of one step may take between them."""

from __future__ import annotations

import math
from time import perf_counter

from .programme import Declined

# Work is counted in factorisations, of which IPOPT makes about one in an iteration. An ordinary
# solve takes 1 to 20.
_ALLOWANCE = 2000
# One solve may take this much, so that a hopeless one leaves room for other tries.
_SHARE = 300


class Budget:
    """Made once for a step, and passed to each of its solves.

    Parameters
    ----------
    seconds : float or None
        The time allowed from now. With None only the work is limited, so results are repeatable.
    patient : bool
        Let IPOPT, once started, run to its own iteration limit. The time limit still holds.
    """

    def __init__(self, seconds: float | None = None, *, patient: bool = False) -> None:
        self._deadline = math.inf if seconds is None else perf_counter() + seconds
        self.patient, self.work = patient, 0

    @property
    def expired(self) -> bool:
        """Whether the time or the work is used up."""
        return self.exceeded(self.work) is not None

    def exceeded(self, began: int | None) -> str | None:
        """Return the status to stop with, if any, for a solve that began when `work` was `began`.

        With None, only the time counts.
        """
        if perf_counter() >= self._deadline:
            return "Maximum_Step_Time_Exceeded"
        if began is not None and self.work >= min(_ALLOWANCE, began + _SHARE):
            return "Maximum_Step_Work_Exceeded"
        return None


class Effort:
    """What one attempt of the fast path has used: its part of a budget, and Newton's `steps`."""

    def __init__(self, budget: Budget) -> None:
        self._budget, self._began, self.steps = budget, budget.work, 0

    def spend(self) -> None:
        """Count a factorisation, or raise `Declined` if there is no room for it."""
        if status := self._budget.exceeded(self._began):
            raise Declined(status)
        self._budget.work += 1
