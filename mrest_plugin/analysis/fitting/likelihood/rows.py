"""A log as the rows of a `Recursion`: one for each stretch between instants, and each replicate."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ....core.checks import Array
from ....models.variables import Variables
from ....running.drivers.protocol import SLACK, Driver, Equations
from ....running.plan import Plan


class Stretches(NamedTuple):
    """The rows, the time at the end of each, and the row and channel of each reading."""

    rows: Array
    times: Array
    places: tuple[Array, Array]


def stretches_of(driver: Driver, equations: Equations, plan: Plan, columns: Variables) -> Stretches:
    def instants(times: Array) -> Array:
        """Return where the estimator puts these times, in steps from its start."""
        steps = (times - driver.t0) / driver.dt
        nearest = np.floor(steps + 0.5 + 1e-9)
        exact = equations.exact_times & (np.abs(steps - nearest) > SLACK)
        return np.where(exact, steps, nearest)

    readings = plan.readings
    channel = pd.Index(driver.channels).get_indexer(readings["channel"])
    sampled = instants(readings["t"].to_numpy())
    layer = pd.Series(channel).groupby([sampled, channel]).cumcount().to_numpy()
    grid = np.arange(np.floor(sampled.max(initial=0)) + 1)
    events = np.concatenate([np.column_stack([sampled, layer]), np.outer(grid, [1, 0])])
    events, row = np.unique(events, axis=0, return_inverse=True)
    row, ends = row.ravel()[: len(sampled)], events[:, 0]
    lengths, step = np.diff(ends, prepend=0.0), np.maximum(np.ceil(ends) - 1, 0).astype(int)

    rows, at = np.zeros((len(ends), columns.size)), columns.slices
    rows[:, at["known"]] = _known(driver, equations, plan, step[-1] + 1)[step]
    whole = ends == np.round(ends)
    weight = lengths * driver.dt if equations.exact_times else lengths
    for name, values in (
        ("h", lengths * driver.dt),
        ("fresh", np.roll(whole, 1) & (lengths > 0)),
        ("end", 1.0),
        ("weight", weight),
    ):
        rows[:, at[name].start] = values
    for name, values in (
        ("value", readings["value"]),
        ("side", readings["below"].astype(int) - readings["above"].astype(int)),
        ("has_own", readings["variance"].notna()),
        ("own", readings["variance"].fillna(0.0)),
    ):
        rows[row, at[name].start + channel] = values
    return Stretches(rows, driver.t0 + ends * driver.dt, (row, channel))


def _known(driver: Driver, equations: Equations, plan: Plan, steps: int) -> Array:
    """Return the inputs and parameters of each step, with 0 for those that nothing reads."""
    u = [None] * steps if plan.inputs is None else plan.inputs
    return np.nan_to_num([equations.known(driver.t0 + k * driver.dt, u[k]) for k in range(steps)])
