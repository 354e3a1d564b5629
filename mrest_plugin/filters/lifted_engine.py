"""How the lifted filter puts frames on the shared timeline, one instant a frame."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core import gaussian
from ..core.checkpoint import same
from ..core.checks import Array
from ..core.errors import InputError
from ..core.timeline import Timeline
from ..models.lifting.lifted import LiftedModel
from .base import MultirateFilter
from .filterpy_internals import fading
from .lifted_channels import FrameChannels
from .lifted_frames import FRAME_RECORDS, FixedGain, Frame, FrameBelief, FrameStep, JointModel
from .records import RECORDS, Call, Correction, Instant


class LiftedEngine(MultirateFilter):
    """The private half of `LiftedKalmanFilter`. An instant's sensor is its `Frame`."""

    _kind = "lifted Kalman filter"
    _records = (*RECORDS, *FRAME_RECORDS)
    _clears_y_on_none = True
    _channels: FrameChannels
    _model: JointModel
    Q: Any
    R: Any
    steady: bool

    @property
    def lifted(self) -> LiftedModel:
        """The model."""
        return self._model.lifted

    def _frame(self, u: Array | None, Q: Any = None) -> Frame:
        """Return a frame with the noise covariances as they now are."""
        checked, model = self._memo.checked, self._model
        disturbance = checked("Q", self.Q if Q is None else Q, model.disturbance)
        R = checked("R", self.R, model.sensor_noise)
        return Frame(disturbance, R, u, self._fixed_gain(disturbance, R) if self.steady else None)

    def _fixed_gain(self, disturbance: Array, R: Array) -> FixedGain:
        if fading(self) != 1.0:
            raise InputError(f"alpha must be 1 for a steady state, got {fading(self) ** 0.5:g}")
        known = self._memo.get("fixed gain")
        if known is None or not (same(known[0], disturbance) and same(known[1], R)):
            known = disturbance, R, self._model.fixed_gain(disturbance, R)
            self._memo["fixed gain"] = known
        return known[2]

    def _input(self, u: Any) -> Array | None:
        return None if u is None else self._memo.checked("u", u, self._model.lifted_input)

    def _refuse_other(self, **matrices: Any) -> None:
        """Refuse a matrix or a step length that is not the lifted model's."""
        for name, value in matrices.items():
            if value is not None and not same(value, getattr(self, name)):
                raise InputError(
                    f"{name} must be the lifted model's, got another; to change the model, "
                    "call lift again and make a new filter"
                )

    @staticmethod
    def _alike(a: Any, b: Any) -> bool:
        return same(a.R, b.R)  # `_revised` keeps the rest the same within a frame

    def _sensor(self, step: Any, previous: Any) -> Any:
        return self._frame(None if previous is None else previous.u)

    def _first_belief(self, x: Array, P: Array, time: float) -> Any:
        # After a write to x alone, what the frame's readings said of its disturbance still holds.
        if self._timeline is not None and P is self._timeline.last.posterior.P:
            return self._timeline.last.posterior._replace(x=x)
        return FrameBelief(x, P)

    def _advance(self, belief: Any, step: Any, time: float) -> Any:
        return self._model.advance(belief, step)

    def _fuse(self, belief: Any, call: Call, time: float, layer: int) -> tuple[Any, Correction]:
        return self._model.fuse(belief, call.readings, call.sensor)

    def _slope(self, belief: Any, instant: Instant) -> Array:
        """Regress the next state on this one. Readings tie x to w, so that is more than A."""
        n = self.dim_x
        if belief.joint is None:
            return self.lifted.A
        return self.lifted.A + gaussian.gain(belief.joint[n : 2 * n, :n], belief.P)

    def _instant_of(self, t: Any) -> float | None:
        return None if t is None else self.lifted.nearest(t, self.t)[1]

    def _find(self, timeline: Timeline[Instant], t: Any) -> tuple[int, list[Instant]]:
        now, frame = timeline.last.time, self.lifted.frame
        number, instant = self.lifted.nearest(t, now)
        if number > 0:
            raise InputError(
                f"t={float(t):.12g} is in the future: the filter is in the frame from "
                f"t={now:.12g} to t={now + frame:.12g}"
            )
        if number < 0:
            timeline.locate(now + number * frame + instant, frame, self._longest_delay())
        return number - 1, [timeline[number - 1]]

    def _call(self, z: Any, R: Any, sensor: Any, options: Any) -> Call:
        if R is None or (same(R, self.R) and same(self._frame(None).R, sensor.R)):
            R = None
        elif isinstance(R, list | tuple | np.ndarray) and np.shape(R)[:1] == (len(self.channels),):
            R = self.lifted.sensor_covariance(R)
        return Call(self._channels.parse(z, R), sensor, self.dim_z)

    def _amended(
        self, instant: Instant, sensor: Any, z: Any, R: Any, options: Any
    ) -> tuple[Instant, dict[str, Any], Any]:
        """`options` is the input that came with the readings, if any."""
        frame, current = sensor, instant.time == self.t
        if current:
            frame = frame if options is None else frame.with_input(options)
            instant = self._revised(instant, frame)
        elif options is not None and not np.allclose(options, frame.u, rtol=1e-9, atol=0):
            raise InputError(
                f"u must be left out, or be the input {frame.u.tolist()} that the frame at "
                f"t={instant.time:.12g} ended with, got {options.tolist()}"
            )
        amended, attributes, report = super()._amended(instant, frame, z, R, None)
        if amended.calls is not instant.calls and self._lacks_input(amended):
            rows = [r for r in amended.calls[-1].readings.rows if self._model.needs_input[r]]
            if rows:
                raise InputError(
                    f"u must be given, because the frame's input acts on the entries {rows} of z "
                    "and the last frame's was not zero; got None"
                )
        if "K" in attributes:
            K = attributes["K"]
            L = np.zeros(K.shape) if report[2] is None else self._model.F.dot(K)
            attributes.update(K=K[: self.dim_x], L=L)
        return amended, attributes, report

    @staticmethod
    def _lacks_input(instant: Instant) -> bool:
        """No input means zero, as in filterpy, but not right after a frame that had one."""
        return instant.sensor.u is None and instant.step is not None and instant.step.frame.u.any()

    def _revised(self, instant: Instant, frame: Frame) -> Instant:
        """Return the instant with its readings fused under this disturbance and input."""
        if not instant.calls or instant.sensor.acts_as(frame):
            return instant
        calls = tuple(call._replace(sensor=call.sensor.revised(frame)) for call in instant.calls)
        posterior, corrections = self._fuse_instant(instant.prior, calls, instant.time)
        return instant._replace(calls=calls, posterior=posterior, corrections=corrections)

    def _closed(self, timeline: Timeline[Instant], u: Any, Q: Any) -> tuple[Instant, Instant]:
        """Return the current frame with its final input and disturbance, and the next frame."""
        last = timeline.last
        u = last.sensor.u if u is None else self._input(u)
        frame = self._frame(np.zeros(self._model.B.shape[1]) if u is None else u, Q)
        closed = self._revised(last, frame)
        if closed is not last or frame.u is not last.sensor.u or not last.calls:
            closed = closed._replace(sensor=last.sensor.revised(frame))
        step = FrameStep(self.lifted.frame, None, frame, fading(self))
        time = timeline.next_time(step.dt)
        prior = self._predicted(closed.posterior, step, time)
        return closed, Instant(time, step, frame.with_input(None), (), prior, prior)

    def _end_frame(self, u: Any, Q: Any) -> None:
        timeline = self._history()
        last = timeline.last
        closed, opened = self._closed(timeline, u, Q)
        try:
            timeline.swap(-1, [closed])
            self._commit(timeline, 0, (opened,), self._published(opened, False), self._report)
        except BaseException:  # Ctrl-C between the two
            if timeline.last is closed:
                timeline.swap(-1, [last])
            raise

    def _configuration(self) -> dict[str, Any]:
        lifted = self.lifted
        return {
            **super()._configuration(),
            **dict(zip("ABCD", lifted.continuous[:4], strict=True)),
            "input_times": lifted.input_times.tolist(),
            "output instants": lifted.entry_times.tolist(),
            "outputs read": lifted.entry_outputs.tolist(),
            "disturbance": lifted.disturbance,
        }
