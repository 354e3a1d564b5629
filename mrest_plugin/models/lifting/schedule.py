"""The instants of a frame, and the layout of the lifted vectors that follows from them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ...core.checks import Array, as_array, as_count, as_number, check_names
from ...core.errors import InputError

# As a share of the frame. It makes 0.1 + 0.2 and 0.3 one instant.
_SAME_INSTANT = 1e-12


class Schedule:
    """When inputs change and sensors are read in each frame.

    Attributes
    ----------
    frame : float
        The frame period.
    input_times : ndarray
        The instants at which the input takes a new value.
    output_names : tuple of str
        The sensors.
    entry_times, entry_outputs : ndarray
        The instant and the sensor index of each entry of a lifted output vector. Entries are in
        order of time, then of sensor.
    """

    def __init__(
        self, frame: float, input_times: Any, output_times: Any, output_names: Sequence[str]
    ) -> None:
        self.frame = as_number("frame", frame, minimum=0, above=True)
        self.output_names = tuple(output_names)
        self.input_times = self._instants("input_times", input_times)
        if not self.input_times.size or self.input_times[0] != 0:
            raise InputError(f"input_times must start at 0, got {self.input_times.tolist()}")

        known = self.input_times
        entries = []
        for output, times in enumerate(self._for_each_output(output_times)):
            gaps = np.abs(times[:, None] - known)
            is_known = gaps.min(axis=1) <= _SAME_INSTANT * self.frame
            merged = np.where(is_known, known[gaps.argmin(axis=1)], times)
            known = np.union1d(known, merged)
            entries += [(time, output) for time in merged.tolist()]
        if not entries:
            raise InputError(f"output_times must hold at least one instant, got {output_times!r}")
        self.entry_times, self.entry_outputs = map(np.array, zip(*sorted(entries), strict=True))
        self._entries = {entry: index for index, entry in enumerate(sorted(entries))}
        self._grid = np.union1d(self.entry_times, [0.0, self.frame])

    def _for_each_output(self, output_times: Any) -> list[Array]:
        names = self.output_names
        if isinstance(output_times, Mapping):
            check_names("output", output_times, names)
            return [self._instants(f"output_times[{n!r}]", output_times.get(n, ())) for n in names]
        if not np.iterable(output_times) or not any(map(np.iterable, output_times)):
            return [self._instants("output_times", output_times)] * len(names)
        lists = list(output_times)
        if len(lists) != len(names):
            raise InputError(
                f"output_times must be one list of instants, or one list for each of the "
                f"{len(names)} outputs, got {len(lists)} lists"
            )
        return [self._instants(f"output_times[{i}]", times) for i, times in enumerate(lists)]

    def _instants(self, name: str, value: Any) -> Array:
        times = np.atleast_1d(as_array(name, value))
        if times.ndim != 1:
            raise InputError(f"{name} must be a flat list of instants, got shape {times.shape}")
        slack = _SAME_INSTANT * self.frame
        times[np.abs(times) <= slack] = 0.0
        outside = (times < 0) | (times >= self.frame - slack)
        if outside.any():
            raise InputError(
                f"{name} must lie in the frame [0, {self.frame:g}), got {times[outside][0]:g}, "
                f"which is outside it"
            )
        if (np.diff(np.sort(times)) <= slack).any():
            raise InputError(f"{name} must be distinct, got a repeated instant in {times.tolist()}")
        if (np.diff(times) < 0).any():
            raise InputError(f"{name} must be increasing, got the unsorted {times.tolist()}")
        return times

    def nearest(self, t: float, t0: float = 0.0) -> tuple[int, float]:
        """Return the frame number, and the instant in that frame, that a sample time goes to.

        It is the nearest at which a frame starts or any sensor is read. Frame 0 starts at `t0`.
        """
        elapsed = as_number("t", t) - t0
        number = math.floor(elapsed / self.frame)
        instant = self._grid[np.abs(self._grid - (elapsed - number * self.frame)).argmin()]
        return (number + 1, 0.0) if instant == self.frame else (number, float(instant))

    def entry(self, output: str, instant: float) -> int:
        """Return the position in a lifted vector of a sensor's reading at one of its instants."""
        check_names("channel", [output], self.output_names)
        index = self.output_names.index(output)
        if (instant, index) not in self._entries:
            raise InputError(
                f"the sample time must be near an instant at which {output!r} is read, "
                f"{self.entry_times[self.entry_outputs == index].tolist()} into a frame, "
                f"got one that is nearest to {instant:g} into a frame"
            )
        return self._entries[instant, index]

    def sample_times(self, frames: int, t0: float = 0.0) -> Array:
        """Return the time of each entry, with one row for each of the first `frames` frames."""
        return self._starts(frames, t0)[:, None] + self.entry_times

    def stack(self, times: Any, channels: Iterable[str], values: Any, t0: float = 0.0) -> Array:
        """Turn time-stamped readings, in any order, into lifted output vectors.

        Parameters
        ----------
        times, channels, values : sequence
            The sample time, sensor name and value of each reading.
        t0 : float
            The start of the first frame.

        Returns
        -------
        ndarray
            One row a frame, with NaN where there was no reading.
        """
        times, values = as_array("times", times).ravel(), as_array("values", values).ravel()
        channels = list(channels)
        if not len(times) == len(channels) == len(values):
            raise InputError(
                f"times, channels and values must have the same length, "
                f"got {len(times)}, {len(channels)} and {len(values)}"
            )
        t0 = as_number("t0", t0)
        places: dict[tuple[int, int], float] = {}
        for t, channel, value in zip(times, channels, values, strict=True):
            number, instant = self.nearest(t, t0)
            place = number, self.entry(channel, instant)
            if number < 0:
                raise InputError(f"times must not lie before t0 = {t0:g}, got {t:g}")
            if place in places:
                raise InputError(
                    f"an entry holds one reading, got a second one of {channel!r} at {t:g}"
                )
            places[place] = value
        frames = 1 + max((number for number, _ in places), default=-1)
        stacked = np.full((frames, len(self.entry_times)), np.nan)
        for place, value in places.items():
            stacked[place] = value
        return stacked

    def unstack(self, zs: Any, t0: float = 0.0) -> tuple[Array, list[str], Array]:
        """Turn lifted output vectors, one row a frame, into `(times, channels, values)`.

        Entries that are NaN are left out. This is the inverse of `stack`.
        """
        size = len(self.entry_times)
        try:
            zs = np.atleast_2d(np.asarray(zs, dtype=float))
        except (TypeError, ValueError):
            raise InputError(f"zs must hold real numbers or NaN, got {zs!r}") from None
        if zs.shape[1:] != (size,):
            raise InputError(f"zs must have shape (any, {size}), got shape {zs.shape}")
        present = ~np.isnan(zs)
        channels = [self.output_names[i] for i in self.entry_outputs[present.nonzero()[1]]]
        return self.sample_times(len(zs), t0)[present], channels, zs[present]

    def stack_inputs(self, u: Callable[[float], Any], frames: int, t0: float = 0.0) -> Array:
        """Sample the function `u(t)` into lifted input vectors, one row a frame."""
        times = self._starts(frames, t0)[:, None] + self.input_times
        return as_array("u(t)", [u(t) for t in times.flat]).reshape(frames, -1)

    def _starts(self, frames: int, t0: float) -> Array:
        return as_number("t0", t0) + self.frame * np.arange(as_count("frames", frames))
