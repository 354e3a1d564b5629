"""How the lifted filter puts frames on the shared timeline, one instant a frame."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.checks import Array, as_number
from ...core.errors import InputError
from ...core.jumps import Jump
from ...core.readings import Innovation, Move
from ...core.timeline import Timeline
from ..engine import hindsight
from ..engine.engine import Amended, Engine
from ..engine.records import Instant
from ..engine.snapshots import fresh
from .channels import FrameChannels
from .equations import LiftedEquations
from .frames import Frame, FrameJump
from .jumps import SAME_INSTANT, slope_of_jumps, with_jumps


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
        position = self._position(
            timeline, t, *self.own.model.lifted.nearest(t, timeline.last.time)
        )
        return position, [timeline[position]]

    def _position(self, timeline: Timeline[Instant], t: Any, number: int, instant: float) -> int:
        """Return the position of the frame that is `number` frames from the current one."""
        now, frame = timeline.last.time, self.own.model.lifted.frame
        if number > 0:
            raise InputError(
                f"t={float(t):.12g} is in the future: the filter is in the frame from "
                f"t={now:.12g} to t={now + frame:.12g}"
            )
        if number < 0:
            timeline.locate(now + number * frame + instant, frame, self.state.longest_delay())
        return number - 1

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
        if not (instant.calls or instant.jumps) or instant.sensor.acts_as(frame):
            return instant
        calls = tuple(call._replace(sensor=call.sensor.revised(frame)) for call in instant.calls)
        return self.fused_again(instant._replace(calls=calls, sensor=instant.sensor.revised(frame)))

    def add_jump(self, jump: Jump, t: Any) -> None:
        timeline = self.history()
        now = timeline.last.time
        number, at = self.place_of_jump(now if t is None else as_number("t", t), jump)
        position = self._position(timeline, t, number, at)
        instant = timeline[position]
        amended = self.fused_again(instant._replace(jumps=(*instant.jumps, FrameJump(at, jump))))
        instants = self.replayed(timeline, position, amended)
        self.commit_replay(timeline, position, instants, {}, self.state.report)

    def place_of_jump(self, t: float, jump: Jump) -> tuple[int, float]:
        """Return a jump's frame, counted from the current one, and how far into it it lies."""
        frame = self.own.model.lifted.frame
        frames, slack = (t - self.state.t) / frame, SAME_INSTANT + 4 * math.ulp(t) / frame
        number = math.floor(frames + slack)
        at = 0.0 if frames - number <= slack else (frames - number) * frame
        if at and (jump.scale != 1.0).any():
            raise InputError(
                "a jump with a scale must be at the start of a frame, as the lifted filter has no "
                f"state within one; got t={t:.12g}, which is {at:g} into its frame"
            )
        return number, at

    def opened(self, instant: Instant) -> Any:
        if not instant.jumps:
            return instant.prior
        return with_jumps(self.own.model, instant.prior, instant.sensor, instant.jumps, False)

    def jumped(self, instant: Instant) -> Instant:
        """`opened` has taken the jumps in. Fuse once more if x must show one at the start."""
        after = before = instant.posterior
        if any(not each.instant for each in instant.jumps):
            start = with_jumps(self.own.model, instant.prior, instant.sensor, instant.jumps, True)
            after = self.fuse_instant(start, instant.calls, instant.time)[0]
            if self.kf.project is not None:
                after = self.own.projected(after, instant.time)
        return instant._replace(posterior=after, before_jumps=before)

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
            if instant.jumps:
                into = slope_of_jumps(model, instant.jumps).dot(into)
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
