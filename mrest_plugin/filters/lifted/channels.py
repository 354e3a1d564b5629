"""The entries of a lifted vector, addressed by sensor name and sample time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...core.channels import Channels
from ...models.lifting.schedule import Schedule


class At(NamedTuple):
    """A sensor at one instant of the frame."""

    name: str
    instant: float

    def __repr__(self) -> str:
        return f"{self.name!r} at {self.instant:g} into the frame"


class FrameChannels(Channels):
    """A channel for each entry. A sensor's name stands for all its entries, so names repeat."""

    def __init__(self, schedule: Schedule) -> None:
        super().__init__(len(schedule.entry_times))
        self.named = True
        self.names = tuple(schedule.output_names[i] for i in schedule.entry_outputs)
        self._schedule, self._sensors = schedule, Channels(schedule.output_names)

    def rows(self, channel: Any) -> tuple[int, ...]:
        """Return the entries that a name, an `At` or a position stands for."""
        if isinstance(channel, At):
            names = [self._sensors.names[i] for i in self._sensors.rows(channel.name)]
            return tuple(self._schedule.entry(name, channel.instant) for name in names)
        if isinstance(channel, str):
            sensors, outputs = self._sensors.rows(channel), self._schedule.entry_outputs.tolist()
            return tuple(row for row, output in enumerate(outputs) if output in sensors)
        return super().rows(channel)

    def address(self, channel: Any, instant: float | None) -> Any:
        """Narrow a name to one instant. None means its only one, or else the frame's start."""
        if not isinstance(channel, str):
            return channel
        if instant is None:
            instants = set(self._schedule.entry_times[list(self.rows(channel))].tolist())
            instant = instants.pop() if len(instants) == 1 else 0.0
        return At(channel, instant)

    def addressed(self, z: Any, instant: float | None) -> Any:
        """Narrow each name in `z` that has one value a sensor, and not one for every instant."""
        if hasattr(z, "iloc") and z.ndim == 1 and any(isinstance(key, str) for key in z.index):
            z = z if z.index.has_duplicates else z.to_dict()
        if not isinstance(z, Mapping):
            return z
        narrowed = {}
        for channel, value in z.items():
            if isinstance(channel, str):
                count = np.asarray(value, dtype=object).size
                if count == len(self._sensors.rows(channel)):
                    channel = self.address(channel, instant)
            narrowed[channel] = value
        return narrowed
