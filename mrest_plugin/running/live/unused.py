"""The values that a live estimator could not use."""

from __future__ import annotations

import logging
from collections import deque
from typing import Any, NamedTuple

from ..clock import Clock

logger = logging.getLogger("mrest_plugin.live")

KEPT = 1000


class Unused(NamedTuple):
    """A value that was not used, and why."""

    time: Any
    channel: Any
    value: Any
    reason: str


class UnusedList:
    """Logs each value that is set aside, and keeps the newest."""

    def __init__(self, clock: Clock) -> None:
        self.newest: deque[Unused] = deque(maxlen=KEPT)
        self._clock = clock

    def add(self, time: Any, channel: Any, value: Any, reason: str) -> None:
        self.newest.append(Unused(time, channel, value, reason))
        logger.warning("%s = %r, sampled at %s, is not used: %s", channel, value, time, reason)

    def add_at(self, t: float, channel: str, value: Any, reason: str) -> None:
        """As `add`, for a time on the estimator's clock."""
        self.add(self._clock.time_of(t), channel, value, reason)
