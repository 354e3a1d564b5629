"""A live estimator's checkpoint: one file, which holds the estimator's own checkpoint too.

It is a file of `core.checkpoint`, so the names and fields of `_RECORDS` are part of its format.
"""

from __future__ import annotations

import base64
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from ...core import checkpoint
from ...core.errors import CheckpointError
from ...core.readings import Above, Below
from ..clock import Clock
from ..drivers.protocol import Batch, Driver
from .inbox import Delivery, Entry

VERSION = 1

_RECORDS = (Entry, Delivery, Batch, Below, Above)


class Storage:
    """The file at `path`, for an estimator with this kind of clock and these inputs."""

    def __init__(
        self, path: checkpoint.FilePath, driver: Driver, clock: Clock, inputs: list[str]
    ) -> None:
        self.path, self._driver = Path(path).absolute(), driver
        self._configuration = {
            "estimator": "LiveEstimator",
            "inputs": inputs,
            "time_unit": clock.unit.isoformat() if clock.dated else clock.unit,
            "whether start has a time zone": clock.dated and clock.start.tz is not None,
        }

    def save(self, clock: Clock, parts: dict[str, Any]) -> None:
        with tempfile.TemporaryDirectory() as folder:
            inner = Path(folder, "estimator.npz")
            self._driver.save_state(inner)
            estimator = base64.b64encode(inner.read_bytes()).decode()
        start = clock.start.isoformat() if clock.dated else clock.start
        state = {"version": VERSION, "start": start, "t0": clock.t0, "estimator": estimator}
        checkpoint.save(self.path, self._configuration, state | parts, records=_RECORDS)

    def load(self, like: Clock) -> tuple[Clock, dict[str, Any]]:
        """Load the estimator. Return the clock, in the time zone of `like`, and the other parts."""
        state = checkpoint.load(self.path, self._configuration, records=_RECORDS)
        with checkpoint.reading(self.path):
            if state["version"] > VERSION:
                raise CheckpointError(
                    f"{self.path} has live format {state['version']}, but this release of "
                    f"mrest-plugin reads up to {VERSION}; a newer file needs a newer release"
                )
            start = pd.Timestamp(state["start"]) if like.dated else state["start"]
            if like.dated and start.tz is not None:
                start = start.tz_convert(like.start.tz)
            clock = Clock(start, like.unit, state["t0"])
            estimator = base64.b64decode(state["estimator"])
        with tempfile.TemporaryDirectory() as folder:
            inner = Path(folder, "estimator.npz")
            inner.write_bytes(estimator)
            try:
                self._driver.load_state(inner)
            except CheckpointError as error:
                raise CheckpointError(str(error).replace(str(inner), str(self.path))) from error
        return clock, state
