"""When a row of readings or inputs is handed over, or why it is not.

Nothing here needs a whole log, so rows may be scheduled one by one as they come.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ..core.checks import Array
from ..core.readings import Below
from .drivers.protocol import SLACK, Batch, Driver

MOST_STEPS = 10_000_000
"""More steps in one go mean a wrong clock, and a replay of them would not fit in memory."""


class Grid(NamedTuple):
    """The ends of an estimator's steps, on its own clock. Step 0 is the start."""

    t0: float
    dt: float

    @property
    def slack(self) -> float:
        return SLACK * self.dt

    def time(self, step: Any) -> Any:
        return self.t0 + step * self.dt

    def first_step_from(self, time: Any) -> Any:
        """Return the step that hands over what arrives at `time`."""
        return np.maximum(np.ceil((time - self.t0) / self.dt - SLACK), 0)

    def last_step_until(self, time: float) -> float:
        return np.floor((time - self.t0) / self.dt + SLACK)


class Reading(NamedTuple):
    """One value, sampled at `t`. `variance` is NaN unless it has its own."""

    t: float
    channel: str
    value: float
    below: bool
    variance: float


class Reasons:
    """For each of some rows, the first reason found not to use it; "" while there is none."""

    def __init__(self, count: int) -> None:
        self.texts = np.full(count, "", object)

    @property
    def usable(self) -> Array:
        return self.texts == ""

    def add(self, reason: str, rows: Array) -> None:
        self.texts[rows & self.usable] = reason


def screen_readings(
    driver: Driver, t: Array, step: Array, channel: Array, max_delay: float
) -> Array:
    """Return why the estimator cannot take each reading at its `step`, or "" where it can."""
    grid, reasons = Grid(driver.t0, driver.dt), Reasons(len(t))
    at_start, early = step == 0, t < grid.t0 - grid.slack
    if (early & ~at_start).any():  # still at the laboratory when an earlier run stopped
        kept_times, _, _ = driver.smooth()
        early &= at_start | (t < kept_times[0] - grid.slack)
    reasons.add("sampled before the start", early)
    if at_start.any():
        known = np.isin(channel, _channels_read_at_start(driver))
        reasons.add("the estimator has that reading already", at_start & known)
    reasons.add("later than max_delay", grid.time(step) - t > max_delay + grid.slack)
    off_schedule, usable = np.zeros(len(t), bool), reasons.usable
    off_schedule[usable] = driver.off_schedule(t[usable], channel[usable].tolist())
    reasons.add("not on the sampling schedule", off_schedule)
    return reasons.texts


def _channels_read_at_start(driver: Driver) -> list[str]:
    start = driver.t0 - SLACK * driver.dt
    records = driver.innovations(driver.t0)
    return [name for record in records if record.time >= start for name in record.channels]


def batches_of(readings: Iterable[Reading]) -> list[Batch]:
    """Group the readings of one step, which come in order of sample time and then of arrival."""
    batches: list[Batch] = []
    for t, channel, value, below, variance in readings:
        if not batches or batches[-1].t != t or channel in batches[-1].z:
            batches.append(Batch(t, {}, {}))
        batches[-1].z[channel] = Below(value) if below else value
        if variance == variance:
            batches[-1].variances[channel] = variance
    return batches
