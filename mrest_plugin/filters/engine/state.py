"""What a filter holds beside its attributes."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...core.channels import Channels
from ...core.checks import Array, as_number
from ...core.errors import InputError
from ...core.gaussian import identity
from ...core.quick_checks import covariance
from ...core.readings import Readings
from ...core.timeline import Timeline
from .records import Continuous, Correction, Instant
from .saved_functions import Awaited
from .snapshots import fresh, snapshot, usable

DEFAULT_STEPS_KEPT = 1000

Report = tuple[float, int, Correction | None]
"""An update's sample time, the size of its sensor, and its result if it had readings."""

_unnamed_channels = lru_cache(maxsize=32)(Channels)


class Nested(NamedTuple):
    """The circumstances in which a subclass's method runs. Its caller gates and projects."""

    time: float
    belief: Any = None  # that the method starts from
    layer: int = 0  # of the instant, for an ensemble's draws
    has_input: bool = False  # tells predict(u=0) from the 0 that predict_x gets for no input
    screen: Readings | None = None  # the channels that it may use, with gates and shares
    live: bool = True  # it is no replay


class FilterState:
    """The history, the clock and the channels of the filter `kf`.

    The timeline is the truth, and `x`, `P` and the other attributes are copies of its newest entry.
    """

    channels: Channels

    def __init__(self, kf: Any) -> None:
        self.kf = kf
        self.reset()

    def reset(self) -> None:
        """Become the state of a filter whose constructor has yet to run."""
        self.configured = False
        self.timeline: Timeline[Instant] | None = None
        self.report: Report | None = None
        self.t0, self.first_dt = 0.0, 1.0
        self.max_delay: float | None = None
        self.continuous: Continuous | None = None
        self.awaited: Awaited | None = None
        self.nested: Nested | None = None
        # These two last for one call: the user's own objects by the id of the record that stands
        # for them, and what a subclass's method wrote.
        self.live: dict[int, tuple[Any, Any]] = {}
        self.written: dict[str, Any] | None = None

    # The clock.

    @property
    def t(self) -> float:
        return self.t0 if self.timeline is None else self.timeline.last.time

    def length(self, dt: Any = None) -> float:
        """Return the length of a step: `dt`, or else the filter's, or else 1 if it has none."""
        if dt is not None:
            return as_number("dt", dt, minimum=0.0)
        dt = self.kf.dt
        if type(dt) is float and 0.0 < dt < math.inf:
            return dt
        return 1.0 if is_no_length(dt) else as_number("dt", dt, minimum=0.0, above=True)

    def longest_delay(self) -> float:
        return DEFAULT_STEPS_KEPT * self.length() if self.max_delay is None else self.max_delay

    # Sensors.

    def name_channels(self, names: Sequence[str] | None) -> None:
        size = self.kf.dim_z
        channels = _unnamed_channels(size) if names is None else Channels(names)
        if channels.size != size:
            raise InputError(f"channels must have dim_z={size} names, got {names!r}")
        self.channels = channels

    def channels_of(self, size: int) -> Channels:
        """Return the channels of a sensor with `size` entries."""
        return self.channels if size == self.channels.size else _unnamed_channels(size)

    def size_of(self, z: Any, R: Any, follows: bool) -> int:
        """Return the size of the sensor: filterpy takes any, as long as hx and R agree with `z`."""
        usual = self.channels.size
        if type(z) is np.ndarray and z.size == usual:
            return usual
        if isinstance(z, Mapping) or (hasattr(z, "iloc") and self.channels.named):
            return usual
        size = np.asarray(z, dtype=object).size
        noise = np.asarray(self.kf.R if R is None else R, dtype=object).shape
        return size if noise == (size, size) or (follows and noise in ((), (size,))) else usual

    def shared_noise(self, R: Array | str, readings: Readings, size: int) -> Array:
        """Return the filter's R for a sensor with `size` entries, if any reading needs it."""
        if not readings.rows or (readings.R is not None and not np.isnan(readings.R).any()):
            return identity(size) if isinstance(R, str) or len(R) != size else R
        if size == self.kf.dim_z and len(usable(R)) == size:
            return usable(R)
        return covariance("R", self.kf.R, size)

    # The arguments and functions that a call brings.

    def keep(self, arguments: Any) -> Any:
        """Return a snapshot of a tuple or dict of arguments, for the history."""
        if not arguments or self.nested is not None:
            return arguments
        return self.mark_live(snapshot(arguments), arguments)

    def arguments(self, kept: Any) -> Any:
        """Return the user's own objects in the call that brought them, and later the snapshot."""
        if not kept or self.nested is not None:
            return kept
        return self.live[id(kept)][1] if id(kept) in self.live else fresh(kept)

    def mark_live(self, record: Any, original: Any = None) -> Any:
        """Note that `record` belongs to the call in progress, and return it."""
        self.live[id(record)] = record, original
        return record

    def is_first_run(self, record: Any) -> bool:
        """Return True once for a live record. Only that run may have lasting effects."""
        return self.live.pop(id(record), None) is not None

    def offer(self, functions: Iterable[Any]) -> None:
        """Let a loaded history recognise the functions that a call was given."""
        if self.awaited is not None:
            self.awaited.offer(functions)


def is_no_length(dt: Any) -> bool:
    """Return whether `dt` is what filterpy's users give when a filter has no usual step."""
    return dt is None or (isinstance(dt, int | float) and dt == 0)
