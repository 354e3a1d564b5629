"""When a row of readings or inputs is handed over, or why it is not.

Nothing here needs a whole log, so rows may be scheduled one by one as they come.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..core.channels import Channels
from ..core.checks import Array
from ..core.readings import Above, Below
from ..core.screening import valid_ranges
from .drivers.protocol import SLACK, Batch, Driver

Value = float | Below | Above
Valid = Mapping[str, Any] | None

INVALID = "outside its valid range"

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

    def snapped(self, time: float) -> float:
        """Return the end of a step if `time` is that but for rounding, and else `time`."""
        nearest = self.time(round((time - self.t0) / self.dt))
        return nearest if abs(time - nearest) <= self.slack else time

    def last_step_until(self, time: float) -> float:
        return math.floor((time - self.t0) / self.dt + SLACK)


class Reading(NamedTuple):
    """One value, sampled at `t`. `variance` is NaN unless it has its own."""

    t: float
    channel: str
    value: Value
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


class Screen:
    """Finds why the estimator, as it now stands, cannot take a reading or a jump."""

    def __init__(self, driver: Driver, max_delay: float) -> None:
        self._driver, self._max_delay = driver, max_delay
        self._grid = Grid(driver.t0, driver.dt)

    def reason(self, t: float, step: float, channel: str) -> str:
        """Return why a reading cannot be handed over at `step`, or "" if it can."""
        if reason := self._reason_of_time(t, step):
            return reason
        if step == 0 and channel in self._read_at_start:
            return "the estimator has that reading already"
        return "" if self._driver.is_scheduled(t, channel) else "not on the sampling schedule"

    def reason_of_jump(self, t: float, step: float) -> str:
        """Do as `reason`, for a jump."""
        reason = self._reason_of_time(t, step).replace("sampled", "a jump")
        if not reason and step == 0 and self._has_jumped:
            return "the estimator has that jump already"
        return reason

    def _reason_of_time(self, t: float, step: float) -> str:
        grid, slack = self._grid, self._grid.slack
        # After the start, it may have been at the laboratory when an earlier run stopped.
        if t < grid.t0 - slack and (step == 0 or t < self._oldest_kept - slack):
            return "sampled before the start"
        return "later than max_delay" if grid.time(step) - t > self._max_delay + slack else ""

    @cached_property
    def _has_jumped(self) -> bool:
        """Hindsight ends on the state before the present jumps, and the estimate after them."""
        (_, xs, Ps), (x, P) = self._driver.smooth(), self._driver.belief()
        if np.ndim(P) < 2:  # as the user wrote it
            return False
        std = np.sqrt(np.abs(np.diagonal(P)))
        moved = np.abs(xs[-1] - x) > 1e-6 * std + 1e-9 * np.abs(x)
        return bool((moved | (np.abs(Ps[-1] - P).diagonal() > 1e-6 * std**2)).any())

    @cached_property
    def _oldest_kept(self) -> float:
        times, _, _ = self._driver.smooth()
        return times[0]

    @cached_property
    def _read_at_start(self) -> list[str]:
        start = self._grid.t0 - self._grid.slack
        records = self._driver.innovations(self._grid.t0)
        return [name for record in records if record.time >= start for name in record.channels]


def ranges_by_name(
    driver: Driver, inputs: Sequence[str], valid: Valid
) -> dict[str, tuple[float, float]]:
    """Return what both the estimator and `valid` allow of each channel and input."""
    channels = Channels(driver.channels)
    ranges: dict[str, tuple[float, float]] = {}
    for given, others in ((driver.valid, driver.input_names), (valid, inputs)):
        others = tuple(dict.fromkeys(others))
        rows = valid_ranges("valid", {} if given is None else given, channels, others)
        assert rows is not None
        for name, (low, high) in zip((*channels.names, *others), rows.tolist(), strict=True):
            least, most = ranges.get(name, (low, high))
            ranges[name] = max(low, least), min(high, most)
    # A model's inputs may have other names in the log.
    for name, own in zip(inputs, driver.input_names, strict=False):
        ranges[name] = max(ranges[name][0], ranges[own][0]), min(ranges[name][1], ranges[own][1])
    return ranges


def batches_of(readings: Iterable[Reading]) -> list[Batch]:
    """Group the readings of one step, which come in order of sample time and then of arrival."""
    batches: list[Batch] = []
    for t, channel, value, variance in readings:
        if not batches or batches[-1].t != t or channel in batches[-1].z:
            batches.append(Batch(t, {}, {}))
        batches[-1].z[channel] = value
        if variance == variance:
            batches[-1].variances[channel] = variance
    return batches
