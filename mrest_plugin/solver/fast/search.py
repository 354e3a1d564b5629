"""Cutting a Newton step back until an l1 merit function falls."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...core.checks import Array
from ..programme import Declined
from .active_set import ActiveSet
from .kkt import Conditions

_HALVINGS, _BENDS = 30, 4


class LineSearch:
    """The searches of one solve. `advance` adds a move to z, within the bounds."""

    def __init__(
        self, conditions: Conditions, active: ActiveSet, advance: Callable[[Array], None]
    ) -> None:
        self._conditions, self._active, self._advance = conditions, active, advance
        self._penalty: Any = 0.0

    def mark(self) -> None:
        """Take z, which has just been evaluated, as the `origin` of the next search."""
        conditions = self._conditions
        self.origin, self._cost = conditions.z.copy(), conditions.cost
        self._residual = conditions.residual.copy()

    def failures(self, step: Array) -> Iterator[tuple[int, bool]]:
        """Move z to a point that is better than `origin`, trying first where it is now.

        For each part of `step` that is no better, yield how many halvings it has had, and whether
        the model was finite there. z is left at the first that is better.
        """
        # The penalties fall slowly, or the steps could go round in circles.
        self._penalty = np.maximum(2 * np.abs(self.origin + step), 0.8 * self._penalty)
        to_beat = self._merit(self._cost, self._residual)
        to_beat += 1e-13 * abs(to_beat)
        if self._try(self._conditions.z - self.origin) <= to_beat:
            return
        slope = self._active.matrix.dot(step)
        for halvings in range(_HALVINGS + 1):
            length = 0.5**halvings
            reached = self._bend(length * step, self._residual + length * slope, to_beat)
            if reached <= to_beat:
                return
            yield halvings, reached < math.inf
        raise Declined("the line search failed")

    def _bend(self, move: Array, promised: Array, to_beat: float) -> float:
        """Try `move`, and return its merit. Bend it until the rows have their `promised` values.

        In a curved valley even a good step leaves the rows, and their penalty hides its gain.
        """
        conditions, reached = self._conditions, self._try(move)
        for _ in range(_BENDS):
            if not to_beat < reached < math.inf:
                break
            missed = (promised - conditions.residual) * ~conditions.is_variable
            move = move + self._active.matrix.solve(missed) * conditions.is_variable
            before, reached = reached, self._try(move)
            if not reached - to_beat < 0.5 * (before - to_beat):
                break
        return reached

    def _try(self, move: Array) -> float:
        conditions = self._conditions
        conditions.z[:] = self.origin
        self._advance(move)
        if not conditions.evaluate():
            return math.inf
        return self._merit(conditions.cost, conditions.residual)

    def _merit(self, cost: float, residual: Array) -> float:
        return cost + self._penalty.dot(self._active.violation(residual))
