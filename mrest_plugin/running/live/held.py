"""The inputs that a live estimator holds from one step to the next."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core.checks import Array
from ..drivers.protocol import Driver
from ..inputs import Inputs, LoggedInput, averaged_names, evaluate, input_names
from ..schedule import Grid


class HeldInputs:
    """Gives a step its input as `replay` does, and keeps only the values that can still count.

    Attributes
    ----------
    names : list of str
        Empty if there are no inputs, or a function gives them.
    rows : dict by name
        Each value's sample time, due time and number.
    """

    def __init__(
        self, driver: Driver, inputs: Inputs, mean_inputs: bool | Sequence[str] | None
    ) -> None:
        self.names = input_names(inputs, driver.input_names, present=None)
        self.rows: dict[str, list[tuple[float, float, float]]] = {name: [] for name in self.names}
        self._averaged = averaged_names(mean_inputs, self.names)
        self._function = inputs if callable(inputs) else None
        self._offsets = driver.input_offsets

    def add(self, name: str, t: float, due: float, value: Any) -> None:
        self.rows[name].append((t, due, value))

    def missing(self) -> list[str]:
        return [name for name, rows in self.rows.items() if not rows]

    def after(self, grid: Grid, steps: int) -> Array | None:
        """Return the input of the step that starts after this many."""
        starts = grid.time(steps) + self._offsets
        if self._function:
            return evaluate(self._function, starts)
        if not self.names:
            return None
        u = np.empty((len(starts), len(self.names)))
        for column, name in enumerate(self.names):
            logged = LoggedInput(*np.array(self.rows[name]).T)
            if name in self._averaged:
                edges = np.append(starts, grid.time(steps + 1) + self._offsets[0])
                u[:, column] = logged.means(grid, edges)
            else:
                u[:, column] = logged.held(grid, starts)
        return u

    def forget_before(self, t: float) -> None:
        """Of the values that were known at `t`, keep the newest."""
        for rows in self.rows.values():
            if len(rows) > 1 and (known := [row for row in rows if row[1] <= t]):
                newest = max(reversed(known), key=lambda row: row[:2])
                rows[:] = [newest, *(row for row in rows if row[1] > t)]
