"""A log as the rows of a `Recursion`: one for each stretch between instants, and each replicate."""

from __future__ import annotations

from operator import itemgetter
from typing import NamedTuple

import numpy as np
import pandas as pd

from ....core.checks import Array
from ....core.jumps import Jump, combined
from ....models.variables import Variables
from ....running.drivers.protocol import SLACK, Driver, Equations
from ....running.jumps import jumps_by_step
from ....running.plan import Plan


class Stretches(NamedTuple):
    """The rows, the time at the end of each, and the row and channel of each reading."""

    rows: Array
    times: Array
    places: tuple[Array, Array]


def stretches_of(
    driver: Driver, equations: Equations, plan: Plan, columns: Variables, on_rate: bool
) -> Stretches:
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
    jumps = _jumps(plan, len(driver.state_names))
    jumped = instants(np.array([t for t, _ in jumps], float))
    jumped = jumped[jumped < sampled.max(initial=0)]  # no reading would show the others
    others = np.outer(np.append(grid, jumped), [1, 0])
    events = np.concatenate([np.column_stack([sampled, layer]), others])
    events, row = np.unique(events, axis=0, return_inverse=True)
    row, ends = row.ravel()[: len(sampled)], events[:, 0]
    lengths, step = np.diff(ends, prepend=0.0), np.maximum(np.ceil(ends) - 1, 0).astype(int)

    rows, at = np.zeros((len(ends), columns.size)), columns.slices
    rows[:, at["known"]] = _known(driver, equations, plan, step[-1] + 1)[step]
    per_time = equations.exact_times and not on_rate  # Q is then a density
    for name, values in (
        ("h", lengths * driver.dt),
        ("fresh", 1 / np.where(lengths > 0, lengths, np.inf)),
        ("end", 1.0),
        ("weight", lengths * driver.dt if per_time else lengths),
    ):
        rows[:, at[name].start] = values
    for name, values in (
        ("value", readings["value"]),
        ("side", readings["below"].astype(int) - readings["above"].astype(int)),
        ("has_own", readings["variance"].notna()),
        ("own", readings["variance"].fillna(0.0)),
    ):
        rows[row, at[name].start + channel] = values
    for instant in np.unique(jumped):
        jump = combined([jumps[i][1] for i in np.flatnonzero(jumped == instant)])
        last = rows[np.searchsorted(ends, instant, side="right") - 1]  # after all its readings
        last[at["growth"]], last[at["shift"]] = jump.scale - 1, jump.shift
        last[at["variance"]] = jump.Q.diagonal()
    return Stretches(rows, driver.t0 + ends * driver.dt, (row, channel))


def _jumps(plan: Plan, size: int) -> list[tuple[float, Jump]]:
    """Return the time and the record of each, oldest first."""
    by_step = {} if plan.jumps is None else jumps_by_step(plan.jumps, size)
    return sorted((pair for pairs in by_step.values() for pair in pairs), key=itemgetter(0))


def _known(driver: Driver, equations: Equations, plan: Plan, steps: int) -> Array:
    """Return the inputs and parameters of each step, with 0 for those that nothing reads."""
    u = [None] * steps if plan.inputs is None else plan.inputs
    return np.nan_to_num([equations.known(driver.t0 + k * driver.dt, u[k]) for k in range(steps)])
