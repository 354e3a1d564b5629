"""How the lifted filter puts frames on the shared timeline, one instant a frame."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...core.checks import Array, as_number
from ...core.errors import InputError
from ...core.readings import Innovation, Move
from ...core.timeline import Timeline
from ..engine import hindsight
from ..engine.engine import Amended, Engine
from ..engine.records import Instant
from ..engine.snapshots import fresh
from .channels import FrameChannels
from .equations import LiftedEquations
from .frames import Frame


class FrameEngine(Engine):
    """A frame's input and disturbance act on its own readings, and are final only when it ends."""

    own: LiftedEquations

    @property
    def channels(self) -> FrameChannels:
        assert isinstance(self.state.channels, FrameChannels)
        return self.state.channels

    def without_input(self, z: Any) -> Array:
        """Return `z` less what the frame's input adds to it, with NaN where it has no number."""
        numbers, u = self.channels.numbers(z), self.history().last.sensor.u
        return numbers if u is None else numbers - self.own.model.D.dot(u)

    def instant_of(self, t: Any) -> float | None:
        """Return how far into its frame a sample time lies."""
        return None if t is None else self.own.model.lifted.nearest(t, self.state.t)[1]

    def find(self, timeline: Timeline[Instant], t: Any) -> tuple[int, list[Instant]]:
        lifted = self.own.model.lifted
        now, frame = timeline.last.time, lifted.frame
        number, instant = lifted.nearest(t, now)
        if number > 0:
            raise InputError(
                f"t={float(t):.12g} is in the future: the filter is in the frame from "
                f"t={now:.12g} to t={now + frame:.12g}"
            )
        if number < 0:
            timeline.locate(now + number * frame + instant, frame, self.state.longest_delay())
        return number - 1, [timeline[number - 1]]

    def amended(self, instant: Instant, sensor: Any, z: Any, R: Any, options: Any) -> Amended:
        """`options` is the input that came with the readings, if any."""
        frame, u, model = sensor, options, self.own.model
        if instant.time == self.state.t:
            frame = frame if u is None else frame.with_input(u)
            instant = self._revised(instant, frame)
        elif u is not None and not np.allclose(u, frame.u, rtol=1e-9, atol=0):
            raise InputError(
                f"u must be left out, or be the input {frame.u.tolist()} that the frame at "
                f"t={instant.time:.12g} ended with, got {u.tolist()}"
            )
        amended, attributes, report = super().amended(instant, frame, z, R, None)
        if amended.calls is not instant.calls and lacks_input(amended):
            rows = [r for r in amended.calls[-1].readings.rows if model.needs_input[r]]
            if rows:
                raise InputError(
                    f"u must be given, because the frame's input acts on the entries {rows} of z "
                    "and the last frame's was not zero; got None"
                )
        if "K" in attributes:  # so far it is the joint vector's gain
            K = attributes["K"]
            L = np.zeros(K.shape) if report[2] is None else model.F.dot(K)
            attributes.update(K=K[: model.states], L=L)
        return amended, attributes, report

    def _revised(self, instant: Instant, frame: Frame) -> Instant:
        """Return the instant with its readings fused under this disturbance and input."""
        if not instant.calls or instant.sensor.acts_as(frame):
            return instant
        calls = tuple(call._replace(sensor=call.sensor.revised(frame)) for call in instant.calls)
        posterior, corrections = self.fuse_instant(instant.prior, calls, instant.time)
        return instant._replace(calls=calls, posterior=posterior, corrections=corrections)

    def closed(self, timeline: Timeline[Instant], u: Any, Q: Any) -> tuple[Instant, Instant]:
        """Return the current frame with its final input and disturbance, and the next frame."""
        last = timeline.last
        step = self.own.step(last.sensor.u if u is None else self.own.lifted_input(u), Q)
        frame = step.frame
        closed = self._revised(last, frame)
        if closed is not last or frame.u is not last.sensor.u or not last.calls:
            closed = closed._replace(sensor=last.sensor.revised(frame))
        time = timeline.next_time(step.dt)
        prior = self.predicted(closed.posterior, step, time)
        return closed, Instant(time, step, frame.with_input(None), (), prior, prior)

    def end_frame(self, u: Any, Q: Any) -> None:
        timeline = self.history()
        last = timeline.last
        closed, opened = self.closed(timeline, u, Q)
        try:
            timeline.swap(-1, [closed])
            self.commit(timeline, 0, (opened,), self.own.shown(opened, False), self.state.report)
        except BaseException:  # Ctrl-C between the two
            if timeline.last is closed:
                timeline.swap(-1, [last])
            raise

    def innovations(self, since: float | None, linearised: bool) -> list[Innovation]:
        """Return a record a layer. `H` and `F` are the joint vector's."""
        model, now = self.own.model, self.state.t
        dt = model.lifted.frame
        if since is not None and since != -np.inf:
            since = now + dt * model.lifted.nearest(as_number("since", since), now)[0]
        records = hindsight.innovations(self, since, linearised=False)
        if not linearised or not records:
            return records
        timeline, size = self.history(), model.F.shape[1]
        start = hindsight.after_last_record(timeline, -len(timeline.since(since, dt)))
        step, F = np.eye(size, model.states).dot(model.F), np.eye(size)
        filled: list[Innovation] = []
        moves: list[Move] = []
        for position in range(start, 0):
            instant = timeline[position]
            into = step.copy() if position > -len(timeline) else np.eye(size)
            moves.append(
                Move(dt, instant.prior.x.copy(), into, True, {"u": fresh(instant.sensor.u)})
            )
            F = into.dot(F)
            for correction in instant.corrections:
                H = np.array(correction.H)
                filled.append(replace(records[len(filled)], H=H, F=F, moves=tuple(moves)))
                F, moves = np.eye(size), []
        return filled


def lacks_input(instant: Instant) -> bool:
    """No input means zero, as in filterpy, but not right after a frame that had one."""
    return instant.sensor.u is None and instant.step is not None and instant.step.frame.u.any()
