"""The inputs that a live estimator holds from one step to the next."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...core.checks import Array
from ..drivers.protocol import Driver
from ..inputs import Inputs, LoggedInput, averaged_names, evaluate, input_names
from ..schedule import Grid


class Held(NamedTuple):
    """An input's value, with the time of its sample and the time from which it is known."""

    t: float
    due: float
    value: float


class HeldInputs:
    """Gives a step its input as `replay` does, and keeps only the values that can still count.

    Attributes
    ----------
    names : list of str
        Empty if there are no inputs, or a function gives them.
    rows : dict by name
        The values that can still count.
    """

    def __init__(
        self, driver: Driver, inputs: Inputs, mean_inputs: bool | Sequence[str] | None
    ) -> None:
        self.names = input_names(inputs, driver.input_names, present=None)
        self.rows: dict[str, list[Held]] = {name: [] for name in self.names}
        self._averaged = averaged_names(mean_inputs, self.names)
        self._function = inputs if callable(inputs) else None
        self._offsets = driver.input_offsets.tolist()

    def add(self, name: str, t: float, due: float, value: Any) -> None:
        self.rows[name].append(Held(t, due, value))

    def missing(self) -> list[str]:
        return [name for name, rows in self.rows.items() if not rows]

    def after(self, grid: Grid, steps: int) -> Array | None:
        """Return the input of the step that starts after this many."""
        starts = [grid.time(steps) + offset for offset in self._offsets]
        if self._function:
            return evaluate(self._function, np.array(starts))
        if not self.names:
            return None
        u = np.empty((len(starts), len(self.names)))
        for column, name in enumerate(self.names):
            rows = self.rows[name]
            if name in self._averaged:
                edges = np.array([*starts, grid.time(steps + 1) + self._offsets[0]])
                u[:, column] = LoggedInput(*np.array(rows).T).means(grid, edges)
            else:
                for i, start in enumerate(starts):
                    u[i, column] = _newest(rows, known_at=start + grid.slack).value
        return u

    def forget_before(self, t: float) -> None:
        """Of the values that were known at `t`, keep the newest."""
        for rows in self.rows.values():
            rows[:] = [_newest(rows, known_at=t), *(row for row in rows if row.due > t)]


def _newest(rows: list[Held], known_at: float) -> Held:
    """Return the last sample that is due by then, and of its corrections the last to come."""
    newest = rows[0]  # due from before the start, or kept by `forget_before`
    for row in rows:
        if row.due <= known_at and row[:2] >= newest[:2]:
            newest = row
    return newest
