"""Solving a programme with kinks as a series of smooth pieces; see `kinks`.

A kink that Newton's steps keep crossing is held to one branch. If that piece's optimum lies on the
kink, the other branch is tried from there. The cost falls from piece to piece, and where it no
longer does, both branches lead to the same point: a local minimum on the kink.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...core.checks import Array
from ..inside import MARGIN
from ..programme import Solution
from .kinks import Kinks
from .newton import Found, Task

# Crossing a kink is normal on the way to the optimum. Doing so this often is not. A kink of the
# cost alone is given longer, as it may be smooth, like Huber's.
_CROSSINGS, _COST_CROSSINGS = 2, 12


class Zigzag(Exception):
    """Newton's method was stopped at `point`, because more kinks are now held."""

    def __init__(self, point: Solution) -> None:
        self.point = point


class Pieces:
    """Which branches are held in one solve."""

    def __init__(self, kinks: Kinks, task: Task) -> None:
        self._kinks, self._task = kinks, task
        self._branch, self._crossings, self._size = np.zeros((3, len(kinks.is_edge)))
        self._allowed = np.where(kinks.in_rows | kinks.is_edge, _CROSSINGS, _COST_CROSSINGS)

    @property
    def holds_any(self) -> bool:
        return bool(self._branch.any())

    def watch(self, point: Solution, aim: Array, weight: int) -> None:
        """Note the kinks on a step from `point` to `aim`, and raise `Zigzag` to hold some.

        Each crossing counts `weight` times.
        """
        if not len(self._branch):
            return
        p = np.append(self._task.p, self._branch)
        here, there = (self._kinks.switches(x, p) for x in (point.values, aim))
        crossed = (here * there <= 0) & (here != there) & (self._branch == 0)
        self._crossings += weight * crossed
        # A switch that has crept up to zero says little about its own size.
        size = np.fmax(np.abs(here - there), 1e-3 * np.fmax.reduce(np.abs(here)))
        self._size[crossed] = np.maximum(self._size, size)[crossed]
        held = crossed & (self._crossings >= self._allowed)
        if held.any():
            side = np.sign(np.where(here, here, there))
            self._branch[held] = np.where(self._kinks.is_edge, 1.0, side)[held]
            raise Zigzag(point)

    def descend(self, start: Solution, solve: Callable[[Task], Found]) -> Found:
        """Return a local minimum of the original. `solve` solves `Kinks.programme`."""
        size, best = len(self._task.start.values), None
        while True:
            try:
                found = solve(self._piece(start))
            except Zigzag as stopped:
                start = stopped.point
                continue
            if best and found.cost >= best.cost:
                break
            gain, best, start = best.cost - found.cost if best else np.inf, found, found.solution
            on_kink = (self._branch != 0) & ~self._kinks.is_edge
            on_kink &= np.abs(start.values[size:]) <= 100 * MARGIN * self._size
            if not on_kink.any() or gain < 1e-9 * abs(best.cost):
                break
            self._branch[on_kink] *= -1
            start = start._replace(side=start.side.copy())
            start.side[size:][on_kink] *= -1
        return best._replace(solution=Solution(*(part[:size] for part in best.solution)))

    def _piece(self, start: Solution) -> Task:
        task, branch = self._task, self._branch
        margin = MARGIN * self._size * self._kinks.is_edge
        rows = [np.where(branch > 0, margin, -np.inf), np.where(branch < 0, 0.0, np.inf)]
        missing = len(task.start.values) + len(branch) - len(start.values)
        return task._replace(
            start=Solution(*(np.append(part, np.zeros(missing)) for part in start)),
            p=np.append(task.p, branch),
            bounds=np.hstack([task.bounds, rows]),
            domain=np.hstack([task.domain, rows]),
        )
