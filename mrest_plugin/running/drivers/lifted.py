"""The driver of the lifted Kalman filter."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...core.checks import Array
from ...core.errors import InputError
from ...core.readings import Move
from .effects import Response, frame_response
from .filter import FilterDriver
from .protocol import Batch, Noise, Sensors, Step
from .sensors import linear_sensors


class LiftedDriver(FilterDriver):
    """A step is a frame. Readings from within a frame are handed over when it ends."""

    framed = True

    @property
    def input_offsets(self) -> Array:
        return np.asarray(self._kf.lifted.input_times)

    def sensors(self) -> Sensors:
        system = self._kf.lifted.continuous
        return linear_sensors(system.C, system.D)

    def is_scheduled(self, t: float, channel: str) -> bool:
        lifted = self._kf.lifted
        _, instant = lifted.nearest(t, self.t0)
        try:
            lifted.entry(channel, instant)
        except InputError:
            return False
        return True

    def begin(self, batches: Sequence[Batch], u: Array | None) -> list[Batch]:
        def update(batch: Batch) -> None:
            frame, _ = self._kf.lifted.nearest(batch.t, self.t)
            # A past frame remembers its own input.
            self._kf.update(batch.z, R=self._own_noise(batch), t=batch.t, u=None if frame else u)

        for batch in batches:
            self.guard(update, batch)
        return []

    def step(self, step: Step) -> list[Batch]:
        self._kf.predict(**self._step_arguments(self.t, step.u))
        return self.begin(step.batches, step.next_u)

    def _response(self, move: Move) -> Response:
        return frame_response(move, self._kf.lifted)

    def record_times(self, sample_times: Array) -> Array:
        frames = np.array([self._kf.lifted.nearest(t, self.t0)[0] for t in sample_times])
        return self.t0 + frames * self.dt

    def noise(self) -> Noise:
        noise = super().noise()
        if len(noise.R) == len(noise.sensors):
            return noise
        of_a_frame = tuple(noise.sensors[i] for i in self._kf.lifted.entry_outputs)
        return noise._replace(sensors=of_a_frame)

    def _place_in_R(self, channel: str) -> int:
        return self.noise().sensors.index(channel)
